"""The price at a given yield of what a loan promises: no default, and today's margin for life.

None of this needs an engine. A scheduled loan's promise may hold JAX's arrays for one loan, or
NumPy's with a row a loan, so that a tape's yields are found with nothing to compile.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
from jaxtyping import Array

from psdjax.loans.contracts.scheduled_loan import NO_CALL, ScheduledLoan
from psdjax.loans.contracts.timeline import Timeline
from psdjax.loans.market.dates import DAYS_A_YEAR
from psdjax.loans.market.units import PAR
from psdjax.numerics.arrays.conversion import namespace
from psdjax.numerics.special import mean_decay

DAYS_TO_A_CALL = 30
"""The yield to worst passes over a call within so many days.

Half a point of premium that is lost in a week is a yield of −25%, which says nothing of the loan.
"""


class YieldConvention(NamedTuple):
    over_base: Any  # a margin over each period's base rate, and not a flat rate
    repaid_after: Any  # years
    to_worst: Any


class ContinuousPromise(NamedTuple):
    coupon: Array
    years: Array

    def pricer(self, convention: YieldConvention) -> Callable[[Array], Array]:
        """Return the clean price as a function of the yield."""
        years = jnp.minimum(self.years, convention.repaid_after)
        return lambda flat: PAR * (1 + (self.coupon - flat) * years * mean_decay(flat * years)[0])

    def interest_by(self, years: Array) -> Array:
        return PAR * self.coupon * jnp.minimum(years, self.years)

    def to_first_call(self, price: Array) -> Array:
        return jnp.full_like(price, jnp.nan)


class ScheduledPromise(NamedTuple):
    """All but the first array and the last two run over periods. Money is per 1 of the balance."""

    accrued: Any  # interest, per 100
    times: Any
    years: Any  # how long each period still lasts
    to_come: Any  # that length on the loan's own day count
    base_rates: Any
    balances: Any
    owed: Any
    interest: Any
    call_prices: Any  # None if the loan has no call
    skipped_call: Any  # per 100, the price of a call that is too soon to count; or else `NO_CALL`
    exit_fee: Any  # a share of all the principal that is repaid

    @classmethod
    def of(
        cls, loan: ScheduledLoan, line: Timeline, margin: Array, accrued: Array
    ) -> "ScheduledPromise":
        """A make-whole is no call here, since it leaves the lender no worse off."""
        is_callable = loan.call_price is not None
        periods, is_first = line.periods, jnp.arange(len(line.balances)) == 0
        is_too_soon = periods.times < (DAYS_TO_A_CALL + 0.5) / DAYS_A_YEAR
        return cls(
            accrued=accrued,
            times=periods.times,
            years=line.years,
            to_come=periods.accruals - jnp.where(is_first, periods.accrued, 0),
            base_rates=line.base_rates,
            balances=line.balances,
            owed=line.owed,
            interest=line.balances * periods.accruals * (line.floored + margin),
            call_prices=jnp.where(is_too_soon, NO_CALL, line.call_prices) if is_callable else None,
            skipped_call=jnp.where(is_too_soon[0] & line.live[1], line.call_prices[0], NO_CALL),
            exit_fee=jnp.zeros_like(margin) if loan.exit_fee is None else loan.exit_fee,
        )

    def pricer(self, convention: YieldConvention) -> Callable[[Any], Any]:
        """Return the clean price as a function of the yield."""
        xp = namespace(self)
        # The share of each period that runs. The one that is cut short repays all that is owed.
        lengths = xp.where(self.years > 0, self.years, 1)
        runs = xp.clip(1 + (convention.repaid_after - self.times) / lengths, 0, 1)
        left = xp.where(_next(runs) > 0, _next(self.balances), 0)
        owed = xp.where(runs > 0, self.balances + runs * (self.owed - self.balances), 0)
        fee, accruals = self.exit_fee[..., None], runs * self.to_come
        payments = PAR * (runs * self.interest + (owed - left) * (1 + fee))
        # A loan that is repaid within the running period still pays all that has accrued.
        is_first = xp.arange(runs.shape[-1]) == 0
        payments += xp.where(is_first, (1 - runs) * self.accrued[..., None], 0)
        at_base = xp.where(convention.over_base, accruals * self.base_rates, 0)

        def clean_price(flat: Any) -> Any:
            discounts = (1 / (1 + at_base + accruals * flat[..., None])).cumprod(-1)
            if self.call_prices is None or convention.to_worst is False:
                return (payments * discounts).sum(-1) - self.accrued
            if_called = (payments * discounts).cumsum(-1)
            if_called += (self.call_prices + PAR * fee) * left * discounts
            worst = xp.where(convention.to_worst, if_called.min(-1), if_called[..., -1])
            return worst - self.accrued

        return clean_price

    def interest_by(self, years: Array) -> Array:
        """Return all the interest that falls due by then, that day included."""
        is_due = self.times <= years + 0.5 / DAYS_A_YEAR
        return PAR * jnp.where(is_due & (years > 0), self.interest, 0).sum()

    def period_discounts(self, flat: Array) -> Any:
        """Return each period's discount factor at a yield, on the loan's own day count."""
        return 1 / (1 + self.to_come * flat)

    def to_first_call(self, price: Any) -> Any:
        """A premium that may be lost within weeks gives a yield below any that is sought."""
        xp, left = namespace(self), self.balances[..., 1]
        strike = PAR if self.call_prices is None else self.call_prices[..., 0]
        paid = PAR * (self.interest[..., 0] + self.owed[..., 0] - left) + strike * left
        paid += PAR * self.exit_fee * self.owed[..., 0]
        full, years = price + self.accrued, xp.maximum(self.to_come[..., 0], 1 / DAYS_A_YEAR)
        simple_yield = (paid / xp.where(full > 0, full, 1) - 1) / years
        return xp.where((strike < NO_CALL) | (left == 0), simple_yield, xp.nan)


def _next(by_period: Any) -> Any:
    """Return for each period the entry of the next, and 0 for the last."""
    xp = namespace(by_period)
    return xp.concatenate([by_period[..., 1:], xp.zeros_like(by_period[..., :1])], -1)
