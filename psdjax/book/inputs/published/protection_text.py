"""Soft calls and make-wholes, in the words of an agreement.

"101 soft call for 6 months", and "MW T+50 until 6/30/28, then 102, 101". The words for the kind of
protection are taken out here. What is left is a schedule of prices, which `step_text.py` reads.
"""

import functools
import math
import re
from typing import NamedTuple

from psdjax.book.tables import numbers

_LONGEST = 5000
_NUMBER = r"\d+(?:\.\d+)?"
_NAME = r"\b(?:mwc?|m/w|make[- ]?whole(?: call| premium)?)(?![a-z])"
_SPREAD = (
    r"(?:\b(?:t|ust|tsy|treasur(?:y|ies)(?: rate)?|bunds?|gilts?|b|g) ?)?(?:\+|plus) ?"
    r"(?P<size>\d*\.?\d+) ?(?P<unit>%|bps?\b|basis points)?"
)
_MAKE_WHOLE = [
    re.compile(rf"(?:with |subject to )?(?:an? )?\(?{x}\)?")
    for x in (rf"{_NAME}:? ?(?:at |@ ?|of )?\(?{_SPREAD}", rf"{_SPREAD} {_NAME}", _NAME)
]
_KIND = re.compile(r"\(?\b(soft|hard)(?:[- ]?call)?(?: protection| premium)?\b\)?(?::| at| of| @)?")
_NON_CALL = r"(?:nc|non[- ]?call(?:able)?)"
_LENGTH = rf"{_NUMBER}[- ]?(?:y|yrs?|years?|m|mos?|mths?|months?)\b"
_MARK = "\0"  # stands where a make-whole was


class Protection(NamedTuple):
    schedule: str  # the prices and when they end, with a make-whole as a non-call period
    is_soft: bool
    is_hard: bool
    has_make_whole: bool
    make_whole_bp: float  # NaN if it is not stated


@functools.lru_cache(10_000)
def parse(text: str) -> Protection | None:
    """Return what a cell of call prices says of their kind, or None if it says nothing."""
    tidy, spreads = numbers.tidy(text[:_LONGEST].replace("\n", ";").replace(_MARK, "?")), []
    for form in _MAKE_WHOLE:
        spreads += [_in_basis_points(x) for x in form.finditer(tidy)]
        tidy = form.sub(_MARK, tidy)
    kinds = {*_KIND.findall(tidy)}
    if not (kinds or spreads) or len({x for x in spreads if not math.isnan(x)}) > 1:
        return None
    tidy = " ".join(_KIND.sub(" ", tidy).split()).replace(" ,", ",")
    # A make-whole that stands beside a non-call period only says how that period may be ended.
    tidy = re.sub(
        rf"(\b{_NON_CALL}[^,;|/{_MARK}]*?)[,;/]? ?{_MARK}(?= ?(?:[,;|/]|then|$))", r"\1", tidy
    )
    tidy = re.sub(rf"{_MARK} ?(?=\(?{_NON_CALL})", "", tidy)
    tidy = tidy.replace(_MARK, " nc ")
    tidy = re.sub(r"\bnc +(?:for life|(?:un)?til+ maturity|to maturity)", "nc", tidy)
    tidy = re.sub(rf"^ ?({_LENGTH}) +(nc|{_NUMBER}%?)", r"\2 for \1", tidy)  # as in "6 months 101"
    tidy = re.sub(r"(?<=\d)-(?=[ym])", " ", tidy)
    tidy = re.sub(r"(?<![\d./-])(\d(?:\.\d+)?) ?%", lambda x: f"{100 + float(x[1]):g}", tidy)
    schedule = " ".join(tidy.split()).replace(" ,", ",")
    spread = max(spreads, key=lambda x: not math.isnan(x), default=math.nan)
    return Protection(schedule, "soft" in kinds, "hard" in kinds, bool(spreads), spread)


def spread_in(text: str) -> float:
    """Return the basis points of a cell that has only a make-whole, such as "T+50"; or else NaN."""
    rest = re.sub(rf"{_NAME}|\bat\b|[()@:]", "", numbers.tidy(text[:_LONGEST])).strip()
    found = re.fullmatch(_SPREAD, rest)
    return math.nan if found is None else _in_basis_points(found)


def _in_basis_points(found: re.Match[str]) -> float:
    """A bare number below 2 could be in percent or in basis points, and so is not believed."""
    if "size" not in found.re.groupindex:
        return math.nan
    size, unit = float(found["size"]), found["unit"]
    return 100 * size if unit == "%" else size if unit or size == 0 or size >= 2 else math.nan
