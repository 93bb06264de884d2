"""Value each of several issues of debt on one firm, which share the recovery by seniority."""

import functools
import operator
from collections.abc import Sequence
from typing import Any, Literal

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from psdjax._status import Result, Status, failed, first_failure, first_status
from psdjax.numerics import FiniteDifference
from psdjax.numerics.arrays.conversion import Numbers, as_floats
from psdjax.numerics.arrays.declarations import (
    POSITIVE,
    Checked,
    all_valid,
    checked_field,
    replaced,
    set_fields,
)
from psdjax.numerics.solvers.batches import for_batches_of_any_size
from psdjax.perpetual.boundary import Departures, find_boundary, model_of, recovered_in_default
from psdjax.perpetual.coupons import Obligation
from psdjax.perpetual.debt_and_equity import Claims, check_kinds, claims_at, is_too_rough
from psdjax.perpetual.firm import AnyFirm
from psdjax.perpetual.regimes import solve_each_firm


class Tranche(Checked):
    """One of a firm's issues of perpetual debt.

    Attributes:
        coupon: The coupon that the issue pays, such as a `StepCoupon`.
        principal: The issue's claim in default, in money.
        rank: The issue's place in the queue in default: 1 is paid first. Tranches of one rank share
            in proportion to their principal.

    Example:
        >>> senior = psd.perpetual.Tranche(psd.perpetual.FixedCoupon(3.0), principal=45.0, rank=1)
    """

    coupon: Obligation = eqx.field()
    principal: Float[Array, "..."] = checked_field(POSITIVE)
    rank: int = eqx.field(static=True)

    def __init__(self, coupon: Obligation, principal: Numbers, rank: int) -> None:
        if not isinstance(coupon, Obligation):
            raise TypeError(f"coupon must be such as FixedCoupon(3.0), not {coupon!r:.40}.")
        self.coupon, self.rank = coupon, operator.index(rank)
        set_fields(self, principal=principal)


class TrancheClaims(Result):
    """The value of each issue of a firm's debt, in the order in which they were given.

    Attributes:
        values: Each tranche's value, in money. They add up to `total.debt`.
        credit_spreads: Each tranche's coupon today over its value, less the rate.
        total: The claims on the firm, with all the tranches as its debt.
        status: A `Status` code.
    """

    values: tuple[Float[Array, "*batch"], ...]
    credit_spreads: tuple[Float[Array, "*batch"], ...]
    total: Claims

    def _columns(self) -> dict[str, Any]:
        values = {f"value_{k}": x for k, x in enumerate(self.values)}
        spreads = {f"credit_spread_{k}": x for k, x in enumerate(self.credit_spreads)}
        return values | spreads | self.total._columns()


def value_tranches(
    tranches: Sequence[Tranche],
    firm: AnyFirm,
    rate: Numbers,
    *,
    default: Numbers | Literal["optimal", "cash_flow"] = "optimal",
    method: FiniteDifference | None = None,
) -> TrancheClaims:
    """Value each of a firm's issues of perpetual debt, which all default together.

    In default the assets, less the costs of bankruptcy, repay principal in the order of rank.
    The lenders then own the firm, so anything beyond all the principal goes to the lowest rank.

    Args:
        tranches: All that the firm owes.
        firm: A `Firm`, a `DiffusionFirm` or a `RegimeFirm`.
        rate: The risk-free rate: a decimal a year, continuously compounded.
        default: As for `value`, and so is `method`.

    Returns:
        `TrancheClaims`, in money.

    Example:
        >>> senior = psd.perpetual.Tranche(psd.perpetual.FixedCoupon(3.0), principal=45.0, rank=1)
        >>> junior = psd.perpetual.Tranche(psd.perpetual.FixedCoupon(2.0), principal=25.0, rank=2)
        >>> issues = psd.perpetual.value_tranches([senior, junior], firm, rate=0.06)
        >>> print(f"{issues.values[0]:.2f} {issues.values[1]:.2f} {issues.total.debt:.2f}")
        43.67 25.72 69.39
    """
    is_list = isinstance(tranches, list | tuple) and len(tranches) > 0
    if not is_list or not all(isinstance(x, Tranche) for x in tranches):
        raise TypeError("tranches must be a list with at least one Tranche, and nothing else.")
    check_kinds(tranches[0].coupon, firm)
    variant = Departures(default, method=method)
    return _value_tranches(tuple(tranches), firm, as_floats(rate, "rate"), variant)


@for_batches_of_any_size
@jax.jit
def _value_tranches(
    tranches: tuple[Tranche, ...], firm: AnyFirm, rate: Array, variant: Departures
) -> TrancheClaims:
    return solve_each_firm(_of_one_firm, firm, tranches=tranches, rate=rate, variant=variant)


def _paid_in_default(
    tranches: Sequence[Tranche], tranche: Tranche, firm: AnyFirm, assets: Array
) -> Array:
    """Return one tranche's part of what the lenders recover from these assets."""
    ahead = sum(x.principal for x in tranches if x.rank < tranche.rank)
    alongside = sum(x.principal for x in tranches if x.rank == tranche.rank)
    paid = recovered_in_default(firm, assets) - ahead
    # The most senior rank has no floor and the most junior no cap, so that the parts always add up
    # to the whole recovery.
    if tranche.rank > min(x.rank for x in tranches):
        paid = jnp.where(paid > 0, paid, 0)
    if tranche.rank < max(x.rank for x in tranches):
        paid = jnp.where(paid < alongside, paid, alongside)
    return paid * tranche.principal / alongside


def _of_one_firm(
    tranches: tuple[Tranche, ...], firm: AnyFirm, rate: Array, variant: Departures
) -> TrancheClaims:
    """Do what `value_tranches` does, for a single firm rather than a batch."""
    coupons = [tranche.coupon for tranche in tranches]
    model = model_of(functools.reduce(operator.add, coupons), firm, rate, variant)
    boundary = find_boundary(model, variant)
    total = claims_at(model, variant, boundary)
    payoffs = [functools.partial(_paid_in_default, tranches, tranche) for tranche in tranches]
    streams = model.streams(boundary.value, coupons, payoffs)

    values, boundary_today = streams.coupons + streams.payoffs, model.in_force(boundary.value)
    payments = jnp.stack([coupon.payment(model, model.today, boundary_today) for coupon in coupons])
    spreads = jnp.where(values == 0, 0, payments / jnp.where(values == 0, 1, values) - rate)
    status = first_failure(
        first_status({Status.INVALID: ~all_valid(tranches)}),
        total.status,
        first_status({Status.INACCURATE: is_too_rough(streams.error, variant)}, streams.status),
    )
    status = jnp.where(failed(status), status, total.status)
    return TrancheClaims(status, tuple(values), tuple(spreads), replaced(total, status=status))
