"""The contract of a `ScheduledLoan`, which pays and is tested on dates."""

import dataclasses
from typing import Any, ClassVar

import jax.numpy as jnp
from jaxtyping import Array

from psdjax.loans.contracts.contract import AbstractContract, Standing
from psdjax.loans.contracts.grid import Grid
from psdjax.loans.contracts.promise import ScheduledPromise
from psdjax.loans.contracts.scheduled_loan import NO_RATE, ScheduledLoan
from psdjax.loans.contracts.timeline import Timeline, lay_out, margin_in_force
from psdjax.loans.market.curve import Rates
from psdjax.loans.market.units import PAR
from psdjax.numerics.arrays.declarations import replaced

_ONE_YEAR = 1.003  # a little over 1, so that it takes in a date that is 366 days away


@dataclasses.dataclass(frozen=True)
class ScheduledContract(AbstractContract):
    """A `ScheduledLoan` that has been laid out by date, on a curve or at one flat rate.

    `line` is its `Timeline`. The variants and searches of `psdjax.loans.analytics` change the
    timeline itself, and so do not lay the loan out again.
    """

    line: Timeline
    is_watched_always: ClassVar[bool] = False

    @classmethod
    def laid_out(
        cls, loan: ScheduledLoan, rates: Rates, ageing: Array | float = 0.0
    ) -> "ScheduledContract":
        """Return the contract as it is seen `ageing` years from now."""
        return cls(loan, rates, lay_out(loan, rates, ageing))

    def standing(self, ratio: Array) -> Standing:
        line, margin = self.line, margin_in_force(self.loan, ratio)
        coupon = line.floored[0] + margin
        return Standing(
            margin=margin,
            coupon=coupon,
            accrued_interest=PAR * line.periods.accrued * coupon,
            has_matured=line.has_matured,
            is_accelerated=False,  # a borrower that is past its covenant has until the next date
            covenant=line.covenants[0],
            lowest_ratio=jnp.where(self.loan.waiver_probability > 0, 0, line.covenants.min()),
            first_year=jnp.full_like(margin, _ONE_YEAR),
            lowest_spread=jnp.full_like(margin, -jnp.inf),
        )

    def promise(self, ratio: Array) -> ScheduledPromise:
        today = self.standing(ratio)
        return ScheduledPromise.of(self.loan, self.line, today.margin, today.accrued_interest)

    def with_spread(self, spread: Array) -> "ScheduledContract":
        return self.with_line(discounting=self.line.discounting + spread * self.line.years)

    def with_margin(
        self, extra: Array, *, as_whole_coupon: Array | bool = False
    ) -> "ScheduledContract":
        def kept(rate: Array) -> Array:
            """Return an existing rate, or 0 where `extra` replaces the whole coupon."""
            return jnp.where(as_whole_coupon, 0, rate)

        grid, current_rate = self.loan.grid, self.loan.current_rate
        if current_rate is not None:
            current_rate = jnp.where(current_rate == NO_RATE, NO_RATE, kept(current_rate) + extra)
        moved = self.with_terms(
            grid=Grid(grid.thresholds, kept(grid.rates) + extra), current_rate=current_rate
        )
        return moved.with_line(
            floored=kept(self.line.floored), expected_base=kept(self.line.expected_base)
        )

    def with_terms(self, **terms: Any) -> "ScheduledContract":
        """Return the contract with other values for terms that the timeline does not depend on."""
        return dataclasses.replace(self, loan=replaced(self.loan, **terms))

    def with_line(self, **by_date: Any) -> "ScheduledContract":
        """Return the contract with other values for some fields of its timeline."""
        return dataclasses.replace(self, line=self.line._replace(**by_date))
