"""Read the earlier result of `--carry`, whose spreads and credit are carried to today's tape."""

from typing import NamedTuple

import numpy as np
import polars as pl

from psdjax.book.schema import fields
from psdjax.book.schema.kinds import between, ratio
from psdjax.book.schema.outputs import MATCHED_CREDIT, YIELD_MARGIN, earlier_results
from psdjax.book.tables import numbers
from psdjax.book.tables.columns import Columns
from psdjax.book.tables.headers import Field, Schema
from psdjax.book.tables.problems import TapeError, as_text, held_warnings
from psdjax.book.tables.sources import File, Source, read_table
from psdjax.book.tables.style import Style
from psdjax.loans.market.curve import WIDEST_SPREAD
from psdjax.loans.market.units import BASIS_POINTS

# These are the fields by which a loan of the earlier result is paired with one of today's tape.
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
_RUN = Schema("record of the run", dict.fromkeys(("kind", "name", "value"), Field()), core=())


class EarlierResult(NamedTuple):
    """What is carried from each loan of an earlier result."""

    table: pl.DataFrame  # the result without psdjax's own outputs, from which loans are identified
    style: Style  # how to read `table`
    spreads: np.ndarray  # the OAS in basis points; NaN where there is none
    credit: dict[str, np.ndarray]  # each of `MATCHED_CREDIT`, if the result has those
    prices_in_default: np.ndarray  # the marks that loans in default were matched to; else NaN
    discount_margins: np.ndarray  # in basis points, for the yield method
    is_to_maturity: bool  # whether the margins are all to maturity, as with no yield method


def read_result(source: Source, style: Style) -> EarlierResult:
    """Return what can be carried from a stored result, without its rows that are not loans."""
    # Any warnings about this table were given when it was priced, so they are not repeated.
    with held_warnings():
        columns = Columns(source, SCHEMA, style)
    if "oas_bp" not in columns:
        raise TapeError(
            f"The {SCHEMA.title} has no column oas_bp. Write one with --match spread and -o."
        )
    spreads = columns.numbers("oas_bp")
    has_credit = all(name in columns for name in MATCHED_CREDIT)
    credit = {name: columns.numbers(name) for name in MATCHED_CREDIT if has_credit}
    columns.refuse_all_if_any()
    prices, has_yield_method = _prices_in_default(columns), YIELD_MARGIN in columns.table.columns
    margins = columns.any_numbers(
        columns.table.get_column(
            YIELD_MARGIN if has_yield_method else "discount_margin_bp", default=columns.nothing()
        )
    )
    headers = columns.headers | SCHEMA.guess(columns.table.columns, columns.headers, bool)
    table = columns.table.drop(earlier_results(columns.table.columns), strict=False)
    statuses = as_text(columns.table.get_column("status", default=columns.nothing()))
    is_loan = statuses.ne_missing("not_a_loan").to_numpy()
    style = columns.style._replace(
        renames={}, headers={x: headers[x] for x in KEYS if x in headers}
    )
    return EarlierResult(
        table.filter(is_loan),
        style,
        spreads[is_loan],
        {name: x[is_loan] for name, x in credit.items()},
        prices[is_loan],
        margins[is_loan],
        not has_yield_method,
    )


def _prices_in_default(columns: Columns) -> np.ndarray:
    """Return the clean price of each loan that had stopped paying, and was matched or carried.

    The result is NaN for every other loan.
    """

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


def date_of_result(source: Source) -> str | None:
    """Return the valuation date that a workbook of psdjax's has in its sheet `run`, if any."""
    if not isinstance(source, File) or not source.is_workbook:
        return None
    try:
        record = read_table(File(source.path, "run"), _RUN).table
        dates = record.filter(kind="option", name="valuation_date")["value"]
    except (TapeError, pl.exceptions.PolarsError):
        return None
    return str(dates[0]) if len(dates) else None
