"""The command `psdjax example`, which writes sample tapes and assumptions."""

import os
from pathlib import Path
from typing import Annotated, Literal

import typer

from psdjax.cli._console import fail, plain_messages


def example(
    folder: Annotated[Path, typer.Argument(help="Where to write; made if need be.")] = Path(),
    loans: Annotated[int, typer.Option(min=1, max=20_000_000, help="The book's size.")] = 270,
    seed: Annotated[int, typer.Option(min=0, help="The same seed gives the same book.")] = 0,
    format: Annotated[
        Literal["csv", "parquet"], typer.Option(metavar="csv|parquet", help="The kind of file.")
    ] = "csv",
    force: Annotated[bool, typer.Option("--force", help="Replace files of these names.")] = False,
) -> None:
    """Write sample tapes, and the typical assumptions to be edited.

    The tapes are the real loan of Mjøs et al. (2011), a synthetic book, and a synthetic schedule of
    investments.
    """
    from psdjax import book
    from psdjax.book.examples import synthetic_schedule
    from psdjax.book.tables.writing import all_or_none, replacing

    paper, synthetic = (folder / f"{name}.{format}" for name in ("paper_loan", "synthetic_book"))
    schedule, typical = folder / "synthetic_schedule.csv", folder / "typical_assumptions.csv"
    for path in (paper, synthetic):
        if os.path.exists(path) and not force:
            fail(f"{path} exists. Choose another folder, or replace it with --force.")
    try:
        folder.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        fail(f"Cannot make the folder {folder}: {error.strerror}.")
    with plain_messages(), all_or_none():
        book.write(book.paper_loan(), paper)
        book.write(book.synthetic_book(loans, seed=seed), synthetic)
        # These two files are the same on every run. So one that already exists is kept, unless
        # --force is given, since the user may have edited it.
        wanted = [path for path in (schedule, typical) if force or not os.path.exists(path)]
        if typical in wanted:
            book.write(book.typical_assumptions(), typical)
        if schedule in wanted:
            with replacing(schedule) as file:
                file.write(synthetic_schedule())
    typer.echo("".join(f"Wrote {path}\n" for path in (paper, synthetic, *wanted)), nl=False)
    typer.echo(f"Try: psdjax price {synthetic}")
