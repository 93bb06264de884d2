"""Dates in their usual spellings, and as the serial numbers of spreadsheets."""

import calendar
import datetime
import functools
import re
from collections.abc import Iterable
from typing import Literal

from psdjax.book.tables.numbers import narrow

Order = Literal["dmy", "mdy"]

_MONTHS = "january february march april may june july august september october november december"
_MONTH_OF = {
    spelling: number
    for number, name in enumerate(_MONTHS.split(), 1)
    for spelling in (name, name[:3], name[:4])
}
IN_TEXT = (
    r"\d{4}-\d\d?-\d\d?|\d\d?(?:/\d\d?/|-\d\d?-|\.\d\d?\.)\d{2,4}\b|\d\d?/(?:\d{4}|\d\d)\b|"
    rf"(?:\d\d?[ -])?(?:{'|'.join(sorted(_MONTH_OF, key=len, reverse=True))})\.?[ -]"
    r"(?:\d\d?,? )?(?:\d{4}|\d\d)\b"
)
"""A pattern for a date or a month among other words, in lower case."""

_WEEKDAY = r"^(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*,? "
_TIME = r"[ t]\d\d?:\d\d(?::\d\d(?:\.\d+)?)?(?: ?[ap]m)?(?: ?(?:z|utc|[-+]\d\d:?\d\d))?$"
_SERIALS = range(18_264, 109_575)  # 1950 to 2199
_DAY_ZERO = datetime.date(1899, 12, 30)


@functools.lru_cache(2**14)  # a column is read several times, and its dates are often alike
def readings(text: str) -> dict[Order, datetime.date]:
    """The date that this is under each order of day and month that makes it one."""
    text = re.sub(f"{_WEEKDAY}|{_TIME}", "", " ".join(narrow(text).lower().split()))
    if whole := re.fullmatch(r"(\d{5}|\d{6})(?:[.,]\d*)?", text, re.ASCII):
        serial = int(whole[1])
        return _either(_DAY_ZERO + datetime.timedelta(serial) if serial in _SERIALS else None)
    text = re.sub(r"^((?:19|2[01])\d\d)(\d\d)(\d\d)(?:\.0)?$", r"\1-\2-\3", text)
    parts = re.findall(r"[a-z]+|\d+", re.sub(r"(?<=\d)(?:st|nd|rd|th)\b", "", text), re.ASCII)
    if len(parts) != 3 or not re.fullmatch(r"[a-z\d ,./-]{5,40}", text, re.ASCII):
        return {}
    first, second, third = parts
    if len(first) == 4 and first.isdigit():
        return _either(_date(first, second, third))
    if first in _MONTH_OF or second in _MONTH_OF:
        return _either(_date(third, *((first, second) if first in _MONTH_OF else (second, first))))
    if not re.fullmatch(r"\d+([./-]) ?\d+\1 ?\d+", text):
        return {}
    day_first, month_first = _date(third, second, first), _date(third, first, second)
    if "." in text and day_first:  # no country puts the month first between points
        return _either(day_first)
    both: dict[Order, datetime.date | None] = {"dmy": day_first, "mdy": month_first}
    return {order: date for order, date in both.items() if date}


def _either(date: datetime.date | None) -> dict[Order, datetime.date]:
    return {"dmy": date, "mdy": date} if date else {}


def _date(year: str, month: str, day: str) -> datetime.date | None:
    try:
        full = {2: "20", 4: ""}[len(year)] + year
        return datetime.date(int(full), _MONTH_OF.get(month) or int(month), int(day))
    except (KeyError, ValueError, OverflowError):
        return None


def month_end(text: str) -> datetime.date | None:
    """For a month with no day: 05/2029, 05/29, 2029-05, May 2029 or May-29."""
    text = narrow(text).strip().lower()
    parts = re.fullmatch(r"([a-z]+|\d+)(?:[/-]|\.?,? )(\d+|[a-z]+)", text, re.ASCII)
    if parts is None:
        return None
    month, year = parts.groups()
    if len(month) == 4 and month.isdigit():
        month, year = year, month
    is_clear = len(year) == 4 or month in _MONTH_OF or "/" in text  # 10-12 may be a range of years
    first = _date(year, month, "1") if is_clear else None
    return first and first.replace(day=calendar.monthrange(first.year, first.month)[1])


def order_shown(texts: Iterable[str]) -> Order | None:
    """The one order that makes dates of them all, if only one does."""
    shown = {order for found in map(readings, texts) if len(found) == 1 for order in found}
    return shown.pop() if len(shown) == 1 else None


def meaning(text: str, order: Order | None) -> tuple[datetime.date | None, str | None]:
    """The date; or why there is none, if there is more to say than that it is not one."""
    found = readings(text)
    if order in found:
        return found[order], None
    if len({*found.values()}) > 1:
        both = " or ".join(f"{date.day} {date:%B %Y}" for date in found.values())
        return None, f"could be {both}. Write it as 2031-06-30, or give --date-order dmy or mdy"
    if found and order:
        return None, f"is not a date in the order {order}"
    return next(iter(found.values()), None), None
