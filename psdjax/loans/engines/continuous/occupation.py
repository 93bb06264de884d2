"""The discounted time that a Brownian motion spends beyond a barrier, and its derivatives.

Time is measured in maturities and distance in standard deviations at maturity. For a barrier at
distance y = p + q, a drift M towards it and a discount rate R, the quantity is

    exp(-2 M p) ∫₀¹ exp(-R t) N((M t - y) / √t) dt.

With p = 0 this is the occupation time of the motion itself. With p the distance to an absorbing
barrier, it is that of the motion's mirror image in that barrier, which the reflection principle
subtracts to remove the paths that were absorbed.

`by_closed_form` serves nearly all loans, and `by_series` those for which it would lose digits.
docs/models/continuous.md derives both, in these symbols. It also defines the function F that the
comments below refer to.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float

from psdjax.numerics.runtime.fusion import together
from psdjax.numerics.runtime.processors import by_processor
from psdjax.numerics.special import LOG_SQRT_2PI, exp_by_series, mills_ratio, scaled_normal_cdf

# The Taylor series has this many terms, and each pass of its loop adds this many of them.
_SERIES_TERMS, _TERMS_IN_A_LOOP = 62, 3
# If W is above this, the roots ±W are too far apart for one Taylor series to reach both.
_FAR_ROOT = 0.5


class Occupation(NamedTuple):
    """The module's integral, and its partial derivatives with the factor exp(-2 M p) held fixed."""

    value: Float[Array, "*batch"]
    density: Float[Array, "*batch"]  # minus the derivative in y
    d_drift: Float[Array, "*batch"]  # the derivative in M
    d_rate: Float[Array, "*batch"]  # the derivative in R
    terminal: Float[Array, "*batch"]  # the integrand at t = 1


class Motion(NamedTuple):
    """The drift M and the discount rate R, with two figures that all a loan's barriers share."""

    M: Array
    R: Array
    W: Array  # √(M² + 2R)
    gap: Array  # W - |M|, computed in a way that avoids the cancellation


def motion_of(M: Array, R: Array, real: Array | bool = True) -> Motion:
    """Return the `Motion` that has this drift and discount rate.

    Where `real` is false, W might be imaginary, so W and the gap are finite stand-ins there.
    """
    W = jnp.sqrt(jnp.where(real, M * M + 2 * R, 1))
    return Motion(M, R, W, 2 * R / (W + jnp.where(M > 0, M, -M)))


def needs_series(M: Array, R: Array, maturity: Array) -> Bool[Array, "*batch"]:
    """Return where the closed form would lose digits, as it divides by R and by W = √(M² + 2R)."""
    # The series takes over within 0.05% of a zero rate in float64, and within 0.5% in float32.
    lowest_rate = 5e-4 if R.dtype.itemsize == 8 else 5e-3
    near_zero = jnp.abs(R) < jnp.minimum(lowest_rate * maturity, 0.5)
    # The second test finds the negative rates at which W is near zero or imaginary.
    return near_zero | (16 * (M * M + 2 * R) < -R)


def _exp(x: Array) -> Array:
    """Return exp(x), by a series on a CPU and by the built-in function on an accelerator."""
    return by_processor(x, cpu=exp_by_series, accelerator=jnp.exp)


def _gaussian(p: Array, q: Array, M: Array, R: Array) -> Array:
    """Return exp(-2 M p - R) φ(y - M), the factor that the closed form's three terms share.

    The exponents are added before the exponential is taken, so no part of it can overflow.
    """
    return _exp(-0.5 * (q - p - M) ** 2 - 2 * p * q - (R + LOG_SQRT_2PI))


def _towards(p: Array, q: Array, motion: Motion, gaussian: Array) -> Array:
    """Return the term F(W), which is exp(-2 M p - y (W - M)) N(W - y)."""
    y, (M, _, W, gap) = p + q, motion
    exponent = -y * gap - 2 * M * jnp.where(M > 0, p, -q)
    return scaled_normal_cdf(W - y, gaussian, _exp(jnp.where(y < W, exponent, 0)))


@jax.jit  # so that it is traced once, not at each use
def by_closed_form(p: Array, q: Array, motion: Motion, scale: Array) -> Occupation:
    """Return the integral and its derivatives, from the three normal tails F(W), F(-W) and F(M).

    `scale` is exp(-2 M p - R), and is read only where M > 0.
    """
    y, (M, R, W, gap) = p + q, motion
    per_rate, per_root = 1 / R, 1 / W
    gaussian = _gaussian(p, q, M, R)
    towards = _towards(p, q, motion, gaussian)
    away = gaussian * mills_ratio(y + W)
    terminal = scaled_normal_cdf(M - y, gaussian, scale)

    # These are W + M and W - M. Whichever of them would cancel is taken from the gap.
    plus, minus = jnp.where(M > 0, W + M, gap), jnp.where(M > 0, gap, W - M)
    value = (0.5 * per_root * (plus * towards + minus * away) - terminal) * per_rate
    density = (towards - away) * per_root
    d_drift = (density + y * (towards + away) - 2 * gaussian) * per_root**2
    # Rescaling time changes y, M, R and the horizon together, which ties the derivatives.
    d_rate = (terminal - value - 0.5 * (y * density + M * d_drift)) * per_rate
    return Occupation(value, density, d_drift, d_rate, terminal)


@jax.jit
def by_series(p: Array, q: Array, motion: Motion, scale: Array) -> Occupation:
    """Return what `by_closed_form` does, for the inputs at which `needs_series` is true.

    Those include R = 0 and an imaginary W.
    """
    M, R, _, _ = motion
    (value, density, terminal), (d_rate, density_d_rate, _) = jax.jvp(
        lambda R, scale: _divided_differences(p, q, M, R, scale),
        (R, scale),
        (jnp.ones_like(R), -scale),
    )
    return Occupation(value, density, -density_d_rate, d_rate, terminal)


def _divided_differences(
    p: Array, q: Array, M: Array, R: Array, scale: Array
) -> tuple[Array, Array, Array]:
    """Return the integral, minus its derivative in y, and the integrand at t = 1.

    They are 2 F[-W, M, W], 2 F[-W, W] and F(M), for F(u) = gaussian * mills_ratio(y - u). The
    square brackets are divided differences.

    F is expanded in a Taylor series about M. If W is small, both roots ±W are within the series'
    reach, and only their sum and product enter, which are real. Otherwise only the root on M's side
    is within reach, and the other is far enough away to be differenced directly.
    """
    y, split = p + q, M * M + 2 * R > _FAR_ROOT**2
    _, _, W, gap = apart = motion_of(M, R, real=split)
    root, offset = jnp.where(M > 0, W, -W), jnp.where(M > 0, gap, -gap)  # offset = root - M

    gaussian = _gaussian(p, q, M, R)
    terminal = scaled_normal_cdf(M - y, gaussian, scale)
    slope = gaussian + (M - y) * terminal
    # Measuring distances from M in this unit keeps the coefficients within a float's range.
    unit = lax.stop_gradient(1 / jnp.maximum(1, jnp.abs(M)))
    roots_sum = jnp.where(split, offset, -2 * M) / unit
    roots_product = jnp.where(split, 0, -2 * R) / unit**2

    # The Taylor coefficients obey (n + 1) c[n + 1] = (M - y) c[n] + c[n - 1]. A divided difference
    # of a power is a complete symmetric polynomial h of the roots, measured from M.
    def add_terms(carry: tuple, reciprocals: Array) -> tuple[tuple, None]:
        c_before, c, h_before, h, first_difference, second_difference = carry
        for per_n in reciprocals:
            c_before, c = c, ((M - y) * c + unit * c_before) * (unit * per_n)
            h_before, h = h, roots_sum * h - roots_product * h_before
            first_difference, second_difference = (
                first_difference + c * h,
                second_difference + c * h_before,
            )
        return together((c_before, c, h_before, h, first_difference, second_difference)), None

    zero = jnp.zeros_like(slope)
    start = (terminal, unit * slope, zero, zero + 1, unit * slope, zero)
    reciprocals = 1 / np.arange(2, _SERIES_TERMS, dtype=y.dtype).reshape(-1, _TERMS_IN_A_LOOP)
    (*_, first_difference, second_difference), _ = lax.scan(add_terms, start, reciprocals)
    first_difference, second_difference = first_difference / unit, second_difference / unit**2

    far = jnp.where(M > 0, gaussian * mills_ratio(y + W), _towards(p, q, apart, gaussian))
    value = jnp.where(
        split, (first_difference - (terminal - far) / (root + M)) / root, 2 * second_difference
    )
    density = jnp.where(
        split, (terminal + offset * first_difference - far) / root, 2 * first_difference
    )
    return value, density, terminal
