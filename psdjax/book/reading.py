"""Any table, from a file or from memory, as a polars DataFrame. It knows no column."""

import codecs
import csv
import io
import os
from collections import Counter
from pathlib import Path
from typing import Any

import polars as pl

from psdjax.book import formulas
from psdjax.book.problems import Problems, TapeError

Source = str | os.PathLike[str] | pl.DataFrame | pl.LazyFrame | Any
"""The path of a CSV or Parquet file, or a polars, pandas or Arrow table."""


def read_table(source: Source) -> tuple[pl.DataFrame, Problems]:
    """The table, with a CSV file's cells as text, and the rows that were broken in the file."""
    broken: dict[int, str] = {}
    if isinstance(source, str | os.PathLike):
        table, broken = _read_file(Path(source).expanduser())
    elif isinstance(source, pl.DataFrame | pl.LazyFrame):
        table = source.lazy().collect()
    elif type(source).__module__.startswith("pandas") and hasattr(source, "columns"):
        table = _from_pandas(source)
    elif hasattr(source, "__arrow_c_stream__"):
        table = pl.DataFrame(source)
    else:
        raise TypeError(
            f"Expected a path or a polars, pandas or Arrow table, not {type(source).__name__}."
        )
    problems = Problems(table.height)
    problems.add_rows(broken)
    return table, problems


def _read_file(path: Path) -> tuple[pl.DataFrame, dict[int, str]]:
    try:
        data = path.read_bytes()
        if data.startswith(b"PAR1"):
            return pl.read_parquet(data), {}
        return _read_csv(_as_utf8(data))
    except OSError as error:
        raise TapeError(f"Cannot read {path}: {error.strerror or error}.") from None
    except (TapeError, csv.Error, pl.exceptions.PolarsError, pl.exceptions.PanicException) as error:
        raise TapeError(f"Cannot read {path}: {str(error).splitlines()[0].rstrip('.')}.") from None


def _as_utf8(data: bytes) -> bytes:
    if data.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0")):
        raise TapeError("it is a workbook or an archive. Save it as CSV or Parquet")
    wide = data.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE))
    try:
        if wide or not data.isascii():
            data = data.decode("utf-16" if wide else "utf-8-sig").encode()
    except UnicodeDecodeError as error:
        if b"\0" not in data:
            line = data.count(b"\n", 0, error.start) + 1
            raise TapeError(f"line {line} is not UTF-8 text. Save it as CSV in UTF-8") from None
    if b"\0" in data:
        raise TapeError("it is neither CSV in UTF-8 nor Parquet")
    return data


def _read_csv(data: bytes) -> tuple[pl.DataFrame, dict[int, str]]:
    broken: dict[int, str] = {}
    cells = _split_quickly(data)
    if cells is None:
        cells, broken = _split_carefully(data.decode())
    if b"'" in data:
        cells = cells.select(formulas.unescape(pl.all()))
    header = [name or f"column_{place}" for place, name in enumerate(cells.row(0), start=1)]
    if len(header) == 1 and any(separator in header[0] for separator in ";\t"):
        raise TapeError("its columns are not separated by commas. Save it with commas")
    _refuse_repeats(header)
    return cells.slice(1).rename(dict(zip(cells.columns, header, strict=True))), broken


def _split_quickly(data: bytes) -> pl.DataFrame | None:
    """The cells, header included, if every line is a full row. polars pads short rows unasked."""
    try:
        cells = pl.read_csv(data, has_header=False, infer_schema=False)
    except pl.exceptions.PolarsError:
        return None
    separators = data.count(b",")
    if b'"' in data:
        quoted = pl.all().str.count_matches(",", literal=True).sum()
        separators -= sum(cells.select(quoted).row(0))
    full = separators == cells.height * (cells.width - 1) and cells.height > 1
    blank = cells.select(pl.all_horizontal(pl.all().is_null()).any()).item()
    return cells if full and not blank else None


def _split_carefully(text: str) -> tuple[pl.DataFrame, dict[int, str]]:
    """The cells, header included, without blank rows; and the rows of the wrong length."""
    reader = csv.reader(io.StringIO(text, newline=""), strict=True)
    rows, line = [], 1
    try:
        for row in reader:
            line = reader.line_num + 1
            if any(cell.strip() for cell in row):
                rows.append(row)
    except csv.Error as error:
        raise TapeError(f"line {line} is not valid CSV ({error}). Check its quotes") from None
    if not rows:
        raise TapeError("it is empty")

    width, broken = len(rows[0]), {}
    for place, row in enumerate(rows[1:]):
        if len(row) != width:
            broken[place] = f"it has {len(row)} cells where the header has {width}"
            row[width - 1 :] = [",".join(row[width - 1 :])]  # so that no text is lost
            row += [""] * (width - len(row))
    schema = {str(place): pl.String for place in range(width)}
    return pl.DataFrame(rows, schema, orient="row").select(pl.all().replace("", None)), broken


def _refuse_repeats(header: list[str]) -> None:
    for name, count in Counter(header).items():
        if count > 1:
            raise TapeError(f"{count} columns are named {name!r}. Rename or remove all but one")


def _from_pandas(frame: Any) -> pl.DataFrame:
    if any(name is not None and name not in frame.columns for name in frame.index.names):
        frame = frame.reset_index()
    _refuse_repeats([str(name) for name in frame.columns])
    return pl.DataFrame([_from_pandas_column(frame[name]).alias(str(name)) for name in frame])


def _from_pandas_column(column: Any) -> pl.Series:
    try:
        return pl.from_pandas(column.to_frame("cells")).to_series()
    except (ImportError, TypeError, ValueError):  # no pyarrow, or numbers mixed with text
        return pl.Series(
            [None if empty else _typed(x) for x, empty in zip(column, column.isna(), strict=True)],
            dtype=pl.String,
        )


def _typed(cell: Any) -> str:
    several = not isinstance(cell, str) and hasattr(cell, "__len__")
    return "|".join(map(str, cell)) if several else str(cell)
