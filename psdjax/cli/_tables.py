"""Books and results, laid out for a terminal."""

from pathlib import Path

import polars as pl
import typer
from rich import box
from rich.console import Console
from rich.table import Table
from rich.text import Text

from psdjax.book import Findings
from psdjax.book.contracts import Tape
from psdjax.book.figures import DETAIL_COLUMNS, GREEK_COLUMNS
from psdjax.book.tables.problems import as_text
from psdjax.book.tables.writing import check_destination, write
from psdjax.cli._console import fail, printable, say_some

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


def show_loans(tape: Tape, book: pl.DataFrame, *, greeks: bool, implied: bool) -> None:
    shown = book.head(_MOST_ROWS)
    ids = as_text(tape.columns["loan_id"].head(_MOST_ROWS))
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


def show_totals(tape: Tape, book: pl.DataFrame) -> None:
    valid = ~tape.problems.invalid
    priced, face = book.filter(valid), pl.Series(tape.numbers["face"][valid])
    total, value = float(face.sum()), float(priced["market_value"].sum())
    counts = book["status"].value_counts(sort=True).rows()

    table = Table(box=None, show_header=False)
    table.add_column()
    table.add_column(justify="right")
    table.add_row("Loans", ", ".join(f"{count:,} {status}" for status, count in counts))
    table.add_row("Total face priced", f"{total:,.2f}")
    table.add_row("Total market value", f"{value:,.2f}")
    table.add_row("  of which the grids", f"{(face * priced['grid_value']).sum() / 100:,.2f}")
    if tape.fees is not None:
        table.add_row("Undrawn revolvers, in addition", f"{priced['revolver_value'].sum():,.2f}")
    if total > 0:
        table.add_row("Price, weighted by face", f"{100 * value / total:.4f}")
    _print(table)


def show_findings(found: Findings) -> None:
    typer.echo(printable(f" {found.rows:,} rows of {found.source}."))
    columns = found.columns.with_columns(pl.col("field").fill_null("(passes through)"))
    for frame in [columns] + [found.grids] * bool(found.grids.height):
        shown = [column for column in frame if column.null_count() < len(column)]
        table = Table(*(x.name for x in shown), box=box.SIMPLE_HEAD, pad_edge=False)
        for row in zip(*(as_text(column).fill_null("") for column in shown), strict=True):
            table.add_row(*(Text(_short(x, 40 if frame is columns else 200)) for x in row))
        _print(table)
    for line in [f"warning: {x}" for x in found.warnings] + found.problems["message"].to_list():
        typer.echo(printable(line))
    typer.echo(f" {found.rows - found.problems.height:,} of {found.rows:,} rows are valid.")


def show_table(frame: pl.DataFrame, title: str) -> None:
    typer.echo(f" {title}")
    table = Table(box=box.SIMPLE_HEAD, pad_edge=False)
    for column in frame:
        table.add_column(column.name, justify="right" if column.dtype.is_numeric() else "left")
    for row in frame.rows():
        cells = (
            "" if x is None else f"{x:.5g}" if isinstance(x, float) else _short(str(x)) for x in row
        )
        table.add_row(*map(Text, cells))
    _print(table)


def show_and_write(
    found: object, titles: dict[str, str], folder: Path | None, inputs: list[str | None]
) -> None:
    """Each of a result's tables, by the name of its attribute."""
    if folder is not None:
        try:
            folder.expanduser().mkdir(parents=True, exist_ok=True)
        except OSError as error:
            fail(f"Cannot make the folder {folder}: {error.strerror}.")
        for name in titles:
            check_destination(folder.expanduser() / f"{name}.csv", inputs=inputs)
    for name, title in titles.items():
        show_table(getattr(found, name), title)
        if folder is not None:
            write(getattr(found, name), folder / f"{name}.csv")


def name_left_out(loans: pl.DataFrame) -> None:
    name = pl.col("loan_id").fill_null(pl.format("row {}", "row"))
    say_some(
        loans.select(pl.format("left out {}: {}", name, "reason")).to_series().to_list(), "left out"
    )


def _short(name: str, longest: int = _LONGEST_NAME) -> str:
    return printable(name if len(name) <= longest else name[: longest - 3] + "...")


def _print(table: Table) -> None:
    """At the table's own width: a line that wraps is better than a number cut short."""
    Console(width=1000).print(table)
