"""Where a loan's value comes from, and how near it is to default."""

import enum

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from psdjax.loans import closed_form
from psdjax.loans.contract import Borrower, Loan
from psdjax.loans.methods import Choice, Method, chosen
from psdjax.loans.terms import PAR, Terms, checked_rate, lay_out
from psdjax.numerics.checks import NON_NEGATIVE, checked
from psdjax.numerics.failure import guarded
from psdjax.numerics.fields import Numbers
from psdjax.numerics.special import mean_decay


class Decomposition(eqx.Module):
    """A price per 100 and its parts (Mjøs et al. 2011, sections 1.2 and 5.1).

    `price = risk_free_price - default_cost + step_ups - step_downs`

    Attributes:
        price: The loan.
        risk_free_price: A loan at today's rate that cannot default (equation 9).
        default_cost: `risk_free_price - fixed_rate_price`.
        fixed_rate_price: The Black-Cox loan: today's rate, with the covenant (equation 7).
        step_ups: The lender's digital puts: all interest paid above today's rate.
        step_downs: The borrower's digital calls: all interest saved below today's rate.
        grid_value: `step_ups - step_downs`, which is `price - fixed_rate_price`.
    """

    price: Float[Array, "*batch"]
    risk_free_price: Float[Array, "*batch"]
    default_cost: Float[Array, "*batch"]
    fixed_rate_price: Float[Array, "*batch"]
    step_ups: Float[Array, "*batch"]
    step_downs: Float[Array, "*batch"]
    grid_value: Float[Array, "*batch"]


class GridKind(enum.IntEnum):
    """Which way the rate can move from today's, before the covenant is reached."""

    INVALID = -1
    FIXED = 0
    INCREASING = 1
    DECREASING = 2
    BOTH = 3


def decompose(
    loan: Loan, borrower: Borrower, rate: Numbers, *, method: Choice = None
) -> Decomposition:
    """Split the price into a risk-free loan, the cost of default and the grid's options."""
    return _decompose(loan, borrower, checked_rate(loan, borrower, rate), chosen(method))


@jax.jit
def _decompose(loan: Loan, borrower: Borrower, rate: Array, method: Method) -> Decomposition:
    def parts(terms: Terms) -> Decomposition:
        price, gradient, *_ = method.value(terms)
        current = terms.current_rate
        steps = terms.rates - current[None]
        ups = jnp.sum(jnp.where(steps > 0, steps, 0) * gradient.rates, axis=0)
        downs = jnp.sum(jnp.where(steps > 0, 0, -steps) * gradient.rates, axis=0)
        fixed = price - (ups - downs)
        annuity = terms.maturity * mean_decay(terms.rate * terms.maturity)[0]
        risk_free = PAR * (1 + (current - terms.rate) * annuity)
        return Decomposition(price, risk_free, risk_free - fixed, fixed, ups, downs, ups - downs)

    terms = lay_out(loan, borrower, rate)
    return guarded(parts, terms, ~terms.valid)


def default_probability(
    loan: Loan, borrower: Borrower, horizon: Numbers | None = None
) -> Float[Array, "*batch"]:
    """The probability that the ratio touches the covenant within `horizon` years.

    It is under the measure of the borrower's drift (Mjøs et al. 2011, equation 10). The horizon
    is the loan's maturity by default, and is not cut off there if it is longer.
    """
    if horizon is not None:
        years = checked(horizon, "horizon", NON_NEGATIVE)
        loan = eqx.tree_at(lambda loan: loan.maturity, loan, years)
    return _default_probability(loan, borrower, checked_rate(loan, borrower, 0.0))


@jax.jit
def _default_probability(loan: Loan, borrower: Borrower, no_rate: Array) -> Array:
    terms = lay_out(loan, borrower, no_rate)
    return guarded(closed_form.default_probability, terms, ~terms.valid)


def distance_to_default(loan: Loan, borrower: Borrower) -> Float[Array, "*batch"]:
    """(level - covenant) / volatility, as Mjøs et al. (2011) define it for their Table 6.

    It is in the unit of the ratio, and is not the logarithmic distance of Merton's model.
    """
    return _distance_to_default(loan, borrower, checked_rate(loan, borrower, 0.0))


@jax.jit
def _distance_to_default(loan: Loan, borrower: Borrower, no_rate: Array) -> Array:
    terms = lay_out(loan, borrower, no_rate)
    return guarded(lambda t: (t.level - t.covenant) / t.volatility, terms, ~terms.valid)


def grid_kind(loan: Loan, borrower: Borrower) -> Int[Array, "*batch"]:
    """Each loan's `GridKind`: whether its rate can rise, fall, do both or do neither."""
    return _grid_kind(loan, borrower, checked_rate(loan, borrower, 0.0))


@jax.jit
def _grid_kind(loan: Loan, borrower: Borrower, no_rate: Array) -> Array:
    terms = lay_out(loan, borrower, no_rate)
    lower, rates = terms.levels
    upper = jnp.concatenate([jnp.full_like(lower[:1], jnp.inf), terms.thresholds])
    reachable = upper > jnp.maximum(lower, terms.covenant[None])
    current = terms.current_rate[None]
    rises, falls = ((reachable & moves).any(0) for moves in (rates > current, rates < current))
    kind = rises.astype(jnp.int32) + 2 * falls.astype(jnp.int32)
    return jnp.where(terms.valid, kind, jnp.int32(GridKind.INVALID))
