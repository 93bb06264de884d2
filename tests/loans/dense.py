"""A scheduled loan by brute force in NumPy, straight from its definition, on 60,000 cells."""

import math

import numpy as np
from scipy import signal, special, stats


def dense_price(t):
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
    for i in reversed(range(count)):
        before, owed, after = balances[i], balances[i] * growth[i], balances[i + 1]
        strike = t["calls"][min(i, len(t["calls"]) - 1)] if "calls" in t else t["call_price"]
        if strike is not None and strike < math.inf:
            paid, cost = after * strike / 100, after * t["refinancing_cost"] / 100
            values = np.where(values[1] > paid + cost, [[paid], [paid + cost]], values)
        if strike != math.inf:
            sold = ~in_breach * (1 - (1 - t.get("prepayment_rate", 0)) ** lengths[i])
            values = sold * after * (strike or 100) / 100 + (1 - sold) * values
        values = values + owed - after + in_breach * t.get("waiver_fee", 0) * owed
        values = kept * values + (1 - kept) * t.get("breach_recovery", t["recovery"]) * owed
        survives = (1 - past_default) * np.exp(-t.get("hazard", 0) * lengths[i])
        values = survives * values + (1 - survives) * t["recovery"] * owed
        coupon = _base_rate(t, times[i] - lengths[i]) + margin
        coupon = coupon + (i > 0) * in_breach * t.get("breach_margin", 0)
        years = readings[i] - (readings[i - 1] if i else 0)
        values = np.stack([step_back(v, years) for v in values]) + before * lengths[i] * coupon
        values *= np.exp(-t["rate"] * lengths[i])
    return 100 * values[0, 30_000]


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
    width = (reach + (4 + 3 * rate * horizon) * (abs(size) + 2 * spread)) / 30_000
    width = abs(distance) / (round(abs(distance) / width) + 0.5)
    x = width * np.arange(-30_000, 30_001)
    edges = np.append(x, x[-1] + width) - width / 2

    def step_back(values, years):
        if years == 0:
            return values
        mean, variance = trend * years, sigma**2 * years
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
        rest = np.log(t["target"] / t["level"]) + trend / pull
        return np.interp(rest + (x - rest) * np.exp(-pull * years), x, found)

    return x, step_back
