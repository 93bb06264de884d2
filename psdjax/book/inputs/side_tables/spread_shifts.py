"""`--spread-shift`: the market's move in spreads, as one figure, by group, or by date."""

import numbers as python_numbers
from typing import NamedTuple

import numpy as np
import polars as pl

from psdjax.book.inputs.side_tables import groups, histories
from psdjax.book.schema.kinds import between
from psdjax.book.tables import numbers
from psdjax.book.tables.columns import Columns
from psdjax.book.tables.headers import Field, Header, Schema, key, stated_unit
from psdjax.book.tables.problems import TapeError, as_text, warn
from psdjax.book.tables.sources import Source
from psdjax.book.tables.style import Style
from psdjax.loans.market.units import BASIS_POINTS

SCHEMA = Schema(
    "table of spread shifts",
    {
        "spread_shift": Field(
            "shift, spread change, change, spread move, move, oas shift, oas change",
            numbers.BASIS_POINTS,
            between(-5000, 5000, " basis points"),
        ),
        "date": Field(histories.DATE_HEADERS, gentle=True),
        "index_spread": Field(
            kind=numbers.BASIS_POINTS,
            allowed=between(-5000, 10_000, " basis points"),
            hints="spread, oas, discount margin, dm, spread to maturity, level",
            gentle=True,
        ),
    },
    core=("spread_shift", "date"),
)
STALE_AFTER = 100
"""The days for which a row of a history may stand without a warning: a quarter, and a little."""

_MOST_ROWS, _MOST_ROWS_OF_HISTORY = 20_000, 1_000_000
_MOST_AS_DECIMAL = 0.1
_LEVELS_AS_DECIMALS, _LEVELS_IN_PERCENT = 0.3, 30  # the medians below which bare figures are so


class Shift(NamedTuple):
    """The move in the spreads of one group of loans."""

    row: int  # the first of the table that is for this group
    where: groups.Where
    sizes: np.ndarray  # in basis points: the move itself, or else the index on each of `days`
    days: np.ndarray | None = None

    def between(self, starts: np.ndarray, today: np.datetime64 | None) -> np.ndarray:
        """Return the move from each start to today, or NaN where the history does not go back."""
        if self.days is None:
            return np.broadcast_to(self.sizes, starts.shape)
        assert today is not None
        levels = np.append(self.sizes, np.nan)  # which is the level before the first day
        then, now = (levels[histories.in_force_on(self.days, x)] for x in (starts, today))
        return np.where(np.isnat(starts), np.nan, now - then)

    def is_stale_on(self, days: np.ndarray) -> np.ndarray:
        """Return whether the row that stands for each of these days is long before it."""
        if self.days is None:
            return np.zeros(days.shape, bool)
        return np.asarray(
            (days - self.days[histories.in_force_on(self.days, days)]).astype(float) > STALE_AFTER
        )


def is_one_shift(shift: object) -> bool:
    """Return whether the option is a number, and not a table."""
    is_text = isinstance(shift, str) and numbers.parse(shift) is not None
    return is_text or isinstance(shift, python_numbers.Real)


def read_shifts(source: Source, style: Style, today: np.datetime64 | None) -> list[Shift]:
    """Return the shift of each group. Those that name most columns come first."""
    schema = SCHEMA
    if is_one_shift(source):
        source = pl.DataFrame({"spread_shift": [str(source)]})
        schema = Schema("option --spread-shift", SCHEMA.fields, ())
    columns = Columns(source, schema, style)
    # Changes by date could be each period's or the whole so far, so a history has levels alone.
    is_history = "date" in columns and "spread_shift" not in columns
    most = _MOST_ROWS_OF_HISTORY if is_history else _MOST_ROWS
    if (count := columns.table.height) > most:
        raise TapeError(f"The {schema.title} has {count:,} rows; the limit is {most:,}.")
    shifts = _of_history(columns, today) if is_history else _of_groups(columns)
    return sorted(shifts, key=lambda x: -len(x.where))


def _moves(columns: Columns) -> np.ndarray:
    sizes = columns.numbers("spread_shift", required=True)
    # Nobody means a tenth of a basis point, so a bare number that small is a decimal.
    is_small = columns.parsed("spread_shift").bare & (abs(sizes) < 1)
    cause = "{} must say its unit (write 25 bp or 0.25%)"
    columns.refuse("spread_shift", is_small & (abs(sizes) > _MOST_AS_DECIMAL), cause)
    return np.where(is_small, BASIS_POINTS * sizes, sizes)


def _conditions(columns: Columns, *fields: str) -> list[groups.Where]:
    """Return the loans that each row is for, by every column but those of these fields."""
    used = {columns[name].name for name in fields}
    others = [x for x in columns.table if x.name not in used and key(x.name) not in groups.REMARKS]
    return groups.conditions(others, columns.table.height)


def _of_groups(columns: Columns) -> list[Shift]:
    columns.require("spread_shift")
    sizes = _moves(columns)
    columns.refuse_all_if_any()
    wheres = _conditions(columns, "spread_shift")
    groups.refuse_repeats(columns.schema.title, [*enumerate(wheres, 1)])
    return [*map(Shift, range(1, len(wheres) + 1), wheres, sizes)]


def _of_history(columns: Columns, today: np.datetime64 | None) -> list[Shift]:
    """Read a table with dates. Only the differences between its figures are ever used."""
    if today is None:
        raise TapeError(f"The {SCHEMA.title} has dates, which needs --valuation-date.")
    levels = _levels(columns)
    columns.refuse_all_if_any()
    has_level = ~np.isnan(levels)
    days = histories.days_in(columns["date"], has_level, columns.style.date_order, SCHEMA.title)
    by_group: dict[object, list[int]] = {}
    wheres = _conditions(columns, "index_spread", "date")
    for row in np.flatnonzero(has_level).tolist():
        by_group.setdefault(tuple(wheres[row].items()), []).append(row)
    shifts = []
    for first, *others in by_group.values():
        rows = histories.in_order(days, levels, np.array([first, *others]), SCHEMA.title)
        if days[rows[0]] > today:
            raise TapeError(
                f"In the {SCHEMA.title}, the history that row {first + 1} is in begins on "
                f"{days[rows[0]]}, after the valuation date."
            )
        shifts.append(Shift(first + 1, wheres[first], levels[rows], days[rows]))
    if not shifts:
        raise TapeError(f"The {SCHEMA.title} has no spreads.")
    return shifts


def _levels(columns: Columns) -> np.ndarray:
    """Return an index's spreads in basis points, from whichever column has them."""
    for name, header in SCHEMA.guess(columns.table.columns, columns.headers, bool).items():
        columns.assign(name, header)
    if "index_spread" not in columns:  # a vendor heads the column with its own code for the index
        others = (x for x in columns.table if x.name != columns["date"].name)
        numeric = [x.name for x in others if 2 * np.isfinite(columns.any_numbers(x)).sum() > len(x)]
        if len(numeric) != 1:
            raise TapeError(
                f"The {SCHEMA.title} has dates, so it needs one column of an index's spreads. To "
                'say which, give --map "index_spread=HEADER".'
            )
        columns.assign("index_spread", Header(numeric[0], stated_unit(numeric[0])))
    header, parsed = columns.headers["index_spread"], columns.parsed("index_spread")
    bare = abs(parsed.values[parsed.bare & ~np.isnan(parsed.values)])
    if len(bare) and (usual := np.median(bare)) < _LEVELS_IN_PERCENT:
        unit = "decimals" if usual < _LEVELS_AS_DECIMALS else "%"
        columns.assign("index_spread", Header(header.text, unit))
        warn(
            f"In the {SCHEMA.title}, column {header.text!r:.60} has no unit, and is taken to be in "
            f"{'percent' if unit == '%' else unit}. To say otherwise, put (bp) or (%) in its "
            "header."
        )
    # The St. Louis Fed's files have a point on each day that has no figure.
    columns.ignore(
        "index_spread", (as_text(columns["index_spread"]) == ".").fill_null(False).to_numpy()
    )
    return columns.numbers("index_spread")
