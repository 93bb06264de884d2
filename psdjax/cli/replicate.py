"""The command `psdjax replicate`, which recomputes the figures that the papers print."""

import textwrap
from pathlib import Path
from typing import Annotated

import typer

from psdjax.cli._console import fail, plain_messages


def replicate(
    paper: Annotated[
        str | None,
        typer.Argument(help="mjos, manso-2004, manso-2010, bhanot or grochulski. By default, all."),
    ] = None,
    output: Annotated[
        Path | None,
        typer.Option("--output", "-o", help="Also write the figures, with every digit."),
    ] = None,
) -> None:
    """Recompute the papers' figures, and show each beside the printed one.

    Exit status: 0, every figure is as near as it should be; 1, some figure fails; 2, nothing done.
    """
    import polars as pl

    from psdjax.book import write
    from psdjax.book.tables.writing import check_destination
    from psdjax.cli._cache import compilation_cache
    from psdjax.cli._tables import show_table
    from psdjax.replicate.verdicts import PAPERS, figures, named

    try:
        names = named(paper)
    except ValueError as error:
        fail(str(error))
    with plain_messages(), compilation_cache():
        if output is not None:
            check_destination(output.expanduser())
        tables = []
        for name in names:
            tables.append(table := figures(name))
            if str(output) == "-":
                continue
            # Reasons are long and often shared, so each becomes a numbered note under the table.
            notes = {
                x: str(k)
                for k, x in enumerate(table["reason"].drop_nulls().unique(maintain_order=True), 1)
            }
            marked = table.with_columns(pl.col("reason").replace(notes))
            show_table(marked.drop("paper", "value"), PAPERS[name], longest=60)
            for reason, number in notes.items():
                typer.echo(
                    textwrap.fill(
                        reason, 100, initial_indent=f" {number:>2}. ", subsequent_indent="     "
                    )
                )
            counts = table["verdict"].value_counts().sort("verdict").rows()
            typer.echo(f"\n {name}: {', '.join(f'{n} {verdict}' for verdict, n in counts)}\n")
        all_figures = pl.concat(tables)
        if output is not None:
            write(all_figures, output)
    raise typer.Exit(int("fails" in all_figures["verdict"]))
