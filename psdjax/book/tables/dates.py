"""Read dates in their usual spellings, and as the serial numbers of spreadsheets.

A date such as 03/04/2030 depends on the order of day and month. So `readings` gives its meaning in
each order, `order_shown` finds the order that a whole table uses, and `meaning` applies it.
"""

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

# A weekday before a date and a time of day after it are ignored.
_WEEKDAY = r"^(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*,? "
_TIME = r"[ t]\d\d?:\d\d(?::\d\d(?:\.\d+)?)?(?: ?[ap]m)?(?: ?(?:z|utc|[-+]\d\d:?\d\d))?$"
# A spreadsheet counts days from `_DAY_ZERO`. Only a count in the years 1950 to 2199 is a date here.
_SERIALS = range(18_264, 109_575)
_DAY_ZERO = datetime.date(1899, 12, 30)


@functools.lru_cache(2**14)  # A column is read several times, and its dates often repeat.
def readings(text: str) -> dict[Order, datetime.date]:
    """Return the date that this text means in each order of day and month that makes it a date.

    The result is empty if the text is not a date, and has one date twice if the order does not
    matter.
    """
    text = re.sub(f"{_WEEKDAY}|{_TIME}", "", " ".join(narrow(text).lower().split()))
    if whole := re.fullmatch(r"(\d{5}|\d{6})(?:[.,]\d*)?", text, re.ASCII):
        serial = int(whole[1])
        return _in_both_orders(
            _DAY_ZERO + datetime.timedelta(serial) if serial in _SERIALS else None
        )
    # Eight digits, such as 20310630, are a year, a month and a day.
    text = re.sub(r"^((?:19|2[01])\d\d)(\d\d)(\d\d)(?:\.0)?$", r"\1-\2-\3", text)
    parts = re.findall(r"[a-z]+|\d+", re.sub(r"(?<=\d)(?:st|nd|rd|th)\b", "", text), re.ASCII)
    if len(parts) != 3 or not re.fullmatch(r"[a-z\d ,./-]{5,40}", text, re.ASCII):
        return {}
    first, second, third = parts
    if len(first) == 4 and first.isdigit():
        return _in_both_orders(_date(first, second, third))
    if first in _MONTH_OF or second in _MONTH_OF:
        return _in_both_orders(
            _date(third, *((first, second) if first in _MONTH_OF else (second, first)))
        )
    if not re.fullmatch(r"\d+([./-]) ?\d+\1 ?\d+", text):
        return {}
    day_first, month_first = _date(third, second, first), _date(third, first, second)
    if "." in text and day_first:  # No country puts the month first between full stops.
        return _in_both_orders(day_first)
    both: dict[Order, datetime.date | None] = {"dmy": day_first, "mdy": month_first}
    return {order: date for order, date in both.items() if date}


def _in_both_orders(date: datetime.date | None) -> dict[Order, datetime.date]:
    """Return the readings of a date that is the same in both orders, or none if it is None."""
    return {"dmy": date, "mdy": date} if date else {}


def _date(year: str, month: str, day: str) -> datetime.date | None:
    """Return the date with these parts, or None if there is none. A two-digit year is 20xx."""
    try:
        full = {2: "20", 4: ""}[len(year)] + year
        return datetime.date(int(full), _MONTH_OF.get(month) or int(month), int(day))
    except (KeyError, ValueError, OverflowError):
        return None


def month_end(text: str) -> datetime.date | None:
    """Return the last day of a month that is written with no day, or None for any other text.

    The spellings are 05/2029, 05/29, 2029-05, May 2029 and May-29.
    """
    text = narrow(text).strip().lower()
    parts = re.fullmatch(r"([a-z]+|\d+)(?:[/-]|\.?,? )(\d+|[a-z]+)", text, re.ASCII)
    if parts is None:
        return None
    month, year = parts.groups()
    if len(month) == 4 and month.isdigit():
        month, year = year, month
    # Text such as 10-12 is not taken for a month, since it may be a range of years.
    is_clear = len(year) == 4 or month in _MONTH_OF or "/" in text
    first = _date(year, month, "1") if is_clear else None
    return first and first.replace(day=calendar.monthrange(first.year, first.month)[1])


def order_shown(texts: Iterable[str]) -> Order | None:
    """Return the order of day and month that these texts show, or None.

    A text shows an order if it is a date in that order alone. The result is None if no text shows
    one, or if the texts disagree.
    """
    shown = {order for by_order in map(readings, texts) if len(by_order) == 1 for order in by_order}
    return shown.pop() if len(shown) == 1 else None


def meaning(text: str, order: Order | None) -> tuple[datetime.date | None, str | None]:
    """Return the date that this text means in this order, or None, and the cause of any fault.

    The cause is None if there is a date, and also if the text is simply not a date in any order.
    """
    by_order = readings(text)
    if order in by_order:
        return by_order[order], None
    if len({*by_order.values()}) > 1:
        both = " or ".join(f"{date.day} {date:%B %Y}" for date in by_order.values())
        return None, f"could be {both}. Write it as 2031-06-30, or give --date-order dmy or mdy"
    if by_order and order:
        return None, f"is not a date in the order {order}"
    return next(iter(by_order.values()), None), None
