"""The value of a bond with triggers: at issue, later, and on either side of a trigger."""

import functools

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from psdjax._status import Result, Solution, Status, failed, first_failure, first_status
from psdjax.numerics.arrays.conversion import Numbers, as_floats, select
from psdjax.numerics.arrays.declarations import FINITE, POSITIVE, all_valid, checked, replaced
from psdjax.numerics.solvers.batches import for_batches_of_any_size, solve_each
from psdjax.perpetual import Claims, Firm
from psdjax.perpetual.closed_form import chance_of_reaching
from psdjax.triggers.bonds import Bond, with_terms
from psdjax.triggers.par import Repayment, bond_that_raises, is_floating, par_of
from psdjax.triggers.stages import Market, as_claims, stages_of, value_stages


class Issue(Result):
    """A bond as it is sold.

    Attributes:
        bond: The bond with its coupon and its par set, to value later or at another volatility.
        claims: The claims on the firm on the day of issue.
        status: A `Status` code.
    """

    bond: Bond
    claims: Claims


class TriggerEvent(Result):
    """The moment at which a trigger fires.

    Attributes:
        before: The claims just before.
        after: The claims just after. If the trigger is not honoured, both are those of a firm in
            default.
        payment: The principal repaid.
        honoured: Whether the shareholders honour it. A cash crunch is weighed in `before` only.
        status: A `Status` code.
    """

    before: Claims
    after: Claims
    payment: Float[Array, "*batch"]
    honoured: Bool[Array, "*batch"]


class TriggerOdds(Result):
    """How likely the assets are to fall to a level, and how soon, under the firm's drift.

    Attributes:
        probability: The probability that they ever do, or do within the horizon if one is given.
        expected_years: The mean wait, given that they ever do (footnote 5).
        status: A `Status` code.
    """

    probability: Float[Array, "*batch"]
    expected_years: Float[Array, "*batch"]


def value(
    bond: Bond, firm: Firm, rate: Numbers, *, repayment: Repayment = "fixed", fired: int = 0
) -> Claims:
    """Value a firm's debt and equity (Bhanot and Mello 2006).

    The shareholders default when it suits them, so a trigger that they would refuse, or never live
    to see, ends in default. `.default_boundary` is the assets then, unless a crunch comes first.

    Args:
        bond: A `Prepayment`, an `AssetSale` or a `CouponStep`.
        firm: A `perpetual.Firm`. The paper's payout δ is rate − drift, and its α is 1 −
            bankruptcy_loss.
        rate: The risk-free rate. It must be positive, and at least the drift.
        repayment: `"fixed"` repays a share of par. `"floating"` is the paper's rule: it repays a
            share of the bond's value today, whatever its par.
        fired: The number of triggers that have already been honoured.

    Returns:
        `perpetual.Claims`, in money.

    Example:
        >>> print(f"{psd.triggers.value(bond, firm, rate=0.06).equity:.2f}")
        46.32
    """
    floating = check_terms(bond, firm, repayment)
    if not isinstance(fired, int) or not 0 <= fired <= len(bond.clauses):
        raise ValueError(f"fired must be an integer from 0 to {len(bond.clauses)}, not {fired!r}.")
    if fired and (floating or bond.par is None):
        raise ValueError('Once a trigger has fired, give par and leave repayment as "fixed".')
    return _value(bond, firm, as_floats(rate, "rate"), floating, fired)


def issue(
    bond: Bond,
    firm: Firm,
    rate: Numbers,
    amount: Numbers | None = None,
    *,
    repayment: Repayment = "fixed",
) -> Issue:
    """Sell a bond today at its value, which becomes its par.

    Args:
        bond: A `Prepayment`, an `AssetSale` or a `CouponStep`.
        firm: A `perpetual.Firm`.
        rate: The risk-free rate: a decimal a year, continuously compounded.
        amount: If given, the bond's coupon is replaced by the lowest that raises this much. An
            amount that no coupon raises has the status `PAST_CAPACITY`.
        repayment: As for `value`.

    Returns:
        An `Issue`.

    Example:
        >>> print(f"{psd.triggers.issue(bond, firm, 0.06, amount=60.0).bond.coupon:.2f}")
        3.96
    """
    floating = check_terms(bond, firm, repayment)
    if bond.par is not None:
        raise ValueError("This bond has a par, so it is already issued. Leave par as None.")
    return _issue(bond, firm, as_floats(rate, "rate"), optional_amount(amount), floating)


def at_trigger(bond: Bond, firm: Firm, rate: Numbers, *, index: int = 0) -> TriggerEvent:
    """Return the claims just before and just after a trigger fires (Table 5).

    The firm's assets today matter only to a bond with no par, which is issued at them.

    Args:
        bond: A `Prepayment`, an `AssetSale` or a `CouponStep`.
        firm: A `perpetual.Firm`.
        rate: The risk-free rate: a decimal a year, continuously compounded.
        index: Which of the bond's triggers, from 0. Those before it are taken to have been
            honoured.

    Returns:
        A `TriggerEvent`.

    Example:
        >>> print(f"{psd.triggers.at_trigger(bond, firm, rate=0.06).payment:.2f}")
        14.66
    """
    check_terms(bond, firm, "fixed")
    if not isinstance(index, int) or not 0 <= index < len(bond.clauses):
        last = len(bond.clauses) - 1
        raise ValueError(f"index must be an integer from 0 to {last}, not {index!r}.")
    return _at_trigger(bond, firm, as_floats(rate, "rate"), index)


def trigger_odds(firm: Firm, trigger: Numbers, horizon: Numbers | None = None) -> TriggerOdds:
    """Return the chance that the assets fall to a level, and the mean wait until they do.

    Args:
        firm: A `perpetual.Firm`. Give it its real-world drift for real-world odds.
        trigger: The level of the assets, in money.
        horizon: The period in which they must reach it, in years. By default it has no end.

    Returns:
        `TriggerOdds`. The wait is infinite where the drift is exactly half the variance.

    Example:
        >>> print(f"{psd.triggers.trigger_odds(firm, trigger=80.0, horizon=5.0).probability:.1%}")
        71.7%
    """
    if not isinstance(firm, Firm):
        raise TypeError(f"Expected a perpetual.Firm, not {type(firm).__name__}.")
    years = None if horizon is None else checked(horizon, "horizon", POSITIVE)
    return _trigger_odds(firm, checked(trigger, "trigger", POSITIVE), years)


def check_terms(bond: object, firm: object, repayment: str) -> bool:
    """Refuse arguments of the wrong kind, and return whether the repayment floats."""
    if not isinstance(bond, Bond) or not isinstance(firm, Firm):
        kinds = f"{type(bond).__name__} and {type(firm).__name__}"
        raise TypeError(f"Expected a bond with a trigger and a perpetual.Firm, not {kinds}.")
    check_bankruptcy(firm)
    return is_floating(repayment)


def check_bankruptcy(firm: Firm) -> None:
    if firm.bankruptcy_cost is not None:
        raise ValueError(
            "Bhanot and Mello's model loses a fixed share of the assets at default. Give the firm "
            "a bankruptcy_loss, and no bankruptcy_cost."
        )


def optional_amount(amount: Numbers | None) -> Array | None:
    return None if amount is None else checked(amount, "amount", POSITIVE)


def input_status(market: Market, bond: Bond | None = None, amount: Array | None = None) -> Array:
    """Return a status that says whether the inputs are valid and the problem is well posed."""
    firm, rate, _ = market
    valid = all_valid((bond, firm)) & FINITE.holds(rate)
    if bond is not None:
        valid &= (jnp.diff(jnp.stack([clause.trigger for clause in bond.clauses])) <= 0).all()
    if amount is not None:
        valid &= POSITIVE.holds(amount)
    return first_status(
        {Status.INVALID: ~valid, Status.ILL_POSED: (rate <= 0) | (rate < firm.drift)}
    )


def _trigger_status(bond: Bond, firm: Firm, fired: int = 0) -> Array:
    """Return `PAST_TRIGGER` if the next trigger is above today's assets, or else `OK`."""
    past = fired < len(bond.clauses) and bond.clauses[fired].trigger > firm.assets
    return first_status({Status.PAST_TRIGGER: jnp.asarray(past)})


def claims_at(bond: Bond, market: Market, par: Solution, fired: int = 0) -> Claims:
    """Do what `value` does, for a single bond whose par has been found.

    A failure shows only in the status: the figures are not yet replaced by NaN.
    """
    stages = stages_of(bond, market.firm.assets, par.value, fired)
    values = value_stages(stages, market)
    trigger_status = _trigger_status(bond, market.firm, fired)
    status = first_failure(input_status(market, bond), trigger_status, par.status, values.status)
    return as_claims(values, stages[0], market, jnp.where(failed(status), status, par.status))


def claims_of(bond: Bond, market: Market, floating: bool) -> Claims:
    """Return the claims for a single bond, finding its par first if need be."""
    return claims_at(bond, market, par_of(bond, market, floating))


def issue_of(bond: Bond, market: Market, amount: Array | None, floating: bool) -> Issue:
    """Do what `issue` does, for a single bond. A bond that already has a par keeps it."""
    status = first_failure(input_status(market, bond, amount), _trigger_status(bond, market.firm))
    if amount is not None:
        bond, coupon_status = bond_that_raises(bond, market, floating, amount)
        status = first_failure(status, coupon_status)
    claims = claims_of(bond, market, floating)
    status = jnp.where(failed(status), status, claims.status)
    sold = with_terms(bond, bond.coupon, claims.debt if bond.par is None else bond.par)
    return Issue(status, sold, replaced(claims, status=status))


@for_batches_of_any_size
@functools.partial(jax.jit, static_argnums=(3, 4))
def _value(bond: Bond, firm: Firm, rate: Array, floating: bool, fired: int) -> Claims:
    def solve(bond: Bond, firm: Firm, rate: Array) -> Claims:
        market = Market.of(firm, rate)
        return claims_at(bond, market, par_of(bond, market, floating), fired)

    return solve_each(solve, bond=bond, firm=firm, rate=rate)


@for_batches_of_any_size
@functools.partial(jax.jit, static_argnums=4)
def _issue(bond: Bond, firm: Firm, rate: Array, amount: Array | None, floating: bool) -> Issue:
    def solve(bond: Bond, firm: Firm, rate: Array, amount: Array | None) -> Issue:
        return issue_of(bond, Market.of(firm, rate), amount, floating)

    return solve_each(solve, bond=bond, firm=firm, rate=rate, amount=amount)


@for_batches_of_any_size
@functools.partial(jax.jit, static_argnums=3)
def _at_trigger(bond: Bond, firm: Firm, rate: Array, index: int) -> TriggerEvent:
    def solve(bond: Bond, firm: Firm, rate: Array) -> TriggerEvent:
        market = Market.of(firm, rate)
        par = par_of(bond, market, floating=False)
        stage, *later_stages = stages_of(bond, bond.trigger, par.value)[index:]
        # Start the stage at its own trigger, which is the moment just before that fires.
        stage = stage._replace(start=stage.end)
        before, after = (
            value_stages([stage, *later_stages], market),
            value_stages(later_stages, market),
        )
        # Today's assets matter only to a bond that is issued today.
        issue_statuses = [_trigger_status(bond, firm)] if bond.par is None else []
        status = first_failure(
            input_status(market, bond), *issue_statuses, par.status, before.status
        )
        claims_before, claims_after = (
            as_claims(before, stage, market, status),
            as_claims(after, later_stages[0], market, status),
        )
        honoured = before.honoured > 0
        payment = jnp.where(honoured, stage.payment, 0)
        return TriggerEvent(
            status, claims_before, select(honoured, claims_after, claims_before), payment, honoured
        )

    return solve_each(solve, bond=bond, firm=firm, rate=rate)


@jax.jit
def _trigger_odds(firm: Firm, trigger: Array, horizon: Array | None) -> TriggerOdds:
    def solve(firm: Firm, trigger: Array, horizon: Array | None) -> TriggerOdds:
        distance, trend = jnp.log(firm.assets / trigger), firm.drift - firm.volatility**2 / 2
        valid = all_valid(firm) & POSITIVE.holds(trigger)
        if horizon is None:
            chance = jnp.exp(-2 * jnp.maximum(trend, 0) * distance / firm.volatility**2)
        else:
            chance = chance_of_reaching(firm.assets / trigger, firm, horizon)
            valid &= POSITIVE.holds(horizon)
        status = first_status({Status.INVALID: ~valid, Status.PAST_TRIGGER: distance < 0})
        return TriggerOdds(status, chance, distance / jnp.where(distance > 0, jnp.abs(trend), 1))

    return solve_each(solve, firm=firm, trigger=trigger, horizon=horizon)
