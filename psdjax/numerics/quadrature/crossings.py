"""Where a smooth function, known only at the nodes, passes a level."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from psdjax.numerics.special import horner

# The quintic through nodes −2 to 3, lowest power first.
_QUINTIC = np.linalg.inv(np.vander(np.arange(-2.0, 4.0), increasing=True))


def crossings(
    values: Float[Array, " nodes"], level: Array, low: Array, high: Array, pairs: int
) -> tuple[Array, Float[Array, " places"]]:
    """Whether the function starts above `level` at `low`, and where it crosses up to `high`.

    There are 2 × `pairs` places, in order, and the spare ones are at `high`. Any further crossings
    are passed over two at a time.
    """
    count, (held, hurdle, *ends) = values.size, lax.stop_gradient((values, level, low, high))
    first, last = (jnp.clip(x, 0, count - 1) for x in (jnp.floor(ends[0]), jnp.ceil(ends[1])))
    cells = np.arange(count - 1, dtype=held.dtype)
    changes = ((held[1:] > hurdle) != (held[:-1] > hurdle)) & (cells >= first) & (cells < last)
    # One reduction for both the first and the last is twice as quick as two.
    lowest, final = lax.reduce(
        (jnp.where(changes, cells, count), jnp.where(changes, cells, -1)),
        (jnp.array(count, held.dtype), jnp.array(-1, held.dtype)),
        lambda a, b: (lax.min(a[0], b[0]), lax.max(a[1], b[1])),
        (0,),
    )
    found = [lowest]
    for _ in range(2 * pairs - 2):
        found.append(jnp.where(changes & (cells > found[-1]), cells, count).min())
    starts_above, ends_above = (held[x.astype(jnp.int32)] > level for x in (first, last))
    returns = (final > found[-1]) & (starts_above == ends_above)
    chosen = jnp.stack([*found, jnp.where(returns, final, count)]).astype(jnp.int32)
    return starts_above, jax.vmap(lambda cell: _root_in_cell(values, level, cell, low, high))(
        chosen
    )


def _root_in_cell(values: Array, level: Array, cell: Array, low: Array, high: Array) -> Array:
    """Two Newton steps from the secant's root. One that would leave the cell is not taken."""
    exists = cell < values.size
    near = lax.dynamic_slice(jnp.pad(values, (2, 3), "edge"), (cell,), (6,))
    gaps = list(near - level)
    terms = [sum(float(w) * gap for w, gap in zip(row, gaps, strict=True)) for row in _QUINTIC]
    slopes = [k * term for k, term in enumerate(terms)][1:]
    fall = gaps[2] - gaps[3]
    share = gaps[2] / jnp.where(exists, fall, 1)
    for _ in range(2):
        value, slope = horner(terms, share), horner(slopes, share)
        sound = exists & (slope * fall < 0)
        better = share - value / jnp.where(sound, slope, 1)
        share = jnp.where(sound & (better >= 0) & (better <= 1), better, share)
    place = cell.astype(values.dtype) + share
    return jnp.where(exists & (place < high), jnp.where(place > low, place, low), high)
