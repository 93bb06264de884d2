"""Weights on the nodes that stand for a step function.

Sampling a step at the nodes is the obvious way, and it fails twice: the error is of first order,
and the result does not move with the step until it passes a node. So a step is replaced by a smooth
ramp over the twelve nodes around it, shaped so that it integrates smooth functions as the step
would. The ramp moves with the step, and so its place has derivatives of every order that matters.
"""

import functools
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float
from numpy.polynomial import Chebyshev, Polynomial, legendre

from psdjax.numerics.special import horner

DENSITY = 1.85
"""Nodes to a standard deviation, at which a step's weights are good to a few parts in a million."""

_REACH = 6.0  # nodes, on each side of a step
_DEGREE = 13
_UNROLLED = 48  # steps that are summed in one loop over the nodes
_WINDOWS = lax.ScatterDimensionNumbers((1, 2), (), (1,))


@functools.cache
def _step_polynomial() -> tuple[float, ...]:
    """Q, lowest power first, such that the weight at v reaches from a step is ½ + v Q(2 v² − 1).

    It passes low frequencies and stops their aliases, by least squares. Each counts as it does in
    the product of two Gaussians, and the lowest count more, since their errors add up from step to
    step. The weight meets 0 and 1 with no slope and no curvature.
    """
    basis = [Chebyshev.basis(2 * k + 1) for k in range(_DEGREE + 1)]
    (points, sizes), frequencies = legendre.leggauss(160), np.linspace(0.01, 40, 2000)
    slopes = sizes[:, None] * np.array([odd.deriv()(points) for odd in basis]).T
    responses = np.cos(np.outer(frequencies, _REACH * points)) @ slopes
    alias = DENSITY * np.abs((frequencies + np.pi) % (2 * np.pi) - np.pi)
    weights = np.exp(-(alias**2) / 4) / (frequencies * (1 + alias) ** 3)

    ends = np.array([[odd.deriv(order)(1.0) for odd in basis] for order in range(3)])
    meeting, free = np.linalg.pinv(ends)[:, 0] / 2, np.linalg.svd(ends)[2][3:].T
    misses = ((frequencies < np.pi) - responses @ meeting) * weights
    odd = meeting + free @ np.linalg.lstsq(weights[:, None] * responses @ free, misses)[0]
    # T(2k + 1, v) / v is the sum over j ≤ k of 2 (−1)^(k − j) T(j, 2 v² − 1), halved at j = 0.
    series = 2 * np.triu((-1.0) ** np.add.outer(*[np.arange(len(odd))] * 2)) @ odd
    series[0] /= 2
    return tuple(map(float, Chebyshev(series).convert(kind=Polynomial).coef))


def _in_square(coefficients: Sequence[Any], v: Array) -> Array:
    """A polynomial in 2 v² − 1, as two chains of operations, which a processor overlaps."""
    t = 2 * v * v - 1
    return horner(coefficients[::2], t * t) + t * horner(coefficients[1::2], t * t)


@jax.custom_jvp
def _weight(distance: Array) -> Array:
    """The weight of a node that is this far above a step from 0 to 1."""
    v = jnp.clip(distance * (1 / _REACH), -1, 1)
    inside = 0.5 + v * _in_square(_step_polynomial(), v)
    return jnp.where(v >= 1, 1, jnp.where(v <= -1, 0, inside))


@_weight.defjvp
def _weight_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    """The slope is one more polynomial, which is quicker than the chain rule through this one."""
    q, (distance,) = Polynomial(_step_polynomial()), primals
    slope = (q + 2 * Polynomial([1, 1]) * q.deriv()) / _REACH
    near = jnp.abs(distance) < _REACH
    v = jnp.where(near, distance * (1 / _REACH), 0)
    return _weight(distance), jnp.where(near, _in_square(slope.coef.tolist(), v), 0) * tangents[0]


@functools.partial(jax.jit, static_argnums=2)
def on_nodes(
    places: Float[Array, " steps"], jumps: Float[Array, "functions steps"], count: int
) -> Float[Array, "functions nodes"]:
    """Weights for some functions that start at 0 and jump at the same places, in any order.

    A node that is past a step's ramp gets its whole jump, so the polynomial is needed only on the
    few nodes of the ramp.
    """
    width, nodes = 2 * int(_REACH), np.arange(count, dtype=places.dtype)
    starts = jnp.clip(jnp.floor(lax.stop_gradient(places)) + 1 - _REACH, 0, count - width)
    ramps = _weight((starts - places)[:, None] + nodes[None, :width])
    near = jumps.T[:, :, None] * ramps[:, None]
    past = _past(jumps, starts + width, count)
    return lax.scatter_add(past, starts.astype(jnp.int32)[:, None], near, _WINDOWS, mode="clip")


@functools.partial(jax.custom_jvp, nondiff_argnums=(2,))
def _past(jumps: Array, ends: Array, count: int) -> Array:
    """At each node, the sum of the jumps whose ramps have ended. Unrolled, it is one loop."""
    nodes = np.arange(count, dtype=ends.dtype)[None]

    def add(total: Array, step: tuple[Array, Array]) -> tuple[Array, None]:
        return total + jnp.where(nodes >= step[1], step[0][:, None], 0), None

    nothing = jnp.zeros((len(jumps), count), jumps.dtype)
    return lax.scan(add, nothing, (jumps.T, ends), unroll=_UNROLLED)[0]


@_past.defjvp
def _past_jvp(count: int, primals: tuple[Array, Array], tangents: tuple[Array, Array]) -> Any:
    """As a product of matrices, since the unrolled sum would transpose to a loop for each step."""
    jumps, ends = primals
    is_past = np.arange(count, dtype=ends.dtype)[None] >= ends[:, None]
    return _past(jumps, ends, count), tangents[0] @ is_past.astype(jumps.dtype)
