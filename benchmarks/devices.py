"""The kernels on all of JAX's default devices, against this machine's CPU in the same run."""

import tempfile
from concurrent.futures import ThreadPoolExecutor

import jax
import numpy as np

import psdjax as psd
from benchmarks.loans import synthetic_loans
from benchmarks.market import costs, market_loans
from benchmarks.scheduled import scheduled_loans
from benchmarks.timing import median_seconds, table
from psdjax.numerics.arrays.conversion import in_precision


def implied(*inputs):
    return psd.implied_volatility(*inputs).value


def cases(scale):
    """Each function with its book. An accelerator gets `scale` times as many loans."""
    continuous, size = synthetic_loans(2**18 * scale), 9600 * scale
    at_a_cost = scheduled_loans(size, call_price=100.0, refinancing_cost=costs(size))
    moving = market_loans(600 * scale)
    return {
        "continuous, price": (psd.price, continuous),
        "continuous, greeks": (psd.greeks, continuous),
        "continuous, implied volatility": (implied, continuous),
        "scheduled, price": (psd.price, scheduled_loans(size)),
        "callable, price": (psd.price, at_a_cost),
        "callable, greeks": (psd.greeks, at_a_cost),
        "a moving spread, price": (psd.price, moving),
        "a moving spread, greeks": (psd.greeks, moving),
    }


def on(device, precision, fn, book):
    """A function that prices the book, and brings every result back to the host's memory."""

    def run():
        with jax.default_device(device), in_precision(precision):
            return jax.device_get(psd.blockwise(fn)(*book))

    return run


def main():
    cpu, scale = jax.devices("cpu")[0], 1 if jax.default_backend() == "cpu" else 16
    ways = {"CPU": (cpu, "float64"), "float64": (None, "float64"), "float32": (None, "float32")}
    contests = {
        name: {way: on(*where, fn, jax.device_get(book)) for way, where in ways.items()}
        for name, (fn, book) in cases(scale).items()
    }
    rows = []
    with tempfile.TemporaryDirectory() as folder, ThreadPoolExecutor() as pool:
        psd.enable_cache(folder)  # so that all the programs can be compiled side by side, first
        firsts = {k: [pool.submit(x) for x in rivals.values()] for k, rivals in contests.items()}
        firsts = {k: [x.result() for x in results] for k, results in firsts.items()}
        for name, rivals in contests.items():
            exact, *others = (getattr(x, "price", x) for x in firsts[name])
            seconds = median_seconds(rivals, rounds=3)
            row = [name, f"{len(exact):,}", f"{1e9 * seconds['CPU'] / len(exact):,.0f}"]
            for precision, found in zip(("float64", "float32"), others, strict=True):
                gap = np.nanquantile(abs(found - exact), 0.9999)
                row += [f"{seconds['CPU'] / seconds[precision]:.1f}", f"{gap:.0e}"]
            rows.append(row)
    header = ["", "loans", "the CPU's ns a loan", "throughput in float64", "gap"]
    title = f"blockwise on {jax.devices()[0].device_kind}, from and to the host's memory"
    table(title, [*header, "in float32", "gap"], rows)
