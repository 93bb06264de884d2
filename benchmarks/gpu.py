"""What the pricers would launch and move on an H100. They are compiled for one, and not run."""

import importlib.util

import jax
import numpy as np

import psdjax as psd
from benchmarks import h100
from benchmarks.loans import synthetic_loans
from benchmarks.market import market_loans
from benchmarks.scheduled import scheduled_loans
from benchmarks.timing import table

CONTINUOUS, SCHEDULED, MOVING = 128 * 2240, 128 * 100, 128 * 6  # an accelerator's widest blocks


def cases():
    """Each function, its block, and the number of loans in that."""
    continuous, costs = synthetic_loans(CONTINUOUS), np.ones(SCHEDULED)
    at_a_cost = scheduled_loans(SCHEDULED, call_price=100.0, refinancing_cost=costs)
    return {
        "price, continuous": (psd.price, continuous, CONTINUOUS),
        "greeks, continuous": (psd.greeks, continuous, CONTINUOUS),
        "scheduled, 24 dates": (psd.price, scheduled_loans(SCHEDULED), SCHEDULED),
        "callable at a cost": (psd.price, at_a_cost, SCHEDULED),
        "callable, with a moving spread": (psd.price, market_loans(MOVING), MOVING),
    }


def main():
    if importlib.util.find_spec("jax_cuda13_plugin") is None:
        print("\ngpu needs XLA's plugin for CUDA: see docs/reference/benchmarks.md")
        return
    rows = []
    for name, (fn, book, loans) in cases().items():
        program = h100.compiled(fn, *book)
        (launches, moved), memory = h100.work(program), program.memory_analysis()
        results = sum(x.size * x.dtype.itemsize for x in jax.tree.leaves(jax.eval_shape(fn, *book)))
        least = sum(np.asarray(x).nbytes for x in jax.tree.leaves(book)) + results
        sizes = (f"{x / loans:,.0f}" for x in (memory.temp_size_in_bytes, moved, least))
        bounds = h100.BANDWIDTH / moved, h100.LINK / max(results, least - results)
        rows.append([name, f"{launches:.0f}", *sizes, *(f"{x * loans / 1e6:,.0f}" for x in bounds)])
    header = ["", "launches", "temporary bytes a loan", "bytes moved", "the least"]
    header += ["projected bound, million loans a second", "the link's bound"]
    table("Compiled for an H100 in float64, and not run", header, rows)
