"""Payment dates and day counts, for whole arrays of loans. No date is moved off a holiday."""

from typing import Any

import numpy as np

DAY_COUNTS = ("ACT/360", "ACT/365F", "30/360")
DAYS_A_YEAR = 365.0
"""Time, for diffusion and discounting, is ACT/365F whatever a loan accrues on."""
LONG_AGO = np.datetime64("0001-01-01")
DAY, _MONTH = np.timedelta64(1, "D"), np.timedelta64(1, "M")


def as_dates(value: Any, name: str) -> np.ndarray:
    """From `datetime.date`, `numpy.datetime64` or text such as "2031-06-30", or arrays of them."""
    given = np.asarray(value)
    try:
        if given.dtype.kind in "iufb":
            raise ValueError
        dates = given.astype("datetime64[D]")
        # NumPy would read "2031" as the first of January.
        if np.isnat(dates).any() or (
            given.dtype.kind == "U" and (dates.astype(str) != given).any()
        ):
            raise ValueError
    except (ValueError, TypeError):
        raise ValueError(
            f'{name} must be a date such as "2031-06-30", not {value!r:.60}.'
        ) from None
    return dates


def years_between(start: np.ndarray, end: np.ndarray) -> np.ndarray:
    return (end - start).astype(float) / DAYS_A_YEAR


def _split(dates: np.ndarray) -> tuple[Any, Any]:
    """The month, and the day of it from 1."""
    months = dates.astype("datetime64[M]")
    return months, (dates - months.astype("datetime64[D]")).astype(int) + 1


def months_before(anchor: np.ndarray, months: np.ndarray, end_of_month: np.ndarray) -> np.ndarray:
    """The same day of an earlier month, or its last if it is shorter.

    With `end_of_month`, an anchor on the last day of its month gives the last of every month.
    """
    month, day = _split(anchor)
    day = np.where(end_of_month & (_split(anchor + DAY)[1] == 1), 31, day)
    month = month - months.astype("timedelta64[M]")
    return np.minimum(
        month.astype("datetime64[D]") + (day - 1) * DAY,
        (month + _MONTH).astype("datetime64[D]") - DAY,
    )


def count_dates(
    today: np.ndarray, maturity: np.ndarray, months: np.ndarray, end_of_month: np.ndarray
) -> np.ndarray:
    """How many dates, every so many months back from maturity, are after today."""
    whole = (_split(maturity)[0] - _split(today)[0]).astype(int) // months
    return np.maximum(whole + (months_before(maturity, whole * months, end_of_month) > today), 0)


def stub_share(
    start: np.ndarray,
    maturity: np.ndarray,
    count: np.ndarray,
    months: np.ndarray,
    end_of_month: np.ndarray,
) -> np.ndarray:
    """The share of a whole period that the first of `count` has, if interest began at `start`."""
    before, first = (months_before(maturity, n * months, end_of_month) for n in (count, count - 1))
    return (first - np.maximum(before, start)) / (first - before)


def year_fraction(start: np.ndarray, end: np.ndarray, day_count: np.ndarray) -> np.ndarray:
    """By the day count at each place of `DAY_COUNTS`. 30/360 is the bond basis of ISDA 2006."""
    days = (end - start).astype(float)
    if not (day_count == 2).any():
        return days / np.where(day_count == 0, 360, 365)
    (first_month, first), (last_month, last) = _split(start), _split(end)
    first = np.minimum(first, 30)
    last = np.where(first == 30, np.minimum(last, 30), last)
    thirties = 30 * (last_month - first_month).astype(int) + last - first
    return np.where(day_count == 2, thirties, days) / np.where(day_count == 1, 365, 360)
