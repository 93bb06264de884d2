"""A table's columns by their plain names, each read and checked as a reader asks for it."""

from collections.abc import Callable, Collection, Mapping

import numpy as np
import polars as pl

from psdjax.book import cells
from psdjax.book.headers import match_headers
from psdjax.book.problems import TapeError, as_text
from psdjax.book.reading import Source, read_table
from psdjax.numerics.checks import Range

BASIS_POINTS = 1e4
AS_DECIMAL = " (write 5% as 0.05)"


def between(low: float, high: float, note: str = "") -> Range:
    return Range(lambda x: (x >= low) & (x <= high), f"between {low:g} and {high:g}{note}")


RATE = between(-1, 1, AS_DECIMAL)
MARGIN = between(-BASIS_POINTS, BASIS_POINTS)
SHARE = between(0, 1, " (write 70% as 0.7)")


class Columns:
    """A column that the table lacks reads as empty. Faults are noted in `problems`, by row."""

    def __init__(
        self, source: Source, required: Collection[str], optional: Collection[str]
    ) -> None:
        self.table, self.problems = read_table(source)
        self.headers = match_headers(self.table.columns, required=required, optional=optional)
        self.nowhere = np.zeros(self.table.height, bool)
        self._typed: list[pl.Series] = []

    def __contains__(self, name: str) -> bool:
        return name in self.headers

    def __getitem__(self, name: str) -> pl.Series:
        if name in self:
            return self.table.get_column(self.headers[name])
        return pl.repeat(None, self.table.height, dtype=pl.Float64, eager=True).alias(name)

    def filled(self, name: str) -> np.ndarray:
        return ~cells.is_empty(self[name]) if name in self else self.nowhere

    def refuse(self, name: str, where: np.ndarray, cause: str, *details: np.ndarray) -> None:
        """Mark rows as invalid. `cause` has a `{}` for the cell, and one for each detail."""
        if where.any():
            self.problems.add(where, self[name], cause, *details)

    def numbers(
        self,
        name: str,
        allowed: Range,
        *,
        required: np.ndarray | bool = False,
        others: np.ndarray | None = None,
        hint: str = "",
    ) -> np.ndarray:
        """NaN where a cell is empty or wrong. The rows `others` hold something else."""
        column = self[name]
        values = cells.floats(column)
        missing = np.isnan(values) if others is None else np.isnan(values) & ~others
        if missing.any():
            filled = self.filled(name)
            self.refuse(name, missing & filled, "{} is not a number" + hint)
            self.refuse(name, missing & ~filled & required, "it is empty")
        outside = ~allowed.holds(values) & ~np.isnan(values)
        self.refuse(name, outside, f"{{}} must be {allowed.wording}")
        values = np.where(outside, np.nan, values)
        if column.dtype == pl.String and np.isnan(values).sum() == column.null_count():
            self._typed.append(pl.Series(column.name, values, nan_to_null=True))
        return values

    def lists(
        self,
        name: str,
        allowed: Range,
        *,
        longest: int,
        read: Callable[[pl.Series, np.ndarray], np.ndarray] | None = None,
        column: pl.Series | None = None,
        items: str = "numbers",
    ) -> tuple[cells.Lists, np.ndarray]:
        """A list for each row, and which could not be read. `column` stands in for the table's."""
        column = self[name] if column is None else column
        found, too_long = cells.lists(column, longest, read)
        self.problems.add(
            too_long > 0, column, f"{{}} has {{}} entries, and the limit is {longest}", too_long
        )
        wrong = found.any(np.isnan(found.values))
        self.problems.add(wrong, column, f"{{}} is not a list of {items} separated by |")
        outside = found.any(~allowed.holds(found.values) & ~np.isnan(found.values))
        self.problems.add(outside, column, f"{{}} must all be {allowed.wording}")
        return found, wrong | (too_long > 0)

    def words(self, name: str, meanings: Mapping[str, int], wording: str) -> np.ndarray:
        """What each cell means, whatever its case and spacing; −1 where it is empty or wrong."""
        if name not in self:
            return np.full(self.table.height, -1)
        text = as_text(self[name])
        spellings = text.unique().drop_nulls()
        known = {x: meanings.get("_".join(x.lower().split()), -1) for x in spellings}
        codes = (
            text.replace_strict(known, default=-1, return_dtype=pl.Int64).fill_null(-1).to_numpy()
        )
        if (codes < 0).any():
            self.refuse(name, (codes < 0) & self.filled(name), f"{{}} must be {wording}")
        return codes

    def dates(self, name: str) -> np.ndarray:
        """Not-a-time where a cell is empty or wrong."""
        found = cells.dates(self[name])
        self.refuse(
            name, np.isnat(found) & self.filled(name), "{} is not a date such as 2031-06-30"
        )
        return found

    def typed(self) -> pl.DataFrame:
        """The table, with its columns of numbers as numbers, unless a bad cell would be lost."""
        return self.table.with_columns(self._typed)

    def refuse_all_if_any(self, what: str) -> None:
        """For a table that is of no use with a row missing."""
        if not self.table.height:
            raise TapeError(f"The {what} has no rows.")
        if self.problems.invalid.any():
            raise TapeError(f"In the {what}, {self.problems.messages().drop_nulls()[0]}.")
