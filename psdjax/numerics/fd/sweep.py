"""The linear solver: Keller's box scheme, swept in from each end, with Richardson extrapolation.

The equation is the system u' = p, p' = A u + B p + F, differenced at the middle of each cell. So
a cell may have any width, zero included, and a coefficient may jump at any node, at no cost in
order. A condition at one end is a relation a u + b p = c, which a sweep carries from node to node.
The relations from the two ends give u and p.

The error is a series in even powers of the width. Every cell is therefore solved whole and in 2,
3 and 4 parts, and the results are extrapolated. One more pass stops short of each far end, and
shows how much the choice of that end matters.
"""

import functools
import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

_PARTS = (1, 2, 3, 4)
_PASSES = (*_PARTS, 1)
FINEST = len(_PARTS) - 1


class Relation(NamedTuple):
    """a u + b u' = c."""

    a: Array
    b: Array
    c: Array


class System(NamedTuple):
    """u'' = A u + B u' + F."""

    A: Array
    B: Array
    F: Array

    @classmethod
    def of(cls, drift: Array, volatility: Array, discount: Array, flow: Array) -> "System":
        scale = 2 / volatility**2
        return cls(scale * discount, -scale * drift, -scale * flow)

    def curvature(self, value: Array, slope: Array) -> Array:
        return self.A * value + self.B * slope + self.F


def trimmed_cells(nodes: Array) -> int:
    """How many cells the last pass leaves out at a far end."""
    return max(1, nodes.size // 32)


def _plan(cells: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """For every part of every cell in every pass: its cell, its cell's parts, and its place."""
    cell = np.concatenate([np.repeat(np.arange(cells), m) for m in _PASSES])
    parts = np.repeat(_PASSES, np.multiply(_PASSES, cells))
    return cell, parts, np.concatenate([np.tile(np.arange(m), cells) for m in _PASSES])


def sample(system: Callable[[Array], System], nodes: Array) -> System:
    """The system at the middle of every part."""
    cell, parts, place = _plan(nodes.size - 1)
    share = ((place + 0.5) / parts).astype(nodes.dtype)
    return jax.vmap(system)(nodes[cell] + jnp.diff(nodes)[cell] * share)


def sweep(
    systems: System,
    widths: tuple[Float[Array, " cells"], Float[Array, " cells"]],
    starts: tuple[Relation, Relation],
    *,
    downwards: bool,
) -> Relation:
    """The relation at every node in every pass, as arrays of shape (passes, nodes).

    `widths` and `starts` are for the whole passes and then for the trimmed one. The passes run
    end to end in one loop, which starts afresh at each.
    """
    cells = widths[0].size
    cell, parts, _ = _plan(cells)
    cell[-cells:] += cells
    steps = jnp.concatenate(widths)[cell] * ((-1 if downwards else 1) / parts).astype(
        widths[0].dtype
    )
    edges = np.cumsum([0, *_PASSES]) * cells
    which_start = np.array([0] * len(_PARTS) + [1])
    restart = np.zeros(len(cell), np.int32)
    restart[edges[1:] - 1 if downwards else edges[:-1]] = 1 + which_start

    # Recomputing a step is cheaper than storing its intermediate results for reverse mode.
    @functools.partial(jax.checkpoint, prevent_cse=False)
    def cross(relation: Relation, step: tuple) -> tuple[Relation, Relation]:
        (A, B, F), h, restart = step
        a, b, c = jax.tree.map(lambda *choices: lax.select_n(restart, *choices), relation, *starts)
        k, scale = h / 2, lax.stop_gradient(1 / (jnp.abs(a) + jnp.abs(b)))
        v, w = scale * (a * (1 + k * B) - b * k * A), scale * (b - a * k)
        c = scale * (1 + k * B - k * k * A) * c + w * h * F
        relation = Relation(v - w * k * A, w * (1 - k * B) - v * k, c)
        return relation, relation

    _, found = lax.scan(cross, starts[0], (systems, steps, restart), reverse=downwards)
    arrivals = edges[:-1, None] + np.outer(_PASSES, np.arange(cells + 1)) - (not downwards)
    arrivals[:, -1 if downwards else 0] = len(cell) + which_start
    return jax.tree.map(lambda x, *first: jnp.append(x, jnp.stack(first))[arrivals], found, *starts)


def _limit(passes: Array, parts: Sequence[int]) -> Array:
    """The polynomial in width² through these passes, at zero width."""
    weights = {m: math.prod(m * m / (m * m - n * n) for n in parts if n != m) for m in parts}
    return sum((weights[m] * passes[_PARTS.index(m)] for m in parts), jnp.zeros_like(passes[0]))


def extrapolate(passes: Float[Array, "passes nodes"]) -> tuple[Array, Array]:
    """The limit, and its error: the last correction, plus the effect of the far ends.

    Both have a safety factor: wide cells converge at less than full order, and trimming shows only
    a part of an end's effect where that dies away slowly.
    """
    limit = _limit(passes, _PARTS)
    error = 2 * jnp.abs(limit - _limit(passes, _PARTS[1:])) + 4 * jnp.abs(passes[-1] - passes[0])
    return limit, lax.stop_gradient(error)
