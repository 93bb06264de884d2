"""psdjax price"""

from pathlib import Path
from typing import Annotated

import typer

from psdjax.cli import _options
from psdjax.cli._console import fail, plain_messages, progress_bar, say_some


def price(
    context: typer.Context,
    tape: _options.Tape,
    output: Annotated[
        Path | None,
        typer.Option(
            "--output",
            "-o",
            help="Write all to this .csv, .tsv, .xlsx or .parquet; - for CSV on standard output.",
        ),
    ] = None,
    greeks: Annotated[
        bool, typer.Option("--greeks", help="Add the price's derivatives in the tape's columns.")
    ] = False,
    implied: Annotated[
        bool,
        typer.Option("--implied", help="Add implied volatility, par spread and fair fixed rate."),
    ] = False,
    details: Annotated[
        bool,
        typer.Option("--details", help="Add yields, expected life and each feature's value."),
    ] = False,
    valuation_date: _options.ValuationDate = None,
    curve: _options.Curve = None,
    ratings: _options.Ratings = None,
    grids: _options.Grids = None,
    sheet: _options.Sheet = None,
    pairs: _options.Map = None,
    decimal: _options.Decimal = None,
    date_order: _options.DateOrder = None,
) -> None:
    """Price a tape of loans.

    Exit status: 0, every row priced; 1, some rows invalid; 2, nothing usable and nothing written.
    """
    from psdjax.book.pricing import price_tape
    from psdjax.book.tables.writing import check_destination, write
    from psdjax.book.tape import read_tape
    from psdjax.cli._cache import use_compilation_cache
    from psdjax.cli._tables import show_loans, show_totals

    with plain_messages():
        if output is not None:
            check_destination(output.expanduser(), inputs=[tape, curve, ratings, grids])
        use_compilation_cache()
        checked = read_tape(tape, **_options.for_reading(context))
        problems, rows = checked.problems.messages().drop_nulls(), len(checked.problems.invalid)
        say_some(problems.to_list(), "invalid rows. psdjax check shows all")
        if len(problems) == rows:
            fail(f"{tape} has no {'valid ' if rows else ''}rows.")
        if output is not None:
            check_destination(output.expanduser(), rows=rows)

        with progress_bar("Pricing") as report:
            priced = price_tape(
                checked, greeks=greeks, implied=implied, details=details, progress=report
            )
        if output is None:
            show_loans(checked, priced, greeks=greeks, implied=implied)
        else:
            write(priced, output)
        if str(output) != "-":
            typer.echo(f"Wrote {output}\n" * (output is not None), nl=False)
            show_totals(checked, priced)
    raise typer.Exit(1 if len(problems) else 0)
