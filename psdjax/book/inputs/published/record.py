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
    place = fields.TAPE.place(name)
    assumed = recorded(columns.table).str.contains(rf"\b{place}\b").fill_null(False).to_numpy()
    return bool(assumed.any() and not (columns.filled(name) & ~assumed).any())


def has_assumed_prepayment(table: pl.DataFrame) -> np.ndarray:
    """Return the rows of a stored result for which an earlier run assumed how the loan prepays."""
    terms = r"\b(?:call_price|refinancing_cost|prepayment_rate)\b"
    return recorded(table).str.contains(terms).fill_null(False).to_numpy()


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
