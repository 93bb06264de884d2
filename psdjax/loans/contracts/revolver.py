"""The undrawn part of a revolving credit facility."""

import jax.numpy as jnp
from jaxtyping import Array, Float

from psdjax.loans.contracts.grid import Grid
from psdjax.numerics.arrays.conversion import Numbers
from psdjax.numerics.arrays.declarations import (
    FINITE,
    SHARE,
    Checked,
    all_valid,
    checked_field,
    set_fields,
)


class Revolver(Checked):
    """The undrawn part of a commitment. It ends when the loan does.

    Attributes:
        fees: Shape `(..., K + 1)`, or `(..., 1)` for all tiers. The commitment fee in each tier of
            the loan's grid, as a decimal a year.
        drawn_at_default: The share of the undrawn part that the borrower has drawn by the time it
            defaults: the credit conversion factor.

    Example:
        >>> psd.loans.Revolver(fees=[0.005], drawn_at_default=0.6)
        Revolver(fees=[0.005], drawn_at_default=0.6)
    """

    fees: Float[Array, "... tiers"] = checked_field(FINITE, own_axes=1)
    drawn_at_default: Float[Array, "..."] = checked_field(SHARE)

    def __init__(self, fees: Numbers, drawn_at_default: Numbers) -> None:
        set_fields(self, fees=fees, drawn_at_default=drawn_at_default)

    def fees_for(self, grid: Grid) -> Array:
        """Return one loan's fee in each tier of `grid`, or NaN if the revolver is out of range."""
        return jnp.broadcast_to(self.fees, grid.rates.shape) * jnp.where(
            all_valid(self), 1, jnp.nan
        )


def loss_at_default(revolver: Revolver, recovery: Array) -> Array:
    """Return the lender's loss at default, for each 1 of the commitment that is undrawn today."""
    return revolver.drawn_at_default * (1 - recovery)
