"""The command `psdjax check`, which shows how a tape is read without pricing it."""

import typer

from psdjax.cli import _options
from psdjax.cli._console import plain_messages


@_options.reads_tapes
def check(
    context: typer.Context,
    tape: _options.Tape,
) -> None:
    """Show how each column, holding and grid is read, and every problem. Price nothing.

    Exit status: 0, every row valid; 1, some rows invalid; 2, nothing usable.
    """
    from psdjax import book
    from psdjax.cli._tables import show_findings

    with plain_messages():
        findings = book.check(tape, **_options.for_reading(context))
        show_findings(findings)
    invalid = findings.problems.height
    raise typer.Exit(2 if "ok" not in findings.holdings["status"] else 1 if invalid else 0)
