"""The law of the market's spread: Hull and White's (1990) model, fitted to today's curve.

The discount rate is today's forward rate, plus a move y, plus whatever keeps each date's expected
discount factor as it is today. The move starts at 0 and follows dy = −κ y dt + σ dW.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array

from psdjax.numerics.special import mean_decay


class SpreadLaw(NamedTuple):
    """The parameters of the mean-reverting move y in the market's spread."""

    volatility: Array  # σ, the volatility of y, as a decimal a year.
    reversion: Array  # κ, the rate a year at which y reverts to 0.

    def loading(self, years: Array) -> Array:
        """Return B = (1 − exp(−κ years)) / κ, the duration in y of a payment `years` ahead."""
        return years * mean_decay(self.reversion * years)[0]

    def persistence(self, years: Array) -> Array:
        """Return the share of a move that is expected to be left after so many years."""
        return jnp.exp(-self.reversion * years)

    def unit_variance(self, years: Array) -> Array:
        """Return the variance that y gains over so many years, if its volatility is 1."""
        return self.loading(2 * years) / 2

    def convexity(self, start: Array, years: Array) -> Array:
        """Return the amount that keeps a payment's expected discount factor as it is today.

        At the time `start`, a payment that is `years` ahead is discounted at today's forward rates
        and also by exp(−(loading(years) × y + convexity(start, years))).
        """
        loading_ahead, loading_so_far = self.loading(years), self.loading(start)
        return (
            self.volatility**2
            / 2
            * loading_ahead
            * (loading_so_far**2 + loading_ahead * self.unit_variance(start))
        )
