"""The borrower of the papers, whose ratio follows a geometric Brownian motion."""

import jax.numpy as jnp
from jaxtyping import Array, Float

from psdjax.loans.borrowers.abstract import AbstractBorrower, Step
from psdjax.numerics.arrays.conversion import Numbers
from psdjax.numerics.arrays.declarations import (
    FINITE,
    POSITIVE,
    FitBounds,
    checked_field,
    set_fields,
)

# A fit searches for a borrower's drift and volatility within these bounds.
ANY_DRIFT = FitBounds((-0.3, 0.3), (-1, 1))
ANY_VOLATILITY = FitBounds((0.01, 2), (1e-3, 5))


class Borrower(AbstractBorrower):
    """A borrower whose ratio, such as cash flow to debt, follows a geometric Brownian motion.

    Attributes:
        level: The ratio today. Higher is better, so give one over a leverage ratio.
        drift: Its expected growth under the pricing measure, as a decimal a year.
        volatility: Its volatility, as a decimal a year.
        default_level: The ratio at or below which it defaults on a payment date, whatever the
            lender waives. It needs a `ScheduledLoan`.
        hazard: The rate a year at which it fails suddenly, whatever its ratio. It needs a
            `ScheduledLoan` too.

    Example:
        >>> psd.Borrower(level=1 / 4.0, drift=0.02, volatility=0.25)  # at 4 times EBITDA
        Borrower(level=0.25, drift=0.02, volatility=0.25)
    """

    level: Float[Array, "..."] = checked_field(POSITIVE)
    drift: Float[Array, "..."] = checked_field(FINITE, fit=ANY_DRIFT)
    volatility: Float[Array, "..."] = checked_field(POSITIVE, fit=ANY_VOLATILITY)

    def __init__(
        self,
        level: Numbers,
        drift: Numbers,
        volatility: Numbers,
        *,
        default_level: Numbers | None = None,
        hazard: Numbers | None = None,
    ) -> None:
        set_fields(self, level=level, drift=drift, volatility=volatility)
        set_fields(self, default_level=default_level, hazard=hazard)

    def step(self, years: Numbers) -> Step:
        """Return the change in one borrower's log ratio over each of these lengths of time."""
        trend = self.drift - self.volatility**2 / 2
        span = jnp.asarray(years, trend.dtype)
        return Step(trend * span, self.volatility * jnp.sqrt(span))


def as_geometric(borrower: AbstractBorrower, years: Array) -> Borrower:
    """Return the `Borrower` whose log ratio has the same mean and variance after `years`.

    The result has no default level and no hazard.
    """
    if isinstance(borrower, Borrower):
        return Borrower(borrower.level, borrower.drift, borrower.volatility)
    mean, deviation = borrower.moments(years)
    return Borrower(borrower.level, (mean + deviation**2 / 2) / years, deviation / jnp.sqrt(years))
