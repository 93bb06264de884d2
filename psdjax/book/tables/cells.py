"""A table's cells by field, as they are written or as a reader has supplied them."""

import dataclasses
import functools
from collections import defaultdict
from collections.abc import Callable, Mapping
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import polars as pl

from psdjax.book.tables import dates, lists, numbers
from psdjax.book.tables.headers import Header, Schema, key
from psdjax.book.tables.layout import Page
from psdjax.book.tables.lists import Lists
from psdjax.book.tables.problems import Problems, TapeError, as_text, warn
from psdjax.book.tables.sources import Source, read_table
from psdjax.book.tables.style import Style, renames_for

_SAMPLE = 300  # rows, from which a table's decimal mark is judged


class Cells:
    """A field that the table lacks reads as empty.

    Faults are noted in `problems`, by row, and what is only doubtful in `remarks`. Before it asks
    for numbers, a reader may `assign` columns to other fields and `supply` cells of its own.
    """

    def __init__(self, source: Source, schema: Schema, style: Style, first_row: int = 1) -> None:
        self.style, commas = style, style.decimal == "comma"
        self.schema = dataclasses.replace(schema, renames=style.renames, decimal_comma=commas)
        page = read_table(source, self.schema, first_row)
        if style.renames:
            renames = renames_for(page, schema, style)
            self.schema = dataclasses.replace(self.schema, renames=renames)
        self.headers = dict(style.headers or self.schema.match(page.table.columns))
        self.found: dict[str, list[np.ndarray | Lists]] = defaultdict(list)  # what each was read as
        self.written: set[str] = set()  # the headers of the columns that `supply` wrote in
        self._open(page, first_row)

        # Splitting lists is half the work of a large table, and the rest can go on meanwhile.
        pool = ThreadPoolExecutor(2)
        listed = (name for name in self.headers if schema.fields[name].in_lists)
        self._splitting = {name: pool.submit(lists.split_plain, self[name]) for name in listed}
        pool.shutdown(wait=False)

    def _open(self, page: Page, first_row: int) -> None:
        self.page, self.table = page, page.table
        self.problems, self.remarks = (Problems(page.table.height, first_row) for _ in range(2))
        self.problems.add_rows(page.broken)
        self.nowhere = np.zeros(page.table.height, bool)
        self._filled: dict[str, np.ndarray] = {}
        self._plain: dict[str, pl.Series] = {}
        self._read_as: dict[str, pl.Series] = {}
        self._splitting = {}

    @property
    def is_part(self) -> bool:
        """Whether these are some rows of a streamed table, whose headers are already settled."""
        return self.style.headers is not None

    def nothing(self) -> pl.Series:
        """A column of text with every cell null."""
        return pl.Series(dtype=pl.String).clear(self.table.height)

    def keep(self, rows: np.ndarray) -> None:
        """Leave the other rows out, before anything is read or supplied."""
        self._open(self.page.only(rows), self.problems.first_row)

    def assign(self, name: str, header: Header | None) -> None:
        """Take another column for a field, or none."""
        self._forget(name)
        self._read_as.pop(name, None)
        if header is None:
            del self.headers[name]
        else:
            self.headers[name] = header

    def _forget(self, name: str) -> None:
        self._filled.pop(name, None)
        self._splitting.pop(name, None)

    def supply(self, name: str, cells: pl.Series, *, write: bool = False) -> None:
        """Read these cells of text, where they are not null, in place of the table's.

        A field that has no column gets one. A column of the user's keeps its own cells in the
        output, unless `write` is set.
        """
        # All parts of a streamed table must come out with the same columns.
        if cells.null_count() == len(cells) and not (self.is_part and (write or name not in self)):
            return
        if name not in self:
            taken, field = {key(x) for x in self.table.columns}, self.schema.fields[name]
            names = [name, *(x.strip().replace(" ", "_") for x in field.aliases.split(",") if x)]
            self.headers[name] = Header(next((x for x in names if key(x) not in taken), name + "_"))
            self.table = self.table.with_columns(cells.alias(self.headers[name].text))
        text = self.headers[name].text
        if write or text not in self.page.table.columns:
            merged = cells.fill_null(as_text(self.table[text]))
            self.table = self.table.with_columns(merged.alias(text))
            self.written.add(text)
        if name in self._read_as or text not in self.written:
            self._read_as[name] = cells.fill_null(as_text(self[name])).alias(text)
        self._forget(name)

    def read_as(self, name: str, cells: pl.Series) -> None:
        """As `supply`, but the output never has these cells, even in a column that is added."""
        if name not in self:
            self.headers[name] = Header(name)
            self.table = self.table.with_columns(self.nothing().alias(name))
        self._read_as[name] = cells.fill_null(as_text(self[name])).alias(self[name].name)
        self._forget(name)

    def ignore(self, name: str, rows: np.ndarray) -> None:
        """Read these rows' cells as empty."""
        if (rows := rows & self.filled(name)).any():
            self._read_as[name] = self[name].clone().scatter(np.flatnonzero(rows), None)
            self._forget(name)

    def spelled(self, name: str, values: np.ndarray) -> pl.Series:
        """Text that reads as these numbers in a field's column, whatever its unit and its mark."""
        field, stated = self.schema.fields[name], self.headers.get(name, Header("")).unit
        assert field.kind is not None
        if np.isnan(values).all():
            return pl.Series(dtype=pl.String).clear(len(values))
        unit, power = next(iter(field.kind.powers.items()), ("", 0))
        bare = np.full(len(values), not stated)
        bare &= True if field.bare is None else field.bare.holds(values)
        text = pl.Series(np.where(bare, values, values / 10.0**power), nan_to_null=True)
        text = text.round_sig_figs(14).cast(pl.String).str.strip_suffix(".0")
        text = text.zip_with(pl.Series(bare), text + unit)
        own = as_text(self[name].head(_SAMPLE)).drop_nulls() if name in self else ()
        mark = numbers.usual_mark(map(numbers.parse, own), 0.5)[0]
        mark = self.marks.usual if self.marks.stated else mark or self.marks.usual
        return text.str.replace(".", ",", literal=True) if mark == "comma" else text

    def require(self, *names: str, offer: str = "") -> None:
        """`offer` is another remedy for a column that is missing."""
        self.schema.require(names, self.headers, self.table.columns, offer)

    def __contains__(self, name: str) -> bool:
        return name in self.headers

    def __getitem__(self, name: str) -> pl.Series:
        if name in self._read_as:
            return self._read_as[name]
        if name in self:
            return self.table.get_column(self.headers[name].text)
        return pl.repeat(None, self.table.height, dtype=pl.Float64, eager=True).alias(name)

    def other(self, name: str) -> pl.Series:
        return named_column(self.table, self.headers, name, self.schema.title)

    @property
    def exempt(self) -> np.ndarray:
        """The rows that are not of the table's kind, and so can have no fault."""
        return self.nowhere if self.problems.exempt is None else self.problems.exempt

    @property
    def sound(self) -> np.ndarray:
        """The rows that are of its kind and have no fault so far."""
        return ~(self.problems.invalid | self.exempt)

    def filled(self, name: str) -> np.ndarray:
        if name in self and name not in self._filled:
            self._filled[name] = ~numbers.is_empty(self[name])
        return self._filled.get(name, self.nowhere)

    def refuse(
        self, name: str, where: np.ndarray, cause: str, *details: np.ndarray | pl.Series
    ) -> None:
        """Mark rows as invalid. `cause` has a `{}` for the cell, and one for each detail."""
        if where.any():
            self.problems.add(where, self[name], cause, *details)

    def remark(
        self,
        name: str,
        where: np.ndarray,
        cause: str,
        *details: np.ndarray | pl.Series,
        warning: str = "",
    ) -> None:
        """As `refuse`, but the rows stay valid. `warning` sums them up, with their `{count}`."""
        if (where := where & ~self.exempt).any():
            cells = self.table[self.headers[name].text] if name in self else self[name]
            self.remarks.add(where, cells, cause, *details)
            if warning:
                warn(warning, where.sum())

    def _texts(self, wanted: Callable[[str], object], rows: int | None = None) -> list[str]:
        """The distinct cells of text in these fields."""
        columns = (self[name].slice(0, rows) for name in self.headers if wanted(name))
        return [
            x
            for column in columns
            if column.dtype == pl.String
            for x in column.drop_nulls().unique()
        ]

    @functools.cached_property
    def marks(self) -> numbers.Marks:
        if self.style.marks or self.style.decimal:
            return self.style.marks or numbers.Marks(self.style.decimal, stated=True)
        cells = self._texts(lambda name: self.schema.fields[name].kind, _SAMPLE)
        if not self.page.semicolons and not any("," in cell for cell in cells):
            return numbers.Marks("point")
        items = (numbers.parse(item) for cell in cells for item in cell[:200].split("|"))
        usual, commas = numbers.usual_mark(items, 0.9)
        return numbers.Marks(usual if commas or self.page.semicolons else "point")

    @functools.cached_property
    def date_order(self) -> dates.Order | None:
        cells = self._texts(lambda name: self.schema.fields[name].dated)
        cells = [x for x in cells if len(x) > 5]
        order = self.style.date_order or dates.order_shown(cells) or self.page.date_order
        if order or self.is_part:
            return order
        # A column that only passes through, such as a date of purchase, can show it too.
        others = (x for x in self.table.head(_SAMPLE) if "date" in x.name.lower())
        return dates.order_shown([*cells, *(x for y in others for x in as_text(y).drop_nulls())])

    def plain(self) -> pl.DataFrame:
        """The table, with decimal points and ISO dates. Bad cells are kept as they were."""
        return self.table.with_columns(
            x.alias(self.headers[name].text)
            for name, x in self._plain.items()
            if name not in self._read_as
        )

    def refuse_all_if_any(self) -> None:
        """For a table that is of no use with a row missing."""
        if not self.table.height:
            raise TapeError(f"The {self.schema.title} has no rows.")
        if self.problems.invalid.any():
            raise TapeError(
                f"In the {self.schema.title}, {self.problems.messages().drop_nulls()[0]}."
            )


def named_column(
    table: pl.DataFrame, headers: Mapping[str, Header], name: str, title: str
) -> pl.Series:
    """A column that the user names, by its header or by its field."""
    alike = [header for header in table.columns if key(header) == key(name)]
    if name in table.columns or len(alike) == 1:
        return table[name if name in table.columns else alike[0]]
    if name in headers:
        return table[headers[name].text]
    raise TapeError(f"The {title} has no column {name!r:.60}.")
