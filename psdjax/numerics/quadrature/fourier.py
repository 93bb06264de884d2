"""The mean of a function one step away, for a step that is known by its characteristic function.

A step with a long tail would need hundreds of taps. In Fourier space it is one product. A Gaussian
step must follow it, to remove the highest frequencies, which the nodes cannot hold.
"""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Float


def frequencies(count: int) -> np.ndarray:
    """In radians a node: where `moved` needs the characteristic function."""
    return 2 * np.pi * np.fft.rfftfreq(_length(count))


def _length(count: int) -> int:
    """With room for a step over half the nodes, and with only small factors."""
    return next(x << k for k in range(32) for x in (4, 5, 6) if x << k >= 2 * count)


def moved(
    values: Float[Array, "functions nodes"], characteristic: Complex[Array, " frequencies"]
) -> Float[Array, "functions nodes"]:
    """The mean one step on from each node. The functions are flat beyond the ends."""
    count = values.shape[1]
    margin = (length := _length(count)) - count
    padded = jnp.pad(values, ((0, 0), (margin // 2, margin - margin // 2)), "edge")
    found = jnp.fft.irfft(jnp.fft.rfft(padded) * characteristic[None], length)
    return found[:, margin // 2 : margin // 2 + count]
