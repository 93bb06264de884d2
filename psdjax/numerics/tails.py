"""The upper tail of a sample: its quantile and its mean, with their sampling errors.

Both are weighted sums of the sorted sample, so they scale in proportion with it. If each draw is a
sum of parts, such as the losses on some loans, then by Euler's theorem their derivatives share each
measure out exactly among those parts.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

_NEGLIGIBLE = 1e-10  # a draw with less weight than this in the quantile is given none


class Tail(NamedTuple):
    """Three measures of a sample: its mean, its quantile, and its mean beyond the quantile.

    Each array has them in that order along its first axis.
    """

    values: np.ndarray
    errors: np.ndarray  # the standard error of each measure
    slopes: np.ndarray  # the derivative of each measure in each draw


def tail_of(sample: np.ndarray, confidence: float) -> Tail:
    """Return the mean of a sample, its quantile at `confidence`, and its mean beyond that.

    The quantile is the Harrell-Davis estimate, and its error is the Maritz-Jarrett one.
    """
    from scipy.special import betainc  # slow to import

    size = len(sample)
    edges = np.arange(size + 1) / size
    quantile_weights = np.diff(
        betainc((size + 1) * confidence, (size + 1) * (1 - confidence), edges)
    )
    quantile_weights[quantile_weights < _NEGLIGIBLE] = 0
    tail_weights = np.diff(np.maximum(edges, confidence))
    weights = np.stack([x / x.sum() for x in (np.ones(size), quantile_weights, tail_weights)])
    with jax.enable_x64(True):
        slopes, values = map(np.asarray, _with_slopes(sample, weights))

    excess = np.maximum(sample - values[1], 0) / (1 - confidence)
    quantile_variance = slopes[1] @ (sample - values[1]) ** 2
    errors = np.sqrt([sample.var(ddof=1) / size, quantile_variance, excess.var(ddof=1) / size])
    return Tail(values, errors, slopes)


@jax.jit
def _with_slopes(
    sample: Float[Array, " draws"], weights: Float[Array, "measures draws"]
) -> tuple[Float[Array, "measures draws"], Float[Array, " measures"]]:
    """Return the derivatives of some weighted sums of the sorted sample, and then the sums."""
    return jax.jacrev(lambda x: (weights @ jnp.sort(x),) * 2, has_aux=True)(sample)
