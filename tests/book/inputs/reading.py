"""Small synthetic tapes in the layouts that lenders publish."""

import csv
import io
import warnings

import polars as pl

import psdjax as psd

TYPICAL = {"valuation_date": "2026-09-30", "fill": {"rate": "4%"}, "assumptions": "typical"}


def table(text):
    """From CSV with ; between cells, which keeps commas free for the cells."""
    header, *rows = csv.reader(io.StringIO(text.strip()), delimiter=";", skipinitialspace=True)
    rows = [[x or None for x in row] + [None] * (len(header) - len(row)) for row in rows]
    return pl.DataFrame(rows, dict.fromkeys(header, pl.String), orient="row")


def check(text, folder=None, **options):
    """In a folder it is read from a file, and otherwise from memory."""
    source = table(text) if isinstance(text, str) else text
    if folder is not None:
        source.write_csv(folder / "tape.csv")
        source = folder / "tape.csv"
    return psd.book.check(source, **TYPICAL | options)


def said(found, words):
    return sum(words in x for x in found.warnings) == 1


def quietly(fn, *args, **options):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", UserWarning)
        return fn(*args, **options)
