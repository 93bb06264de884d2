"""Where a smooth function, known only at the nodes, passes a level.

First the cells are found in which it does, and then the place in each. Searching the nodes for the
first such cell is a loop that XLA does not vectorise. Packing "is it above?" into the bits of a few
words is one that it does, and counting a word's zeros then gives the cell.
"""

import functools
import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.ad_checkpoint import checkpoint_name
from jaxtyping import Array, Float, Int

from psdjax.numerics.runtime.batched_loops import over_elements
from psdjax.numerics.runtime.derivatives import with_derivative
from psdjax.numerics.runtime.fusion import stored, together
from psdjax.numerics.runtime.processors import by_processor
from psdjax.numerics.special import estrin, horner

# The quintic through nodes −2 to 3, lowest power first.
_QUINTIC = np.linalg.inv(np.vander(np.arange(-2.0, 4.0), increasing=True))
_NEWTON_STEPS = 3

WORTH_KEEPING = "worth keeping"
"""For `jax.checkpoint`: the name of arrays that are quicker to store than to find again."""


def crossings(
    values: Float[Array, " nodes"],
    levels: Float[Array, " levels"],
    lows: Float[Array, " levels"],
    highs: Float[Array, " levels"],
    pairs: int,
) -> tuple[Array, Float[Array, "places levels"]]:
    """Whether the function starts above each level at its `low`, and where it crosses up to `high`.

    There are 2 × `pairs` places, in order, and the spare ones are at `high`. Any further crossings
    are passed over two at a time.
    """
    starts_above, found = _cells(*lax.stop_gradient((values, levels, lows, highs)), pairs)
    cells = checkpoint_name(jnp.stack(together(found)), WORTH_KEEPING)
    near = jax.vmap(jax.vmap(lambda cell: _six_from(values, cell - 2)))(cells)
    places = cells.astype(values.dtype) + _share_of_cell(near, levels)
    inside = jnp.where(places > lows[None], places, lows[None])
    return starts_above, jnp.where(
        (cells < values.size) & (places < highs[None]), inside, highs[None]
    )


def _six_from(values: Array, node: Array) -> Array:
    return lax.dynamic_slice(values, (node,), (6,), allow_negative_indices=False)


class _Word(NamedTuple):
    """For each level, a bit for each of some nodes or cells."""

    bits: Array
    start: int  # that of the lowest bit
    size: int  # how many cells are its own, since neighbours overlap

    def before(self, node: Array) -> Array:
        one = self.bits.dtype.type(1)
        return (one << jnp.clip(node - self.start, 0, self.size).astype(one.dtype)) - one

    def between(self, first: Array, last: Array) -> "_Word":
        return self._replace(bits=self.bits & self.before(last) & ~self.before(first))

    def lowest(self, otherwise: Array) -> Array:
        zeros = lax.population_count(~self.bits & (self.bits - 1)).astype(otherwise.dtype)
        return jnp.where(self.bits > 0, self.start + zeros, otherwise)

    def highest(self, otherwise: Array) -> Array:
        place = 8 * self.bits.dtype.itemsize - 1 - lax.clz(self.bits).astype(otherwise.dtype)
        return jnp.where(self.bits > 0, self.start + place, otherwise)


def _changes(values: Array, levels: Array) -> list[_Word]:
    """A bit for each cell whose two nodes are on opposite sides of the level."""
    count, kind = values.size, np.dtype(f"uint{8 * values.dtype.itemsize}")
    words = math.ceil((count - 1) / (8 * kind.itemsize - 5))
    width = min(count, 4 * math.ceil(((count - 1) / words + 1) / 4))  # fills whole vectors
    starts = [min((width - 1) * k, count - width) for k in range(words)]
    bits = (kind.type(1) << np.arange(width, dtype=kind))[None]
    above = [jnp.where(values[None, x : x + width] > levels[:, None], bits, 0) for x in starts]

    def in_one_loop(rows: list[Array]) -> list[Array]:
        """XLA would cut one long reduction into short ones, which are slower. Several it leaves."""
        nothing = [kind.type(0)] * len(rows)
        return list(lax.reduce(rows, nothing, lambda a, b: [*map(lax.bitwise_or, a, b)], (1,)))

    packed = by_processor(above, cpu=in_one_loop, accelerator=lambda x: [y.sum(1, kind) for y in x])
    own = zip(packed, starts, [*starts[1:], count - 1], strict=True)
    return [_Word(x ^ (x >> 1), start, end - start) for x, start, end in own]


def _cells(
    values: Array, levels: Array, lows: Array, highs: Array, pairs: int
) -> tuple[Array, list[Int[Array, " levels"]]]:
    """Of those that have two nodes on either side. A spare one is past the last node."""
    ends = jnp.floor(lows), jnp.ceil(highs)
    first, last = (jnp.clip(x, 2, values.size - 3).astype(jnp.int32) for x in ends)
    words = [x.between(first, last) for x in _changes(values, levels)]
    spare = jnp.full_like(first, values.size)

    def lowest(words: list[_Word]) -> Array:
        return functools.reduce(lambda cell, word: word.lowest(cell), words[::-1], spare)

    found = [lowest(words)]
    for _ in range(2 * pairs - 2):
        found.append(lowest([x.between(found[-1] + 1, last) for x in words]))
    highest = functools.reduce(lambda cell, word: word.highest(cell), words, -spare)
    is_even = sum(lax.population_count(x.bits) for x in words) % 2 == 0
    starts_above = values.at[first].get(wrap_negative_indices=False) > levels
    return starts_above, [*found, jnp.where(is_even & (highest > found[-1]), highest, spare)]


def _share_of_cell(near: Float[Array, "places levels 6"], levels: Array) -> Array:
    """How far from the third of these six nodes to the fourth their quintic meets the level."""
    near_held, levels_held = lax.stop_gradient((near, levels))
    columns = (
        [near_held[..., k] for k in range(6)],
        jnp.broadcast_to(levels_held[None], near.shape[:2]),
    )
    in_one_row = functools.partial(over_elements, _newton, shape=near.shape[:2])  # which vectorises
    share = checkpoint_name(
        by_processor(columns, cpu=in_one_row, accelerator=_newton), WORTH_KEEPING
    )
    return with_derivative(_share_tangent, share, (near, levels))


def _newton(inputs: tuple[list[Array], Array]) -> Array:
    """From a parabola's root. A step that would leave the cell is not taken."""
    gaps = [x - inputs[1] for x in inputs[0]]
    terms = [
        sum(float(w) * gap for w, gap in zip(row, gaps, strict=True) if abs(w) > 1e-9)
        for row in _QUINTIC
    ]
    fall = gaps[2] - gaps[3]
    terms, fall, share = together((terms, fall, _root_of_parabola(*gaps[1:5])))
    slopes = [k * term for k, term in enumerate(terms)][1:]
    for _ in range(_NEWTON_STEPS):
        value, slope = estrin(terms, share), estrin(slopes, share)
        better = share - value / slope
        share = jnp.where((slope * fall < 0) & (better >= 0) & (better <= 1), better, share)
    return stored(share)


def _root_of_parabola(before: Array, left: Array, right: Array, after: Array) -> Array:
    """The one in the cell. Near a tangent, a secant's root can be on the wrong side of the bend."""
    bend = (before - left - right + after) / 4
    slope, sign = right - left - bend, jnp.sign(right - left)
    reach = sign * jnp.sqrt(jnp.maximum(slope**2 - 4 * bend * left, 0))
    is_direct = slope * sign > 0  # each form avoids a cancellation
    over = jnp.where(is_direct, -2 * left, reach - slope)
    under = jnp.where(is_direct, reach + slope, 2 * bend)
    return jnp.clip(over / jnp.where(under != 0, under, jnp.inf), 0, 1)


def _share_tangent(share: Array, args: tuple[Array, Array], dots: tuple[Any, Any]) -> Array:
    """By the implicit function theorem, with the secant's slope where the quintic's is too flat."""
    (near, _), (near_dot, levels_dot) = args, dots
    rows, at = list(_QUINTIC.astype(near.dtype)[:, None, None]), share[..., None]
    slope = (horner([k * row for k, row in enumerate(rows)][1:], at) * near).sum(-1)
    rise = near[..., 3] - near[..., 2]
    slope = jnp.where(slope * rise > 0.01 * rise**2, slope, jnp.where(rise != 0, rise, 1))
    change = 0 if levels_dot is None else levels_dot[None]
    if near_dot is not None:
        change = change - (horner(rows, at) * near_dot).sum(-1)
    return change / slope
