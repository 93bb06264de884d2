"""A scheduled loan by brute force in NumPy, straight from its definition, on 60,000 cells."""

import math

import numpy as np
from scipy import signal, special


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
    sigma, trend = t["volatility"], t["drift"] - t["volatility"] ** 2 / 2

    # The covenant is on the edge of a cell, and today's ratio is in the middle of one.
    distance = np.log(t["level"] / t["covenant"])
    width = (7 * sigma * readings[-1] ** 0.5 + abs(trend) * readings[-1] + abs(distance)) / 30_000
    width = abs(distance) / (round(abs(distance) / width) + 0.5)
    x = width * np.arange(-30_000, 30_001)
    ratio = t["level"] * np.exp(x)
    levels = (ratio[:, None] <= np.asarray(t["thresholds"])[None]).sum(1)
    coupon = max(t["base_rate"], t["floor"]) + np.asarray(t["rates"])[levels]
    fails = (1 - t["waiver_probability"]) * (ratio <= t["covenant"])

    def step_back(values, years):
        if years == 0:
            return values
        edges = np.append(x, x[-1] + width) - width / 2
        chances = np.diff(special.ndtr((edges - trend * years) / (sigma * years**0.5)))
        return signal.fftconvolve(np.pad(values, 30_000, "edge"), chances[::-1], "valid")

    lender = borrower = np.zeros_like(x)
    for i in reversed(range(count)):
        before, owed, after = balances[i], balances[i] * growth[i], balances[i + 1]
        if t["call_price"] is not None:
            paid, cost = after * t["call_price"] / 100, after * t["refinancing_cost"] / 100
            calls = borrower > paid + cost
            lender, borrower = np.where(calls, paid, lender), np.where(calls, paid + cost, borrower)
        years, discount = (
            readings[i] - (readings[i - 1] if i else 0),
            np.exp(-t["rate"] * lengths[i]),
        )
        lender, borrower = (
            discount
            * (
                step_back(fails * t["recovery"] * owed + (1 - fails) * (owed - after + v), years)
                + before * lengths[i] * coupon
            )
            for v in (lender, borrower)
        )
    return 100 * lender[30_000]
