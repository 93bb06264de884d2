"""The loan kernels against the textbook formula in C and NumPy."""

import jax
import numpy as np

import psdjax as psd
from benchmarks.textbook import compile_c_price, compile_limit, numpy_price
from benchmarks.timing import median_seconds, table

SIZE = 2**19


def synthetic_loans(size, steps=6):
    random = np.random.default_rng(0)
    covenant, rate = random.uniform(0.15, 0.35, size), random.uniform(0.01, 0.07, size)
    rungs = np.cumsum(random.uniform(0.05, 0.2, (size, steps)), axis=1)[:, ::-1]
    rates = (rate + random.uniform(0.01, 0.03, size))[:, None] + 0.0025 * np.arange(steps + 1)
    grid = psd.Grid(covenant[:, None] * np.exp(rungs), rates)
    loan = psd.Loan(grid, covenant, random.uniform(1, 9, size), random.uniform(0.4, 0.9, size))
    level = covenant * np.exp(random.uniform(0.05, 1, size))
    drift, volatility = random.uniform(-0.02, 0.06, size), random.uniform(0.08, 0.5, size)
    return loan, psd.Borrower(level, drift, volatility), rate


def main():
    book, c_price, limit = synthetic_loans(SIZE), compile_c_price(), compile_limit()
    arrays = [np.asarray(x) for x in jax.tree.leaves(book)]
    price = psd.blockwise(psd.price)
    gap = max(abs(price(*book) - rival(*arrays)).max() for rival in (c_price, numpy_price, limit))
    assert gap < 1e-9, gap
    some_zero = np.where(np.random.default_rng(1).random(SIZE) < 0.01, 0, book[2])

    seconds = median_seconds(
        {
            "NumPy and SciPy, one core": lambda: numpy_price(*arrays),
            "C": lambda: c_price(*arrays),
            "the limit": lambda: limit(*arrays),
            "blockwise(price)": lambda: price(*book),
            "blockwise(greeks)": lambda: psd.blockwise(psd.greeks)(*book),
            "blockwise(implied_volatility)": lambda: psd.blockwise(psd.implied_volatility)(*book),
            "blockwise(price), 1% at a zero rate": lambda: price(*book[:2], some_zero),
            "blockwise(price), zero rate": lambda: price(*book[:2], 0 * book[2]),
            "price, without blockwise": lambda: psd.price(*book),
        },
        rounds=21,
    )
    c, least, own = (seconds[k] for k in ("C", "the limit", "blockwise(price)"))
    table(
        f"{SIZE:,} loans of six thresholds; prices agree with all baselines to {gap:.0e}",
        ["", "ns a loan", "throughput against C", "time against the limit", "time against price"],
        [
            [k, f"{1e9 * t / SIZE:,.0f}", f"{c / t:.2f}", f"{t / least:.2f}", f"{t / own:.2f}"]
            for k, t in seconds.items()
        ],
    )
