"""Weights on the nodes that stand for a step function: the sum of a ramp for each of its jumps.

The obvious way is to add each ramp's twelve weights in where they fall. That is a scatter, which a
CPU does one number at a time and a GPU with locks. So the nodes are laid out in rows of sixteen.
Wherever a ramp falls, it has at most one node in each column. Its polynomial is worked out once
for each column, and any node's weight is a choice among 0, that, and 1.
"""

import functools
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.custom_derivatives import SymbolicZero
from jaxtyping import Array, Float

from psdjax.numerics.quadrature.ramps import REACH, ramp, ramp_slope
from psdjax.numerics.runtime.fusion import stored, together
from psdjax.numerics.runtime.processors import by_processor
from psdjax.numerics.runtime.transposes import linear

_COLUMNS = 16  # a ramp's twelve nodes, rounded up to whole vectors
_MOST_WRITTEN_OUT = 32  # steps; more would compile slowly
_BATCH = 16  # steps or rows, in one turn of a loop


@functools.partial(jax.custom_jvp, nondiff_argnums=(2,))
@functools.partial(jax.jit, static_argnums=2)
def on_nodes(
    places: Float[Array, "*steps"], jumps: Float[Array, "functions *steps"], count: int
) -> list[Float[Array, " nodes"]]:
    """Weights for some functions that start at 0 and jump at the same places, in any order."""
    starts, _, distances = _by_column(places)
    return _summed(count, 1, starts, stored(ramp(distances)), jumps)


def _by_column(places: Array, width: int = _COLUMNS) -> tuple[Array, Array, Array]:
    """Each ramp's first node; and in each column, its node's row and distance above the step."""
    starts = stored(jnp.ceil(places - REACH))
    columns = np.arange(width, dtype=places.dtype)[(None,) * places.ndim]
    rows = jnp.floor((starts[..., None] + (width - 0.5 - columns)) * (1 / width))
    return starts, rows, width * rows + columns - places[..., None]


def _summed(count: int, beyond: int, starts: Array, ramps: Array, jumps: Array) -> list[Array]:
    """`beyond` is the weight of a node that is past a ramp."""
    nodes = np.arange(count + -count % _COLUMNS, dtype=ramps.dtype).reshape(-1, _COLUMNS)

    def weights(nodes: Any, start: Array, own: Array) -> Array:
        return jnp.where(nodes - _COLUMNS >= start, beyond, jnp.where(nodes >= start, own, 0))

    def at_once(starts: Array, ramps: Array, jumps: Array) -> list[Array]:
        table = jnp.arange(nodes.size, dtype=ramps.dtype).reshape(1, *nodes.shape)
        each = weights(table, starts.reshape(-1, 1, 1), ramps.reshape(-1, 1, _COLUMNS))
        return list((jumps.reshape(len(jumps), -1, 1, 1) * each[None]).sum(1))

    def written_out(starts: Array, ramps: Array, jumps: Array) -> Any:
        """A CPU vectorises this, and not a reduction."""
        each = {k: weights(nodes, starts[k], ramps[k][None]) for k in np.ndindex(starts.shape)}
        return together([sum(own[k] * x for k, x in each.items()) for own in jumps])

    def in_batches(starts: Array, ramps: Array, jumps: Array) -> list[Array]:
        def add(totals: list[Array], batch: Any) -> tuple[list[Array], None]:
            return [*map(jnp.add, totals, written_out(*batch))], None

        cut = functools.partial(_in_batches, starts.ndim)
        nothing = [jnp.zeros(nodes.shape, jumps.dtype)] * len(jumps)
        return lax.scan(add, nothing, (cut(starts), cut(ramps), jax.vmap(cut, 0, 1)(jumps)))[0]

    on_cpu = written_out if starts.size <= _MOST_WRITTEN_OUT else in_batches
    found = by_processor(starts, ramps, stored(jumps), cpu=on_cpu, accelerator=at_once)
    return [x.ravel()[:count] for x in found]


def _in_batches(axes: int, x: Array) -> Array:
    """Its first axes, which are those of the steps, cut up and filled out with zeros."""
    x = x.reshape(-1, *x.shape[axes:])
    padded = jnp.pad(x, [(0, -len(x) % _BATCH)] + [(0, 0)] * (x.ndim - 1))
    return padded.reshape(-1, _BATCH, *x.shape[1:])


def _on_nodes_jvp(count: int, primals: tuple[Array, Array], tangents: tuple[Any, Any]) -> Any:
    found, (places_dot, jumps_dot) = on_nodes(*primals, count), tangents
    dots = [jnp.zeros_like(primals[1]) if isinstance(jumps_dot, SymbolicZero) else jumps_dot]
    if moves := not isinstance(places_dot, SymbolicZero):
        dots.append(places_dot)
    maps = functools.partial(_change, count), functools.partial(_change_transposed, moves)
    return found, linear(*maps, primals, dots, found)


on_nodes.defjvp(_on_nodes_jvp, symbolic_zeros=True)


def _change(count: int, steps: Sequence[Array], dots: Sequence[Array]) -> list[Array]:
    """In the weights, as the jumps change and perhaps as the places move."""
    (places, jumps), (jumps_dot, *places_dot) = steps, dots
    starts, _, distances = _by_column(places)
    found = _summed(count, 1, starts, stored(ramp(distances)), jumps_dot)
    if not places_dot:
        return found
    slopes = stored(ramp_slope(distances) * places_dot[0][..., None])
    return [*map(jnp.subtract, found, _summed(count, 0, starts, slopes, jumps))]


def _change_transposed(
    moves: bool, steps: Sequence[Array], of_nodes: Sequence[Array]
) -> list[Array]:
    """Down each column, a ramp picks out one node and sums those past it. Rows need no padding."""
    (places, jumps), count, width = steps, len(of_nodes[0]), 2 * REACH
    _, rows, distances = _by_column(places.ravel(), width)
    rows = stored(rows)[None]
    padded = jnp.pad(jnp.stack(of_nodes), ((0, 0), (0, -count % width)))
    table = padded.reshape(len(jumps), -1, 1, width).swapaxes(0, 1)

    def add(sums: tuple[Array, Array], row: Any) -> tuple[Any, None]:
        own, past = (jnp.where(x, row[1], 0) for x in (rows == row[0], rows < row[0]))
        return (sums[0] + own, sums[1] + past), None

    nothing = jnp.zeros((len(jumps), *distances.shape), jumps.dtype)
    by_row = np.arange(len(table), dtype=jumps.dtype), table
    own, past = lax.scan(add, (nothing, nothing), by_row, unroll=_BATCH)[0]
    own = stored(own)
    found = [stored(own * stored(ramp(distances))[None] + past).sum(-1).reshape(jumps.shape)]
    if moves:
        pulls = (own * stored(ramp_slope(distances))[None]).sum(-1).reshape(jumps.shape)
        found.append(-(pulls * jumps).sum(0))
    return found
