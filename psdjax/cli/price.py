"""psdjax price"""

from pathlib import Path
from typing import Annotated

import typer

from psdjax.cli._console import fail, plain_messages, progress_bar, say

_MOST_PROBLEMS = 20


def price(
    tape: Annotated[Path, typer.Argument(help="A CSV or Parquet file with one row a loan.")],
    output: Annotated[
        Path | None,
        typer.Option("--output", "-o", help="Write every row and digit to this .csv or .parquet."),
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
    valuation_date: Annotated[
        str | None, typer.Option(metavar="YYYY-MM-DD", help="Today. Dates on the tape need it.")
    ] = None,
    curve: Annotated[
        Path | None, typer.Option(help="Zero rates for scheduled loans: tenor, zero_rate.")
    ] = None,
    ratings: Annotated[
        Path | None, typer.Option(help="One-year default odds: rating, default_probability.")
    ] = None,
) -> None:
    """Price a tape of loans.

    Exit status: 0, every row priced; 1, some rows invalid; 2, nothing usable and nothing written.
    """
    from psdjax import book
    from psdjax.book.writing import check_destination
    from psdjax.cli._cache import use_compilation_cache
    from psdjax.cli._tables import show_loans, show_totals

    with plain_messages():
        if output is not None:
            for source in filter(None, (tape, curve, ratings)):
                check_destination(output.expanduser(), source=source.expanduser())
        use_compilation_cache()
        with progress_bar("Pricing") as report:
            priced = book.price(
                tape,
                greeks=greeks,
                implied=implied,
                details=details,
                valuation_date=valuation_date,
                curve=curve,
                ratings=ratings,
                progress=report,
            )

        problems = priced["message"].filter(priced["status"] == "invalid")
        for problem in problems.head(_MOST_PROBLEMS):
            say(problem)
        if len(problems) > _MOST_PROBLEMS:
            say(f"... and {len(problems) - _MOST_PROBLEMS:,} more invalid rows.")
        if len(problems) == priced.height:
            fail(f"{tape} has no {'valid ' if priced.height else ''}rows.")

        if output is None:
            show_loans(priced, greeks=greeks, implied=implied)
        else:
            book.write(priced, output)
            typer.echo(f"Wrote {output}")
        show_totals(priced)
    raise typer.Exit(1 if len(problems) else 0)
