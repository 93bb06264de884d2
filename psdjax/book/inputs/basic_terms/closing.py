"""Read the price at which a loan was made, and the life that the yield method takes it to have."""

import numpy as np

from psdjax.book.inputs.loans import Loans
from psdjax.book.schema import fields
from psdjax.book.schema.valuation_fields import LOWEST_OID_AS_PRICE
from psdjax.book.tables.columns import Columns
from psdjax.loans.market.dates import NO_DATE, years_between
from psdjax.loans.market.units import PAR

# An OID with no unit that is below this is a decimal, so 0.02 is 2 points. Nobody means a discount
# of less than a tenth of a point by a bare figure.
_MOST_AS_DECIMAL = 0.1
_ROUNDING = 0.011  # the gap per 100 that rounding may leave between an OID and an issue price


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
    # An OID may be written as the discount, such as 2, or as the price, such as 98.
    prices_from_oid = np.where(discounts >= LOWEST_OID_AS_PRICE, discounts, PAR - discounts)
    cause = "{} gives a price of {}, but issue_price is {}. Keep one"
    columns.refuse(
        "oid", abs(prices_from_oid - prices) > _ROUNDING, cause, prices_from_oid.round(6), prices
    )
    return np.where(np.isnan(prices), prices_from_oid, prices)


def read_assumed_life(columns: Columns, loans: Loans, today: np.datetime64 | None) -> Loans:
    """Add the years after which the yield method takes each loan to be repaid."""
    if "assumed_life" not in columns:
        return loans
    is_in_years = fields.YEARS.holds(columns.peek("assumed_life"))
    repayment_dates, is_date = columns.dates("assumed_life", among=~is_in_years, months=True)
    if columns["assumed_life"].name != "assumed_life" and not columns.is_mapped("assumed_life"):
        # A tape may have had such a column for a purpose of its own, so no cell of it is a fault.
        is_sound = fields.TAPE.fields["assumed_life"].allowed.holds(columns.peek("assumed_life"))
        is_unusable = (
            columns.filled("assumed_life")
            & ~is_sound
            & ~(repayment_dates > (NO_DATE if today is None else today))
        )
        columns.remark(
            "assumed_life", is_unusable, "{} is no life, so the yield method runs to maturity"
        )
        columns.ignore("assumed_life", is_unusable)
        repayment_dates = np.where(is_unusable, NO_DATE, repayment_dates)
    hint = " of years, or a date such as 2031-06-30"
    years = columns.numbers("assumed_life", others=is_date if is_date.any() else None, hint=hint)
    if today is None:
        cause = "{} is a date, which needs --valuation-date"
        columns.refuse("assumed_life", ~np.isnat(repayment_dates), cause)
    else:
        columns.refuse(
            "assumed_life", repayment_dates <= today, "{} is not after the valuation date"
        )
        years = np.where(
            repayment_dates > today, years_between(np.asarray(today), repayment_dates), years
        )
    return loans.with_(assumed_life=np.nan_to_num(years, nan=np.inf))
