"""A change in value, and one loan, laid out for a terminal."""

import polars as pl
import typer

from psdjax.book import Explanation, LoanView
from psdjax.book.portfolio import bridge
from psdjax.book.schema.outputs import CASH_FLOW_MONEY
from psdjax.cli._console import printable
from psdjax.cli._tables import show_columns, show_table

_MOST_LOANS, _MOST_GROUPS = 20, 50
_MONEY = "z,.0f"


def faults_of(found: Explanation) -> list[str]:
    faulty = found.loans.filter(status="invalid")
    return (bridge.labels(faulty) + ": " + faulty["message"]).to_list()


def show_explanation(found: Explanation, *, loans: bool) -> None:
    largest = max(found.totals["value_before"].to_list() + found.totals["value_after"].to_list())
    money = _MONEY if largest >= 1e6 else "z,.2f"
    parts = dict.fromkeys(("change", *bridge.parts_of(found.totals)), money)
    if loans:
        movers = bridge.movers(found.loans, _MOST_LOANS)
        typer.echo(" The largest changes. -o FILE writes all.")
        show_columns(movers, bridge.labels(movers).to_frame("loan"), parts)
    keys = [x.columns[: x.get_column_index("loans")] for x in (found.groups, found.totals)]
    if keys[0] != keys[1]:
        shown = found.groups.head(_MOST_GROUPS)
        show_columns(shown, shown[keys[0]], parts)
        if found.groups.height > _MOST_GROUPS:
            typer.echo(f" The first {_MOST_GROUPS} groups. --totals FILE writes all.\n")
    for totals in found.totals.iter_rows(named=True):
        names = [x for x in bridge.MONEY if x in totals]
        names += [*["left_out_before", "left_out_after"] * bool(totals["invalid"])]
        names += [x for x in (*bridge.CLEAN, *bridge.GAINS) if x in totals]
        table = pl.DataFrame({"": [x.replace("_", " ") for x in names]})
        table = table.with_columns(money=pl.Series([totals[x] for x in names]))
        code = f" in {totals['currency'] or 'no stated currency'}" if keys[1] else ""
        code = f", with money in {found.currency}" if found.currency else code
        count = f", {totals['invalid']:,} invalid and left out" * bool(totals["invalid"])
        typer.echo(printable(f" Loans{code}: {totals['loans']:,} explained{count}"))
        show_columns(table, table[[""]], {"money": "z,.2f"})


def show_loan(found: LoanView) -> None:
    inputs = found.inputs.with_columns(
        assumed=pl.when("assumed").then(pl.lit("assumed")),
        field=pl.col("field").fill_null("(passes through)"),
    )
    show_table(inputs, printable(f"{found.name}, as it was read"), longest=48)
    typer.echo(" Its value, a feature at a time")
    show_columns(found.value, found.value[["step"]], {"per_100": "z.4f", "money": "z,.2f"})
    results = found.results.row(0, named=True)
    figures = {k: f"{x:z,.7g}" if isinstance(x, float) else x for k, x in results.items()}
    figures |= {k: f"{x:,.2f}" for k, x in results.items() if isinstance(x, float) and abs(x) > 1e5}
    table = pl.DataFrame({"result": [*figures], "value": [*figures.values()]}).drop_nulls()
    show_table(table, "Its results", longest=200)
    if not (flows := found.cash_flows).height:
        typer.echo(" It pays continuously, and so has no dates. Set tests_per_year for cash flows.")
        return
    typer.echo(" Its expected cash flows, under the pricing measure")
    formats = {"time": ".3f"} | dict.fromkeys(CASH_FLOW_MONEY, "z,.2f") | {"discount_factor": ".6f"}
    has_dates = flows["date"].null_count() == 0
    names = flows[["date"]] if has_dates else pl.DataFrame({"date": range(1, flows.height + 1)})
    show_columns(flows, names, formats)
