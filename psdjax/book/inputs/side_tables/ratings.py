"""Read credit ratings as the agencies write them.

A rating is read as its score, which is 1 for default and one more for each notch above. It is then
a number like any ratio, and the checks on ratios apply to it. Once a row is known to be sound,
`rated_rows.py` converts its scores to the ratios that the model uses.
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
# This matches the marks that do not change a rating, such as (P) before it or (sf) after it.
_MARKED = re.compile(r"^\(p\) ?|(?<=[a-d123+-])(?: ?\(?(?:sf|u|pi)\)?|-pd)$")
_SHORT_TERM = re.compile(r"a-[123]\+?|f[123]\+?|p-[123]|np")
# This is the score of the best rating below investment grade, where a step-up begins.
_HIGHEST_JUNK = int(_SCORES["BB+"])
_LONGEST = 200
# A step-up bond that states no step has this one, in basis points for each notch.
_USUAL_STEP = 25.0
# These are the rules that `split_rating` can name, for two agencies that disagree.
_SPLITS = ("higher", "lower", "one_below_higher", "one_below_if_wide")


def score(text: str) -> float | None:
    """Return a rating's score, or None if the text is no rating of S&P, Fitch or Moody's."""
    plain = _MARKED.sub("", _OUTLOOK.sub("", numbers.tidy(text[:_LONGEST])).strip(" /"))
    return _SCORES.get(plain.replace(" ", "").upper())


def agencies_scores(text: str) -> list[float] | None:
    """Return each agency's score in a cell such as BB-/Ba3, B/NR or CCC-/Developing.

    Outlooks, short-term ratings and marks such as NR are skipped, so the list may be empty. The
    result is None if some part of the cell is not understood.
    """
    parts = re.split(r"\s*[/|]\s*", numbers.tidy(text[:_LONGEST]).replace("n/a", "na"))
    all_scores: list[float] = []
    for place, part in enumerate(parts):
        bare = _OUTLOOK.sub("", part).strip()
        # S&P writes its short-term rating after the outlook, as in BB-/Stable/B.
        is_third = place == 2 and len(all_scores) == 1 and not _OUTLOOK.sub("", parts[1]).strip()
        is_short = _SHORT_TERM.fullmatch(bare) or (is_third and bare == _short_term(parts[0]))
        if (
            not bare
            or re.fullmatch(_NO_RATING, bare)
            or (all_scores and (is_short or bare == "ld"))
        ):
            continue
        if (part_score := score(bare)) is None:
            return None
        all_scores.append(part_score)
    return all_scores


def _short_term(long_term: str) -> str | None:
    """Return the short-term rating that S&P pairs with a rating from BB+ to C, or else None."""
    return long_term[0] if re.fullmatch(r"(?:bb?|cc?c?)[-+]?", long_term) else None


def by_agency(cells: pl.Series) -> tuple[Lists, np.ndarray]:
    """Return the `agencies_scores` of each cell, and a mask of the cells that could not be read."""
    text = as_text(cells).fill_null("")
    distinct = text.unique()
    parsed = [agencies_scores(x) for x in distinct]
    picks = text.replace_strict(distinct, range(len(distinct)), return_dtype=pl.Int64).to_numpy()
    empty = Lists(np.zeros(0), np.zeros(len(text), int))
    scored = empty.replaced(np.arange(len(text)), Lists.of([x or [] for x in parsed]), picks)
    return scored, np.array([x is None for x in parsed], bool)[picks]


def scores(cells: pl.Series) -> np.ndarray:
    """Return the score of the one rating in each cell, or NaN where there is none."""
    text = as_text(cells)
    known = {x: score(x) for x in text.filter(text.str.contains("[A-Da-d]")).unique()}
    return text.replace_strict(known, default=None, return_dtype=pl.Float64).to_numpy()


def name_of(score: float) -> str:
    """Return the rating on S&P's scale that is nearest to a score."""
    return _LETTERS[min(max(round(score), 1), BEST) - 1]


def current_scores(columns: Columns, rated: np.ndarray) -> np.ndarray:
    """Return the score of today's rating in each of the `rated` rows.

    A cell may have two agencies' ratings, separated by / or |. If they differ, the row's
    `split_rating` says which counts. A row whose rating cannot be settled is given a fault.
    """
    text = only_where(rated, as_text(columns["current"]))
    agency_scores, unread = by_agency(text)
    too_many, in_default = (
        agency_scores.lengths > 2,
        agency_scores.any(agency_scores.values == DEFAULT),
    )
    both = agency_scores.padded(np.arange(len(rated)), 2)
    both[agency_scores.lengths == 0] = np.nan
    # Default is a fact and not an opinion, so one agency's D overrides any other rating.
    both[in_default] = DEFAULT
    higher, lower = both.max(1), both.min(1)
    cause = "{} has more than two ratings. Give the two that count"
    columns.refuse("current", too_many & ~in_default, cause)
    unrated = rated & (agency_scores.lengths == 0) & ~unread & columns.filled("current")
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
    """Return the thresholds and margins of every row, with each step-up bond's grid written out.

    Such a bond's margin rises by `step_up_bp` for each notch below investment grade, until the rise
    reaches `step_up_cap_bp`.
    """
    step, cap = columns.numbers("step_up_bp"), columns.numbers("step_up_cap_bp")
    stepping = rated & ~(np.isnan(step) & np.isnan(cap))
    own_grid = stepping & ((thresholds.lengths > 0) | (margins.lengths != 1))
    cause = "{} must be one margin, with no thresholds, since the step-up makes the grid"
    columns.refuse("margins_bp", own_grid, cause)

    rows = np.flatnonzero(stepping & ~own_grid)
    step, cap = np.nan_to_num(step[rows], nan=_USUAL_STEP), np.nan_to_num(cap[rows], nan=np.inf)
    # This is the number of steps. The 1e-9 keeps rounding from adding one when the cap is a whole
    # number of steps.
    counts = np.minimum(np.ceil(cap / step - 1e-9), _HIGHEST_JUNK - 1).astype(int)
    notches, picks = np.arange(_HIGHEST_JUNK, dtype=float), np.arange(len(rows))
    levels = margins.first()[rows, None] + np.minimum(step[:, None] * notches, cap[:, None])
    ladder = np.broadcast_to(_HIGHEST_JUNK - notches, levels.shape)
    return (
        thresholds.replaced(rows, Lists(ladder[notches < counts[:, None]], counts), picks),
        margins.replaced(rows, Lists(levels[notches <= counts[:, None]], counts + 1), picks),
    )
