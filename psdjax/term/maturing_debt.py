"""The value of debt that matures and of the equity beneath it, and where the firm defaults."""

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from psdjax._status import Result, failed
from psdjax.numerics.arrays.conversion import OWN_AXES, Numbers, as_floats
from psdjax.numerics.solvers.batches import for_batches_of_any_size, solve_each
from psdjax.numerics.solvers.roots import find_root
from psdjax.perpetual.coupons import Obligation
from psdjax.perpetual.firm import AnyFirm
from psdjax.term.methods import by_best_method, valued
from psdjax.term.terms import Method, Terms, annuity


class Claims(Result):
    """Who owns how much of a firm whose debt matures. Values are in the firm's money.

    A firm at or below its boundary defaults today: its equity is 0 and its debt is the assets less
    the loss.

    Attributes:
        firm: `debt + equity`.
        default_boundary: The state at which the shareholders would default today: a `Firm`'s
            assets, a `DiffusionFirm`'s cash flow. It is 0 or minus infinity, as for perpetual debt,
            if they would not, or only too far away to matter.
        default_probability: The chance of default before maturity or at it, under the measure of
            the firm's drift.
        credit_spread: The yield of today's coupon until maturity and of the principal then, at the
            debt's value, less the rate. It is NaN where no yield gives that value.
        times: Years from today, rising from 0 to just short of maturity, in shape `(..., steps)`.
        boundaries: The default boundary at each of the `times`.
        error: An estimate of the error in the values, which is normally above it.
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
    method: Method | None = None,
) -> Claims:
    """Value a firm's debt and equity, where the shareholders default when it suits them.

    Until maturity they get the assets' payout less the coupon after tax. At maturity they repay if
    the assets cover the principal. In default the lenders get the assets less the bankruptcy loss.

    Args:
        debt: The coupons, as for `psd.perpetual.value`, but none that depends on the boundary.
        firm: A `Firm`, whose drift is at most the rate; or a `DiffusionFirm`.
        rate: The risk-free rate: a decimal a year, continuously compounded.
        maturity: The years from today until the principal is due.
        principal: What is due at maturity, in money.
        method: By default `IntegralEquation()`, whose results are smooth in the inputs; and
            wherever that does not apply or fails,
            `psd.FiniteDifference(cells=256, steps=32, tolerance=5e-3)`.

    Returns:
        `Claims`, in money.

    Example:
        >>> claims = psd.term.value(consol, firm, rate=0.06, maturity=7.0, principal=70.0)
        >>> print(f"{claims.debt:.2f} {claims.equity:.2f} {claims.default_boundary:.1f}")
        65.47 40.84 34.7
    """
    terms = Terms(maturity, principal, method)
    return by_best_method(_value, debt, firm, terms, as_floats(rate, "rate"))


@for_batches_of_any_size
@jax.jit
def _value(debt: Obligation, firm: AnyFirm, terms: Terms, rate: Array) -> Claims:
    return solve_each(_claims, debt=debt, firm=firm, rate=rate, terms=terms)


def _claims(debt: Obligation, firm: AnyFirm, rate: Array, terms: Terms) -> Claims:
    """Value one firm's claims, and add the figures that follow from them."""
    status, equity, debt_value, default_chance, times, boundaries, coupon, error = valued(
        debt, firm, rate, terms
    )
    return Claims(
        status=status,
        debt=debt_value,
        equity=equity,
        firm=debt_value + equity,
        default_boundary=boundaries[0],
        # Numerical error may put the chance just outside 0 to 1. It is clipped in a way that keeps
        # its derivative.
        default_probability=default_chance
        + lax.stop_gradient(jnp.clip(default_chance, 0, 1) - default_chance),
        credit_spread=_yield(coupon, terms, debt_value, failed(status)) - rate,
        times=times,
        boundaries=boundaries,
        error=error,
    )


def _yield(coupon: Array, terms: Terms, debt_value: Array, skip: Array) -> Array:
    """Return the yield at which this coupon until maturity, and the principal, have this value.

    It is continuously compounded, and is NaN if there is no such yield.
    """
    scale = lax.stop_gradient(1 / terms.maturity)

    def excess(trial_yield: Array) -> Array:
        repaid = terms.principal * jnp.exp(-trial_yield * terms.maturity)
        return jnp.arcsinh(
            (coupon * annuity(trial_yield, terms.maturity) + repaid) / debt_value - 1
        )

    # The yields that are searched run from about −10 to 30,000, divided by the maturity. Over so
    # wide a range the value varies hugely, which is why `excess` compresses it with arcsinh.
    root = find_root(excess, lambda share: scale * jnp.sinh(14 * share - 3), cells=7, skip=skip)
    return jnp.where(failed(root.status), jnp.nan, root.value)
