"""The command line. Each command imports the engine itself, so that `--help` is instant."""

from typing import Annotated

import typer

import psdjax
from psdjax.cli.example import example
from psdjax.cli.price import price

app = typer.Typer(no_args_is_help=True, add_completion=False, pretty_exceptions_enable=False)
app.command()(price)
app.command()(example)


def _show_version(asked: bool) -> None:
    if asked:
        typer.echo(f"psdjax {psdjax.__version__}")
        raise typer.Exit


@app.callback()
def _options(
    version: Annotated[
        bool, typer.Option("--version", callback=_show_version, help="Show the version and exit.")
    ] = False,
) -> None:
    """Price performance-sensitive debt."""


def main() -> None:
    app(prog_name="psdjax")
