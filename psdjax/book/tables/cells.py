"""A table's cells by field, with the values that a reader has derived or assumed beside them."""

import dataclasses
import enum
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
from psdjax.book.tables.problems import Problems, Routine, TapeError, as_text, only_where, warn
from psdjax.book.tables.sources import Source, read_table
from psdjax.book.tables.style import Style, renames_for

_SAMPLE = 300  # rows, from which a table's decimal mark is judged
_DIGITS = 14


class Origin(enum.Enum):
    """Where a value came from, if it was not read from its own cell."""

    DERIVED = "from the table's other cells. It is written out only in a column that is added."
    SUPPLIED = "from its borrower's financials or other rows. It is written out, and recorded."
    ASSUMED = "from the user's options. It is written out, so that a result can be priced again."
    TRIAL = "from the program, as a stand-in or the start of a fit. It is never written out."


class Cells:
    """The cells of one table, by the fields that its columns hold. A missing field reads as empty.

    Faults are noted in `problems`, by row, and what is only doubtful in `remarks`. Before it asks
    for numbers, a reader may `assign` columns to other fields, `supply` words and `derive`
    numbers. Those stay numbers, and are spelled only for a message or for the output.

    Attributes:
        derived: For some fields, the numbers that stand in place of each row's cell, if any do.
        assumed: For some fields, the rows whose value is an assumption.
        supplied: For some fields, the rows whose value has the origin `SUPPLIED`.
        written: The headers of the columns whose output has more than the user's own cells.
        claimed: The headers of columns that hold no field, but that the caller reads itself.
        found: What each field was read as, for `check` to show.
    """

    def __init__(self, source: Source, schema: Schema, style: Style, first_row: int = 1) -> None:
        self.style, commas = style, style.decimal == "comma"
        self.schema = dataclasses.replace(schema, renames=style.renames, decimal_comma=commas)
        page = read_table(source, self.schema, first_row)
        if style.renames:
            renames = renames_for(page, schema, style)
            self.schema = dataclasses.replace(self.schema, renames=renames)
        self.headers = dict(style.headers or self.schema.match(page.table.columns))
        self.found: dict[str, list[np.ndarray | Lists]] = defaultdict(list)
        self.written: set[str] = set()
        self.claimed: set[str] = set()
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
        self._parsed: dict[str, numbers.Parsed] = {}
        self._splitting = {}
        self.derived: dict[str, Lists] = {}
        self.assumed: dict[str, np.ndarray] = {}
        self.supplied: dict[str, np.ndarray] = {}
        self._to_write: dict[str, np.ndarray] = {}  # the rows of `derived` that the output has

    @property
    def is_part(self) -> bool:
        """Whether these are some rows of a streamed table, whose headers are already settled."""
        return self.style.headers is not None

    def nothing(self) -> pl.Series:
        """A column of text with every cell null."""
        return pl.Series(dtype=pl.String).clear(self.table.height)

    def keep(self, rows: np.ndarray) -> None:
        """Leave the other rows out, before any is checked and before numbers are derived."""
        table, read_as = self.table, self._read_as
        self._open(self.page.only(rows), self.problems.first_row)
        self.table = table.filter(rows)
        self._read_as = {name: cells.filter(rows) for name, cells in read_as.items()}

    def is_mapped(self, name: str) -> bool:
        """Return whether the user has said which column holds this field."""
        return any((self.schema.usual(x) or [None])[0] == name for x in self.schema.renames)

    def assign(self, name: str, header: Header | None) -> None:
        """Take another column for a field, or none."""
        self._forget(name)
        for by_field in (self._read_as, self.derived, self._to_write, self._plain):
            by_field.pop(name, None)
        if header is None:
            del self.headers[name]
        else:
            self.headers[name] = header

    def _forget(self, name: str) -> None:
        self._filled.pop(name, None)
        self._parsed.pop(name, None)
        self._splitting.pop(name, None)

    def _make_room(self, name: str, rows: np.ndarray, origin: Origin) -> bool | None:
        """Get a field's column ready for new values, and return whether the output will have them.

        Returns None if there is nothing to do.
        """
        # All parts of a streamed table must come out with the same columns.
        is_always_written = origin in (Origin.ASSUMED, Origin.SUPPLIED)
        changes_columns = is_always_written or name not in self
        if not rows.any() and not (self.is_part and changes_columns) and origin is not Origin.TRIAL:
            return None
        if name not in self:
            taken, field = {key(x) for x in self.table.columns}, self.schema.fields[name]
            names = [name, *(x.strip().replace(" ", "_") for x in field.aliases.split(",") if x)]
            self.headers[name] = Header(next((x for x in names if key(x) not in taken), name + "_"))
            self.table = self.table.with_columns(self.nothing().alias(self.headers[name].text))
        self._forget(name)
        if is_always_written:
            record = self.assumed if origin is Origin.ASSUMED else self.supplied
            record[name] = rows | record.get(name, False)
        text = self.headers[name].text
        is_added = text not in self.page.table.columns
        if is_written := is_always_written or (is_added and origin is Origin.DERIVED):
            self.written.add(text)
        return is_written

    def supply(self, name: str, cells: pl.Series, origin: Origin = Origin.DERIVED) -> None:
        """Read these cells of text, where they are not null, in place of the table's."""
        is_written = self._make_room(name, cells.is_not_null().to_numpy(), origin)
        if is_written is None:
            return
        text = self.headers[name].text
        if name in self._read_as or not is_written:
            self._read_as[name] = cells.fill_null(as_text(self[name])).alias(text)
        if is_written:
            merged = cells.fill_null(as_text(self.table[text]))
            self.table = self.table.with_columns(merged.alias(text))

    def derive(
        self, name: str, values: np.ndarray | Lists, origin: Origin = Origin.DERIVED
    ) -> None:
        """Take these numbers, in the field's own unit, in place of the cells of their rows.

        A row whose number is NaN, or whose list is empty, keeps what it has.
        """
        new = values if isinstance(values, Lists) else Lists.singles(values)
        # Arithmetic leaves noise in the last digits, which a result that is read back would lose.
        new = new._replace(values=pl.Series(new.values).round_sig_figs(_DIGITS).to_numpy())
        has_value = new.lengths > 0
        if (is_written := self._make_room(name, has_value, origin)) is None:
            return
        if name in self._plain and self._plain[name].dtype.is_float() and is_written:
            # The column has been read already, and its numbers are what will be written.
            self._plain[name] = pl.Series(new.first(), nan_to_null=True).fill_null(
                self._plain[name]
            )
        if name in self.derived:
            new = self.derived[name].overlaid(new)
        self.derived[name] = new
        self._to_write[name] = np.where(has_value, is_written, self._to_write.get(name, False))

    def is_derived(self, name: str) -> np.ndarray:
        """Return the rows in which a number that was derived or assumed stands for the cell."""
        return self.derived[name].lengths > 0 if name in self.derived else self.nowhere

    def read_as(self, name: str, cells: pl.Series) -> None:
        """Read these cells in place of the table's, and never write them out."""
        self.supply(name, cells, Origin.TRIAL)

    def ignore(self, name: str, rows: np.ndarray) -> None:
        """Read these rows' cells as empty."""
        if (rows := rows & self.filled(name)).any():
            self._read_as[name] = self[name].clone().scatter(np.flatnonzero(rows), None)
            if name in self.derived:
                kept = np.where(rows, 0, np.inf)
                self.derived[name] = self.derived[name].sliced(np.arange(len(rows)), 0, kept)
            self._forget(name)

    def _spelled(self, name: str, mark: numbers.Mark | None = "point") -> pl.Series:
        """Return text that reads as a field's derived numbers, under that field's own header."""
        field, values = self.schema.fields[name], self.derived[name].values
        assert field.kind is not None
        unit, power = next(iter(field.kind.powers.items()), ("", 0))
        bare = np.full(len(values), not self.headers[name].unit)
        bare &= True if field.bare is None else field.bare.holds(values)
        text = pl.Series(np.where(bare, values, values / 10.0**power))
        text = text.round_sig_figs(_DIGITS).cast(pl.String).str.strip_suffix(".0")
        text = text.zip_with(pl.Series(bare), text + unit)
        text = text.str.replace(".", ",", literal=True) if mark == "comma" else text
        return lists.joined(text, self.derived[name]).alias(self.headers[name].text)

    def shown(self, name: str) -> pl.Series:
        """Return a field's cells for a person to read, with derived numbers spelled out."""
        if name not in self.derived:
            return self[name]
        return self._spelled(name).fill_null(as_text(self[name]))

    def written_out(self, name: str) -> pl.Series:
        """Return a field's column as the output has it: with decimal points and ISO dates.

        A column in which some cell is read as something else is left as the user wrote it.
        """
        cells = self.table[self.headers[name].text]
        rows = self._to_write.get(name, self.nowhere)
        is_left = self._is_left_as_written(name)
        if not is_left and name in self._plain:
            cells = self._plain[name].alias(cells.name)
            if cells.dtype.is_float():  # which has every number, whatever its origin
                return cells
        if not rows.any():
            return cells
        mark: numbers.Mark | None = "point"
        if is_left:  # one column must not have two decimal marks
            sample = as_text(cells.head(_SAMPLE)).drop_nulls()
            mark = numbers.usual_mark(map(numbers.parse, sample), 0.5)[0]
            mark = self.marks.usual if self.marks.stated else mark or self.marks.usual
        return only_where(rows, self._spelled(name, mark)).fill_null(as_text(cells))

    def require(self, *names: str, offer: str = "") -> None:
        """`offer` is another remedy for a column that is missing."""
        headers = [x for x in self.table.columns if x not in self.claimed]
        self.schema.require(names, self.headers, headers, offer)

    def __contains__(self, name: str) -> bool:
        return name in self.headers

    def __getitem__(self, name: str) -> pl.Series:
        if name in self._read_as:
            return self._read_as[name]
        if name in self:
            return self.table.get_column(self.headers[name].text)
        return pl.repeat(None, self.table.height, dtype=pl.Float64, eager=True).alias(name)

    def other(self, name: str) -> pl.Series:
        """Return a column that the user names, with whatever has been filled into it."""
        cells = named_column(self.table, self.headers, name, self.schema.title)
        filled = [x for x in self.derived if self.headers[x].text == cells.name]
        return self.written_out(filled[0]) if filled else cells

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
            self._filled[name] = ~numbers.is_empty(self[name]) | self.is_derived(name)
        return self._filled.get(name, self.nowhere)

    def refuse(
        self, name: str, where: np.ndarray, cause: str, *details: np.ndarray | pl.Series
    ) -> None:
        """Mark rows as invalid. `cause` has a `{}` for the cell, and one for each detail."""
        if where.any():
            self.problems.add(where, self.shown(name), cause, *details)

    def remark(
        self,
        name: str,
        where: np.ndarray,
        cause: str,
        *details: np.ndarray | pl.Series,
        warning: str = "",
        is_routine: bool = False,
    ) -> None:
        """As `refuse`, but the rows stay valid. `warning` sums them up, with their `{count}`."""
        if (where := where & ~self.exempt).any():
            cells = self.other(self.headers[name].text) if name in self else self[name]
            self.remarks.add(where, cells, cause, *details)
            if warning:
                warn(Routine(warning) if is_routine else warning, where.sum())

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

    @property
    def rewritten(self) -> set[str]:
        """The fields whose columns the output has with decimal points, whatever the table had."""
        return {x for x in {*self._plain, *self._to_write} if not self._is_left_as_written(x)}

    def _is_left_as_written(self, name: str) -> bool:
        is_unwritten = self.is_derived(name) & ~self._to_write.get(name, self.nowhere)
        return name in self._read_as or bool(is_unwritten.any())

    def plain(self) -> pl.DataFrame:
        """The table, with decimal points and ISO dates. Bad cells are kept as they were."""
        return self.table.with_columns(map(self.written_out, {*self._plain, *self._to_write}))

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
