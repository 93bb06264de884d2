"""The mean of a function one step away, for a step that is known by its characteristic function.

A step with a long tail would need a weighted sum over hundreds of nodes. In Fourier space it is one
product. A Gaussian step must follow it, to remove the highest frequencies, which the nodes cannot
represent.
"""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Float


def frequencies(count: int) -> np.ndarray:
    """Return the frequencies at which `moved` needs the characteristic function.

    They are in radians a node, for a function on `count` nodes.
    """
    return 2 * np.pi * np.fft.rfftfreq(_length(count))


def _length(count: int) -> int:
    """Return the length to which `count` nodes are padded for the Fourier transform.

    It leaves room for a step over half the nodes either way, and has only small factors, which
    makes the transform fast.
    """
    return next(x << k for k in range(32) for x in (4, 5, 6) if x << k >= 2 * count)


def moved(
    values: Float[Array, "functions nodes"], characteristic: Complex[Array, " frequencies"]
) -> Float[Array, "functions nodes"]:
    """Return each function's mean one step on from each node.

    `characteristic` is the step's characteristic function at the `frequencies`. The functions are
    taken to be flat beyond the ends.
    """
    count = values.shape[1]
    margin = (length := _length(count)) - count
    padded = jnp.pad(values, ((0, 0), (margin // 2, margin - margin // 2)), "edge")
    means = jnp.fft.irfft(jnp.fft.rfft(padded) * characteristic[None], length)
    return means[:, margin // 2 : margin // 2 + count]
