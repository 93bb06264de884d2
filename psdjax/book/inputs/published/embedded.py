"""Find a maturity or a principal inside another cell, as in "Term Loan ($2,500 par, due 7/29)"."""

import polars as pl

from psdjax.book.tables import numbers
from psdjax.book.tables.columns import Columns
from psdjax.book.tables.dates import IN_TEXT
from psdjax.book.tables.problems import only_where

_RATES = ("coupon", "margins_bp")
_PROSE = ("description", "borrower", "loan_id")
_DUE = rf"(?i)\b(?:due|maturity(?: date)?|matures|maturing)(?: on| in)?[ :–—-]*({IN_TEXT})"
_AFTER_A_RATE = rf"(?i)[%)\d][,;]? +(?:/ )?({IN_TEXT})\s*$"
_MONEY = rf"(?:{numbers.CURRENCY}) ?\d(?:[\d,.]*\d)?(?: ?(?:k|mm?|million|thousand)\b)?"
_PRINCIPALS = (
    rf"(?i)({_MONEY}) (?:par|principal|face)\b",
    rf"(?i)\b(?:par|principal|face)(?: amount| value)?(?: of)?[ :–—-]*({_MONEY})",
)


def supply_embedded_terms(columns: Columns) -> None:
    """Fill the empty cells for the maturity and the face from the text beside them."""
    # At the end of a description a date may be that of purchase, unless no column has maturities.
    may_end_in_maturity = _RATES if "maturity" in columns else (*_RATES, "description")
    places = [(x, _DUE) for x in (*_RATES, *_PROSE)] + [
        (x, _AFTER_A_RATE) for x in may_end_in_maturity
    ]
    _supply(columns, "maturity", places)
    _supply(columns, "face", [(name, pattern) for name in _PROSE for pattern in _PRINCIPALS])


def _supply(columns: Columns, field: str, places: list[tuple[str, str]]) -> None:
    """Fill a field's empty cells with text that is extracted from other cells of the same row.

    `places` has pairs of a field to look in and a pattern to look for. The first match is taken.
    """
    if columns.filled(field).all():
        return
    texts = [(columns[x], pattern) for x, pattern in places if columns[x].dtype == pl.String]
    extracted = columns.nothing()
    for cells, pattern in texts:
        extracted = extracted.fill_null(cells.str.extract(pattern))
    if (extracted := only_where(~columns.filled(field), extracted)).count():
        columns.supply(field, extracted)
