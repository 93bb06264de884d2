"""Where the firm defaults, under each variant of the model."""

import functools
from typing import Literal, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from psdjax._status import Solution, Status, failed, first_failure, first_status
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
from psdjax.numerics.solvers.roots import find_root
from psdjax.perpetual.closed_form import Geometric
from psdjax.perpetual.coupons import Obligation
from psdjax.perpetual.firm import AnyFirm, Firm
from psdjax.perpetual.numerical import Diffusive
from psdjax.perpetual.solver import AbstractSolver


class Variant(Checked):
    """How a valuation departs from perpetual debt with optimal default."""

    boundary: Float[Array, "..."] | None = checked_field(FINITE)
    maturity: Float[Array, "..."] | None = checked_field(POSITIVE)
    principal: Float[Array, "..."] | None = checked_field(NON_NEGATIVE)
    on_shortfall: bool = eqx.field(static=True)
    method: FiniteDifference | None

    def __init__(
        self,
        default: Numbers | Literal["optimal", "cash_flow"] = "optimal",
        maturity: Numbers | None = None,
        principal: Numbers | None = None,
        method: FiniteDifference | None = None,
    ) -> None:
        if isinstance(default, str) and default not in ("optimal", "cash_flow"):
            raise ValueError(f'default must be "optimal", "cash_flow" or a level, not {default!r}.')
        if principal is not None and maturity is None:
            raise ValueError("principal is repaid only by debt that has a maturity.")
        if not isinstance(method, FiniteDifference | None):
            raise TypeError("method must be None or psd.FiniteDifference().")
        named = isinstance(default, str)
        self.on_shortfall, self.method = named and default == "cash_flow", method
        if self.on_shortfall and maturity is not None:
            raise ValueError('default="cash_flow" is defined for perpetual debt only.')
        set_fields(
            self, boundary=None if named else default, maturity=maturity, principal=principal
        )


def model_of(debt: Obligation, firm: AnyFirm, rate: Array, variant: Variant) -> AbstractSolver:
    if variant.method is None and isinstance(firm, Firm) and debt.has_formula:
        return Geometric(debt, firm, rate)
    return Diffusive.meshed(debt, firm, rate, (variant.method or FiniteDifference()).cells or 64)


def standing(model: AbstractSolver, variant: Variant) -> Array:
    """Whether the inputs describe a problem at all."""
    valid = all_valid((model.debt, model.firm, variant)) & FINITE.holds(model.rate)
    return first_status({Status.INVALID: ~valid}, model.status)


class Split(NamedTuple):
    debt: Array
    tax_benefit: Array
    bankruptcy_cost: Array
    repayment: Array  # principal retired a year, less what the debt that replaces it raises
    pasting: Array  # the slope of equity at the boundary, over that of the assets
    error: Array
    status: Array


def split_at(model: AbstractSolver, variant: Variant, boundary: Array) -> Split:
    """The claims if the firm defaults at `boundary`, and outsiders know it."""
    tax, loss = model.firm.tax, model.firm.bankruptcy_loss
    assets_at = functools.partial(model.measure, "assets")
    at_boundary, assets_slope = jax.jvp(assets_at, (boundary,), (jnp.ones_like(boundary),))
    left = jnp.where(model.today > boundary, at_boundary, assets_at(model.today))
    legs = own = model.legs(boundary, model.rate)
    retired = jnp.zeros_like(left)
    if variant.maturity is not None:
        retired = 1 / variant.maturity
        own = model.legs(boundary, model.rate + retired)

    # Leland (1998): debt is discounted at the rate plus the share retired, and repaid as it goes.
    repaid_share = retired / (model.rate + retired)
    debt = own.coupons + (1 - loss) * left * own.default
    principal = debt / (1 - repaid_share * (1 - own.default))
    if variant.principal is not None:
        principal = variant.principal
    repaid = repaid_share * principal
    debt += repaid * (1 - own.default)
    debt_slope = own.coupons_slope + ((1 - loss) * at_boundary - repaid) * own.default_slope
    firm_slope = assets_slope + tax * legs.coupons_slope - loss * at_boundary * legs.default_slope
    return Split(
        debt=debt,
        tax_benefit=tax * legs.coupons,
        bankruptcy_cost=loss * left * legs.default,
        repayment=retired * (principal - debt),
        pasting=(firm_slope - debt_slope) / assets_slope,
        error=jnp.maximum(legs.error, own.error),
        status=first_failure(legs.status, own.status),
    )


def find_boundary(model: AbstractSolver, variant: Variant) -> Solution:
    if variant.boundary is not None:
        reached = variant.boundary > model.lowest
        return Solution(jnp.int32(Status.OK), jnp.where(reached, variant.boundary, model.lowest))
    if variant.on_shortfall:
        return _first_shortfall(model)
    if variant.maturity is None and (isinstance(model, Geometric) or not model.debt.is_circular):
        return model.optimal_boundary()
    # The flow depends on the boundary: find the one at which equity then pastes smoothly
    # (Manso et al. 2004, equation 22). The asinh tames the slope at very low boundaries.
    return find_root(
        lambda x: jnp.arcsinh(split_at(model, variant, x).pasting), model.span, cells=6
    )


def _first_shortfall(model: AbstractSolver) -> Solution:
    """The highest state, up to today's, at which the net flow is not positive."""
    lowest = model.lowest
    breaks = model.debt.breaks(model, model.today)
    inner = jnp.where(breaks > lowest, jnp.where(breaks < model.today, breaks, model.today), lowest)
    edges = jnp.sort(jnp.concatenate([lowest[None], inner, model.today[None]]))
    scale = jax.lax.stop_gradient(model.rate * jnp.abs(model.measure("assets", model.today)))

    def highest_between(low: Array, high: Array) -> tuple[Array, Array]:
        inset = jax.lax.stop_gradient((high - low) * jnp.finfo(high.dtype).eps ** 0.7)

        def down(share: Array) -> Array:
            return high - inset - share * (high - low - 2 * inset)

        root = find_root(lambda x: model.net_flow(x, x) / scale, down, cells=4, skip=low >= high)
        short_at_top = (low < high) & (model.net_flow(high - inset, high - inset) <= 0)
        found = jnp.where(short_at_top, high, jnp.where(failed(root.status), lowest, root.value))
        return found, ~short_at_top & (root.status == Status.NOT_CONVERGED)

    found, stuck = jax.vmap(highest_between)(edges[:-1], edges[1:])
    boundary = found[jnp.argmax(found)]
    doubt = (stuck & (edges[1:] > boundary)).any()
    return Solution(first_status({Status.NOT_CONVERGED: doubt}), boundary)
