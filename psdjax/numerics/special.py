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

# From scripts/fit_mills_ratio.py, lowest power first. Relative error on [0, inf): 4.2e-8 and
# 3.9e-16. Every coefficient is positive, so Horner's rule loses nothing to cancellation.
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
_LOG_2 = 0.693145751953125, 1.4286068203094173e-06  # in two parts, the first with few bits


def horner(coefficients: Sequence[Any], x: Array) -> Array:
    """A polynomial of degree 1 or more, lowest power first."""
    total = coefficients[-1] * x + coefficients[-2]
    for coefficient in reversed(coefficients[:-2]):
        total = total * x + coefficient
    return total


def estrin(coefficients: Sequence[Any], x: Array) -> Array:
    """The same by Estrin's scheme, in which few operations wait for others."""
    terms = list(coefficients)
    while len(terms) > 1:
        pairs = [low + high * x for low, high in zip(terms[::2], terms[1::2], strict=False)]
        terms, x = pairs + terms[2 * len(pairs) :], x * x
    return terms[0]


@jax.custom_jvp
@jax.jit
def exp_by_series(x: Float[Array, "*batch"]) -> Float[Array, "*batch"]:
    """exp(x) for x up to 709, to two units in the last place. In float64 XLA's own divides."""
    if x.dtype.itemsize < 8:
        return jnp.exp(x)
    # Take out a power of two, whose bits can be written down, and sum the series of what is left.
    power = jnp.round(x * (1 / math.log(2)))
    rest = (x - power * _LOG_2[0]) - power * _LOG_2[1]
    bits = lax.bitcast_convert_type(power + (2.0**52 + 1023), jnp.int64) << 52
    tail = estrin([1 / math.factorial(k) for k in range(2, 14)], rest)
    found = (1 + (rest + rest * rest * tail)) * lax.bitcast_convert_type(bits, x.dtype)
    return jnp.where(x < -708, 0, found)


exp_by_series.defjvps(lambda x_dot, found, _: found * x_dot)


@jax.custom_jvp
def cos_of_turns(turns: Float[Array, "*batch"]) -> Float[Array, "*batch"]:
    """cos(2π turns), to within 1e-15. XLA's own cosine takes one number at a time."""
    # The cosine of 2π r is the sine of 2π (¼ − |r|), whose argument is within a quarter turn of 0.
    angle = 2 * math.pi * (0.25 - jnp.abs(turns - jnp.floor(turns + 0.5)))
    return angle * estrin([(-1) ** k / math.factorial(2 * k + 1) for k in range(10)], angle * angle)


cos_of_turns.defjvps(lambda dot, _, turns: 2 * math.pi * cos_of_turns(turns + 0.25) * dot)


@jax.custom_jvp
def quick_decay(x: Float[Array, "*batch"]) -> Float[Array, "*batch"]:
    """exp(−x) for x of 0 or more, to within 1e-11, in a third of the operations."""
    if x.dtype.itemsize < 8:
        return jnp.exp(-x)
    series = [(-1 / 128) ** k / math.factorial(k) for k in range(6)]
    return estrin(series, jnp.where(x < 100, x, 100)) ** 128


quick_decay.defjvps(lambda x_dot, decay, _: -decay * x_dot)


@jax.custom_jvp
def quick_normal_cdf(z: Array, density: Array) -> Array:
    """N(z) to within 3e-8, given the normal density at z, which must be its own."""
    numerator, denominator = _MILLS_32
    at_zero = math.sqrt(math.pi / 2) / numerator[0]  # so that the two halves meet exactly
    size = jnp.abs(z)
    tail = density * estrin([at_zero * x for x in numerator], size) / estrin(denominator, size)
    return jnp.where(z > 0, 1 - tail, tail)


quick_normal_cdf.defjvps(lambda z_dot, _, z, density: density * z_dot, None)


@jax.custom_jvp
@jax.jit
def mills_ratio(z: Float[Array, "*batch"]) -> Float[Array, "*batch"]:
    """N(-z) / φ(z), for z ≥ 0."""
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
    """k N(z), given `scaled_density` = k φ(z) and `scale` = k.

    `scale` is read only where z > 0, so k may be too large to represent elsewhere, and terms
    that share k φ(z) share its exponential.
    """
    upper = z > 0
    tail = scaled_density * mills_ratio(jnp.where(upper, z, -z))
    return jnp.where(upper, scale - tail, tail)


def first_passage(D: Array, M: Array, R: Array) -> tuple[Array, Array, Array]:
    """exp(-R) times: the chance that D + M t + B(t) reaches 0 by t = 1; its mirror-image part;
    and φ(D + M)."""
    gaussian = jnp.exp(-0.5 * (D + M) ** 2 - (R + LOG_SQRT_2PI))
    image = scaled_normal_cdf(M - D, gaussian, mirror_scale(D, M, R))
    return scaled_normal_cdf(-D - M, gaussian, jnp.exp(-R)) + image, image, gaussian


def mirror_scale(D: Array, M: Array, R: Array) -> Array:
    """exp(-2 M D - R) where M > 0, and something finite elsewhere."""
    return jnp.exp(-R - 2 * D * jnp.where(M > 0, M, 0))


@jax.jit
def log_ratio(a: Float[Array, "*#batch"], b: Float[Array, "*#batch"]) -> Float[Array, "*batch"]:
    """ln(a / b) for positive a and b, to full relative accuracy even where a is close to b."""
    info = jnp.finfo(a.dtype)
    integer = jnp.dtype(f"int{info.bits}")
    a_bits, b_bits = (lax.bitcast_convert_type(x, integer) for x in (a, b))
    # Take a power of two out of a, leaving a / b between 2/3 and 3/2, and so |z| ≤ 1/5.
    power = (a_bits - b_bits + (1 << (info.nmant - 1))) >> info.nmant
    power = jnp.clip(power, info.minexp, -info.minexp)
    a = a * lax.bitcast_convert_type((1 - info.minexp - power) << info.nmant, a.dtype)
    z = (a - b) / (a + b)
    series = [2 / (2 * k + 1) for k in range(11 if info.bits == 64 else 5)]
    return power.astype(jnp.int32).astype(a.dtype) * math.log(2) + z * horner(series, z * z)


@jax.jit
def mean_decay(x: Float[Array, "*batch"]) -> tuple[Float[Array, "*batch"], Float[Array, "*batch"]]:
    """(1 - exp(-x)) / x, the mean of exp(-x t) over t in [0, 1], and its derivative in x."""
    small = jnp.abs(x) < 0.25
    near, far = jnp.where(small, x, 0), jnp.where(small, 1, x)
    series = [(-1) ** k / math.factorial(k + 1) for k in range(14)]
    slope_series = [k * c for k, c in enumerate(series)][1:]
    decay = jnp.exp(-x)
    mean = jnp.where(small, horner(series, near), (1 - decay) / far)
    return mean, jnp.where(small, horner(slope_series, near), (decay - mean) / far)
