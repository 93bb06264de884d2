"""Find the table on a page: under any title, and without its blank rows, totals and footnotes."""

from collections import Counter
from collections.abc import Mapping, Sequence
from types import MappingProxyType
from typing import Any, NamedTuple

import numpy as np
import polars as pl

from psdjax.book.tables.dates import Order
from psdjax.book.tables.headers import Schema
from psdjax.book.tables.numbers import CURRENCY, is_empty, parse
from psdjax.book.tables.problems import Routine, TapeError, as_text, only_where, warn

HEADER_ROWS = 100
"""The header must be among this many first rows."""

MOST_COLUMNS = 4096
OWN_SHEET = "psdjax"
EXTRA_SHEETS = (
    *("positions", "calibration", "unobservable_inputs", "currencies"),
    *("tie_out", "totals", "groups", "run"),
)
SHEET_ROWS = 2**20 - 1  # below a header
LONGEST_CELL = 32_767  # as in a spreadsheet

_TOTAL = (
    r"(?i)^\W*(?:(?:grand|sub|portfolio|book)[ -]?)?(?:totals?|sum|(?:weighted )?(?:average|avg))\b"
)
_SIGN = rf"(?i)^(?:{CURRENCY}|[%()])+$"
_ONLY_TOTAL = _TOTAL + r"(?: (?:loans|portfolio|book)| ?\(.*\))?\W*$"


class Total(NamedTuple):
    """A row that adds others up."""

    rows_below: int  # of those that the page has kept
    cells: tuple[str | None, ...]


class Page(NamedTuple):
    """A table as it was found."""

    table: pl.DataFrame
    how: str  # for `psdjax check`
    broken: Mapping[int, str] = MappingProxyType({})  # the rows that were so in the file, and why
    semicolons: bool = False
    title: str = ""  # all that is above the header
    is_laid_out: bool = False  # for people to read, and so perhaps with headings and totals
    # These two come from a row of units: each header's new name, and the order of its dates.
    with_units: Mapping[str, str] = MappingProxyType({})
    date_order: Order | None = None
    totals: tuple["Total", ...] = ()  # the rows that were left out as such
    is_text_file: bool = False
    # By header, the cells of text that a workbook had as numbers or dates.
    were_typed: Mapping[str, set[str]] = MappingProxyType({})

    def only(self, keep: np.ndarray) -> "Page":
        moved = np.cumsum(keep) - 1
        broken = {int(moved[row]): cause for row, cause in self.broken.items() if keep[row]}
        return self._replace(table=self.table.filter(keep), broken=broken)


def header_among(rows: Sequence[Sequence[Any]], schema: Schema) -> tuple[int, int]:
    """How many fields the likeliest header names, and its place."""
    check_width(max(map(len, rows), default=0))
    scores = []
    for row in rows[:HEADER_ROWS]:
        scores.append(schema.score(row))
        if scores[-1] > len(schema.core):
            break
    if max(scores, default=0) > 1:
        return max(scores), scores.index(max(scores))
    widths = [sum(bool(str(x or "").strip()) for x in row) for row in rows[: len(scores)]]
    first = next((k for k, row in enumerate(rows) if any(str(x or "").strip() for x in row)), 0)
    # A small table may name only one field. Its header is then at least wider than its title.
    named_one = (k for k, score in enumerate(scores) if score and widths[k] > widths[first])
    return 0, first if first >= len(scores) or scores[first] else next(named_one, first)


def check_width(columns: int) -> None:
    if columns > MOST_COLUMNS:
        raise TapeError(f"it has {columns:,} columns, and the limit is {MOST_COLUMNS:,}")


def named(table: pl.DataFrame, header: Sequence[str | None]) -> pl.DataFrame:
    """With this header, and without the columns that have neither a name nor a cell."""
    table, header = _without_spans(table, header)
    names = {
        column.name: name if name and name.strip() else f"column_{place}"
        for place, (column, name) in enumerate(zip(table, header, strict=True), 1)
        if (name and name.strip()) or not is_empty(column).all()
    }
    refuse_repeats([*names.values()])
    return pl.DataFrame([table[old].alias(new) for old, new in names.items()])


def _without_spans(
    table: pl.DataFrame, header: Sequence[str | None]
) -> tuple[pl.DataFrame, list[str | None]]:
    """Join the columns that one header spans, as a filing's does a currency's sign and a figure.

    Such a header is either repeated above each of its columns, or stands above the first alone.
    """
    columns: list[pl.Series] = []
    names: list[str | None] = []
    for column, name in zip(table, header, strict=True):
        before, joined = names[-1] if names else None, None
        is_unnamed = not (name or "").strip()
        if before and not parse(before) and (name == before or is_unnamed):
            joined = _joined(columns[-1], column, needs_a_sign=is_unnamed)
        if joined is None:
            columns.append(column)
            names.append(name)
        else:
            columns[-1] = joined
    return pl.DataFrame(columns), names


def _joined(left: pl.Series, right: pl.Series, *, needs_a_sign: bool) -> pl.Series | None:
    """Return two columns as one, unless some row has different figures or words in both."""
    if right.null_count() == len(right):
        return None if needs_a_sign else left
    first, second = (as_text(x).str.strip_chars().replace("", None) for x in (left, right))
    second = only_where(second.ne_missing(first), second)  # a merged cell is often repeated
    has_sign = first.str.contains(_SIGN + r"|\+$") | second.str.contains(_SIGN)
    if not (has_sign | first.is_null() | second.is_null()).all() or (
        needs_a_sign and not has_sign.any()
    ):
        return None
    joined = pl.select(pl.concat_str(first, second, ignore_nulls=True)).to_series()
    return joined.replace("", None).alias(left.name)


def refuse_repeats(header: Sequence[str]) -> None:
    for name, count in Counter(header).items():
        if count > 1 and parse(name):
            raise TapeError("it has no header row, or none with the usual names")
        if count > 1:
            raise TapeError(f"{count} columns are named {name!r}. Rename or remove all but one")


def check_cells(table: pl.DataFrame, first_row: int = 1) -> None:
    check_width(table.width)
    for column in table.select(pl.col(pl.String)):
        if (column.str.len_bytes() > LONGEST_CELL).any():
            lengths = column.str.len_chars().fill_null(0).to_numpy()
            if lengths.max() > LONGEST_CELL:
                place = f"row {lengths.argmax() + first_row}, column {column.name:.60}"
                limit = f"the limit is {LONGEST_CELL:,}"
                raise TapeError(f"{place}, has {lengths.max():,} characters, and {limit}")


def without_extras(page: Page, schema: Schema, *, has_foot: bool = True) -> Page:
    """Leave out blank rows, repeats of the header, totals, and notes at the foot."""
    page, table = page._replace(is_laid_out=True), page.table
    core = [name for name in table.columns if (schema.meaning(name) or [None])[0] in schema.core]
    core = core or [name for name in table.columns if schema.likely(name) in schema.core]
    core = core if schema.core else table.columns
    if not core or not table.height:
        return page

    def suspect(column: pl.Series) -> pl.Series:
        if column.dtype != pl.String:
            return column.is_null()
        return (
            (column == column.name) | (column.str.len_bytes() < 2) | column.str.starts_with(" ")
        ).fill_null(True)

    places = (
        pl.DataFrame([suspect(table[name]) for name in core])
        .select(pl.any_horizontal(pl.all()))
        .to_series()
        .arg_true()
    )
    if not len(places):
        return page
    rows = pl.DataFrame([as_text(x).str.strip_chars().replace("", None) for x in table[places]])
    filled = rows.select(pl.sum_horizontal(pl.all().is_not_null())).to_series().to_numpy()
    lacking = sum(is_empty(rows[name]).astype(int) for name in core) + np.zeros(len(places), int)
    label = rows.select(pl.coalesce(pl.all()).fill_null("")).to_series()
    repeats = np.all([(rows[name] == name.strip()).fill_null(False).to_numpy() for name in core], 0)
    totals = label.str.contains(_ONLY_TOTAL).to_numpy() & (lacking > 0)
    # A borrower's name may begin with Total too, but then has no figures or has more words.
    has_figures, texts = (
        rows.select(pl.sum_horizontal(pl.all().str.contains(x))).to_series().to_numpy()
        for x in (r"^\P{L}*(?:\p{L}{1,3}\P{L}*)?\d", r"\p{L}{4}")
    )
    is_sum = (has_figures > 0) & (texts < 2) & (2 * lacking > len(core))
    totals |= label.str.contains(_TOTAL).to_numpy() & is_sum

    keep, at = np.ones(table.height, bool), places.to_numpy()
    keep[at[(filled == 0) | repeats | totals]] = False
    prose = np.zeros(table.height, bool)
    prose[at] = (filled == 1) & label.str.contains(r"\p{L}.*(?: .* |:)|^[*#`]").to_numpy()
    last = max(np.flatnonzero(keep & ~prose), default=-1)
    notes = prose[at] & (at > last) & ~totals & has_foot
    keep[at[notes]] = False
    for what, found in (("totals", totals), ("notes", notes)):
        if found.any():
            first = label.filter(found)[0]
            count = f"{found.sum():,} of its rows, from {first!r:.50}"
            warn(Routine(f"Left out of the {schema.title} as {what}: {count}."))
    below = keep.sum() - np.cumsum(keep)[at[totals]]
    left_out = map(Total, below.tolist(), rows.filter(totals).rows())
    return page.only(keep)._replace(totals=tuple(left_out))
