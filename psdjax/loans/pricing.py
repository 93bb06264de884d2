"""Prices and greeks."""

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from psdjax.loans.contract import Borrower, Loan
from psdjax.loans.methods import Choice, Method, chosen
from psdjax.loans.terms import checked_rate, lay_out
from psdjax.numerics.failure import guarded
from psdjax.numerics.fields import OWN_AXES, Numbers


class Greeks(eqx.Module):
    """A price per 100 and its partial derivatives, each per unit of its input, all else held.

    Attributes:
        price: The price.
        delta: In the borrower's level.
        gamma: Twice in the level. It jumps on a threshold, where this is the mean of both sides.
        vega: In volatility.
        rho: In the risk-free rate, with the drift and the grid's rates held.
        theta: Minus the derivative in maturity: the change a year as time passes.
        d_drift: In the drift.
        d_covenant: In the covenant.
        d_recovery: In the recovery.
        d_margin: In the rates of all levels together.
        d_thresholds: Shape `(..., K)`. In each threshold.
        d_rates: Shape `(..., K + 1)`. In each level's rate.
    """

    price: Float[Array, "*batch"]
    delta: Float[Array, "*batch"]
    gamma: Float[Array, "*batch"]
    vega: Float[Array, "*batch"]
    rho: Float[Array, "*batch"]
    theta: Float[Array, "*batch"]
    d_drift: Float[Array, "*batch"]
    d_covenant: Float[Array, "*batch"]
    d_recovery: Float[Array, "*batch"]
    d_margin: Float[Array, "*batch"]
    d_thresholds: Float[Array, "*batch thresholds"] = eqx.field(metadata={OWN_AXES: 1})
    d_rates: Float[Array, "*batch levels"] = eqx.field(metadata={OWN_AXES: 1})


def price(
    loan: Loan, borrower: Borrower, rate: Numbers, *, method: Choice = None
) -> Float[Array, "*batch"]:
    """The value of a loan per 100 of balance.

    A loan at or past its covenant is worth its recovery, and any other with no time left is
    worth 100. An element whose inputs are out of range, which only a trace lets through, is NaN.

    Args:
        loan: The contract.
        borrower: The ratio today, and how it moves.
        rate: The risk-free rate, continuously compounded, as a decimal a year.
        method: How to compute it; `ClosedForm()`, the default, or `FiniteDifference()`.

    Returns:
        An array in the shape to which the inputs' leading axes broadcast.
    """
    return _price(loan, borrower, checked_rate(loan, borrower, rate), chosen(method))


def greeks(loan: Loan, borrower: Borrower, rate: Numbers, *, method: Choice = None) -> Greeks:
    """The price and its derivative in every input. The arguments are those of `price`."""
    return _greeks(loan, borrower, checked_rate(loan, borrower, rate), chosen(method))


@jax.jit
def _price(loan: Loan, borrower: Borrower, rate: Array, method: Method) -> Array:
    terms = lay_out(loan, borrower, rate)
    return guarded(method.price, terms, ~terms.valid)


@jax.jit
def _greeks(loan: Loan, borrower: Borrower, rate: Array, method: Method) -> Greeks:
    terms = lay_out(loan, borrower, rate)
    value, gradient, gamma, d_margin = guarded(method.value, terms, ~terms.valid)
    return Greeks(
        price=value,
        delta=gradient.level,
        gamma=gamma,
        vega=gradient.volatility,
        rho=gradient.rate,
        theta=-gradient.maturity,
        d_drift=gradient.drift,
        d_covenant=gradient.covenant,
        d_recovery=gradient.recovery,
        d_margin=d_margin,
        d_thresholds=jnp.moveaxis(gradient.thresholds, 0, -1),
        d_rates=jnp.moveaxis(gradient.rates, 0, -1),
    )
