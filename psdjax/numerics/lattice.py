"""Gaussian expectations of functions with jumps, on evenly spaced nodes.

The trapezoid rule integrates a smooth function against a Gaussian with an error that falls faster
than any power of the spacing. A jump would bring that down to first order. So a step at any place
between nodes is replaced by weights on the nodes nearby, which integrate smooth functions as the
step would. The weights move smoothly with the step, so its place has derivatives of every order
that matters. Places are in units of the spacing, with node j at j.
"""

import functools
import math
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.custom_derivatives import SymbolicZero
from jax.extend.core import Primitive
from jaxtyping import Array, Float
from numpy.polynomial import Chebyshev, HermiteE, Polynomial, legendre

from psdjax.numerics.runtime.derivatives import bilinear
from psdjax.numerics.special import LOG_SQRT_2PI, horner

DENSITY = 1.85
"""Nodes to a standard deviation, at which a step's weights are good to a few parts in a million."""

_REACH = 6.0  # nodes, on each side of a step
_DEGREE = 13
_UNROLLED = 9  # steps that are summed in one loop over the nodes
_WINDOWS = lax.ScatterDimensionNumbers((1,), (), (0,))
_TAILS = 5.3  # standard deviations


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


def _weight(distance: Array) -> Array:
    """The weight of a node that is this far above a step from 0 to 1."""
    v = jnp.clip(distance * (1 / _REACH), -1, 1)
    inside = 0.5 + v * _in_square(_step_polynomial(), v)
    return jnp.where(v >= 1, 1, jnp.where(v <= -1, 0, inside))


def _weight_slope(distance: Array) -> Array:
    q = Polynomial(_step_polynomial())
    slope = (q + 2 * Polynomial([1, 1]) * q.deriv()) / _REACH
    near = jnp.abs(distance) < _REACH
    v = jnp.where(near, distance * (1 / _REACH), 0)
    return jnp.where(near, _in_square(slope.coef.tolist(), v), 0)


Steps = list[tuple[Float[Array, "_"], Float[Array, "_"]]]
"""A function that starts at 0 and jumps: some places, in any order, with the jump at each."""


@functools.partial(jax.custom_jvp, nondiff_argnums=(1, 2))
def on_nodes(steps: Steps, count: int, unrolled: bool) -> Float[Array, " nodes"]:
    """What stands for a step function in an integral against a smooth one.

    `unrolled` runs about half as fast again for one function, and takes longer to compile.
    """
    nodes = jnp.arange(count, dtype=steps[0][0].dtype)

    def add(total: Array, step: tuple[Array, Array]) -> tuple[Array, None]:
        return total + step[1] * _weight(nodes - step[0]), None

    if not unrolled:
        places, jumps = map(jnp.concatenate, zip(*steps, strict=True))
        return jumps @ _weight(nodes[None] - places[:, None])
    total = jnp.zeros_like(nodes)
    for some in steps:
        total, _ = lax.scan(add, total, some, unroll=_UNROLLED)
    return total


def _on_nodes_jvp(
    count: int, unrolled: bool, primals: tuple[Steps], tangents: tuple[Any]
) -> tuple[Array, Array]:
    """By the few nodes near each step, which in reverse mode are merely gathered."""
    weights, width = on_nodes(*primals, count, unrolled), 2 * int(_REACH)
    change = jnp.zeros_like(weights)
    for (places, jumps), (places_dot, jumps_dot) in zip(*primals, *tangents, strict=True):
        starts = jnp.clip(jnp.floor(lax.stop_gradient(places)) + 1 - _REACH, 0, count - width)
        distances = (starts - places)[:, None] + np.arange(width, dtype=places.dtype)[None]
        near = []
        if not isinstance(jumps_dot, SymbolicZero):
            past = np.arange(count, dtype=places.dtype)[None] >= starts[:, None] + width
            change += jumps_dot @ past.astype(places.dtype)
            near.append(jumps_dot[:, None] * _weight(distances))
        if not isinstance(places_dot, SymbolicZero):
            near.append((-places_dot * jumps)[:, None] * _weight_slope(distances))
        if near:
            indices, windows = starts.astype(jnp.int32)[:, None], functools.reduce(jnp.add, near)
            change = lax.scatter_add(change, indices, windows, _WINDOWS, mode="clip")
    return weights, change


on_nodes.defjvp(_on_nodes_jvp, symbolic_zeros=True)


def taps(deviation: Array, most: float) -> Float[Array, " taps"]:
    """The chance that a Gaussian step ends on its own node, and on each to one side."""
    offsets = np.arange(math.ceil(_TAILS * most) + 1, dtype=deviation.dtype)
    weights = jnp.exp(-0.5 * (offsets / deviation) ** 2)
    return weights / (2 * weights.sum() - weights[0])


def smoothed(values: Float[Array, " nodes"], taps: Float[Array, " taps"]) -> Float[Array, " nodes"]:
    """The mean one step on from each node. The function is flat beyond the ends."""
    return _smooth_p.bind(values, taps)


def _convolved(padded: Array, taps: Array) -> Array:
    reach = taps.shape[-1] - 1
    count = padded.shape[-1] - 2 * reach
    shifted = [padded[..., start : start + count] for start in range(2 * reach + 1)]
    pairs = (
        taps[..., k, None] * (shifted[reach - k] + shifted[reach + k]) for k in range(1, reach + 1)
    )
    return sum(pairs, taps[..., :1] * shifted[reach])


def _with_margins(values: Array, taps: Array) -> Array:
    return jnp.pad(values, [(0, 0)] * (values.ndim - 1) + [(taps.shape[-1] - 1,) * 2])


def _at_ends(inner: Array, reach: int, first: Array, last: Array) -> Array:
    place = lax.broadcasted_iota(jnp.int32, inner.shape, inner.ndim - 1)
    return jnp.where(
        place <= reach, first, jnp.where(place >= inner.shape[-1] - 1 - reach, last, inner)
    )


def _smooth(values: Array, taps: Array) -> Array:
    ends = values[..., :1], values[..., -1:]
    padded = _at_ends(_with_margins(values, taps), taps.shape[-1] - 1, *ends)
    return _convolved(lax.optimization_barrier(padded), taps)


def _spread(weights: Array, taps: Array) -> Array:
    """The transpose of `_smooth`: weights move one step on, and what passes an end stays on it."""
    size = taps.shape[-1]
    reaching = lax.cumsum(taps, taps.ndim - 1, reverse=True)
    ends = (weights[..., :size], weights[..., : -size - 1 : -1])
    first, last = ((end * reaching).sum(-1, keepdims=True) for end in ends)
    return _at_ends(_convolved(_with_margins(weights, taps), taps), 0, first, last)


def _in_taps(
    fn: Callable[[Array, Array], Array], cotangent: Array, values: Array, taps: Any
) -> Array:
    like = jnp.zeros(taps.aval.shape, taps.aval.dtype)
    return jax.vjp(functools.partial(fn, values), like)[1](cotangent)[0]


# The transposes that JAX would derive are ten times slower than these.
_smooth_p: Primitive = bilinear(
    "smooth",
    _smooth,
    lambda ct, _, taps: _spread_p.bind(ct, taps),
    functools.partial(_in_taps, _smooth),
)
_spread_p: Primitive = bilinear(
    "spread",
    _spread,
    lambda ct, _, taps: _smooth_p.bind(ct, taps),
    functools.partial(_in_taps, _spread),
)


@functools.partial(jax.custom_jvp, nondiff_argnums=(3,))
def smoothed_at(
    values: Float[Array, " nodes"],
    places: Float[Array, " places"],
    deviation: Array,
    order: int = 0,
) -> Float[Array, " places"]:
    """`smoothed`, or a derivative of it, at any places that are well inside the nodes."""
    nodes = jnp.arange(values.size, dtype=values.dtype)
    z = (nodes[None] - places[:, None]) * (1 / deviation)
    hermite = horner([*HermiteE.basis(order).convert(kind=Polynomial).coef.tolist(), 0.0], z)
    kernel = hermite * jnp.exp(-0.5 * z * z - LOG_SQRT_2PI)
    return kernel @ values / deviation ** (order + 1)


def _smoothed_at_jvp(order: int, primals: tuple[Any, ...], tangents: tuple[Any, ...]) -> Any:
    (_, places, deviation), (values_dot, places_dot, deviation_dot) = primals, tangents
    change = jnp.zeros_like(places)
    if not isinstance(values_dot, SymbolicZero):
        change += smoothed_at.fun(values_dot, places, deviation, order)
    if not isinstance(places_dot, SymbolicZero):
        change += places_dot * smoothed_at(*primals, order + 1)
    if not isinstance(deviation_dot, SymbolicZero):  # the heat equation
        change += deviation_dot * deviation * smoothed_at(*primals, order + 2)
    return smoothed_at(*primals, order), change


smoothed_at.defjvp(_smoothed_at_jvp, symbolic_zeros=True)


# The quintic through nodes −2 to 3, lowest power first.
_QUINTIC = np.linalg.inv(np.vander(np.arange(-2.0, 4.0), increasing=True))


def crossings(
    values: Float[Array, " nodes"], level: Array, low: Array, high: Array, pairs: int
) -> tuple[Array, list[Array]]:
    """Whether a smooth function starts above `level` at `low`, and where it crosses up to `high`.

    There are 2 × `pairs` places, in order, and the spare ones are at `high`. Any further crossings
    are passed over two at a time.
    """
    count, above = values.size, values > level
    first, last = (
        jnp.clip(x, 0, count - 1).astype(jnp.int32) for x in (jnp.floor(low), jnp.ceil(high))
    )
    cells = jnp.arange(count - 1, dtype=jnp.int32)
    changes = (above[1:] != above[:-1]) & (cells >= first) & (cells < last)
    found = [jnp.int32(-1)]
    for _ in range(2 * pairs - 1):
        found.append(jnp.where(changes & (cells > found[-1]), cells, count).min())
    final = jnp.where(changes, cells, -1).max()
    returns = (final > found[-1]) & (above[first] == above[last])
    cells_found = [*found[1:], jnp.where(returns, final, count)]
    return above[first], [_root_in_cell(values, level, cell, low, high) for cell in cells_found]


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
