"""The price at which a loan was made, and the life that the yield method takes it to have."""

import numpy as np

from psdjax.book.inputs.loans import Loans
from psdjax.book.schema import fields
from psdjax.book.schema.valuation_fields import LOWEST_OID_AS_PRICE
from psdjax.book.tables.columns import Columns
from psdjax.loans.market.dates import NO_DATE, years_between
from psdjax.loans.market.units import PAR

_MOST_AS_DECIMAL = 0.1  # nobody means a discount of a tenth of a point, or less, by a bare figure
_ROUNDING = 0.011  # per 100


def issue_prices(columns: Columns, wanted: np.ndarray) -> np.ndarray:
    """Return the price per 100 at which each wanted loan is made, or NaN if the tape has none."""
    for name in ("issue_price", "oid"):
        columns.ignore(name, ~wanted)
    cells = columns.parsed("oid")
    is_decimal = cells.bare & (cells.values != 0) & (abs(cells.values) < _MOST_AS_DECIMAL)
    # Among figures such as 150 and 200, a bare 100 is in basis points too, and is not par.
    in_doubt = cells.bare & (cells.values == PAR) & (cells.bare & (cells.values > PAR)).any()
    columns.refuse("oid", in_doubt, "{} must say its unit (write basis points as 100 bp)")
    if is_decimal.any():
        columns.derive("oid", np.where(is_decimal, PAR * cells.values, np.nan))
    discounts, prices = columns.numbers("oid"), columns.numbers("issue_price")
    by_discount = np.where(discounts >= LOWEST_OID_AS_PRICE, discounts, PAR - discounts)
    cause = "{} gives a price of {}, but issue_price is {}. Keep one"
    columns.refuse(
        "oid", abs(by_discount - prices) > _ROUNDING, cause, by_discount.round(6), prices
    )
    return np.where(np.isnan(prices), by_discount, prices)


def read_assumed_life(columns: Columns, loans: Loans, today: np.datetime64 | None) -> Loans:
    """Add the years after which the yield method takes each loan to be repaid."""
    if "assumed_life" not in columns:
        return loans
    is_in_years = fields.YEARS.holds(columns.peek("assumed_life"))
    exits, is_date = columns.dates("assumed_life", among=~is_in_years, months=True)
    if columns["assumed_life"].name != "assumed_life" and not columns.is_mapped("assumed_life"):
        # A tape may have had such a column for a purpose of its own, so no cell of it is a fault.
        is_sound = fields.TAPE.fields["assumed_life"].allowed.holds(columns.peek("assumed_life"))
        is_odd = (
            columns.filled("assumed_life")
            & ~is_sound
            & ~(exits > (NO_DATE if today is None else today))
        )
        columns.remark(
            "assumed_life", is_odd, "{} is no life, so the yield method runs to maturity"
        )
        columns.ignore("assumed_life", is_odd)
        exits = np.where(is_odd, NO_DATE, exits)
    hint = " of years, or a date such as 2031-06-30"
    years = columns.numbers("assumed_life", others=is_date if is_date.any() else None, hint=hint)
    if today is None:
        cause = "{} is a date, which needs --valuation-date"
        columns.refuse("assumed_life", ~np.isnat(exits), cause)
    else:
        columns.refuse("assumed_life", exits <= today, "{} is not after the valuation date")
        years = np.where(exits > today, years_between(np.asarray(today), exits), years)
    return loans.with_(assumed_life=np.nan_to_num(years, nan=np.inf))
