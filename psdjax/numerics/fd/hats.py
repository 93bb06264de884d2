"""Averages against each node's hat function, which is 1 at the node and 0 at its neighbours.

Sampling a jump or a kink at the nodes gives an error that depends on where it falls between them,
so it ripples with the parameters and cannot be extrapolated away. An average that is taken in
pieces between the jumps has neither fault, and gives a jump's position its derivative.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from psdjax.numerics.fd.problem import clamp


def onto_nodes(from_left_end: Array, from_right_end: Array) -> Array:
    """Add what each cell gives to its two nodes."""
    return jnp.pad(from_left_end, (0, 1)) + jnp.pad(from_right_end, (1, 0))


def masses(nodes: Array) -> Array:
    """The integral of each hat."""
    return onto_nodes(jnp.diff(nodes), jnp.diff(nodes)) / 2


def halved(nodes: Array) -> Array:
    """With one more in the middle of each cell."""
    return jnp.append(jnp.stack([nodes[:-1], (nodes[:-1] + nodes[1:]) / 2], axis=1), nodes[-1])


def _pieces(nodes: Array, jumps: Array) -> tuple[Array, Array, Array]:
    """For each piece of each cell: where to sample it, its width, and how far along it lies."""
    left, right = nodes[:-1, None], nodes[1:, None]
    jumps = jnp.sort(jumps)[None]
    inner = jnp.where(jumps < left, left, jnp.where(jumps >= right, right, jumps))
    edges = jnp.concatenate([left, inner, right], axis=1)
    middles, widths = (edges[:, 1:] + edges[:, :-1]) / 2, jnp.diff(edges, axis=1)
    share = (middles - left) / (right - left)
    # A piece with no width still has a derivative: sample it on its node's side of the jump.
    hair = lax.stop_gradient(right - left) * jnp.finfo(nodes.dtype).eps ** 0.5
    aside = clamp(middles + jnp.where(share < 0.5, -hair, hair), nodes[0], nodes[-1])
    return jnp.where(widths < hair, aside, middles), widths, share


def integrals(fn: Callable[[Array], Array], nodes: Array, jumps: Array) -> Array:
    points, widths, share = _pieces(nodes, jumps)
    pieces = jax.vmap(jax.vmap(fn))(points) * widths
    return onto_nodes((pieces * (1 - share)).sum(1), (pieces * share).sum(1))


class Samples(NamedTuple):
    """The same average as a weighted sum, for a function that differs from node to node."""

    points: Float[Array, "nodes samples"]
    weights: Float[Array, "nodes samples"]

    @classmethod
    def of(cls, nodes: Array, jumps: Array) -> "Samples":
        """An end has only half a hat, so it is sampled where it stands."""
        middles, widths, share = _pieces(nodes, jumps)
        # Gauss's two points are exact for a hat times a line, wherever a kink falls.
        cells, reach = jnp.diff(nodes)[:, None], widths / 12**0.5
        points = jnp.hstack([middles - reach, middles + reach])
        share = jnp.hstack([share - reach / cells, share + reach / cells])
        widths = jnp.hstack([widths, widths]) / 2
        points = jnp.hstack([points[:-1], points[1:]])
        weights = jnp.hstack([(widths * share)[:-1], (widths * (1 - share))[1:]])
        weights /= masses(nodes)[1:-1, None]
        ends = [jnp.full_like(points[:1], nodes[k]) for k in (0, -1)]
        return cls(
            jnp.vstack([ends[0], points, ends[1]]), jnp.pad(weights, ((1, 1), (0, 0)), "edge")
        )


def positive_part(nodes: Array, gaps: Array) -> tuple[Array, Array]:
    """Of the line through `gaps`: the share of each hat in which it is positive; and max(it, 0).

    Both are exact at a node whose hat has no change of sign, and move smoothly where it has one.
    """
    widths, mass, low, high = jnp.diff(nodes), masses(nodes), gaps[:-1], gaps[1:]
    crosses = (low > 0) != (high > 0)
    root = low / jnp.where(crosses, low - high, 1)
    start = jnp.where(low > 0, 0, jnp.where(crosses, root, 1))
    stop = jnp.where(crosses & (low > 0), root, 1)

    def averaged(low: Array | float, high: Array | float, start: Any, stop: Any) -> Array:
        moments = [(stop**n - start**n) / n for n in (1, 2, 3)]
        whole, right = (low * moments[k] + (high - low) * moments[k + 1] for k in (0, 1))
        return onto_nodes(widths * (whole - right), widths * right) / mass

    share = averaged(1.0, 1.0, start, stop)
    return share, averaged(low, high, start, stop) + share * (gaps - averaged(low, high, 0, 1))
