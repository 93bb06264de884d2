"""Hold and split columns in which each cell is a list, such as a grid's thresholds."""

from typing import Any, NamedTuple

import numpy as np
import polars as pl
from numpy.lib.stride_tricks import sliding_window_view

from psdjax.book.tables.numbers import blanked
from psdjax.book.tables.problems import as_text

# This many first rows show whether a column's cells are often repeated.
_SAMPLE = 5000


class Lists(NamedTuple):
    """A list of numbers for each row, stored end to end in one array.

    Attributes:
        values: The entries of the first row's list, then those of the second, and so on.
        lengths: The number of entries in each row's list.
    """

    values: np.ndarray
    lengths: np.ndarray

    @classmethod
    def of(cls, rows: list[list[float]]) -> "Lists":
        values = np.array([x for row in rows for x in row], float)
        return cls(values, np.array([len(row) for row in rows], np.int64))

    @classmethod
    def singles(cls, values: np.ndarray) -> "Lists":
        """Return a list of one number for each row, or an empty list where the number is NaN."""
        has_value = ~np.isnan(values)
        return cls(values[has_value], has_value.astype(np.int64))

    @classmethod
    def none(cls, rows: int) -> "Lists":
        """Return an empty list for each of this many rows."""
        return cls(np.zeros(0), np.zeros(rows, np.int64))

    def starts(self) -> np.ndarray:
        """Return the index in `values` at which each row's list begins."""
        return np.cumsum(self.lengths) - self.lengths

    def cut(self, start: int, stop: int) -> "Lists":
        """Return the lists of the rows from `start` up to but not including `stop`."""
        first, lengths = self.lengths[:start].sum(), self.lengths[start:stop]
        return Lists(self.values[first : first + lengths.sum()], lengths)

    def sliced(self, rows: np.ndarray, skipped: Any = 0, most: Any = np.inf) -> "Lists":
        """Return the lists at the indices `rows`, with some entries dropped from either end.

        Each list loses its first `skipped` entries, and keeps at most `most` of the rest. Either
        may be one number, or a number for each of `rows`.
        """
        lengths = np.clip(self.lengths[rows] - skipped, 0, most).astype(np.int64)
        shifts = self.starts()[rows] + skipped - (np.cumsum(lengths) - lengths)
        return Lists(self.values[np.repeat(shifts, lengths) + np.arange(lengths.sum())], lengths)

    def rows(self) -> np.ndarray:
        """Return the index of the row to which each of `values` belongs."""
        return np.repeat(np.arange(len(self.lengths)), self.lengths)

    def first(self) -> np.ndarray:
        """Return the first entry of each row's list, or NaN if the list is empty."""
        if (self.lengths == 1).all():
            return self.values
        return self.padded(np.arange(len(self.lengths)), 1, np.nan)[:, 0]

    def last(self) -> np.ndarray:
        """Return the last entry of each row's list, or NaN if the list is empty."""
        ends = np.where(self.lengths > 0, np.cumsum(self.lengths) - 1, -1)
        return np.append(self.values, np.nan)[ends]

    def any(self, flags: np.ndarray) -> np.ndarray:
        """Return whether each row has a flagged entry, given a flag for each of `values`."""
        rows = np.zeros(len(self.lengths), bool)
        if flags.any():
            rows[np.searchsorted(np.cumsum(self.lengths), np.flatnonzero(flags), "right")] = True
        return rows

    def any_pair(self, flags: np.ndarray) -> np.ndarray:
        """Return whether each row has a flagged pair of neighbouring entries.

        `flags[k]` is for the pair `values[k]` and `values[k + 1]`. A pair that straddles two rows
        is ignored.
        """
        within = np.append(False, flags)[: len(self.values)]
        within[self.starts()[self.lengths > 0]] = False
        return self.any(within)

    def replaced(self, rows: np.ndarray, others: "Lists", picks: np.ndarray) -> "Lists":
        """Return these lists, with row `rows[k]` given the list at index `picks[k]` of `others`."""
        starts, lengths = self.starts(), self.lengths.copy()
        starts[rows], lengths[rows] = (
            len(self.values) + others.starts()[picks],
            others.lengths[picks],
        )
        places = np.repeat(starts - (np.cumsum(lengths) - lengths), lengths) + np.arange(
            lengths.sum()
        )
        return Lists(np.append(self.values, others.values)[places], lengths)

    def overlaid(self, others: "Lists") -> "Lists":
        """Return these lists, each replaced by the same row of `others` unless that is empty."""
        rows = np.flatnonzero(others.lengths)
        return self.replaced(rows, others, rows)

    def padded(self, rows: np.ndarray, width: int, fill: float | None = None) -> np.ndarray:
        """Return the lists at the indices `rows` as a matrix with `width` columns.

        A longer list is cut. A shorter one is continued with `fill`, or else with its last entry.
        """
        if not len(self.values) or not width:
            return np.full((len(rows), width), np.nan if fill is None else fill)
        lengths, starts = self.lengths[rows], self.starts()[rows]
        last = self.values[np.maximum(starts + lengths - 1, 0)][:, None] if fill is None else fill
        # Each row is copied as one window of `values`, which is quicker than gathering its entries
        # one by one. The window runs on into the next lists, so that part is then overwritten.
        matrix = sliding_window_view(np.append(self.values, np.zeros(width)), width)[starts]
        beyond = ~np.tri(width + 1, width, -1, bool)
        np.copyto(matrix, last, where=beyond.take(lengths, axis=0, mode="clip"))
        return matrix


def has_lists(cells: pl.Series) -> bool:
    """Return whether a column is of a list type, or has a cell with the separator `|`."""
    if isinstance(cells.dtype, pl.List | pl.Array):
        return True
    return not cells.dtype.is_numeric() and bool(as_text(cells).str.contains("[|｜]").any())


def split(cells: pl.Series) -> tuple[pl.Series, np.ndarray]:
    """Return the entries of all the cells end to end, and the number of entries in each row.

    An empty cell has no entries.
    """
    if cells.dtype.is_numeric():
        cells = cells.cast(pl.Float64).fill_nan(None)
        return cells.drop_nulls(), cells.is_not_null().to_numpy().astype(np.int64)
    if isinstance(cells.dtype, pl.Array):
        cells = cells.arr.to_list()
    if not isinstance(cells.dtype, pl.List):
        cells = blanked(cells).str.replace_all("｜", "|", literal=True).str.split("|")
    return _flattened(cells)


def split_plain(cells: pl.Series) -> tuple[pl.Series, np.ndarray] | None:
    """Split cells as `split` does, but on every core and with the entries as floats.

    The result is None unless the column is text and every entry is a plainly written number.
    """
    if cells.dtype != pl.String:
        return None
    items, sample = pl.first().str.split("|").cast(pl.List(pl.Float64)), cells.head(_SAMPLE)
    try:
        # Many loans share a grid. If most cells are repeats, each distinct one is split only once.
        if len(cells) > _SAMPLE > 2 * sample.n_unique():
            distinct = cells.unique().drop_nulls()
            picks = cells.cast(pl.Enum(distinct)).to_physical()
            return _flattened(distinct.to_frame().select(items).to_series().gather(picks))
        return _flattened(
            cells.to_frame().lazy().select(items).collect(engine="streaming").to_series()
        )
    except pl.exceptions.PolarsError:
        return None


def _flattened(lists: pl.Series) -> tuple[pl.Series, np.ndarray]:
    lengths = lists.list.len().fill_null(0).to_numpy().astype(np.int64)
    return lists.explode(empty_as_null=False, keep_nulls=False).rechunk(), lengths


def joined(items: pl.Series, lists: Lists) -> pl.Series:
    """Return each row's entries joined by `|`, which is the reverse of `split`.

    `items` has the text of each of `lists.values`. A row is null if it has no entries or a null
    one.
    """
    cells = pl.DataFrame({"row": lists.rows(), "item": items})
    if lists.lengths.max(initial=0) > 1:
        cells = cells.group_by("row").agg(pl.col("item").str.join("|", ignore_nulls=False))
        cells = cells.sort("row")
    nothing = pl.repeat(None, len(lists.lengths), dtype=pl.String, eager=True)
    return nothing.scatter(cells["row"], cells["item"])
