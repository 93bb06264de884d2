"""Write a table so that its file is either complete or untouched."""

import os
import secrets
import shutil
import sys
from collections.abc import Sequence
from pathlib import Path
from typing import BinaryIO

import polars as pl

from psdjax.book.tables import formulas
from psdjax.book.tables.layout import SHEET_ROWS
from psdjax.book.tables.problems import TapeError, as_text
from psdjax.book.tables.sources import File, Source, located

_SEPARATORS = {".csv": ",", ".tsv": "\t"}


def check_destination(path: Path, *, inputs: Sequence[Source] = (), rows: int = 0) -> None:
    """Refuse, before any work is done, a path that cannot or must not be written."""
    if str(path) == "-":
        return
    if path.suffix.lower() not in (*_SEPARATORS, ".xlsx", ".parquet"):
        raise TapeError(f"Cannot write {path}: its name must end in .csv, .tsv, .xlsx or .parquet.")
    if path.suffix.lower() == ".xlsx" and rows > SHEET_ROWS:
        limit = f"a sheet holds {SHEET_ROWS:,} rows, and there are {rows:,}"
        raise TapeError(f"Cannot write {path}: {limit}. Use CSV or Parquet.")
    if not os.path.isdir(path.parent):
        raise TapeError(f"Cannot write {path}: there is no folder {path.parent}.")
    if os.path.exists(path):
        if not path.is_file():
            raise TapeError(f"Cannot write {path}: it is not an ordinary file.")
        files = [file.path for file in map(located, inputs) if isinstance(file, File)]
        if any(os.path.exists(file) and path.samefile(file) for file in files):
            raise TapeError(f"Cannot write {path}: it is the input. Choose another name.")


def write(table: pl.DataFrame, path: str | os.PathLike[str]) -> None:
    """Write a table as CSV, TSV, XLSX or Parquet, by the ending of `path`, with every digit.

    The path "-" is CSV on standard output. A file appears only once it is whole. In CSV, text
    that a spreadsheet would run as a formula gets a leading apostrophe, which psdjax removes
    when it reads the file.
    """
    path = Path(path).expanduser()
    check_destination(path, rows=table.height)
    if str(path) == "-":
        return _write_to_output(table)
    target = path.resolve()
    partial = target.with_name(f".psdjax-{secrets.token_hex(8)}.partial")
    try:
        with partial.open("xb") as file:
            if target.exists():
                shutil.copymode(target, partial)
            _write(table, file, path.suffix.lower())
            file.flush()
            os.fsync(file.fileno())
        partial.replace(target)
    except (OSError, TapeError, pl.exceptions.PolarsError) as error:
        cause = getattr(error, "strerror", None) or str(error).splitlines()[0]
        raise TapeError(f"Cannot write {path}: {cause}.") from None
    finally:
        if os.path.exists(partial):
            partial.unlink()


def _write_to_output(table: pl.DataFrame) -> None:
    try:
        sys.stdout.flush()
        _write_text(table, sys.stdout.buffer, ",")
        sys.stdout.flush()
    except OSError as error:
        if "Broken pipe" not in str(error):  # the reader, such as head, has all that it wants
            raise TapeError(f"Cannot write to standard output: {error}.") from None


def _write(table: pl.DataFrame, file: BinaryIO, ending: str) -> None:
    if ending in _SEPARATORS:
        _write_text(table, file, _SEPARATORS[ending])
    elif ending == ".xlsx":
        from psdjax.book.tables.workbook import write_workbook  # openpyxl is slow to import

        write_workbook(table, file)
    else:
        table.write_parquet(file)


def _write_text(table: pl.DataFrame, file: BinaryIO, separator: str) -> None:
    cells = pl.DataFrame(
        [column if column.dtype.is_numeric() else as_text(column) for column in table]
    ).with_columns(formulas.escape(pl.col(pl.String)))
    header = pl.DataFrame({"name": table.columns}).select(formulas.escape(pl.col("name")))
    cells.rename(dict(zip(table.columns, header["name"], strict=True))).write_csv(
        file, separator=separator
    )
