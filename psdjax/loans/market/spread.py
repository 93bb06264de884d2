"""How the market's spread moves: Hull and White's (1990) model, fitted to today's curve.

The discount rate is today's forward rate, plus a move y, plus whatever keeps each date's expected
discount factor as it is today. The move starts at 0 and follows dy = −κ y dt + σ dW.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array

from psdjax.numerics.special import mean_decay


class SpreadLaw(NamedTuple):
    volatility: Array  # σ
    reversion: Array  # κ

    def loading(self, years: Array) -> Array:
        """Return B = (1 − exp(−κ years)) / κ: the duration, in y, of a payment so far ahead."""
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
        and also by exp(−(loading(years) × y + this)).
        """
        ahead, so_far = self.loading(years), self.loading(start)
        return self.volatility**2 / 2 * ahead * (so_far**2 + ahead * self.unit_variance(start))
