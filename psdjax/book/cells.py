"""Columns as numbers and as lists of numbers, with a problem for each cell that is neither."""

from typing import NamedTuple

import numpy as np
import polars as pl

from psdjax.book.problems import Problems, as_text


class Lists(NamedTuple):
    """A list of numbers for each row, end to end."""

    values: np.ndarray
    lengths: np.ndarray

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
        matrix = self.values[starts + np.minimum(places, lengths - 1)]
        return matrix if fill is None else np.where(places < lengths, matrix, fill)


def is_empty(cells: pl.Series) -> np.ndarray:
    if cells.dtype.is_float():
        return cells.is_nan().fill_null(True).to_numpy()
    return (as_text(cells).str.strip_chars() == "").fill_null(True).to_numpy()


def _floats(cells: pl.Series) -> np.ndarray:
    """NaN for all that is not a finite number."""
    if not cells.dtype.is_numeric():
        cells = as_text(cells)
    numbers = cells.cast(pl.Float64, strict=False)
    if numbers.null_count() > cells.null_count():
        numbers = cells.str.strip_chars().cast(pl.Float64, strict=False)
    values = numbers.to_numpy()
    return np.where(np.isfinite(values), values, np.nan)


def numbers(cells: pl.Series, problems: Problems, *, required: bool, hint: str = "") -> np.ndarray:
    """A number for each row; NaN where the cell is empty or wrong."""
    values = _floats(cells)
    missing = np.isnan(values)
    if missing.any():
        empty = is_empty(cells)
        problems.add(missing & ~empty, cells, "{} is not a number" + hint)
        problems.add(empty & required, cells, "it is empty")
    return values


def lists(cells: pl.Series, problems: Problems, *, longest: int) -> tuple[Lists, np.ndarray]:
    """A list for each row, and which rows could not be read. An empty cell is an empty list."""
    if isinstance(cells.dtype, pl.List | pl.Array):
        items = cells.arr.to_list() if isinstance(cells.dtype, pl.Array) else cells
    else:
        items = as_text(cells).scatter(np.flatnonzero(is_empty(cells)), None).str.split("|")
    lengths = items.list.len().fill_null(0).to_numpy().astype(np.int64)
    too_long = lengths > longest
    problems.add(too_long, cells, f"{{}} has {{}} entries, and the limit is {longest}", lengths)
    lengths[too_long] = 0
    found = Lists(_floats(items.filter(lengths > 0).explode(empty_as_null=False)), lengths)
    wrong = found.any(np.isnan(found.values))
    problems.add(wrong, cells, "{} is not a list of numbers separated by |")
    return found, wrong | too_long
