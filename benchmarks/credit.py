"""A loan with every term of the credit model, against one that is only callable at a cost."""

import math

import jax
import numpy as np

import psdjax as psd
from benchmarks.scheduled import scheduled_loans
from benchmarks.timing import median_seconds, table

LOANS = 4800
SAMPLE = 200  # checked against three times the nodes

CALL = {"call_price": 100.0, "refinancing_cost": 1.0}
EVERY_TERM = CALL | {
    "call_price": math.inf,
    "call_steps": [102.0, 101.0, 100.0],
    "call_until": [0.5, 1.5, 2.5],
    "prepayment_rate": 0.1,
    "base_rate": 0.0,
    "floor": 0.0,
    "rate_volatility": 0.0095,
    "amortisation": 0.01,
    "pik": 0.01,
    "waiver_probability": 0.85,
    "breach_recovery": 0.9,
    "waiver_fee": 0.0025,
    "breach_margin": 0.02,
}


def books():
    loan, borrower, rate = scheduled_loans(LOANS, **EVERY_TERM)
    # Jumps need more nodes as the volatility falls. From 18%, these need the fewest.
    motion = borrower.level, borrower.drift, np.maximum(borrower.volatility, 0.18)
    fails = {"default_level": 0.6 * loan.covenant, "hazard": 0.008}
    borrowers = {
        "every term": psd.Borrower(*motion, **fails),
        "and reversion": psd.loans.RevertingBorrower(*motion, 0.25, borrower.level, **fails),
        "or jumps": psd.loans.JumpingBorrower(*motion, 0.3, -0.25, 0.15, **fails),
    }
    callable_only = scheduled_loans(LOANS, **CALL)[0], psd.Borrower(*motion), rate
    return {"callable at a cost": callable_only} | {
        name: (loan, x, rate) for name, x in borrowers.items()
    }


def finely(*inputs):
    return psd.price(*inputs, method=psd.Quadrature(3))


def main():
    price, greeks, found = psd.blockwise(psd.price), psd.blockwise(psd.greeks), books()
    rivals = {
        (name, fn): lambda book=book, fn=fn: fn(*book)
        for name, book in found.items()
        for fn in (price, greeks)
    }
    seconds, rows = median_seconds(rivals, rounds=7), []
    for name, book in found.items():
        sample = jax.tree.map(lambda x: x[:SAMPLE] if np.shape(x)[:1] == (LOANS,) else x, book)
        error = abs(price(*sample) - psd.blockwise(finely, block_size=25)(*sample)).max()
        own = seconds[name, price]
        ratios = own / seconds["callable at a cost", price], seconds[name, greeks] / own
        rows.append(
            [name, f"{1e6 * own / LOANS:.0f}", *(f"{x:.1f}" for x in ratios), f"{error:.0e}"]
        )
    header = ["", "µs a loan", "against callable", "greeks against price", "worst error per 100"]
    table(f"{LOANS:,} five-year quarterly loans of six thresholds", header, rows)
