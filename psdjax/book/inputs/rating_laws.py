"""The law of a rated borrower, fitted to its chances of default by several horizons.

One year's chance, carried on by a diffusion, overstates a good rating's later chances tenfold. A
good borrower that fails within a year has had an accident, and is not a borrower that was near its
barrier. So a law has three parts: the distance to the barrier, the trend, and a hazard. The first
two are in units of a year's standard deviation, so one fit serves any volatility. All of it is
under the real world's measure, as the agencies' tables are.
"""

import functools
from typing import NamedTuple

import numpy as np
import scipy  # whose parts are slow to import, and load when they are first used

_USUAL_TREND, _PULL = 0.3, 0.02  # the pull settles what two horizons leave open
_QUOTED, _OTHERS = (1, 5), 0.3  # the horizons that count in full, and the weight of the rest
_NODES = np.polynomial.legendre.leggauss(160)
_SAFE = 22.0  # the distance beyond which a borrower is taken never to reach its barrier


class Law(NamedTuple):
    distance: float
    trend: float
    hazard: float

    def default_probability(self, years: np.ndarray, tests_per_year: int) -> np.ndarray:
        """By each of these times. With no tests, the barrier is watched continuously."""
        if not tests_per_year:
            return self._touches(years)
        count = int(np.ceil(years.max(initial=0) * tests_per_year))
        times = np.arange(count + 1) / tests_per_year
        left = np.exp(-self.hazard * times) * (1 - self._is_caught(count, 1 / tests_per_year))
        return np.asarray(np.interp(years, times, 1 - left))

    def _touches(self, years: np.ndarray) -> np.ndarray:
        (distance, trend, _), root = self, np.sqrt(np.maximum(years, 1e-300))
        mirrored = scipy.special.log_ndtr((trend * years - distance) / root) - 2 * trend * distance
        return np.asarray(scipy.special.ndtr((-trend * years - distance) / root) + np.exp(mirrored))

    def _is_caught(self, count: int, period: float) -> np.ndarray:
        """The chance of being past the barrier at some test, by today and by each of so many."""
        places, widths = (_NODES[0] + 1) * _SAFE / 2, _NODES[1] * _SAFE / 2
        means, deviation = np.append(places, self.distance) + self.trend * period, period**0.5
        moves = np.exp(-0.5 * ((places - means[:, None]) / deviation) ** 2)
        moves *= widths / (deviation * np.sqrt(2 * np.pi))
        at_once, caught, found = scipy.special.ndtr(-means / deviation), np.zeros(len(means)), [0.0]
        for _ in range(count):
            caught = at_once + moves @ caught[:-1]
            found.append(caught[-1])
        return np.array(found)


@functools.lru_cache(1000)
def fitted(horizons: tuple[float, ...], chances: tuple[float, ...], tests_per_year: int) -> Law:
    """By least squares in logarithms. A loan that is watched continuously has no hazard."""
    years, wanted = np.array(horizons), np.array(chances)
    weights = np.where(np.isin(years, _QUOTED), 1, _OTHERS)
    highest = (-np.log1p(-wanted) / years).min() * bool(tests_per_year)

    def law(x: np.ndarray) -> Law:
        return Law(np.exp(x[0]), x[1], highest * x[2])

    def misses(x: np.ndarray) -> np.ndarray:
        found = np.maximum(law(x).default_probability(years, tests_per_year), 1e-300)
        return np.append(weights * np.log(found / wanted), _PULL * (x[1] - _USUAL_TREND))

    def start(horizon: int, share: float) -> list[float]:
        distance = -scipy.special.ndtri(wanted[horizon] / 2) * years[horizon] ** 0.5
        return [np.log(np.clip(0.8 * distance, 0.02, 12)), _USUAL_TREND, share]

    bounds = [np.log(0.01), -2, 0], [np.log(15), 3, 1.5]
    fits = (
        scipy.optimize.least_squares(misses, x, bounds=bounds, ftol=1e-12, xtol=1e-12)
        for x in (start(-1, 0.9), start(0, 0.1))
    )
    return law(min(fits, key=lambda fit: fit.cost).x)
