"""The value of debt that matures and of the equity beneath it, and where the firm defaults."""

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from psdjax._status import Result, Status, failed, first_failure, first_status
from psdjax.numerics import FiniteDifference, fd
from psdjax.numerics.arrays.conversion import OWN_AXES, Numbers, as_floats
from psdjax.numerics.solvers.batches import for_batches_of_any_size, solve_each
from psdjax.numerics.solvers.roots import find_root
from psdjax.perpetual.claims import check_kinds
from psdjax.perpetual.coupons import Obligation
from psdjax.perpetual.firm import AnyFirm, Firm
from psdjax.term.model import Model, Terms, annuity

_TOLERANCE = 5e-3


class Claims(Result):
    """Who owns how much of a firm whose debt matures. Values are in the firm's money.

    A firm at or below its boundary defaults today: its equity is 0 and its debt is the assets less
    the loss.

    Attributes:
        firm: `debt + equity`.
        default_boundary: The state at which the shareholders would default today: a `Firm`'s
            assets, a `DiffusionFirm`'s cash flow. It is 0 or minus infinity, as for perpetual debt,
            if they would not, or only too far away to matter.
        default_probability: By maturity or at it, under the measure of the firm's drift.
        credit_spread: The yield of today's coupon until maturity and of the principal then, at the
            debt's value, less the rate. It is NaN where no yield gives that value.
        times: Shape `(..., steps)`. Years from today, rising from 0 to just short of maturity.
        boundaries: The default boundary at each.
        error: An estimate of the error in the values, which is normally well above it.
        status: A `Status` code.
    """

    debt: Float[Array, "*batch"]
    equity: Float[Array, "*batch"]
    firm: Float[Array, "*batch"]
    default_boundary: Float[Array, "*batch"]
    default_probability: Float[Array, "*batch"]
    credit_spread: Float[Array, "*batch"]
    times: Float[Array, "*batch times"] = eqx.field(metadata={OWN_AXES: 1})
    boundaries: Float[Array, "*batch times"] = eqx.field(metadata={OWN_AXES: 1})
    error: Float[Array, "*batch"]


def value(
    debt: Obligation,
    firm: AnyFirm,
    rate: Numbers,
    maturity: Numbers,
    principal: Numbers,
    *,
    method: FiniteDifference | None = None,
) -> Claims:
    """Value a firm's debt and equity, where the shareholders default when it suits them.

    Until maturity they get the assets' payout less the coupon after tax. At maturity they repay if
    the assets cover the principal. In default the lenders get the assets less the bankruptcy loss.

    Args:
        debt: The coupons, as for `psd.perpetual.value`, but none that depends on the boundary.
        firm: A `Firm`, whose drift is at most the rate; or a `DiffusionFirm`.
        rate: The risk-free rate: a decimal a year, continuously compounded.
        maturity: In years.
        principal: What is due then, in money.
        method: By default `FiniteDifference(cells=256, steps=32, tolerance=5e-3)`.

    Returns:
        `Claims`, in money.

    Example:
        >>> claims = psd.term.value(consol, firm, rate=0.06, maturity=7.0, principal=70.0)
        >>> print(f"{claims.debt:.2f} {claims.equity:.2f} {claims.default_boundary:.1f}")
        65.47 40.84 34.7
    """
    check_debt(debt, firm)
    return _value(debt, firm, as_floats(rate, "rate"), Terms(maturity, principal, method))


def check_debt(debt: Obligation, firm: AnyFirm) -> None:
    check_kinds(debt, firm)
    if debt.is_circular:
        raise ValueError(
            "This coupon depends on the default boundary, which moves as maturity nears. Give its "
            "thresholds outright, as RatingCoupon.frozen does."
        )


@for_batches_of_any_size
@jax.jit
def _value(debt: Obligation, firm: AnyFirm, rate: Array, terms: Terms) -> Claims:
    return solve_each(_claims, debt=debt, firm=firm, rate=rate, terms=terms)


def standing(model: Model, found: fd.Evolution) -> tuple[Array, Array]:
    """The status, and the error of the equity or the debt, whichever is greater."""
    today = model.scales.today
    error = lax.stop_gradient(jnp.maximum(found.value.error(today), found.claims[0].error(today)))
    allowed = (model.terms.method.tolerance or _TOLERANCE) * abs(model.assets(today))
    rough = first_status({Status.INACCURATE: ~(error <= allowed)})
    return first_failure(model.status, found.status, rough), error


def _claims(debt: Obligation, firm: AnyFirm, rate: Array, terms: Terms) -> Claims:
    model = Model.of(debt, firm, rate, terms)
    found = model.solved()
    assert found.lower is not None
    assert found.times is not None
    equity = model.today(found.value, found.lower[0], jnp.zeros_like)
    worth = model.today(found.claims[0], found.lower[0], model.recovered)
    chance = model.today(found.claims[1], found.lower[0], jnp.ones_like)
    status, error = standing(model, found)
    boundaries = jnp.maximum(found.lower, 0) if isinstance(firm, Firm) else found.lower
    return Claims(
        status=status,
        debt=worth,
        equity=equity,
        firm=worth + equity,
        default_boundary=boundaries[0],
        default_probability=chance + lax.stop_gradient(jnp.clip(chance, 0, 1) - chance),
        credit_spread=_yield(model, worth, failed(status)) - rate,
        times=found.times,
        boundaries=boundaries,
        error=error,
    )


def _yield(model: Model, worth: Array, skip: Array) -> Array:
    coupon, maturity = model.coupon(model.scales.today), model.terms.maturity
    scale = lax.stop_gradient(1 / maturity)

    def excess(flat: Array) -> Array:
        promised = coupon * annuity(flat, maturity) + model.terms.principal * jnp.exp(
            -flat * maturity
        )
        return jnp.arcsinh(promised / worth - 1)

    root = find_root(excess, lambda share: scale * jnp.sinh(14 * share - 3), cells=7, skip=skip)
    return jnp.where(failed(root.status), jnp.nan, root.value)
