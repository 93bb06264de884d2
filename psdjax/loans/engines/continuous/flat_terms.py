"""A continuous loan, its borrower and the rate, as one flat set of arrays.

The closed form and finite differences both take their inputs in this form.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float

from psdjax.loans.contracts.continuous_loan import LOWEST_RATE_TIMES_MATURITY, Loan, has_matured
from psdjax.loans.contracts.grid import rate_in_force
from psdjax.numerics.arrays.conversion import (
    batch_shape,
    common_dtype,
    is_traced,
)
from psdjax.numerics.arrays.declarations import FINITE, NON_NEGATIVE, POSITIVE, SHARE, Range
from psdjax.numerics.runtime.processors import scan

_DISCOUNTING = Range(
    lambda x: ~(x < LOWEST_RATE_TIMES_MATURITY), f"at least {LOWEST_RATE_TIMES_MATURITY:g}"
)


class FlatTerms(NamedTuple):
    """Every input of a continuous loan's price, broadcast to the shape of the batch.

    The axis of the tiers comes first, so that the loans are contiguous in memory.
    """

    thresholds: Float[Array, "thresholds *batch"]
    rates: Float[Array, "tiers *batch"]
    covenant: Float[Array, "*batch"]
    maturity: Float[Array, "*batch"]
    recovery: Float[Array, "*batch"]
    level: Float[Array, "*batch"]
    drift: Float[Array, "*batch"]
    volatility: Float[Array, "*batch"]
    rate: Float[Array, "*batch"]

    @property
    def in_breach(self) -> Bool[Array, "*batch"]:
        return self.level <= self.covenant

    @property
    def matured(self) -> Bool[Array, "*batch"]:
        return has_matured(self.maturity)

    @property
    def valid(self) -> Bool[Array, "*batch"]:
        """Whether each loan's inputs are in range.

        This repeats the constructors' checks, for values that were traced when those ran.
        """

        # The scan carries the last threshold down the tiers, and turns it to NaN if a threshold
        # rises or a rate is not finite. So it ends on the worst tier's 0 only if the grid is sound.
        def check_tier(above: Array, tier: tuple[Array, Array]) -> tuple[Array, None]:
            threshold, rate = tier
            return jnp.where((threshold <= above) & FINITE.holds(rate), threshold, jnp.nan), None

        top = jnp.full_like(self.level, jnp.finfo(self.level.dtype).max)
        lowest, _ = scan(check_tier, top, lax.stop_gradient(self.tiers))
        return (
            (lowest == 0)
            & POSITIVE.holds(self.covenant)
            & NON_NEGATIVE.holds(self.maturity)
            & SHARE.holds(self.recovery)
            & POSITIVE.holds(self.level)
            & FINITE.holds(self.drift)
            & POSITIVE.holds(self.volatility)
            & FINITE.holds(self.rate)
            & _DISCOUNTING.holds(self.rate * self.maturity)
        )

    @property
    def tiers(self) -> tuple[Float[Array, "tiers *batch"], Float[Array, "tiers *batch"]]:
        """The lowest ratio of each tier, which is 0 for the last, and the rate of each tier."""
        return jnp.concatenate([self.thresholds, jnp.zeros_like(self.level)[None]]), self.rates

    @property
    def current_rate(self) -> Float[Array, "*batch"]:
        """The interest rate in force today. On a threshold it is the higher of the two."""
        return rate_in_force(*self.tiers, self.level)


def check_discounting(loan: Loan, rate: Array) -> None:
    """Raise if a concrete rate × maturity is too negative for the formula to be accurate."""
    if not is_traced((rate, loan.maturity)):
        _DISCOUNTING.check(np.asarray(rate) * np.asarray(loan.maturity), "(rate * maturity)")


def flattened(loan: Loan, borrower: Any, rate: Array) -> FlatTerms:
    """Return the inputs broadcast against each other, and converted to one precision."""
    shape = batch_shape(loan=loan, borrower=borrower, rate=rate)
    dtype = common_dtype((loan, borrower))

    def tiers_first(x: Array) -> Array:
        return jnp.moveaxis(jnp.broadcast_to(x, (*shape, x.shape[-1])), -1, 0)

    of_loan = (loan.covenant, loan.maturity, loan.recovery)
    scalars = (*of_loan, borrower.level, borrower.drift, borrower.volatility, rate)
    terms = FlatTerms(
        tiers_first(loan.grid.thresholds),
        tiers_first(loan.grid.rates),
        *(jnp.broadcast_to(x, shape) for x in scalars),
    )
    return jax.tree.map(lambda x: x.astype(dtype), terms)
