"""The volatilities over which an implied one is sought."""

import math

import jax.numpy as jnp
from jaxtyping import Array

LOWEST = 0.001
HIGHEST = 5.0

# The search steps evenly in x, where ln(volatility) is a sinh of x: the steps are shortest near
# _CENTRE, where prices turn fastest, and grow towards both ends, where they level off.
CELLS = 10
_CENTRE = 0.15
_SPREAD = 1.3
_START, _END = (math.asinh(math.log(end / _CENTRE) / _SPREAD) for end in (LOWEST, HIGHEST))


def volatility_at(x: Array) -> tuple[Array, Array]:
    """The volatility at a point of the search, from 0 to `CELLS`, and its derivative."""
    pace = (_END - _START) / CELLS
    growth = jnp.exp(_START + pace * x)
    volatility = _CENTRE * jnp.exp(_SPREAD / 2 * (growth - 1 / growth))
    return volatility, volatility * _SPREAD / 2 * (growth + 1 / growth) * pace
