"""The price at a given yield of what a loan promises: no default, and today's margin for life."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jaxtyping import Array

from psdjax.loans.contracts.scheduled_loan import NO_CALL
from psdjax.loans.contracts.timeline import Timeline, following
from psdjax.loans.market.dates import DAYS_A_YEAR
from psdjax.loans.market.units import PAR
from psdjax.numerics.special import mean_decay


class YieldConvention(NamedTuple):
    over_base: Any  # a margin over each period's base rate, and not a flat rate
    repaid_after: Any  # years
    to_worst: Any


class ContinuousPromise(NamedTuple):
    coupon: Array
    years: Array

    def clean_price(self, flat: Array, convention: YieldConvention) -> Array:
        years = jnp.minimum(self.years, convention.repaid_after)
        return PAR * (1 + (self.coupon - flat) * years * mean_decay(flat * years)[0])

    def interest_by(self, years: Array) -> Array:
        return PAR * self.coupon * jnp.minimum(years, self.years)

    def to_first_call(self, price: Array) -> Array:
        return jnp.full_like(price, jnp.nan)


class ScheduledPromise:
    def __init__(self, line: Timeline, margin: Array, accrued: Array, is_callable: bool) -> None:
        self.line, self.accrued, self.is_callable = line, accrued, is_callable
        self.interest = line.balances * line.periods.accruals * (line.floored + margin)
        self.to_come = line.periods.accruals.at[0].add(-line.periods.accrued)

    def clean_price(self, flat: Array, convention: YieldConvention) -> Array:
        line, times = self.line, self.line.periods.times
        # The share of each period that runs. The one that is cut short repays all that is owed.
        lengths = jnp.where(line.live, jnp.diff(times, prepend=0), 1)
        runs = jnp.clip(1 + (convention.repaid_after - times) / lengths, 0, 1)
        left = jnp.where(following(runs) > 0, following(line.balances), 0)
        owed = jnp.where(runs > 0, line.balances + runs * (line.owed - line.balances), 0)

        rates = flat + jnp.where(convention.over_base, line.base_rates, 0)
        discounts = jnp.exp(-jnp.log1p(runs * self.to_come * rates).cumsum())
        paid = (runs * self.interest + owed - left) * discounts
        if not self.is_callable:
            return PAR * paid.sum() - self.accrued
        if_called = PAR * paid.cumsum() + line.call_prices * left * discounts
        return jnp.where(convention.to_worst, if_called.min(), if_called[-1]) - self.accrued

    def interest_by(self, years: Array) -> Array:
        """All that falls due by then, that day included."""
        is_due = self.line.periods.times <= years + 0.5 / DAYS_A_YEAR
        return PAR * jnp.where(is_due & (years > 0), self.interest, 0).sum()

    def discounts(self, flat: Array) -> Array:
        """To each date at a yield, which compounds on the loan's dates and its day count."""
        return jnp.exp(-jnp.log1p(self.to_come * flat).cumsum())

    def to_first_call(self, price: Array) -> Array:
        """A premium that may be lost within days gives a yield below any that is sought."""
        line, strike = self.line, self.line.call_prices[0] if self.is_callable else PAR
        paid = PAR * (self.interest[0] + line.principal[0]) + strike * line.balances[1]
        full = price + self.accrued
        years = jnp.maximum(self.to_come[0], 1 / DAYS_A_YEAR)
        found = (paid / jnp.where(full > 0, full, 1) - 1) / years
        return jnp.where((strike < NO_CALL) | (line.balances[1] == 0), found, jnp.nan)
