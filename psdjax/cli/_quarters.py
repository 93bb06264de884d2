"""Print the results of `psdjax explain` and `psdjax show` in a terminal."""

import polars as pl
import typer

from psdjax.book import Explanation, LoanView
from psdjax.book.portfolio import bridge
from psdjax.book.schema.outputs import CASH_FLOW_MONEY
from psdjax.cli._console import printable
from psdjax.cli._tables import show_columns, show_table

_MOST_LOANS, _MOST_GROUPS = 20, 50
_MONEY = "z,.0f"


def faults_of(explanation: Explanation) -> list[str]:
    """Return a line for each invalid loan, with its name and what is wrong with it."""
    faulty = explanation.loans.filter(status="invalid")
    return (bridge.labels(faulty) + ": " + faulty["message"]).to_list()


def show_explanation(explanation: Explanation, *, loans: bool) -> None:
    """Print the change in value: by loan if `loans` is set, then by group, and then in total."""
    largest = max(
        explanation.totals["value_before"].to_list() + explanation.totals["value_after"].to_list()
    )
    money = _MONEY if largest >= 1e6 else "z,.2f"
    parts = dict.fromkeys(("change", *bridge.parts_of(explanation.totals)), money)
    if loans:
        movers = bridge.movers(explanation.loans, _MOST_LOANS)
        typer.echo(" The largest changes. -o FILE writes all.")
        show_columns(movers, bridge.labels(movers).to_frame("loan"), parts)
    # The columns before "loans" are those by which a table is grouped. The groups are shown only if
    # they are not simply the rows of the totals.
    keys = [
        x.columns[: x.get_column_index("loans")] for x in (explanation.groups, explanation.totals)
    ]
    if keys[0] != keys[1]:
        shown = explanation.groups.head(_MOST_GROUPS)
        show_columns(shown, shown[keys[0]], parts)
        if explanation.groups.height > _MOST_GROUPS:
            typer.echo(f" The first {_MOST_GROUPS} groups. --totals FILE writes all.\n")
    for totals in explanation.totals.iter_rows(named=True):
        names = [x for x in bridge.MONEY if x in totals]
        names += [*["left_out_before", "left_out_after"] * bool(totals["invalid"])]
        names += [x for x in (*bridge.CLEAN, *bridge.GAINS) if x in totals]
        table = pl.DataFrame({"": [x.replace("_", " ") for x in names]})
        table = table.with_columns(money=pl.Series([totals[x] for x in names]))
        currency_phrase = f" in {totals['currency'] or 'no stated currency'}" if keys[1] else ""
        currency_phrase = (
            f", with money in {explanation.currency}" if explanation.currency else currency_phrase
        )
        invalid_phrase = f", {totals['invalid']:,} invalid and left out" * bool(totals["invalid"])
        typer.echo(
            printable(f" Loans{currency_phrase}: {totals['loans']:,} explained{invalid_phrase}")
        )
        show_columns(table, table[[""]], {"money": "z,.2f"})


def show_loan(view: LoanView) -> None:
    """Print one loan: its inputs, its value feature by feature, its results and its cash flows."""
    inputs = view.inputs.with_columns(
        assumed=pl.when("assumed").then(pl.lit("assumed")),
        field=pl.col("field").fill_null("(passes through)"),
    )
    show_table(inputs, printable(f"{view.name}, as it was read"), longest=48)
    typer.echo(" Its value, a feature at a time")
    show_columns(view.value, view.value[["step"]], {"per_100": "z.4f", "money": "z,.2f"})
    results = view.results.row(0, named=True)
    figures = {k: f"{x:z,.7g}" if isinstance(x, float) else x for k, x in results.items()}
    figures |= {k: f"{x:,.2f}" for k, x in results.items() if isinstance(x, float) and abs(x) > 1e5}
    table = pl.DataFrame({"result": [*figures], "value": [*figures.values()]}).drop_nulls()
    show_table(table, "Its results", longest=200)
    if not (flows := view.cash_flows).height:
        typer.echo(" It pays continuously, and so has no dates. Set tests_per_year for cash flows.")
        return
    typer.echo(" Its expected cash flows, under the pricing measure")
    formats = {"time": ".3f"} | dict.fromkeys(CASH_FLOW_MONEY, "z,.2f") | {"discount_factor": ".6f"}
    has_dates = flows["date"].null_count() == 0
    names = flows[["date"]] if has_dates else pl.DataFrame({"date": range(1, flows.height + 1)})
    show_columns(flows, names, formats)
