"""Keep text from being run as a formula when a spreadsheet opens a CSV file.

Text that a spreadsheet would evaluate gets an apostrophe in front, which reading takes off again.
So does text that already looks escaped, so that every cell comes back as it was.
"""

import polars as pl

_FORMULA = r"'*(?:[\t\r]|\s*[=+\-@])"
_NUMBER = r"^-?(?:\d+\.?\d*|\.\d+)(?:[eE][+-]?\d+)?$"
_KEPT_AS_TEXT = r'^="([^"]*)"$'  # Some systems write ="007" to protect leading zeros.


def escape(text: pl.Expr) -> pl.Expr:
    """Return the text with an apostrophe before each cell that a spreadsheet would evaluate.

    A column that is all numbers is left alone, since a negative number is not a formula.
    """
    formula = text.str.contains(f"^{_FORMULA}") & ~text.str.contains(_NUMBER).all()
    return pl.when(formula).then("'" + text).otherwise(text).name.keep()


def unescape(text: pl.Expr) -> pl.Expr:
    """Return the text without the apostrophes that `escape` adds, and with ="007" as 007."""
    plain = text.str.replace(_KEPT_AS_TEXT, "$1")
    return pl.when(text.str.contains(f"^'{_FORMULA}")).then(text.str.slice(1)).otherwise(plain)
