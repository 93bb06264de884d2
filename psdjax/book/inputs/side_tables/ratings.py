"""Ratings as the agencies write them.

A rating is read as its score, which is 1 for default and one more for each notch above, so that
the checks on ratios apply. Once a row is known to be sound, `rated_rows.py` makes ratios of those.
"""

import re

import numpy as np
import polars as pl

from psdjax.book.tables import numbers
from psdjax.book.tables.columns import Columns
from psdjax.book.tables.lists import Lists
from psdjax.book.tables.problems import as_text, one_of, only_where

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
