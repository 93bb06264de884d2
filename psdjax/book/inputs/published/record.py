"""The column `assumed`: the fields that were filled in each row, separated by |."""

import numpy as np
import polars as pl

from psdjax.book.schema import fields
from psdjax.book.tables.columns import Columns
from psdjax.book.tables.numbers import blanked
from psdjax.book.tables.problems import warn

ASSUMED = "assumed"

_FIELD = "|".join(fields.TAPE.fields)


def recorded(table: pl.DataFrame) -> pl.Series:
    """Null where nothing was assumed, or where the cell is a note of the user's own."""
    nothing = pl.Series(dtype=pl.String).clear(table.height)
    if ASSUMED not in table.columns:
        return nothing
    text = blanked(table[ASSUMED])
    is_record = text.str.contains(rf"^(?:{_FIELD})(?:\|(?:{_FIELD}))*$").fill_null(False)
    return text.zip_with(is_record, nothing)


def is_wholly_assumed(columns: Columns, name: str) -> bool:
    """Whether an earlier run filled every cell that a field has."""
    if ASSUMED not in columns.table.columns:
        return False
    assumed = was_assumed(columns.table, fields.TAPE.place(name))
    return bool(assumed.any() and not (columns.filled(name) & ~assumed).any())


def was_assumed(table: pl.DataFrame, *names: str) -> np.ndarray:
    """Return the rows of a stored result in which an earlier run filled any of these fields."""
    return recorded(table).str.contains(rf"\b(?:{'|'.join(names)})\b").fill_null(False).to_numpy()


def is_assumed_now(columns: Columns, *names: str) -> np.ndarray:
    """Return the rows in which this run has filled any of these fields."""
    return np.any([columns.assumed.get(name, columns.nowhere) for name in names], 0)


def add_to_record(columns: Columns, filled: dict[str, np.ndarray]) -> None:
    """After whatever an earlier run put there."""
    table, earlier = columns.table, recorded(columns.table)
    if ASSUMED in table.columns and earlier.null_count() > blanked(table[ASSUMED]).null_count():
        warn(f"Column {ASSUMED} is a result; yours is kept as {ASSUMED}_input.")
        table = table.rename({ASSUMED: f"{ASSUMED}_input"})
    names = (pl.when(pl.Series(rows)).then(pl.lit(name)) for name, rows in filled.items())
    record = pl.concat_str(pl.lit(earlier), *names, separator="|", ignore_nulls=True)
    table = table.drop(ASSUMED, strict=False)
    columns.table = table.with_columns(record.replace("", None).alias(ASSUMED))
