"""Cash flows against the price, one match against another, and `explain` against the imports."""

import tempfile
import warnings
from pathlib import Path

import numpy as np
import polars as pl

import psdjax as psd
from benchmarks.credit import CALL, LOANS, books
from benchmarks.scheduled import scheduled_loans
from benchmarks.startup import EXAMPLES, IMPORTS, python
from benchmarks.timing import median_seconds, table

PAIRS = 5000


def flows():
    found = {
        "no call": scheduled_loans(LOANS),
        "callable at a cost": scheduled_loans(LOANS, **CALL),
        "every term": books()["every term"],
    }
    price, cash_flows = psd.blockwise(psd.price), psd.blockwise(psd.loans.cash_flows)
    rivals = {
        (name, fn): lambda book=book, fn=fn: fn(*book)
        for name, book in found.items()
        for fn in (price, cash_flows)
    }
    seconds = median_seconds(rivals, rounds=9)
    rows = [[x, f"{seconds[x, cash_flows] / seconds[x, price]:.1f}"] for x in found]
    table(f"{LOANS:,} five-year quarterly loans", ["", "cash flows against price"], rows)


def commands(folder):
    tapes = [folder / f"{name}.csv" for name in ("june", "september")]
    for tape, path in zip(psd.book.synthetic_quarters(PAIRS), tapes, strict=True):
        tape.write_csv(path)
    shared = "--valuation-date", "2026-09-30", "--curve", EXAMPLES / "curves.csv"
    shared += "-o", folder / "out.csv"
    price = "-m", "psdjax", "price", tapes[1], *shared
    explain = "-m", "psdjax", "explain", *tapes, "--before-date", "2026-06-30", *shared
    lines = {
        "price": price,
        "price --cash-flows": (*price, "--cash-flows", folder / "flows.csv"),
        "explain": explain,
        "explain --match spread": (*explain, "--match", "spread"),
    }
    rivals = {name: python(*line, cache=str(folder)) for name, line in lines.items()}
    seconds = median_seconds({IMPORTS: python("-c", IMPORTS)} | rivals, rounds=3)
    rows = [[k, f"{t:.1f}", f"{t / seconds[IMPORTS]:.1f}"] for k, t in seconds.items()]
    table(f"Whole processes on {PAIRS:,} loans, once compiled", ["", "seconds", "ratio"], rows)


def matches():
    """A synthetic fund with three loans to a borrower, most marked near par and a few far below."""
    rng, count = np.random.default_rng(0), 2400
    marks = np.repeat(100 - rng.exponential(1, count // 3) ** 2, 3) + rng.normal(0, 0.1, count)
    tape = pl.DataFrame(
        {
            "borrower": [f"Borrower {k // 3}" for k in range(count)],
            "margins_bp": 25 * rng.integers(17, 27, count),
            "maturity": np.repeat(rng.uniform(1, 7, count // 3), 3),
            "market_price": marks,
        }
    )
    options = {"fill": {"rate": 0.04, "lien": "first"}, "assumptions": "typical"}
    rivals = {x: lambda x=x: psd.book.price(tape, match=x, **options) for x in ("spread", "credit")}
    with warnings.catch_warnings(action="ignore", category=UserWarning):
        seconds = median_seconds(rivals, rounds=3)
    rows = [[k, f"{t:.1f}", f"{t / seconds['spread']:.2f}"] for k, t in seconds.items()]
    table(f"Matching {count:,} typical loans, once compiled", ["", "seconds", "ratio"], rows)


def main():
    flows()
    matches()
    with tempfile.TemporaryDirectory() as folder:
        commands(Path(folder))
