"""Cells as numbers, lists of numbers and dates."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import polars as pl

from psdjax.book.problems import as_text


class Lists(NamedTuple):
    """A list of numbers for each row, end to end."""

    values: np.ndarray
    lengths: np.ndarray

    @classmethod
    def singles(cls, values: np.ndarray) -> "Lists":
        """One number for each row, or none where it is NaN."""
        there = ~np.isnan(values)
        return cls(values[there], there.astype(np.int64))

    def rows(self) -> np.ndarray:
        """The row of each value."""
        return np.repeat(np.arange(len(self.lengths)), self.lengths)

    def first(self) -> np.ndarray:
        """NaN for an empty list."""
        return self.padded(np.arange(len(self.lengths)), 1, np.nan)[:, 0]

    def any(self, found: np.ndarray) -> np.ndarray:
        """For each row, whether `found` holds for one of its values."""
        rows = np.zeros(len(self.lengths), bool)
        rows[np.searchsorted(np.cumsum(self.lengths), np.flatnonzero(found), side="right")] = True
        return rows

    def steps(self) -> np.ndarray:
        """Each value less the one before it in its row; NaN for a row's first."""
        steps = np.diff(self.values, prepend=np.nan)
        steps[(np.cumsum(self.lengths) - self.lengths)[self.lengths > 0]] = np.nan
        return steps

    def padded(self, rows: np.ndarray, width: int, fill: float | None = None) -> np.ndarray:
        """These rows as a matrix, continued with `fill`, or else with their last value."""
        lengths, places = self.lengths[rows, None], np.arange(width)
        starts = np.cumsum(self.lengths)[rows, None] - lengths
        if not len(self.values):
            return np.full((len(rows), width), fill)
        matrix = self.values[np.maximum(starts + np.minimum(places, lengths - 1), 0)]
        return matrix if fill is None else np.where(places < lengths, matrix, fill)


def is_empty(cells: pl.Series) -> np.ndarray:
    if cells.dtype.is_float():
        return cells.is_nan().fill_null(True).to_numpy()
    return (as_text(cells).str.strip_chars() == "").fill_null(True).to_numpy()


def floats(cells: pl.Series) -> np.ndarray:
    """NaN for all that is not a finite number."""
    if not cells.dtype.is_numeric():
        cells = as_text(cells)
    numbers = cells.cast(pl.Float64, strict=False)
    if numbers.null_count() > cells.null_count():
        numbers = cells.str.strip_chars().cast(pl.Float64, strict=False)
    values = numbers.to_numpy()
    return np.where(np.isfinite(values), values, np.nan)


def has_lists(cells: pl.Series) -> bool:
    if isinstance(cells.dtype, pl.List | pl.Array):
        return True
    return not cells.dtype.is_numeric() and bool(
        as_text(cells).str.contains("|", literal=True).any()
    )


def lists(
    cells: pl.Series, longest: int, read: Callable[[pl.Series, np.ndarray], np.ndarray] | None
) -> tuple[Lists, np.ndarray]:
    """A list for each row, and the length of any that is too long, and so is left empty.

    `read(items, rows)` takes the place of `floats`. An empty cell is an empty list.
    """
    if isinstance(cells.dtype, pl.List | pl.Array):
        items = cells.arr.to_list() if isinstance(cells.dtype, pl.Array) else cells
    else:
        items = as_text(cells).scatter(np.flatnonzero(is_empty(cells)), None).str.split("|")
    lengths = items.list.len().fill_null(0).to_numpy().astype(np.int64)
    too_long = np.where(lengths > longest, lengths, 0)
    found = Lists(np.zeros(0), lengths - too_long)
    flat = items.filter(found.lengths > 0).explode(empty_as_null=False)
    return found._replace(
        values=floats(flat) if read is None else read(flat, found.rows())
    ), too_long


def dates(cells: pl.Series) -> np.ndarray:
    """Not-a-time for all that is not a date. A time of day is dropped."""
    if cells.dtype.is_numeric():
        return np.full(len(cells), np.datetime64("NaT", "D"))
    day = as_text(cells).str.extract(r"^\s*(\d{4}-\d\d-\d\d)(?:[ T]\d\d:\d\d\S*)?\s*$")
    return day.str.to_date("%Y-%m-%d", strict=False).to_numpy()
