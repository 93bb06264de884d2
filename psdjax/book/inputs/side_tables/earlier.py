"""An earlier result, whose spreads and credit are to be carried, and the market's move since."""

import numbers as python_numbers
from typing import NamedTuple

import numpy as np
import polars as pl

from psdjax.book.inputs.side_tables import groups
from psdjax.book.schema import fields
from psdjax.book.schema.kinds import between, ratio
from psdjax.book.schema.outputs import MATCHED_CREDIT, earlier_results
from psdjax.book.tables import numbers
from psdjax.book.tables.columns import Columns
from psdjax.book.tables.headers import Field, Schema, key
from psdjax.book.tables.problems import TapeError, as_text, held_warnings
from psdjax.book.tables.sources import Source
from psdjax.book.tables.style import Style
from psdjax.loans.market.curve import WIDEST_SPREAD
from psdjax.loans.market.units import BASIS_POINTS

KEYS = ("loan_id", "borrower", "lien", "maturity")
_OF_CREDIT = {
    "market_spread_bp": Field(kind=numbers.BASIS_POINTS),
    "matched_current": ratio(),
    "matched_hazard": Field(kind=numbers.DECIMAL, allowed=fields.TAPE.fields["hazard"].allowed),
    "matched_recovery": Field(kind=numbers.DECIMAL, allowed=between(0, 1)),
}
SCHEMA = Schema(
    "earlier result",
    {name: fields.TAPE.fields[name] for name in KEYS}
    | {"oas_bp": Field("oas", numbers.BASIS_POINTS, between(-1e4, WIDEST_SPREAD * BASIS_POINTS))}
    | _OF_CREDIT,
    core=(),
)
SHIFTS = Schema(
    "table of spread shifts",
    {
        "spread_shift": Field(
            "shift, spread change, change, spread move, move, oas shift, oas change",
            numbers.BASIS_POINTS,
            between(-5000, 5000, " basis points"),
        )
    },
    core=("spread_shift",),
)
_MOST_ROWS = 20_000
_MOST_AS_DECIMAL = 0.1


class Shift(NamedTuple):
    row: int
    where: groups.Where
    size: float  # in basis points


class Carry(NamedTuple):
    table: pl.DataFrame  # the earlier result's columns that may name a loan
    style: Style
    spreads: np.ndarray  # in basis points; NaN where there is none
    shifts: list[Shift]  # the first that applies to a loan counts
    credit: dict[str, np.ndarray]  # each of `MATCHED_CREDIT`, if the result has those
    prices_in_default: np.ndarray  # the marks that loans in default were matched to; else NaN


def is_one_shift(shift: object) -> bool:
    """Whether it is a number, and not a table."""
    is_text = isinstance(shift, str) and numbers.parse(shift) is not None
    return is_text or isinstance(shift, python_numbers.Real)


def read_carry(source: Source, style: Style, shifts: Source | None, of_shifts: Style) -> Carry:
    with held_warnings():  # which were given when it was priced
        columns = Columns(source, SCHEMA, style)
    if "oas_bp" not in columns:
        raise TapeError(
            f"The {SCHEMA.title} has no column oas_bp. Write one with --match spread and -o."
        )
    spreads = columns.numbers("oas_bp")
    has_credit = all(name in columns for name in MATCHED_CREDIT)
    credit = {name: columns.numbers(name) for name in MATCHED_CREDIT if has_credit}
    columns.refuse_all_if_any()
    prices = _prices_in_default(columns)
    headers = columns.headers | SCHEMA.guess(columns.table.columns, columns.headers, bool)
    table = columns.table.drop(earlier_results(columns.table.columns), strict=False)
    if "status" in columns.table.columns:
        is_loan = as_text(columns.table["status"]).ne_missing("not_a_loan")
        table, spreads = table.filter(is_loan), spreads[is_loan.to_numpy()]
        prices = prices[is_loan.to_numpy()]
        credit = {name: x[is_loan.to_numpy()] for name, x in credit.items()}
    style = columns.style._replace(
        renames={}, headers={x: headers[x] for x in KEYS if x in headers}
    )
    return Carry(
        table, style, spreads, [] if shifts is None else _shifts(shifts, of_shifts), credit, prices
    )


def _prices_in_default(columns: Columns) -> np.ndarray:
    """Return the clean price of each loan that had stopped paying, and was matched or carried."""

    def cells(name: str) -> pl.Series:
        return as_text(columns.table.get_column(name, default=columns.nothing())).fill_null("")

    # In the oldest results a loan on non-accrual has the status "ok", and only its message tells.
    has_stopped = (cells("status") == "defaulted") | cells("message").str.contains(
        "the loan is on non-accrual"
    )
    is_marked = cells("match_status").is_in(["ok", "at_recovery"]) | (
        cells("carry_status") == "carried"
    )
    return np.where(has_stopped & is_marked, columns.any_numbers(cells("clean_price")), np.nan)


def _shifts(source: Source, style: Style) -> list[Shift]:
    schema = SHIFTS
    if is_one_shift(source):
        source = pl.DataFrame({"spread_shift": [str(source)]})
        schema = Schema("option --spread-shift", SHIFTS.fields, ())
    columns = Columns(source, schema, style)
    columns.require("spread_shift")
    if (count := columns.table.height) > _MOST_ROWS:
        raise TapeError(f"The {schema.title} has {count:,} rows; the limit is {_MOST_ROWS:,}.")
    sizes = columns.numbers("spread_shift", required=True)
    # Nobody means a tenth of a basis point, so a bare number that small is a decimal.
    is_small = columns.parsed("spread_shift").bare & (abs(sizes) < 1)
    cause = "{} must say its unit (write 25 bp or 0.25%)"
    columns.refuse("spread_shift", is_small & (abs(sizes) > _MOST_AS_DECIMAL), cause)
    columns.refuse_all_if_any()
    sizes = np.where(is_small, BASIS_POINTS * sizes, sizes)

    own = columns["spread_shift"].name
    named = [x for x in columns.table if x.name != own and key(x.name) not in groups.REMARKS]
    wheres, first = groups.conditions(named, count), dict[object, int]()
    for row, where in enumerate(wheres):
        if (earlier := first.setdefault(tuple(where.items()), row)) != row:
            raise TapeError(
                f"In the {schema.title}, rows {earlier + 1} and {row + 1} are for the same loans. "
                "Keep one."
            )
    shifts = map(Shift, range(1, count + 1), wheres, sizes.tolist())
    return sorted(shifts, key=lambda x: -len(x.where))
