"""A whole book from file to file, and the memory that blockwise saves."""

import subprocess
import sys
import tempfile
from pathlib import Path

import polars as pl

import psdjax as psd
from benchmarks.loans import synthetic_loans
from benchmarks.timing import median_seconds, table
from psdjax.book.inputs.tape import read_tape

SIZE = 1_000_000

PEAK = """
import pathlib, jax, psdjax as psd
from benchmarks.loans import synthetic_loans
from benchmarks.timing import mebibytes
jax.config.update("jax_enable_x64", True)
book = synthetic_loans({size})
pathlib.Path("/proc/self/clear_refs").write_text("5")  # resets the high-water mark
before = mebibytes("VmRSS")
jax.block_until_ready({function}(*book))
print(mebibytes() - before)
"""


def file_to_file(folder, ending, read, write):
    tape, out = Path(folder, f"tape.{ending}"), Path(folder, f"out.{ending}")
    psd.book.write(psd.book.synthetic_book(SIZE), tape)
    priced = psd.book.price(tape, greeks=True)
    loans = synthetic_loans(SIZE)
    kernel, bare, own = median_seconds(
        {
            "kernel": lambda: psd.blockwise(psd.greeks)(*loans),
            "bare": lambda: (read(tape).height, write(priced, out)),
            "own": lambda: psd.book.summarise(tape, out, greeks=True).totals.height,
        },
        rounds=7,
    ).values()
    ratios = own / (kernel + bare), own / (2 * kernel + bare)
    return [ending, *(f"{x:.2f}" for x in (own, kernel, bare, *ratios))]


def reading(folder):
    """Of the clean CSV file that `file_to_file` wrote."""
    tape = Path(folder, "tape.csv")
    rivals = {
        "bare": lambda: pl.read_csv(tape).height,
        "own": lambda: read_tape(tape).problems.invalid,
    }
    bare, own = median_seconds(rivals, rounds=9).values()
    header = ["seconds", "polars' read_csv", "ratio"]
    table(
        f"Reading and checking {SIZE:,} rows",
        header,
        [[f"{own:.2f}", f"{bare:.2f}", f"{own / bare:.1f}"]],
    )


def main():
    with tempfile.TemporaryDirectory() as folder:
        rows = [
            file_to_file(folder, "parquet", pl.read_parquet, pl.DataFrame.write_parquet),
            file_to_file(folder, "csv", pl.read_csv, pl.DataFrame.write_csv),
        ]
        reading(folder)
    header = [
        "",
        "seconds",
        "kernel",
        "polars alone",
        "against their sum",
        "against 2 kernels and polars",
    ]
    table(f"{SIZE:,} loans from file to file with greeks, start-up apart", header, rows)

    if sys.platform == "linux":
        peaks = {}
        for function in ("psd.greeks", "psd.blockwise(psd.greeks)"):
            command = [sys.executable, "-c", PEAK.format(size=4 * SIZE, function=function)]
            peaks[function] = float(subprocess.check_output(command))
        rows = [[k, f"{x:,.0f}", f"{x / peaks['psd.greeks']:.2f}"] for k, x in peaks.items()]
        title = f"Peak memory beyond the inputs for {4 * SIZE:,} loans, with results and compiler"
        table(title, ["", "MiB", "ratio"], rows)
