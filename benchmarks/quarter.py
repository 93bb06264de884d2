"""Cash flows against the price; and `psdjax explain`, once compiled, against the imports."""

import tempfile
from pathlib import Path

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


def main():
    flows()
    with tempfile.TemporaryDirectory() as folder:
        commands(Path(folder))
