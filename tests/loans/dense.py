"""A scheduled loan by brute force in NumPy, straight from its definition, on 60,000 cells."""

import math

import numpy as np
from scipy import signal, special, stats


def dense_price(t):
    return 100 * _dense(t)[0]


def dense_losses(t):
    """With a `risk_premium` and a `yield`: the chance of default, and the expected loss per 100."""
    return _dense(t)[2:] * [1, 100]


def _dense(t):
    """For one loan with flat rates and one covenant; with a maturity in years, or its `times`."""
    if (times := t.get("times")) is None:
        count, gap = math.ceil(t["maturity"] * t["tests_per_year"] - 1e-9), 1 / t["tests_per_year"]
        times = t["maturity"] - gap * np.arange(count)[::-1]
    count, lengths = len(times), np.diff(times, prepend=0)
    readings = np.maximum(times - t["reporting_lag"] + t["certificate_age"], 0)
    growth, balances = 1 + lengths * t.get("pik", 0), np.append(1, np.zeros(count))
    for i in range(count - 1):
        balances[i + 1] = balances[i] * growth[i] - t["amortisation"] * lengths[i]
    x, step_back = _cells(t, readings[-1])
    ratio = t["level"] * np.exp(x)
    levels = (ratio[:, None] <= np.asarray(t["thresholds"])[None]).sum(1)
    margin, in_breach = np.asarray(t["rates"])[levels], ratio <= t["covenant"]
    past_default = np.clip(
        (np.log(t.get("default_level", 1e-99) / ratio)) / (x[1] - x[0]) + 0.5, 0, 1
    )
    kept = np.where(in_breach, t["waiver_probability"], 1)

    values = np.zeros((2, len(x)))  # to the lender, and the cost to the borrower
    real = np.zeros((2, len(x)))  # the chance of default in the real world, and the loss there
    for i in reversed(range(count)):
        before, owed, after = balances[i], balances[i] * growth[i], balances[i + 1]
        strike = t["calls"][min(i, len(t["calls"]) - 1)] if "calls" in t else t["call_price"]
        if strike is not None and strike < math.inf:
            paid, cost = after * strike / 100, after * t["refinancing_cost"] / 100
            real = np.where(values[1] > paid + cost, 0, real)
            values = np.where(values[1] > paid + cost, [[paid], [paid + cost]], values)
        if strike != math.inf:
            sold = ~in_breach * (1 - (1 - t.get("prepayment_rate", 0)) ** lengths[i])
            values = sold * after * (strike or 100) / 100 + (1 - sold) * values
            real = (1 - sold) * real
        values = values + owed - after + in_breach * t.get("waiver_fee", 0) * owed
        survives = (1 - past_default) * np.exp(-t.get("hazard", 0) * lengths[i])
        endings = (kept, t.get("breach_recovery", t["recovery"])), (survives, t["recovery"])
        for stays, recovery in endings:
            values = stays * values + (1 - stays) * recovery * owed
            real = stays * real + (1 - stays) * np.array([[1], [(1 - recovery) * owed]])
        coupon = _base_rate(t, times[i] - lengths[i]) + margin
        coupon = coupon + (i > 0) * in_breach * t.get("breach_margin", 0)
        years = readings[i] - (readings[i - 1] if i else 0)
        values = np.stack([step_back(v, years) for v in values]) + before * lengths[i] * coupon
        values *= np.exp(-t["rate"] * lengths[i])
        if "risk_premium" in t:
            real = np.stack([step_back(v, years, t["risk_premium"]) for v in real])
            real[1] /= 1 + t["yield"] * lengths[i]
    return np.append(values[:, 30_000], real[:, 30_000])


def _base_rate(t, fixing):
    shocks = special.ndtri((np.arange(20_000) + 0.5) / 20_000)
    rates = t["base_rate"] + t.get("rate_volatility", 0) * fixing**0.5 * shocks
    return np.maximum(rates, t["floor"]).mean()


def _cells(t, horizon):
    """The cells' moves in the ratio's logarithm, and what takes a mean over so many years."""
    sigma, pull = t["volatility"], t.get("reversion", 0)
    rate, size, spread = (t.get(f"jump_{x}", 0) for x in ("rate", "size", "volatility"))
    trend = t["drift"] - sigma**2 / 2 - rate * np.expm1(size + spread**2 / 2)

    # The covenant is on the edge of a cell, and today's ratio is in the middle of one.
    distance = np.log(t["level"] / t["covenant"])
    reach = 7 * sigma * horizon**0.5 + abs(trend) * horizon + abs(distance)
    reach += abs(t.get("risk_premium", 0)) * horizon
    width = (reach + (4 + 3 * rate * horizon) * (abs(size) + 2 * spread)) / 30_000
    width = abs(distance) / (round(abs(distance) / width) + 0.5)
    x = width * np.arange(-30_000, 30_001)
    edges = np.append(x, x[-1] + width) - width / 2

    def step_back(values, years, premium=0):
        if years == 0:
            return values
        mean, variance = (trend + premium) * years, sigma**2 * years
        if pull:
            mean, variance = 0, sigma**2 * -np.expm1(-2 * pull * years) / (2 * pull)
        below = sum(
            stats.poisson.pmf(n, rate * years)
            * special.ndtr((edges - mean - n * size) / (variance + n * spread**2) ** 0.5)
            for n in range(12 if rate else 1)
        )
        found = signal.fftconvolve(np.pad(values, 30_000, "edge"), np.diff(below)[::-1], "valid")
        found += below[0] * values[0] + (1 - below[-1]) * values[-1]
        if not pull:
            return found
        rest = np.log(t["target"] / t["level"]) + (trend + premium) / pull
        return np.interp(rest + (x - rest) * np.exp(-pull * years), x, found)

    return x, step_back
