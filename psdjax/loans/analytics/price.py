"""A loan's price, its greeks, and its risk to interest rates and spreads."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from psdjax.loans.borrowers.abstract import AbstractBorrower
from psdjax.loans.engines.case import Case, Sensitivities
from psdjax.loans.engines.choice import AnyLoan, AnyMethod, Inputs, for_each
from psdjax.loans.market.units import BASIS_POINTS
from psdjax.loans.results import Greeks, RateRisk
from psdjax.numerics.arrays.conversion import Numbers, as_floats, is_traced, namespace
from psdjax.numerics.arrays.declarations import replaced

CONVEXITY_SHIFTS = -0.001, 0.001
"""The moves in the spread over which convexity is measured.

A call that is all or nothing bends the price sharply within a basis point or two. The second
derivative there would say little of any move that a desk cares about.
"""


def price(
    loan: AnyLoan, borrower: AbstractBorrower, rate: Numbers, *, method: AnyMethod = None
) -> Float[Array, "*batch"]:
    """Return the dirty price of a loan: its value per 100 of balance, with accrued interest.

    A `Loan` at or past its covenant is worth its recovery, and any other with no time left is
    worth 100. Inputs that are out of range raise an error, unless JAX is tracing them. The price
    of that element of the batch is then NaN.

    Args:
        loan: A `Loan` or a `ScheduledLoan`.
        borrower: The ratio today, and how it moves.
        rate: The risk-free rate, continuously compounded, as a decimal a year; or, for a
            `ScheduledLoan`, a `Curve`.
        method: For a `Loan`, `ClosedForm()` or `FiniteDifference()`; for a `ScheduledLoan`,
            `Quadrature()`. The first of each is the default.

    Returns:
        An array in the shape to which the inputs' leading axes broadcast.

    Example:
        >>> print(psd.price(loan, borrower, rate=[0.04, 0.05]).round(2))
        [103.61  99.49]
    """
    return for_each(_price, Inputs.of(loan, borrower, rate, method))


def _price(case: Case) -> Array:
    return case.price()


def greeks(
    loan: AnyLoan, borrower: AbstractBorrower, rate: Numbers, *, method: AnyMethod = None
) -> Greeks:
    """Return the price and its derivative in every input, from one pass of the engine.

    Args:
        loan: A `Loan` or a `ScheduledLoan`.
        borrower: The ratio today, and how it moves.
        rate: The risk-free rate, continuously compounded, as a decimal a year; or a `Curve`.
        method: As for `price`.

    Returns:
        `Greeks`, per 100 of balance and per unit of each input. So vega is for 100 points of
        volatility.

    Example:
        >>> print(f"{psd.greeks(loan, borrower, rate=0.04).vega / 100:.3f}")  # for one point
        -0.912
    """
    return for_each(_greeks, Inputs.of(loan, borrower, rate, method))


def _greeks(case: Case) -> Greeks | None:
    return case.engine.sensitivities(case, with_greeks=True).greeks


def rate_risk(
    loan: AnyLoan, borrower: AbstractBorrower, rate: Numbers, *, base_moves: Numbers = False
) -> RateRisk:
    """Return a loan's CS01, DV01, spread duration and spread convexity.

    The borrower's call responds to each move in rates, and the ratio's drift is held fixed.

    Args:
        loan: A `Loan` or a `ScheduledLoan`.
        borrower: The ratio today, and how it moves.
        rate: The risk-free rate, continuously compounded, as a decimal a year; or a `Curve`.
        base_moves: For DV01, whether a base rate that is given for life moves with the risk-free
            rate; for a `Loan`, whether its grid's rates do. Use it for a floating loan that is
            priced without a curve. One that is `floating` follows its forwards in any case.

    Returns:
        `RateRisk`: the losses per 100 for one basis point.

    Example:
        >>> print(f"{psd.loans.rate_risk(loan, borrower, rate=0.04).cs01:.4f}")
        0.0422
    """
    xp: Any = jnp if is_traced(base_moves) else np
    moves = as_floats(xp.asarray(base_moves, float), "base_moves")
    return for_each(_rate_risk, Inputs.of(loan, borrower, rate), base_moves=moves)


def _rate_risk(case: Case, base_moves: Array) -> RateRisk:
    risk = rate_risk_from(case.engine.sensitivities(case), base_moves)
    return replaced(risk, spread_convexity=spread_convexity_of(case, risk.price))


def spread_convexity_of(case: Case, price: Array) -> Array:
    """Return one loan's effective convexity in the spread, given its dirty price."""
    shifts = jnp.asarray(CONVEXITY_SHIFTS, price.dtype)
    shifted = jax.vmap(lambda x: case.with_contract(case.contract.with_spread(x)).price())(shifts)
    convexity: Array = convexity_from(price, shifted[0], shifted[1])
    return convexity


def convexity_from(price: Any, at_lower_spread: Any, at_higher_spread: Any) -> Any:
    """Return the second difference of the prices at `CONVEXITY_SHIFTS`, as a share of the price."""
    second_difference = (at_lower_spread - price) + (at_higher_spread - price)
    return second_difference / (
        CONVEXITY_SHIFTS[1] ** 2 * namespace(price).where(price > 0, price, 1)
    )


def rate_risk_from(slopes: Sensitivities, base_moves: Array) -> RateRisk:
    """Return one loan's `RateRisk`, without its convexity, from the derivatives of its price.

    `base_moves` is 1 if the loan's base rate moves with the risk-free rate, and 0 if it does not.
    """
    in_rates = slopes.in_rates + base_moves * slopes.in_base_rate
    duration = -slopes.in_spread / jnp.where(slopes.price > 0, slopes.price, 1)
    losses = -slopes.in_spread / BASIS_POINTS, -in_rates / BASIS_POINTS
    return RateRisk(slopes.price, *losses, duration)
