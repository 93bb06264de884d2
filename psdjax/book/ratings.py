"""Ratings as ratios of assets to the default barrier (Manso, Strulovici and Tchistyi 2010).

A rating is read as its score, which is 1 for default and one more for each notch above, so that
the checks on ratios apply. Once a row is known to be sound, its scores become ratios.
"""

import importlib.resources
import warnings
from typing import Any

import jax
import numpy as np
import polars as pl
from jaxtyping import Array

from psdjax import perpetual
from psdjax.book import cells
from psdjax.book.columns import Columns, between
from psdjax.book.problems import as_text
from psdjax.book.reading import Source
from psdjax.numerics import blockwise
from psdjax.numerics.checks import Range

COLUMNS = ("split_rating", "step_up_bp", "step_up_cap_bp")

_NOTCHES = ("-", "", "+")
_LETTERS = ["D", "C", "CC"]
_LETTERS += [grade + x for grade in ("CCC", "B", "BB", "BBB", "A", "AA") for x in _NOTCHES] + [
    "AAA"
]
_MOODYS = ["D", "C", "CA"]
_MOODYS += [grade + x for grade in ("CAA", "B", "BA", "BAA", "A", "AA") for x in "321"] + ["AAA"]
_SCORES = {name: float(k) for scale in (_LETTERS, _MOODYS) for k, name in enumerate(scale, 1)}
_SCORES |= {"SD": 1.0, "RD": 1.0}
_HIGHEST_JUNK = int(_SCORES["BB+"])
_USUAL_STEP = 25.0
_SPLITS = ("higher", "lower", "one_below_higher", "one_below_if_wide")
_PROBABILITY = Range(lambda x: (x >= 1e-12) & (x < 1), "above 0 and below 1 (write 2% as 0.02)")


def scores(text: pl.Series) -> np.ndarray:
    """NaN for all that is not a rating of S&P, Fitch or Moody's."""
    names = as_text(text).str.replace_all(r"\s", "").str.replace_all("[−–]", "-").str.to_uppercase()
    return names.replace_strict(_SCORES, default=None, return_dtype=pl.Float64).to_numpy()


def read_probabilities(source: Source | None) -> np.ndarray:
    """The one-year default probability of each score; NaN beyond the table's first and last."""
    if source is None:
        warnings.warn(
            "Ratings are priced with psdjax's illustrative default probabilities, which are "
            "synthetic. Give your own with --ratings.",
            stacklevel=4,
        )
        shipped = importlib.resources.files("psdjax.book") / "data" / "illustrative_ratings.csv"
        source = pl.read_csv(shipped.read_bytes())
    columns = Columns(source, required=("rating", "default_probability"), optional=())
    score = scores(columns["rating"])
    columns.refuse("rating", np.isnan(score), "{} is not a rating of S&P, Fitch or Moody's")
    chance = columns.numbers(
        "default_probability",
        _PROBABILITY._replace(holds=lambda x: _PROBABILITY.holds(x) | ((score == 1) & (x == 1))),
        required=True,
    )
    order, unordered, repeated = np.argsort(score), columns.nowhere.copy(), columns.nowhere.copy()
    repeated[order[1:]], unordered[order[1:]] = (
        np.diff(score[order]) == 0,
        np.diff(chance[order]) >= 0,
    )
    columns.refuse("rating", repeated, "{} is a rating that an earlier row has")
    columns.refuse("default_probability", unordered, "{} must be below that of every worse rating")
    columns.refuse_all_if_any("table of ratings")
    every = np.arange(len(_LETTERS) + 2)
    chances = np.exp(np.interp(every, score[order], np.log(chance[order]), np.nan, np.nan))
    chances[1] = 1
    return chances


def current_scores(columns: Columns, rated: np.ndarray) -> np.ndarray:
    """Today's rating, where the agencies that differ are separated by / or |."""
    text = as_text(columns["current"]).str.replace_all("/", "|", literal=True)
    found, too_many = cells.lists(
        text.zip_with(pl.Series(rated), text.clear(len(text))), 2, lambda x, _: scores(x)
    )
    both = (
        found.padded(np.arange(len(rated)), 2)
        if len(found.values)
        else np.full((len(rated), 2), np.nan)
    )
    both[found.lengths == 0] = np.nan
    higher, lower = both.max(1), both.min(1)
    columns.refuse("current", too_many > 0, "{} has more than two ratings. Give the two that count")
    unread = rated & np.isnan(higher) & (too_many == 0)
    columns.refuse(
        "current", unread, "{} is not a rating of S&P, Fitch or Moody's, or two such as BBB-/Ba1"
    )

    wording = ", ".join(_SPLITS[:-1]) + f" or {_SPLITS[-1]}"
    rule = columns.words("split_rating", {name: k for k, name in enumerate(_SPLITS)}, wording)
    unsettled = (higher > lower) & ~columns.filled("split_rating")
    columns.refuse("current", unsettled, f"{{}} is split. Set split_rating to {wording}")
    below = np.maximum(higher - 1, lower)
    choices = [higher, lower, below, np.where(higher - lower > 1, below, higher)]
    return np.choose(np.maximum(rule, 0), choices)


def with_step_ups(columns: Columns, rated: np.ndarray) -> tuple[pl.Series, pl.Series]:
    """The columns of thresholds and margins, with each step-up bond's written out."""
    step = columns.numbers("step_up_bp", between(1, 1000))
    cap = columns.numbers("step_up_cap_bp", between(1, 10_000))
    thresholds, margins = columns["thresholds"], columns["margins_bp"]
    stepping = rated & ~(np.isnan(step) & np.isnan(cap))
    if not stepping.any():
        return thresholds, margins

    margin = cells.floats(as_text(margins))
    own_grid = stepping & (columns.filled("thresholds") | np.isnan(margin))
    cause = "{} must be one margin, with no thresholds, since the step-up makes the grid"
    columns.refuse("margins_bp", own_grid, cause)
    rows = np.flatnonzero(stepping & ~own_grid)
    step, cap = np.nan_to_num(step[rows], nan=_USUAL_STEP), np.nan_to_num(cap[rows], nan=np.inf)
    notches = np.minimum(np.ceil(cap / step - 1e-9), _HIGHEST_JUNK - 1).astype(int)
    ladder = _LETTERS[_HIGHEST_JUNK - 1 : 0 : -1]
    levels = margin[rows, None] + np.minimum(
        step[:, None] * np.arange(len(ladder) + 1), cap[:, None]
    )
    written = (
        ["|".join(ladder[:count]) for count in notches],
        [
            "|".join(map(repr, row[: count + 1]))
            for row, count in zip(levels.tolist(), notches, strict=True)
        ],
    )
    if not len(rows):
        return thresholds, margins
    return (
        as_text(thresholds).clone().scatter(rows, written[0]),
        as_text(margins).clone().scatter(rows, written[1]),
    )


def _edge_above(chances: np.ndarray, score: np.ndarray) -> np.ndarray:
    """The default probability at which a rating gives way to the next better one."""
    index = score.astype(int)
    return np.where(
        index == 1, 1, np.sqrt(chances[index] * chances[np.minimum(index + 1, len(chances) - 1)])
    )


def _ratios(chances: np.ndarray, drift: np.ndarray, volatility: np.ndarray) -> np.ndarray:
    """The ratios to the barrier at which default within a year has these probabilities."""
    if not len(chances):
        return chances
    with jax.enable_x64(True):
        found = blockwise(_ratio)(np.where(chances < 1, chances, 0.5), drift, volatility)
    return np.where(chances < 1, found, 1)


def _ratio(chance: Any, drift: Any, volatility: Any) -> Array:
    return perpetual.rating_ratios(chance, perpetual.Firm(1.0, drift, volatility, 0.0, 0.0)).value


def as_ratios(
    columns: Columns,
    rated: np.ndarray,
    chances: np.ndarray,
    numbers: dict[str, np.ndarray],
    covenants: cells.Lists,
    thresholds: cells.Lists,
    margins: cells.Lists,
) -> None:
    """Replace the scores of the valid rated rows, in place.

    A borrower is at its rating's own probability. A rating that is a covenant is a breach, and one
    that is a threshold belongs to the dearer level.
    """
    sound = rated & ~columns.problems.invalid
    current = cells.Lists(numbers["current"], np.ones(len(rated), int))
    for name, lists in (("current", current), ("covenant", covenants), ("thresholds", thresholds)):
        at = np.flatnonzero(sound[lists.rows()])
        rows, score = lists.rows()[at], lists.values[at].astype(int)
        if name == "thresholds":
            better = at + (np.cumsum(margins.lengths - lists.lengths) - 1)[rows]
            score -= (margins.values[better] > margins.values[better + 1]) & (score > 1)
        found = chances[score] if name == "current" else _edge_above(chances, score)
        unknown = np.isin(np.arange(len(rated)), rows[np.isnan(found)])
        columns.refuse(name, unknown, "{} is at or beyond an end of the table of ratings")
        lists.values[at] = _ratios(
            np.nan_to_num(found, nan=1), numbers["drift"][rows], numbers["volatility"][rows]
        )
    numbers["covenant"] = covenants.first()
