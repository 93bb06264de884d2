"""The volatility, spread or fixed rate at which a scheduled loan has a given clean price."""

import enum
import math
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike

from psdjax._status import Solution, Status, failed, first_failure, first_status
from psdjax.loans import volatilities
from psdjax.loans.contract import Borrower, Grid
from psdjax.loans.curve import Rates
from psdjax.loans.scheduled import flows
from psdjax.loans.scheduled.contract import ScheduledLoan
from psdjax.loans.scheduled.pricing import Case
from psdjax.loans.terms import PAR
from psdjax.numerics.arrays.declarations import FINITE, replaced
from psdjax.numerics.solvers.batches import solve_each
from psdjax.numerics.solvers.roots import find_root

_TYPICAL_SPREAD, _WIDEST_SPREAD = 0.02, 100.0


class Unknown(enum.IntEnum):
    """What to solve for. It is data, so that all three share one compilation."""

    VOLATILITY = 0
    SPREAD = 1
    FIXED_RATE = 2


def solve_for(
    loan: Any, borrower: Any, rates: Any, method: Any, price: Array, unknown: ArrayLike
) -> Solution:
    return _solve_for(loan, borrower, rates, method, price, jnp.asarray(unknown, jnp.int32))


@jax.jit
def _solve_for(
    loan: Any, borrower: Any, rates: Any, method: Any, price: Array, unknown: Array
) -> Solution:
    def one(
        loan: ScheduledLoan, borrower: Borrower, rate: Rates, price: Array, unknown: Array
    ) -> Solution:
        case = Case.of(loan, borrower, rate, method)
        obstacles = {Status.INVALID: ~FINITE.holds(price), Status.MATURED: case.matured}
        obstacle = first_failure(case.status, first_status(obstacles))

        def excess(x: Array) -> Array:
            tried = _with_unknown(case, unknown, x)
            return (tried.price() - tried.accrued_interest - price) / PAR

        def span(share: Array) -> Array:
            reach = math.asinh(_WIDEST_SPREAD / _TYPICAL_SPREAD)
            spread = _TYPICAL_SPREAD * jnp.sinh(reach * (2 * share - 1))
            volatility, _ = volatilities.volatility_at(share * volatilities.CELLS)
            return jnp.where(unknown == Unknown.VOLATILITY, volatility, spread)

        root = find_root(excess, span, cells=volatilities.CELLS, skip=failed(obstacle))
        return Solution(jnp.where(failed(obstacle), obstacle, root.status), root.value)

    return solve_each(one, loan=loan, borrower=borrower, rate=rates, price=price, unknown=unknown)


def _with_unknown(case: Case, unknown: Array, x: Array) -> Case:
    loan, borrower = case.loan, case.borrower
    is_volatility, is_fixed = unknown == Unknown.VOLATILITY, unknown == Unknown.FIXED_RATE

    def moved(rate: Array) -> Array:
        return jnp.where(is_fixed, 0, rate) + jnp.where(is_volatility, 0, x)

    volatility = jnp.where(is_volatility, x, borrower.volatility)
    tried = case.with_terms(
        grid=Grid(loan.grid.thresholds, moved(loan.grid.rates)),
        current_rate=moved(flows.rate_in_force(loan, borrower.level)),
    )
    return tried._replace(
        borrower=replaced(borrower, volatility=volatility),
        line=case.line._replace(floored=jnp.where(is_fixed, 0, case.line.floored)),
    )
