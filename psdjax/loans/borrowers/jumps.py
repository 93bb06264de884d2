"""Jumps in the logarithm of a ratio, which come at random times and have normal sizes.

Everything here describes the sum of the jumps less its mean, because the mean of the borrower's
`Step` includes that mean already.
"""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

MOST_JUMPS = 32
"""The most jumps that one step allows for. A step that expects more than 12 is not valued."""

# A simulated path draws this many jumps, which is enough for four a year over thirty years.
_ARRIVALS = 192
# `widening` matches the tail of a normal law beyond this many standard deviations.
_REACH = 4.7
# Chernoff's bound holds for any exponential tilt, and `widening` takes the best of these.
_TILTS = _REACH * 0.8 ** np.arange(20)


class Jumps(NamedTuple):
    """The jumps of Merton's (1976) model: they arrive by a Poisson process, and each is normal."""

    rate: Any  # the number of jumps that are expected a year
    size: Any  # the mean of one jump in the ratio's logarithm
    deviation: Any  # the standard deviation of one jump

    def variance(self, years: Any) -> Any:
        """Return the variance that the jumps add to the ratio's logarithm over `years`."""
        return self.rate * years * (self.size**2 + self.deviation**2)

    def by_number(self, years: Array, most: int) -> tuple[Array, Array, Array]:
        """Return the chance of each number of jumps from 0 to `most`, and their sum's moments.

        The three arrays are the chances, the means and the variances, over so many `years`.
        """
        expected, numbers = self.rate * years, np.arange(most + 1, dtype=years.dtype)
        inverse_factorials = np.array([1 / math.factorial(k) for k in range(most + 1)], years.dtype)
        powers = jnp.append(1, jnp.cumprod(jnp.full(most, expected)))
        chances = powers * inverse_factorials * jnp.exp(-expected)
        return chances, (numbers - expected) * self.size, numbers * self.deviation**2

    def exponent(self, frequencies: Array) -> tuple[Array, Array]:
        """Return the real and imaginary parts of the log of a year's characteristic function."""
        phase, modulus = (
            frequencies * self.size,
            jnp.exp(-0.5 * (frequencies * self.deviation) ** 2),
        )
        return self.rate * (modulus * jnp.cos(phase) - 1), self.rate * (
            modulus * jnp.sin(phase) - phase
        )

    def widening(self, volatility: Any, years: Any, xp: Any = jnp) -> Any:
        """Return how many times further the ratio may go, either way, than by its diffusion alone.

        The jumps' variance would understate that, since one large and rare jump makes a long tail.
        So this finds the distance at which Chernoff's bound on the tail is as small as it is for a
        normal law at `_REACH` standard deviations. `xp` is NumPy or `jax.numpy`.
        """
        deviation = volatility * xp.sqrt(years)
        tilts = _TILTS.astype(deviation.dtype).reshape(-1, *[1] * deviation.ndim)
        per_unit = tilts / deviation[None]
        tilted_size, tilted_deviation = (
            per_unit * abs(self.size)[None],
            per_unit * self.deviation[None],
        )
        cumulant_per_jump = (
            xp.expm1(xp.minimum(tilted_size + tilted_deviation**2 / 2, 50)) - tilted_size
        )
        bound = tilts**2 / 2 + (self.rate * years)[None] * cumulant_per_jump + _REACH**2 / 2
        return (bound / tilts).min(0) / _REACH

    def sample(self, key: Array, years: Array, shape: tuple[int, ...]) -> Array:
        """Return independent draws of what the jumps add to the logarithm over `years`."""
        count_key, size_key = jax.random.split(key)
        number = jax.random.poisson(count_key, self.rate * years, shape).astype(years.dtype)
        noise = jnp.sqrt(number) * jax.random.normal(size_key, shape, years.dtype)
        return (number - self.rate * years) * self.size + noise * self.deviation

    def on_path(self, key: Array, start: Array, end: Array) -> Array:
        """Return what the jumps add between two times, on the one path that `key` stands for.

        The same key always gives the same jumps, so calls for different times agree with each
        other.
        """
        arrival_key, size_key = jax.random.split(key)
        arrivals = jax.random.exponential(arrival_key, (_ARRIVALS,), end.dtype).cumsum()
        sizes = self.size + self.deviation * jax.random.normal(size_key, (_ARRIVALS,), end.dtype)
        between = (arrivals > self.rate * start) & (arrivals <= self.rate * end)
        return jnp.where(between, sizes, 0).sum() - self.rate * (end - start) * self.size
