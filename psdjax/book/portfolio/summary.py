"""Price a book of any size, and keep only its totals."""

import contextlib
import dataclasses
import os
from collections.abc import Sequence
from pathlib import Path
from typing import Any, NamedTuple

import polars as pl

from psdjax._display import Legible
from psdjax.book.execution.cluster import Cluster
from psdjax.book.inputs.side_tables.setting import Setting
from psdjax.book.portfolio import totals
from psdjax.book.portfolio.highlights import Review
from psdjax.book.portfolio.run import Job, Progress, open_book, outcomes
from psdjax.book.schema.outputs import PNL_PREFIX
from psdjax.book.tables.problems import TapeError, told_warnings
from psdjax.book.tables.sources import Source
from psdjax.book.tables.writing import appending, check_destination
from psdjax.book.valuation.matching import Match
from psdjax.book.valuation.priced_part import Precision, Request


@dataclasses.dataclass(frozen=True, repr=False)
class Summary(Legible):
    """The result of `summarise`. docs/how-to/books.md has the columns.

    Attributes:
        totals: One row for the whole book.
        groups: The same for each group of `by`.
        scenarios: Each `scenario`, with its `pnl` in money and as a `share` of market value.
        failures: The `row`, `loan_id` and `message` of the first 100 invalid rows.
        currencies: The totals for each `currency`, if the loans have several. The sums of money in
            `totals` are then null, and `groups` and `scenarios` are by currency too.
    """

    totals: pl.DataFrame
    groups: pl.DataFrame
    scenarios: pl.DataFrame
    failures: pl.DataFrame
    currencies: pl.DataFrame = dataclasses.field(default_factory=pl.DataFrame)


class Digest(NamedTuple):
    """A summary, with what else the command line and the report show."""

    summary: Summary
    source: str
    setting: Setting
    precision: Precision
    results: list[str]  # the columns that were added
    first: pl.DataFrame  # some rows of results
    names: pl.DataFrame
    reviews: dict[str | None, Review]  # by currency
    warnings: list[str]

    @property
    def review(self) -> Review:
        """Of all currencies together."""
        return Review.merged([*self.reviews.values()])


def summarise(
    tape: Source,
    output: str | os.PathLike[str] | None = None,
    *,
    by: str | Sequence[str] = (),
    **options: Any,
) -> Summary:
    """Price a book a part at a time, and add it up. A large Parquet file is never all in memory.

    Args:
        tape: As for `price`.
        output: A file for the rows that `price` would return. It appears only once it is whole.
        by: Columns of the tape or of the results, whose groups are totalled. It turns on `greeks`.
        options: Those of `price`.

    Returns:
        A `Summary`.

    Raises:
        TapeError: As `price` does; or no row is valid; or the file cannot be written.

    Example:
        >>> psd.book.summarise(tape).totals["loans"].item()
        40
    """
    return digest(tape, output, by=by, review=False, **options).summary


def digest(tape: Source, output: str | os.PathLike[str] | None = None, **options: Any) -> Digest:
    """`summarise`. With `review`, also what a report needs."""
    with told_warnings() as told:
        return _digest(tape, output, **options)._replace(warnings=told)


def _digest(
    tape: Source,
    output: str | os.PathLike[str] | None,
    *,
    review: bool,
    by: str | Sequence[str] = (),
    greeks: bool = False,
    implied: bool = False,
    details: bool = False,
    match: Match | None = None,
    scenarios: Source | None = None,
    precision: Precision = "float64",
    client: Cluster = None,
    progress: Progress = None,
    **reading: Any,
) -> Digest:
    by = tuple(dict.fromkeys([by] if isinstance(by, str) else by))
    if output is not None:
        inputs = [tape, scenarios, *map(reading.get, ("curve", "ratings", "grids", "assumptions"))]
        check_destination(Path(output).expanduser(), inputs=inputs)
    request = Request(greeks or review or bool(by), implied, details, {}, precision, review, match)
    book, request = open_book(tape, request, stream=True, scenarios=scenarios, **reading)

    with contextlib.ExitStack() as stack:
        append = None if output is None else stack.enter_context(appending(output, book.rows))
        found = outcomes(book, Job(request, append is not None, by), client, progress)
        whole = None
        for part in stack.enter_context(contextlib.closing(found)):
            whole = part.summed() if whole is None else whole.then(part)
            if whole.rows == book.rows and not whole.valid:
                raise TapeError(nothing_to_price(book.name, whole.failures["message"], book.rows))
            if append is not None:
                append(part.table)

    assert whole is not None
    overall, groups, currencies = totals.gathered(whole.sums, by)
    profits = _profits(currencies if currencies.height else overall, [*request.scenarios])
    summary = Summary(overall, groups, profits, whole.failures, currencies)
    return Digest(
        summary,
        book.name,
        book.setting,
        precision,
        request.columns(book.head),
        whole.table,
        whole.names,
        whole.reviews,
        [],
    )


def _profits(sums: pl.DataFrame, scenarios: list[str]) -> pl.DataFrame:
    """Of the whole book, or of each currency."""
    rows = [
        (name, own.get(totals.CURRENCY), own[PNL_PREFIX + name], own["market_value"] or None)
        for own in sums.rows(named=True)
        for name in scenarios
    ]
    kinds = {
        "scenario": pl.String,
        totals.CURRENCY: pl.String,
        "pnl": pl.Float64,
        "share": pl.Float64,
    }
    table = pl.DataFrame(rows, kinds, orient="row").with_columns(
        share=pl.col("pnl") / pl.col("share")
    )
    return table if totals.CURRENCY in sums.columns else table.drop(totals.CURRENCY)


def nothing_to_price(name: str, messages: pl.Series, rows: int) -> str:
    if messages.is_empty():
        return f"{name} has no {'loans' if rows else 'rows'}."
    more = " psdjax check shows all." * (len(messages) > 1)
    return f"{name} has no valid rows: {messages[0]}.{more}"
