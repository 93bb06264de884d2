"""The value of a firm's debt and equity, and where it defaults."""

import functools
from typing import Literal, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from psdjax._status import Result, Solution, Status, failed, first_failure, first_status
from psdjax.numerics.batches import solve_each
from psdjax.numerics.checks import (
    FINITE,
    NON_NEGATIVE,
    POSITIVE,
    Checked,
    all_valid,
    checked,
    checked_field,
    set_fields,
)
from psdjax.numerics.fields import Numbers, as_floats
from psdjax.numerics.roots import find_root
from psdjax.perpetual.closed_form import Geometric
from psdjax.perpetual.coupons import Obligation
from psdjax.perpetual.firm import AnyFirm, Firm
from psdjax.perpetual.model import Model
from psdjax.perpetual.numerical import Diffusive


class Claims(Result):
    """Who owns how much of a firm. Values are in the firm's money.

    `firm = debt + equity = assets + tax_benefit − bankruptcy_cost`. A firm at or below its
    boundary defaults today: its equity is 0 and its debt is the assets less the loss.

    Attributes:
        default_boundary: The state at default: a `Firm`'s assets, a `DiffusionFirm`'s cash flow.
            If there is no default it is 0 for the first, and minus infinity for the second.
        assets: The value of the firm with no debt.
        default_assets: The assets at the boundary.
        credit_spread: Today's payments to the lenders over the debt's value, less the rate.
        error: An estimate of the error in the values; 0 for a closed form.
        status: A `Status` code.
    """

    debt: Float[Array, "*batch"]
    equity: Float[Array, "*batch"]
    firm: Float[Array, "*batch"]
    default_boundary: Float[Array, "*batch"]
    tax_benefit: Float[Array, "*batch"]
    bankruptcy_cost: Float[Array, "*batch"]
    assets: Float[Array, "*batch"]
    default_assets: Float[Array, "*batch"]
    credit_spread: Float[Array, "*batch"]
    error: Float[Array, "*batch"]

    @property
    def leverage(self) -> Float[Array, "*batch"]:
        """Debt as a share of the firm's value."""
        return self.debt / self.firm


class FiniteDifference(eqx.Module):
    """Solve on the finite-difference engine, even where there is a closed form.

    Attributes:
        cells: The number of cells, before they are subdivided for extrapolation.
        tolerance: The largest error estimate that passes, as a share of the assets. The default
            is 1e-6, or 1e-3 in float32.
    """

    cells: int = eqx.field(static=True, default=64)
    tolerance: float | None = eqx.field(static=True, default=None)

    def __check_init__(self) -> None:
        if self.cells < 16:
            raise ValueError(f"Use at least 16 cells, not {self.cells}.")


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
            raise TypeError("method must be None or perpetual.FiniteDifference().")
        named = isinstance(default, str)
        self.on_shortfall, self.method = named and default == "cash_flow", method
        if self.on_shortfall and maturity is not None:
            raise ValueError('default="cash_flow" is defined for perpetual debt only.')
        set_fields(
            self, boundary=None if named else default, maturity=maturity, principal=principal
        )


def value(
    debt: Obligation,
    firm: AnyFirm,
    rate: Numbers,
    *,
    default: Numbers | Literal["optimal", "cash_flow"] = "optimal",
    maturity: Numbers | None = None,
    principal: Numbers | None = None,
    method: FiniteDifference | None = None,
) -> Claims:
    """Value a firm's debt and equity (Manso, Strulovici and Tchistyi 2004, 2010).

    Args:
        debt: All that the firm owes. Add obligations with `+`.
        firm: A `Firm` or a `DiffusionFirm`.
        rate: The risk-free rate. It must be positive, and above the firm's growth.
        default: `"optimal"`: when it suits the shareholders. `"cash_flow"`: when cash flow no
            longer covers the coupon after tax. A number: at that state.
        maturity: The debt's average life in years. 1 / maturity of it is retired at par each year
            and replaced by more of the same (Leland 1998). None is perpetual.
        principal: The par amount of debt with a maturity. None: it is issued at par today.
        method: By default a closed form where there is one, and otherwise `FiniteDifference()`.
    """
    check_kinds(debt, firm)
    return _value(
        debt, firm, as_floats(rate, "rate"), Variant(default, maturity, principal, method)
    )


def default_probability(
    debt: Obligation,
    firm: AnyFirm,
    rate: Numbers,
    horizon: Numbers,
    *,
    default: Numbers | Literal["optimal", "cash_flow"] = "optimal",
    maturity: Numbers | None = None,
    principal: Numbers | None = None,
    method: FiniteDifference | None = None,
) -> Solution:
    """The probability of default within `horizon` years, under the measure of the firm's drift.

    The other arguments are those of `value`.
    """
    check_kinds(debt, firm)
    variant, years = (
        Variant(default, maturity, principal, method),
        checked(horizon, "horizon", NON_NEGATIVE),
    )
    return _default_probability(debt, firm, as_floats(rate, "rate"), variant, years)


def check_kinds(debt: object, firm: object) -> None:
    if not isinstance(debt, Obligation) or not isinstance(firm, AnyFirm):
        kinds = f"{type(debt).__name__} and {type(firm).__name__}"
        raise TypeError(f"Expected a coupon and a firm, in that order, not {kinds}.")


@jax.jit
def _value(debt: Obligation, firm: AnyFirm, rate: Array, variant: Variant) -> Claims:
    return solve_each(claims_of, debt=debt, firm=firm, rate=rate, variant=variant)


@jax.jit
def _default_probability(
    debt: Obligation, firm: AnyFirm, rate: Array, variant: Variant, horizon: Array
) -> Solution:
    def solve(
        debt: Obligation, firm: AnyFirm, rate: Array, variant: Variant, horizon: Array
    ) -> Solution:
        model = model_of(debt, firm, rate, variant)
        boundary = _boundary(model, variant)
        chance = model.default_probability(boundary.value, horizon)
        invalid = first_status({Status.INVALID: ~NON_NEGATIVE.holds(horizon)})
        status = first_failure(invalid, standing(model, variant), boundary.status, chance.status)
        return Solution(status, chance.value)

    return solve_each(solve, debt=debt, firm=firm, rate=rate, variant=variant, horizon=horizon)


def model_of(debt: Obligation, firm: AnyFirm, rate: Array, variant: Variant) -> Model:
    if variant.method is None and isinstance(firm, Firm) and debt.has_formula:
        return Geometric(debt, firm, rate)
    return Diffusive.meshed(debt, firm, rate, (variant.method or FiniteDifference()).cells)


def standing(model: Model, variant: Variant) -> Array:
    """Whether the inputs describe a problem at all."""
    valid = all_valid((model.debt, model.firm, variant)) & FINITE.holds(model.rate)
    return first_status({Status.INVALID: ~valid}, model.status)


class _Split(NamedTuple):
    debt: Array
    tax_benefit: Array
    bankruptcy_cost: Array
    repayment: Array  # principal retired a year, less what the debt that replaces it raises
    pasting: Array  # the slope of equity at the boundary, over that of the assets
    error: Array
    status: Array


def _split(model: Model, variant: Variant, boundary: Array) -> _Split:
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
    return _Split(
        debt=debt,
        tax_benefit=tax * legs.coupons,
        bankruptcy_cost=loss * left * legs.default,
        repayment=retired * (principal - debt),
        pasting=(firm_slope - debt_slope) / assets_slope,
        error=jnp.maximum(legs.error, own.error),
        status=first_failure(legs.status, own.status),
    )


def _boundary(model: Model, variant: Variant) -> Solution:
    if variant.boundary is not None:
        reached = variant.boundary > model.lowest
        return Solution(jnp.int32(Status.OK), jnp.where(reached, variant.boundary, model.lowest))
    if variant.on_shortfall:
        return _first_shortfall(model)
    if variant.maturity is None and (isinstance(model, Geometric) or not model.debt.is_circular):
        return model.optimal_boundary()
    # The flow depends on the boundary: find the one at which equity then pastes smoothly
    # (Manso et al. 2004, equation 22). The asinh tames the slope at very low boundaries.
    return find_root(lambda x: jnp.arcsinh(_split(model, variant, x).pasting), model.span, cells=6)


def _first_shortfall(model: Model) -> Solution:
    """The highest state, up to today's, at which the net flow is not positive."""
    lowest = model.lowest
    breaks = jnp.zeros(0) if model.debt.is_circular else model.debt.breaks(model, model.today)
    inner = jnp.where(breaks > lowest, jnp.where(breaks < model.today, breaks, model.today), lowest)
    edges = jnp.sort(jnp.concatenate([lowest[None], inner, model.today[None]]))
    scale = jax.lax.stop_gradient(model.rate * jnp.abs(model.measure("assets", model.today)))

    def highest_between(low: Array, high: Array) -> Array:
        inset = jax.lax.stop_gradient((high - low) * jnp.finfo(high.dtype).eps ** 0.7)

        def down(share: Array) -> Array:
            return high - inset - share * (high - low - 2 * inset)

        root = find_root(lambda x: model.net_flow(x, x) / scale, down, cells=4, skip=low >= high)
        short_at_top = (low < high) & (model.net_flow(high - inset, high - inset) <= 0)
        return jnp.where(short_at_top, high, jnp.where(failed(root.status), lowest, root.value))

    found = jax.vmap(highest_between)(edges[:-1], edges[1:])
    return Solution(jnp.int32(Status.OK), found[jnp.argmax(found)])


def claims_of(debt: Obligation, firm: AnyFirm, rate: Array, variant: Variant) -> Claims:
    """`value` for one firm. Only the status shows a failure."""
    model = model_of(debt, firm, rate, variant)
    boundary = _boundary(model, variant)
    split = _split(model, variant, boundary.value)
    assets = model.measure("assets", model.today)
    whole = assets + split.tax_benefit - split.bankruptcy_cost
    payments = model.payment(model.today, boundary.value) + split.repayment
    worthless = split.debt == 0

    tolerance = (variant.method or FiniteDifference()).tolerance
    tolerance = tolerance or (1e-6 if assets.dtype.itemsize == 8 else 1e-3)
    rough = first_status({Status.INACCURATE: ~(split.error <= tolerance) | ~FINITE.holds(whole)})
    status = first_failure(standing(model, variant), boundary.status, split.status, rough)
    never = boundary.value <= model.lowest
    level = jnp.where(never, 0 if isinstance(firm, Firm) else -jnp.inf, boundary.value)
    return Claims(
        status=jnp.where(failed(status), status, boundary.status),
        debt=split.debt,
        equity=jnp.where(model.today > boundary.value, whole - split.debt, 0),
        firm=whole,
        default_boundary=level,
        tax_benefit=split.tax_benefit,
        bankruptcy_cost=split.bankruptcy_cost,
        assets=assets,
        default_assets=jnp.where(never, level, model.measure("assets", boundary.value)),
        credit_spread=jnp.where(
            worthless, 0, payments / jnp.where(worthless, 1, split.debt) - rate
        ),
        error=jax.lax.stop_gradient(split.error * jnp.abs(assets)),
    )
