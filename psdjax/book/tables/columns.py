"""A table's columns by field, each read and checked as a reader asks for it."""

import dataclasses
import functools
from collections import defaultdict
from collections.abc import Callable, Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import NamedTuple

import numpy as np
import polars as pl

from psdjax.book.tables import dates, lists, numbers
from psdjax.book.tables.headers import Header, Schema, key
from psdjax.book.tables.layout import Page
from psdjax.book.tables.lists import Lists
from psdjax.book.tables.problems import Problems, TapeError, as_text, warn
from psdjax.book.tables.sources import Source, read_table
from psdjax.numerics.checks import Range

_SAMPLE = 300  # rows, from which a table's decimal mark is judged
_ANYTHING = numbers.Kind(
    {"%": -2, "bp": -4, "x": 0, **numbers.MONEY.powers}, large=True, money=True
)

YES_OR_NO = dict.fromkeys(("no", "n", "false", "0", "0.0"), 0)
YES_OR_NO |= dict.fromkeys(("yes", "y", "true", "1", "1.0"), 1)


class Style(NamedTuple):
    """What the user says of how their tables are written, or what the whole of one has shown."""

    renames: Mapping[str, str] = {}
    decimal: numbers.Mark | None = None
    date_order: dates.Order | None = None
    marks: numbers.Marks | None = None
    headers: Mapping[str, Header] | None = None


class Columns:
    """A field that the table lacks reads as empty.

    Faults are noted in `problems`, by row, and what is only doubtful in `remarks`. Before it asks
    for numbers, a reader may `assign` columns to other fields and `supply` cells of its own.
    """

    def __init__(self, source: Source, schema: Schema, style: Style, first_row: int = 1) -> None:
        self.style, commas = style, style.decimal == "comma"
        self.schema = dataclasses.replace(schema, renames=style.renames, decimal_comma=commas)
        page = read_table(source, self.schema, first_row)
        if style.renames:
            renames = _right_way_round(style.renames, page.table.columns, schema)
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

    def any_numbers(self, column: pl.Series) -> np.ndarray:
        """Of such a column; NaN where a cell is not one."""
        cells = column.cast(pl.Int8) if column.dtype == pl.Boolean else column
        return numbers.read(cells, _ANYTHING, "", self.marks).values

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
        if (order := self.style.date_order or dates.order_shown(cells)) or self.is_part:
            return order
        # A column that only passes through, such as a date of purchase, can show it too.
        others = (x for x in self.table.head(_SAMPLE) if "date" in x.name.lower())
        return dates.order_shown([*cells, *(x for y in others for x in as_text(y).drop_nulls())])

    def _parse(self, name: str, cells: pl.Series) -> numbers.Parsed:
        kind = self.schema.fields[name].kind
        assert kind is not None
        header = self.headers.get(name, Header(""))
        parsed = numbers.read(cells, kind, header.unit, self.marks)
        if header.guessed_for is None:
            return parsed
        # A bare figure of quite another size is not in the unit that the others suggest.
        own = numbers.read(cells, kind, "", self.marks)
        size, (least, most) = abs(own.values), header.guessed_for
        stray = own.bare & (size != 0) & ((size < least / 2) | (size > most))
        cause = pl.Series([None, "is not in the unit of the rest of its column. Write its unit"])
        faults = cause.gather(stray.astype(np.uint32))
        return parsed._replace(
            values=np.where(stray, np.nan, parsed.values),
            faults=faults if parsed.faults is None else parsed.faults.fill_null(faults),
        )

    def parsed(self, name: str, rows: int | None = None) -> numbers.Parsed:
        """Of all rows, or so many of the first."""
        return self._parse(name, self[name].slice(0, rows))

    def peek(self, name: str) -> np.ndarray:
        """The numbers, unchecked."""
        return self.parsed(name).values

    def _judge(self, name: str, parsed: numbers.Parsed) -> list[tuple[np.ndarray, str]]:
        """The places of the numbers that are not to be believed, and why."""
        field, values = self.schema.fields[name], parsed.values
        low, high = (x.reduce(values, initial=np.nan) for x in (np.fmin, np.fmax))
        points = np.array([low, high, *np.clip([-1e-300, 1e-300], low, high)])

        def beyond(limits: Range | None) -> np.ndarray:
            # A range is an interval but for a hole around 0, so a few points speak for the rest.
            if limits is None or (field.kind is not numbers.COUNT and limits.holds(points).all()):
                return np.zeros(0, int)
            places = np.flatnonzero(~limits.holds(values))
            return places[~np.isnan(values[places])]

        bare, outside = np.broadcast_to(parsed.bare, values.shape), beyond(field.allowed)
        doubted = np.setdiff1d(beyond(field.bare), outside)
        doubted = doubted[bare[doubted]]
        found = [(outside, f"be {field.allowed.wording}")]
        found += [(doubted, field.bare.wording)] if field.bare else []
        count = len(doubted) + bare[outside].sum()
        if field.unsure is not None and count and 2 * count > (bare & ~np.isnan(values)).sum():
            alike = np.setdiff1d(
                np.flatnonzero(bare & (abs(values) >= field.unsure)), [*outside, *doubted]
            )
            found.append((alike, "say its unit, since most of this column looks like percentages"))
        return [(places, cause) for places, cause in found if len(places)]

    def _at(self, rows: np.ndarray) -> np.ndarray:
        where = self.nowhere.copy()
        where[rows] = True
        return where

    def numbers(
        self,
        name: str,
        *,
        required: np.ndarray | bool = False,
        others: np.ndarray | None = None,
        hint: str = "",
    ) -> np.ndarray:
        """NaN where a cell is empty or wrong. The rows `others` hold something else."""
        if name not in self:
            self.refuse(name, self.nowhere | required, "it is empty")
            return np.full(self.table.height, np.nan)
        column = self[name]
        parsed = self._parse(name, column)
        if others is not None:
            parsed = parsed._replace(values=np.where(others, np.nan, parsed.values))
        values, missing = parsed.values, np.isnan(parsed.values)
        if unread := missing.any():
            wrong = missing & self.filled(name)
            unread, usual = wrong.any(), "is not a number" + hint
            causes = (
                pl.repeat(usual, len(values), eager=True)
                if parsed.faults is None
                else parsed.faults.fill_null(usual)
            )
            self.refuse(name, wrong if others is None else wrong & ~others, "{} {}", causes)
            self.refuse(name, missing & ~wrong & required, "it is empty")
        for rows, cause in self._judge(name, parsed):
            self.refuse(name, self._at(rows), "{} must " + cause)
            values, unread = np.where(self._at(rows), np.nan, values), True

        if column.dtype == pl.String and not unread and self._reads_back(name, values):
            self._plain[name] = pl.Series(values, nan_to_null=True)
        elif column.dtype == pl.String and parsed.plain is not None:
            self._rewrite(name, parsed.plain, np.isnan(values))
        self.found[name].append(values)
        return values

    def lists(
        self,
        name: str,
        *,
        longest: int,
        words: tuple[np.ndarray, Callable[[pl.Series], np.ndarray]] | None = None,
    ) -> tuple[Lists, np.ndarray]:
        """A list for each row, and which could not be read.

        `words` has the rows whose items are not numbers, and what makes numbers of those.
        """
        column = self[name]
        splitting = self._splitting.pop(name, None)
        plain = splitting.result() if splitting and self.marks.usual == "point" else None
        items, lengths = plain or lists.split(column)
        bad = lengths > longest
        self.refuse(name, bad, f"{{}} has {{}} entries, and the limit is {longest}", lengths)
        if bad.any():
            items, lengths = items.filter(np.repeat(~bad, lengths)), np.where(bad, 0, lengths)
        parsed = self._parse(name, items)
        found, usual = Lists(parsed.values, lengths), "is not a list of numbers separated by |"
        if words is not None:
            found = found._replace(
                values=np.where(words[0][found.rows()], words[1](items), found.values)
            )
            parsed = parsed._replace(values=found.values)

        unread = np.isnan(found.values)
        if (wrong := found.any(unread)).any():
            causes = pl.Series(
                np.where(
                    self.nowhere if words is None else words[0],
                    "is not a list of ratings separated by |",
                    usual,
                )
            )
            if parsed.faults is not None and len(at := parsed.faults.is_not_null().arg_true()):
                rows, first = np.unique(found.rows()[at], return_index=True)
                causes = causes.scatter(
                    rows, "has an entry that " + parsed.faults.gather(at.gather(first))
                )
            self.refuse(name, wrong, "{} {}", causes)
        field = self.schema.fields[name]
        for places, cause in self._judge(name, parsed):
            rows = np.searchsorted(np.cumsum(lengths), places, "right")
            if field.sure is not None and field.bare is not None and cause == field.bare.wording:
                largest = abs(found.padded(rows, lengths.max())).max(1)
                rows = rows[(largest < field.sure) | (abs(found.values[places]) < 1)]
            self.refuse(name, self._at(rows), "{} must all " + cause)
        if column.dtype == pl.String and parsed.plain is not None:
            self._rewrite(name, lists.joined(parsed.plain, found), wrong)
        self.found[name].append(found)
        return found, bad | wrong

    def meanings(self, name: str, meanings: Mapping[str, int]) -> np.ndarray:
        """What each cell means, whatever its case and spacing; −1 where it is empty or wrong."""
        if name not in self:
            return np.full(self.table.height, -1, np.int8)
        text, keyed = as_text(self[name]), {key(word): code for word, code in meanings.items()}
        if text.len() and text.eq_missing(text[0]).all():
            codes = np.full(text.len(), keyed.get(key(text[0] or ""), -1))
        else:
            known = {x: keyed.get(key(x), -1) for x in text.unique().drop_nulls()}
            codes = (
                text.replace_strict(known, default=-1, return_dtype=pl.Int64)
                .fill_null(-1)
                .to_numpy()
            )
        return codes

    def words(self, name: str, meanings: Mapping[str, int], wording: str) -> np.ndarray:
        """`meanings`, with a fault for each cell that has none."""
        if ((codes := self.meanings(name, meanings)) < 0).any():
            self.refuse(name, (codes < 0) & self.filled(name), f"{{}} must be {wording}")
        return codes

    def dates(
        self, name: str, *, among: np.ndarray | None = None, months: bool = False
    ) -> tuple[np.ndarray, np.ndarray]:
        """The dates, with not-a-time for the rest; and which cells are dates, if unclear ones.

        With `among`, only those rows are looked at, and what is no date is not a fault. With
        `months`, a month with no day stands for its last.
        """
        wanted = among if among is not None and not among.any() else self.filled(name)
        wanted = wanted if among is None else wanted & among
        if not wanted.any():
            return np.full(self.table.height, np.datetime64("NaT", "D")), wanted
        text = as_text(self[name])
        text = text.zip_with(pl.Series(wanted), text.clear(len(text)))
        meanings = [
            (x, *dates.meaning(x, self.date_order), dates.month_end(x) if months else None)
            for x in text.drop_nulls().unique()
        ]
        kinds = {"text": pl.String, "date": pl.Date, "fault": pl.String, "month_end": pl.Date}
        table = pl.DataFrame(meanings, kinds, orient="row")
        table = text.to_frame("text").join(table, "text", "left", maintain_order="left")
        in_months = table["month_end"].is_not_null().to_numpy()
        if count := (in_months & ~self.exempt).sum():
            place = f"Column {self[name].name!r:.60}"
            warn(f"{place} has no day in {{count}} of its dates. The month's last is taken.", count)
        table = table.with_columns(pl.col("date").fill_null(pl.col("month_end")))
        found, unclear = table["date"].to_numpy(), table["fault"].is_not_null().to_numpy()
        self.refuse(name, unclear, "{} {}", table["fault"])
        if among is None:
            self.refuse(
                name, wanted & np.isnat(found) & ~unclear, "{} is not a date such as 2031-06-30"
            )
        if self[name].dtype == pl.String:
            self._rewrite(name, table["date"].cast(pl.String), self.nowhere)
        self.found[name].append(found)
        return found, unclear | ~np.isnat(found)

    def _reads_back(self, name: str, values: np.ndarray) -> bool:
        """Whether these would be believed as they are, under this header."""
        return not self.headers[name].unit and not self._judge(name, numbers.Parsed(values, True))

    def _rewrite(self, name: str, plain: pl.Series, wrong: np.ndarray) -> None:
        before = self._plain.get(name, self[name])
        self._plain[name] = plain.zip_with(plain.is_not_null() & pl.Series(~wrong), before)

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


def _right_way_round(
    renames: Mapping[str, str], headers: Sequence[str], schema: Schema
) -> dict[str, str]:
    """Where both sides of a rename could be a field, the table shows which is its header."""
    there = {key(header) for header in headers}
    return dict(
        (header, field)
        if key(header) not in there and key(field) in there and schema.usual(header)
        else (field, header)
        for field, header in renames.items()
    )


def checked_style(
    renames: Mapping[str, str] | None,
    decimal: object,
    date_order: object,
    schemas: Sequence[Schema],
) -> Style:
    """A rename may be given either way round, as long as only one side is a field."""

    def is_field(name: str) -> bool:
        return any(schema.usual(name) for schema in schemas)

    def is_own_name(name: str) -> bool:
        return any(name in x.fields and not x.fields[name].gentle for x in schemas)

    turned = {}
    for field, header in (renames or {}).items():
        if not is_field(field) or (is_own_name(header) and not is_own_name(field)):
            field, header = header, field
        if not is_field(field):
            raise TapeError(
                f"In --map, neither {header!r} nor {field!r} is a field. Write FIELD=HEADER."
            )
        turned[field] = header
    if len({*turned.values()}) < len(renames or {}):
        raise TapeError("--map gives one column to two fields, or two to one.")
    if decimal not in (None, "point", "comma") or date_order not in (None, "dmy", "mdy"):
        raise TapeError('decimal must be "point" or "comma", and date_order "dmy" or "mdy".')
    return Style(turned, decimal, date_order)
