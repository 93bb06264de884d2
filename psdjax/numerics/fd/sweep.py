"""The linear solver for one stationary equation: Keller's box scheme, with extrapolation.

The second-order equation is written as the system u' = p, p' = A u + B p + F, and is differenced at
the middle of each cell. So a cell may have any width, zero included, and a coefficient may jump at
any node, at no cost in the order of accuracy.

A boundary condition is a linear relation a u + b p = c. A sweep starts from that relation at one
end and carries it from node to node. After a sweep from each end, every node has two relations,
which together give u and p there.

The scheme's error is a series in even powers of the cell's width. The problem is therefore solved
in four passes, with every cell whole and then cut into 2, 3 and 4 parts, and Richardson
extrapolation takes the results to zero width. A fifth pass, the trimmed one, stops short of each
`Far` end, and shows how much the position of that end matters.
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

# These are the numbers of parts into which each cell is cut. The trimmed pass comes last, and uses
# whole cells.
_PARTS = (1, 2, 3, 4)
_PASSES = (*_PARTS, 1)
FINEST = len(_PARTS) - 1  # the index of the pass with the narrowest parts


class Relation(NamedTuple):
    """The linear relation a u + b u' = c between the value and its slope at a state."""

    a: Array
    b: Array
    c: Array


class System(NamedTuple):
    """The differential equation, solved for the curvature: u'' = A u + B u' + F."""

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
    """Return the number of cells that the trimmed pass leaves out at a far end."""
    return max(1, nodes.size // 32)


def _plan(cells: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return three indices for every part of every cell, with the passes laid end to end.

    They are the cell that the part is in, the number of parts into which that cell is cut, and the
    part's position among them.
    """
    cell = np.concatenate([np.repeat(np.arange(cells), m) for m in _PASSES])
    parts = np.repeat(_PASSES, np.multiply(_PASSES, cells))
    return cell, parts, np.concatenate([np.tile(np.arange(m), cells) for m in _PASSES])


def sample(system: Callable[[Array], System], nodes: Array) -> System:
    """Return the equation's coefficients at the middle of every part, in the order of `_plan`."""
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
    """Carry a boundary condition across the nodes, and return the relation at each of them.

    The result's arrays have the shape (passes, nodes). The passes run end to end in one loop, which
    starts afresh at the beginning of each.

    Args:
        systems: The coefficients, as `sample` gives them.
        widths: The cells' widths in the four full passes, and then in the trimmed pass. A cell with
            no width passes the relation on unchanged.
        starts: The boundary condition in the four full passes, and then in the trimmed pass.
        downwards: Whether the sweep starts from the upper end.
    """
    cells = widths[0].size
    cell, parts, _ = _plan(cells)
    # The trimmed pass reads the second list of widths, which is joined on after the first.
    cell[-cells:] += cells
    steps = jnp.concatenate(widths)[cell] * ((-1 if downwards else 1) / parts).astype(
        widths[0].dtype
    )
    pass_starts = np.cumsum([0, *_PASSES]) * cells
    which_start = np.array([0] * len(_PARTS) + [1])
    # At each step, 0 means to go on, and 1 or 2 means to begin a pass from that one of `starts`.
    restart = np.zeros(len(cell), np.int32)
    restart[pass_starts[1:] - 1 if downwards else pass_starts[:-1]] = 1 + which_start

    # Recomputing a step is cheaper than storing its intermediate results for reverse mode.
    @functools.partial(jax.checkpoint, prevent_cse=False)
    def cross(relation: Relation, step: tuple) -> tuple[Relation, Relation]:
        (A, B, F), h, restart = step
        a, b, c = jax.tree.map(lambda *choices: lax.select_n(restart, *choices), relation, *starts)
        # A relation means the same at any scale, so it is rescaled to keep it from overflowing.
        k, scale = h / 2, lax.stop_gradient(1 / (jnp.abs(a) + jnp.abs(b)))
        # This is the box scheme's step: the relation is rewritten in terms of u and p at the other
        # end of the part.
        v, w = scale * (a * (1 + k * B) - b * k * A), scale * (b - a * k)
        c = scale * (1 + k * B - k * k * A) * c + w * h * F
        relation = Relation(v - w * k * A, w * (1 - k * B) - v * k, c)
        return relation, relation

    _, relations = lax.scan(cross, starts[0], (systems, steps, restart), reverse=downwards)
    # Pick out the steps that end on a node. The node from which a pass starts has no such step, so
    # it reads the starting relation, which is appended after the steps.
    arrivals = pass_starts[:-1, None] + np.outer(_PASSES, np.arange(cells + 1)) - (not downwards)
    arrivals[:, -1 if downwards else 0] = len(cell) + which_start
    return jax.tree.map(
        lambda x, *first: jnp.append(x, jnp.stack(first))[arrivals], relations, *starts
    )


def _limit(passes: Array, parts: Sequence[int]) -> Array:
    """Return the value at zero width of the polynomial in width² through the passes `parts`."""
    weights = {m: math.prod(m * m / (m * m - n * n) for n in parts if n != m) for m in parts}
    return sum((weights[m] * passes[_PARTS.index(m)] for m in parts), jnp.zeros_like(passes[0]))


def extrapolate(passes: Float[Array, "passes nodes"]) -> tuple[Array, Array]:
    """Return the result extrapolated to zero width, and an estimate of its error.

    The estimate is the last correction of the extrapolation, plus the effect of trimming the far
    ends. Both have a safety factor, because wide cells converge at less than full order, and
    because trimming shows only a part of an end's effect where that effect dies away slowly.
    """
    limit = _limit(passes, _PARTS)
    error = 2 * jnp.abs(limit - _limit(passes, _PARTS[1:])) + 4 * jnp.abs(passes[-1] - passes[0])
    return limit, lax.stop_gradient(error)
