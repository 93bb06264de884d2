"""A second run of a desk's book, with `jax.export` in front of JAX's cache and without.

JAX's cache spares the compiling alone. The export spares the tracing too.
"""

import os
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np
import polars as pl

from benchmarks.timing import median_seconds, table

CURVE = Path(__file__).parent.parent / "examples" / "curve.csv"
WAYS = {"export": "JAX's, behind jax.export (psdjax)", "jax": "JAX's alone"}


def desk_book(path, loans=300):
    """Synthetic callable, amortising floaters on quarterly dates, half of them with a grid."""
    draw = np.random.default_rng(0)
    leverage, has_grid = draw.uniform(3, 7, loans).round(2), draw.random(loans) < 0.5
    days = draw.integers(400, 2900, loans).astype("timedelta64[D]")
    steps = ["|".join(f"{x + k:.2f}" for k in (-1, -0.5, 0.5, 1)) for x in leverage]
    own = {
        "leverage": leverage,
        "covenant": 1.7 * leverage,
        "thresholds": np.where(has_grid, steps, ""),
        "margins_bp": np.where(has_grid, "400|425|450|475|500", "450"),
        "volatility": draw.uniform(0.2, 0.35, loans),
        "maturity": np.datetime64("2026-12-20") + days,
        "call_price": np.where(draw.random(loans) < 0.8, "100", ""),
    }
    shared = {"base_rate": 0.039, "drift": 0.02, "recovery": 0.65, "tests_per_year": 4}
    book = pl.DataFrame(own).with_columns(**shared, floor=0.0075, amortisation=0.01)
    book.with_columns(refinancing_cost=(pl.col("call_price") == "100") * 1.25).write_csv(path)
    return path


def run_command(way):
    from psdjax import cli
    from psdjax.numerics.runtime import devices

    if way == "jax":
        devices.compiled = lambda call, *_: call.compile()
    cli.main()


def main(tape=None):
    with tempfile.TemporaryDirectory() as folder:
        tape = tape or desk_book(Path(folder, "book.csv"))

        def second_run(way):
            command = [sys.executable, "-m", "benchmarks.cache", way, "price", tape]
            command += ["--valuation-date", "2026-12-20", "--curve", CURVE]
            own = os.environ | {"XDG_CACHE_HOME": str(Path(folder, way))}
            return lambda: (
                subprocess.run(command, env=own, capture_output=True, check=True).returncode
            )

        seconds = median_seconds({way: second_run(way) for way in WAYS}, rounds=3)
    rows = [[WAYS[k], f"{t:.1f}", f"{t / seconds['export']:.2f}"] for k, t in seconds.items()]
    table("A second run", ["cache", "seconds", "ratio"], rows)


if __name__ == "__main__":
    run_command(sys.argv.pop(1))
