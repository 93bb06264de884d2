"""Jumps in the logarithm of a ratio: they come at random times, and have normal sizes.

Everything here is of the jumps less their mean, which the borrower's `Step` has already.
"""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

MOST_JUMPS = 32
"""In one step. A step in which more than 12 are expected is not valued."""

_ARRIVALS = 192  # on a simulated path: enough for four a year over thirty years
_REACH = 4.7  # standard deviations of a normal law, whose tail is the one to match
_TILTS = _REACH * 0.8 ** np.arange(20)


class Jumps(NamedTuple):
    """Merton's (1976) law."""

    rate: Any  # a year
    size: Any
    deviation: Any

    def variance(self, years: Any) -> Any:
        return self.rate * years * (self.size**2 + self.deviation**2)

    def by_number(self, years: Array, most: int) -> tuple[Array, Array, Array]:
        """For each number of jumps from 0 to `most`: its chance, and their mean and variance."""
        expected, numbers = self.rate * years, np.arange(most + 1, dtype=years.dtype)
        ways = np.array([1 / math.factorial(k) for k in range(most + 1)], years.dtype)
        powers = jnp.append(1, jnp.cumprod(jnp.full(most, expected)))
        chances = powers * ways * jnp.exp(-expected)
        return chances, (numbers - expected) * self.size, numbers * self.deviation**2

    def exponent(self, frequencies: Array) -> tuple[Array, Array]:
        """The real and imaginary parts of the logarithm of a year's characteristic function."""
        turn, kept = frequencies * self.size, jnp.exp(-0.5 * (frequencies * self.deviation) ** 2)
        return self.rate * (kept * jnp.cos(turn) - 1), self.rate * (kept * jnp.sin(turn) - turn)

    def widening(self, volatility: Any, years: Any, xp: Any = jnp) -> Any:
        """How many times further than its diffusion alone the ratio may go, either way.

        The jumps' variance would understate it, since one large and rare jump makes a long tail.
        So this is where Chernoff's bound on that tail is as small as it is on the normal one.
        """
        deviation = volatility * xp.sqrt(years)
        tilts = _TILTS.astype(deviation.dtype).reshape(-1, *[1] * deviation.ndim)
        per_unit = tilts / deviation[None]
        turn, spread = per_unit * abs(self.size)[None], per_unit * self.deviation[None]
        growth = xp.expm1(xp.minimum(turn + spread**2 / 2, 50)) - turn
        bound = tilts**2 / 2 + (self.rate * years)[None] * growth + _REACH**2 / 2
        return (bound / tilts).min(0) / _REACH

    def sample(self, key: Array, years: Array, shape: tuple[int, ...]) -> Array:
        """Independent draws of what they add over so many years."""
        how_many, how_large = jax.random.split(key)
        number = jax.random.poisson(how_many, self.rate * years, shape).astype(years.dtype)
        noise = jnp.sqrt(number) * jax.random.normal(how_large, shape, years.dtype)
        return (number - self.rate * years) * self.size + noise * self.deviation

    def on_path(self, key: Array, start: Array, end: Array) -> Array:
        """What they add between two times, on the one path that this key stands for."""
        when, how_large = jax.random.split(key)
        arrivals = jax.random.exponential(when, (_ARRIVALS,), end.dtype).cumsum()
        sizes = self.size + self.deviation * jax.random.normal(how_large, (_ARRIVALS,), end.dtype)
        between = (arrivals > self.rate * start) & (arrivals <= self.rate * end)
        return jnp.where(between, sizes, 0).sum() - self.rate * (end - start) * self.size
