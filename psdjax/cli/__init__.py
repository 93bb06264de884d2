"""The command line. Each command imports the engine itself, so that `--help` is instant."""

import atexit
import gc
import io
import signal
import sys
import traceback
from typing import Annotated

import typer

import psdjax
from psdjax.cli._help import Command, Commands
from psdjax.cli.calibrate import calibrate
from psdjax.cli.check import check
from psdjax.cli.deal import deal
from psdjax.cli.example import example
from psdjax.cli.explain import explain
from psdjax.cli.losses import losses
from psdjax.cli.price import price
from psdjax.cli.probit import probit
from psdjax.cli.replicate import replicate
from psdjax.cli.show import show
from psdjax.cli.study import study

_CRASHED = 3  # Python's own status for a crash is 1, which here means that some rows are invalid
_ENDINGS = [x for x in signal.Signals if x.name in ("SIGTERM", "SIGHUP")]

app = typer.Typer(
    cls=Commands, no_args_is_help=True, add_completion=False, pretty_exceptions_enable=False
)
_OF_A_BOOK = price, explain, show, deal, check, losses
for command in (*_OF_A_BOOK, calibrate, study, probit, replicate, example):
    app.command(cls=Command)(command)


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


def _stop(number: int, _: object) -> None:
    """Leave by an exception, so that half-written files are removed."""
    for other in _ENDINGS:  # a terminal that closes may signal twice
        signal.signal(other, signal.SIG_IGN)
    sys.exit(128 + number)


def main() -> None:
    # A name that the terminal cannot show is no reason to stop.
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")
    for number in _ENDINGS:
        if signal.getsignal(number) != signal.SIG_IGN:  # as it is under nohup
            signal.signal(number, _stop)
    # Imports make objects by the million and no garbage, and at exit there is no need to look.
    gc.set_threshold(500_000)
    atexit.register(gc.freeze)
    try:
        app(prog_name="psdjax")
    except (SystemExit, KeyboardInterrupt):
        raise
    except BaseException:  # a panic in polars is not an Exception
        traceback.print_exc()
        print("error: psdjax crashed, which is a fault in psdjax itself.", file=sys.stderr)
        sys.exit(_CRASHED)
