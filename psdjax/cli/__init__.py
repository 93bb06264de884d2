"""The command line, with one module for each command.

Each command imports the engine inside its own function, so that `--help` need not load JAX. A
command's parameters are its flags, and its docstring is its help.
"""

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
# These signals ask the process to end. They are looked up by name, since Windows has no SIGHUP.
_STOP_SIGNALS = [x for x in signal.Signals if x.name in ("SIGTERM", "SIGHUP")]

app = typer.Typer(
    cls=Commands, no_args_is_help=True, add_completion=False, pretty_exceptions_enable=False
)
_BOOK_COMMANDS = price, explain, show, deal, check, losses
for command in (*_BOOK_COMMANDS, calibrate, study, probit, replicate, example):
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
    """Handle a signal by raising an exception, so that half-written files are removed."""
    for other in _STOP_SIGNALS:  # a terminal that closes may signal twice
        signal.signal(other, signal.SIG_IGN)
    # By the shell's convention, this is the status of a process that the signal ended.
    sys.exit(128 + number)


def main() -> None:
    """Run the `psdjax` command, and exit with its status."""
    # A name that the terminal cannot show is no reason to stop.
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")
    for number in _STOP_SIGNALS:
        # A signal that is already ignored, as SIGHUP is under nohup, stays ignored.
        if signal.getsignal(number) != signal.SIG_IGN:
            signal.signal(number, _stop)
    # Imports make objects by the million and no garbage, so the collector should run seldom. At
    # exit there is no need to collect at all, and freezing the objects skips that.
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
