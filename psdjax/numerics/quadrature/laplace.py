"""Rules that recover a function of time from its Laplace transform.

A claim's value at a higher discount rate is the Laplace transform of what it pays through time. So
whatever values perpetual claims can also value them up to a horizon. Both rules here are in the
form of Abate and Whitt (2006), in which f(t) is about the real part of the sum of
weights × transform(points / t) / t.
"""

import functools
import math
from typing import NamedTuple

import numpy as np


class InversionRule(NamedTuple):
    """The points at which to evaluate a transform, and the weights by which to sum the results.

    The weights have two rows. The second gives a rougher answer, as a check on the first.
    """

    points: np.ndarray
    weights: np.ndarray


@functools.cache
def euler_rule(order: int) -> InversionRule:
    """Return Euler's rule, whose points are complex. It gives about 0.6 × `order` digits."""

    def weights(averaged: int) -> np.ndarray:
        """Weigh an alternating series so as to average its last partial sums binomially."""
        fading = np.cumsum([math.comb(averaged, k) for k in range(averaged)])[::-1] / 2**averaged
        shares = np.concatenate([[0.5], np.ones(order), fading, np.zeros(order - averaged)])
        return np.asarray(10 ** (order / 3) * (-1) ** terms * shares)

    terms = np.arange(2 * order + 1)
    points = order * math.log(10) / 3 + 1j * math.pi * terms
    return InversionRule(points, np.stack([weights(order), weights(order - 2)]))


@functools.cache
def stehfest_rule(order: int) -> InversionRule:
    """Return Gaver and Stehfest's rule, whose points are real. In float64 it gives five digits."""

    def weight(k: int, order: int) -> float:
        total = sum(
            j ** (order + 1) * math.comb(order, j) * math.comb(2 * j, j) * math.comb(j, k - j)
            for j in range((k + 1) // 2, min(k, order) + 1)
        )
        return float((-1) ** (order + k) * total / math.factorial(order) * math.log(2))

    terms = range(1, 2 * order + 1)
    weights = [[weight(k, row_order) for k in terms] for row_order in (order, order - 1)]
    return InversionRule(math.log(2) * np.array(terms), np.array(weights))
