"""One claim's equation on the nodes, as a Markov chain that moves a node at a time.

The rates of moving up and down are never negative, so a higher value later can only raise the value
now. That is what makes a scheme converge to the viscosity solution (Barles and Souganidis 1991).
Central differences keep it so unless the drift is strong across a cell, and there just enough
variance is added.
"""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from psdjax.numerics.fd.hats import Samples
from psdjax.numerics.fd.problem import (
    Claim,
    Coefficient,
    Equation,
    Far,
    Slope,
    Timed,
    at_time,
    evaluate,
    given_at,
)

_MARGIN = 1.02  # so that no rate is quite nil


class Chain(NamedTuple):
    """At each node, a year."""

    variance: Array
    drift: Array
    discount: Array
    flow: Array
    down: Array
    up: Array

    def change(self, values: Array) -> Array:
        """The rate at which these values grow, going back in time."""
        below, above = neighbours(values)
        moves = self.down * (below - values) + self.up * (above - values)
        return moves - self.discount * values + self.flow


def neighbours(values: Array) -> tuple[Array, Array]:
    """Each node's, below and above. Beyond an end they mean nothing."""
    return jnp.append(values[:1], values[:-1]), jnp.append(values[1:], values[-1:])


@dataclasses.dataclass(frozen=True)
class Meshes:
    """Several sets of nodes, end to end. None feels the next, so one program solves on all."""

    each: tuple[Array, ...]
    nodes: Array
    widths: tuple[Array, Array]  # of the cells below and above each node
    samples: Samples
    outwards: np.ndarray  # -1 at a lower end, 1 at an upper end, and 0 between

    @classmethod
    def of(cls, each: tuple[Array, ...], jumps: Array) -> "Meshes":
        def laid_out(nodes: Array) -> tuple[Any, ...]:
            cells = jnp.diff(nodes)
            widths = jnp.append(cells[:1], cells), jnp.append(cells, cells[-1:])
            return nodes, widths, Samples.of(nodes, jumps)

        outwards = np.hstack([(-1, *[0] * (len(x) - 2), 1) for x in each]).astype(each[0].dtype)
        nodes, widths, samples = jax.tree.map(lambda *x: jnp.concatenate(x), *map(laid_out, each))
        return cls(each, nodes, widths, samples, outwards)

    def split(self, values: Array) -> list[Array]:
        """Along the last axis, into those of each mesh."""
        return jnp.split(values, np.cumsum([len(x) for x in self.each])[:-1], -1)

    def inwards(self, values: Array) -> Array:
        """At each end, the value one cell inside it."""
        below, above = neighbours(values)
        return jnp.where(self.outwards < 0, above, below)


@dataclasses.dataclass(frozen=True)
class Stencil:
    equation: Equation
    claim: Claim
    meshes: Meshes

    @property
    def nodes(self) -> Array:
        return self.meshes.nodes

    @property
    def is_timed(self) -> bool:
        equation, claim = self.equation, self.claim
        ends = (x for end in (claim.lower, claim.upper) for x in vars(end).values())
        own = equation.drift, equation.volatility, self._discount, claim.flow, claim.stop, *ends
        return any(isinstance(x, Timed) for x in own)

    @property
    def _discount(self) -> Coefficient:
        return self.equation.discount if self.claim.discount is None else self.claim.discount

    def at_ends(self, kind: Any) -> np.ndarray:
        """The nodes that are ends of this kind."""
        lower, upper = (isinstance(x, kind) for x in (self.claim.lower, self.claim.upper))
        return np.asarray(lower & (self.meshes.outwards < 0) | upper & (self.meshes.outwards > 0))

    def sampled(self, coefficient: Coefficient, time: Array, *controls: Array) -> Array:
        coefficient = at_time(coefficient, time)
        return jax.vmap(lambda *at: evaluate(coefficient, *at))(self.nodes, *controls)

    def averaged(self, coefficient: Coefficient, time: Array, *controls: Array) -> Array:
        if not callable(coefficient := at_time(coefficient, time)):
            return self.sampled(coefficient, time)

        def around_node(points: Array, weights: Array, *control: Array) -> Array:
            return (jax.vmap(lambda x: evaluate(coefficient, x, *control))(points) * weights).sum()

        return jax.vmap(around_node)(*self.meshes.samples, *controls)

    def given(self, kind: type, time: Array) -> Array:
        """What the ends of this kind are given, and 0 at any other end."""
        lower, upper = (
            jnp.asarray(given_at(end, time) if isinstance(end, kind) else 0, self.nodes.dtype)  # type: ignore[arg-type]
            for end in (self.claim.lower, self.claim.upper)
        )
        return jnp.where(self.meshes.outwards < 0, lower, upper)

    def chain(self, time: Array, *controls: Array) -> Chain:
        """Under a control at each node, if the equation has any."""
        equation, (below, above), outwards = self.equation, self.meshes.widths, self.meshes.outwards
        drift, discount, flow = (
            self.averaged(x, time, *controls)
            for x in (equation.drift, self._discount, self.claim.flow)
        )
        least = _MARGIN * jnp.where(drift > 0, drift * above, -drift * below)
        variance = self.sampled(equation.volatility, time, *controls) ** 2
        variance = jnp.where(variance < least, least, variance)
        down = (variance - drift * above) / (below * (below + above))
        up = (variance + drift * below) / (above * (below + above))

        inwards = jnp.where(self.at_ends(Far), -outwards * drift / below, variance / below**2)
        if self.at_ends(Slope).any():
            given = jnp.where(self.at_ends(Slope), self.given(Slope, time), 0)
            flow += given * (drift + outwards * variance / below)
        down = jnp.where(outwards == 0, down, jnp.where(outwards > 0, inwards, 0))
        up = jnp.where(outwards == 0, up, jnp.where(outwards < 0, inwards, 0))
        return Chain(variance, drift, discount, flow, down, up)
