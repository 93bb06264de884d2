"""The kernels on all of JAX's default devices, against this machine's CPU in the same run."""

import jax
import numpy as np

import psdjax as psd
from benchmarks.loans import synthetic_loans
from benchmarks.timing import median_seconds, table
from psdjax.numerics.arrays.conversion import in_precision
from psdjax.numerics.runtime.devices import tuning


def scheduled(loan, borrower, rate):
    dates = psd.Schedule(5.0, 4)
    return psd.ScheduledLoan(loan.grid, loan.covenant, dates, loan.recovery), borrower, rate


def greeks(*inputs):
    found = psd.greeks(*inputs)
    return found.price, found


def implied(*inputs):
    return psd.implied_volatility(*inputs).value


def on(device, precision, fn, book, block_size=None):
    def run():
        with jax.default_device(device), in_precision(precision):
            return jax.tree.leaves(psd.blockwise(fn, block_size=block_size)(*book))

    return run


def main():
    cpu, scale = jax.devices("cpu")[0], 1 if jax.default_backend() == "cpu" else 16
    book = jax.device_get(synthetic_loans(2**19 * scale))
    cases = {
        "price": (psd.price, book, 2240),
        "greeks": (greeks, book, 2240),
        "implied volatility": (implied, book, 2240),
        "scheduled price": (psd.price, scheduled(*synthetic_loans(9600 * scale)), 200),
    }
    rows = []
    for name, (fn, inputs, block) in cases.items():
        rivals = {"CPU, float64": on(cpu, "float64", fn, inputs)}
        rivals |= {x: on(None, x, fn, inputs) for x in ("float64", "float32")}
        if fn is psd.price and scale > 1:
            for share in (0.25, 4):
                size = int(share * block * tuning().widenings[-1])
                rivals[f"float64, blocks of {size:,}"] = on(None, "float64", fn, inputs, size)
        seconds, exact = median_seconds(rivals, rounds=3), np.asarray(rivals["CPU, float64"]()[0])
        for how, taken in seconds.items():
            gap = np.nanquantile(abs(np.asarray(rivals[how]()[0]) - exact), 0.9999)
            speed = seconds["CPU, float64"] / taken
            rows.append(
                [name, how, f"{1e9 * taken / len(exact):,.1f}", f"{speed:.2f}", f"{gap:.0e}"]
            )
    header = ["", "", "ns a loan", "throughput against the CPU", "gap, at the 99.99th percentile"]
    table(f"blockwise on {jax.devices()}, from and to the host's memory", header, rows)
