"""Move dates off weekends and holidays. The holidays come from the `holidays` package."""

import functools
from typing import Any

import numpy as np

CONVENTIONS = ("unadjusted", "following", "modified following", "preceding", "modified preceding")
CALENDARS = ("US", "UK", "TARGET", "weekends")

# The package's rules cover these years. Outside them, only weekends are closed.
_YEARS = range(1990, 2101)


@functools.cache
def _open_days(calendar: str) -> np.busdaycalendar:
    """Return NumPy's calendar of business days for one of `CALENDARS`."""
    import holidays  # This is imported late because few tapes need it.

    closed: Any = ()
    if calendar == "US":
        closed = holidays.country_holidays("US", years=_YEARS)
    elif calendar == "UK":
        closed = holidays.country_holidays("GB", subdiv="ENG", years=_YEARS)
    elif calendar == "TARGET":
        closed = holidays.financial_holidays("XECB", years=_YEARS)
    return np.busdaycalendar(holidays=np.array([*closed], "datetime64[D]"))


def adjusted(dates: np.ndarray, convention: np.ndarray, calendar: np.ndarray) -> np.ndarray:
    """Return `dates` moved to business days.

    `convention` and `calendar` hold indices into `CONVENTIONS` and `CALENDARS`, and broadcast
    against `dates`.
    """
    if not convention.any():
        return dates
    # NumPy takes one convention and one calendar a call. So each pair of them gets a code, and the
    # dates that share a code are moved together.
    rules = convention * len(CALENDARS) + calendar
    moved, date_rules = (x.copy() for x in np.broadcast_arrays(dates, rules))
    for rule in np.unique(rules[np.broadcast_to(convention, rules.shape) > 0]):
        convention_index, calendar_index = divmod(int(rule), len(CALENDARS))
        roll: Any = CONVENTIONS[convention_index].replace(" ", "")
        moved[date_rules == rule] = np.busday_offset(
            moved[date_rules == rule], 0, roll, busdaycal=_open_days(CALENDARS[calendar_index])
        )
    return moved


def business_days_after(date: np.ndarray, days: int, calendar: str) -> np.ndarray:
    """Return the date that is `days` business days after `date`.

    If `date` is not a business day, the count starts from the last business day before it.
    """
    return np.asarray(np.busday_offset(date, days, "preceding", busdaycal=_open_days(calendar)))
