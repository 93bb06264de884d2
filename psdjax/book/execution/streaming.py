"""Open a tape, and cut it into parts. A large Parquet file is read a part at a time."""

import dataclasses
import math
import os
from collections.abc import Iterator
from typing import Any, NamedTuple

import polars as pl

from psdjax.book.inputs.part import Part
from psdjax.book.inputs.published import meanings
from psdjax.book.inputs.side_tables.setting import Setting, read_setting
from psdjax.book.inputs.tape import check_rows, check_whole, warn_of_repeated_ids
from psdjax.book.schema import fields
from psdjax.book.tables import dates
from psdjax.book.tables.columns import Columns
from psdjax.book.tables.problems import TapeError, as_text, held_warnings
from psdjax.book.tables.sources import File, Source, name_of, reading, scan

MOST_READ_WHOLE = 2**20
"""A Parquet file of more rows is streamed: no more than a few of its parts are ever in memory."""

_HEAD = 1000


class Unchecked(NamedTuple):
    """Some rows of a streamed tape, left for whoever prices them to check."""

    table: pl.DataFrame
    setting: Setting
    first_row: int

    def checked(self) -> Part:
        tape = check_rows(self.table, self.setting, self.first_row)
        part = Part.of(tape)
        # Every part must have the same types, so text that this one could make numbers stays text.
        texts = {*self.table.select(pl.col(pl.String)).columns, *tape.columns.written}
        table = part.table.with_columns(as_text(x) for x in part.table if x.name in texts)
        return dataclasses.replace(part, table=table)


class Book:
    """A tape that has been opened. One that is not streamed has been read and checked too.

    Attributes:
        rows: How many it has.
        work: How many loans there are to price, as far as is known.
        head: Its first rows, for what the columns are.
    """

    def __init__(self, tape: Source, *, stream: bool, **options: Any) -> None:
        self.source, self.setting = read_setting(tape, **options)
        self.name, self._lazy = name_of(self.source), scan(self.source) if stream else None
        if self._lazy is not None:
            self._stamp = self._modified()
            self.rows = self.work = self._collect(self._lazy.select(pl.len())).item()
        if self._lazy is not None and self.rows > MOST_READ_WHOLE:
            self._survey(self._lazy)
            return
        checked = check_whole(self.source, self.setting)
        self.head, self._lazy = Part.of(checked), None
        self.rows, self.work = len(checked.invalid), int(checked.priced.sum())

    @property
    def is_streamed(self) -> bool:
        return self._lazy is not None

    def _survey(self, lazy: pl.LazyFrame) -> None:
        """Settle what only the whole file can show, so that all its parts are read alike."""
        style, first = self.setting.style, self._collect(lazy.head(_HEAD))
        columns = Columns(first, fields.TAPE, style)
        meanings.settle(columns, meanings.is_modelled(columns), self.setting)
        dated = [x.text for name, x in columns.headers.items() if fields.TAPE.fields[name].dated]
        texts = (
            self._collect(lazy.select(pl.col(name).drop_nulls().unique())).to_series()
            for name in dated
            if first[name].dtype == pl.String
        )
        order = style.date_order or dates.order_shown(
            x for some in texts for x in some if len(x) > 5
        )
        style = style._replace(marks=columns.marks, date_order=order, headers=columns.headers)
        self.setting = self.setting._replace(style=style)
        with held_warnings():  # which the first part gives again
            self.head = Unchecked(first, self.setting, 1).checked()
        if "loan_id" in columns:
            with reading(self.source):
                warn_of_repeated_ids(lazy.select(columns["loan_id"].name))

    def _collect(self, query: pl.LazyFrame) -> pl.DataFrame:
        with reading(self.source):
            found = query.collect(engine="streaming")
            if self._modified() != self._stamp:
                raise TapeError("it changed while it was being read")
            return found

    def _modified(self) -> tuple[int, int]:
        assert isinstance(self.source, File)
        status = os.stat(self.source.path)
        return status.st_mtime_ns, status.st_size

    def parts(self, most: int, at_least: int = 1) -> Iterator[Part | Unchecked]:
        """Parts of at most so many rows. A tape in memory gives at least so many, if it can."""
        if self._lazy is None:
            step = max(1, min(most, math.ceil(self.rows / at_least)))
            for start in range(0, max(self.rows, 1), step):
                yield self.head.cut(start, start + step)
        else:
            for start in range(0, self.rows, most):
                table = self._collect(self._lazy.slice(start, most)).rechunk()
                yield Unchecked(table, self.setting, start + 1)
