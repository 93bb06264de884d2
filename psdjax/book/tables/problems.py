"""What is wrong with a table: with the whole of it, or with some rows."""

import contextlib
import contextvars
import sys
import warnings
from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from types import FrameType

import numpy as np
import polars as pl

_SHOWN_LENGTH = 60
_HELD: contextvars.ContextVar[Counter[str] | None] = contextvars.ContextVar("held", default=None)
_TOLD: contextvars.ContextVar[list[str] | None] = contextvars.ContextVar("told", default=None)


class TapeError(ValueError):
    """A table that cannot be read or written at all. The message names the place and the cause."""


class Routine(str):
    """A message that says how a table was read, and not that anything may be wrong with it."""


class RoutineWarning(UserWarning):
    """The warning that a `Routine` message is given as. The command line sums these up."""


def warn(message: str, count: int = 0) -> None:
    """A warning that points at the user's own line. `count` stands in place of "{count}"."""
    if (held := _HELD.get()) is not None:
        held[message] += int(count)
        return
    frame: FrameType | None = sys._getframe()
    level = 1
    while frame and frame.f_globals.get("__name__", "").startswith("psdjax."):
        frame, level = frame.f_back, level + 1
    category = RoutineWarning if isinstance(message, Routine) else UserWarning
    message = message.replace("{count}", f"{count:,}")
    if (told := _TOLD.get()) is not None:
        told.append(message)
    warnings.warn(message, category, stacklevel=level)


@contextlib.contextmanager
def told_warnings() -> Iterator[list[str]]:
    """A copy of `warn`'s messages."""
    told: list[str] = []
    token = _TOLD.set(told)
    try:
        yield told
    finally:
        _TOLD.reset(token)


@contextlib.contextmanager
def held_warnings() -> Iterator[Counter[str]]:
    """Keep `warn`'s messages and counts, so that those of a table's parts can be added up."""
    held: Counter[str] = Counter()
    token = _HELD.set(held)
    try:
        yield held
    finally:
        _HELD.reset(token)


@contextlib.contextmanager
def about(subject: str) -> Iterator[None]:
    """Begin each warning and each `TapeError` within this with its subject, if there is one."""
    if not subject:
        yield
        return
    try:
        with held_warnings() as held:
            yield
    except TapeError as error:
        raise TapeError(f"{subject}: {error}") from None
    for message, count in held.items():
        warn(type(message)(f"{subject}: {message}"), count)


class Problems:
    """The faults found in the rows of one table. A clean table costs nothing here."""

    def __init__(self, rows: int, first_row: int = 1) -> None:
        self.invalid, self.first_row = np.zeros(rows, bool), first_row
        self.exempt: np.ndarray | None = None  # rows that are not of the table's kind
        self.closed = np.zeros(rows, bool)  # see `close`
        self._found: list[pl.DataFrame] = []

    def add(
        self, where: np.ndarray, cells: pl.Series, cause: str, *details: np.ndarray | pl.Series
    ) -> None:
        """Mark rows as invalid. `cause` has a `{}` for the cell, and one for each detail."""
        where = where if self.exempt is None else where & ~self.exempt
        if not where.any() or not (where := where & ~self.closed).any():
            return
        rows = np.flatnonzero(where)
        text = as_text(cells.gather(rows)).fill_null("")
        shown = text.str.head(_SHOWN_LENGTH)
        shown = shown.zip_with(text.str.len_chars() <= _SHOWN_LENGTH, shown + "...")
        fills = [pl.lit("'" + shown + "'"), *(pl.lit(pl.Series(x[rows])) for x in details)]
        said = pl.format(cause, *fills[: cause.count("{}")])
        self._add(rows, pl.concat_str(pl.lit(f", column {cells.name}: "), said))

    def add_rows(self, causes: Mapping[int, str]) -> None:
        """Mark rows whose fault is in no one column."""
        if causes:
            self._add(np.array([*causes]), ": " + pl.lit(pl.Series([*causes.values()])))

    def close(self, rows: np.ndarray) -> None:
        """Note no more faults in the cells of these invalid rows: those would only be echoes."""
        self.closed = self.closed | rows

    def _add(self, rows: np.ndarray, text: pl.Expr) -> None:
        self.invalid[rows] = True
        found, number = pl.DataFrame({"row": rows}), pl.col("row") + self.first_row
        self._found.append(found.with_columns(text=pl.format("row {}{}", number, text)))

    def messages(self) -> pl.Series:
        """Every fault of each row, or null. Rows are counted from 1, below the header."""
        messages = pl.repeat(None, len(self.invalid), dtype=pl.String, eager=True)
        if not self._found:
            return messages
        by_row = pl.concat(self._found).group_by("row").agg(pl.col("text").str.join("; "))
        by_row = by_row.sort("row")
        return messages.scatter(by_row["row"], by_row["text"])


def as_text(cells: pl.Series) -> pl.Series:
    """A column as it would be typed, with lists separated by `|`."""
    try:
        if isinstance(cells.dtype, pl.List | pl.Array):
            items = cells.cast(pl.List(pl.String)).list.eval(pl.element().fill_null(""))
            return items.list.join("|")
        return cells.cast(pl.String)
    except pl.exceptions.PolarsError:
        return pl.Series(
            cells.name, [None if x is None else str(x) for x in cells.to_list()], pl.String
        )


def only_where(condition: pl.Series | np.ndarray, cells: pl.Series) -> pl.Series:
    """These cells, with null in the other rows."""
    return cells.zip_with(pl.Series(condition), cells.clear(len(cells)))


def said_of(rows: np.ndarray, words: str) -> pl.Series:
    """Return a note that has these words in some rows, and null in the others."""
    return pl.Series([None, words], dtype=pl.String).gather(rows.astype(np.uint32))


def joined(*notes: pl.Series) -> pl.Series:
    """Return each row's notes as one, or null where it has none."""
    together = pl.select(pl.concat_str(notes, separator="; ", ignore_nulls=True))
    return together.to_series().replace("", None)


def one_of(choices: Sequence[str]) -> str:
    """For a message, as in "a, b or c"."""
    return f"{', '.join(choices[:-1])} or {choices[-1]}"
