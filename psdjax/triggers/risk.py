"""The shareholders' choice of risk once the bond is sold (sections 4 and 5, Appendix C)."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from psdjax._status import Result, Solution, Status, failed, first_failure, first_status
from psdjax.numerics.arrays.conversion import Numbers, as_floats, batch_shape, select
from psdjax.numerics.arrays.declarations import POSITIVE, checked, replaced
from psdjax.numerics.runtime.failure import guarded
from psdjax.numerics.runtime.jaxprs import held, hoist
from psdjax.numerics.solvers.batches import for_batches_of_any_size, solve_each
from psdjax.numerics.solvers.roots import find_root, implicit_root
from psdjax.perpetual import Claims, Firm
from psdjax.triggers.bond_values import (
    check_terms,
    claims_of,
    issue_of,
    optional_amount,
)
from psdjax.triggers.bonds import Bond
from psdjax.triggers.par import Repayment, par_of, today
from psdjax.triggers.stages import Market, tie

_SCANNED = np.geomspace(0.005, 3, 96)
"""The volatilities among which the lowest equity is first sought."""


class Expectation(Result):
    """What follows if the lenders price the bond at one of the two volatilities.

    Attributes:
        volatility: The one that they expect.
        bond: As it is sold, with its coupon and par.
        claims: If the shareholders then keep to that volatility.
        deviation: The claims if they switch to the other.
        is_equilibrium: Whether they keep to it.
        status: A `Status` code.
    """

    volatility: Float[Array, "*batch"]
    bond: Bond
    claims: Claims
    deviation: Claims
    is_equilibrium: Bool[Array, "*batch"]


class RiskChoice(Result):
    """Every equilibrium between a low and a high risk.

    Attributes:
        low: What follows if lenders expect the low risk. It has a status of its own.
        high: The same for the high risk.
        volatility: The equilibrium; the lower if both are, with the status `SEVERAL_ROOTS`.
        agency_cost: The value that the firm would gain over that equilibrium, if it could bind
            itself to either risk before it sold the bond.
        status: A `Status` code.
    """

    low: Expectation
    high: Expectation
    volatility: Float[Array, "*batch"]
    agency_cost: Float[Array, "*batch"]


def choose_risk(
    bond: Bond,
    firm: Firm,
    rate: Numbers,
    low: Numbers,
    high: Numbers,
    *,
    amount: Numbers | None = None,
    repayment: Repayment = "fixed",
) -> RiskChoice:
    """Price the bond at each volatility, and see whether the shareholders then keep to it.

    The firm's own volatility plays no part. A bond that has a par is already sold, and then the
    equilibrium is simply the shareholders' best reply.

    Args:
        bond: With a fraction of 0, it is straight debt.
        firm: A `perpetual.Firm`.
        rate: The risk-free rate.
        low: The lower of the two volatilities.
        high: The higher.
        amount: If given, the coupon is set to raise it, at whichever risk the lenders expect.
        repayment: As for `value`.

    Returns:
        A `RiskChoice`.

    Example:
        >>> print(psd.triggers.choose_risk(bond, firm, 0.06, low=0.15, high=0.3).volatility)
        0.3
    """
    floating = check_terms(bond, firm, repayment)
    if amount is not None and bond.par is not None:
        raise ValueError("This bond has a par, so it is already issued. Give par or amount.")
    risks = checked_risks(low, high)
    return _choose_risk(
        bond, firm, as_floats(rate, "rate"), *risks, optional_amount(amount), floating
    )


def worst_volatility(
    bond: Bond, firm: Firm, rate: Numbers, *, repayment: Repayment = "fixed"
) -> Solution:
    """The volatility at which equity is lowest: σ* of Appendix C. Below it, less risk pays.

    A bond with no par is first issued at the firm's own volatility. The status is `NO_ROOT` where
    equity has no lowest point between 0.5% and 300%, as under straight debt.

    Args:
        bond: A `Prepayment`, an `AssetSale` or a `CouponStep`.
        firm: A `perpetual.Firm`.
        rate: The risk-free rate: a decimal a year, continuously compounded.
        repayment: As for `value`.

    Returns:
        A `Solution`, as a decimal a year.

    Example:
        >>> print(f"{psd.triggers.worst_volatility(bond, firm, rate=0.06).value:.3f}")
        0.143
    """
    floating = check_terms(bond, firm, repayment)
    return _worst_volatility(bond, firm, as_floats(rate, "rate"), floating)


def checked_risks(low: Numbers, high: Numbers) -> tuple[Array, Array]:
    low, high = checked(low, "low", POSITIVE), checked(high, "high", POSITIVE)
    batch_shape(low=low, high=high)
    return low, high


def ordered(low: Array, high: Array) -> Array:
    """The status of a pair of volatilities. A table of pairs has cells that make no sense."""
    sound = POSITIVE.holds(low) & POSITIVE.holds(high)
    return first_status({Status.INVALID: ~sound, Status.UNORDERED: low >= high})


def at_volatility(firm: Firm, rate: Array, volatility: Array) -> Market:
    return Market.of(replaced(firm, volatility=volatility), rate)


@for_batches_of_any_size
@functools.partial(jax.jit, static_argnums=6)
def _choose_risk(
    bond: Bond,
    firm: Firm,
    rate: Array,
    low: Array,
    high: Array,
    amount: Array | None,
    floating: bool,
) -> RiskChoice:
    def expecting(is_low: Array) -> Expectation:
        def solve(
            bond: Bond, firm: Firm, rate: Array, low: Array, high: Array, amount: Array | None
        ) -> Expectation:
            expected, other = select(is_low, (low, high), (high, low))
            sold = issue_of(bond, at_volatility(firm, rate, expected), amount, floating)
            deviation = claims_of(sold.bond, at_volatility(firm, rate, other), floating)
            status = first_failure(ordered(low, high), sold.status, deviation.status)
            keeps = sold.claims.equity >= deviation.equity - tie(firm.assets)
            kept, left = (replaced(x, status=status) for x in (sold.claims, deviation))
            return Expectation(status, expected, sold.bond, kept, left, keeps & ~failed(status))

        return solve_each(solve, bond=bond, firm=firm, rate=rate, low=low, high=high, amount=amount)

    both = jax.vmap(expecting)(jnp.array([True, False]))
    calm, wild = (jax.tree.map(lambda x, side=side: x[side], both) for side in (0, 1))

    # An amount that cannot be raised at one risk only rules that equilibrium out.
    known = jnp.where(both.status == Status.PAST_CAPACITY, jnp.int32(Status.OK), both.status)
    outcomes = {
        Status.PAST_CAPACITY: (both.status == Status.PAST_CAPACITY).all(0),
        Status.NO_EQUILIBRIUM: ~both.is_equilibrium.any(0),
        Status.SEVERAL_ROOTS: both.is_equilibrium.all(0),
    }
    status = first_failure(*known)
    status = jnp.where(failed(status), status, first_status(outcomes))

    def verdict(both: tuple[Array, Array]) -> tuple[Array, Array]:
        volatility, worth = (jnp.where(calm.is_equilibrium, x[0], x[1]) for x in both)
        return volatility, jnp.where(jnp.isnan(both[1]), -jnp.inf, both[1]).max(0) - worth

    found = guarded(verdict, (both.volatility, both.claims.firm), failed(status))
    return RiskChoice(status, calm, wild, *found)


@for_batches_of_any_size
@functools.partial(jax.jit, static_argnums=3)
def _worst_volatility(bond: Bond, firm: Firm, rate: Array, floating: bool) -> Solution:
    def solve(bond: Bond, firm: Firm, rate: Array) -> Solution:
        sold = issue_of(bond, Market.of(firm, rate), None, floating)
        found = _lowest_equity(sold.bond, firm, rate, floating)
        return Solution(first_failure(sold.status, found.status), found.value)

    return solve_each(solve, bond=bond, firm=firm, rate=rate)


def _lowest_equity(bond: Bond, firm: Firm, rate: Array, floating: bool) -> Solution:
    def equity(volatility: Array, honoured: Array | None = None) -> tuple[Array, Array, Array]:
        market = at_volatility(firm, rate, volatility)
        par = par_of(bond, market, floating)
        found = today(bond, market, par.value, honoured)
        share = found.equity(firm, firm.assets) / firm.assets
        return share, found.honoured, first_failure(par.status, found.status)

    def slope(volatility: Array) -> Array:
        return jax.jvp(lambda x: equity(x)[0], (volatility,), (volatility,))[1]

    scanned = jnp.asarray(_SCANNED, rate.dtype)
    shares, _, statuses = held(lambda: jax.vmap(equity)(scanned))
    shares = jnp.where(failed(statuses), jnp.inf, shares)
    lowest = jnp.clip(jnp.argmin(shares), 1, scanned.size - 2)
    dips = shares[lowest] < jnp.minimum(shares[0], shares[-1]) - tie(jnp.ones_like(rate))
    left, right = scanned[lowest - 1], scanned[lowest + 1]
    root = held(lambda: find_root(slope, lambda share: left + share * (right - left), skip=~dips))

    # The lowest point may be a corner, at which the shareholders start to honour a trigger.
    _, sides, sound = held(
        lambda: jax.vmap(equity)(root.value + tie(root.value) * jnp.array([-1, 1.0]))
    )

    def condition(volatility: Array) -> Array:
        shares = jax.vmap(equity, (None, 0))(volatility, sides)[0]
        return jnp.where(sides[0] == sides[1], slope(volatility), shares[0] - shares[1])

    pure, arrays = hoist(condition, root.value)
    status = first_failure(first_status({Status.NO_ROOT: ~dips}), root.status, *sound)
    return Solution(status, implicit_root(pure, root.value, arrays))
