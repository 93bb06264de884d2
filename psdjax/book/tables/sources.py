"""Read any table, from a file, from standard input or from memory, as a polars DataFrame.

A file's format is told from its first bytes, and not from its name.
"""

import contextlib
import contextvars
import hashlib
import mmap
import os
import re
import sys
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any, NamedTuple

import polars as pl

from psdjax.book.tables import layout
from psdjax.book.tables.headers import Schema
from psdjax.book.tables.layout import Page
from psdjax.book.tables.problems import TapeError
from psdjax.book.tables.text import read_text
from psdjax.book.tables.unit_rows import warn_of_units, with_units

Source = str | os.PathLike[str] | pl.DataFrame | pl.LazyFrame | Any
"""A file's path; "FILE.xlsx:SHEET"; "-" for standard input; or a polars, pandas or Arrow table."""

# A file of more bytes than this is mapped into memory rather than read.
_LARGE = 2**22
# These are the first bytes of formats that cannot be read, each with what to tell the user.
_FOREIGN = {
    b"\xd0\xcf\x11\xe0": "an old XLS workbook, or one with a password. Save it as plain XLSX",
    b"\x1f\x8b": "compressed. Unpack it",
    b"%PDF": "a PDF document. Copy its table into a spreadsheet",
}


_HASHES: contextvars.ContextVar[dict[str, str] | None] = contextvars.ContextVar(
    "hashes", default=None
)


class File(NamedTuple):
    """A file, and perhaps one of its sheets."""

    path: Path
    sheet: str | None = None

    @property
    def is_workbook(self) -> bool:
        return self.path.suffix.lower() in (".xlsx", ".xlsm")


def located(source: Source, sheet: str | None = None, beside: Source | None = None) -> Source:
    """Return a `File` if the source is a path, and otherwise the source itself.

    A name that has no extension and is not a file is taken as a sheet of the workbook `beside`.
    """
    if not isinstance(source, str | os.PathLike):
        if sheet is not None:
            raise TapeError("sheet applies only to a workbook.")
        return source
    name = os.fspath(source)
    if not os.path.exists(os.path.expanduser(name)) and name != "-":
        if parts := re.fullmatch(r"(?is)(.+\.xls[xm]):(.+)", name):
            if sheet not in (None, parts[2]):
                raise TapeError(f"Two sheets are named: {parts[2]!r} and {sheet!r}. Give one.")
            name, sheet = parts.groups()
        elif isinstance(beside, File) and beside.is_workbook and not Path(name).suffix:
            return File(beside.path, name)
    return File(Path(os.path.expanduser(name)), sheet)


def read_table(source: Source, schema: Schema, first_row: int = 1) -> Page:
    """Return the table that a source holds. `first_row` is the number of its first row.

    A text file or a workbook loses its blank rows, totals and row of units. A table in memory or in
    Parquet keeps all its rows, so that the results line up with them.
    """
    # A `Page` is a piece of a file that has been read already.
    if isinstance(source := located(source), Page):
        return source
    with reading(source):
        if isinstance(source, File):
            page = _read_file(source, schema)
        else:
            page = Page(_in_memory(source), "a table in memory")
        layout.check_cells(page.table, first_row)
        if page.is_laid_out:
            return with_units(page, schema)
        if first_row == 1:
            warn_of_units(page.table, schema)
        return page


def scan(source: Source) -> pl.LazyFrame | None:
    """Return a lazy table for a Parquet file, or None for any other source.

    Any rows of that table can be read without the rest.
    """
    if not isinstance(source, File) or source.sheet is not None or not os.path.isfile(source.path):
        return None
    with reading(source), source.path.open("rb") as file:
        if file.read(4) != b"PAR1" or (file.seek(-4, os.SEEK_END), file.read())[1] != b"PAR1":
            return None
    note_hash(source)
    return pl.scan_parquet(source.path.absolute(), glob=False, hive_partitioning=False)


def note_hash(file: File) -> None:
    """Record a file's hash for `hashing`. This is for a file that is read a part at a time."""
    if (hashes := _HASHES.get()) is not None:
        with reading(file), file.path.open("rb") as opened:
            hashes[name_of(file)] = hashlib.file_digest(opened, "sha256").hexdigest()


def watching(file: File) -> Callable[[], None]:
    """Return a function that raises `TapeError` if the file's time or size has since changed."""

    def stamp() -> tuple[int, int]:
        status = os.stat(file.path)
        return status.st_mtime_ns, status.st_size

    def check() -> None:
        if stamp() != first_stamp:
            raise TapeError("it changed while it was being read")

    first_stamp = stamp()
    return check


@contextlib.contextmanager
def hashing(is_wanted: bool = True) -> Iterator[dict[str, str]]:
    """Yield a dictionary that gets the SHA-256 of each file read within the block, by its name.

    For a file that is read whole, the hash is of the very bytes that were read.
    """
    hashes: dict[str, str] = {}
    token = _HASHES.set(hashes if is_wanted else None)
    try:
        yield hashes
    finally:
        _HASHES.reset(token)


def name_of(source: Source) -> str:
    """Return what messages call a source."""
    if not isinstance(source, File):
        return "the table"
    return "standard input" if str(source.path) == "-" else str(source.path)


@contextlib.contextmanager
def reading(source: Source) -> Iterator[None]:
    """Turn a failure to read within the block into a one-line `TapeError` that names the source."""
    try:
        yield
    except OSError as error:
        raise TapeError(f"Cannot read {name_of(source)}: {error.strerror or error}.") from None
    except (TapeError, pl.exceptions.PolarsError, pl.exceptions.PanicException) as error:
        cause = str(error).splitlines()[0].rstrip(".")
        raise TapeError(f"Cannot read {name_of(source)}: {cause}.") from None


def _read_file(file: File, schema: Schema) -> Page:
    if str(file.path) == "-":
        return _read_bytes(sys.stdin.buffer.read(), file, schema)
    with file.path.open("rb") as opened:
        if file.path.is_file() and file.path.stat().st_size > _LARGE:
            return _read_bytes(mmap.mmap(opened.fileno(), 0, access=mmap.ACCESS_READ), file, schema)
        return _read_bytes(opened.read(), file, schema)


def _read_bytes(data: bytes | mmap.mmap, file: File, schema: Schema) -> Page:
    """Return the table in a file's bytes, which may be a workbook, Parquet or text."""
    start, path = data[:4], file.path.absolute() if isinstance(data, mmap.mmap) else None
    if (hashes := _HASHES.get()) is not None:
        hashes[name_of(file)] = hashlib.sha256(data).hexdigest()
    for magic, what in _FOREIGN.items():
        if start.startswith(magic):
            raise TapeError(f"it is {what}")
    # An XLSX workbook is a ZIP archive, and these are an archive's first bytes.
    if start == b"PK\x03\x04":
        from psdjax.book.tables.workbook import read_workbook  # openpyxl is slow to import

        return layout.without_extras(read_workbook(data[:], file.sheet, schema), schema)
    if file.sheet is not None:
        raise TapeError(f"it is not a workbook, so it has no sheet {file.sheet!r}")
    if start != b"PAR1":
        return layout.without_extras(read_text(data, schema, path), schema)
    if len(data) < 12 or data[-4:] != b"PAR1":
        raise TapeError("the Parquet file is cut short")
    return Page(pl.read_parquet(path or data[:], glob=False, hive_partitioning=False), "Parquet")


def _in_memory(source: Any) -> pl.DataFrame:
    if isinstance(source, pl.DataFrame | pl.LazyFrame):
        return source.lazy().collect()
    if type(source).__module__.startswith("pandas") and hasattr(source, "columns"):
        return _from_pandas(source)
    if hasattr(source, "__arrow_c_stream__"):
        return pl.DataFrame(source)
    raise TypeError(
        f"Expected a path or a polars, pandas or Arrow table, not {type(source).__name__}."
    )


def _from_pandas(frame: Any) -> pl.DataFrame:
    """Return a pandas table as a polars one. A named index becomes a column."""
    if any(name is not None and name not in frame.columns for name in frame.index.names):
        frame = frame.reset_index()
    layout.refuse_repeats([str(name) for name in frame.columns])
    return pl.DataFrame([_from_pandas_column(frame[name]).alias(str(name)) for name in frame])


def _from_pandas_column(column: Any) -> pl.Series:
    try:
        return pl.from_pandas(column.to_frame("cells")).to_series()
    except (ImportError, TypeError, ValueError):  # pyarrow is missing, or the types are mixed.
        return pl.Series(
            [
                None if empty else _cell_as_text(x)
                for x, empty in zip(column, column.isna(), strict=True)
            ],
            dtype=pl.String,
        )


def _cell_as_text(cell: Any) -> str:
    """Return a pandas cell as a user would type it, with `|` between a list's entries."""
    is_list = not isinstance(cell, str) and hasattr(cell, "__len__")
    return "|".join(map(str, cell)) if is_list else str(cell)
