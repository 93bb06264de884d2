"""Performance-sensitive debt as a screening device (Manso et al. 2010, section 6).

Lenders cannot see whether a firm's growth is low or high. They offer two contracts: a fixed coupon,
and one that rises as the cash flow falls. The menu separates the two types of firm if each prefers
the contract that was priced for it.
"""

import functools
from typing import Literal

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from psdjax._status import Result, Status, failed, first_failure, first_status
from psdjax.numerics.arrays.conversion import Numbers, as_floats
from psdjax.numerics.arrays.declarations import FINITE, POSITIVE, SHARE, checked
from psdjax.numerics.solvers.batches import solve_each
from psdjax.numerics.solvers.roots import find_root
from psdjax.perpetual.boundary import Departures
from psdjax.perpetual.coupons import FixedCoupon, LinearCoupon, Obligation
from psdjax.perpetual.debt_and_equity import claims_of
from psdjax.perpetual.financing import shift_to_raise
from psdjax.perpetual.firm import Firm


class Screening(Result):
    """A menu of two contracts that each raise the amount, from the firm that chooses it.

    Attributes:
        fixed: The contract that the low-growth firm takes.
        sensitive: The contract that the high-growth firm takes. Its coupon is stated in terms of
            the assets of such a firm.
        low_slack: What the low-growth manager would lose by taking the other: equation (16).
        high_slack: What the high-growth manager would lose by taking the other: equation (17).
        status: A `Status` code; `NO_EQUILIBRIUM` if either would gain.
    """

    fixed: FixedCoupon
    sensitive: LinearCoupon
    low_slack: Float[Array, "*batch"]
    high_slack: Float[Array, "*batch"]


def screening(
    *,
    cash_flow: Numbers,
    volatility: Numbers,
    low_drift: Numbers,
    high_drift: Numbers,
    rate: Numbers,
    amount: Numbers,
    bankruptcy_loss: Numbers,
    market_weight: Numbers = 0.0,
    contract: Literal["flattest", "deterrent"] = "flattest",
) -> Screening:
    """Find the separating equilibrium between two firms that differ only in their hidden growth.

    As in the paper there is no tax, and the linear coupon has no floor.

    Args:
        cash_flow: Each firm's cash flow today.
        volatility: The volatility of that cash flow.
        low_drift: The growth of the low type.
        high_drift: The growth of the high type: above the low type's and below the rate.
        rate: The risk-free rate.
        amount: What each firm must raise.
        bankruptcy_loss: The share of the assets lost at default.
        market_weight: The manager's weight on market capitalisation, against the true value of
            the equity. It is 1 − φ in the paper.
        contract: `"flattest"`: the least slope that separates, which the paper selects.
            `"deterrent"`: Theorem 4's, on which the low type would default at once.

    Returns:
        A `Screening`.

    Example:
        >>> menu = psd.perpetual.screening(
        ...     cash_flow=5.0, volatility=0.25, low_drift=0.0, high_drift=0.02, rate=0.06,
        ...     amount=30.0, bankruptcy_loss=0.25, market_weight=0.1,
        ... )
        >>> psd.Status(menu.status.item()).name
        'OK'
    """
    if contract not in ("flattest", "deterrent"):
        raise ValueError(f'contract must be "flattest" or "deterrent", not {contract!r}.')
    inputs = {
        "cash_flow": checked(cash_flow, "cash_flow", POSITIVE),
        "volatility": checked(volatility, "volatility", POSITIVE),
        "low_drift": checked(low_drift, "low_drift", FINITE),
        "high_drift": checked(high_drift, "high_drift", FINITE),
        "rate": as_floats(rate, "rate"),
        "amount": checked(amount, "amount", POSITIVE),
        "loss": checked(bankruptcy_loss, "bankruptcy_loss", SHARE),
        "weight": checked(market_weight, "market_weight", SHARE),
    }
    gap = jnp.subtract(*jnp.broadcast_arrays(inputs["high_drift"], inputs["low_drift"]))
    POSITIVE.check(gap, "(high_drift - low_drift)")
    return _screening(inputs, contract)


@functools.partial(jax.jit, static_argnames="contract")
def _screening(inputs: dict[str, Array], contract: str) -> Screening:
    return solve_each(functools.partial(_screen, contract), **inputs)


def _screen(
    contract: str,
    cash_flow: Array,
    volatility: Array,
    low_drift: Array,
    high_drift: Array,
    rate: Array,
    amount: Array,
    loss: Array,
    weight: Array,
) -> Screening:
    """Do what `screening` does, for a single pair of firms rather than a batch."""
    low, high = (
        Firm(cash_flow / (rate - drift), drift, volatility, 0.0, loss)
        for drift in (low_drift, high_drift)
    )
    low_power, high_power = low.powers(rate)[0], high.powers(rate)[0]

    def equity(debt: Obligation, firm: Firm) -> Array:
        return claims_of(debt, firm, rate, Departures()).equity

    # Find the fixed coupon that raises the amount from each type, when its type is known.
    fixed_coupons = [shift_to_raise(FixedCoupon(0.0), firm, rate, amount) for firm in (low, high)]
    fixed = FixedCoupon(fixed_coupons[0].value)
    low_equity = equity(fixed, low)

    def sensitive(boundary: Array) -> LinearCoupon:
        """Return the linear contract that raises the amount from a high type that defaults here."""
        default = (boundary / high.assets) ** high_power
        # This is the value, with no default, of the fixed coupon that has the same boundary.
        perpetuity = boundary * (1 + high_power) / high_power
        # By equation (10), equity is λ times that under the fixed coupon with the same boundary. It
        # must also be the assets less the amount and the cost of bankruptcy, which gives λ.
        multiple = (high.assets - amount - loss * boundary * default) / (
            high.assets - boundary * default - perpetuity * (1 - default)
        )
        return LinearCoupon(multiple * perpetuity * rate, (multiple - 1) * (rate - high_drift))

    def slacks(debt: LinearCoupon) -> tuple[Array, Array]:
        """Return what the low and the high type's managers would lose by swapping contracts."""
        high_equity = equity(debt, high)
        # Equation (15): the low type is charged as if its cash flow came from the high type.
        mimicking = equity(LinearCoupon(debt.intercept, debt.slope * high.assets / low.assets), low)
        return (
            low_equity - (1 - weight) * mimicking - weight * high_equity,
            high_equity - (1 - weight) * equity(fixed, high) - weight * low_equity,
        )

    if contract == "deterrent":
        # With this boundary for the high type, the low type's would be at its assets today.
        boundary = low.assets * high_power * (1 + low_power) / (low_power * (1 + high_power))
        search_status = jnp.int32(Status.OK)
    else:
        # Start from the high type's boundary under a fixed coupon, where the slope is 0. Raise it,
        # and so the slope, until the low type no longer gains by mimicking.
        flat_boundary = fixed_coupons[1].value * high_power / ((1 + high_power) * rate)
        root = find_root(
            lambda boundary: slacks(sensitive(boundary))[0] / amount,
            lambda share: flat_boundary + 0.999 * share * (high.assets - flat_boundary),
            cells=8,
            skip=failed(fixed_coupons[1].status),
        )
        boundary, search_status = root.value, root.status

    debt = sensitive(boundary)
    low_slack, high_slack = slacks(debt)
    rounding = 1e3 * jnp.finfo(amount.dtype).eps * high.assets
    separates = (jnp.minimum(low_slack, high_slack) >= -rounding) & (debt.slope >= 0)
    input_faults = {
        Status.ILL_POSED: rate <= high_drift,
        Status.INVALID: ~(SHARE.holds(weight) & (high_drift > low_drift)),
    }
    outcome = first_status(
        {Status.NO_EQUILIBRIUM: (search_status == Status.NO_ROOT) | ~separates}, search_status
    )
    status = first_failure(
        first_status(input_faults), fixed_coupons[0].status, fixed_coupons[1].status, outcome
    )
    return Screening(status, fixed, debt, low_slack, high_slack)
