"""Day counts, which give the share of a year for which interest accrues between two dates."""

from collections.abc import Callable

import numpy as np

from psdjax.loans.market.dates import is_month_end, month_and_day


def _days(start: np.ndarray, end: np.ndarray) -> np.ndarray:
    return (end - start).astype(float)


def _actual_actual(start: np.ndarray, end: np.ndarray) -> np.ndarray:
    """Return ISDA's ACT/ACT year fraction, in which each day is a share of its own year."""

    def in_years(dates: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return each date's year, and the share of that year that has passed."""
        year = dates.astype("datetime64[Y]")
        first, following = (
            x.astype("datetime64[D]") for x in (year, year + np.timedelta64(1, "Y"))
        )
        return year.astype(int), _days(first, dates) / _days(first, following)

    (first_year, first_part), (last_year, last_part) = in_years(start), in_years(end)
    return (last_year - first_year) + (last_part - first_part)


def _thirty_360(start: np.ndarray, end: np.ndarray, rule: str) -> np.ndarray:
    """Return a 30/360 year fraction, in which every month has 30 days.

    The `rule` is "bond basis", "European" or "US". They differ only at the end of a month.
    """
    (first_month, first_day), (last_month, last_day) = month_and_day(start), month_and_day(end)
    if rule == "US":
        # The US rule counts a start on the last day of February as the 30th, and then an end on
        # such a day too.
        from_february = is_month_end(start) & (first_day < 30)
        first_day = np.where(from_february, 30, first_day)
        last_day = np.where(from_february & is_month_end(end) & (last_day < 30), 30, last_day)
    # A start on the 31st counts as the 30th. An end on the 31st does so only if the start is the
    # 30th, or under the European rule.
    first_day = np.minimum(first_day, 30)
    last_day = np.where(
        (first_day == 30) | (rule == "European"), np.minimum(last_day, 30), last_day
    )
    return (30 * (last_month - first_month).astype(int) + last_day - first_day) / 360


_COUNTERS: dict[str, Callable[[np.ndarray, np.ndarray], np.ndarray]] = {
    "ACT/360": lambda start, end: _days(start, end) / 360,
    "ACT/365F": lambda start, end: _days(start, end) / 365,
    "30/360": lambda start, end: _thirty_360(start, end, "bond basis"),
    "ACT/ACT": _actual_actual,
    "30E/360": lambda start, end: _thirty_360(start, end, "European"),
    "30/360 US": lambda start, end: _thirty_360(start, end, "US"),
}
DAY_COUNTS = (*_COUNTERS,)


def year_fraction(start: np.ndarray, end: np.ndarray, day_count: np.ndarray) -> np.ndarray:
    """Return the share of a year that accrues from `start` to `end`.

    `day_count` holds indices into `DAY_COUNTS`, and broadcasts against the dates.
    """
    fractions = np.zeros(np.broadcast_shapes(start.shape, end.shape, day_count.shape))
    for index in np.unique(day_count):
        fractions = np.where(
            day_count == index, _COUNTERS[DAY_COUNTS[index]](start, end), fractions
        )
    return fractions
