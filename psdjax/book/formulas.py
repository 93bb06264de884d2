"""Keep text from being run as a formula when a spreadsheet opens a CSV file.

Text that a spreadsheet would evaluate gets an apostrophe in front, which reading takes off again.
So does text that already looks escaped, so that every cell comes back as it was.
"""

import polars as pl

_FORMULA = r"'*(?:[\t\r]|\s*[=+\-@])"
_NUMBER = r"^[+-]?(?:\d+\.?\d*|\.\d+)(?:[eE][+-]?\d+)?$"


def escape(text: pl.Expr) -> pl.Expr:
    formula = text.str.contains(f"^{_FORMULA}") & ~text.str.contains(_NUMBER)
    return pl.when(formula).then("'" + text).otherwise(text).name.keep()


def unescape(text: pl.Expr) -> pl.Expr:
    return pl.when(text.str.contains(f"^'{_FORMULA}")).then(text.str.slice(1)).otherwise(text)
