"""A priced book, laid out for a terminal."""

import polars as pl
from rich import box
from rich.console import Console
from rich.table import Table
from rich.text import Text

from psdjax.book.figures import DETAIL_COLUMNS, GREEK_COLUMNS
from psdjax.book.headers import plain
from psdjax.cli._console import printable

_MOST_ROWS = 50
_LONGEST_NAME = 32

_PRICES = {
    "status": "",
    "price": ".4f",
    "market_value": ",.2f",
    "grid_value": ".4f",
    "default_probability": ".2%",
    "grid_kind": "",
}
_DETAILS = {
    "clean_price": ".4f",
    "testing_value": ".4f",
    "terms_value": ".4f",
    "call_value": ".4f",
    "expected_life": ".2f",
    "yield": ".3%",
    "discount_margin_bp": ",.1f",
}
_GREEKS = dict.fromkeys(GREEK_COLUMNS, ",.3f")
_IMPLIED = {
    "implied_volatility": ".3%",
    "implied_status": "",
    "par_spread_bp": ",.1f",
    "fair_fixed_rate": ".3%",
}


def show_loans(book: pl.DataFrame, *, greeks: bool, implied: bool) -> None:
    shown = book.head(_MOST_ROWS)
    header = next((name for name in book.columns if plain(name) == "loan_id"), None)
    ids = shown[header] if header else [None] * shown.height
    names = [_short(name or f"row {row}") for row, name in enumerate(ids, start=1)]
    details = {*DETAIL_COLUMNS} <= {*book.columns}
    for formats in [_PRICES] + [_DETAILS] * details + [_GREEKS] * greeks + [_IMPLIED] * implied:
        table = Table("loan", box=box.SIMPLE_HEAD, pad_edge=False, collapse_padding=True)
        for column, spec in formats.items():
            label = column if column in _GREEKS else column.replace("_", "\n", 1).replace("_", " ")
            table.add_column(label, justify="right" if spec else "left")
        for name, row in zip(names, shown.select(*formats).rows(), strict=True):
            pairs = zip(row, formats.values(), strict=True)
            table.add_row(Text(name), *("" if x is None else format(x, spec) for x, spec in pairs))
        _print(table)
    if book.height > shown.height:
        Console().print(f" The first {shown.height} of {book.height:,} rows. -o FILE writes all.\n")


def show_totals(book: pl.DataFrame) -> None:
    priced = book.filter(pl.col("status") != "invalid")
    header = next((name for name in book.columns if plain(name) == "face"), None)
    face = pl.repeat(100.0, priced.height, eager=True)
    if header:
        face = priced[header].cast(pl.String).str.strip_chars().cast(float, strict=False)
        face = face.fill_nan(None).fill_null(100.0)
    total, value = float(face.sum()), float(priced["market_value"].sum())
    counts = book["status"].value_counts(sort=True).rows()

    table = Table(box=None, show_header=False)
    table.add_column()
    table.add_column(justify="right")
    table.add_row("Loans", ", ".join(f"{count:,} {status}" for status, count in counts))
    table.add_row("Total face priced", f"{total:,.2f}")
    table.add_row("Total market value", f"{value:,.2f}")
    table.add_row("  of which the grids", f"{(face * priced['grid_value']).sum() / 100:,.2f}")
    if "revolver_value" in book.columns and any(plain(name) == "undrawn" for name in book.columns):
        table.add_row("Undrawn revolvers, in addition", f"{priced['revolver_value'].sum():,.2f}")
    if total > 0:
        table.add_row("Price, weighted by face", f"{100 * value / total:.4f}")
    _print(table)


def _short(name: str) -> str:
    return printable(name if len(name) <= _LONGEST_NAME else name[: _LONGEST_NAME - 3] + "...")


def _print(table: Table) -> None:
    """At the table's own width: a line that wraps is better than a number cut short."""
    Console(width=1000).print(table)
