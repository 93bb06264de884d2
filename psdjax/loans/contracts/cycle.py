"""A loan's calendar dates: every so many months, back from maturity or on from a first payment.

A date is named by how many come after it, so 0 is the maturity. Any one can be found without the
rest, which lets a whole tape be checked without laying its dates out.
"""

from typing import NamedTuple

import numpy as np

from psdjax.loans.market import business_days, dates

LONGEST_FIRST_PERIOD = 2.1
"""In periods, from today. The quadrature's first step has room for no more."""

_PRECEDING = business_days.CONVENTIONS.index("preceding")


class Cycle(NamedTuple):
    """The arrays broadcast against each other."""

    maturity: np.ndarray
    months: np.ndarray
    end_of_month: np.ndarray
    first_payment: np.ndarray  # not a time where dates count back from maturity
    convention: np.ndarray  # a place in business_days.CONVENTIONS
    calendar: np.ndarray  # and in business_days.CALENDARS

    def adjusted(self, days: np.ndarray) -> np.ndarray:
        return business_days.adjusted(days, self.convention, self.calendar)

    def _rolled(self, anchor: np.ndarray, periods: np.ndarray) -> np.ndarray:
        """So many periods after a date. Where dates move, a month ends on a business day."""
        at_end = dates.is_month_end(anchor)
        if self.convention.any():
            last_open = business_days.adjusted(
                dates.month_end(anchor), _PRECEDING * (self.convention > 0), self.calendar
            )
            at_end = anchor >= last_open
        return dates.months_after(anchor, periods * self.months, self.end_of_month & at_end)

    @property
    def _forward(self) -> np.ndarray:
        return np.asarray(~np.isnat(self.first_payment))

    @property
    def _anchor(self) -> np.ndarray:
        return np.where(self._forward, self.first_payment, self.maturity)

    def _dates_before_maturity(self) -> np.ndarray:
        """From the first payment on. One that would be moved onto the maturity is not kept."""
        whole = dates.months_between(self._anchor, self.maturity) // self.months
        last = self.adjusted(self.maturity)
        return whole + sum(
            (self.adjusted(self._rolled(self._anchor, whole - k)) < last) - k for k in (0, 1)
        )

    def date(self, left: np.ndarray) -> np.ndarray:
        """The date that has `left` more after it. Below 0, whole periods go on past maturity."""
        found = np.where(left == 0, self.maturity, self._rolled(self.maturity, -left))
        if self._forward.any():
            onward = self._rolled(self._anchor, self._dates_before_maturity() - left)
            found = np.where(self._forward & (left > 0), onward, found)
        return self.adjusted(found)

    def count_after(self, today: np.ndarray) -> np.ndarray:
        """How many dates are after today."""
        surely = np.maximum(dates.months_between(today, self.maturity) // self.months - 1, 0)
        count = surely + sum(self.date(surely + k) > today for k in range(4))
        if self._forward.any():
            most = self._dates_before_maturity() + 1
            count = np.where(self._forward, np.minimum(count, most), count)
        return count

    def running_period(
        self, today: np.ndarray, start: np.ndarray, count: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """When it began, if interest began at `start`, and its length as a share of a whole one."""
        before, end = self.date(count), self.date(count - 1)
        known = start > dates.LONG_AGO
        start = np.where(known, np.minimum(self.adjusted(start), today), start)
        began = np.minimum(np.maximum(before, start), today)
        if self._forward.any():  # the first period of all may be longer than the others
            opening = self._forward & (count > self._dates_before_maturity())
            began = np.where(opening & known, start, began)
        return began, (end - began) / (end - before)

    def last_share(self) -> np.ndarray:
        """The last period's length, as a share of a whole one."""
        if not self._forward.any():
            return np.ones(())
        before, end = self.date(np.ones_like(self.months)), self.date(np.zeros_like(self.months))
        whole = self.adjusted(self._rolled(self._anchor, self._dates_before_maturity()))
        return np.where(self._forward, np.minimum((end - before) / (whole - before), 1), 1)

    def term(self, today: np.ndarray, start: np.ndarray, count: np.ndarray) -> np.ndarray:
        """The years that the periods left have, if a whole one has its months."""
        _, first = self.running_period(today, start, np.maximum(count, 1))
        last = self.last_share()
        periods = np.where(count > 1, first + count - 2 + last, first * last * count)
        return periods * self.months / 12

    def starts_late(self, today: np.ndarray) -> np.ndarray:
        """Where the first payment is further off than the longest first period."""
        years = np.where(self._forward, dates.years_between(today, self._anchor), 0)
        return years > LONGEST_FIRST_PERIOD * self.months / 12
