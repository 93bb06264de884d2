"""Covenants and call prices that step, in the words of an agreement.

"5.50 to 1.00 through 6/30/27; 5.00 to 1.00 thereafter", and "NC1, 102, 101".
"""

import functools
import re
from typing import NamedTuple

from psdjax.book.tables import dates, numbers

NON_CALL, PAR = "nc", "par"

LONGEST = 5000
NON_CALL_WORDS = r"(?:nc|non[- ]?call(?:able)?|no call|not callable)"
NUMBER = r"\d+(?:\.\d+)?"
TIME_UNIT = r"(?:y|yrs?|years?|m|mos?|mths?|months?)"
_BETWEEN = re.compile(
    r"[|;\n]|,(?! ?(?:19|2[01])\d\d\b| ?thereafter$)(?: |(?=[a-z]|\d{3}))| (?:and )?then "
)
_LEADING = re.compile(r"^(?:(?:and|then|thereafter|at|step(?:ping|s)? (?:down |up )?to)\b:? ?)+")
_TRAILING = re.compile(r",? \(?(?:and )?thereafter\)?\.?$|\.$")
_ENDING = r"(?:for )?(?:(?:each |the |any )?(?:fiscal |test )?(?:quarter|period)s? end(?:ing|ed) )?"
_ENDS = {
    "through": r"through(?: and including)?|thru|until|till|(?:up )?to and including|up to|"
    r"on or (?:before|prior to)",
    "before": r"before|prior to",
    "from": r"from(?: and including)?|on (?:or|and) after|starting|beginning|commencing",
    "after": r"after",
}
_DATED = re.compile(
    rf"(?P<entry>.+?),? \(?{_ENDING}(?:"
    + "|".join(f"(?P<{name}>{words})" for name, words in _ENDS.items())
    + rf") {_ENDING}(?P<date>[^)]+)\)?"
)
_LASTING = re.compile(
    rf"(?P<nc>{NON_CALL_WORDS})[- ]?(?:for )?\(?(?P<long>{NUMBER}) ?(?P<unit>{TIME_UNIT})?\)?|"
    rf"(?P<entry>.+?)(?: for| \(|,)? ?(?<=[ (])(?P<term>{NUMBER}) ?"
    rf"(?P<of>{TIME_UNIT})\)?"
)


class WrittenStep(NamedTuple):
    """One entry, with at most one of the two ways to say when it ends."""

    entry: str
    last_date: str | None = None
    days_off: int = 0  # -1 where it ends the day before that date
    months: float | None = None  # for which it lasts


@functools.lru_cache(10_000)
def parse(text: str, *, is_call: bool) -> tuple[WrittenStep, ...] | None:
    """None for a plain number or list, and for whatever is not understood."""
    tidy = numbers.tidy(text[:LONGEST].replace("\n", ";"))
    if all(numbers.parse(x) for x in tidy.split("|")):
        return None
    if is_call and re.fullmatch(r"[^/]+(?:/ ?(?:1\d\d[\d.%]*|par) ?)+", tidy):
        tidy = tidy.replace("/", ";")
    pieces = (_TRAILING.sub("", _LEADING.sub("", x.strip())) for x in _BETWEEN.split(tidy))
    steps: list[WrittenStep] = []
    for piece in filter(None, pieces):
        found = _DATED.fullmatch(piece)
        if found and dates.readings(found["date"]):
            step = WrittenStep(
                found["entry"], found["date"], -bool(found["before"] or found["from"])
            )
            if found["from"] or found["after"]:  # which is when the one before it ends
                steps = steps or [WrittenStep(NON_CALL if is_call else step.entry)]
                steps[-1], step = step._replace(entry=steps[-1].entry), WrittenStep(step.entry)
        elif found := _LASTING.fullmatch(piece):
            unit, length = found["unit"] or found["of"] or "y", found["long"] or found["term"]
            months = float(length) * (12 if unit[0] == "y" else 1)
            step = WrittenStep(found["nc"] or found["entry"], months=months)
        else:
            step = WrittenStep(piece)
        steps.append(step._replace(entry=re.sub(f"^{NON_CALL_WORDS}$", NON_CALL, step.entry)))
    if is_call:
        return _as_call(steps, is_plain_list=len(steps) == tidy.count("|") + 1)
    return tuple(steps) if any(map(has_end, steps)) else None


def has_end(step: WrittenStep) -> bool:
    return step.last_date is not None or step.months is not None


def _as_call(steps: list[WrittenStep], is_plain_list: bool) -> tuple[WrittenStep, ...] | None:
    """By custom a premium lasts a year unless it says otherwise, and par follows the last."""
    if not steps or not all(x.entry in (NON_CALL, PAR) or numbers.parse(x.entry) for x in steps):
        return None
    if is_plain_list and not any(map(has_end, steps)):  # psdjax's own, with NC or par in it
        return tuple(steps)
    if has_end(steps[-1]) or not re.fullmatch(rf"{PAR}|100(?:\.0*)? ?%?", steps[-1].entry):
        steps = [*steps, WrittenStep(PAR)]
    return (*(x if has_end(x) else x._replace(months=12.0) for x in steps[:-1]), steps[-1])
