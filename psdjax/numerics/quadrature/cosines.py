"""The mean of a function one Gaussian step away, where the step may be narrower than the nodes.

The trapezoid rule of `gaussian.py` needs nodes that are closer than the step's deviation. Here the
function is first written as a cosine series through its values at the nodes. The mean of a cosine
after a Gaussian step is known exactly, so the step may be of any width, down to none.

A cosine series is flat at both ends, and would ripple if the function were not. So a parabola with
the function's slopes at the ends is taken out first. That also makes the mean of any parabola
exact, even from the last node.
"""

import functools

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from psdjax.numerics.special import cos_of_turns


@functools.cache
def _to_series(count: int) -> np.ndarray:
    """Return the matrix that turns values at the nodes into the coefficients of the series.

    Its rows give the coefficients of the place, of the place's square, and of each cosine. Here
    places run from 0 to 1, with each node in the middle of an equal cell.
    """
    places = (np.arange(count) + 0.5) / count
    # These two rows give the slopes at 0 and at 1, from the parabola through the nearest three
    # nodes.
    slopes = np.zeros((2, count))
    slopes[0, :3], slopes[1, -3:] = count * np.array([[-2, 3, -1], [1, -3, 2]])
    parabola = np.stack([slopes[0], (slopes[1] - slopes[0]) / 2])
    rest = np.eye(count) - np.stack([places, places**2], 1) @ parabola
    cosines = np.cos(np.pi * np.outer(places, np.arange(count)))
    return np.vstack([parabola, np.linalg.solve(cosines, rest)])


def step_weights(
    means: Float[Array, "steps starts"], variances: Float[Array, " steps"], count: int
) -> Float[Array, "steps starts nodes"]:
    """Return the weight of each of `count` nodes in a function's mean after some Gaussian steps.

    The steps' means and variances are in units of the nodes' spacing, with node j at j.
    """
    means, variances = (means[..., None] + 0.5) / count, variances[:, None, None] / count**2
    orders = np.arange(count, dtype=means.dtype)[None, None]
    # After a step with mean m and variance v, the mean of cos(π k x) is
    # cos(π k m) exp(−v (π k)² / 2).
    cosines = cos_of_turns(means * (orders / 2)) * jnp.exp(
        variances * (-0.5 * (np.pi * orders) ** 2)
    )
    of_place, of_square, *of_cosines = _to_series(count).astype(means.dtype)
    parabola = means * of_place[None, None] + (means**2 + variances) * of_square[None, None]
    return parabola + cosines @ np.stack(of_cosines)
