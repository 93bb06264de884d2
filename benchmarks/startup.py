"""Commands from an empty cache and again, against importing their libraries.

To time a tape of your own: python -m benchmarks.startup TAPE
"""

import os
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np
import polars as pl

from benchmarks.timing import median_seconds, table

EXAMPLES = Path(__file__).parent.parent / "examples"
TODAY = "--valuation-date", "2026-12-20", "--curve", EXAMPLES / "curve.csv"
EVERYTHING = "--greeks", "--implied", "--match", "spread"
README = EXAMPLES / "schedule.csv", "--valuation-date", "2026-09-30", "--set", "rate=3.7%"
README += "--assumptions", "typical", "--match", "credit"
IMPORTS = "import jax, polars"


def desk_book(path, loans=300):
    """Synthetic callable, amortising floaters, half with a grid. A few pay monthly."""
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
        "tests_per_year": np.where(draw.random(loans) < 0.05, 12, 4),
        "market_price": draw.uniform(94, 99.5, loans).round(3),
        "call_price": np.where(draw.random(loans) < 0.8, "100", ""),
    }
    shared = {"base_rate": 0.039, "drift": 0.02, "recovery": 0.65}
    book = pl.DataFrame(own).with_columns(**shared, floor=0.0075, amortisation=0.01)
    book.with_columns(refinancing_cost=(pl.col("call_price") == "100") * 1.25).write_csv(path)
    return path


def python(*arguments, cache=None):
    """A function that runs it. With no cache given, each run has an empty one."""

    def run():
        with tempfile.TemporaryDirectory() as empty:
            own = os.environ | {"XDG_CACHE_HOME": cache or empty}
            subprocess.run([sys.executable, *arguments], env=own, capture_output=True, check=True)

    return run


def main(tape=None):
    with tempfile.TemporaryDirectory() as folder:
        price = "-m", "psdjax", "price"
        book = *price, tape or desk_book(Path(folder, "book.csv")), *TODAY
        rivals = {
            IMPORTS: python("-c", IMPORTS),
            "the README's command, a first run": python(*price, *README),
            "the README's command again": python(*price, *README, cache=folder),
            "a desk's book, a first run": python(*book),
            "a desk's book again": python(*book, cache=folder),
            f"with {' '.join(EVERYTHING)}, a first run": python(*book, *EVERYTHING),
            "with those again": python(*book, *EVERYTHING, cache=folder),
            "five continuous loans, again": python(*price, EXAMPLES / "book.csv", cache=folder),
        }
        seconds = median_seconds(rivals, rounds=3)
    rows = [[k, f"{t:.1f}", f"{t / seconds[IMPORTS]:.1f}"] for k, t in seconds.items()]
    table("Whole processes", ["", "seconds", "ratio"], rows)


if __name__ == "__main__":
    main(*sys.argv[1:])
