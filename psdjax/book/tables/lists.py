"""Columns in which each cell is a list."""

from typing import Any, NamedTuple

import numpy as np
import polars as pl
from numpy.lib.stride_tricks import sliding_window_view

from psdjax.book.tables.numbers import blanked
from psdjax.book.tables.problems import as_text

_SAMPLE = 5000


class Lists(NamedTuple):
    """A list of numbers for each row, end to end."""

    values: np.ndarray
    lengths: np.ndarray

    @classmethod
    def of(cls, rows: list[list[float]]) -> "Lists":
        values = np.array([x for row in rows for x in row], float)
        return cls(values, np.array([len(row) for row in rows], np.int64))

    @classmethod
    def singles(cls, values: np.ndarray) -> "Lists":
        """One number for each row, or none where it is NaN."""
        there = ~np.isnan(values)
        return cls(values[there], there.astype(np.int64))

    @classmethod
    def none(cls, rows: int) -> "Lists":
        """An empty list for each of so many rows."""
        return cls(np.zeros(0), np.zeros(rows, np.int64))

    def starts(self) -> np.ndarray:
        return np.cumsum(self.lengths) - self.lengths

    def cut(self, start: int, stop: int) -> "Lists":
        first, lengths = self.lengths[:start].sum(), self.lengths[start:stop]
        return Lists(self.values[first : first + lengths.sum()], lengths)

    def sliced(self, rows: np.ndarray, skipped: Any = 0, most: Any = np.inf) -> "Lists":
        """The lists of these rows, each without its first few entries and cut to a length."""
        lengths = np.clip(self.lengths[rows] - skipped, 0, most).astype(np.int64)
        shifts = self.starts()[rows] + skipped - (np.cumsum(lengths) - lengths)
        return Lists(self.values[np.repeat(shifts, lengths) + np.arange(lengths.sum())], lengths)

    def rows(self) -> np.ndarray:
        """The row of each value."""
        return np.repeat(np.arange(len(self.lengths)), self.lengths)

    def first(self) -> np.ndarray:
        """NaN for an empty list."""
        if (self.lengths == 1).all():
            return self.values
        return self.padded(np.arange(len(self.lengths)), 1, np.nan)[:, 0]

    def last(self) -> np.ndarray:
        """NaN for an empty list."""
        ends = np.where(self.lengths > 0, np.cumsum(self.lengths) - 1, -1)
        return np.append(self.values, np.nan)[ends]

    def any(self, found: np.ndarray) -> np.ndarray:
        """For each row, whether `found` holds for one of its values."""
        rows = np.zeros(len(self.lengths), bool)
        if found.any():
            rows[np.searchsorted(np.cumsum(self.lengths), np.flatnonzero(found), "right")] = True
        return rows

    def any_pair(self, found: np.ndarray) -> np.ndarray:
        """`any`, given `found` for each value but the first and the one before it, in any row."""
        within = np.append(False, found)[: len(self.values)]
        within[self.starts()[self.lengths > 0]] = False
        return self.any(within)

    def replaced(self, rows: np.ndarray, others: "Lists", picks: np.ndarray) -> "Lists":
        """With each of `rows` given the list of `others` that it picks."""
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
        """With each row given its own list in `others`, unless that list is empty."""
        rows = np.flatnonzero(others.lengths)
        return self.replaced(rows, others, rows)

    def padded(self, rows: np.ndarray, width: int, fill: float | None = None) -> np.ndarray:
        """These rows as a matrix, continued with `fill`, or else with their last value."""
        if not len(self.values) or not width:
            return np.full((len(rows), width), np.nan if fill is None else fill)
        lengths, starts = self.lengths[rows], self.starts()[rows]
        last = self.values[np.maximum(starts + lengths - 1, 0)][:, None] if fill is None else fill
        # A row's window runs on into the lists after it, but is quicker to copy than its places.
        matrix = sliding_window_view(np.append(self.values, np.zeros(width)), width)[starts]
        beyond = ~np.tri(width + 1, width, -1, bool)
        np.copyto(matrix, last, where=beyond.take(lengths, axis=0, mode="clip"))
        return matrix


def has_lists(cells: pl.Series) -> bool:
    if isinstance(cells.dtype, pl.List | pl.Array):
        return True
    return not cells.dtype.is_numeric() and bool(as_text(cells).str.contains("[|｜]").any())


def split(cells: pl.Series) -> tuple[pl.Series, np.ndarray]:
    """The items, end to end, and how many each row has. An empty cell has none."""
    if cells.dtype.is_numeric():
        cells = cells.cast(pl.Float64).fill_nan(None)
        return cells.drop_nulls(), cells.is_not_null().to_numpy().astype(np.int64)
    if isinstance(cells.dtype, pl.Array):
        cells = cells.arr.to_list()
    if not isinstance(cells.dtype, pl.List):
        cells = blanked(cells).str.replace_all("｜", "|", literal=True).str.split("|")
    return _flattened(cells)


def split_plain(cells: pl.Series) -> tuple[pl.Series, np.ndarray] | None:
    """`split`, on every core and with the items as numbers, if all are plainly written."""
    if cells.dtype != pl.String:
        return None
    items, sample = pl.first().str.split("|").cast(pl.List(pl.Float64)), cells.head(_SAMPLE)
    try:
        if len(cells) > _SAMPLE > 2 * sample.n_unique():  # many loans share a grid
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
    """The cells that these items came from; null where one is null or there are none."""
    cells = pl.DataFrame({"row": lists.rows(), "item": items})
    if lists.lengths.max(initial=0) > 1:
        cells = cells.group_by("row").agg(pl.col("item").str.join("|", ignore_nulls=False))
        cells = cells.sort("row")
    nothing = pl.repeat(None, len(lists.lengths), dtype=pl.String, eager=True)
    return nothing.scatter(cells["row"], cells["item"])
