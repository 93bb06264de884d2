"""The pricing grid: a margin for each tier of the borrower's ratio."""

import enum

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from psdjax.numerics.arrays.conversion import Numbers
from psdjax.numerics.arrays.declarations import (
    FALLING,
    FINITE,
    NON_NEGATIVE,
    Checked,
    checked_field,
    set_fields,
)
from psdjax.numerics.runtime.processors import scan


class Grid(Checked):
    """A pricing grid: the interest rate in each tier of the borrower's ratio.

    A borrower that is exactly on a threshold pays the higher of the two rates. To batch grids of
    different lengths, pad the thresholds with 0 and repeat the last rate.

    Attributes:
        thresholds: Shape `(..., K)`. The ratios at which the rate changes, best tier first.
            Higher is better, so they fall. Empty for a fixed rate.
        rates: Shape `(..., K + 1)`. The rate in each tier, best tier first, as a decimal a year.
            It is all-in for a `Loan`, and a margin over any base rate for a `ScheduledLoan`.

    Example:
        >>> psd.Grid(thresholds=[0.4, 0.3], rates=[0.0175, 0.0225, 0.0275])  # 175 bp above 0.4
        Grid(thresholds=[0.4, 0.3], rates=[0.0175, 0.0225, 0.0275])
    """

    thresholds: Float[Array, "... thresholds"] = checked_field(NON_NEGATIVE, FALLING, own_axes=1)
    rates: Float[Array, "... tiers"] = checked_field(FINITE, own_axes=1)

    def __init__(self, thresholds: Numbers, rates: Numbers) -> None:
        set_fields(self, thresholds=thresholds, rates=rates)
        count = self.thresholds.shape[-1]
        if self.rates.shape[-1] != count + 1:
            raise ValueError(
                f"{count} thresholds need {count + 1} rates, but there are {self.rates.shape[-1]}."
            )


def tier_of(grid: Grid, ratio: Array) -> Array:
    """Return the index of the tier that a ratio is in.

    A ratio that is exactly on a threshold is in the tier that has the higher rate.
    """
    lower, upper = jnp.append(grid.thresholds, 0), jnp.append(jnp.inf, grid.thresholds)
    is_in_tier = (lower <= ratio) & (ratio <= upper) & (lower < upper)
    return jnp.argmax(jnp.where(is_in_tier, grid.rates, -jnp.inf))


def rate_in_force(lower: Array, rates: Array, ratio: Array) -> Array:
    """Return the rate of the tier that a ratio is in, as `tier_of` picks it.

    The tiers' lowest ratios and their rates run along the first axis. A loop over them leaves the
    loans contiguous under `vmap`, which matters beside a price that takes nanoseconds.
    """

    def visit(carry: tuple[Array, Array], tier: tuple[Array, Array]) -> tuple[tuple, None]:
        (upper, highest_rate), (low, rate) = carry, tier
        is_in_tier = (low <= ratio) & (ratio <= upper) & (low < upper)
        return (low, jnp.where(is_in_tier & (rate > highest_rate), rate, highest_rate)), None

    infinity = jnp.full_like(ratio, jnp.inf)
    return scan(visit, (infinity, -infinity), (lower, rates))[0][1]


class GridKind(enum.IntEnum):
    """Which way the rate can move from today's, before the covenant is reached.

    Example:
        >>> psd.loans.GridKind(3).name
        'BOTH'
    """

    INVALID = -1
    FIXED = 0
    INCREASING = 1
    DECREASING = 2
    BOTH = 3


def kind_of(lower: Array, rates: Array, covenant: Array, current: Array) -> Array:
    """Return the `GridKind` of a grid, as an integer, given the rate that is `current` today.

    The tiers' lowest ratios, `lower`, and their rates run along the first axis. A tier that lies
    wholly below the covenant is never reached, and does not count.
    """

    def visit(carry: tuple[Array, Array, Array], tier: tuple[Array, Array]) -> tuple[tuple, None]:
        (upper, rises, falls), (low, rate) = carry, tier
        reachable = upper > jnp.maximum(low, covenant)
        return (
            low,
            rises | (reachable & (rate > current)),
            falls | (reachable & (rate < current)),
        ), None

    never = jnp.zeros(current.shape, bool)
    (_, rises, falls), _ = lax.scan(
        visit, (jnp.full_like(current, jnp.inf), never, never), (lower, rates)
    )
    return rises.astype(jnp.int32) + 2 * falls.astype(jnp.int32)
