"""Two prices that share no code with psdjax: the textbook formula in mpmath, and quadrature."""

import mpmath as mp
import numpy as np
from scipy import integrate, special

SCALARS = ("covenant", "maturity", "recovery", "level", "drift", "volatility", "rate")


def textbook(thresholds, rates, covenant, maturity, recovery, level, drift, volatility, rate):
    """Takes mpmath numbers. With enough digits the formula's traps do not matter."""
    T, r = maturity, rate or mp.mpf("1e-40")
    m = drift / volatility - volatility / 2
    w, h = mp.sqrt(m * m + 2 * r), mp.log(covenant / level) / volatility

    def normal(z):
        return mp.erfc(-z / mp.sqrt(2 * T)) / 2

    def above(x, m):
        if x > 0:
            return 1 - mp.exp(-r * T) - above(-x, -m)
        return mp.re(
            (w + m) / (2 * w) * mp.exp(x * (w - m)) * normal(x + w * T)
            + (w - m) / (2 * w) * mp.exp(-x * (w + m)) * normal(x - w * T)
            - mp.exp(-r * T) * normal(x + m * T)
        )

    def annuity(barrier):
        x = mp.log(level / max(barrier, covenant)) / volatility
        return (above(x, m) - mp.exp(2 * m * h) * above(x + 2 * h, m)) / r

    alive = annuity(covenant)
    interest = rates[-1] * alive
    interest += sum((rates[i] - rates[i + 1]) * annuity(b) for i, b in enumerate(thresholds))
    repaid = mp.exp(-r * T) * (normal(m * T - h) - mp.exp(2 * m * h) * normal(m * T + h))
    return 100 * (interest + repaid + recovery * (1 - repaid - r * alive))


def textbook_greeks(terms):
    """The price and its derivatives, from bumps of 1e-20 in 120-digit arithmetic."""
    with mp.workdps(120):
        exact = {name: mp.mpf(float(terms[name])) for name in SCALARS}
        exact |= {name: [mp.mpf(float(x)) for x in terms[name]] for name in ("thresholds", "rates")}
        bump, price = mp.mpf("1e-20"), textbook(**exact)

        def bumped(name, sign):
            return textbook(**{**exact, name: exact[name] + sign * bump})

        def slope(name):
            return (bumped(name, 1) - bumped(name, -1)) / (2 * bump)

        figures = {
            "price": price,
            "delta": slope("level"),
            "gamma": (bumped("level", 1) - 2 * price + bumped("level", -1)) / bump**2,
            "vega": slope("volatility"),
            "rho": slope("rate"),
            "theta": -slope("maturity"),
            "d_drift": slope("drift"),
            "d_covenant": slope("covenant"),
            "d_recovery": slope("recovery"),
        }
        return {name: float(figure) for name, figure in figures.items()}


def quadrature(thresholds, rates, covenant, maturity, recovery, level, drift, volatility, rate):
    """Each level's interest and the recovery, integrated over time from the killed density."""
    trend, barrier = drift - volatility**2 / 2, np.log(covenant / level)
    edges = np.log(np.maximum([np.inf, *thresholds, covenant], covenant) / level)

    def alive_above(edge, t):
        spread, mirror = volatility * np.sqrt(t), np.exp(2 * trend * barrier / volatility**2)
        direct = special.ndtr((trend * t - edge) / spread)
        return direct - mirror * special.ndtr((trend * t + 2 * barrier - edge) / spread)

    def flow(t):
        variance = volatility**2 * t
        hit = -barrier / (t * np.sqrt(2 * np.pi * variance))
        hit *= np.exp(-((barrier - trend * t) ** 2) / (2 * variance))
        return np.exp(-rate * t) * (np.diff(alive_above(edges, t)) @ rates + recovery * hit)

    flows, _ = integrate.quad(
        lambda u: 2 * u * flow(u * u), 0, np.sqrt(maturity), epsabs=1e-13, epsrel=1e-13, limit=500
    )
    return 100 * (flows + np.exp(-rate * maturity) * alive_above(barrier, maturity))
