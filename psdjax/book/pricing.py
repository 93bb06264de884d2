"""Price a tape: its rows in their order, with the results beside them."""

import warnings
from collections.abc import Callable

import jax
import numpy as np
import polars as pl
from jaxtyping import Array

from psdjax import loans
from psdjax._status import Status, first_status
from psdjax.book.reading import Source
from psdjax.book.tape import BASIS_POINTS, Tape, read_tape
from psdjax.loans import Borrower, GridKind, Loan
from psdjax.loans.terms import PAR
from psdjax.numerics import blockwise
from psdjax.numerics.fields import select

PRICE_COLUMNS = (
    "price",
    "market_value",
    "fixed_rate_price",
    "grid_value",
    "risk_free_price",
    "default_probability",
    "distance_to_default",
    "grid_kind",
)
GREEK_COLUMNS = (
    "delta",
    "gamma",
    "vega",
    "rho",
    "theta",
    "d_drift",
    "d_covenant",
    "d_recovery",
    "d_margin",
)
IMPLIED_COLUMNS = ("implied_volatility", "implied_status", "par_spread_bp", "fair_fixed_rate")

_ROWS_AT_A_TIME = 2**18


def price(
    tape: Source,
    *,
    greeks: bool = False,
    implied: bool = False,
    progress: Callable[[int, int], object] | None = None,
) -> pl.DataFrame:
    """Price a book of loans, in float64 whatever JAX's setting. docs/tape.md has the columns.

    A bad row has the status `invalid`, a message and null results; every other row is priced.

    Args:
        tape: The path of a CSV or Parquet file, or a polars, pandas or Arrow table.
        greeks: Add the derivatives of the price in the tape's own columns.
        implied: Add the volatility, spread and fixed rate that give `market_price`.
        progress: Called now and then with the number of loans priced, and the number to price.

    Raises:
        TapeError: The table cannot be read, or lacks a column.
    """
    checked = read_tape(tape)
    names = PRICE_COLUMNS + GREEK_COLUMNS * greeks + IMPLIED_COLUMNS * implied
    results = {name: np.full(checked.table.height, np.nan) for name in ("status", *names)}
    done, total = 0, int((~checked.problems.invalid).sum())
    with jax.enable_x64(True):
        for rows, loan, borrower in checked.groups(_ROWS_AT_A_TIME):
            if progress is not None:
                progress(done, total)
            rate, target = checked.numbers["rate"][rows], checked.numbers["market_price"][rows]
            found = blockwise(_prices)(loan, borrower, rate)
            if greeks:
                found |= blockwise(_greeks)(loan, borrower, rate, checked.inverted[rows])
            if implied:
                found |= blockwise(_implied)(loan, borrower, rate, target)
            for name, values in found.items():
                results[name][rows] = values
            done += len(rows)
    if progress is not None:
        progress(done, total)

    results["market_value"] = results["price"] * checked.numbers["face"] / PAR
    if greeks:
        results["theta"][(checked.numbers["maturity"] < 0) & ~checked.problems.invalid] = 0
    return _beside(checked.table, _as_columns(results, checked))


def _prices(loan: Loan, borrower: Borrower, rate: Array) -> dict[str, Array]:
    parts = loans.decompose(loan, borrower, rate)
    ended = {Status.IN_BREACH: borrower.level <= loan.covenant, Status.MATURED: loan.maturity == 0}
    return {
        "status": first_status(ended),
        "price": parts.price,
        "fixed_rate_price": parts.fixed_rate_price,
        "grid_value": parts.grid_value,
        "risk_free_price": parts.risk_free_price,
        "default_probability": loans.default_probability(loan, borrower),
        "distance_to_default": loans.distance_to_default(loan, borrower),
        "grid_kind": loans.grid_kind(loan, borrower),
    }


def _greeks(loan: Loan, borrower: Borrower, rate: Array, inverted: Array) -> dict[str, Array]:
    """The greeks in the tape's measure, which for an inverted one is 1 / level."""
    found, level = loans.greeks(loan, borrower, rate), borrower.level
    own = {name: getattr(found, name) for name in GREEK_COLUMNS}
    of_inverse = {
        "delta": -(level**2) * found.delta,
        "gamma": level**3 * (level * found.gamma + 2 * found.delta),
        "d_covenant": -(loan.covenant**2) * found.d_covenant,
    }
    return select(inverted, own | of_inverse, own)


def _implied(loan: Loan, borrower: Borrower, rate: Array, target: Array) -> dict[str, Array]:
    volatility = loans.implied_volatility(loan, borrower, rate, target)
    return {
        "implied_volatility": volatility.value,
        "implied_status": volatility.status,
        "par_spread_bp": BASIS_POINTS * loans.par_spread(loan, borrower, rate, target).value,
        "fair_fixed_rate": loans.fair_fixed_rate(loan, borrower, rate, target).value,
    }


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
    # Adding 0 turns -0.0 into 0.0.
    table = pl.DataFrame({name: values + 0.0 for name, values in results.items()}, nan_to_null=True)
    table = table.with_columns(
        *(in_words(name, statuses, "invalid") for name in results if name.endswith("status")),
        in_words("grid_kind", kinds, None),
        message=in_words("status", notes, None).fill_null(tape.problems.messages()),
    )
    return table.select("status", "message", pl.exclude("status", "message"))


def _beside(table: pl.DataFrame, results: pl.DataFrame) -> pl.DataFrame:
    """Both, with earlier results replaced, and the user's own columns moved out of the way."""
    if {"status", "message", *PRICE_COLUMNS} <= {*table.columns}:
        table = table.drop(*results.columns, *GREEK_COLUMNS, *IMPLIED_COLUMNS, strict=False)
    for name in results.columns:
        if name in table.columns:
            moved = f"{name}_input"
            while moved in table.columns:
                moved += "_input"
            warnings.warn(f"Column {name} is a result; yours is kept as {moved}.", stacklevel=3)
            table = table.rename({name: moved})
    return table.hstack(results)
