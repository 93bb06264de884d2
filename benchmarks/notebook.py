"""A researcher's notebook of 18 cells: the time spent compiling, today and the next day."""

import json
import os
import subprocess
import sys
import tempfile
import time

import jax
import numpy as np

import psdjax as psd
from benchmarks.timing import table
from psdjax import perpetual, term, triggers
from psdjax.numerics.solvers import batches

WAYS = {"optimised": "optimised code for each size of batch", "usual": "as psdjax runs"}


def cells():
    """Each is what one cell works out. They try one thing, and then a curve or a batch of it."""
    firm = perpetual.Firm(100.0, 0.02, 0.25, tax=0.35, bankruptcy_loss=0.25)
    stepping, consol = (
        perpetual.StepCoupon([120.0, 80.0], [4.0, 5.0, 6.0]),
        perpetual.FixedCoupon(5.0),
    )
    grid = psd.Grid([0.3, 0.25], [0.06, 0.065, 0.07])
    loan, borrower = psd.Loan(grid, 0.2, 5.0, 0.7), psd.Borrower(0.35, 0.02, 0.2)
    callable_loan = psd.ScheduledLoan(grid, 0.2, psd.Schedule(5.0, 4), 0.7, call_price=100.0)

    def sweep(thing, count):
        return psd.replace(thing, volatility=np.linspace(0.1, 0.5, count))

    def equity(volatility):
        return perpetual.value(stepping, psd.replace(firm, volatility=volatility), 0.06).equity

    return [
        lambda: perpetual.value(stepping, firm, 0.06),
        lambda: perpetual.value(stepping, sweep(firm, 50), 0.06),
        lambda: perpetual.value(stepping, sweep(firm, 51), 0.06),
        lambda: jax.jit(jax.grad(equity))(0.25),
        lambda: perpetual.compare(stepping, consol, sweep(firm, 50), 0.06),
        lambda: perpetual.optimal_coupon(sweep(firm, 50), 0.06),
        lambda: perpetual.default_probability(stepping, firm, 0.06, np.arange(1.0, 11)),
        lambda: term.value(stepping, firm, 0.06, 7.0, 70.0),
        lambda: term.value(stepping, firm, 0.06, np.arange(1.0, 11), 70.0),
        lambda: term.coupon_shift(stepping, firm, 0.06, np.arange(1.0, 11), 60.0),
        lambda: triggers.value(triggers.Prepayment(5.0, 80.0, 0.2), sweep(firm, 50), 0.06),
        lambda: triggers.optimal_trigger(firm, 0.06, 0.1, [0.2, 0.25, 0.3]),
        lambda: psd.price(loan, borrower, 0.04),
        lambda: psd.greeks(loan, sweep(borrower, 50), 0.04),
        lambda: psd.price(callable_loan, borrower, 0.04),
        lambda: psd.price(callable_loan, sweep(borrower, 50), 0.04),
        lambda: psd.price(callable_loan, sweep(borrower, 51), 0.04),
        lambda: psd.greeks(callable_loan, borrower, 0.04),
    ]


def run_cells(way):
    """Print how many programs XLA compiled, its seconds, and those of all the cells."""
    jax.config.update("jax_enable_x64", True)
    psd.enable_cache()
    if way == "optimised":
        batches.MOST_ELEMENTS = 0
    compilations, was_cached = [], []

    def note(event, duration, **_):
        if event.endswith("cache_retrieval_time_sec"):
            was_cached.append(True)
        elif event.endswith("backend_compile_duration") and not (was_cached and was_cached.pop()):
            compilations.append(duration)

    jax.monitoring.register_event_duration_secs_listener(note)
    start = time.perf_counter()
    for cell in cells():
        jax.block_until_ready(cell())
    print(json.dumps([len(compilations), sum(compilations), time.perf_counter() - start]))


def main():
    rows, baseline = [], None
    for way, title in WAYS.items():
        with tempfile.TemporaryDirectory() as folder:
            own = os.environ | {"JAX_COMPILATION_CACHE_DIR": folder}
            for day in ("first", "next"):
                command = [sys.executable, "-m", "benchmarks.notebook", way]
                printed = subprocess.run(command, env=own, capture_output=True, check=True).stdout
                count, compiling, whole = json.loads(printed)
                baseline = baseline or whole
                figures = f"{compiling:.1f}", f"{whole:.1f}", f"{whole / baseline:.2f}"
                rows.append([title, day, str(count), *figures])
    header = ["", "day", "programs compiled", "seconds compiling", "seconds in all", "ratio"]
    table("A notebook of 18 cells", header, rows)


if __name__ == "__main__":
    run_cells(sys.argv[1])
