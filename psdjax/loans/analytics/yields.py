"""Yields and discount margins: the return on what a loan promises, at a price."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from psdjax._status import Solution, Status, failed, first_failure, first_status
from psdjax.loans.analytics.arguments import checked_case
from psdjax.loans.contract import Borrower, Loan
from psdjax.loans.curve import Rates
from psdjax.loans.market.dates import DAYS_A_YEAR
from psdjax.loans.results import Yields
from psdjax.loans.scheduled.contract import ScheduledLoan
from psdjax.loans.scheduled.flows import following, level_of, rate_in_force
from psdjax.loans.scheduled.induction import Quadrature
from psdjax.loans.scheduled.pricing import AnyLoan, Case
from psdjax.loans.terms import PAR, lay_out
from psdjax.numerics.arrays.conversion import Numbers, as_floats
from psdjax.numerics.arrays.declarations import FINITE
from psdjax.numerics.solvers.batches import solve_each
from psdjax.numerics.solvers.roots import find_root
from psdjax.numerics.special import mean_decay


class _Convention(NamedTuple):
    over_base: Any  # a margin over each period's base rate, and not a flat rate
    repaid_after: Any  # years
    to_worst: Any


_NEVER = 1e6
_CONVENTIONS = (  # in the order of Yields' fields
    _Convention(False, _NEVER, False),
    _Convention(True, _NEVER, False),
    _Convention(False, _NEVER, True),
    _Convention(True, 3.0, False),
)


def yields(loan: AnyLoan, borrower: Borrower, rate: Numbers, price: Numbers) -> Yields:
    """Yields to maturity and to worst, and discount margins, at a clean `price` per 100.

    They are sought from −60% up.
    """
    return _yields(*checked_case(loan, borrower, rate), as_floats(price, "price"))


@jax.jit
def _yields(loan: AnyLoan, borrower: Borrower, rate: Rates, price: Array) -> Yields:
    def one(loan: Any, borrower: Borrower, rate: Any, price: Array) -> Yields:
        promise: Any = (_OnDates if isinstance(loan, ScheduledLoan) else _Continuous)(
            loan, borrower, rate
        )
        status = first_failure(first_status({Status.INVALID: ~FINITE.holds(price)}), promise.status)

        def solve(convention: _Convention) -> Solution:
            return find_root(
                lambda x: jnp.arcsinh((promise.clean_price(x, convention) - price) / PAR),
                lambda share: jnp.expm1(12 * share - 0.92),
                cells=3,
                skip=failed(status),
            )

        over_base, years, to_worst = map(np.array, zip(*_CONVENTIONS, strict=True))
        roots = jax.vmap(solve)(_Convention(over_base, years.astype(price.dtype), to_worst))
        to_maturity, margin, worst, margin_3y = roots.value
        worst = jnp.where(failed(roots.status[2]), promise.to_first_call(price), worst)
        margin_3y = jnp.where(failed(roots.status[3]), jnp.nan, margin_3y)
        status = first_failure(status, *roots.status[:2])
        return Yields(status, to_maturity, margin, worst, margin_3y)

    return solve_each(one, loan=loan, borrower=borrower, rate=rate, price=price)


class _Continuous:
    def __init__(self, loan: Loan, borrower: Borrower, rate: Array) -> None:
        terms = lay_out(loan, borrower, rate)
        self.coupon, self.years = loan.grid.rates[level_of(loan, borrower.level)], loan.maturity
        ended = {Status.IN_BREACH: terms.in_breach, Status.MATURED: terms.matured}
        self.status = first_status({Status.INVALID: ~terms.valid, **ended})

    def clean_price(self, flat: Array, convention: _Convention) -> Array:
        years = jnp.minimum(self.years, convention.repaid_after)
        return PAR * (1 + (self.coupon - flat) * years * mean_decay(flat * years)[0])

    def to_first_call(self, price: Array) -> Array:
        return jnp.full_like(price, jnp.nan)


class _OnDates:
    def __init__(self, loan: ScheduledLoan, borrower: Borrower, rates: Rates) -> None:
        case = Case.of(loan, borrower, rates, Quadrature())
        self.line, self.call_price, periods = case.line, loan.call_price, case.line.periods
        coupons = case.line.floored + rate_in_force(loan, borrower.level)
        self.interest = case.line.balances * periods.accruals * coupons
        self.to_come, self.accrued = (
            periods.accruals.at[0].add(-periods.accrued),
            case.accrued_interest,
        )
        self.status = first_failure(case.status, first_status({Status.MATURED: case.matured}))

    def clean_price(self, flat: Array, convention: _Convention) -> Array:
        line, times = self.line, self.line.periods.times
        # The share of each period that runs. The one that is cut short repays all that is owed.
        lengths = jnp.where(line.live, jnp.diff(times, prepend=0), 1)
        runs = jnp.clip(1 + (convention.repaid_after - times) / lengths, 0, 1)
        left = jnp.where(following(runs) > 0, following(line.balances), 0)
        owed = jnp.where(runs > 0, line.balances + runs * (line.owed - line.balances), 0)

        rates = flat + jnp.where(convention.over_base, line.base_rates, 0)
        discounts = jnp.exp(-jnp.log1p(runs * self.to_come * rates).cumsum())
        paid = (runs * self.interest + owed - left) * discounts
        if self.call_price is None:
            return PAR * paid.sum() - self.accrued
        if_called = PAR * paid.cumsum() + self.call_price * left * discounts
        return jnp.where(convention.to_worst, if_called.min(), if_called[-1]) - self.accrued

    def to_first_call(self, price: Array) -> Array:
        """A premium that may be lost within days gives a yield below any that is sought."""
        line, strike = self.line, PAR if self.call_price is None else self.call_price
        paid = PAR * (self.interest[0] + line.principal[0]) + strike * line.balances[1]
        full = price + self.accrued
        years = jnp.maximum(self.to_come[0], 1 / DAYS_A_YEAR)
        return (paid / jnp.where(full > 0, full, 1) - 1) / years
