"""Models to test, and a second method: shooting from the payout boundary, as in section 4.4."""

import numpy as np
import polars as pl
from scipy import integrate, optimize

from psdjax import agency
from tests.helpers import ROOT

SYMBOLS = {
    "cash_flow": "mu",
    "volatility": "sigma",
    "rate": "r",
    "manager_rate": "gamma",
    "diversion": "lam",
    "liquidation": "L",
    "outside_option": "R",
    "search_rate": "rho",
    "search_cost": "kappa",
    "exit_rate": "phi",
    "monitoring_cost": "kappa_B",
}
REFERENCE = pl.read_csv(ROOT / "tests/data/optimal_contract.csv")
TERMS = {
    name: REFERENCE[symbol].fill_null(0).cast(float).to_numpy() for name, symbol in SYMBOLS.items()
}
BASE = {name: values[0] for name, values in TERMS.items()}


def model(**changes):
    return agency.Model(**BASE | changes)


def random_terms(size, seed=0):
    """Synthetic admissible models. About half use monitoring."""
    random = np.random.default_rng(seed)

    def spread(low, high):
        return np.exp(random.uniform(np.log(low), np.log(high), size))

    rate = random.uniform(0.02, 0.12, size)
    manager_rate, room = rate * random.uniform(1.1, 3, size), random.uniform(0, 0.9, size)
    outside = np.where(random.random(size) < 0.3, 0, random.uniform(0, 0.5, size))
    return {
        "cash_flow": np.full(size, 10.0),
        "volatility": random.uniform(2, 25, size),
        "rate": rate,
        "manager_rate": manager_rate,
        "diversion": random.uniform(0.2, 1, size),
        "liquidation": 10 * room * (1 - outside) / rate,
        "outside_option": 10 * room * outside / manager_rate,
        "search_rate": spread(0.02, 5),
        "search_cost": np.where(random.random(size) < 0.1, 0, spread(0.05, 5)),
        "exit_rate": spread(0.1, 5),
        "monitoring_cost": random.uniform(10, 40, size),
    }


def by_shooting(mu, sigma, r, gamma, lam, L, R, rho, kappa, phi, kappa_B, tolerance=1e-11):
    """The payout and distress boundaries, the initial promise and value, and M."""
    scale, found = 2 / (lam * sigma) ** 2, {}

    def run(top, state, search, M, stop):
        def slopes(w, y):
            option = search * (rho * ((w - R) * y[1] + M - y[0]) - kappa)
            return y[1], scale * (r * y[0] - mu - gamma * w * y[1] - option)

        def hopeless(w, y):
            return y[0] - L + 10 * mu / r

        def event(w, y):
            return stop(w, y)

        hopeless.terminal = event.terminal = True
        options = {"events": [hopeless, event], "rtol": tolerance, "atol": tolerance}
        path = integrate.solve_ivp(slopes, (top, R), state, "DOP853", **options)
        return path.t[-1], path.y[:, -1], path.t_events[1].size > 0

    def miss(payout):
        start, state, peaks = run(payout, [(mu - gamma * payout) / r, -1], 0, 0, lambda w, y: y[1])
        best, distress = state[0], R
        M = (mu - kappa_B + phi * best) / (r + phi)
        if peaks:
            edge, state, searches = run(
                start, state, 0, M, lambda w, y: rho * ((w - R) * y[1] + M - y[0]) - kappa - 1e-300
            )
            if searches:
                distress, state = edge, run(edge, state, 1, M, lambda w, y: 1)[1]
        found["last"] = payout, distress, start, best, M
        return np.arcsinh((state[0] - L) * r / mu)

    step = lam * sigma / np.sqrt(gamma)
    low, high = R + 1e-9 * step, np.hypot(R, 2 * step)
    while miss(high) > 0:
        low, high = high, np.hypot(high, 2 * step)
    miss(optimize.brentq(miss, low, high, xtol=tolerance * step))
    return found["last"]
