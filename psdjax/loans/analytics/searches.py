"""One search for whichever input gives a loan its price.

Each unknown has a range, laid out so that the price turns at most once in each tenth of it. The
search marches along that range from one end, and so finds the root nearest that end. A price
usually moves one way with a spread or a margin, so for those it first tries Newton's method.

The search is written once, and runs in two places. For the functions of `psdjax.loans` it is
traced, one loan at a time, and its root has derivatives. For a tape's scheduled loans it runs on
the host in NumPy, and its trials are rows for a program that has been compiled already.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array

from psdjax._status import Solution, Status, failed, first_status
from psdjax.loans.analytics.unknowns import (
    MARGINS,
    TYPICAL_SPREAD,
    Limits,
    Span,
    Unknown,
    limits_of,
    may_be,
    moved,
)
from psdjax.loans.contracts.claims import to_surviving_first_call
from psdjax.loans.contracts.payoffs import Party
from psdjax.loans.engines.case import Case
from psdjax.loans.market.units import PAR
from psdjax.numerics.arrays.conversion import namespace, select
from psdjax.numerics.runtime.branches import if_any
from psdjax.numerics.runtime.jaxprs import held, hoist
from psdjax.numerics.solvers.root_search import Root
from psdjax.numerics.solvers.roots import find_root, implicit_root

AT_A_JUMP = -1
"""An outcome of `solve` beside those of `Status`: the price jumps over its target."""

_CELLS = 10
_USUAL_MARGIN = 1.0  # either way: within this Newton's method is tried first
_NEAR_HUMP, _WIDEST_HUMP, _HIGHEST_HUMP, _HALVINGS = 0.001, 0.01, 0.25, 10
_SURE_CALL = 0.1  # the chance of outlasting its first date, below which the call counts as sure


class Trials(NamedTuple):
    """How a search gets its prices and runs its loops. On the host, a trial of NaN is not priced.

    Attributes:
        clean_prices: From a value of the unknown, what the loan costs the borrower and what it is
            worth to the lender. Both are per 100, less accrued interest.
        at_first_call: From a spread, the chance that the loan goes on past its first call date, and
            the loan's price. Only the search for a spread needs this.
        find_root: `find_root`, or its twin for the host.
        repeat: `repeat(step, state, rows, needed)` applies `step(state, row)` for each row. It may
            leave them all out if no loan is `needed`.
        rounding_error: The error in the prices, as a share of par.
    """

    clean_prices: Callable[[Any], tuple[Any, Any]]
    at_first_call: Callable[[Any], tuple[Any, Any]] | None
    find_root: Callable[..., Any]
    repeat: Callable[..., Any]
    rounding_error: float


def search(
    case: Case,
    price: Array,
    unknown: Unknown,
    counts: Array | bool = True,
    valued_by: Callable[[Case], tuple[Array, Array]] | None = None,
) -> Solution:
    """Return the value of `unknown` that gives one loan a clean price, with its derivatives.

    `counts` is whether to go on past the first root, so as to tell if there are several. The loan
    is `valued_by` a function such as `clean_prices`, which is the default.
    """
    if unknown is Unknown.VOLATILITY:
        case = Case(case.contract, case.borrower.with_most_room(), case.engine, case.was_checked)
    # The pricer is traced once here, and that trace then serves the search and its derivatives.
    pure, arrays = hoist(lambda x: (valued_by or clean_prices)(moved(case, unknown, x)), price)

    def excess(x: Array, args: tuple[list[Array], Array]) -> Array:
        return (pure(x, args[0])[1] - args[1]) / PAR

    def at_first_call(spread: Array) -> tuple[Array, Array]:
        tried = moved(case, Unknown.SPREAD, spread)
        outlasts, value = tried.values([to_surviving_first_call(tried.contract), Party.LENDER])
        return outlasts, value

    def root() -> Root:
        limits = limits_of(case, unknown)
        if unknown in MARGINS and case.contract.is_watched_always:
            # The price is linear in the margin, so one step of Newton's method is exact.
            zero = jnp.zeros_like(price)
            gap, slope = jax.jvp(lambda x: excess(x, (arrays, price)), (zero,), (zero + 1,))
            return Root(_obstacle(limits, price), -gap / slope)
        noise = case.engine.rounding_error
        trials = Trials(lambda x: pure(x, arrays), at_first_call, find_root, _repeat, noise)
        return solve(trials, limits, price, unknown, counts)

    status, value = held(root)
    return Solution(as_status(status), implicit_root(excess, value, (arrays, price)))


def clean_prices(case: Case) -> tuple[Array, Array]:
    """Return what one loan costs the borrower and is worth to the lender, less accrued interest."""
    cost, price = case.values([Party.BORROWER, Party.LENDER])
    accrued = case.standing.accrued_interest
    return cost - accrued, price - accrued


def _repeat(step: Callable[[Any, Any], Any], state: Any, rows: Any, needed: Array | bool) -> Any:
    """Run the steps in one loop, so that the pricer within them is compiled once."""

    def loop(state: Any) -> Any:
        return lax.scan(lambda state, row: (step(state, row), None), state, rows)[0]

    if len(rows) == 1:
        return step(state, rows[0])
    return loop(state) if needed is True else if_any(jnp.asarray(needed), loop, state)


def solve(trials: Trials, limits: Limits, price: Any, unknown: Any, counts: Any) -> Root:
    """Return the value of the unknown at which each loan has its clean `price`.

    The arguments are traced and are those of one loan, or else they are NumPy arrays with a place
    for each loan. `unknown` may then differ from loan to loan.
    """
    xp, obstacle = namespace(price), _obstacle(limits, price)
    if limits.has_hump is not None:
        limits = limits._replace(has_hump=limits.has_hump & (price > limits.least_in_hump))
    root = _nearest_root(trials, limits, price, unknown, counts, skip=failed(obstacle))
    root = _without_jumps(trials, limits, price, unknown, root)
    if may_be(unknown, Unknown.HAZARD):
        is_hazard = xp.asarray(unknown == Unknown.HAZARD)
        if limits.has_hump is not None:
            is_missed = is_hazard & limits.has_hump & failed(root.status) & ~failed(obstacle)
            root = _hazard_beyond_the_hump(trials, limits, price, root, is_missed)
        root = _hazard_of_nil(trials, price, root, is_hazard & ~failed(obstacle))
    status = root.status
    if may_be(unknown, Unknown.SPREAD) and limits.has_hump is not None:
        is_negative = (unknown == Unknown.SPREAD) & ~failed(root.status) & (root.value < 0)
        is_spurious = _is_past_the_hump(trials, root.value, is_negative & limits.has_hump)
        status = first_status({Status.NO_ROOT: is_spurious}, status)
    return Root(xp.where(failed(obstacle), obstacle, status), root.value)


def _without_jumps(trials: Trials, limits: Limits, price: Any, unknown: Any, root: Root) -> Root:
    """Return the roots, with the status `AT_A_JUMP` for each at which the price is not its target.

    The price jumps where the margin in force does, and where a borrower who pays to refinance is
    all but sure to change its mind. A search closes in on such a jump just as it does on a root.
    """
    if limits.has_hump is None and not may_be(unknown, Unknown.LEVEL):
        return root
    xp = namespace(price)
    may_jump = (unknown == Unknown.LEVEL) | (limits.has_hump is not None and limits.has_hump)
    is_doubtful = may_jump & ~failed(root.status)
    gap = trials.clean_prices(xp.where(is_doubtful, root.value, xp.nan))[1] - price
    is_jump = is_doubtful & (abs(gap) > PAR * xp.finfo(price.dtype).eps ** 0.5)
    return root._replace(status=xp.where(is_jump, np.int32(AT_A_JUMP), root.status))


def _hazard_beyond_the_hump(
    trials: Trials, limits: Limits, price: Any, root: Root, is_missed: Any
) -> Root:
    """Search again, from the highest hazard down, for the loans whose march from 0 found no root.

    A hazard lowers the borrower's cost as a spread does, and so the price has the same narrow hump
    where the borrower stops calling. The search for a spread knows how to find that.
    """
    span = limits.span
    downwards = limits._replace(span=span._replace(start=span.end, end=span.start))
    again = _nearest_root(trials, downwards, price, Unknown.SPREAD, False, skip=~is_missed)
    again = _without_jumps(trials, limits, price, Unknown.HAZARD, again)
    better: Root = select(is_missed & ~failed(again.status), again, root)
    return better


def _hazard_of_nil(trials: Trials, price: Any, root: Root, is_hazard: Any) -> Root:
    """Return the roots, with 0 for a hazard that rounding has put just outside its range."""
    xp = namespace(price)
    is_missed = is_hazard & (root.status == Status.NO_ROOT)
    gap = trials.clean_prices(xp.where(is_missed, 0 * price, xp.nan))[1] - price
    is_nil = is_missed & (abs(gap) <= PAR * xp.finfo(price.dtype).eps ** 0.75)
    value = xp.where(is_nil | (is_hazard & (root.value < 0)), 0, root.value)
    return Root(xp.where(is_nil, np.int32(Status.OK), root.status), value)


def as_status(code: Any) -> Any:
    """Return the public `Status` of a search's outcome. A jump over the target is no root."""
    return namespace(code).where(code == AT_A_JUMP, np.int32(Status.NO_ROOT), code)


def _obstacle(limits: Limits, price: Any) -> Any:
    """Return the `Status` that says why there is nothing to search for, or else `OK`."""
    return first_status({Status.INVALID: ~namespace(price).isfinite(price)}, limits.status)


def _nearest_root(
    trials: Trials, limits: Limits, price: Any, unknown: Any, counts: Any, skip: Any
) -> Root:
    """Return the root that is nearest the start of the range, after up to four attempts.

    A borrower may pay a cost to refinance that the lender does not get. Then, as the spread falls
    or the margin rises, the price climbs until the borrower begins to prepay, and falls back to the
    call price. A safe borrower's hump can be a few basis points wide, and a march over the whole
    range would step over it. But the borrower's cost has no hump, and is never below the price. So
    the point at which that cost equals the target is found first, and the search for the price
    starts there. On that side the hump is concave, so Newton's steps do not pass a root.

    Each of those two searches first tries Newton's method from a guess, and marches only if that
    fails. A volatility, a hazard or a level needs only the last of the four attempts.
    """
    xp, whole = namespace(price), limits.span
    is_spread = xp.asarray(unknown == Unknown.SPREAD)
    is_margin = xp.asarray((unknown == Unknown.MARGIN) | (unknown == Unknown.FIXED_RATE))
    has_hump = (is_spread | is_margin) & (False if limits.has_hump is None else limits.has_hump)
    counts = counts & ~is_spread
    onwards = xp.sign(whole.end - whole.start)

    def attempt(roots: tuple[Root, Root], kind: Any) -> tuple[Root, Root]:
        (of_cost, from_guess), (cost_root, price_root) = kind, roots
        is_near, nearest = has_hump & ~of_cost, cost_root.value
        just_before = nearest - onwards * _NEAR_HUMP / 10
        near = whole._replace(start=just_before, centre=nearest, scale=0 * nearest + _NEAR_HUMP)
        span: Span = select(is_near, near, whole)

        # Newton's method keeps to a bracket, in which the price rises through its target once.
        first = xp.where(is_near | is_spread, span.start, -_USUAL_MARGIN)
        last = xp.where(is_spread, span.end, _USUAL_MARGIN)
        reach = xp.minimum(_WIDEST_HUMP, abs(span.end - nearest))
        last = xp.where(is_near, nearest + onwards * reach, last)
        guess = xp.where(is_near, nearest, xp.where(is_spread, TYPICAL_SPREAD, 0 * nearest))

        def residual(x: Any) -> Any:
            cost, value = trials.clean_prices(x)
            # A refinancing cost that is drawn can be negative, and take the cost below the price.
            gap = (xp.where(of_cost & (cost > value), cost, value) - price) / PAR
            # The logarithm of a price is nearly linear in the spread.
            by_logarithm = from_guess & is_spread
            relative = xp.where(by_logarithm, gap * PAR / xp.maximum(price, 1), 0)
            return xp.where(by_logarithm, xp.log1p(relative), gap)

        is_open = failed(xp.where(of_cost, cost_root.status, price_root.status)) & ~skip
        is_open &= xp.where(of_cost, has_hump, ~(has_hump & failed(cost_root.status)))
        is_open &= ~from_guess | ((is_spread | is_margin) & ~(is_near & counts))
        root = trials.find_root(
            residual,
            lambda share: xp.where(from_guess, first + share * (last - first), span.at(share)),
            cells=_CELLS,
            skip=~is_open,
            counts=counts & ~of_cost,
            noise=trials.rounding_error,
            guess=xp.where(from_guess, (guess - first) / (last - first), xp.nan),
        )
        root = Root(root.status, root.value)
        return select(is_open & of_cost, root, cost_root), select(
            is_open & ~of_cost, root, price_root
        )

    kinds = [(True, True), (True, False), (False, True), (False, False)]
    if not may_be(unknown, Unknown.SPREAD, *MARGINS):
        kinds = kinds[3:]
    elif limits.has_hump is None:
        kinds = kinds[2:]
    nothing = Root(xp.full(price.shape, Status.INVALID, np.int32), xp.zeros_like(price))
    cost_root, price_root = trials.repeat(attempt, (nothing, nothing), np.array(kinds), True)
    return select(has_hump & failed(cost_root.status), cost_root, price_root)


def _is_past_the_hump(trials: Trials, root: Any, is_doubtful: Any) -> Any:
    """Return whether a negative spread gives the price only because the call is sure.

    The price then creeps up as that one payment is discounted less, which says nothing about the
    loan. Such a root is kept only if it is near 0 and the price has no hump above it. Any hump is
    where the borrower stops calling, so halving towards that spread comes upon it.
    """
    xp, at_first_call = namespace(root), trials.at_first_call
    assert at_first_call is not None

    def halve(state: tuple[Any, ...], is_first: Any) -> tuple[Any, ...]:
        low, high, price_at_low, is_sure, has_hump = state
        spread = xp.where(is_first, low, (low + high) / 2)
        outlasts, price = at_first_call(xp.where(is_sure & ~has_hump, spread, xp.nan))
        is_sure &= ~is_first | (outlasts < _SURE_CALL)
        has_hump |= (price > price_at_low) | (root < -TYPICAL_SPREAD)
        calls = is_first | (outlasts < 0.5)
        bracket = select(calls, (spread, high, price), (low, spread, price_at_low))
        return *bracket, is_sure, has_hump

    highest, infinity = xp.full_like(root, _HIGHEST_HUMP), xp.full_like(root, xp.inf)
    start = root, highest, infinity, is_doubtful, xp.zeros_like(is_doubtful)
    *_, is_sure, has_hump = trials.repeat(halve, start, np.arange(_HALVINGS) == 0, is_doubtful)
    return is_sure & has_hump
