"""The loan whose call follows the market, against a plain callable loan and its own limit in C."""

import jax
import numpy as np

import psdjax as psd
from benchmarks.loans import synthetic_loans
from benchmarks.scheduled import finely, scheduled_loans
from benchmarks.textbook import compile_market_limit
from benchmarks.timing import median_seconds, table

LOANS, SAMPLE = 2400, 48
TERMS = {  # market.c has the same
    "spread_volatility": 0.01,
    "spread_reversion": 0.3,
    "refinancing_dispersion": 1.0,
    "prepayment_rate": 0.18,
    "prepayment_sensitivity": 0.08,
}


def costs(size):
    return np.random.default_rng(1).uniform(1, 3, size)


def market_loans(size):
    return scheduled_loans(size, call_price=100.0, refinancing_cost=costs(size), **TERMS)


def main():
    book = market_loans(LOANS)
    plain = scheduled_loans(LOANS, call_price=100.0, refinancing_cost=costs(LOANS))
    price, limit = psd.blockwise(psd.price), compile_market_limit()
    arrays = [np.asarray(x) for x in jax.tree.leaves(synthetic_loans(LOANS))]
    arrays[3] = costs(LOANS)
    gap = abs(price(*book) - limit(*arrays)).max()
    assert gap < 1e-7, gap

    sample = jax.tree.map(lambda x: x[:SAMPLE] if np.shape(x)[:1] == (LOANS,) else x, book)
    error = abs(price(*sample) - psd.blockwise(finely, block_size=1)(*sample)).max()
    rivals = {
        "its price": lambda: price(*book),
        "a callable loan whose spread stands still": lambda: price(*plain),
        "the same algorithm in C": lambda: limit(*arrays),
        "its price and all its greeks": lambda: psd.blockwise(psd.greeks)(*book),
    }
    seconds = median_seconds(rivals, rounds=5)
    own = seconds["its price"]
    rows = [
        [k, f"{1e6 * t / LOANS:,.0f}", f"{max(t / own, own / t):.1f}"] for k, t in seconds.items()
    ]
    title = f"With a moving spread; C agrees to {gap:.0e}, and four times the nodes to {error:.0e}"
    table(title, ["", "µs a loan", "the slower over the quicker"], rows)
