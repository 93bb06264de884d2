"""The loan and its borrower."""

from jaxtyping import Array, Float

from psdjax.numerics.arrays.conversion import Numbers
from psdjax.numerics.arrays.declarations import (
    FALLING,
    FINITE,
    NON_NEGATIVE,
    POSITIVE,
    SHARE,
    Checked,
    checked_field,
    set_fields,
)


class Grid(Checked):
    """A pricing grid: the interest rate at each level of the borrower's ratio.

    To batch grids of different lengths, pad the thresholds with 0 and repeat the last rate.

    Attributes:
        thresholds: Shape `(..., K)`. The ratios at which the rate changes, best level first.
            Higher is better, so they fall. Empty for a fixed rate.
        rates: Shape `(..., K + 1)`. The whole interest rate at each level, best level first, as
            a decimal a year, paid continuously.
    """

    thresholds: Float[Array, "... thresholds"] = checked_field(NON_NEGATIVE, FALLING, own_axes=1)
    rates: Float[Array, "... levels"] = checked_field(FINITE, own_axes=1)

    def __init__(self, thresholds: Numbers, rates: Numbers) -> None:
        set_fields(self, thresholds=thresholds, rates=rates)
        count = self.thresholds.shape[-1]
        if self.rates.shape[-1] != count + 1:
            raise ValueError(
                f"{count} thresholds need {count + 1} rates, but there are {self.rates.shape[-1]}."
            )


class Loan(Checked):
    """A bullet loan whose rate follows a grid and whose covenant is watched continuously.

    Attributes:
        grid: The interest rate at each level.
        covenant: The ratio at or below which the loan defaults.
        maturity: Years until the balance is repaid.
        recovery: The share of the balance that is paid at default, from 0 to 1.
    """

    grid: Grid
    covenant: Float[Array, "..."] = checked_field(POSITIVE)
    maturity: Float[Array, "..."] = checked_field(NON_NEGATIVE)
    recovery: Float[Array, "..."] = checked_field(SHARE)

    def __init__(self, grid: Grid, covenant: Numbers, maturity: Numbers, recovery: Numbers) -> None:
        if not isinstance(grid, Grid):
            raise TypeError(f"grid must be a Grid, not {type(grid).__name__}.")
        self.grid = grid
        set_fields(self, covenant=covenant, maturity=maturity, recovery=recovery)


class Borrower(Checked):
    """A borrower whose ratio, such as cash flow to debt, follows a geometric Brownian motion.

    Attributes:
        level: The ratio today. Higher is better.
        drift: Its growth rate under the pricing measure, as a decimal a year.
        volatility: Its volatility, as a decimal a year.
    """

    level: Float[Array, "..."] = checked_field(POSITIVE)
    drift: Float[Array, "..."] = checked_field(FINITE)
    volatility: Float[Array, "..."] = checked_field(POSITIVE)

    def __init__(self, level: Numbers, drift: Numbers, volatility: Numbers) -> None:
        set_fields(self, level=level, drift=drift, volatility=volatility)
