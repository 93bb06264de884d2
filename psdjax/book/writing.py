"""Write a table so that its file is either complete or untouched."""

import os
import secrets
import shutil
from pathlib import Path
from typing import BinaryIO

import polars as pl

from psdjax.book import formulas
from psdjax.book.problems import TapeError, as_text


def check_destination(path: Path, *, source: Path | None = None) -> None:
    """Refuse, before any work is done, a path that cannot or must not be written."""
    if path.suffix.lower() not in (".csv", ".parquet"):
        raise TapeError(f"Cannot write {path}: its name must end in .csv or .parquet.")
    if not os.path.isdir(path.parent):
        raise TapeError(f"Cannot write {path}: there is no folder {path.parent}.")
    if os.path.exists(path):
        if not path.is_file():
            raise TapeError(f"Cannot write {path}: it is not an ordinary file.")
        if source is not None and os.path.exists(source) and path.samefile(source):
            raise TapeError(f"Cannot write {path}: it is the input. Choose another name.")


def write(table: pl.DataFrame, path: str | os.PathLike[str]) -> None:
    """Write a table as CSV or Parquet, by the ending of `path`, with every digit.

    The file appears only once it is whole. In CSV, text that a spreadsheet would run as a
    formula gets a leading apostrophe, which psdjax removes when it reads the file.
    """
    path = Path(path).expanduser()
    check_destination(path)
    target = path.resolve()
    partial = target.with_name(f".psdjax-{secrets.token_hex(8)}.partial")
    try:
        with partial.open("xb") as file:
            if target.exists():
                shutil.copymode(target, partial)
            if path.suffix.lower() == ".csv":
                _write_csv(table, file)
            else:
                table.write_parquet(file)
            file.flush()
            os.fsync(file.fileno())
        partial.replace(target)
    except (OSError, pl.exceptions.PolarsError) as error:
        cause = getattr(error, "strerror", None) or str(error).splitlines()[0]
        raise TapeError(f"Cannot write {path}: {cause}.") from None
    finally:
        if os.path.exists(partial):
            partial.unlink()


def _write_csv(table: pl.DataFrame, file: BinaryIO) -> None:
    cells = pl.DataFrame(
        [column if column.dtype.is_numeric() else as_text(column) for column in table]
    ).with_columns(formulas.escape(pl.col(pl.String)))
    header = pl.DataFrame({"name": table.columns}).select(formulas.escape(pl.col("name")))
    cells.rename(dict(zip(table.columns, header["name"], strict=True))).write_csv(file)
