"""Save results, with the record of the run that a workbook or a page carries."""

import datetime
import importlib.metadata
import os
import platform
from collections.abc import Mapping
from contextlib import AbstractContextManager
from pathlib import Path
from typing import Any

import polars as pl

import psdjax
from psdjax.book.schema.fields import TAPE
from psdjax.book.schema.formats import number_formats
from psdjax.book.tables.named_options import values_of
from psdjax.book.tables.sheets import Sheet
from psdjax.book.tables.sources import File
from psdjax.book.tables.typed_cells import Spelling
from psdjax.book.tables.writing import Append, appending
from psdjax.numerics.runtime.devices import devices

Target = str | os.PathLike[str]

# These options may name a table to be read.
_TABLES = (
    "curve",
    "ratings",
    "grids",
    "assumptions",
    "scenarios",
    "carry",
    "spread_shift",
    "borrowers",
    "fx",
    "ranges",
)
# The most characters in a value of the record, which is a little less than a cell holds.
_LONGEST = 30_000


def write(table: pl.DataFrame, path: str | os.PathLike[str]) -> None:
    """Write a table as CSV, TSV, XLSX or Parquet, by the ending of `path`, with every digit.

    The path "-" is CSV on standard output. A file appears only once it is whole. In CSV, text
    that a spreadsheet would run as a formula gets a leading apostrophe, which psdjax removes
    when it reads the file.

    Args:
        table: A polars DataFrame, such as `price` returns.
        path: The file to write.

    Example:
        >>> psd.book.write(psd.book.price(tape), "priced.xlsx")
    """
    write_with(table, path, {})


def write_with(table: pl.DataFrame, path: Target, sheets: Mapping[str, pl.DataFrame]) -> None:
    """Write a table as `write` does, with further `sheets` if the file is a workbook."""
    # Nothing says where this table's text came from. So the only text that is turned back into
    # typed cells is the dates, in the columns that a tape has dates in.
    dated = (x for x in table.columns if (name := TAPE.likely(x)) and TAPE.fields[name].dated)
    with saving(path, table.height, sheets, Spelling(frozenset(dated), mark=None)) as append:
        append(table)


def saving(
    path: Target, rows: int, sheets: Mapping[str, Sheet], spelling: Spelling | None = None
) -> AbstractContextManager[Append]:
    """Open an output of so many `rows`, as a context that gives a function to append a table."""
    return appending(path, rows, sheets, number_formats, spelling or Spelling())


def is_workbook(path: Target | None) -> bool:
    return path is not None and File(Path(path)).is_workbook


def tables_among(options: Mapping[str, Any]) -> list[Any]:
    """Return the input tables that these options name, which no output may overwrite."""
    given = (x for name, x in options.items() if name.removeprefix("before_") in _TABLES)
    return [table for option in given for table in values_of(option)]


def run_record(
    options: Mapping[str, Any], hashes: Mapping[str, str], warnings: list[str]
) -> pl.DataFrame:
    """Return a table of what is needed to repeat a run.

    It has the time, the device, the versions, the options, the `hashes` of the files that were
    read, and the warnings.
    """
    now = datetime.datetime.now(datetime.UTC).isoformat(" ", "seconds")
    libraries = ("jax", "jaxlib", "numpy", "polars", "holidays")
    rows = [("run", "time", now), ("run", "device", devices()[0].device_kind)]
    rows += [("version", "psdjax", psdjax.__version__)]
    rows += [("version", "python", platform.python_version())]
    rows += [("version", name, importlib.metadata.version(name)) for name in libraries]
    for name, value in options.items():
        given = value.items() if isinstance(value, Mapping) else [("", value)]
        rows += [("option", f"{name} {k or ''}".strip(), y) for k, x in given if (y := _spelled(x))]
    rows += [("sha256", *x) for x in hashes.items()]
    rows += [("warning", str(k), x) for k, x in enumerate(warnings, 1)]
    table = pl.DataFrame(rows, ["kind", "name", "value"], orient="row")
    return table.with_columns(pl.all().str.head(_LONGEST))


def _spelled(value: Any) -> str:
    """Return an option's value as text, which is empty if the option is not set."""
    if value is None or value is False:
        return ""
    if isinstance(value, list | tuple):
        return ", ".join(map(_spelled, value))
    if isinstance(value, os.PathLike):
        return str(os.fspath(value))
    is_plain = isinstance(value, str | int | float | datetime.date) or not getattr(value, "ndim", 1)
    return str(value) if is_plain else f"a {type(value).__name__} in memory"
