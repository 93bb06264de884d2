"""Synthetic firms, whose equity is a call on their assets."""

import numpy as np
from scipy.special import ndtr

RATE, HORIZON = 0.04, 1.0


def call(assets, volatility, debt, rate=RATE, horizon=HORIZON):
    """Equity, and its slope in the assets."""
    deviation = volatility * np.sqrt(horizon)
    d1 = (np.log(assets / debt) + rate * horizon) / deviation + deviation / 2
    return assets * ndtr(d1) - debt * np.exp(-rate * horizon) * ndtr(d1 - deviation), ndtr(d1)


def histories(firms, dates=253, seed=0):
    """Daily equity, debt, and the true volatility of the assets. Their drift is 5%."""
    random = np.random.default_rng(seed)
    debt, volatility = random.uniform(20, 80, firms), random.uniform(0.15, 0.45, (firms, 1))
    moves = volatility * random.normal(size=(firms, dates)) / 252**0.5
    assets = 100 * np.exp(np.cumsum(moves + (0.05 - volatility**2 / 2) / 252, axis=1))
    return call(assets, volatility, debt[:, None])[0], debt, volatility[:, 0]
