"""The weights on the nodes that stand for one step.

Sampling a step at the nodes is the obvious way, and it fails twice: the error is of first order,
and the result does not move with the step until it passes a node. So a step is replaced by a smooth
ramp over the twelve nodes around it, shaped so that it integrates smooth functions as the step
would. The ramp moves with the step, and so its place has derivatives of every order that matters.
"""

import functools

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array
from numpy.polynomial import Chebyshev, Polynomial, legendre

from psdjax.numerics.runtime.fusion import stored
from psdjax.numerics.special import estrin

DENSITY = 1.85
"""Nodes to a standard deviation, at which a step's weights are good to a few parts in a million."""

REACH = 6
"""Nodes, on each side of a step."""

_DEGREE = 13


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
    responses = np.cos(np.outer(frequencies, REACH * points)) @ slopes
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


def ramp(distance: Array) -> Array:
    """The weight of a node this far above a step from 0 to 1, and no further below than `REACH`."""
    v = distance * (1 / REACH)
    return jnp.where(v >= 1, 1, 0.5 + v * estrin(_step_polynomial(), 2 * v * v - 1))


def ramp_slope(distance: Array) -> Array:
    """One more polynomial, which is quicker than the chain rule through the last."""
    q, v = Polynomial(_step_polynomial()), distance * (1 / REACH)
    slope = (q + 2 * Polynomial([1, 1]) * q.deriv()) / REACH
    return jnp.where(v >= 1, 0, estrin(slope.coef.tolist(), 2 * v * v - 1))


@jax.custom_jvp
def whole_ramp(distance: Array) -> Array:
    """The weight of a node at any distance above a step from 0 to 1."""
    return jnp.where(distance > -REACH, ramp(distance), 0)


whole_ramp.defjvps(lambda dot, _, x: stored(jnp.where(x > -REACH, ramp_slope(x), 0)) * dot)
