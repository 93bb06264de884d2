"""The share of a year for which interest accrues between two dates."""

from collections.abc import Callable

import numpy as np

from psdjax.loans.market.dates import is_month_end, month_and_day


def _days(start: np.ndarray, end: np.ndarray) -> np.ndarray:
    return (end - start).astype(float)


def _actual_actual(start: np.ndarray, end: np.ndarray) -> np.ndarray:
    """ISDA's: each day counts as a share of its own year."""

    def in_years(dates: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        year = dates.astype("datetime64[Y]")
        first, following = (
            x.astype("datetime64[D]") for x in (year, year + np.timedelta64(1, "Y"))
        )
        return year.astype(int), _days(first, dates) / _days(first, following)

    (first_year, first_part), (last_year, last_part) = in_years(start), in_years(end)
    return (last_year - first_year) + (last_part - first_part)


def _thirties(start: np.ndarray, end: np.ndarray, rule: str) -> np.ndarray:
    """Every month has 30 days. The rules differ in what they make of a month's last days."""
    (first_month, first), (last_month, last) = month_and_day(start), month_and_day(end)
    if rule == "US":
        from_february = is_month_end(start) & (first < 30)
        first = np.where(from_february, 30, first)
        last = np.where(from_february & is_month_end(end) & (last < 30), 30, last)
    first = np.minimum(first, 30)
    last = np.where((first == 30) | (rule == "European"), np.minimum(last, 30), last)
    return (30 * (last_month - first_month).astype(int) + last - first) / 360


_COUNTERS: dict[str, Callable[[np.ndarray, np.ndarray], np.ndarray]] = {
    "ACT/360": lambda start, end: _days(start, end) / 360,
    "ACT/365F": lambda start, end: _days(start, end) / 365,
    "30/360": lambda start, end: _thirties(start, end, "bond basis"),
    "ACT/ACT": _actual_actual,
    "30E/360": lambda start, end: _thirties(start, end, "European"),
    "30/360 US": lambda start, end: _thirties(start, end, "US"),
}
DAY_COUNTS = (*_COUNTERS,)


def year_fraction(start: np.ndarray, end: np.ndarray, day_count: np.ndarray) -> np.ndarray:
    """`day_count` has places in `DAY_COUNTS`."""
    found = np.zeros(np.broadcast_shapes(start.shape, end.shape, day_count.shape))
    for place in np.unique(day_count):
        found = np.where(day_count == place, _COUNTERS[DAY_COUNTS[place]](start, end), found)
    return found
