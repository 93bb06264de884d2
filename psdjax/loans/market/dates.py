"""Arithmetic on whole arrays of dates."""

from typing import Any

import numpy as np

DAYS_A_YEAR = 365.0
"""Time for diffusion and discounting is measured on ACT/365F, whatever a loan's day count is."""
LONG_AGO, NO_DATE = np.datetime64("0001-01-01"), np.datetime64("NaT", "D")
DAY, _MONTH = np.timedelta64(1, "D"), np.timedelta64(1, "M")


def as_dates(value: Any, name: str, *, optional: bool = False) -> np.ndarray:
    """Return `value` as an array of `datetime64[D]`, or raise a `ValueError` that gives its `name`.

    It may be a `datetime.date`, a `numpy.datetime64` or text such as "2031-06-30", or an array of
    those. If the dates are `optional`, None and NumPy's not-a-time stand for no date.
    """
    given = np.asarray(value)
    try:
        # NumPy would read a number as a count of days since 1970.
        if given.dtype.kind in "iufb":
            raise ValueError
        dates = given.astype("datetime64[D]")
        # NumPy would read "2031" as the first of January, so text must spell out the whole date.
        if (np.isnat(dates).any() and not optional) or (
            given.dtype.kind == "U" and (dates.astype(str) != given).any()
        ):
            raise ValueError
    except (ValueError, TypeError):
        raise ValueError(
            f'{name} must be a date such as "2031-06-30", not {value!r:.60}.'
        ) from None
    return dates


def years_between(start: np.ndarray, end: np.ndarray) -> np.ndarray:
    """Return the years from `start` to `end` on ACT/365F."""
    return (end - start).astype(float) / DAYS_A_YEAR


def month_and_day(dates: np.ndarray) -> tuple[Any, Any]:
    """Return each date's month, as a `datetime64[M]`, and its day of the month from 1."""
    months = dates.astype("datetime64[M]")
    return months, (dates - months.astype("datetime64[D]")).astype(int) + 1


def month_end(dates: np.ndarray) -> np.ndarray:
    """Return the last day of each date's month."""
    return np.asarray((dates.astype("datetime64[M]") + _MONTH).astype("datetime64[D]") - DAY)


def is_month_end(dates: np.ndarray) -> np.ndarray:
    return np.asarray(dates == month_end(dates))


def months_between(start: np.ndarray, end: np.ndarray) -> np.ndarray:
    """Return the calendar months from `start` to `end`, ignoring the days of the month."""
    return (end.astype("datetime64[M]") - start.astype("datetime64[M]")).astype(int)


def months_after(anchor: np.ndarray, months: Any, to_end: Any = False) -> np.ndarray:
    """Return the date that is `months` months after `anchor`, on the same day of the month.

    The result is the last day of its month if that month is too short, or where `to_end` is true.
    """
    month, day = month_and_day(anchor)
    month = month + np.asarray(months).astype("timedelta64[M]")
    same_day = month.astype("datetime64[D]") + (np.where(to_end, 31, day) - 1) * DAY
    return np.minimum(same_day, month_end(month))
