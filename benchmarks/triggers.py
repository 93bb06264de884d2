"""Optimal triggers against SciPy's SLSQP, on the same problem and from the same starts."""

import functools
import math

import jax
import numpy as np
from scipy import optimize

import psdjax as psd
from benchmarks.timing import median_seconds, table
from psdjax import perpetual, triggers
from psdjax.triggers.design import TriggerProblem
from psdjax.triggers.risk import at_volatility

SIZE = 1000
SAMPLE = 100  # SciPy solves one problem at a time, so a sample times it


def synthetic_firms():
    random = np.random.default_rng(0)
    rate, low = random.uniform(0.04, 0.08, SIZE), random.uniform(0.08, 0.2, SIZE)
    drift, tax = rate - random.uniform(0.005, 0.03, SIZE), random.uniform(0.2, 0.4, SIZE)
    firm = perpetual.Firm(np.ones(SIZE), drift, low, tax, random.uniform(0.3, 0.7, SIZE))
    return firm, rate, low, low + random.uniform(0.05, 0.25, SIZE)


def coarse_start(firm, rate, low, high, amount):
    search = TriggerProblem.of(*(at_volatility(firm, rate, x) for x in (low, high)), amount, False)
    return search.straight, *search.start()


def by_slsqp(rate, drift, tax, loss, low, high, amount, straight, *start):
    """The package's own formulation in plain floats, for assets of 1. Returns terms and equity."""
    trends = [(drift / s**2 - 0.5, 2 * rate / s**2) for s in (low, high)]
    calm, wild = (a + math.sqrt(a * a + b) for a, b in trends)

    def equity(coupon, level, power):
        burden = (1 - tax) * coupon / rate
        boundary = burden * power / (1 + power)
        return level - burden + (burden - boundary) * (boundary / level) ** power, boundary

    @functools.cache  # the objective and the constraints are asked for at the same points
    def programme(x, y):
        after = straight / (1 + math.exp(-x))
        boundary = equity(after, 1, calm)[1]
        trigger = boundary + (1 - boundary) / (1 + math.exp(-y))
        fires, defaults = trigger**calm, boundary**calm
        short = amount - after / rate + (after / rate - (1 - loss) * boundary) * defaults
        middle = short + amount * fires + after / rate * (1 - fires)
        fraction = 2 * short / (middle + math.sqrt(middle**2 - 4 * amount * fires * short))
        cost = tax * fraction * amount * fires + (tax * (1 - loss) + loss) * boundary * defaults
        riskless = trigger - (1 - tax) * after / (1 - fraction) / rate
        kept, tempted = (equity(after, trigger, p)[0] - fraction * amount for p in (calm, wild))
        staying = (kept - riskless) * trigger ** (calm - wild) + riskless
        gains = kept / amount, (staying - tempted) / amount
        return math.log(cost) / (1 + calm), gains, (fraction, trigger)

    found = optimize.minimize(
        lambda z: programme(*z.tolist())[0],
        start,
        method="SLSQP",
        constraints={"type": "ineq", "fun": lambda z: programme(*z.tolist())[1]},
        options={"ftol": 1e-10},
    )
    log_cost, gains, terms = programme(*found.x.tolist())
    left = 1 - (1 - tax) * amount - math.exp(log_cost * (1 + calm))
    return *terms, left if min(gains) > -1e-9 else -math.inf


def main():
    firm, rate, low, high = inputs = synthetic_firms()
    tuned = psd.blockwise(triggers.optimal_trigger, block_size=250)
    best = tuned(*inputs)
    assert not best.status.any()
    starts = jax.jit(jax.vmap(coarse_start))(*inputs, best.amount)
    columns = (rate, firm.drift, firm.tax, firm.bankruptcy_loss, low, high, best.amount, *starts)
    rows = np.flatnonzero(best.uses_trigger)[:SAMPLE]
    problems = np.stack(columns, axis=1)[rows].tolist()

    def slsqp():
        return np.array([by_slsqp(*problem) for problem in problems])

    found = slsqp()
    gaps = abs(found[:, :2] / np.stack([best.fraction, best.trigger], axis=1)[rows] - 1).max(1)
    assert (found[:, 2] <= best.equity[rows] + 1e-8).all(), "SLSQP found a better design"
    seconds = median_seconds({"SLSQP": slsqp, "psdjax": lambda: tuned(*inputs)}, rounds=9)
    theirs, ours = seconds["SLSQP"] / SAMPLE, seconds["psdjax"] / SIZE
    table(
        f"{SIZE:,} optimal triggers. SLSQP's terms are within 1e-6 of them in "
        f"{(gaps < 1e-6).sum()} of its {SAMPLE}, and it never does better.",
        ["", "µs a design", "throughput against SLSQP"],
        [
            ["SciPy SLSQP, given its starts", f"{1e6 * theirs:,.0f}", "1"],
            ["`optimal_trigger`, finding its own", f"{1e6 * ours:,.1f}", f"{theirs / ours:.0f}"],
        ],
    )
