"""Special functions as straight-line arithmetic, which XLA vectorises.

On a CPU, `jnp.log` and `jax.scipy.special.ndtr` cost several times as much as these.
"""

import math
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

# These are the numerator and the denominator of rational fits to Mills's ratio, for float32 and
# float64, lowest power first. They come from scripts/fit_mills_ratio.py. Their relative errors on
# [0, inf) are 4.2e-8 and 3.9e-16. Every coefficient is positive, so Horner's rule loses nothing to
# cancellation.
# fmt: off
_MILLS_32 = (
    (1.2533141903494853, 1.1895464149436985, 0.5297016647395055, 0.12643090434868778,
     0.014188941012059529),
    (1.0, 1.7470079100114788, 1.3165254681141951, 0.543870461188443, 0.126431183575952,
     0.014188940411280557),
)
_MILLS_64 = (
    (1.2533141373154997, 2.0112649231363506, 1.5907336398014182, 0.7990348384983782,
     0.2785440347469704, 0.06966638669322088, 0.012511710389174159, 0.001563109899323278,
     0.0001244393770352475, 4.899248673757947e-06),
    (1.0, 2.402641790657649, 2.686252601454928, 1.8454976632128388, 0.8656240400293954,
     0.29080686510228576, 0.0712196981210314, 0.012636149765894068, 0.0015680091479990325,
     0.00012443937703524263, 4.89924867375795e-06),
)
# fmt: on

LOG_SQRT_2PI = 0.5 * math.log(2 * math.pi)
# ln 2 is held as the sum of two parts. The first has few bits, so its multiples are exact.
_LOG_2 = 0.693145751953125, 1.4286068203094173e-06


def horner(coefficients: Sequence[Any], x: Array) -> Array:
    """Evaluate a polynomial of degree 1 or more by Horner's rule, given lowest power first."""
    total = coefficients[-1] * x + coefficients[-2]
    for coefficient in reversed(coefficients[:-2]):
        total = total * x + coefficient
    return total


def estrin(coefficients: Sequence[Any], x: Array) -> Array:
    """Evaluate a polynomial by Estrin's scheme, given its coefficients lowest power first.

    It is quicker than Horner's rule because few of its operations wait for others.
    """
    terms = list(coefficients)
    while len(terms) > 1:
        pairs = [low + high * x for low, high in zip(terms[::2], terms[1::2], strict=False)]
        terms, x = pairs + terms[2 * len(pairs) :], x * x
    return terms[0]


@jax.custom_jvp
@jax.jit
def exp_by_series(x: Float[Array, "*batch"]) -> Float[Array, "*batch"]:
    """Return exp(x) for x up to 709, to within two units in the last place.

    In float64 XLA's own exponential needs a division, which this avoids.
    """
    if x.dtype.itemsize < 8:
        return jnp.exp(x)
    # Split x into power × ln 2 and a small rest, whose exponential is summed as a series. The bits
    # of 2^power are written down directly: adding 2^52 + 1023 leaves the biased exponent in the
    # lowest bits, and the shift moves it into place.
    power = jnp.round(x * (1 / math.log(2)))
    rest = (x - power * _LOG_2[0]) - power * _LOG_2[1]
    bits = lax.bitcast_convert_type(power + (2.0**52 + 1023), jnp.int64) << 52
    tail = estrin([1 / math.factorial(k) for k in range(2, 14)], rest)
    exponential = (1 + (rest + rest * rest * tail)) * lax.bitcast_convert_type(bits, x.dtype)
    return jnp.where(x < -708, 0, exponential)


exp_by_series.defjvps(lambda x_dot, exponential, _: exponential * x_dot)


@jax.custom_jvp
def cos_of_turns(turns: Float[Array, "*batch"]) -> Float[Array, "*batch"]:
    """Return cos(2π turns), to within 1e-15. XLA's own cosine is not vectorised."""
    # The cosine of 2π r is the sine of 2π (¼ − |r|), whose argument is within a quarter turn of 0.
    angle = 2 * math.pi * (0.25 - jnp.abs(turns - jnp.floor(turns + 0.5)))
    return angle * estrin([(-1) ** k / math.factorial(2 * k + 1) for k in range(10)], angle * angle)


cos_of_turns.defjvps(lambda dot, _, turns: 2 * math.pi * cos_of_turns(turns + 0.25) * dot)


@jax.custom_jvp
def quick_decay(x: Float[Array, "*batch"]) -> Float[Array, "*batch"]:
    """Return exp(−x) for x of 0 or more, to within 1e-11.

    It takes a third of the operations of a full-precision exponential.
    """
    if x.dtype.itemsize < 8:
        return jnp.exp(-x)
    # A short series gives exp(−x / 128), and seven squarings raise that to the power 128.
    series = [(-1 / 128) ** k / math.factorial(k) for k in range(6)]
    return estrin(series, jnp.where(x < 100, x, 100)) ** 128


quick_decay.defjvps(lambda x_dot, decay, _: -decay * x_dot)


@jax.custom_jvp
def quick_normal_cdf(z: Array, density: Array) -> Array:
    """Return the normal distribution function N(z), to within 3e-8.

    `density` must be the normal density at this same z. The derivative is taken through z alone.
    """
    numerator, denominator = _MILLS_32
    # The fit is rescaled to be exact at 0, so that the two halves of N meet there.
    at_zero = math.sqrt(math.pi / 2) / numerator[0]
    size = jnp.abs(z)
    tail = density * estrin([at_zero * x for x in numerator], size) / estrin(denominator, size)
    return jnp.where(z > 0, 1 - tail, tail)


quick_normal_cdf.defjvps(lambda z_dot, _, z, density: density * z_dot, None)


@jax.custom_jvp
@jax.jit
def mills_ratio(z: Float[Array, "*batch"]) -> Float[Array, "*batch"]:
    """Return Mills's ratio N(-z) / φ(z) for z ≥ 0, where φ is the normal density."""
    (numerator, denominator), cap = (_MILLS_64, 1e14) if z.dtype.itemsize == 8 else (_MILLS_32, 1e6)
    z = jnp.where(z > cap, cap, z)  # keeps the denominator finite
    return horner(numerator, z) / horner(denominator, z)


@mills_ratio.defjvp
def _mills_ratio_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    (z,), (z_dot,) = primals, tangents
    ratio = mills_ratio(z)
    return ratio, (z * ratio - 1) * z_dot


def scaled_normal_cdf(
    z: Float[Array, "*#batch"],
    scaled_density: Float[Array, "*#batch"],
    scale: Float[Array, "*#batch"],
) -> Float[Array, "*batch"]:
    """Return k N(z), given `scaled_density` = k φ(z) and `scale` = k.

    `scale` is read only where z > 0, so elsewhere k may be too large to represent. Several terms
    that have the same k φ(z) can also share one exponential.
    """
    upper = z > 0
    tail = scaled_density * mills_ratio(jnp.where(upper, z, -z))
    return jnp.where(upper, scale - tail, tail)


def first_passage(D: Array, M: Array, R: Array) -> tuple[Array, Array, Array]:
    """Return the chance that D + M t + B(t) reaches 0 by t = 1, and two of its ingredients.

    B is a standard Brownian motion, so D is the distance to the barrier and M is the drift, both in
    standard deviations. The chance is N(−D − M) + exp(−2 M D) N(M − D). The second result is the
    second of those terms, which is the mirror image's. The third is the density φ(D + M). All three
    are multiplied by the discount factor exp(−R).
    """
    gaussian = jnp.exp(-0.5 * (D + M) ** 2 - (R + LOG_SQRT_2PI))
    image = scaled_normal_cdf(M - D, gaussian, mirror_scale(D, M, R))
    return scaled_normal_cdf(-D - M, gaussian, jnp.exp(-R)) + image, image, gaussian


def mirror_scale(D: Array, M: Array, R: Array) -> Array:
    """Return exp(-2 M D - R), the factor of the mirror image in `first_passage`, where M > 0.

    Elsewhere it could overflow and is not needed, so a finite number stands in for it.
    """
    return jnp.exp(-R - 2 * D * jnp.where(M > 0, M, 0))


@jax.jit
def log_ratio(a: Float[Array, "*#batch"], b: Float[Array, "*#batch"]) -> Float[Array, "*batch"]:
    """Return ln(a / b) for positive a and b, to full relative accuracy even if a is close to b."""
    info = jnp.finfo(a.dtype)
    integer = jnp.dtype(f"int{info.bits}")
    a_bits, b_bits = (lax.bitcast_convert_type(x, integer) for x in (a, b))
    # Take a power of two out of a, leaving a / b between 2/3 and 3/2, and so |z| ≤ 1/5.
    power = (a_bits - b_bits + (1 << (info.nmant - 1))) >> info.nmant
    power = jnp.clip(power, info.minexp, -info.minexp)
    a = a * lax.bitcast_convert_type((1 - info.minexp - power) << info.nmant, a.dtype)
    z = (a - b) / (a + b)
    # The logarithm of what is left is 2 artanh z, which is summed as a series.
    series = [2 / (2 * k + 1) for k in range(11 if info.bits == 64 else 5)]
    return power.astype(jnp.int32).astype(a.dtype) * math.log(2) + z * horner(series, z * z)


@jax.jit
def mean_decay(x: Float[Array, "*batch"]) -> tuple[Float[Array, "*batch"], Float[Array, "*batch"]]:
    """Return (1 - exp(-x)) / x and its derivative in x.

    It is the mean of exp(-x t) over t from 0 to 1. Near x = 0 the formula loses its digits, so a
    series is used there.
    """
    small = jnp.abs(x) < 0.25
    near, far = jnp.where(small, x, 0), jnp.where(small, 1, x)
    series = [(-1) ** k / math.factorial(k + 1) for k in range(14)]
    slope_series = [k * c for k, c in enumerate(series)][1:]
    decay = jnp.exp(-x)
    mean = jnp.where(small, horner(series, near), (1 - decay) / far)
    return mean, jnp.where(small, horner(slope_series, near), (decay - mean) / far)
