"""Price a tape: its rows in their order, with the results beside them."""

import datetime
from collections.abc import Callable, Mapping
from typing import Any

import jax
import numpy as np
import polars as pl

from psdjax._status import Status
from psdjax.book import figures
from psdjax.book.contracts import Group, Tape
from psdjax.book.fields import BASIS_POINTS
from psdjax.book.figures import (
    DETAIL_COLUMNS,
    GREEK_COLUMNS,
    IMPLIED_COLUMNS,
    PILLAR_PREFIXES,
    PRICE_COLUMNS,
)
from psdjax.book.tables.dates import Order
from psdjax.book.tables.numbers import Mark
from psdjax.book.tables.problems import as_text, warn
from psdjax.book.tables.sources import Source
from psdjax.book.tape import read_tape
from psdjax.loans import Curve, GridKind, Loan
from psdjax.loans.scheduled.implied import Unknown
from psdjax.loans.terms import PAR
from psdjax.numerics import blockwise

ROWS_AT_A_TIME = 2**18


def price(
    tape: Source,
    *,
    greeks: bool = False,
    implied: bool = False,
    details: bool = False,
    valuation_date: datetime.date | str | None = None,
    curve: Source | Curve | None = None,
    ratings: Source | None = None,
    grids: Source | None = None,
    sheet: str | None = None,
    headers: Mapping[str, str] | None = None,
    decimal: Mark | None = None,
    date_order: Order | None = None,
    progress: Callable[[int, int], object] | None = None,
) -> pl.DataFrame:
    """Price a book of loans, in float64 whatever JAX's setting. docs/tape.md has the columns.

    A bad row has the status `invalid`, a message and null results; every other row is priced.

    Args:
        tape: The path of a CSV, TSV, XLSX or Parquet file, or a polars, pandas or Arrow table.
        greeks: Add the derivatives of the price in the tape's own columns, and in the curve's.
        implied: Add the volatility, spread and fixed rate that give `market_price`.
        details: Add yields, expected life and the value of each feature. A tape that has the
            column `tests_per_year` always gets them.
        valuation_date: Today, as a date or as text such as "2026-06-30". Dates on the tape need it.
        curve: Zero rates by tenor, for scheduled loans: a table like the tape, or a `Curve`.
        ratings: A table of one-year default probabilities by rating.
        grids: A table of named grids. Like the last two, it may be the name of a sheet in the
            tape's workbook, or "FILE.xlsx:SHEET".
        sheet: The tape's sheet, if several could be it.
        headers: Your own header for a field, as in `{"volatility": "Sigma 1y"}`.
        decimal: "point" or "comma", where the tables do not show which is their decimal mark.
        date_order: "dmy" or "mdy", where their dates do not show it.
        progress: Called now and then with the number of loans priced, and the number to price.

    Raises:
        TapeError: A table cannot be read or lacks a column; or the curve or the ratings are wrong.
    """
    checked = read_tape(
        tape,
        valuation_date=valuation_date,
        curve=curve,
        ratings=ratings,
        grids=grids,
        sheet=sheet,
        headers=headers,
        decimal=decimal,
        date_order=date_order,
    )
    return price_tape(checked, greeks=greeks, implied=implied, details=details, progress=progress)


def price_tape(
    checked: Tape,
    *,
    greeks: bool,
    implied: bool,
    details: bool,
    progress: Callable[[int, int], object] | None,
) -> pl.DataFrame:
    details = details or "tests_per_year" in checked.columns
    names = [
        *PRICE_COLUMNS,
        *DETAIL_COLUMNS * details,
        *["revolver_value"] * (checked.fees is not None),
    ]
    names += [*GREEK_COLUMNS, *_pillar_columns(checked)] * greeks + [*IMPLIED_COLUMNS] * implied
    results = {name: np.full(len(checked.rated), np.nan) for name in ("status", *names)}

    done, total = 0, int((~checked.problems.invalid).sum())
    with jax.enable_x64(True):
        for group in checked.groups(ROWS_AT_A_TIME):
            if progress is not None:
                progress(done, total)
            found = _prices(checked, group, details)
            found |= _greeks(checked, group) if greeks else {}
            found |= _implied(checked, group) if implied else {}
            for name, values in found.items():
                results[name][group.rows] = values
            done += len(group.rows)
    if progress is not None:
        progress(done, total)

    results["market_value"] = results["price"] * checked.numbers["face"] / PAR
    if greeks:
        results["theta"][(checked.numbers["maturity"] < 0) & ~checked.problems.invalid] = 0
    return _beside(table_of(checked), _as_columns(results, checked))


def table_of(tape: Tape) -> pl.DataFrame:
    """The tape's own columns, without the results of an earlier run."""
    table = tape.columns.plain()
    if "loan_id" in tape.columns:
        table = table.with_columns(as_text(tape.columns["loan_id"]))
    if not {"status", "message", *PRICE_COLUMNS} <= {*table.columns}:
        return table
    earlier = [name for name in table.columns if name.startswith(PILLAR_PREFIXES)]
    earlier += [
        "status",
        "message",
        "revolver_value",
        *PRICE_COLUMNS,
        *GREEK_COLUMNS,
        *IMPLIED_COLUMNS,
    ]
    earlier += DETAIL_COLUMNS * ({*DETAIL_COLUMNS} <= {*table.columns})
    return table.drop(earlier, strict=False)


def _pillar_columns(tape: Tape) -> list[str]:
    if (pillars := tape.curve) is None:
        return []
    prefixes = PILLAR_PREFIXES[: 1 + (pillars.index_rates is not None)]
    return [prefix + label for prefix in prefixes for label in pillars.labels]


def _prices(tape: Tape, group: Group, details: bool) -> dict[str, Any]:
    rows = group.rows
    found: dict[str, Any] = blockwise(figures.prices)(*group[1:], details)
    if details and isinstance(group.loan, Loan):  # whose grid has the base rate in it
        over_zero = np.asarray(found["discount_margin_bp"])
        found["discount_margin_bp"] = over_zero - BASIS_POINTS * tape.numbers["base_rate"][rows]
    if tape.fees is not None:
        each = blockwise(figures.revolver)(*group[1:], tape.revolvers(group))
        found["revolver_value"] = (
            np.asarray(each) * np.nan_to_num(tape.numbers["undrawn"][rows]) / PAR
        )
    return found


def _greeks(tape: Tape, group: Group) -> dict[str, Any]:
    found: dict[str, Any] = blockwise(figures.greeks)(*group[1:], tape.inverted[group.rows])
    if by_pillar := [found.pop(prefix) for prefix in PILLAR_PREFIXES if prefix in found]:
        found |= zip(_pillar_columns(tape), np.hstack(by_pillar).T, strict=True)
    if (rated := tape.rated[group.rows]).any():
        # A rating is not a number, and so has no derivative.
        held: dict[str, Any] = blockwise(figures.rated_greeks)(*group[1:])
        for name in ("delta", "gamma", "d_covenant", *held):
            found[name] = np.where(rated, held.get(name, np.nan), found[name])
    return found


def _implied(tape: Tape, group: Group) -> dict[str, Any]:
    rows, loan, borrower, rate = group
    target = tape.numbers["market_price"][rows]
    found: dict[str, Any]
    if isinstance(loan, Loan):
        found = blockwise(figures.implied)(loan, borrower, rate, target)
    else:
        solve, kinds = blockwise(figures.implied_on_dates), (np.full(len(rows), x) for x in Unknown)
        volatility, spread, fixed = (solve(loan, borrower, rate, target, kind) for kind in kinds)
        spreads = BASIS_POINTS * np.asarray(spread.value)
        found = dict(
            zip(
                IMPLIED_COLUMNS,
                (volatility.value, volatility.status, spreads, fixed.value),
                strict=True,
            )
        )
    # The rating fixes the probability of default, and leaves volatility almost no say.
    instead = {"implied_volatility": np.nan, "implied_status": Status.INSENSITIVE}
    return found | {k: np.where(tape.rated[rows], x, found[k]) for k, x in instead.items()}


def _as_columns(results: dict[str, np.ndarray], tape: Tape) -> pl.DataFrame:
    def in_words(name: str, words: dict[int, str], default: str | None) -> pl.Expr:
        codes = pl.col(name).cast(pl.Int8)
        return codes.replace_strict(words, default=default, return_dtype=pl.String)

    statuses = {int(status): status.name.lower() for status in Status}
    kinds = {int(kind): kind.name.lower() for kind in GridKind}
    notes = {
        int(Status.IN_BREACH): "current is at or past the covenant: valued at its recovery",
        int(Status.MATURED): "no time is left: valued at par",
    }
    past = tape.on_dates & (results["distance_to_default"] <= 0)
    awaiting = pl.when(pl.Series(past)).then(
        pl.lit("current is at or past the covenant, which is next tested on a date")
    )
    # Adding 0 turns -0.0 into 0.0.
    table = pl.DataFrame({name: values + 0.0 for name, values in results.items()}, nan_to_null=True)
    table = table.with_columns(
        *(in_words(name, statuses, "invalid") for name in results if name.endswith("status")),
        in_words("grid_kind", kinds, None),
        message=in_words("status", notes, None)
        .fill_null(tape.problems.messages())
        .fill_null(awaiting),
    )
    return table.select("status", "message", pl.exclude("status", "message"))


def _beside(table: pl.DataFrame, results: pl.DataFrame) -> pl.DataFrame:
    """Both, with the user's own columns moved out of the way."""
    for name in results.columns:
        if name in table.columns:
            moved = f"{name}_input"
            while moved in table.columns:
                moved += "_input"
            warn(f"Column {name} is a result; yours is kept as {moved}.")
            table = table.rename({name: moved})
    return table.hstack(results)
