"""What a basis point of spread, or of the risk-free rate, does to a price."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from psdjax._status import Result, Status, first_status
from psdjax.loans.analytics.arguments import checked_case
from psdjax.loans.contract import Borrower, Loan
from psdjax.loans.curve import Curve
from psdjax.loans.pricing import price
from psdjax.loans.results import RateRisk
from psdjax.loans.scheduled.contract import ScheduledLoan
from psdjax.loans.scheduled.induction import Quadrature
from psdjax.loans.scheduled.pricing import AnyLoan, Case
from psdjax.loans.terms import lay_out
from psdjax.numerics.arrays.conversion import Numbers, as_floats, is_traced
from psdjax.numerics.arrays.declarations import replaced
from psdjax.numerics.solvers.batches import solve_each

_BASIS_POINT = 1e-4


def rate_risk(
    loan: AnyLoan, borrower: Borrower, rate: Numbers, *, base_moves: Numbers = False
) -> RateRisk:
    """CS01, DV01 and spread duration, with the borrower's call responding.

    Args:
        loan: A `Loan` or a `ScheduledLoan`.
        borrower: The ratio today, and how it moves. Its drift is held.
        rate: As for `price`.
        base_moves: For DV01, whether a base rate that is given for life moves with the risk-free
            rate; for a `Loan`, whether its grid's rates do. Use it for a floating loan that is
            priced without a curve. One that is `floating` follows its forwards in any case.
    """
    xp: Any = jnp if is_traced(base_moves) else np
    moves = as_floats(xp.asarray(base_moves, float), "base_moves")
    return _rate_risk(*checked_case(loan, borrower, rate), moves)


class _Found(Result):
    risk: RateRisk


@jax.jit
def _rate_risk(loan: AnyLoan, borrower: Borrower, rate: Any, base_moves: Array) -> RateRisk:
    def one(loan: AnyLoan, borrower: Borrower, rate: Any, base_moves: Array) -> _Found:
        def moved(spread: Array, shift: Array) -> Array:
            if isinstance(loan, Loan):
                grid = replaced(loan.grid, rates=loan.grid.rates + base_moves * shift)
                return price(replaced(loan, grid=grid), borrower, rate + spread + shift)
            return _shifted(loan, borrower, rate, shift, base_moves).with_spread(spread).price()

        zero = jnp.zeros_like(borrower.level)
        found, (in_spread, in_rate) = jax.value_and_grad(moved, (0, 1))(zero, zero)
        duration = -in_spread / jnp.where(found > 0, found, 1)
        risk = RateRisk(found, -_BASIS_POINT * in_spread, -_BASIS_POINT * in_rate, duration)
        if isinstance(loan, Loan):
            valid = lay_out(loan, borrower, rate).valid
            return _Found(first_status({Status.INVALID: ~valid}), risk)
        return _Found(Case.of(loan, borrower, rate, Quadrature()).status, risk)

    return solve_each(one, loan=loan, borrower=borrower, rate=rate, base_moves=base_moves).risk


def _shifted(
    loan: ScheduledLoan, borrower: Borrower, rate: Any, shift: Array, base_moves: Array
) -> Case:
    if loan.base_rate is not None:  # a floating loan's is a past fixing
        for_life = 1 if loan.floating is None else 1 - loan.floating
        loan = replaced(loan, base_rate=loan.base_rate + base_moves * for_life * shift)
    if isinstance(rate, Curve):
        index = None if rate.index_rates is None else rate.index_rates + shift
        rate = replaced(rate, zero_rates=rate.zero_rates + shift, index_rates=index)
    else:
        rate = rate + shift
    return Case.of(loan, borrower, rate, Quadrature())
