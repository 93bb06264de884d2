"""The inputs and the result that the two methods for debt that matures have in common."""

from typing import NamedTuple

import equinox as eqx
from jaxtyping import Array, Float

from psdjax._status import Status, first_status
from psdjax.numerics import FiniteDifference
from psdjax.numerics.arrays.conversion import Numbers
from psdjax.numerics.arrays.declarations import (
    FINITE,
    NON_NEGATIVE,
    POSITIVE,
    Checked,
    all_valid,
    checked_field,
    set_fields,
)
from psdjax.numerics.special import mean_decay
from psdjax.perpetual.coupons import Obligation
from psdjax.perpetual.firm import AnyFirm, Firm


class IntegralEquation(eqx.Module):
    """The `method` that solves the default boundary's integral equation, and tries nothing else.

    It takes a `Firm` with no `bankruptcy_cost`, and fixed, step and linear coupons. Where the
    shareholders' net flow falls as the assets rise, the status is `SEVERAL_REGIONS`.

    Attributes:
        nodes: How many times to maturity the boundary is solved at.
        tolerance: The largest error estimate that passes, as a share of the assets.

    Example:
        >>> method = psd.term.IntegralEquation(nodes=10)
        >>> print(f"{psd.term.value(consol, firm, 0.06, 7.0, 70.0, method=method).debt:.2f}")
        65.47
    """

    nodes: int = eqx.field(static=True, default=16)
    tolerance: float = eqx.field(static=True, default=1e-4)

    def __check_init__(self) -> None:
        if not (isinstance(self.nodes, int) and 6 <= self.nodes <= 64):
            raise ValueError(f"nodes must be an integer from 6 to 64, not {self.nodes!r}.")
        if not self.tolerance > 0:
            raise ValueError(f"tolerance must be positive, not {self.tolerance!r}.")


Method = FiniteDifference | IntegralEquation


class Terms(Checked):
    """The debt's maturity in years, the principal that is due then, and the method of solution."""

    maturity: Float[Array, "..."] = checked_field(POSITIVE)
    principal: Float[Array, "..."] = checked_field(NON_NEGATIVE)
    method: Method | None

    def __init__(self, maturity: Numbers, principal: Numbers, method: Method | None) -> None:
        if not isinstance(method, Method | None):
            raise TypeError(
                "method must be None, psd.FiniteDifference() or psd.term.IntegralEquation()."
            )
        set_fields(self, maturity=maturity, principal=principal)
        self.method = method


class Valuation(NamedTuple):
    """The results of either method for one firm. Values are in money."""

    status: Array
    equity: Array
    debt: Array
    default_probability: Array
    times: Array  # in years from today
    boundaries: Array  # the default boundary at each of the times, the first of which is today
    coupon: Array  # today's coupon, in money a year
    error: Array  # the estimated error of the equity or of the debt, whichever is greater


def input_status(debt: Obligation, firm: AnyFirm, rate: Array, terms: Terms) -> Array:
    """Return a status that says whether the inputs are in range and the problem is well posed."""
    is_valid = all_valid((debt, firm, terms)) & FINITE.holds(rate)
    # The drift may equal the rate. The firm then pays nothing out, as in Merton's model.
    outgrows = isinstance(firm, Firm) and firm.drift > rate
    return first_status({Status.INVALID: ~is_valid, Status.ILL_POSED: outgrows})


def annuity(rate: Array, years: Array) -> Array:
    """Return the value of 1 a year for these years, at a rate that may be zero."""
    return years * mean_decay(rate * years)[0]
