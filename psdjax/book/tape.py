"""The loan tape: its columns, their limits, and the loans that its valid rows describe."""

import dataclasses
import warnings
from collections.abc import Iterator

import numpy as np
import polars as pl

from psdjax.book import cells
from psdjax.book.headers import match_headers
from psdjax.book.problems import Problems, as_text
from psdjax.book.reading import Source, read_table
from psdjax.loans import Borrower, Grid, Loan
from psdjax.loans.terms import LOWEST_RATE_TIMES_MATURITY, PAR
from psdjax.numerics.checks import Range

BASIS_POINTS = 1e4

_WIDTHS = (8, 16, 32, 64)
"""Grids are padded to one of these numbers of thresholds, which bounds the compilations."""


def _between(low: float, high: float, note: str = "") -> Range:
    return Range(lambda x: (x >= low) & (x <= high), f"between {low:g} and {high:g}{note}")


_AS_DECIMAL = " (write 5% as 0.05)"
_RATIO = Range(lambda x: (x >= 1e-12) & (x <= 1e12), "positive (from 1e-12 to 1e12)")
_MARGIN = _between(-BASIS_POINTS, BASIS_POINTS)
_REQUIRED_NUMBERS = {
    "current": _RATIO,
    "covenant": _RATIO,
    "base_rate": _between(-1, 1, _AS_DECIMAL),
    "rate": _between(-1, 1, _AS_DECIMAL),
    "drift": _between(-1, 1, _AS_DECIMAL),
    "volatility": Range(
        lambda x: (x >= 1e-6) & (x <= 5), "positive (from 1e-06 to 5; write 25% as 0.25)"
    ),
    "recovery": _between(0, 1, " (write 70% as 0.7)"),
    "maturity": Range(lambda x: abs(x) <= 200, "the years left, at most 200"),
}
_OPTIONAL_NUMBERS = {"face": _between(0, 1e18), "market_price": _between(0, 1e4)}
_REQUIRED = ("measure", *_REQUIRED_NUMBERS, "thresholds", "margins_bp")

_UNSUPPORTED = (
    "grid",
    "tests_per_year",
    "floor",
    "amortisation",
    "waiver_probability",
    "call_price",
    "refinancing_cost",
)
"""Terms that would change the price, and so must not pass through unread."""


@dataclasses.dataclass(frozen=True)
class Tape:
    """A checked tape. The arrays have a place for every row, but mean nothing in invalid ones."""

    table: pl.DataFrame
    problems: Problems
    numbers: dict[str, np.ndarray]
    inverted: np.ndarray  # lower is better, so the model sees one over the ratio
    thresholds: cells.Lists
    margins: cells.Lists

    def groups(self, most: int) -> Iterator[tuple[np.ndarray, Loan, Borrower]]:
        """The valid rows with their loans, at most `most` at a time, padded to one width."""
        widths = np.searchsorted(_WIDTHS, self.thresholds.lengths)
        for place, width in enumerate(_WIDTHS):
            alike = np.flatnonzero((widths == place) & ~self.problems.invalid)
            for start in range(0, len(alike), most):
                rows = alike[start : start + most]
                yield rows, *self._contracts(rows, width)

    def _contracts(self, rows: np.ndarray, width: int) -> tuple[Loan, Borrower]:
        numbers = {name: values[rows] for name, values in self.numbers.items()}

        def as_level(ratios: np.ndarray) -> np.ndarray:
            inverted = self.inverted[rows].reshape(-1, *[1] * (ratios.ndim - 1))
            return np.divide(1, ratios, out=ratios, where=inverted & (ratios > 0))

        grid = Grid(
            thresholds=as_level(self.thresholds.padded(rows, width, fill=0.0)),
            rates=numbers["base_rate"][:, None]
            + self.margins.padded(rows, width + 1) / BASIS_POINTS,
        )
        maturity = np.maximum(numbers["maturity"], 0)
        return (
            Loan(grid, as_level(numbers["covenant"]), maturity, numbers["recovery"]),
            Borrower(as_level(numbers["current"]), numbers["drift"], numbers["volatility"]),
        )


def read_tape(source: Source) -> Tape:
    table, problems = read_table(source)
    optional = ("loan_id", *_OPTIONAL_NUMBERS, *_UNSUPPORTED)
    headers = match_headers(table.columns, required=_REQUIRED, optional=optional)
    columns = {name: table.get_column(header) for name, header in headers.items()}

    inverted, known = _measure(columns["measure"], problems)
    numbers = {
        name: _number(columns[name], allowed, problems, required=True)
        for name, allowed in _REQUIRED_NUMBERS.items()
    }
    problems.add(
        (numbers["rate"] * np.maximum(numbers["maturity"], 0) < LOWEST_RATE_TIMES_MATURITY),
        columns["rate"],
        f"{{}} times the maturity must be at least {LOWEST_RATE_TIMES_MATURITY:g}",
    )
    thresholds, margins = _grid(columns, inverted, known, problems)
    for name in _UNSUPPORTED:
        if name in columns:
            cause = "{} cannot be priced: only continuously tested bullet loans with their own "
            cause += "thresholds and margins_bp can"
            problems.add(~cells.is_empty(columns[name]), columns[name], cause)
    for name, allowed in _OPTIONAL_NUMBERS.items():
        if name in columns:
            numbers[name] = _number(columns[name], allowed, problems, required=False)

    # A column of numbers leaves as numbers, unless that would lose what a bad cell says.
    typed = [
        pl.Series(headers[name], values, nan_to_null=True)
        for name, values in numbers.items()
        if columns[name].dtype == pl.String and np.isnan(values).sum() == columns[name].null_count()
    ]
    if "loan_id" in columns:
        typed.append(as_text(columns["loan_id"]))
    if "face" in numbers and (count := (np.isnan(numbers["face"]) & ~problems.invalid).sum()):
        warnings.warn(f"Column face is empty in {count} of the rows; 100 is used.", stacklevel=3)
    for name in _OPTIONAL_NUMBERS:
        numbers[name] = np.nan_to_num(numbers.get(name, np.full(table.height, np.nan)), nan=PAR)
    return Tape(table.with_columns(typed), problems, numbers, inverted, thresholds, margins)


def _number(column: pl.Series, allowed: Range, problems: Problems, *, required: bool) -> np.ndarray:
    hint = " of years" if allowed is _REQUIRED_NUMBERS["maturity"] else ""
    values = cells.numbers(column, problems, required=required, hint=hint)
    outside = ~allowed.holds(values) & ~np.isnan(values)
    problems.add(outside, column, f"{{}} must be {allowed.wording}")
    return np.where(outside, np.nan, values)


def _measure(column: pl.Series, problems: Problems) -> tuple[np.ndarray, np.ndarray]:
    """Where lower is better, and where the measure is known at all."""
    measure = as_text(column).fill_null("").str.strip_chars().str.to_lowercase()
    inverted = (measure == "debt_to_cash_flow").to_numpy()
    known = inverted | (measure == "cash_flow_to_debt").to_numpy()
    problems.add(~known, column, "{} must be debt_to_cash_flow or cash_flow_to_debt")
    return inverted, known


def _grid(
    columns: dict[str, pl.Series], inverted: np.ndarray, known: np.ndarray, problems: Problems
) -> tuple[cells.Lists, cells.Lists]:
    bounds, prices = columns["thresholds"], columns["margins_bp"]
    thresholds, bad_thresholds = cells.lists(bounds, problems, longest=_WIDTHS[-1])
    margins, bad_margins = cells.lists(prices, problems, longest=_WIDTHS[-1] + 1)
    for column, found, allowed in ((bounds, thresholds, _RATIO), (prices, margins, _MARGIN)):
        outside = found.any(~allowed.holds(found.values) & ~np.isnan(found.values))
        problems.add(outside, column, f"{{}} must all be {allowed.wording}")

    steps, order = thresholds.steps(), "{} is out of order: best level first, they must "
    problems.add(inverted & thresholds.any(steps <= 0), bounds, order + "rise for this measure")
    falling = known & ~inverted
    problems.add(falling & thresholds.any(steps >= 0), bounds, order + "fall for this measure")
    problems.add(
        (margins.lengths != thresholds.lengths + 1) & ~bad_thresholds & ~bad_margins,
        prices,
        "{} has {} margins, but needs {}: one more than there are thresholds",
        margins.lengths,
        thresholds.lengths + 1,
    )
    return thresholds, margins
