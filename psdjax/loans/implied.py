"""The volatility, spread or fixed rate at which a loan is worth a given price."""

import functools

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from psdjax._status import Solution, Status, failed, first_status
from psdjax.loans.contract import Borrower, Loan
from psdjax.loans.methods import Choice, Method, chosen
from psdjax.loans.scheduled.contract import ScheduledLoan
from psdjax.loans.scheduled.implied import Unknown, solve_for
from psdjax.loans.scheduled.pricing import AnyLoan, inputs_of
from psdjax.loans.terms import PAR, Terms, checked_rate, lay_out
from psdjax.loans.volatilities import CELLS, volatility_at
from psdjax.numerics.arrays.conversion import Numbers, as_floats
from psdjax.numerics.arrays.declarations import FINITE
from psdjax.numerics.runtime.derivatives import pruned
from psdjax.numerics.runtime.failure import guarded
from psdjax.numerics.solvers.roots import implicit_root, lowest_root


def implied_volatility(
    loan: AnyLoan,
    borrower: Borrower,
    rate: Numbers,
    price: Numbers = PAR,
    *,
    method: Choice = None,
) -> Solution:
    """The lowest volatility, from 0.1% to 500%, at which the loan is worth `price` per 100.

    Price need not be monotone in volatility. The status is `OK` for one root, `SEVERAL_ROOTS`
    for more, and `NO_ROOT` for none. The borrower's own volatility plays no part. The price is
    clean, as it is for `par_spread` and `fair_fixed_rate`.
    """
    return _solve_for(Unknown.VOLATILITY, loan, borrower, rate, price, method)


def par_spread(
    loan: AnyLoan,
    borrower: Borrower,
    rate: Numbers,
    price: Numbers = PAR,
    *,
    method: Choice = None,
) -> Solution:
    """What to add to every level's rate, as a decimal, to make the loan worth `price` per 100."""
    return _solve_for(Unknown.SPREAD, loan, borrower, rate, price, method)


def fair_fixed_rate(
    loan: AnyLoan,
    borrower: Borrower,
    rate: Numbers,
    price: Numbers = PAR,
    *,
    method: Choice = None,
) -> Solution:
    """The fixed rate that, in place of the grid, makes the loan worth `price` per 100.

    This is the fair Black-Cox rate of Mjøs et al. (2011), Table 18. It replaces any base
    rate and floor too.
    """
    return _solve_for(Unknown.FIXED_RATE, loan, borrower, rate, price, method)


def _solve_for(
    unknown: Unknown,
    loan: AnyLoan,
    borrower: Borrower,
    rate: Numbers,
    price: Numbers,
    method: Choice,
) -> Solution:
    target = as_floats(price, "price")
    if isinstance(loan, ScheduledLoan):
        return solve_for(*inputs_of(loan, borrower, rate, method), target, unknown)
    inputs = loan, borrower, checked_rate(loan, borrower, rate), target, chosen(method)
    if unknown == Unknown.VOLATILITY:
        return _implied_volatility(*inputs)
    return _spread(*inputs, fixed=unknown == Unknown.FIXED_RATE)


def _problem(
    loan: Loan, borrower: Borrower, rate: Array, price: Array
) -> tuple[Terms, Array, Array]:
    """The terms, the target, and the status of the loans for which there is nothing to solve."""
    terms = lay_out(loan, borrower, rate, price=price)
    target = jnp.broadcast_to(price, terms.level.shape).astype(terms.level.dtype)
    obstacles = {
        Status.INVALID: ~(terms.valid & FINITE.holds(target)),
        Status.IN_BREACH: terms.in_breach,
        Status.MATURED: terms.matured,
    }
    return terms, target, first_status(obstacles)


@functools.partial(jax.jit, static_argnames="fixed")
def _spread(
    loan: Loan, borrower: Borrower, rate: Array, price: Array, method: Method, fixed: bool
) -> Solution:
    """Price is linear in the rates, so one Newton step is exact."""

    def excess(spread: Array, problem: tuple[Terms, Array]) -> Array:
        terms, target = problem
        return method.price(terms._replace(rates=terms.rates + spread[None])) - target

    def solve(problem: tuple[Terms, Array]) -> Array:
        terms, target = problem
        if fixed:
            terms = terms.at_fixed_rate(jnp.zeros_like(target))
        value, *_, d_margin = method.value(lax.stop_gradient(terms))
        return implicit_root(excess, (target - value) / d_margin, (terms, target))

    terms, target, status = _problem(loan, borrower, rate, price)
    return Solution(status, guarded(solve, (terms, target), status != Status.OK))


@jax.jit
def _implied_volatility(
    loan: Loan, borrower: Borrower, rate: Array, price: Array, method: Method
) -> Solution:
    def excess(volatility: Array, problem: tuple[Terms, Array]) -> Array:
        return method.price(problem[0]._replace(volatility=volatility)) - problem[1]

    def excess_and_slope(x: Array, problem: tuple[Terms, Array]) -> tuple[Array, Array]:
        (terms, target), (volatility, pace) = problem, volatility_at(x)
        value, gradient, *_ = method.value(terms._replace(volatility=volatility))
        return value - target, gradient.volatility * pace

    terms, target, obstacle = _problem(loan, borrower, rate, price)
    skip = obstacle != Status.OK
    noise = 8 * PAR * float(jnp.finfo(target.dtype).eps)
    x, status = lowest_root(
        functools.partial(pruned, excess_and_slope),
        (terms, target),
        cells=CELLS,
        noise=noise,
        skip=skip,
    )
    status = jnp.where(skip, obstacle, status)
    value = guarded(
        lambda problem: implicit_root(excess, volatility_at(x)[0], problem),
        (terms, target),
        failed(status),
    )
    return Solution(status, value)
