"""Yields and discount margins: the return on what a loan promises, at a price."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from psdjax._status import Solution, failed, first_failure
from psdjax.loans.borrowers.abstract import AbstractBorrower
from psdjax.loans.contracts.promise import YieldConvention
from psdjax.loans.engines.case import AbstractCase
from psdjax.loans.engines.choice import AnyLoan, Inputs, solve_for_each
from psdjax.loans.market.units import PAR
from psdjax.loans.results import Yields
from psdjax.numerics.arrays.conversion import Numbers, as_floats
from psdjax.numerics.arrays.declarations import FINITE
from psdjax.numerics.solvers.roots import find_root

_NEVER = 1e6
_CONVENTIONS = (  # in the order of Yields' fields
    YieldConvention(over_base=False, repaid_after=_NEVER, to_worst=False),
    YieldConvention(over_base=True, repaid_after=_NEVER, to_worst=False),
    YieldConvention(over_base=False, repaid_after=_NEVER, to_worst=True),
    YieldConvention(over_base=True, repaid_after=3.0, to_worst=False),
)


def yields(loan: AnyLoan, borrower: AbstractBorrower, rate: Numbers, price: Numbers) -> Yields:
    """The yields to maturity and to worst, and the discount margins (DM), at a price.

    Args:
        loan: A `Loan` or a `ScheduledLoan`.
        borrower: The ratio today, and how it moves.
        rate: The risk-free rate, continuously compounded, as a decimal a year; or a `Curve`.
        price: The clean price, per 100.

    Returns:
        `Yields`, as decimals a year. They are sought from −60% up.

    Example:
        >>> print(f"{psd.loans.yields(scheduled_loan, borrower, 0.04, 98.0).discount_margin:.4f}")
        0.0647
    """
    inputs = Inputs.of(loan, borrower, rate)
    return solve_for_each(yields_at, inputs, price=as_floats(price, "price"))


def yields_at(case: AbstractCase, price: Array) -> Yields:
    promise, status = case.promise(), case.obstacle(FINITE.holds(price))

    def solve(convention: YieldConvention) -> Solution:
        return find_root(
            lambda x: jnp.arcsinh((promise.clean_price(x, convention) - price) / PAR),
            lambda share: jnp.expm1(12 * share - 0.92),
            cells=3,
            skip=failed(status),
        )

    over_base, years, to_worst = map(np.array, zip(*_CONVENTIONS, strict=True))
    roots = jax.vmap(solve)(YieldConvention(over_base, years.astype(price.dtype), to_worst))
    to_maturity, margin, worst, margin_3y = roots.value
    worst = jnp.where(failed(roots.status[2]), promise.to_first_call(price), worst)
    margin_3y = jnp.where(failed(roots.status[3]), jnp.nan, margin_3y)
    return Yields(first_failure(status, *roots.status[:2]), to_maturity, margin, worst, margin_3y)
