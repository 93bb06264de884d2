"""The loan and its borrower."""

import equinox as eqx
import numpy as np
from jaxtyping import Array, Float

from psdjax.numerics.fields import (
    FINITE,
    NON_NEGATIVE,
    OWN_AXES,
    POSITIVE,
    SHARE,
    Numbers,
    batch_shape,
    checked,
    is_traced,
)


class Grid(eqx.Module):
    """A pricing grid: the interest rate at each level of the borrower's ratio.

    To batch grids of different lengths, pad the thresholds with 0 and repeat the last rate.

    Attributes:
        thresholds: Shape `(..., K)`. The ratios at which the rate changes, best level first.
            Higher is better, so they fall. Empty for a fixed rate.
        rates: Shape `(..., K + 1)`. The whole interest rate at each level, best level first, as
            a decimal a year, paid continuously.
    """

    thresholds: Float[Array, "... thresholds"] = eqx.field(metadata={OWN_AXES: 1})
    rates: Float[Array, "... levels"] = eqx.field(metadata={OWN_AXES: 1})

    def __init__(self, thresholds: Numbers, rates: Numbers) -> None:
        self.thresholds = checked(thresholds, "thresholds", NON_NEGATIVE)
        self.rates = checked(rates, "rates", FINITE)

    def __check_init__(self) -> None:
        if self.thresholds.ndim == 0 or self.rates.ndim == 0:
            raise ValueError("thresholds and rates must be lists; a fixed rate is Grid([], [c]).")
        count = self.thresholds.shape[-1]
        if self.rates.shape[-1] != count + 1:
            raise ValueError(
                f"{count} thresholds need {count + 1} rates, but there are {self.rates.shape[-1]}."
            )
        batch_shape(grid=self)
        if not is_traced(self.thresholds):
            thresholds = np.asarray(self.thresholds)
            rising = thresholds[..., 1:] > thresholds[..., :-1]
            if rising.any():
                row = np.argwhere(rising)[0, :-1].tolist()
                raise ValueError(
                    f"thresholds{row or ''} must fall, best level first, but are "
                    f"{thresholds[tuple(row)].tolist()}. Invert a ratio where lower is better."
                )


class Loan(eqx.Module):
    """A bullet loan whose rate follows a grid and whose covenant is watched continuously.

    Attributes:
        grid: The interest rate at each level.
        covenant: The ratio at or below which the loan defaults.
        maturity: Years until the balance is repaid.
        recovery: The share of the balance that is paid at default, from 0 to 1.
    """

    grid: Grid
    covenant: Float[Array, "..."]
    maturity: Float[Array, "..."]
    recovery: Float[Array, "..."]

    def __init__(self, grid: Grid, covenant: Numbers, maturity: Numbers, recovery: Numbers) -> None:
        if not isinstance(grid, Grid):
            raise TypeError(f"grid must be a Grid, not {type(grid).__name__}.")
        self.grid = grid
        self.covenant = checked(covenant, "covenant", POSITIVE)
        self.maturity = checked(maturity, "maturity", NON_NEGATIVE)
        self.recovery = checked(recovery, "recovery", SHARE)

    def __check_init__(self) -> None:
        batch_shape(loan=self)


class Borrower(eqx.Module):
    """A borrower whose ratio, such as cash flow to debt, follows a geometric Brownian motion.

    Attributes:
        level: The ratio today. Higher is better.
        drift: Its growth rate under the pricing measure, as a decimal a year.
        volatility: Its volatility, as a decimal a year.
    """

    level: Float[Array, "..."]
    drift: Float[Array, "..."]
    volatility: Float[Array, "..."]

    def __init__(self, level: Numbers, drift: Numbers, volatility: Numbers) -> None:
        self.level = checked(level, "level", POSITIVE)
        self.drift = checked(drift, "drift", FINITE)
        self.volatility = checked(volatility, "volatility", POSITIVE)

    def __check_init__(self) -> None:
        batch_shape(borrower=self)
