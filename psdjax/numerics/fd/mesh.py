"""Nodes that suit a diffusion, found without being told its scale or where it can go."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, ArrayLike, Float

from psdjax.numerics.arrays.conversion import Numbers
from psdjax.numerics.fd.problem import Coefficient, evaluate
from psdjax.numerics.runtime.jaxprs import held

_STRIDES = 96  # of the survey, on each side
_MARGIN = 12.0  # e-foldings of each solution, from the outermost point of interest to the end
_CORE = 1.5  # the half-width of the fine region around a point of interest, in natural lengths


def natural_nodes(
    drift: Coefficient,
    volatility: Coefficient,
    discount: ArrayLike,
    *,
    around: Numbers,
    cells: int = 64,
) -> Float[Array, " nodes"]:
    """Nodes for `solve` that are fine near some states and reach far beyond them.

    They go on until the ends no longer matter, or until volatility dies away, as it does at zero
    for a positive process.

    Args:
        drift: As in the `Equation`, and so are `volatility` and `discount`.
        around: The states near which they are fine. The first must be one that the process can be
            in.
        cells: One fewer than the nodes.

    Returns:
        Rising states, which carry no derivative.

    Example:
        >>> fd.natural_nodes(lambda x: 0.02 * x, lambda x: 0.25 * x, 0.06, around=[100]).shape
        (65,)
    """
    around = jnp.asarray(around, float).ravel()
    return held(lambda: place(survey(drift, volatility, discount, around[0]), around, cells))


class Survey(NamedTuple):
    """Rising states on both sides of a start, and three measures of their distance from it.

    Locally the solutions are two exponentials, a fast one and a slow one.
    """

    states: Array
    fast: Array  # in lengths over which the fast solution, or the volatility, changes by e
    slow: Array
    foldings: Array  # by how many factors of e an error there has shrunk at the start


def survey(
    drift: Coefficient, volatility: Coefficient, discount: ArrayLike, start: Array
) -> Survey:
    def stride(x: Array, reach: Array) -> tuple[Array, Survey]:
        s, change = jax.jvp(lambda x: evaluate(volatility, x), (x,), (jnp.ones_like(x),))
        b = evaluate(drift, x)
        root, stretch = jnp.sqrt(b * b + 2 * discount * s * s), jnp.abs(change / s)
        mean, slower = root / (s * s), 2 * discount / (root + jnp.abs(b))
        tries = reach / (mean + stretch) * 0.5 ** jnp.arange(8, dtype=x.dtype)
        ratio = jax.vmap(lambda x: evaluate(volatility, x))(x + tries) / s
        # Never across a zero of the volatility, nor so near to one that rounding decides.
        resolved = jnp.abs(tries) > 1e3 * jnp.finfo(x.dtype).eps * jnp.abs(x)
        safe = (ratio > 0.55) & (ratio < 2) & resolved
        step = jnp.where(safe.any(), tries[jnp.argmax(safe)], 0)
        paces = mean + stretch, slower + stretch, jnp.where(b * reach > 0, slower, mean)
        return x + step, Survey(x + step, *(step * pace for pace in paces))

    reaches = 0.6 * 1.04 ** jnp.arange(_STRIDES, dtype=start.dtype)
    sides = jnp.array([-1.0, 1.0])
    states, *steps = jax.vmap(lambda side: lax.scan(stride, start, side * reaches)[1])(sides)

    def joined(sides: Array, middle: ArrayLike) -> Array:
        return jnp.concatenate([sides[0, ::-1], jnp.full(1, middle, sides.dtype), sides[1]])

    return Survey(joined(states, start), *(joined(step.cumsum(1), 0) for step in steps))


def interpolate(x: Array, known: Array, values: Array) -> Array:
    """`jnp.interp`, whose test for a tiny step is absolute, and so depends on the unit."""
    k = jnp.clip(jnp.searchsorted(known, x, method="compare_all"), 1, known.size - 1)
    step = known[k] - known[k - 1]
    share = jnp.clip((x - known[k - 1]) / jnp.where(step > 0, step, 1), 0, 1)
    return values[k - 1] + share * (values[k] - values[k - 1])


def place(found: Survey, around: Array, cells: int) -> Array:
    def cells_needed(lengths: Array) -> Array:
        """In each stride: so many a length near a point of interest, and fewer further off."""
        middles, centres = (
            (lengths[1:] + lengths[:-1]) / 2,
            interpolate(around, found.states, lengths),
        )
        nearest = jnp.abs(middles[:, None] - centres[None]).min(1)
        return jnp.diff(lengths) / jnp.sqrt(1 + (nearest / _CORE) ** 2)

    mass = jnp.append(0, jnp.maximum(cells_needed(found.fast), cells_needed(found.slow)).cumsum())
    depths = interpolate(around, found.states, found.foldings)
    reach = jnp.stack([depths.min() - _MARGIN, depths.max() + _MARGIN])
    low, high = interpolate(reach, found.foldings, mass)
    return interpolate(jnp.linspace(low, high, cells + 1), mass, found.states)
