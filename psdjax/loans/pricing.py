"""Prices and greeks."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from psdjax.loans.closed_form import Valuation
from psdjax.loans.contract import Borrower, Loan
from psdjax.loans.methods import Choice, Method, chosen
from psdjax.loans.results import Greeks
from psdjax.loans.scheduled import pricing as scheduled
from psdjax.loans.scheduled.contract import ScheduledLoan
from psdjax.loans.scheduled.pricing import AnyLoan, inputs_of
from psdjax.loans.terms import checked_rate, lay_out
from psdjax.numerics.arrays.conversion import Numbers
from psdjax.numerics.runtime.failure import guarded


def price(
    loan: AnyLoan, borrower: Borrower, rate: Numbers, *, method: Choice = None
) -> Float[Array, "*batch"]:
    """The value of a loan per 100 of balance.

    A `Loan` at or past its covenant is worth its recovery, and any other with no time left is
    worth 100. Accrued interest is included. An element whose inputs are out of range, which only a
    trace lets through, is NaN.

    Args:
        loan: A `Loan` or a `ScheduledLoan`.
        borrower: The ratio today, and how it moves.
        rate: The risk-free rate, continuously compounded, as a decimal a year; or, for a
            `ScheduledLoan`, a `Curve`.
        method: For a `Loan`, `ClosedForm()` or `FiniteDifference()`; for a `ScheduledLoan`,
            `Quadrature()`. The first of each is the default.

    Returns:
        An array in the shape to which the inputs' leading axes broadcast.
    """
    if isinstance(loan, ScheduledLoan):
        return scheduled.price(*inputs_of(loan, borrower, rate, method))
    return _price(loan, borrower, checked_rate(loan, borrower, rate), chosen(method))


def greeks(loan: AnyLoan, borrower: Borrower, rate: Numbers, *, method: Choice = None) -> Greeks:
    """The price and its derivative in every input. The arguments are those of `price`."""
    if isinstance(loan, ScheduledLoan):
        return scheduled.greeks(*inputs_of(loan, borrower, rate, method))
    return _greeks(loan, borrower, checked_rate(loan, borrower, rate), chosen(method))


@jax.jit
def _price(loan: Loan, borrower: Borrower, rate: Array, method: Method) -> Array:
    terms = lay_out(loan, borrower, rate)
    return guarded(method.price, terms, ~terms.valid)


@jax.jit
def _greeks(loan: Loan, borrower: Borrower, rate: Array, method: Method) -> Greeks:
    terms = lay_out(loan, borrower, rate)
    return as_greeks(guarded(method.value, terms, ~terms.valid))


def as_greeks(valuation: Valuation) -> Greeks:
    value, gradient, gamma, d_margin = valuation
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
