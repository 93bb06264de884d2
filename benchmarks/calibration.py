"""Estimates from equity against the package merton, and a book's fit against SciPy and optax."""

import time

import jax
import numpy as np
import optax
from merton import calibration as merton
from scipy import optimize

import psdjax as psd
from benchmarks.loans import synthetic_loans
from benchmarks.textbook import numpy_price
from benchmarks.timing import median_seconds, table
from psdjax import calibrate
from tests.calibrate.firms import HORIZON, RATE, histories

FIRMS = 1000
SAMPLES = FIRMS, 10, 2  # merton takes one firm at a time, so a sample times its slow methods
LOANS, GROUPS = 100_000, 50


def equity():
    history, debt, _ = histories(FIRMS)
    today, own = history[:, -1], np.diff(np.log(history)).std(1, ddof=1) * 252**0.5
    market = {"rf": RATE, "T": HORIZON}
    pairs = {
        "`from_equity`, `jmr_iterative`": (
            lambda: calibrate.from_equity(today, own, debt, RATE, HORIZON),
            lambda k: merton.jmr_iterative(
                equity=today[k], equity_vol=own[k], debt=debt[k], **market
            ),
        ),
        "`kmv`, `vassalou_xing`": (
            lambda: calibrate.kmv(history, debt, RATE, HORIZON),
            lambda k: merton.vassalou_xing(equity=history[k], debt=debt[k], **market),
        ),
        "`maximum_likelihood`, `duan_mle`": (
            lambda: calibrate.maximum_likelihood(history, debt, RATE, HORIZON),
            lambda k: merton.duan_mle(
                equity_series=history[k], debt=debt[k], survivor_bias_correction=False, **market
            ),
        ),
    }
    rows = []
    for (name, (ours, one)), sample in zip(pairs.items(), SAMPLES, strict=True):
        found = {}

        def theirs(one=one, found=found, sample=sample):
            found["volatility"] = [one(k).asset_vol for k in range(sample)]

        seconds = median_seconds(
            {"psdjax": ours, "merton": theirs}, rounds=15 if sample == FIRMS else 3
        )
        assert not ours().status.any()
        gap = abs(np.divide(found["volatility"], ours().volatility[:sample]) - 1).max()
        fast, slow = 1e6 * seconds["psdjax"] / FIRMS, 1e6 * seconds["merton"] / sample
        rows.append([name, f"{fast:,.1f}", f"{slow:,.0f}", f"{slow / fast:,.0f}", f"{gap:.0e}"])
    header = ["", "psdjax, µs a firm", "merton", "throughput against merton", "gap in volatility"]
    table(f"{FIRMS:,} firms of 253 days.", header, rows)


def by_lbfgs(loss, start, best):
    """optax's L-BFGS, which is told the answer, and stops within 1e-6 of it. Returns its passes."""
    solver = optax.lbfgs()

    @jax.jit
    def step(x, memory):
        value, gradient = optax.value_and_grad_from_state(loss)(x, state=memory)
        update, memory = solver.update(
            gradient, memory, x, value=value, grad=gradient, value_fn=loss
        )
        return x + update, memory

    x, memory, passes = start, solver.init(start), 1
    while abs(x - best).max() > 1e-6 and passes < 200:
        x, memory = step(x, memory)
        passes += int(optax.tree.get(memory, "num_linesearch_steps"))
    return passes


def book():
    loan, borrower, rate = synthetic_loans(LOANS)
    group, start = np.arange(LOANS) % GROUPS, np.full(GROUPS, 0.25)
    *terms, _ = (np.asarray(x) for x in jax.tree.leaves((loan, borrower)))

    def at(volatilities):
        return loan, psd.Borrower(borrower.level, borrower.drift, volatilities[group]), rate

    noise = np.random.default_rng(1).normal(0, 0.5, LOANS)
    market = np.asarray(psd.price(*at(np.linspace(0.1, 0.5, GROUPS)))) + noise

    def ours():
        return calibrate.fit(*at(start), market, {"volatility": group})

    def scipy(**options):
        began = time.perf_counter()
        found = optimize.least_squares(
            lambda x: numpy_price(*terms, x[group], rate) - market,
            start,
            bounds=(0.01, 2),
            **options,
        )
        assert abs(found.x - best).max() < 1e-6
        return time.perf_counter() - began

    best = np.array([x.value for x in ours().parameters])
    seconds = {
        "SciPy `least_squares`": scipy(),
        "the same, told the Jacobian's pattern": scipy(jac_sparsity=np.eye(GROUPS)[group]),
        "`fit`, with its standard errors": median_seconds({"": ours}, rounds=5)[""],
    }
    passes = by_lbfgs(lambda x: ((psd.price(*at(x)) - market) ** 2).mean(), start, best)
    slowest = seconds["SciPy `least_squares`"]
    table(
        f"{GROUPS} volatilities from {LOANS:,} loans. `fit` takes {ours().steps} steps after six "
        f"passes to find a start; optax's L-BFGS takes {passes} passes.",
        ["", "seconds", "speed against SciPy"],
        [[name, f"{x:.2f}", f"{slowest / x:.1f}"] for name, x in seconds.items()],
    )


def main():
    equity()
    book()
