"""Open a tape, and cut it into parts. A large Parquet or text file is read a part at a time."""

import math
from collections.abc import Iterator
from typing import Any, NamedTuple

import polars as pl

from psdjax.book.execution import surveys
from psdjax.book.inputs.doubts.repeated_ids import warn_of_repeated_ids
from psdjax.book.inputs.part import Part
from psdjax.book.inputs.published.subtotals import Subtotals
from psdjax.book.inputs.side_tables.setting import Setting, read_setting
from psdjax.book.inputs.tape import check_rows, check_whole
from psdjax.book.tables.problems import held_warnings
from psdjax.book.tables.sources import File, Source, name_of, reading, scan, watching

MOST_READ_WHOLE = 2**20
"""A file of more rows is streamed: no more than a few of its parts are ever in memory."""

_HEAD = 1000  # rows, by which a streamed file's columns are judged


class Unchecked(NamedTuple):
    """Some rows of a streamed tape, left for whoever prices them to check."""

    table: pl.DataFrame
    setting: Setting
    first_row: int

    def checked(self) -> Part:
        tape = check_rows(self.table, self.setting, self.first_row)
        # No part knows what the others hold, so text that this one could make numbers stays text.
        texts = {*self.table.select(pl.col(pl.String)).columns, *tape.columns.written}
        return surveys.with_text(Part.of(tape), texts)


class Book:
    """A tape that has been opened. One that is not streamed has been read and checked too.

    Attributes:
        rows: How many it has.
        work: How many loans there are to price, as far as is known.
        head: Its first rows, for what the columns are.
        subtotals: How many of the file's own totals were checked, and how many tied.
    """

    def __init__(self, tape: Source, *, stream: bool, **options: Any) -> None:
        self.source, self.setting = read_setting(tape, **options)
        self.name, self._lazy = name_of(self.source), scan(self.source) if stream else None
        self._text, self.subtotals = None, Subtotals()
        if self._lazy is not None:
            assert isinstance(self.source, File)
            self._check_unchanged = watching(self.source)
            self.rows = self.work = self._collect(self._lazy.select(pl.len())).item()
        elif stream:
            self._text = surveys.survey_text(self.source, self.setting, MOST_READ_WHOLE, _HEAD)
        if self._lazy is not None and self.rows > MOST_READ_WHOLE:
            self._survey(self._lazy)
        elif self._text is not None:
            self.setting = self._text.setting
            self.rows = self.work = self._text.rows
            self.head = next(self._text.parts(_HEAD))
        else:
            checked = check_whole(self.source, self.setting)
            self.head, self._lazy = Part.of(checked), None
            self.subtotals = checked.subtotals
            self.rows, self.work = len(checked.loans), int(checked.loans.priced.sum())

    @property
    def is_streamed(self) -> bool:
        return self._lazy is not None or self._text is not None

    def _survey(self, lazy: pl.LazyFrame) -> None:
        first = self._collect(lazy.head(_HEAD))
        setting, dated = surveys.settled(first, self.setting)
        texts = (
            self._collect(lazy.select(pl.col(name).drop_nulls().unique())).to_series()
            for name in dated
            if first[name].dtype == pl.String
        )
        self.setting = surveys.with_date_order(setting, (x for some in texts for x in some))
        with held_warnings():  # which the first part gives again
            self.head = Unchecked(first, self.setting, 1).checked()
        if ids := (setting.style.headers or {}).get("loan_id"):
            with reading(self.source):
                warn_of_repeated_ids(lazy.select(ids.text))

    def _collect(self, query: pl.LazyFrame) -> pl.DataFrame:
        with reading(self.source):
            found = query.collect(engine="streaming")
            self._check_unchanged()
            return found

    def parts(self, most: int, at_least: int = 1) -> Iterator[Part | Unchecked]:
        """Parts of at most so many rows. A tape in memory gives at least so many, if it can."""
        if self._text is not None:
            yield from self._text.parts(most)
        elif self._lazy is None:
            step = max(1, min(most, math.ceil(self.rows / at_least)))
            for start in range(0, max(self.rows, 1), step):
                yield self.head.cut(start, start + step)
        else:
            setting = self.setting
            for start in range(0, self.rows, most):
                table = self._collect(self._lazy.slice(start, most)).rechunk()
                yield Unchecked(table, setting, start + 1)
                setting = setting._replace(borrower_above=surveys.last_borrower(table, setting))
