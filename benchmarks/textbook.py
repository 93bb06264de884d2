"""The baselines: the textbook closed form, in NumPy and in C.

The symbols are those of docs/models/continuous.md.
"""

import ctypes
import os
import platform
import subprocess
import tempfile
from pathlib import Path

import numpy as np
from scipy.special import ndtr

from psdjax.numerics.quadrature.cosines import _to_series
from psdjax.numerics.quadrature.crossings import _QUINTIC
from psdjax.numerics.quadrature.ramps import _step_polynomial
from psdjax.numerics.special import _MILLS_32, _MILLS_64


def numpy_price(thresholds, rates, covenant, maturity, recovery, level, drift, volatility, rate):
    T, r, root = maturity, rate, np.sqrt(maturity)
    m = drift / volatility - volatility / 2
    w, h = np.sqrt(m * m + 2 * r), np.log(covenant / level) / volatility
    discount, image = np.exp(-r * T), np.exp(2 * m * h)

    def above(x):
        side = np.where(x > 0, -1.0, 1.0)
        x, u = side * x, side * m
        tail = (
            (w + u) / (2 * w) * np.exp(x * (w - u)) * ndtr((x + w * T) / root)
            + (w - u) / (2 * w) * np.exp(-x * (w + u)) * ndtr((x - w * T) / root)
            - discount * ndtr((x + u * T) / root)
        )
        return np.where(side > 0, tail, 1 - discount - tail)

    alive = above(-h) - image * above(h)
    interest = rates[:, -1] * alive
    for k, threshold in enumerate(thresholds.T):
        x = np.log(level / np.maximum(threshold, covenant)) / volatility
        interest += (rates[:, k] - rates[:, k + 1]) * (above(x) - image * above(x + 2 * h))
    repaid = discount * (ndtr((m * T - h) / root) - image * ndtr((m * T + h) / root))
    return 100 * (interest / r + repaid + recovery * (1 - repaid - alive))


def compile_c_price(name="textbook", flags=()):
    """The same function, from a C file beside this one."""
    with tempfile.TemporaryDirectory() as folder:
        source, code, library = (
            Path(__file__).with_name(f"{name}.c"),
            f"{folder}/c.o",
            f"{folder}/c.so",
        )
        compiler = [os.environ.get("CC", "cc"), "-O3", "-march=native", "-fopenmp", "-fPIC"]
        subprocess.run([*compiler, *flags, "-c", source, "-o", code], check=True)
        # Linked apart, so that -ffast-math does not change how this process treats subnormals.
        subprocess.run([*compiler, "-shared", code, "-o", library, "-lm"], check=True)
        function = ctypes.CDLL(library).price
    doubles = np.ctypeslib.ndpointer(np.float64, flags="C")
    function.argtypes, function.restype = [ctypes.c_long] * 2 + [doubles] * 10, None

    def c_price(thresholds, *others):
        prices = np.empty(len(thresholds))
        function(*thresholds.shape, thresholds, *others, prices)
        return prices

    return c_price


def _vectorised(name, **constants):
    """glibc offers libmvec only under -ffast-math."""
    flags = [f"-D{k}={','.join(map(repr, map(float, x)))}" for k, x in constants.items()]
    widest = ["-mprefer-vector-width=512"] * (platform.machine() == "x86_64")
    return compile_c_price(name, ["-ffast-math", *widest, *flags])


def compile_limit():
    return _vectorised("limit", MILLS_NUMERATOR=_MILLS_64[0], MILLS_DENOMINATOR=_MILLS_64[1])


def compile_market_limit():
    """It takes the refinancing cost where the others take the maturity."""
    return _vectorised(
        "market",
        RAMP_POLYNOMIAL=_step_polynomial(),
        MILLS_NUMERATOR=_MILLS_32[0],
        MILLS_DENOMINATOR=_MILLS_32[1],
        SERIES_MATRIX=_to_series(16).ravel(),
    )


def compile_callable_limit():
    """It takes the refinancing cost where the others take the maturity."""
    return _vectorised(
        "callable", RAMP_POLYNOMIAL=_step_polynomial(), QUINTIC_MATRIX=_QUINTIC.ravel()
    )
