"""Reading workbooks, and the memory that a long CSV file takes."""

import tempfile
from pathlib import Path
from unittest import mock

import polars as pl

import psdjax as psd
from benchmarks.scale import MILLION, alone, measured, write_tape
from benchmarks.timing import median_seconds, table
from psdjax.book.inputs.tape import read_tape
from psdjax.book.tables import workbook

LOANS = 50_000


def by_openpyxl(path):
    with mock.patch.multiple(workbook, plain_cells=lambda *_: None, plain_strings=lambda *_: None):
        return read_tape(path).loans.invalid


def workbooks(folder):
    book, rows = psd.book.synthetic_book(LOANS), []
    rates = ["base_rate", "rate", "drift", "volatility", "recovery"]
    books = {
        "plain numbers": {},
        "five columns shown as percentages": dict.fromkeys(rates, "0.00%"),
    }
    for name, formats in books.items():
        path = Path(folder, "book.xlsx")
        book.write_excel(path, column_formats=formats, dtype_formats={pl.Float64: "General"})
        rivals = {
            "own": lambda x=path: read_tape(x).loans.invalid,
            "openpyxl": lambda x=path: by_openpyxl(x),
        }
        own, slow = median_seconds(rivals, rounds=3).values()
        rows.append([name, f"{LOANS / own:,.0f}", f"{LOANS / slow:,.0f}", f"{slow / own:.0f}"])
    header = ["", "loans a second", "by openpyxl alone", "ratio"]
    table(f"Reading and checking a workbook of {LOANS:,} loans", header, rows)


def long_text(folder):
    rows, out = [], Path(folder, "out.parquet")
    for millions in (2, 6):
        write_tape(tape := Path(folder, "tape.csv"), millions)
        seconds, peak = alone(measured_csv, tape, out)
        rows.append([f"{millions * MILLION:,}", f"{1e3 * seconds / millions:,.0f}", f"{peak:,.0f}"])
    table("From CSV to Parquet with greeks", ["loans", "ns a loan", "peak MiB"], rows)


def measured_csv(tape, out):
    return measured(tape, out, {"greeks": True}, pl.scan_csv)


def main():
    with tempfile.TemporaryDirectory() as folder:
        workbooks(folder)
        long_text(folder)
