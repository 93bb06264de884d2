"""Where the firm defaults, under each variant of the model."""

import functools
from typing import Literal, NamedTuple, cast, get_args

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
from psdjax.perpetual.firm import AnyFirm, Firm, RegimeFirm, lost_in_default
from psdjax.perpetual.numerical import Diffusive
from psdjax.perpetual.regimes import Switching
from psdjax.perpetual.retirement import Bonds, Retirement, rolled_over
from psdjax.perpetual.solver import AbstractOneRegimeSolver, AbstractSolver


class Departures(Checked):
    """How a valuation departs from perpetual debt with optimal default."""

    boundary: Float[Array, "..."] | None = checked_field(FINITE)
    maturity: Float[Array, "..."] | None = checked_field(POSITIVE)
    principal: Float[Array, "..."] | None = checked_field(NON_NEGATIVE)
    retirement: Retirement = eqx.field(static=True)
    on_shortfall: bool = eqx.field(static=True)
    method: FiniteDifference | None

    def __init__(
        self,
        default: Numbers | Literal["optimal", "cash_flow"] = "optimal",
        maturity: Numbers | None = None,
        principal: Numbers | None = None,
        method: FiniteDifference | None = None,
        retirement: str = "proportional",
    ) -> None:
        if retirement not in get_args(Retirement):
            raise ValueError(f'retirement must be "proportional" or "even", not {retirement!r}.')
        if retirement == "even" and maturity is None:
            raise ValueError('retirement="even" needs the maturity of each new bond.')
        self.retirement = cast(Retirement, retirement)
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


def model_of(debt: Obligation, firm: AnyFirm, rate: Array, variant: Departures) -> AbstractSolver:
    """Return the method that solves this problem, or refuse a variant that none of them can."""
    cells = (variant.method or FiniteDifference()).cells
    if variant.method is None and isinstance(firm, Firm) and debt.has_formula:
        return Geometric(debt, firm, rate)
    if variant.retirement == "even":
        raise ValueError(
            'retirement="even" needs the closed form: a Firm, with fixed, step, linear or rating '
            "coupons, and no method=."
        )
    if not isinstance(firm, RegimeFirm):
        return Diffusive.meshed(debt, firm, rate, cells or 64)
    if variant.maturity is not None:
        raise ValueError("A RegimeFirm's debt is perpetual, and cannot have a maturity.")
    if debt.is_circular:
        raise ValueError(
            "This coupon depends on the default boundary, and a RegimeFirm has one for each "
            "regime. Give its thresholds outright, as RatingCoupon.frozen does."
        )
    return Switching.meshed(debt, firm, rate, cells or 72)


def standing(model: AbstractSolver, variant: Departures) -> Array:
    """Whether the inputs describe a problem at all."""
    valid = all_valid((model.debt, model.firm, variant)) & FINITE.holds(model.rate)
    return first_status({Status.INVALID: ~valid}, model.status)


class Split(NamedTuple):
    debt: Array
    tax_benefit: Array
    bankruptcy_cost: Array
    repayment: Array  # principal retired a year, less what the debt that replaces it raises
    error: Array
    status: Array


def recovered_in_default(firm: AnyFirm, assets: Array) -> Array:
    """Return what is left of these assets for the lenders."""
    return assets - lost_in_default(firm, assets)


def split_at(model: AbstractSolver, variant: Departures, boundary: Array) -> Split:
    """Return the claims if the firm defaults at `boundary`, and outsiders know it."""
    if variant.maturity is not None:
        assert isinstance(model, AbstractOneRegimeSolver)
        return _split_and_pasting(model, variant, boundary)[0]
    streams = model.streams(boundary, [model.debt], [recovered_in_default, lost_in_default])
    (coupons,), (recovered, lost) = streams.coupons, streams.payoffs
    tax_benefit, repayment = model.firm.tax * coupons, jnp.zeros_like(coupons)
    return Split(coupons + recovered, tax_benefit, lost, repayment, streams.error, streams.status)


def _split_and_pasting(
    model: AbstractOneRegimeSolver, variant: Departures, boundary: Array
) -> tuple[Split, Array]:
    """Return the claims, and the slope of equity at the boundary over that of the assets."""
    firm, legs = model.firm, model.legs(boundary, model.rate)
    assets_at = functools.partial(model.measure, "assets")
    at_boundary, assets_slope = jax.jvp(assets_at, (boundary,), (jnp.ones_like(boundary),))
    # The first of each pair is for the value today, and the second for the slope at the boundary.
    assets = jnp.stack([model.assets_at_default(boundary), at_boundary])
    lost = jax.vmap(functools.partial(lost_in_default, firm))(assets)
    perpetual, zero = Bonds.at_discount(legs, model.rate), jnp.zeros_like(boundary)

    debt, repayment = perpetual.value(assets - lost, zero), zero
    error, status = legs.error, legs.status
    if variant.maturity is not None:
        rolling = rolled_over(model, boundary, variant.maturity, variant.retirement)
        new, principal = rolling.newly_issued, variant.principal
        if principal is None:  # so that new bonds are issued at par
            principal = new.value(assets - lost, zero)[0] / (1 - new.principal[0])
        debt = rolling.outstanding.value(assets - lost, principal)
        repayment = (principal - new.value(assets - lost, principal)[0]) / variant.maturity
        error, status = jnp.maximum(error, rolling.error), first_failure(status, rolling.status)

    tax_benefit, bankruptcy_cost = firm.tax * perpetual.coupons, lost * perpetual.default
    equity_slope = assets_slope + (tax_benefit - bankruptcy_cost - debt)[1]
    split = Split(debt[0], tax_benefit[0], bankruptcy_cost[0], repayment, error, status)
    return split, equity_slope / assets_slope


def find_boundary(model: AbstractSolver, variant: Departures) -> Solution:
    """Return where the firm defaults. For a firm with regimes that may be a list."""
    if variant.boundary is not None:
        reached = variant.boundary > model.lowest
        return Solution(jnp.int32(Status.OK), jnp.where(reached, variant.boundary, model.lowest))
    if variant.on_shortfall and isinstance(model, Switching):
        regimes = jnp.arange(len(model.multiples))
        each = jax.vmap(lambda regime: _shortfall_in(model.in_regime(regime)))(regimes)
        return Solution(first_failure(*each.status), each.value)
    if variant.on_shortfall:
        return _first_shortfall(model, model.today)
    if variant.maturity is None and (isinstance(model, Geometric) or not model.debt.is_circular):
        return model.optimal_boundary()
    # The flow depends on the boundary: find the one at which equity then pastes smoothly
    # (Manso et al. 2004, equation 22). The asinh tames the slope at very low boundaries.
    assert isinstance(model, AbstractOneRegimeSolver)
    rounding = 1e6 * float(jnp.finfo(model.rate.dtype).eps)  # of inverting a Laplace transform
    return find_root(
        lambda x: jnp.arcsinh(_split_and_pasting(model, variant, x)[1]),
        model.span,
        cells=6,
        noise=min(rounding, 1e-4) if variant.retirement == "even" else 0.0,
    )


def _shortfall_in(model: Switching) -> Solution:
    """Return one regime's boundary. If it is above today's state, it still affects the others."""
    is_short = model.net_flow(model.today, model.today) <= 0
    return _first_shortfall(model, jnp.where(is_short, model.nodes[-1], model.today))


def _first_shortfall(model: AbstractSolver, top: Array) -> Solution:
    """Return the highest state, up to `top`, at which the net flow is not positive."""
    lowest = model.lowest
    breaks = model.debt.breaks(model, model.today)
    inner = jnp.where(breaks > lowest, jnp.where(breaks < top, breaks, top), lowest)
    edges = jnp.sort(jnp.concatenate([lowest[None], inner, top[None]]))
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
