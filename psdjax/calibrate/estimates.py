"""Estimate a borrower's volatility and drift as Mjøs, Myklebust and Persson (2011) do.

The estimates are those of their section 5.
"""

import jax
import jax.numpy as jnp
from jaxtyping import Array

from psdjax._status import Solution, Status, first_status
from psdjax.calibrate.series import Series, alongside, series, yearly
from psdjax.numerics.arrays.conversion import Numbers, as_floats
from psdjax.numerics.arrays.declarations import FINITE, NON_NEGATIVE, POSITIVE
from psdjax.numerics.solvers.batches import solve_each


def volatility_from_returns(
    returns: Numbers, leverage: Numbers, *, periods_per_year: float | int = 12
) -> Solution:
    """Estimate a firm's volatility as that of its stock, times the mean share of equity in it.

    This takes the firm's debt to be riskless, and so understates the volatility of a weak firm.

    Args:
        returns: The stock's returns as decimals, with shape `(..., dates)`. They are monthly by
            default.
        leverage: Debt over debt plus equity: one for each firm, or one for each date.
        periods_per_year: How many of the returns there are in a year.

    Returns:
        A `Solution`, as a decimal a year.

    Example:
        >>> returns = [0.04, -0.06, 0.02, 0.09, -0.03, 0.01]
        >>> print(f"{psd.calibrate.volatility_from_returns(returns, leverage=0.4).value:.3f}")
        0.110
    """
    history = series(returns, "returns", least=3)
    return _volatility(history, alongside(history, leverage, "leverage"), yearly(periods_per_year))


@jax.jit
def _volatility(returns: Series, leverage: Series, periods: Array) -> Solution:
    def estimate_one(returns: Series, leverage: Series) -> Solution:
        equity_share = 1 - leverage.values
        valid = (
            POSITIVE.holds(1 + returns.values).all()
            & ((equity_share > 0) & (equity_share <= 1)).all()
        )
        volatility = jnp.sqrt(periods * returns.values.var(ddof=1)) * equity_share.mean()
        return Solution(first_status({Status.INVALID: ~(valid & (volatility > 0))}), volatility)

    return solve_each(estimate_one, returns=returns, leverage=leverage)


def drift_from_payout(dividends: Numbers, earnings: Numbers, rate: Numbers) -> Solution:
    """Estimate a firm's drift under the pricing measure, from the earnings that it pays out.

    The drift is the risk-free rate, times one less the mean payout ratio.

    Args:
        dividends: The dividends over the years of the present dividend policy, with shape
            `(..., dates)`.
        earnings: The earnings at the same dates. A dividend out of a loss has no payout ratio, and
            makes the firm `INVALID`.
        rate: The risk-free rate.

    Returns:
        A `Solution`, as a decimal a year.

    Example:
        >>> print(f"{psd.calibrate.drift_from_payout([2.0, 3.0], [8.0, 12.0], 0.04).value:.3f}")
        0.030
    """
    paid = series(dividends, "dividends", least=1)
    return _drift(paid, alongside(paid, earnings, "earnings"), as_floats(rate, "rate"))


@jax.jit
def _drift(dividends: Series, earnings: Series, rate: Array) -> Solution:
    def estimate_one(dividends: Series, earnings: Series, rate: Array) -> Solution:
        paid, earned = dividends.values, earnings.values
        is_valid = NON_NEGATIVE.holds(paid) & FINITE.holds(earned) & ((earned > 0) | (paid == 0))
        status = first_status({Status.INVALID: ~(is_valid.all() & FINITE.holds(rate))})
        return Solution(status, rate * (1 - (paid / jnp.where(earned > 0, earned, 1)).mean()))

    return solve_each(estimate_one, dividends=dividends, earnings=earnings, rate=rate)
