"""The dates on which a loan pays and is tested, counted back from maturity."""

import abc
from typing import Any, NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from psdjax.loans.scheduled import calendar
from psdjax.numerics.checks import (
    FINITE,
    NON_NEGATIVE,
    POSITIVE,
    Checked,
    Range,
    checked_field,
    set_fields,
)
from psdjax.numerics.fields import Numbers, broadcast_shapes, is_traced

SIZES = (24, 40, 64, 128, 256, 512)
"""Dates are padded to one of these numbers, which bounds the compilations."""

_TRACED_SIZE = 128
_MONTHLY = Range(lambda x: np.isin(x, (1, 2, 3, 4, 6, 12)), "1, 2, 3, 4, 6 or 12")


class Periods(NamedTuple):
    """One loan's periods, each ending on a date. Those past maturity have no length."""

    times: Array  # from today to the end of each
    gaps: Array  # from the end of each to the end of the next
    accruals: Array
    lengths: Array  # as a share of a year's amortisation
    accrued: Array  # the part of the first accrual that is past


class Dates(Checked):
    """The base of both kinds of schedule."""

    tests_per_year: eqx.AbstractVar[Array]
    size: eqx.AbstractVar[int]

    @abc.abstractmethod
    def periods(self, ageing: Array | float = 0.0) -> Periods:
        """For one loan, a moment `ageing` from now."""

    @abc.abstractmethod
    def count(self, xp: Any) -> Any:
        """The number of dates. `xp` is NumPy or `jax.numpy`."""

    @abc.abstractmethod
    def term(self, xp: Any) -> Any:
        """The sum of the periods' lengths."""


def size_for(count: int, most_tests: int | None) -> int:
    limit = SIZES[-1] if most_tests is None else most_tests
    if not isinstance(limit, int) or not 0 < limit <= SIZES[-1]:
        raise ValueError(f"most_tests must be an integer from 1 to {SIZES[-1]}, not {limit!r}.")
    if count > limit:
        raise ValueError(f"A loan has {count:,} dates, and the limit is {limit}.")
    return next(size for size in SIZES if size >= (most_tests or count))


def count_regular(maturity: Any, tests_per_year: Any, xp: Any = np) -> Any:
    """A first period that is only rounding error is not one."""
    periods = maturity * tests_per_year
    return xp.maximum(xp.ceil(periods * (1 - 16 * xp.finfo(periods.dtype).eps) - 1e-9), 0)


class Schedule(Dates):
    """Evenly spaced dates. The first period runs from today, and each accrues its length.

    Attributes:
        maturity: Years to the last date.
        tests_per_year: How many dates a year has.
        most_tests: The most dates that any loan has, up to 512. It is found from concrete values.
            Where they are traced it is 128 unless given, and a loan with more is NaN.
    """

    maturity: Float[Array, "..."] = checked_field(NON_NEGATIVE)
    tests_per_year: Float[Array, "..."] = checked_field(POSITIVE)
    size: int = eqx.field(static=True)

    def __init__(
        self, maturity: Numbers, tests_per_year: Numbers, *, most_tests: int | None = None
    ) -> None:
        set_fields(self, maturity=maturity, tests_per_year=tests_per_year)
        both = {"maturity": self.maturity, "tests_per_year": self.tests_per_year}
        broadcast_shapes({name: x.shape for name, x in both.items()})
        if is_traced(both):
            self.size = size_for(0, _TRACED_SIZE if most_tests is None else most_tests)
        else:
            count = count_regular(*map(np.asarray, both.values())).max(initial=0)
            self.size = size_for(int(count), most_tests)

    def count(self, xp: Any) -> Any:
        return count_regular(xp.asarray(self.maturity), xp.asarray(self.tests_per_year), xp)

    def term(self, xp: Any) -> Any:
        return xp.asarray(self.maturity)

    def periods(self, ageing: Array | float = 0.0) -> Periods:
        count, gap = lax.stop_gradient(self.count(jnp)), 1 / self.tests_per_year
        index = jnp.arange(self.size, dtype=gap.dtype)
        times = self.maturity - ageing + (index + 1 - count) * gap
        lengths = jnp.where(index < count, jnp.where(index == 0, times, gap), 0)
        return Periods(times, jnp.full(self.size, gap), lengths, lengths, jnp.zeros_like(gap))


class DatedSchedule(Dates):
    """Calendar dates, every so many months back from maturity. It is built from concrete values.

    A payment on the valuation date has been made. No date is moved off a holiday.

    Args:
        valuation_date: A `datetime.date`, a `numpy.datetime64`, or text such as "2031-06-30".
        maturity: The last date, likewise.
        tests_per_year: 1, 2, 3, 4, 6 or 12.
        day_count: "ACT/360", "ACT/365F" or "30/360" (the bond basis).
        start: When interest began to accrue. If that is within the running period, it is a stub.
        end_of_month: Whether a maturity on a month's last day puts every date on a last day.
        most_tests: The most dates to make room for, up to 512. By default, as many as there are.
    """

    times: Float[Array, "... dates"] = checked_field(FINITE, own_axes=1)
    accruals: Float[Array, "... dates"] = checked_field(NON_NEGATIVE, own_axes=1)
    lengths: Float[Array, "... dates"] = checked_field(NON_NEGATIVE, own_axes=1)
    accrued: Float[Array, "..."] = checked_field(NON_NEGATIVE)
    tests_per_year: Float[Array, "..."] = checked_field(POSITIVE)
    size: int = eqx.field(static=True)

    def __init__(
        self,
        valuation_date: Any,
        maturity: Any,
        tests_per_year: Numbers,
        day_count: Any = "ACT/360",
        *,
        start: Any = None,
        end_of_month: Any = True,
        most_tests: int | None = None,
    ) -> None:
        today = calendar.as_dates(valuation_date, "valuation_date")
        last = calendar.as_dates(maturity, "maturity")
        began = calendar.LONG_AGO if start is None else calendar.as_dates(start, "start")
        if (began > today).any():
            raise ValueError("start must not be after the valuation date.")
        _MONTHLY.check(np.asarray(tests_per_year), "tests_per_year")
        names = np.asarray(day_count)[..., None] == np.array(calendar.DAY_COUNTS)
        if not names.any(-1).all():
            raise ValueError(
                f"day_count must be one of {calendar.DAY_COUNTS}, not {day_count!r:.60}."
            )

        inputs = (
            today,
            last,
            began,
            12 // np.asarray(tests_per_year, int),
            names.argmax(-1),
            end_of_month,
        )
        today, last, began, months, basis, to_ends = (
            x[..., None] for x in np.broadcast_arrays(*inputs)
        )
        count = calendar.count_dates(today, last, months, to_ends)
        self.size = size_for(int(count.max(initial=0)), most_tests)
        left = count - np.arange(self.size + 1)
        dates = calendar.months_before(last, left * months, to_ends)
        starts, ends, live = np.maximum(dates[..., :-1], began), dates[..., 1:], left[..., 1:] >= 0
        share = (ends - starts) / np.diff(dates)
        past = calendar.year_fraction(starts[..., :1], today, basis)
        set_fields(
            self,
            times=calendar.years_between(today, ends),
            accruals=np.where(live, calendar.year_fraction(starts, ends, basis), 0),
            lengths=np.where(live, share * months / 12, 0),
            accrued=np.where(count > 0, past, 0)[..., 0],
            tests_per_year=12 / months[..., 0],
        )

    def count(self, xp: Any) -> Any:
        return (xp.asarray(self.lengths) > 0).sum(-1)

    def term(self, xp: Any) -> Any:
        return xp.asarray(self.lengths).sum(-1)

    def periods(self, ageing: Array | float = 0.0) -> Periods:
        gaps = jnp.append(jnp.diff(self.times), 1 / self.tests_per_year)
        return Periods(self.times - ageing, gaps, self.accruals, self.lengths, self.accrued)
