"""The command `psdjax probit`, which tests whether performance pricing predicts improvement."""

from typing import Annotated

import typer

from psdjax.cli import _options
from psdjax.cli._console import plain_messages

_TITLES = {
    "coefficients": "Coefficients, with errors clustered by borrower",
    "effects": "The effect of performance pricing on each probability",
}


def probit(
    panel: Annotated[
        str, typer.Argument(help="A row for each deal: borrower, psd, rating_change, roa_change.")
    ],
    controls: _options.Controls = None,
    factors: _options.Factors = None,
    output: _options.Folder = None,
    pairs: _options.Map = None,
    decimal: _options.Decimal = None,
) -> None:
    """Test whether borrowers with performance pricing go on to do better (Manso et al. 2010)."""
    from psdjax import book
    from psdjax.cli._tables import show_and_write

    with plain_messages():
        probits = book.probits(
            panel,
            controls=controls or [],
            factors=factors or [],
            headers=_options.parsed_pairs(pairs, "--map", "HEADER"),
            decimal=decimal,
        )
        show_and_write(probits, _TITLES, output, inputs=[panel])
