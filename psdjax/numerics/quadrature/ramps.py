"""The weights on the nodes that stand for one step: a function that jumps from 0 to 1.

Sampling a step at the nodes is the obvious way, and it has two faults. The error is of first order,
and the result does not move with the step until the step passes a node.

So a step is replaced by a smooth ramp over the twelve nodes around it, shaped so that it integrates
smooth functions as the step would. The ramp moves with the step, so a result has derivatives in the
step's place, of every order that matters.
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
"""The number of nodes to a standard deviation for which the ramp is designed.

At this density a step's weights are good to a few parts in a million.
"""

REACH = 6
"""The number of nodes that a ramp covers on each side of its step."""

_DEGREE = 13  # the degree of the polynomial Q in `_step_polynomial`


@functools.cache
def _step_polynomial() -> tuple[float, ...]:
    """Return the coefficients of the ramp's polynomial Q, lowest power first.

    A node that is v × `REACH` nodes above the step has the weight ½ + v Q(2 v² − 1).

    Q is fitted by least squares, so that the ramp passes low frequencies and stops their aliases.
    Each frequency counts as much as it does in the product of two Gaussians. The lowest count more,
    since their errors add up from one time step to the next. The weight is constrained to meet 0
    and 1 with no slope and no curvature.
    """
    basis = [Chebyshev.basis(2 * k + 1) for k in range(_DEGREE + 1)]
    (points, gauss_weights), frequencies = legendre.leggauss(160), np.linspace(0.01, 40, 2000)
    slopes = gauss_weights[:, None] * np.array([odd.deriv()(points) for odd in basis]).T
    responses = np.cos(np.outer(frequencies, REACH * points)) @ slopes
    alias = DENSITY * np.abs((frequencies + np.pi) % (2 * np.pi) - np.pi)
    weights = np.exp(-(alias**2) / 4) / (frequencies * (1 + alias) ** 3)

    # The ramp less ½ is a sum of odd Chebyshev polynomials. Its coefficients are one solution of
    # the three conditions at the end, plus the best mix of those that leave the conditions alone.
    ends = np.array([[odd.deriv(order)(1.0) for odd in basis] for order in range(3)])
    particular, free = np.linalg.pinv(ends)[:, 0] / 2, np.linalg.svd(ends)[2][3:].T
    misses = ((frequencies < np.pi) - responses @ particular) * weights
    odd = particular + free @ np.linalg.lstsq(weights[:, None] * responses @ free, misses)[0]
    # T(2k + 1, v) / v is the sum over j ≤ k of 2 (−1)^(k − j) T(j, 2 v² − 1), halved at j = 0.
    series = 2 * np.triu((-1.0) ** np.add.outer(*[np.arange(len(odd))] * 2)) @ odd
    series[0] /= 2
    return tuple(map(float, Chebyshev(series).convert(kind=Polynomial).coef))


def ramp(distance: Array) -> Array:
    """Return the weight of a node that is `distance` nodes above a step from 0 to 1.

    The distance must be at least −`REACH`. `whole_ramp` takes any distance.
    """
    v = distance * (1 / REACH)
    return jnp.where(v >= 1, 1, 0.5 + v * estrin(_step_polynomial(), 2 * v * v - 1))


def ramp_slope(distance: Array) -> Array:
    """Return the derivative of `ramp` in the distance.

    It is evaluated as a polynomial of its own, which is quicker than the chain rule through `ramp`.
    """
    q, v = Polynomial(_step_polynomial()), distance * (1 / REACH)
    slope = (q + 2 * Polynomial([1, 1]) * q.deriv()) / REACH
    return jnp.where(v >= 1, 0, estrin(slope.coef.tolist(), 2 * v * v - 1))


@jax.custom_jvp
def whole_ramp(distance: Array) -> Array:
    """Return the weight of a node at any distance above or below a step from 0 to 1."""
    return jnp.where(distance > -REACH, ramp(distance), 0)


whole_ramp.defjvps(lambda dot, _, x: stored(jnp.where(x > -REACH, ramp_slope(x), 0)) * dot)
