"""A priced book, laid out for a terminal."""

import polars as pl
import typer
from rich.table import Table

from psdjax.book.portfolio.summary import Digest
from psdjax.book.schema.outputs import GREEK_COLUMNS, LOSS_COLUMNS, PNL_PREFIX
from psdjax.cli._tables import print_table, show_columns

_MOST_GROUPS, _MOST_SCENARIOS = 50, 6

_PRICES = {
    "status": "",
    "price": ".4f",
    "market_value": ",.2f",
    "grid_value": "z.4f",
    "default_probability": ".2%",
    "grid_kind": "",
}
_DETAILS = {
    "clean_price": ".4f",
    "testing_value": ".4f",
    "terms_value": ".4f",
    "call_value": "z.4f",
    "expected_life": ".2f",
    "yield": ".3%",
    "discount_margin_bp": ",.1f",
}
_RISK = {
    "margin_in_force_bp": ",.1f",
    "discount_margin_3y_bp": ",.1f",
    "yield_to_worst": ".3%",
    "cs01": ".4f",
    "dv01": ".4f",
    "spread_duration": ".2f",
}
_MATCHES = [
    {"model_price": ".4f", "clean_price": ".4f", solved: spec, "match_status": ""}
    for solved, spec in (
        ("oas_bp", ",.1f"),
        ("matched_volatility", ".2%"),
        ("matched_current", ".4f"),
    )
]
_CARRIED = {"oas_bp": ",.1f", "carry_status": ""}
_LOSSES = dict(zip(LOSS_COLUMNS, (".2%", ".2%", ",.2f", ",.2f"), strict=True))
_GREEKS = dict.fromkeys(GREEK_COLUMNS, ",.3f")
_IMPLIED = {
    "implied_volatility": ".3%",
    "implied_status": "",
    "par_spread_bp": ",.1f",
    "fair_fixed_rate": ".3%",
}
_TOTALS = {
    "loans": ",",
    "face": ",.2f",
    "market_value": ",.2f",
    "price": ".4f",
    "grid_value": "z,.2f",
}
_SUMMED = dict.fromkeys(
    ("d_cash_flow", "vega", "rho", "theta", "d_drift", "d_recovery", "d_margin"), ",.0f"
)


def show_book(found: Digest, *, loans: bool) -> None:
    summary = found.summary
    scenarios = summary.scenarios["scenario"].unique(maintain_order=True).head(_MOST_SCENARIOS)
    profits = {PNL_PREFIX + x: ",.2f" for x in scenarios}
    if loans:
        names = named(found.names)
        _show(
            found.first,
            names,
            [_PRICES, _DETAILS, _RISK, *_MATCHES, _CARRIED, _LOSSES, _GREEKS, _IMPLIED, profits],
            ["status", *found.results],
        )
        rows = sum(summary.totals.select("loans", "invalid", "not_a_loan").row(0))
        _say_more(names.height, rows, "rows. -o")
    if names_of_groups := summary.groups.columns[: summary.groups.get_column_index("loans")]:
        shown = summary.groups.head(_MOST_GROUPS)
        _show(shown, shown[names_of_groups], [_TOTALS, _SUMMED, profits], shown.columns)
        _say_more(shown.height, summary.groups.height, "groups. --totals")
    if summary.scenarios.height:
        table = summary.scenarios.rename({"pnl": "profit_and_loss", "share": "of_market_value"})
        formats = {"profit_and_loss": ",.2f", "of_market_value": ".2%"}
        show_columns(table, table.select(pl.col(pl.String)), formats)
    if summary.currencies.height and not summary.currencies.equals(summary.groups):
        show_columns(summary.currencies, summary.currencies[["currency"]], _TOTALS)
    _show_totals(summary.totals.row(0, named=True))


def named(loans: pl.DataFrame) -> pl.DataFrame:
    """By `loan_id`, or else by `row`."""
    return loans.select(
        loan=pl.col("loan_id").replace("", None).fill_null(pl.format("row {}", "row"))
    )


def _show(
    frame: pl.DataFrame, names: pl.DataFrame, tables: list[dict[str, str]], known: list[str]
) -> None:
    for formats in tables:
        if formats and {*formats} <= {*known}:
            show_columns(frame, names, formats)


def _say_more(shown: int, count: int, what: str) -> None:
    if count > shown:
        typer.echo(f" The first {shown} of {count:,} {what} FILE writes all.\n")


def _show_totals(totals: dict[str, float]) -> None:
    counts = {name: totals[name] for name in ("in_breach", "defaulted", "matured")}
    counts = {"ok": totals["loans"] - sum(counts.values()), **counts}
    counts |= {name: totals[name] for name in ("invalid", "not_a_loan")}
    table = Table(box=None, show_header=False)
    table.add_column()
    table.add_column(justify="right")
    table.add_row("Loans", ", ".join(f"{n:,} {status}" for status, n in counts.items() if n))
    for label, name, spec in (
        ("  with assumed inputs", "assumed", ","),
        ("  not matched to a market price", "unmatched", ","),
        ("Total face priced", "face", ",.2f"),
        ("Total market value", "market_value", ",.2f"),
        ("  of which the grids", "grid_value", "z,.2f"),
        ("Undrawn revolvers, in addition", "revolver_value", ",.2f"),
        ("Expected credit loss, 12 months", "expected_credit_loss_1y", ",.2f"),
        ("Expected credit loss, lifetime", "expected_credit_loss", ",.2f"),
        ("Price, weighted by face", "price", ".4f"),
    ):
        if totals.get(name) is not None:
            table.add_row(label, format(totals[name], spec))
    print_table(table)
