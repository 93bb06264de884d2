"""Move dates off weekends and holidays. The holidays come from the `holidays` package."""

import functools
from typing import Any

import numpy as np

CONVENTIONS = ("unadjusted", "following", "modified following", "preceding", "modified preceding")
CALENDARS = ("US", "UK", "TARGET", "weekends")

_YEARS = range(1990, 2101)  # the package's rules end here; outside, only weekends count


@functools.cache
def _open_days(calendar: str) -> np.busdaycalendar:
    import holidays  # few tapes need it

    closed: Any = ()
    if calendar == "US":
        closed = holidays.country_holidays("US", years=_YEARS)
    elif calendar == "UK":
        closed = holidays.country_holidays("GB", subdiv="ENG", years=_YEARS)
    elif calendar == "TARGET":
        closed = holidays.financial_holidays("XECB", years=_YEARS)
    return np.busdaycalendar(holidays=np.array([*closed], "datetime64[D]"))


def adjusted(dates: np.ndarray, convention: np.ndarray, calendar: np.ndarray) -> np.ndarray:
    """`convention` and `calendar` have places in `CONVENTIONS` and `CALENDARS`."""
    if not convention.any():
        return dates
    rules = convention * len(CALENDARS) + calendar
    found, each = (x.copy() for x in np.broadcast_arrays(dates, rules))
    for rule in np.unique(rules[np.broadcast_to(convention, rules.shape) > 0]):
        how, where = divmod(int(rule), len(CALENDARS))
        roll: Any = CONVENTIONS[how].replace(" ", "")
        found[each == rule] = np.busday_offset(
            found[each == rule], 0, roll, busdaycal=_open_days(CALENDARS[where])
        )
    return found


def business_days_after(date: np.ndarray, days: int, calendar: str) -> np.ndarray:
    return np.asarray(np.busday_offset(date, days, "preceding", busdaycal=_open_days(calendar)))
