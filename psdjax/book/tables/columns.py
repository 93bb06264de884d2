"""A table's columns by field, each read and checked as a reader asks for it."""

from collections.abc import Callable, Mapping

import numpy as np
import polars as pl

from psdjax.book.tables import dates, lists, numbers
from psdjax.book.tables.cells import Cells
from psdjax.book.tables.headers import Header, key
from psdjax.book.tables.lists import Lists
from psdjax.book.tables.problems import Routine, as_text, only_where, warn
from psdjax.numerics.arrays.declarations import Range

_ANYTHING = numbers.Kind(
    {"%": -2, "bp": -4, "x": 0, **numbers.MONEY.powers}, large=True, money=True
)

YES_OR_NO = dict.fromkeys(("no", "n", "false", "0", "0.0"), 0)
YES_OR_NO |= dict.fromkeys(("yes", "y", "true", "1", "1.0"), 1)


class Columns(Cells):
    """The cells as numbers, lists, words or dates, with a fault for each that is none."""

    def any_numbers(self, column: pl.Series) -> np.ndarray:
        """Of such a column; NaN where a cell is not one."""
        cells = column.cast(pl.Int8) if column.dtype == pl.Boolean else column
        return numbers.read(cells, _ANYTHING, "", self.marks).values

    def parse(self, name: str, cells: pl.Series) -> numbers.Parsed:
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

    def parsed(self, name: str) -> numbers.Parsed:
        """Return a field's numbers, unchecked, with those that were derived in their places."""
        if name not in self:
            return numbers.Parsed(np.full(self.table.height, np.nan), True)
        if name not in self._parsed:
            parsed = self.parse(name, self[name])
            if (derived := self.derived.get(name)) is not None:
                rows = derived.lengths > 0
                single = np.where(derived.lengths == 1, derived.first(), np.nan)
                parsed = parsed._replace(
                    values=np.where(rows, single, parsed.values), bare=parsed.bare & ~rows
                )
            self._parsed[name] = parsed
        return self._parsed[name]

    def has_lists(self, name: str) -> bool:
        """Return whether some row has a list for this field, and not one number."""
        is_derived_list = name in self.derived and (self.derived[name].lengths > 1).any()
        return bool(is_derived_list) or lists.has_lists(self[name])

    def peek(self, name: str) -> np.ndarray:
        """The numbers, unchecked."""
        return self.parsed(name).values

    def dashes(self, name: str) -> np.ndarray:
        """Return the cells that hold only a dash, perhaps after a currency's sign."""
        if self[name].dtype != pl.String:
            return self.nowhere
        return self[name].str.contains(r"^[^\d]{0,4}[-–—]+\s*$").fill_null(False).to_numpy()

    def amounts(self, name: str) -> np.ndarray:
        """Return a field's sums of money, unchecked. In accounts, a dash stands for nil."""
        return np.where(self.dashes(name), 0.0, self.peek(name))

    def _judge(self, name: str, parsed: numbers.Parsed) -> list[tuple[np.ndarray, str]]:
        """The places of the numbers that are not to be believed, and why."""
        field, values = self.schema.fields[name], parsed.values
        low, high = (x.reduce(values, initial=np.nan) for x in (np.fmin, np.fmax))
        points = np.array([low, high, *np.clip([-1e-300, 1e-300], low, high)])

        def beyond(limits: Range | None) -> np.ndarray:
            if limits is None:
                return np.zeros(0, int)
            # Most ranges are an interval, perhaps with a hole around 0. If the two extremes and the
            # points nearest to 0 are within such a range, all the values are. That is not so for a
            # range with other gaps, or for a count, which may allow only a few whole numbers.
            has_gaps = limits.has_gaps or field.kind is numbers.COUNT
            if not has_gaps and limits.holds(points).all():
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
        column, parsed = self[name], self.parsed(name)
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

        is_text = column.dtype == pl.String or self._to_write.get(name, self.nowhere).any()
        if is_text and not unread and self._reads_back(name, values):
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
        of_words: str = "ratings",
    ) -> tuple[Lists, np.ndarray]:
        """A list for each row, and which could not be read.

        `words` has the rows whose items are not numbers, and what makes numbers of those.
        """
        column = self[name]
        if name in self.derived:
            column = only_where(~self.is_derived(name), column)
        splitting = self._splitting.pop(name, None)
        plain = splitting.result() if splitting and self.marks.usual == "point" else None
        items, lengths = plain or lists.split(column)
        bad = lengths > longest
        self.refuse(name, bad, f"{{}} has {{}} entries, and the limit is {longest}", lengths)
        if bad.any():
            items, lengths = items.filter(np.repeat(~bad, lengths)), np.where(bad, 0, lengths)
        parsed = self.parse(name, items)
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
                    f"is not a list of {of_words} separated by |",
                    usual,
                )
            )
            if parsed.faults is not None and len(at := parsed.faults.is_not_null().arg_true()):
                rows, first = np.unique(found.rows()[at], return_index=True)
                causes = causes.scatter(
                    rows, "has an entry that " + parsed.faults.gather(at.gather(first))
                )
            self.refuse(name, wrong, "{} {}", causes)
        self._judge_lists(name, found, parsed.bare)
        if column.dtype == pl.String and parsed.plain is not None:
            self._rewrite(name, lists.joined(parsed.plain, found), wrong)
        if (derived := self.derived.get(name)) is not None:
            self._judge_lists(name, derived, bare=False)
            found = found.overlaid(derived)
        self.found[name].append(found)
        return found, bad | wrong

    def _judge_lists(self, name: str, entries: Lists, bare: np.ndarray | bool) -> None:
        field = self.schema.fields[name]
        for places, cause in self._judge(name, numbers.Parsed(entries.values, bare)):
            rows = np.searchsorted(np.cumsum(entries.lengths), places, "right")
            if field.sure is not None and field.bare is not None and cause == field.bare.wording:
                largest = abs(entries.padded(rows, entries.lengths.max())).max(1)
                rows = rows[(largest < field.sure) | (abs(entries.values[places]) < 1)]
            self.refuse(name, self._at(rows), "{} must all " + cause)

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
        text = only_where(wanted, as_text(self[name]))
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
            taken = "The month's last is taken."
            warn(Routine(f"{place} has no day in {{count}} of its dates. {taken}"), count)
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
