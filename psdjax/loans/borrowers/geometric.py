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


class Borrower(AbstractBorrower):
    """A borrower whose ratio, such as cash flow to debt, follows a geometric Brownian motion.

    Attributes:
        level: The ratio today. Higher is better, so give one over a leverage ratio.
        drift: Its expected growth under the pricing measure, as a decimal a year.
        volatility: Its volatility, as a decimal a year.

    Example:
        >>> psd.Borrower(level=1 / 4.0, drift=0.02, volatility=0.25)  # at 4 times EBITDA
        Borrower(level=0.25, drift=0.02, volatility=0.25)
    """

    level: Float[Array, "..."] = checked_field(POSITIVE)
    drift: Float[Array, "..."] = checked_field(FINITE, fit=FitBounds((-0.3, 0.3), (-1, 1)))
    volatility: Float[Array, "..."] = checked_field(POSITIVE, fit=FitBounds((0.01, 2), (1e-3, 5)))

    def __init__(self, level: Numbers, drift: Numbers, volatility: Numbers) -> None:
        set_fields(self, level=level, drift=drift, volatility=volatility)

    def step(self, years: Numbers) -> Step:
        """For one borrower, the change in the ratio's logarithm over each of these times."""
        trend = self.drift - self.volatility**2 / 2
        span = jnp.asarray(years, trend.dtype)
        return Step(trend * span, self.volatility * jnp.sqrt(span))


def as_geometric(borrower: AbstractBorrower, years: Array) -> Borrower:
    """The `Borrower` whose ratio has the same law at this one horizon."""
    if isinstance(borrower, Borrower):
        return borrower
    mean, deviation, _ = borrower.step(years)
    return Borrower(borrower.level, (mean + deviation**2 / 2) / years, deviation / jnp.sqrt(years))
