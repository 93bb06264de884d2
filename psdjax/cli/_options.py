"""The options that several commands share."""

from collections.abc import Sequence
from pathlib import Path
from typing import Annotated, Any, Literal

import typer

from psdjax.cli._console import fail


def _option(*names: str, metavar: str | None = None, help: str) -> Any:
    return typer.Option(*names, metavar=metavar, help=help, rich_help_panel="Reading the tape")


Tape = Annotated[
    str, typer.Argument(help="CSV, TSV, XLSX or Parquet, one row a loan; - for standard input.")
]
ValuationDate = Annotated[
    str | None, _option(metavar="YYYY-MM-DD", help="Today. Dates on the tape need it.")
]
Curve = Annotated[
    str | None,
    _option(metavar="TABLE", help="For scheduled loans: tenor and rate, or a row a day."),
]
CurveKind = Annotated[
    Literal["zero", "swap", "treasury"] | None,
    _option(
        metavar="zero|swap|treasury", help="Zero rates, par SOFR swaps, or Treasury par yields."
    ),
]
Set = Annotated[
    list[str] | None,
    _option("--set", metavar="FIELD=VALUE", help="Fill a field's empty cells. Repeat it for each."),
]
Assumptions = Annotated[
    str | None,
    _option(metavar="TABLE|typical", help="Fill empty cells by group. typical is illustrative."),
]
Ratings = Annotated[
    str | None, _option(metavar="TABLE", help="One-year odds: rating, default_probability.")
]
Grids = Annotated[
    str | None,
    _option(
        metavar="TABLE",
        help="Named grids: grid, bound, margin. A TABLE is a file, FILE.xlsx:SHEET, or a sheet "
        "of the tape's workbook.",
    ),
]
Sheet = Annotated[str | None, _option(metavar="NAME", help="The tape's sheet in a workbook.")]
Map = Annotated[
    list[str] | None,
    _option("--map", metavar="FIELD=HEADER", help="Use your own header. Repeat it for each."),
]
Decimal = Annotated[
    Literal["point", "comma"] | None,
    _option(metavar="point|comma", help="Where 1,250 could be either."),
]
DateOrder = Annotated[
    Literal["dmy", "mdy"] | None,
    _option(metavar="dmy|mdy", help="Where 03/04/2030 could be either."),
]
Carry = Annotated[
    str | None,
    _option(metavar="EARLIER", help="Give loans with no market price the OAS of this result."),
]
SpreadShift = Annotated[
    str | None,
    _option(metavar="25bp|TABLE", help="Add the market's move since to the OAS that is carried."),
]

Match = Annotated[
    Literal["spread", "volatility", "current", "hazard"] | None,
    typer.Option(
        metavar="spread|volatility|current|hazard",
        help="Move this input until each loan's clean price is its mark. spread gives OAS.",
    ),
]
Greeks = Annotated[
    bool, typer.Option("--greeks", help="Add the price's derivatives in the tape's columns.")
]
RiskPremium = Annotated[
    float | None,
    typer.Option(
        metavar="DECIMAL",
        help="Add real-world PD and expected credit loss, with this added to every drift.",
    ),
]
Output = Annotated[
    Path | None,
    typer.Option(
        "--output",
        "-o",
        help="Write all to this .csv, .tsv, .xlsx or .parquet; - for CSV on standard output.",
    ),
]
Totals = Annotated[
    Path | None, typer.Option(metavar="FILE", help="Write the totals, by group if there is --by.")
]
Report = Annotated[
    Path | None, typer.Option(metavar="FILE.html", help="Write a page for a credit committee.")
]

Precision = Annotated[
    Literal["float64", "float32"],
    typer.Option(
        metavar="float64|float32",
        help="float32 is good to about 0.01 per 100.",
        rich_help_panel="Where it runs",
    ),
]
Scheduler = Annotated[
    str | None,
    typer.Option(
        metavar="ADDRESS",
        help="Spread the book over this Dask cluster; local starts one on this machine.",
        rich_help_panel="Where it runs",
    ),
]

Controls = Annotated[
    list[str] | None,
    typer.Option("--control", metavar="COLUMN", help="Numbers to hold fixed. Repeat it for each."),
]
Factors = Annotated[
    list[str] | None,
    typer.Option("--factor", metavar="COLUMN", help="Groups to hold fixed, as dummies. Likewise."),
]
Folder = Annotated[
    Path | None,
    typer.Option("--output", "-o", metavar="FOLDER", help="Write each table here as CSV."),
]


def for_reading(context: typer.Context) -> dict[str, Any]:
    """A command's options for reading, as `psdjax.book` takes them."""
    names: tuple[str, ...] = (
        "valuation_date",
        "curve",
        "ratings",
        "grids",
        "sheet",
        "decimal",
        "date_order",
    )
    names = (*names, "curve_kind", "assumptions", "carry", "spread_shift")
    return {name: context.params.get(name) for name in names} | {
        "headers": parsed_pairs(context.params["pairs"], "--map", "HEADER"),
        "fill": parsed_pairs(context.params["values"], "--set", "VALUE"),
    }


def inputs_of(context: typer.Context) -> list[str | None]:
    """The tables that a command reads."""
    names = ("tape", "curve", "ratings", "grids", "scenarios", "assumptions", "carry")
    others = ("before", "after", "before_curve", "before_assumptions", "spread_shift")
    return [context.params.get(name) for name in (*names, *others)]


def check_outputs(context: typer.Context, *tables: Path | None, page: Path | None = None) -> None:
    """Before any work: that each can be written, and is neither an input nor another output."""
    from psdjax.book.tables.writing import PAGES, check_destination

    inputs = inputs_of(context)
    paths = [path.expanduser() for path in tables if path is not None]
    for path in paths:
        check_destination(path, inputs=inputs)
    if page is not None:
        paths.append(page.expanduser())
        check_destination(paths[-1], inputs=inputs, endings=PAGES)
    if len({path.resolve() for path in paths}) < len(paths):
        fail("Two outputs have the same name.")


def parsed_pairs(pairs: Sequence[str] | None, option: str, what: str) -> dict[str, str]:
    found: dict[str, str] = {}
    for pair in pairs or []:
        field, _, value = (part.strip() for part in pair.partition("="))
        if not field or not value:
            fail(f"{option} takes FIELD={what}, not {pair!r}.")
        if found.setdefault(field, value) != value:
            fail(f"{option} gives {field!r} twice.")
    return found
