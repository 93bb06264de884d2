"""One search for whichever input gives a loan its price.

Each unknown has a range, laid out so that the price turns at most once in each tenth of it. The
search marches along that from one end, and so finds the root nearest that end. The unknown may be
data: then one compiled program serves for all but the borrower's level.
"""

import enum
import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from psdjax._status import Solution, Status, failed, first_status
from psdjax.loans.contracts.claims import claim_to
from psdjax.loans.contracts.scheduled_loan import NO_CALL
from psdjax.loans.engines.case import AbstractCase
from psdjax.loans.market.curve import WIDEST_SPREAD
from psdjax.loans.market.units import PAR
from psdjax.numerics.arrays.conversion import select
from psdjax.numerics.arrays.declarations import FINITE, replaced
from psdjax.numerics.runtime.branches import if_any
from psdjax.numerics.runtime.jaxprs import held, hoist
from psdjax.numerics.solvers.roots import find_root, implicit_root

_CELLS = 10
_NOISE = 1e-12  # of the quadrature's rounding, whose slope a tiny volatility magnifies
_VOLATILITIES = 0.001, 5.0
_USUAL_VOLATILITY, _VOLATILITY_SCALE = 0.15, 1.3  # prices turn fastest near the first
_LOWEST_SPREAD, _TYPICAL_SPREAD, _WIDEST_MARGIN = -0.1, 0.02, 100.0
_NEAR_HUMP, _LONGEST_LEAP, _HIGHEST_HUMP, _HALVINGS = 0.001, 0.01, 0.25, 10
_HIGHEST_HAZARD = 20.0
_SURE_CALL = 0.1  # the chance of outlasting its first date, below which the call counts as sure
_DEVIATIONS = 3, 60  # of a year's move in the ratio: how far below and above the covenant to look


class Unknown(enum.IntEnum):
    VOLATILITY = 0
    MARGIN = 1
    FIXED_RATE = 2
    SPREAD = 3
    LEVEL = 4
    HAZARD = 5


class _Span(NamedTuple):
    """From `start` to `end`, in steps that are shortest within `scale` of `centre`."""

    start: Any
    end: Any
    centre: Any
    scale: Any

    def at(self, share: Array) -> Array:
        first, last = (jnp.arcsinh((x - self.centre) / self.scale) for x in self[:2])
        return self.centre + self.scale * jnp.sinh(first + share * (last - first))


class _Leap(NamedTuple):
    """Spreads between which the price falls through its target at most once, and a guess."""

    high: Any
    low: Any
    guess: Any


def search(
    case: AbstractCase, price: Array, unknown: Unknown | Array, counts: Array | bool = True
) -> Solution:
    """For one loan, at a clean price. `counts` is whether to tell if there are several roots."""
    if unknown is Unknown.VOLATILITY:
        case = replaced(case, borrower=case.borrower.with_most_room())
    obstacle = case.obstacle(FINITE.holds(price), at_any_level=unknown is Unknown.LEVEL)
    is_margin = unknown is Unknown.MARGIN or unknown is Unknown.FIXED_RATE
    if unknown is Unknown.LEVEL:
        root = _level(case, price, failed(obstacle))
    elif is_margin and case.is_watched_always:
        root = _in_one_step(lambda x: _excess(_moved(case, unknown, x), price), price)
    elif getattr(case.loan, "refinancing_cost", None) is None or _never(unknown == Unknown.SPREAD):
        root = _march(case, price, unknown, _span(case, unknown), failed(obstacle), counts)
    else:
        root = _over_any_hump(case, price, unknown, failed(obstacle), counts)
    return Solution(jnp.where(failed(obstacle), obstacle, root.status), root.value)


def _never(condition: Array | bool) -> bool:
    """Whether it is known before the program runs that this does not hold."""
    return condition is False


def _excess(case: AbstractCase, price: Array, of_cost: Array | bool = False) -> Array:
    value = jnp.where(of_cost, *case.cost_and_price())
    return (value - (0 if case.is_watched_always else case.accrued_interest()) - price) / PAR


def _moved(case: AbstractCase, unknown: Unknown | Array, x: Array) -> AbstractCase:
    is_fixed = unknown == Unknown.FIXED_RATE
    if not _never(wanted := unknown == Unknown.VOLATILITY):
        case = case.with_borrower(volatility=jnp.where(wanted, x, case.borrower.volatility))
    if not _never(wanted := (unknown == Unknown.MARGIN) | is_fixed):
        case = case.with_margin(jnp.where(wanted, x, 0), as_whole_coupon=is_fixed)
    if not _never(wanted := unknown == Unknown.SPREAD):
        case = case.with_spread(jnp.where(wanted, x, 0))
    if case.borrower.hazard is not None and not _never(wanted := unknown == Unknown.HAZARD):
        case = case.with_borrower(hazard=jnp.where(wanted, x, case.borrower.hazard))
    return case


def _span(case: AbstractCase, unknown: Unknown | Array) -> _Span:
    """A volatility's is of its logarithm. A spread's runs down, and so gives the highest root."""
    lowest = lax.stop_gradient(jnp.maximum(_LOWEST_SPREAD, case.lowest_spread()))
    least, most = _least_volatility(case), math.log(_VOLATILITIES[1])
    spans = (
        _Span(least, most, math.log(_USUAL_VOLATILITY), _VOLATILITY_SCALE),
        _Span(WIDEST_SPREAD, lowest, 0.0, _TYPICAL_SPREAD),
        _Span(-_WIDEST_MARGIN, _WIDEST_MARGIN, 0.0, _TYPICAL_SPREAD),
        _Span(0.0, _HIGHEST_HAZARD, 0.0, _TYPICAL_SPREAD),
    )
    volatility, spread, margin, hazard = jax.tree.map(lambda x: jnp.asarray(x, lowest.dtype), spans)
    others = select(jnp.asarray(unknown == Unknown.HAZARD), hazard, margin)
    others = select(jnp.asarray(unknown == Unknown.SPREAD), spread, others)
    return select(jnp.asarray(unknown == Unknown.VOLATILITY), volatility, others)


def _least_volatility(case: AbstractCase) -> Any:
    """The logarithm of the lowest that can be valued beside the borrower's jumps."""
    least, most = map(math.log, _VOLATILITIES)
    if case.borrower.jumps() is None:
        return least
    tries = jnp.linspace(least, most, 64, dtype=case.borrower.level.dtype)
    is_valid = jax.vmap(lambda x: case.with_borrower(volatility=jnp.exp(x)).is_valid())(tries)
    return tries[jnp.argmax(is_valid)]


def _march(
    case: AbstractCase,
    price: Array,
    unknown: Unknown | Array,
    span: _Span,
    skip: Array,
    counts: Array | bool,
    of_cost: Array | bool = False,
    leap: _Leap | None = None,
) -> Solution:
    """A spread first leaps from a guess, and marches only if that fails.

    Both run in one loop, so that the pricer is compiled once.
    """

    def excess(x: Array) -> Array:
        return _excess(_moved(case, unknown, x), price, of_cost)

    def at(share: Array) -> Array:
        return jnp.where(unknown == Unknown.VOLATILITY, jnp.exp(span.at(share)), span.at(share))

    noise = 0.0 if case.is_watched_always else _NOISE
    find = functools.partial(find_root, cells=_CELLS, counts=counts, noise=noise)
    if _never(is_spread := unknown == Unknown.SPREAD):
        return find(excess, at, skip=skip)
    high, low, guess = leap or _Leap(span.start, span.end, _TYPICAL_SPREAD)
    pure, arrays = hoist(excess, price)

    def attempt(found: Solution, leaps: Array) -> tuple[Solution, None]:
        def residual(x: Array) -> Array:
            """The logarithm of a price is nearly linear in the spread."""
            gap = pure(x, arrays)
            return jnp.where(leaps, jnp.log1p(gap * PAR / jnp.maximum(price, 1)), gap)

        sits_out = skip | ~failed(found.status) | (leaps & ~jnp.asarray(is_spread))
        root = find(
            residual,
            lambda share: jnp.where(leaps, high + share * (low - high), at(share)),
            skip=sits_out,
            guess=jnp.where(leaps, (guess - high) / (low - high), jnp.nan),
        )
        return select(sits_out, found, root), None

    nothing = Solution(jnp.int32(Status.INVALID), jnp.zeros_like(price))
    root = held(lambda: lax.scan(attempt, nothing, jnp.array([True, False]))[0])
    return Solution(root.status, implicit_root(pure, root.value, arrays))


def _in_one_step(excess: Callable[[Array], Array], like: Array) -> Solution:
    """For a price that is linear in the unknown, where one step of Newton's method is exact."""
    zero = jnp.zeros_like(like)
    value, slope = held(lambda: jax.jvp(excess, (zero,), (zero + 1,)))
    pure, arrays = hoist(excess, zero)
    return Solution(jnp.int32(Status.OK), implicit_root(pure, -value / slope, arrays))


def _over_any_hump(
    case: AbstractCase, price: Array, unknown: Unknown | Array, skip: Array, counts: Array | bool
) -> Solution:
    """The search, where the borrower pays a cost to refinance that the lender does not get.

    As the spread falls the price rises, until the borrower begins to prepay, and then it falls back
    to the call price. A safe borrower's hump can be a few basis points wide, and a march over the
    whole range would step over it. But the borrower's cost has no hump, and is never below the
    price. So the spread at which that cost equals the target is found first, and a second search
    starts there. On that side the hump is concave, so Newton's steps do not pass a root; if they
    find none, it marches in small steps. Both searches run in one loop, so that the pricer is
    compiled once. Any other unknown sits the first one out.
    """
    is_spread = jnp.asarray(unknown == Unknown.SPREAD)

    def march(start: tuple[_Span, Array], of_cost: Array) -> tuple[tuple[_Span, Array], Solution]:
        (span, skip), sits_out = start, of_cost & ~is_spread
        nearby = _Leap(span.start, jnp.maximum(span.centre - _LONGEST_LEAP, span.end), span.centre)
        leap = _Leap(
            *(
                jnp.where(of_cost, *x)
                for x in zip((span.start, span.end, _TYPICAL_SPREAD), nearby, strict=True)
            )
        )
        root = _march(
            case, price, unknown, span, skip | sits_out, counts & ~is_spread, of_cost, leap
        )
        status = jnp.where(sits_out, jnp.int32(Status.OK), root.status)
        found = jnp.where(failed(status), 0, lax.stop_gradient(root.value))
        near = _Span(found + _NEAR_HUMP / 10, span.end, found, jnp.full_like(found, _NEAR_HUMP))
        return (select(is_spread, near, span), skip | failed(status)), Solution(status, root.value)

    roots = lax.scan(march, (_span(case, unknown), skip), jnp.array([True, False]))[1]
    status = jnp.where(failed(roots.status[0]), roots.status[0], roots.status[1])
    root = lax.stop_gradient(roots.value[1])
    doubtful = is_spread & ~failed(status) & (root < 0) & (case.loan.refinancing_cost > 0)
    beyond = held(lambda: if_any(doubtful, lambda x: x & _is_past_the_hump(case, root), doubtful))
    return Solution(jnp.where(beyond, jnp.int32(Status.NO_ROOT), status), roots.value[1])


def _is_past_the_hump(case: Any, root: Array) -> Array:
    """Whether a negative spread gives the price only because the call is sure.

    The price then creeps up as that one payment is discounted less, which says nothing about the
    loan. Such a root is kept only if it is near 0 and the price has no hump above it. Any hump is
    where the borrower stops calling, so halving towards that spread comes upon it.
    """
    first_call = jnp.argmax(case.line.call_prices < NO_CALL)
    first_date = (jnp.arange(case.loan.schedule.size) == first_call).astype(root.dtype)

    def halve(bracket: Any, is_first: Array) -> tuple[Any, tuple[Array, Array]]:
        low, high, at_low = bracket
        spread = jnp.where(is_first, low, (low + high) / 2)
        tried = case.with_spread(spread)
        wanted = [claim_to(case.loan, going_on=first_date), tried.lenders_claim()]
        outlasts, value = tried.values(wanted)[-2:]
        calls = is_first | (outlasts < 0.5)
        narrower = select(calls, (spread, high, value), (low, spread, at_low))
        return narrower, (outlasts, value > at_low)

    start = root, jnp.full_like(root, _HIGHEST_HUMP), jnp.full_like(root, jnp.inf)
    outlasts, rises = lax.scan(halve, start, jnp.arange(_HALVINGS) == 0)[1]
    return (outlasts[0] < _SURE_CALL) & (rises.any() | (root < -_TYPICAL_SPREAD))


def _level(case: AbstractCase, price: Array, skip: Array) -> Solution:
    foot = 1e-6 if case.is_watched_always else -math.asinh(_DEVIATIONS[0])

    def upwards(share: Array) -> Array:
        deviations = jnp.sinh(foot + share * (math.asinh(_DEVIATIONS[1]) - foot))
        # With no barrier only the grid depends on the ratio, so look well below today's too.
        barrier = case.barrier(case.borrower.level / 3)
        barrier, volatility = lax.stop_gradient((barrier, case.borrower.volatility))
        return barrier * jnp.exp(jnp.minimum(volatility, 0.4) * deviations)

    def excess(level: Array) -> Array:
        return _excess(case.with_borrower(level=level), price)

    root = find_root(excess, upwards, cells=_CELLS, skip=skip)
    in_a_jump = abs(held(lambda: excess(root.value))) > jnp.finfo(price.dtype).eps ** 0.5
    status = first_status({Status.NO_ROOT: in_a_jump & ~failed(root.status)}, root.status)
    return Solution(status, root.value)
