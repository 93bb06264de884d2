"""The spread, or the borrower's ratio, at which a loan is worth its mark."""

import functools
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from psdjax._status import Solution, Status, failed, first_failure, first_status
from psdjax.loans import pricing
from psdjax.loans.analytics.arguments import checked_case
from psdjax.loans.contract import Borrower, Loan
from psdjax.loans.curve import WIDEST_SPREAD
from psdjax.loans.scheduled.contract import ScheduledLoan
from psdjax.loans.scheduled.flows import Claim
from psdjax.loans.scheduled.induction import Quadrature
from psdjax.loans.scheduled.pricing import AnyLoan, Case
from psdjax.loans.terms import LOWEST_RATE_TIMES_MATURITY, PAR, lay_out
from psdjax.numerics.arrays.conversion import Numbers, as_floats, select
from psdjax.numerics.arrays.declarations import FINITE, replaced
from psdjax.numerics.solvers.batches import solve_each
from psdjax.numerics.solvers.roots import find_root

LOWEST_SPREAD = -0.1
_TYPICAL_SPREAD, _NEAR_HUMP = 0.02, 0.001
_CELLS = 10
_SURE_CALL = 0.1  # the chance of outlasting the first date, below which the call counts as sure
_HIGHEST_HUMP, _HALVINGS = 0.25, 10
_DEVIATIONS = 3, 60  # of a year's move in the ratio: how far below and above the covenant to look


def implied_spread(loan: AnyLoan, borrower: Borrower, rate: Numbers, price: Numbers) -> Solution:
    """The option-adjusted spread: what to add to the discount rate to give a clean `price`.

    It is a decimal from −10% to 1,000%, and moves neither the forwards nor the drift. It discounts
    the borrower's cost too, so the call responds to it. With a refinancing cost the price is then
    humped in the spread: this is the highest spread that gives it, and a price above the hump has
    the status `NO_ROOT`.
    """
    return _solve(_spread, *checked_case(loan, borrower, rate), as_floats(price, "price"))


def implied_level(loan: AnyLoan, borrower: Borrower, rate: Numbers, price: Numbers) -> Solution:
    """The borrower's lowest `level` at which the loan has a clean `price` per 100.

    The margin in force follows the level, unless the loan has a `current_rate`. The price then
    jumps at each threshold, and one that falls within a jump has the status `NO_ROOT`.
    """
    return _solve(_level, *checked_case(loan, borrower, rate), as_floats(price, "price"))


@functools.partial(jax.jit, static_argnums=0)
def _solve(
    search: Callable[..., Solution], loan: AnyLoan, borrower: Borrower, rate: Any, price: Array
) -> Solution:
    return solve_each(search, loan=loan, borrower=borrower, rate=rate, price=price)


def _clean_price(loan: AnyLoan, borrower: Borrower, rate: Any, spread: Array | None) -> Array:
    if isinstance(loan, Loan):
        return pricing.price(loan, borrower, rate if spread is None else rate + spread)
    case = Case.of(loan, borrower, rate, Quadrature())
    case = case if spread is None else case.with_spread(spread)
    return case.price() - case.accrued_interest


def _obstacle(loan: AnyLoan, borrower: Borrower, rate: Any, price: Array) -> Array:
    if isinstance(loan, Loan):
        terms = lay_out(loan, borrower, rate)
        status, matured = first_status({Status.INVALID: ~terms.valid}), terms.matured
    else:
        case = Case.of(loan, borrower, rate, Quadrature())
        status, matured = case.status, case.matured
    return first_failure(
        status, first_status({Status.INVALID: ~FINITE.holds(price), Status.MATURED: matured})
    )


def _spread(loan: AnyLoan, borrower: Borrower, rate: Any, price: Array) -> Solution:
    obstacle, lowest = _obstacle(loan, borrower, rate, price), jnp.full_like(price, LOWEST_SPREAD)
    if isinstance(loan, Loan):
        in_breach = first_status({Status.IN_BREACH: borrower.level <= loan.covenant})
        obstacle = first_failure(obstacle, in_breach)
        least_rate = 0.999 * LOWEST_RATE_TIMES_MATURITY / jnp.maximum(loan.maturity, 1)
        lowest = lax.stop_gradient(jnp.maximum(lowest, least_rate - rate))

    if isinstance(loan, ScheduledLoan) and loan.refinancing_cost is not None:
        root = _over_the_hump(Case.of(loan, borrower, rate, Quadrature()), price, failed(obstacle))
    else:
        root = find_root(
            lambda spread: (_clean_price(loan, borrower, rate, spread) - price) / PAR,
            _downwards(WIDEST_SPREAD, lowest, 0.0, _TYPICAL_SPREAD),
            cells=_CELLS,
            skip=failed(obstacle),
        )
    return Solution(first_failure(obstacle, root.status), root.value)


def _downwards(top: Any, foot: Array, centre: Any, scale: Any) -> Callable[[Array], Array]:
    """Spreads from `top` to `foot`, closest together within `scale` of `centre`."""
    first, last = (jnp.arcsinh((end - centre) / scale) for end in (top, foot))
    return lambda share: centre + scale * jnp.sinh(first + share * (last - first))


def _over_the_hump(case: Case, price: Array, skip: Array) -> Solution:
    """The highest root, where the borrower pays a cost that the lender does not get.

    A safe borrower's hump can be a few basis points wide, and a search of the whole range would
    step over it. But the borrower's cost has no hump, and is never below the lender's value. So
    the spread at which that cost equals the price is found first, and the second search starts
    there, in small steps. Both run in one loop, so that the pricer is compiled once.
    """
    zero = jnp.zeros_like(price)

    def search(start: Any, claim: Array) -> tuple[Any, Solution]:
        top, centre, scale, skip = start

        def excess(spread: Array) -> Array:
            induction = case.with_spread(spread).induction()
            values = induction.today(induction.first_test(), case.borrower.level)
            return values[claim] - (case.accrued_interest + price) / PAR

        span = _downwards(top, zero + LOWEST_SPREAD, centre, scale)
        root = find_root(excess, span, cells=_CELLS, skip=skip)
        found = jnp.where(failed(root.status), 0, lax.stop_gradient(root.value))
        return (found + _NEAR_HUMP / 10, found, zero + _NEAR_HUMP, failed(root.status)), root

    start = zero + WIDEST_SPREAD, zero, zero + _TYPICAL_SPREAD, skip
    roots = lax.scan(search, start, jnp.arange(2))[1]
    beyond = _is_past_the_hump(*lax.stop_gradient((case, roots.value[1])))
    status = first_failure(*roots.status, first_status({Status.NO_ROOT: beyond}))
    return Solution(status, roots.value[1])


def _is_past_the_hump(case: Case, root: Array) -> Array:
    """Whether a negative spread gives the price only because the call is sure.

    The price then creeps up as that one payment is discounted less, which says nothing about the
    loan. Such a root is kept only if it is near 0 and the price has no hump above it. Any hump is
    where the borrower stops calling, so halving towards that spread comes upon it.
    """

    def at(spread: Array) -> Array:
        """The chance of outlasting the first date, and the lender's value."""
        tried, nothing = case.with_spread(spread), Claim.nothing(case.loan, case.line)
        outlasts = nothing._replace(going=nothing.going.at[0].set(1))
        return tried.worth([outlasts, tried.claims()[-1]])

    def halve(bracket: Any, is_first: Array) -> tuple[Any, tuple[Array, Array]]:
        low, high, at_low = bracket
        spread = jnp.where(is_first, low, (low + high) / 2)
        outlasts, value = at(spread)
        calls = is_first | (outlasts < 0.5)
        narrower = select(calls, (spread, high, value), (low, spread, at_low))
        return narrower, (outlasts, value > at_low)

    start = root, jnp.full_like(root, _HIGHEST_HUMP), jnp.full_like(root, jnp.inf)
    outlasts, rises = lax.scan(halve, start, jnp.arange(_HALVINGS) == 0)[1]
    is_sure = (jnp.asarray(case.loan.refinancing_cost) > 0) & (outlasts[0] < _SURE_CALL)
    return is_sure & (root < 0) & (rises.any() | (root < -_TYPICAL_SPREAD))


def _level(loan: AnyLoan, borrower: Borrower, rate: Any, price: Array) -> Solution:
    obstacle = _obstacle(loan, borrower, rate, price)
    foot = 1e-6 if isinstance(loan, Loan) else -math.asinh(_DEVIATIONS[0])

    def upwards(share: Array) -> Array:
        deviations = jnp.sinh(foot + share * (math.asinh(_DEVIATIONS[1]) - foot))
        covenant, volatility = lax.stop_gradient((loan.covenant, borrower.volatility))
        return covenant * jnp.exp(jnp.minimum(volatility, 0.4) * deviations)

    def excess(level: Array) -> Array:
        return (_clean_price(loan, replaced(borrower, level=level), rate, None) - price) / PAR

    root = find_root(excess, upwards, cells=_CELLS, skip=failed(obstacle))
    in_a_jump = abs(lax.stop_gradient(excess(root.value))) > jnp.finfo(price.dtype).eps ** 0.5
    status = first_failure(obstacle, root.status, first_status({Status.NO_ROOT: in_a_jump}))
    return Solution(jnp.where(failed(status), status, root.status), root.value)
