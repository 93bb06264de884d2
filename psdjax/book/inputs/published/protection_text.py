"""Read soft calls and make-wholes that are written in the words of a credit agreement.

Examples are "101 soft call for 6 months" and "MW T+50 until 6/30/28, then 102, 101". The words for
the kind of protection are taken out here. What is left is a schedule of prices, which
`step_text.py` reads.
"""

import functools
import math
import re
from typing import NamedTuple

from psdjax.book.inputs.published.step_text import LONGEST, NON_CALL_WORDS, NUMBER, TIME_UNIT
from psdjax.book.tables import numbers

_MAKE_WHOLE_NAME = r"\b(?:mwc?|m/w|make[- ]?whole(?: call| premium)?)(?![a-z])"
_BENCHMARK = r"\b(?:t|ust|tsy|treasur(?:y|ies)(?: rate)?|bunds?|gilts?|b|g) ?"
# With no benchmark, "make-whole plus 3%" is a premium on top of the make-whole, and not its spread.
_SPREAD = (
    rf"(?:{_BENCHMARK}|(?!(?:\+|plus) ?[\d.]+ ?%))(?:\+|plus) ?"
    r"(?P<size>\d*\.?\d+) ?(?P<unit>%|bps?\b|basis points)?"
)
_MAKE_WHOLE = [
    re.compile(rf"(?:with |subject to )?(?:an? )?\(?{x}\)?")
    for x in (
        rf"{_MAKE_WHOLE_NAME}:? ?(?:at |@ ?|of )?\(?{_SPREAD}",
        rf"{_SPREAD} {_MAKE_WHOLE_NAME}",
        _MAKE_WHOLE_NAME,
    )
]
_KIND = re.compile(r"\(?\b(soft|hard)(?:[- ]?call)?(?: protection| premium)?\b\)?(?::| at| of| @)?")
_NON_CALL = rf"\b{NON_CALL_WORDS}"
_LENGTH = rf"{NUMBER}[- ]?{TIME_UNIT}\b"
_END_OF_ENTRY = r" ?(?:[,;|/]|then\b|$)"
# This character stands in the text where the words of a make-whole have been taken out.
_PLACEHOLDER = "\0"


class Protection(NamedTuple):
    """The call protection that one cell describes."""

    schedule: str  # the prices and when they end, with a make-whole as a non-call period
    is_soft: bool  # whether the text says "soft"
    is_hard: bool  # whether the text says "hard"
    has_make_whole: bool
    make_whole_bp: float  # the make-whole's spread over its benchmark; NaN if it is not stated


@functools.lru_cache(10_000)
def parse(text: str) -> Protection | None:
    """Return the call protection that a cell of call prices describes.

    The result is None if the text names no soft call, hard call or make-whole, or is not
    understood.
    """
    tidy, spreads = numbers.tidy(text[:LONGEST].replace("\n", ";").replace(_PLACEHOLDER, "?")), []
    for form in _MAKE_WHOLE:
        spreads += [_in_basis_points(x) for x in form.finditer(tidy)]
        tidy = form.sub(_PLACEHOLDER, tidy)
    kinds = {*_KIND.findall(tidy)}
    if not (kinds or spreads) or len(spreads) > 1:
        return None
    tidy = _single_spaced(_KIND.sub(" ", tidy)).rstrip(". ")
    # A length may come first, so "6 months 101" is turned into "101 for 6 months".
    tidy = re.sub(rf"^({_LENGTH}) +({_PLACEHOLDER}|{NUMBER}%?)", r"\2 for \1", tidy)
    tidy = re.sub(r"(?<=\d)-(?=[ym])", " ", tidy)
    if spreads and _PLACEHOLDER in (tidy := _with_make_whole_as_non_call(tidy)):
        return None
    # A premium may be written by itself, as in "1% soft call".
    tidy = re.sub(r"(?<![\d./-])([1-4]?\d(?:\.\d+)?) ?%", lambda x: f"{100 + float(x[1]):g}", tidy)
    spread = spreads[0] if spreads else math.nan
    return Protection(_single_spaced(tidy), "soft" in kinds, "hard" in kinds, bool(spreads), spread)


def _with_make_whole_as_non_call(text: str) -> str:
    """Return the text with its make-whole as a non-call period, or unchanged if it cannot be one.

    A loan's make-whole holds in all of its non-call period, and comes before any call price.
    """
    if not re.search(_NON_CALL, text):
        text = re.sub(
            rf"^{_PLACEHOLDER} ?(?:for life|(?:(?:un)?til+|to) maturity)$", _PLACEHOLDER, text
        )
        says_when = rf" ?\(?{_LENGTH}| ?(?:for|until|till|thr|before|prior|up to|on or)"
        return re.sub(rf"^{_PLACEHOLDER}(?={_END_OF_ENTRY}|{says_when})", "nc ", text)
    # Beside a non-call period, it only says how that period may be ended. One that comes after the
    # period, or has a length of its own, would make two kinds of non-call period.
    if re.search(rf"(?:then|thereafter|by) ?{_PLACEHOLDER}", text):
        return text
    text = re.sub(rf"^{_PLACEHOLDER}[,;/]? ?(?=\(?{_NON_CALL})", "", text)
    text = re.sub(rf"({_NON_CALL}) ?{_PLACEHOLDER}", r"\1", text)
    return re.sub(rf"[,;/]? ?{_PLACEHOLDER}(?={_END_OF_ENTRY})", "", text)


def _single_spaced(text: str) -> str:
    return " ".join(text.split()).replace(" ,", ",")


def spread_in(text: str) -> float:
    """Return the basis points of a cell that has only a make-whole, such as "T+50"; or else NaN."""
    rest = re.sub(rf"{_MAKE_WHOLE_NAME}|\bat\b|[()@:]", "", numbers.tidy(text[:LONGEST])).strip()
    match = re.fullmatch(_SPREAD, rest)
    return math.nan if match is None else _in_basis_points(match)


def _in_basis_points(match: re.Match[str]) -> float:
    """Return a make-whole's spread, or NaN if there is none or its unit cannot be told."""
    if "size" not in match.re.groupindex:
        return math.nan
    size, unit = float(match["size"]), match["unit"]
    # A bare number below 2 could be in percent or in basis points.
    return 100 * size if unit == "%" else size if unit or size == 0 or size >= 2 else math.nan
