"""The value of a firm's debt and equity, and where it defaults."""

from typing import Literal

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from psdjax._status import Result, Solution, Status, failed, first_failure, first_status
from psdjax.numerics import FiniteDifference
from psdjax.numerics.arrays.conversion import Numbers, as_floats
from psdjax.numerics.arrays.declarations import FINITE, NON_NEGATIVE, checked
from psdjax.numerics.solvers.batches import for_batches_of_any_size
from psdjax.perpetual.boundary import Departures, find_boundary, model_of, split_at, standing
from psdjax.perpetual.coupons import Obligation
from psdjax.perpetual.firm import AnyFirm, DiffusionFirm
from psdjax.perpetual.regimes import solve_each_firm
from psdjax.perpetual.retirement import Retirement
from psdjax.perpetual.solver import AbstractSolver


class Claims(Result):
    """Who owns how much of a firm. Values are in the firm's money.

    `firm = debt + equity = assets + tax_benefit − bankruptcy_cost`. A firm at or below its
    boundary defaults today: its equity is 0 and its debt is the assets less the loss.

    Attributes:
        default_boundary: The state at default: a `Firm`'s assets, or another firm's cash flow.
            It is 0 for a firm that never defaults, but minus infinity for a `DiffusionFirm` whose
            default, if it comes at all, is too remote to affect the values.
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


def value(
    debt: Obligation,
    firm: AnyFirm,
    rate: Numbers,
    *,
    default: Numbers | Literal["optimal", "cash_flow"] = "optimal",
    maturity: Numbers | None = None,
    principal: Numbers | None = None,
    retirement: Retirement = "proportional",
    method: FiniteDifference | None = None,
) -> Claims:
    """Value a firm's debt and equity (Manso, Strulovici and Tchistyi 2004, 2010).

    Args:
        debt: All that the firm owes. Add obligations with `+`.
        firm: A `Firm`, a `DiffusionFirm` or a `RegimeFirm`.
        rate: The risk-free rate. It must be positive, and above the firm's growth.
        default: `"optimal"`: when it suits the shareholders. `"cash_flow"`: when cash flow no
            longer covers the coupon after tax. A number: at that state.
        maturity: In years. 1 / maturity of the debt is retired at par each year, and replaced by
            more of the same. None is perpetual.
        principal: The par amount of debt with a maturity. None: new bonds sell at par today.
        retirement: Which bonds are retired. `"proportional"`: the same share of each, so that
            `maturity` is their average life (Leland 1998). `"even"`: the oldest, so that each lasts
            for `maturity` years, and their lives are spread evenly (Leland and Toft 1996).
        method: By default a closed form where there is one, and otherwise `FiniteDifference()`.

    Returns:
        `Claims`, in money.

    Example:
        >>> claims = psd.perpetual.value(consol, firm, rate=0.06)
        >>> print(f"{claims.debt:.2f} {claims.equity:.2f} {claims.default_boundary:.2f}")
        69.39 51.42 29.74
    """
    check_kinds(debt, firm)
    return _value(
        debt,
        firm,
        as_floats(rate, "rate"),
        Departures(default, maturity, principal, method, retirement),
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
    retirement: Retirement = "proportional",
    method: FiniteDifference | None = None,
) -> Solution:
    """The probability of default within `horizon` years, under the measure of the firm's drift.

    Args:
        debt: All that the firm owes, as coupons in money a year.
        firm: A `Firm`, a `DiffusionFirm` or a `RegimeFirm`.
        rate: The risk-free rate: a decimal a year, continuously compounded.
        horizon: In years.
        default: As for `value`, and so are `maturity`, `principal`, `retirement` and `method`.

    Returns:
        A `Solution`, from 0 to 1.

    Example:
        >>> print(f"{psd.perpetual.default_probability(consol, firm, 0.06, horizon=5.0).value:.1%}")
        3.7%
    """
    check_kinds(debt, firm)
    variant, years = (
        Departures(default, maturity, principal, method, retirement),
        checked(horizon, "horizon", NON_NEGATIVE),
    )
    return _default_probability(debt, firm, as_floats(rate, "rate"), variant, years)


def check_kinds(debt: object, firm: object) -> None:
    if not isinstance(debt, Obligation) or not isinstance(firm, AnyFirm):
        kinds = f"{type(debt).__name__} and {type(firm).__name__}"
        raise TypeError(f"Expected a coupon and a firm, in that order, not {kinds}.")


@for_batches_of_any_size
@jax.jit
def _value(debt: Obligation, firm: AnyFirm, rate: Array, variant: Departures) -> Claims:
    return solve_each_firm(claims_of, debt=debt, firm=firm, rate=rate, variant=variant)


@for_batches_of_any_size
@jax.jit
def _default_probability(
    debt: Obligation, firm: AnyFirm, rate: Array, variant: Departures, horizon: Array
) -> Solution:
    def solve(
        debt: Obligation, firm: AnyFirm, rate: Array, variant: Departures, horizon: Array
    ) -> Solution:
        model = model_of(debt, firm, rate, variant)
        boundary = find_boundary(model, variant)
        chance = model.default_probability(boundary.value, horizon)
        invalid = first_status({Status.INVALID: ~NON_NEGATIVE.holds(horizon)})
        status = first_failure(invalid, standing(model, variant), boundary.status, chance.status)
        return Solution(status, chance.value)

    return solve_each_firm(solve, debt=debt, firm=firm, rate=rate, variant=variant, horizon=horizon)


def claims_of(debt: Obligation, firm: AnyFirm, rate: Array, variant: Departures) -> Claims:
    """`value` for one firm. Only the status shows a failure."""
    model = model_of(debt, firm, rate, variant)
    return claims_at(model, variant, find_boundary(model, variant))


def is_too_rough(error: Array, variant: Departures) -> Array:
    """Return whether an estimated error, as a share of the assets, is past the tolerance."""
    tolerance = (variant.method or FiniteDifference()).tolerance
    return ~(error <= (tolerance or (1e-6 if error.dtype.itemsize == 8 else 1e-3)))


def claims_at(model: AbstractSolver, variant: Departures, boundary: Solution) -> Claims:
    """Return the claims on one firm, once its default boundary has been found."""
    split, state = split_at(model, variant, boundary.value), model.in_force(boundary.value)
    assets = model.measure("assets", model.today)
    whole = assets + split.tax_benefit - split.bankruptcy_cost
    payments = model.payment(model.today, state) + split.repayment
    worthless = split.debt == 0

    is_rough = is_too_rough(split.error, variant) | ~FINITE.holds(whole)
    rough = first_status({Status.INACCURATE: is_rough})
    status = first_failure(standing(model, variant), boundary.status, split.status, rough)
    never = state <= model.lowest
    level = jnp.where(never, -jnp.inf if isinstance(model.firm, DiffusionFirm) else 0, state)
    return Claims(
        status=jnp.where(failed(status), status, boundary.status),
        debt=split.debt,
        equity=jnp.where(model.today > state, whole - split.debt, 0),
        firm=whole,
        default_boundary=level,
        tax_benefit=split.tax_benefit,
        bankruptcy_cost=split.bankruptcy_cost,
        assets=assets,
        default_assets=jnp.where(never, level, model.measure("assets", state)),
        credit_spread=jnp.where(
            worthless, 0, payments / jnp.where(worthless, 1, split.debt) - model.rate
        ),
        error=jax.lax.stop_gradient(split.error * jnp.abs(assets)),
    )
