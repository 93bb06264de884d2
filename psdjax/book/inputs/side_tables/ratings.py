"""Ratings as ratios of assets to the default barrier (Manso, Strulovici and Tchistyi 2010).

A rating is read as its score, which is 1 for default and one more for each notch above, so that
the checks on ratios apply. Once a row is known to be sound, its scores become ratios.
"""

import importlib.resources
import re
from typing import Any

import jax
import numpy as np
import polars as pl
from jaxtyping import Array

from psdjax import perpetual
from psdjax.book.tables import numbers
from psdjax.book.tables.columns import Columns
from psdjax.book.tables.headers import Field, Schema
from psdjax.book.tables.lists import Lists
from psdjax.book.tables.problems import as_text, one_of, only_where, warn
from psdjax.book.tables.sources import Source
from psdjax.book.tables.style import Style
from psdjax.numerics import blockwise
from psdjax.numerics.arrays.declarations import Range

_NOTCHES = ("-", "", "+")
_LETTERS = ["D", "C", "CC"] + [
    g + x for g in ("CCC", "B", "BB", "BBB", "A", "AA") for x in _NOTCHES
]
_MOODYS = ["D", "C", "CA"] + [g + x for g in ("CAA", "B", "BA", "BAA", "A", "AA") for x in "321"]
_LETTERS.append("AAA")
BEST = len(_LETTERS)
_SCORES = {name: float(k) for scale in (_LETTERS, _MOODYS) for k, name in enumerate(scale, 1)}
_SCORES |= {"SD": 1.0, "RD": 1.0}
DEFAULT = _SCORES["D"]
UNRATED = r"(?:un-?|not |non-?)rated|no (?:debt )?ratings?|n\.r\.?|nr|wr|wd|withdrawn"
_NO_RATING = rf"{UNRATED}|n\.?a\.?|none|-+"
_DIRECTION = r"stable|stab?|stb|positive|pos|negative|neg|developing|dev|evolving|uncertain"
# An outlook or a watch, as agencies and data vendors write it after a rating. "B-neg" has none
# that is safe to take off, since its dash may be a notch.
_OUTLOOK = re.compile(
    r"(?: - |(?<!-)|(?<=-)(?=[ /(*,;]))[ (,;]*(?:\*[-+]?|(?<![a-z])(?:"
    rf"{_DIRECTION}|outlook|noo|(?:on )?(?:credit ?|rating )?watch(?:list)?|cw[np]?|rw[npe]|"
    r"rur[-+]?|(?:under |on )?review(?: for (?:possible )?(?:up|down)grade)?"
    r")(?![a-z])\.?[ :,]*)+\)?"
)
_MARKED = re.compile(r"^\(p\) ?|(?<=[a-d123+-])(?: ?\(?(?:sf|u|pi)\)?|-pd)$")
_SHORT_TERM = re.compile(r"a-[123]\+?|f[123]\+?|p-[123]|np")
_HIGHEST_JUNK = int(_SCORES["BB+"])
_LONGEST = 200
_USUAL_STEP = 25.0
_SPLITS = ("higher", "lower", "one_below_higher", "one_below_if_wide")
_PROBABILITY = Range(lambda x: (x >= 1e-12) & (x <= 1), "above 0 and up to 1 (write 2% as 0.02)")
SCHEMA = Schema(
    "table of ratings",
    {
        "rating": Field("ratings, grade"),
        "default_probability": Field(
            "pd, probability of default, one year default probability, default rate",
            numbers.DECIMAL,
            _PROBABILITY,
        ),
    },
    core=("rating", "default_probability"),
)


def score(text: str) -> float | None:
    """None for all that is not a rating of S&P, Fitch or Moody's."""
    plain = _MARKED.sub("", _OUTLOOK.sub("", numbers.tidy(text[:_LONGEST])).strip(" /"))
    return _SCORES.get(plain.replace(" ", "").upper())


def agencies_scores(text: str) -> list[float] | None:
    """The score from each agency that rates, in a cell such as BB-/Ba3, B/NR or CCC-/Developing."""
    parts = re.split(r"\s*[/|]\s*", numbers.tidy(text[:_LONGEST]).replace("n/a", "na"))
    found: list[float] = []
    for place, part in enumerate(parts):
        bare = _OUTLOOK.sub("", part).strip()
        # S&P writes its short-term rating after the outlook, as in BB-/Stable/B.
        is_third = place == 2 and len(found) == 1 and not _OUTLOOK.sub("", parts[1]).strip()
        is_short = _SHORT_TERM.fullmatch(bare) or (is_third and bare == _short_term(parts[0]))
        if not bare or re.fullmatch(_NO_RATING, bare) or (found and (is_short or bare == "ld")):
            continue
        if (own := score(bare)) is None:
            return None
        found.append(own)
    return found


def _short_term(long_term: str) -> str | None:
    """That which S&P gives with a rating of its own below investment grade."""
    return long_term[0] if re.fullmatch(r"(?:bb?|cc?c?)[-+]?", long_term) else None


def by_agency(cells: pl.Series) -> tuple[Lists, np.ndarray]:
    """`agencies_scores` of each cell, and which cells could not be read."""
    text = as_text(cells).fill_null("")
    distinct = text.unique()
    found = [agencies_scores(x) for x in distinct]
    picks = text.replace_strict(distinct, range(len(distinct)), return_dtype=pl.Int64).to_numpy()
    none = Lists(np.zeros(0), np.zeros(len(text), int))
    scored = none.replaced(np.arange(len(text)), Lists.of([x or [] for x in found]), picks)
    return scored, np.array([x is None for x in found], bool)[picks]


def scores(cells: pl.Series) -> np.ndarray:
    text = as_text(cells)
    known = {x: score(x) for x in text.filter(text.str.contains("[A-Da-d]")).unique()}
    return text.replace_strict(known, default=None, return_dtype=pl.Float64).to_numpy()


def name_of(score: float) -> str:
    return _LETTERS[min(max(round(score), 1), BEST) - 1]


def illustrative() -> np.ndarray:
    warn(
        "Ratings are priced with psdjax's illustrative default probabilities, which are "
        "synthetic. Give your own with --ratings."
    )
    shipped = importlib.resources.files("psdjax.book") / "data" / "illustrative_ratings.csv"
    return read_probabilities(pl.read_csv(shipped.read_bytes()), Style())


def read_probabilities(source: Source, style: Style) -> np.ndarray:
    """The one-year default probability of each score; NaN beyond the table's first and last."""
    columns = Columns(source, SCHEMA, style)
    columns.require(*SCHEMA.core)
    score = scores(columns["rating"])
    columns.refuse("rating", np.isnan(score), "{} is not a rating of S&P, Fitch or Moody's")
    chance = columns.numbers("default_probability", required=True)
    columns.refuse("default_probability", (chance == 1) & (score > 1), "{} must be below 1")
    order, unordered, repeated = np.argsort(score), columns.nowhere.copy(), columns.nowhere.copy()
    repeated[order[1:]], unordered[order[1:]] = (
        np.diff(score[order]) == 0,
        np.diff(chance[order]) >= 0,
    )
    columns.refuse("rating", repeated, "{} is a rating that an earlier row has")
    columns.refuse("default_probability", unordered, "{} must be below that of every worse rating")
    columns.refuse_all_if_any()
    every = np.arange(BEST + 2)
    chances = np.exp(np.interp(every, score[order], np.log(chance[order]), np.nan, np.nan))
    chances[1] = 1
    return chances


def current_scores(columns: Columns, rated: np.ndarray) -> np.ndarray:
    """Today's rating, where the agencies that differ are separated by / or |."""
    text = only_where(rated, as_text(columns["current"]))
    found, unread = by_agency(text)
    too_many, in_default = found.lengths > 2, found.any(found.values == DEFAULT)
    both = found.padded(np.arange(len(rated)), 2)
    both[found.lengths == 0] = np.nan
    both[in_default] = DEFAULT  # which is a fact, and no agency's opinion
    higher, lower = both.max(1), both.min(1)
    cause = "{} has more than two ratings. Give the two that count"
    columns.refuse("current", too_many & ~in_default, cause)
    unrated = rated & (found.lengths == 0) & ~unread & columns.filled("current")
    cause = "{} is not a rating, and so gives no chance of default. Give the one that you expect"
    columns.refuse("current", unrated, cause)
    cause = "{} is not a rating of S&P, Fitch or Moody's, or two such as BBB-/Ba1"
    columns.refuse("current", rated & np.isnan(higher) & ~unrated, cause)

    wording = one_of(_SPLITS)
    rule = columns.words("split_rating", {name: k for k, name in enumerate(_SPLITS)}, wording)
    unsettled = (higher > lower) & ~columns.filled("split_rating")
    columns.refuse("current", unsettled, f"{{}} is split. Set split_rating to {wording}")
    below = np.maximum(higher - 1, lower)
    choices = [higher, lower, below, np.where(higher - lower > 1, below, higher)]
    return np.choose(np.maximum(rule, 0), choices)


def with_step_ups(
    columns: Columns, rated: np.ndarray, thresholds: Lists, margins: Lists
) -> tuple[Lists, Lists]:
    """The thresholds and margins, with each step-up bond's written out."""
    step, cap = columns.numbers("step_up_bp"), columns.numbers("step_up_cap_bp")
    stepping = rated & ~(np.isnan(step) & np.isnan(cap))
    own_grid = stepping & ((thresholds.lengths > 0) | (margins.lengths != 1))
    cause = "{} must be one margin, with no thresholds, since the step-up makes the grid"
    columns.refuse("margins_bp", own_grid, cause)

    rows = np.flatnonzero(stepping & ~own_grid)
    step, cap = np.nan_to_num(step[rows], nan=_USUAL_STEP), np.nan_to_num(cap[rows], nan=np.inf)
    counts = np.minimum(np.ceil(cap / step - 1e-9), _HIGHEST_JUNK - 1).astype(int)
    notches, picks = np.arange(_HIGHEST_JUNK, dtype=float), np.arange(len(rows))
    levels = margins.first()[rows, None] + np.minimum(step[:, None] * notches, cap[:, None])
    ladder = np.broadcast_to(_HIGHEST_JUNK - notches, levels.shape)
    return (
        thresholds.replaced(rows, Lists(ladder[notches < counts[:, None]], counts), picks),
        margins.replaced(rows, Lists(levels[notches <= counts[:, None]], counts + 1), picks),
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
    known: dict[str, np.ndarray],
    covenants: Lists,
    thresholds: Lists,
    margins: Lists,
) -> None:
    """Replace the scores of the valid rated rows, in place.

    A borrower is at its rating's own probability. A rating that is a covenant is a breach, and one
    that is a threshold belongs to the tier with the higher margin.
    """
    sound = rated & columns.sound
    current = Lists(known["current"], np.ones(len(rated), int))
    for name, found in (("current", current), ("covenant", covenants), ("thresholds", thresholds)):
        at = np.flatnonzero(sound[found.rows()])
        rows, score = found.rows()[at], found.values[at].astype(int)
        if name == "thresholds":  # those of a named grid lie between two scores already
            better = at + (margins.starts() - found.starts())[rows]
            dearer = margins.values[better] > margins.values[better + 1]
            score -= dearer & (score > 1) & (score == found.values[at])
        chance = chances[score] if name == "current" else _edge_above(chances, score)
        unknown = np.isin(np.arange(len(rated)), rows[np.isnan(chance)])
        named = columns.filled("grid") & (name == "thresholds")
        for column, where in ((name, ~named), ("grid", named)):
            columns.refuse(
                column, unknown & where, "{} is at or beyond an end of the table of ratings"
            )
        motion = known["drift"][rows], known["volatility"][rows]
        found.values[at] = _ratios(np.nan_to_num(chance, nan=1), *motion)
    known["covenant"] = covenants.first()
