"""Price a tape: its rows in their order, with the results beside them."""

import datetime
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import polars as pl

from psdjax.book.execution.cluster import Cluster, leaves_gpus_to_workers
from psdjax.book.inputs.own_law import Law
from psdjax.book.inputs.side_tables.curves import CurveKind
from psdjax.book.portfolio.run import Job, open_book, outcomes
from psdjax.book.tables.dates import Order
from psdjax.book.tables.numbers import Mark
from psdjax.book.tables.sources import Source
from psdjax.book.valuation.matching import Match
from psdjax.book.valuation.request import Precision, Request, as_names
from psdjax.loans import Curve


@leaves_gpus_to_workers
def price(
    tape: Source,
    *,
    greeks: bool = False,
    implied: bool = False,
    details: bool = False,
    scenarios: Source | None = None,
    valuation_date: datetime.date | str | None = None,
    curve: Source | Curve | Mapping[str | None, Source | Curve] | None = None,
    ratings: Source | None = None,
    grids: Source | None = None,
    sheet: str | None = None,
    headers: Mapping[str, str] | None = None,
    decimal: Mark | None = None,
    date_order: Order | None = None,
    precision: Precision = "float64",
    client: Cluster = None,
    progress: Callable[[int, int], object] | None = None,
    match: Match | None = None,
    fill: Mapping[str, object] | None = None,
    assumptions: Source | None = None,
    curve_kind: CurveKind | Mapping[str | None, CurveKind] | None = None,
    risk_premium: float | None = None,
    carry: Source | None = None,
    spread_shift: Source | float | None = None,
    borrowers: Source | None = None,
    match_by: str | Sequence[str] = (),
    law: Law | None = None,
    fx: Source | Mapping[str | None, object] | None = None,
    currency: str | None = None,
    carry_date: datetime.date | str | None = None,
    cross_check: float | None = None,
    ranges: Source | Mapping[str | None, object] | None = None,
) -> pl.DataFrame:
    """Price a book of loans, in float64 whatever JAX's setting.

    A bad row has the status `invalid`, a message and null results; every other loan is priced.
    Equity and the like have the status `not_a_loan`. docs/reference/tape.md has the columns.

    Args:
        tape: The path of a CSV, TSV, XLSX or Parquet file, or a polars, pandas or Arrow table.
        greeks: Add the derivatives of the price in the tape's own columns, and in the curve's.
        implied: Add the volatility, spread and fixed rate that give `market_price`.
        details: Add yields, risk, expected life and the value of each feature. A tape that has the
            column `tests_per_year` always gets them.
        scenarios: A table of named shocks. Each adds a column of profit and loss.
        valuation_date: Today, as a date or as text such as "2026-06-30". Dates on the tape need it.
        curve: Zero rates by tenor, for scheduled loans: a table like the tape, or a `Curve`. Or one
            for each currency or index, as in `{"EUR": "euribor.csv", "default": "sofr.csv"}`.
        ratings: A table of one-year default probabilities by rating.
        grids: A table of named grids. Like the last two, it may be the name of a sheet in the
            tape's workbook, or "FILE.xlsx:SHEET".
        sheet: The tape's sheet, if several could be it.
        headers: Your own header for a field, as in `{"volatility": "Sigma 1y"}`.
        decimal: "point" or "comma", where the tables do not show which is their decimal mark.
        date_order: "dmy" or "mdy", where their dates do not show it.
        precision: "float32" is good to about 0.01 per 100, and suits most GPUs.
        client: A Dask client over which to spread the book; a scheduler's address; or "local", to
            start a cluster on this machine. With None, nothing listens and Dask is not needed.
        progress: Called now and then with the number of loans priced, and the number to price.
        match: "spread", "volatility", "current" or "hazard": solve for that input of each loan, so
            that its clean price is its market price, and compute every other figure there. With
            "credit", each borrower's credit is solved for first, and then each loan's spread.
        fill: A value for each field's empty cells, as in `{"rate": "4.2%"}`. This is `--set`.
        assumptions: A table of values for empty cells by group, or "typical".
        curve_kind: What the curve's table holds: "zero" rates, par "swap" rates on SOFR, or
            "treasury" par yields. Each curve may have its own, in a mapping like that of `curve`.
        risk_premium: Add the real world's default probabilities and expected credit losses, where
            each ratio grows this much faster a year than it is priced to.
        carry: An earlier result, whose `oas_bp` and matched credit each loan that has no market
            price takes. With "origination", each such loan is calibrated at its own closing.
        spread_shift: Added to the spreads that are carried: as "25 bp", a table by group, or a
            table of an index's spread by date.
        borrowers: A table of financials, with a row for each borrower, or each borrower and date.
        match_by: With `match="credit"`, the columns whose groups share the market's spread. By
            default it is the lien.
        law: A subclass of `psd.loans.AbstractBorrower`, whose inputs are columns of the tape; or
            one such borrower, whose own values serve where the tape has none.
        fx: What one unit of each currency is worth in `currency`, as in `{"EUR": 1.08}`; or a table
            of such rates by date.
        currency: The reporting currency, such as "USD". It adds each loan's `reporting_value`.
        carry_date: The valuation date of the earlier result, from which a history of spreads
            counts. A workbook has its own.
        cross_check: Add the yield method's value, and flag each loan whose price is more than so
            many points from it. With `carry` or an `assumed_life` it is added anyway, at 3 points.
        ranges: How far inputs may be from today's, as in `{"spread": "50 bp", "leverage": (-0.25,
            0.5)}`, or a table by group. It adds each position's `low_value` and `high_value`.

    Returns:
        The tape's rows in their order, with the results beside them, as a polars DataFrame.

    Raises:
        TapeError: A table cannot be read or lacks a column; or the curve or the ratings are wrong.

    Example:
        >>> psd.book.price(psd.book.paper_loan(), greeks=True).select("status", "grid_kind").row(0)
        ('ok', 'decreasing')
    """
    book, request = open_book(
        tape,
        Request(
            greeks,
            implied,
            details,
            precision=precision,
            match=match,
            risk_premium=risk_premium,
            match_by=as_names(match_by),
            cross_check=cross_check,
        ),
        stream=False,
        scenarios=scenarios,
        valuation_date=valuation_date,
        curve=curve,
        ratings=ratings,
        grids=grids,
        sheet=sheet,
        headers=headers,
        decimal=decimal,
        date_order=date_order,
        fill=fill,
        assumptions=assumptions,
        curve_kind=curve_kind,
        carry=carry,
        spread_shift=spread_shift,
        borrowers=borrowers,
        law=law,
        fx=fx,
        currency=currency,
        carry_date=carry_date,
        ranges=ranges,
    )
    parts = outcomes(book, Job(request, rows_wanted=True, by=None), client, progress)
    return pl.concat([part.table for part in parts])


@leaves_gpus_to_workers
def cash_flows(
    tape: Source,
    *,
    match: Match | None = None,
    match_by: str | Sequence[str] = (),
    precision: Precision = "float64",
    client: Cluster = None,
    progress: Callable[[int, int], object] | None = None,
    **options: Any,
) -> pl.DataFrame:
    """Return each scheduled loan's expected cash flows, in money and under the pricing measure.

    For a book that is too large for memory, give `summarise` a file as its `cash_flows`.

    Args:
        tape: As for `price`, and so are `match`, `match_by`, `precision`, `client` and `progress`.
        options: Those of `price` for reading.

    Returns:
        A row for each loan and date. docs/reference/valuation.md has the columns.

    Example:
        >>> flows = psd.book.cash_flows(psd.book.paper_loan().with_columns(tests_per_year=4))
        >>> len(flows), flows["balance"][0]
        (24, 100000000.0)
    """
    request = Request(
        precision=precision, match=match, cash_flows=True, match_by=as_names(match_by)
    )
    book, request = open_book(tape, request, stream=False, scenarios=None, **options)
    parts = outcomes(book, Job(request, False, None, flows_wanted=True), client, progress)
    return pl.concat([part.flows for part in parts])
