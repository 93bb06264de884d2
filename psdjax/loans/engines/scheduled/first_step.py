"""The step from today to the first test whose ratio is not yet known.

The idea: that test may be tomorrow, and then the ratio will have moved by far less than a node. So
the step gets a patch of nodes of its own, spaced for its length. If the ratio jumps, the step is a
mixture of normal laws, one for each number of jumps. The first few may be as narrow, and each such
gets a patch where it lands. The wider and the rarer ones use the ordinary nodes.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from psdjax.loans.borrowers.jumps import MOST_JUMPS
from psdjax.loans.engines.scheduled.nodes import Nodes
from psdjax.numerics.quadrature.ramps import DENSITY

_DENSITY, _REACH = 3.1, 6.4  # a patch's nodes to a standard deviation, and how many of those
_NEAR = 1000
_PATCHES = 4


class Patch(NamedTuple):
    """Evenly spaced places."""

    zero: Array
    unit: Array
    places: Float[Array, " places"]


class _Normal(NamedTuple):
    """One law of the mixture, and the claims where it lands."""

    values: Float[Array, "claims places"]
    places: Float[Array, " places"]
    chance: Any
    mean: Any
    deviation: Array

    def mean_from(self, start: Array) -> Array:
        weights = jnp.exp(-0.5 * ((self.places - self.mean - start) / self.deviation) ** 2)
        total = weights.sum()  # which is nil only for jumps so many that they pass the last node
        return self.chance * (self.values @ weights) / jnp.where(total > 1e-6, total, 1)


class FirstTest(NamedTuple):
    """The claims at that test, wherever the step may land."""

    narrow: _Normal  # with a row a patch, if there are jumps
    wide: _Normal | None  # with a row a law in all but the values and places
    persistence: Array | None

    def mean_from(self, start: Array) -> Float[Array, " claims"]:
        if self.wide is None:
            return self.narrow.mean_from(start)
        each, shared = _Normal.mean_from, _Normal(None, None, 0, 0, 0)  # type: ignore[arg-type]
        narrow = jax.vmap(each, (0, None))(self.narrow, start)
        return narrow.sum(0) + jax.vmap(each, (shared, None))(self.wide, start).sum(0)


class FirstStep:
    def __init__(self, nodes: Nodes, years: Array, barrier: Array) -> None:
        """`barrier` is the place against which a patch's nodes keep theirs, as all nodes do."""
        self.nodes, self.years, self.barrier = nodes, years, barrier
        self.density = _DENSITY * nodes.density / DENSITY
        self.deviation, self.persistence = nodes.diffusion(years)

    def patch(self, mean: Any, deviation: Array) -> Patch:
        half = math.ceil((_REACH + self.nodes.wider) * self.density)
        unit = deviation / self.density * self.nodes.stretch
        whole = lax.stop_gradient(jnp.ceil((self.nodes.home + mean - self.barrier) / unit))
        # Very far from it, nodes that moved with the step's length would only add noise to theta.
        unit = jnp.where(jnp.abs(whole) < _NEAR, unit, lax.stop_gradient(unit))
        zero = self.barrier + unit * (whole - half)
        return Patch(zero, unit, zero + unit * np.arange(2 * half, dtype=unit.dtype))

    def test(self, values_on: Callable[[Patch], Array]) -> FirstTest:
        def on_own_patch(chance: Any, mean: Any, deviation: Array) -> _Normal:
            patch = self.patch(mean, deviation)
            return _Normal(values_on(patch), patch.places, chance, mean, deviation)

        nodes = self.nodes
        if nodes.jumps is None:
            return FirstTest(on_own_patch(1.0, 0.0, self.deviation), None, self.persistence)
        chances, means, deviations = nodes.mixture(self.years, MOST_JUMPS)
        is_narrow = (deviations < 1.2 * nodes.density) & (np.arange(len(means)) < _PATCHES)
        own = jnp.where(is_narrow, chances, 0), means, deviations
        narrow = jax.vmap(on_own_patch)(*(x[:_PATCHES] for x in own))
        places = jnp.arange(nodes.count, dtype=means.dtype)
        rest = jnp.where(is_narrow, 0, chances), means, jnp.maximum(deviations, 1)
        wide = _Normal(values_on(Patch(places[0], places[1], places)), places, *rest)
        return FirstTest(narrow, wide, self.persistence)
