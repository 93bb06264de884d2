"""The loan tape: its columns, their limits, and the loans that its valid rows describe."""

import dataclasses
import warnings
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import polars as pl

from psdjax.book import cells, ratings, scheduled
from psdjax.book.columns import BASIS_POINTS, MARGIN, RATE, SHARE, Columns, between
from psdjax.book.curves import Pillars
from psdjax.book.problems import Problems, as_text
from psdjax.book.reading import Source
from psdjax.loans import Borrower, Curve, Grid, Loan, Revolver, ScheduledLoan
from psdjax.loans.scheduled import calendar
from psdjax.loans.terms import LOWEST_RATE_TIMES_MATURITY, PAR
from psdjax.numerics.checks import Range

_WIDTHS = (8, 16, 32, 64)
"""Grids are padded to one of these numbers of thresholds, which bounds the compilations."""

_RATIO = Range(lambda x: (x >= 1e-12) & (x <= 1e12), "positive (from 1e-12 to 1e12)")
_YEARS = Range(lambda x: abs(x) <= 200, "the years left, at most 200")
_MONEY = between(0, 1e18)
_OF_BORROWER = {
    "drift": RATE,
    "volatility": Range(
        lambda x: (x >= 1e-6) & (x <= 5), "positive (from 1e-06 to 5; write 25% as 0.25)"
    ),
    "recovery": SHARE,
}
_RATES = ("base_rate", "rate")
_REQUIRED = (
    "measure",
    "current",
    "covenant",
    *_RATES,
    *_OF_BORROWER,
    "maturity",
    "thresholds",
    "margins_bp",
)
_REVOLVER = ("undrawn", "commitment_fees_bp", "drawn_at_default")
_OPTIONAL = (
    "loan_id",
    "face",
    "market_price",
    "grid",
    *_REVOLVER,
    *scheduled.COLUMNS,
    *ratings.COLUMNS,
)
_MEASURES = {"debt_to_cash_flow": 0, "cash_flow_to_debt": 1, "rating": 2}


class Setting(NamedTuple):
    """What the whole book shares."""

    today: np.datetime64 | None = None
    curve: Pillars | None = None
    ratings: Source | None = None


class Group(NamedTuple):
    """Valid rows that can be priced together."""

    rows: np.ndarray
    loan: Loan | ScheduledLoan
    borrower: Borrower
    rate: np.ndarray | Curve


@dataclasses.dataclass(frozen=True)
class Tape:
    """A checked tape. The arrays have a place for every row, but mean nothing in invalid ones."""

    table: pl.DataFrame
    headers: dict[str, str]
    problems: Problems
    setting: Setting
    numbers: dict[str, np.ndarray]
    inverted: np.ndarray  # lower is better, so the model sees one over the ratio
    rated: np.ndarray
    on_dates: np.ndarray
    floating: np.ndarray
    thresholds: cells.Lists
    margins: cells.Lists
    covenants: cells.Lists
    fees: cells.Lists | None
    terms: scheduled.ScheduledTerms | None

    def groups(self, most: int) -> Iterator[Group]:
        """The valid rows with their loans, padded to one width: at most `most` continuous ones."""
        widths = np.searchsorted(_WIDTHS, self.thresholds.lengths)
        for place, width in enumerate(_WIDTHS):
            valid = (widths == place) & ~self.problems.invalid
            kinds = [(np.flatnonzero(valid & ~self.on_dates), most)]
            if self.terms is not None:
                alike = self.terms.alike(
                    np.flatnonzero(valid & self.on_dates), self.numbers["base_rate"]
                )
                kinds += [(rows, max(1, most // self.terms.size_of(rows))) for rows in alike]
            for rows, step in kinds:
                for start in range(0, len(rows), step):
                    yield self._group(rows[start : start + step], width)

    def _group(self, rows: np.ndarray, width: int) -> Group:
        numbers = {name: values[rows] for name, values in self.numbers.items()}

        def as_level(ratios: np.ndarray) -> np.ndarray:
            inverted = self.inverted[rows].reshape(-1, *[1] * (ratios.ndim - 1))
            return np.divide(1, ratios, out=ratios, where=inverted & (ratios > 0))

        numbers |= {
            "level": as_level(numbers["current"]),
            "maturity": np.maximum(numbers["maturity"], 0),
        }
        borrower = Borrower(numbers["level"], numbers["drift"], numbers["volatility"])
        thresholds = as_level(self.thresholds.padded(rows, width, fill=0.0))
        margins = self.margins.padded(rows, width + 1) / BASIS_POINTS
        if self.terms is None or not self.on_dates[rows[0]]:
            grid = Grid(thresholds, numbers["base_rate"][:, None] + margins)
            loan = Loan(
                grid, as_level(numbers["covenant"]), numbers["maturity"], numbers["recovery"]
            )
            return Group(rows, loan, borrower, numbers["rate"])

        steps = self.terms.size_of(rows) if self.covenants.lengths.max() > 1 else 1
        covenants = as_level(self.covenants.padded(rows, steps))
        matured = self.terms.counts[rows] == 0
        covenants[matured] = covenants[matured, :1]
        pillars = self.setting.curve
        floating = None if pillars is None else self.floating[rows]
        loans = self.terms.loans(rows, Grid(thresholds, margins), covenants, numbers, floating)
        return Group(rows, loans, borrower, numbers["rate"] if pillars is None else pillars.curve())

    def revolvers(self, group: Group) -> Revolver:
        """A row without one has no fee."""
        assert self.fees is not None
        rows, width = group.rows, group.loan.grid.rates.shape[-1]
        fees = (
            self.fees.padded(rows, width) if len(self.fees.values) else np.zeros((len(rows), width))
        )
        fees = np.where(self.fees.lengths[rows, None] > 0, fees / BASIS_POINTS, 0)
        return Revolver(fees, np.nan_to_num(self.numbers["drawn_at_default"][rows]))


def read_tape(source: Source, setting: Setting = Setting()) -> Tape:  # noqa: B008 (immutable)
    spared = _RATES * (setting.curve is not None)
    columns = Columns(
        source, [name for name in _REQUIRED if name not in spared], _OPTIONAL + spared
    )
    measure = columns.words("measure", _MEASURES, "debt_to_cash_flow, cash_flow_to_debt or rating")
    if (measure < 0).any():
        columns.refuse("measure", ~columns.filled("measure"), "it is empty")
    inverted, rated, on_dates = measure == 0, measure == 2, columns.filled("tests_per_year")
    floating = columns.words("rate_type", {"fixed": 0, "floating": 1}, "fixed or floating") != 0

    current = columns.numbers("current", _RATIO, required=True, others=rated)
    if rated.any():
        current = np.where(rated, ratings.current_scores(columns, rated), current)
    covenants = _covenants(columns, rated, on_dates)
    numbers = {"current": current, "covenant": covenants.first()}
    numbers |= _rates(columns, on_dates, floating, setting)
    numbers |= {name: columns.numbers(name, x, required=True) for name, x in _OF_BORROWER.items()}
    numbers["maturity"], last_dates = _maturity(columns, setting)
    columns.refuse(
        "rate",
        numbers["rate"] * np.maximum(numbers["maturity"], 0) < LOWEST_RATE_TIMES_MATURITY,
        f"{{}} times the maturity must be at least {LOWEST_RATE_TIMES_MATURITY:g}",
    )
    thresholds, margins = _grid(columns, measure)
    cause = "{} cannot be priced: give the grid in thresholds and margins_bp"
    columns.refuse("grid", columns.filled("grid"), cause)

    scheduled.refuse_on_continuous_loans(columns, on_dates)
    for name in ratings.COLUMNS:
        columns.refuse(
            name, columns.filled(name) & ~rated, "{} applies only where measure is rating"
        )
    terms, fees = None, None
    if on_dates.any():
        known = numbers["maturity"], last_dates, covenants, setting.today
        terms = scheduled.read_scheduled(columns, on_dates, *known)
    if any(name in columns for name in _REVOLVER):
        fees = _revolvers(columns, numbers, margins)
    face = columns.numbers("face", _MONEY)
    target = columns.numbers("market_price", between(0, 1e4))
    if rated.any():
        chances = ratings.read_probabilities(setting.ratings)
        ratings.as_ratios(columns, rated, chances, numbers, covenants, thresholds, margins)

    if "face" in columns and (count := (np.isnan(face) & ~columns.problems.invalid).sum()):
        warnings.warn(f"Column face is empty in {count} of the rows; 100 is used.", stacklevel=3)
    numbers |= {
        "face": np.nan_to_num(face, nan=PAR),
        "market_price": np.nan_to_num(target, nan=PAR),
    }
    table = columns.typed()
    if "loan_id" in columns:
        table = table.with_columns(as_text(columns["loan_id"]))
    kinds = inverted, rated, on_dates, floating
    lists = thresholds, margins, covenants, fees
    return Tape(table, columns.headers, columns.problems, setting, numbers, *kinds, *lists, terms)


def _ratios(
    columns: Columns, name: str, column: pl.Series, rated: np.ndarray, longest: int
) -> tuple[cells.Lists, np.ndarray]:
    """Lists in each row's measure, with ratings as their scores."""
    if not rated.any():
        return columns.lists(name, _RATIO, longest=longest, column=column)

    def read(items: pl.Series, rows: np.ndarray) -> np.ndarray:
        return np.where(rated[rows], ratings.scores(items), cells.floats(items))

    items = "numbers, or of ratings where that is the measure,"
    return columns.lists(name, _RATIO, longest=longest, column=column, read=read, items=items)


def _covenants(columns: Columns, rated: np.ndarray, on_dates: np.ndarray) -> cells.Lists:
    column = columns["covenant"]
    if not rated.any() and not cells.has_lists(column):
        return cells.Lists.singles(columns.numbers("covenant", _RATIO, required=True))
    empty = ~columns.filled("covenant")
    columns.refuse("covenant", empty & ~rated, "it is empty")
    column = as_text(column).clone().scatter(np.flatnonzero(empty & rated), "D")
    found, _ = _ratios(columns, "covenant", column, rated, scheduled.MOST_DATES)
    cause = "{} steps, which needs a loan that is tested on dates. Set tests_per_year"
    columns.refuse("covenant", (found.lengths > 1) & ~on_dates, cause)
    return found


def _rates(
    columns: Columns, on_dates: np.ndarray, floating: np.ndarray, setting: Setting
) -> dict[str, np.ndarray]:
    on_curve = on_dates & (setting.curve is not None)
    if setting.curve is not None:
        if count := (on_curve & columns.filled("rate")).sum():
            warnings.warn(
                f"The curve replaces column rate in {count:,} scheduled loans. Where they float, "
                "base_rate is the rate fixed for the running period.",
                stacklevel=4,
            )
        if count := (~on_dates).sum():
            warnings.warn(
                f"The curve does not apply to {count:,} continuous loans, which use their own rate "
                "and base_rate. Set tests_per_year to price them on the curve.",
                stacklevel=4,
            )
    return {
        "base_rate": columns.numbers("base_rate", RATE, required=~(on_curve & floating)),
        "rate": columns.numbers("rate", RATE, required=~on_curve),
    }


def _maturity(columns: Columns, setting: Setting) -> tuple[np.ndarray, np.ndarray]:
    """The years left, and the date where one is given."""
    column = columns["maturity"]
    numeric = column.dtype.is_numeric() or not np.isnan(cells.floats(column)).any()
    dates = cells.dates(column.clear(len(column)).cast(pl.Float64) if numeric else column)
    dated = ~np.isnat(dates)
    hint = " of years, or a date such as 2031-06-30"
    years = columns.numbers("maturity", _YEARS, required=True, others=dated, hint=hint)
    if setting.today is None:
        columns.refuse("maturity", dated, "{} is a date, which needs --valuation-date")
    elif dated.any():
        years[dated] = calendar.years_between(np.asarray(setting.today), dates[dated])
        columns.refuse("maturity", dated & ~_YEARS.holds(years), "{} is over 200 years away")
    return years, dates


def _grid(columns: Columns, measure: np.ndarray) -> tuple[cells.Lists, cells.Lists]:
    rated = measure == 2
    bounds, prices = columns["thresholds"], columns["margins_bp"]
    if rated.any():
        bounds, prices = ratings.with_step_ups(columns, rated)
    thresholds, bad_thresholds = _ratios(columns, "thresholds", bounds, rated, _WIDTHS[-1])
    margins, bad_margins = columns.lists(
        "margins_bp", MARGIN, longest=_WIDTHS[-1] + 1, column=prices
    )

    steps, order = thresholds.steps(), "{} is out of order: best level first, they must "
    columns.refuse(
        "thresholds", (measure == 0) & thresholds.any(steps <= 0), order + "rise for this measure"
    )
    columns.refuse(
        "thresholds", (measure > 0) & thresholds.any(steps >= 0), order + "fall for this measure"
    )
    columns.refuse(
        "margins_bp",
        (margins.lengths != thresholds.lengths + 1) & ~bad_thresholds & ~bad_margins,
        "{} has {} margins, but needs {}: one more than there are thresholds",
        margins.lengths,
        thresholds.lengths + 1,
    )
    return thresholds, margins


def _revolvers(
    columns: Columns, numbers: dict[str, np.ndarray], margins: cells.Lists
) -> cells.Lists:
    numbers["undrawn"] = columns.numbers("undrawn", _MONEY)
    undrawn = numbers["undrawn"] > 0
    numbers["drawn_at_default"] = columns.numbers("drawn_at_default", SHARE, required=undrawn)
    fees, bad = columns.lists("commitment_fees_bp", MARGIN, longest=_WIDTHS[-1] + 1)
    columns.refuse(
        "commitment_fees_bp", undrawn & ~columns.filled("commitment_fees_bp"), "it is empty"
    )
    columns.refuse(
        "commitment_fees_bp",
        (fees.lengths > 1) & (fees.lengths != margins.lengths) & ~bad,
        "{} has {} fees, but needs 1 or {}: one for each level",
        fees.lengths,
        margins.lengths,
    )
    for name in _REVOLVER[1:]:
        stray = columns.filled(name) & ~columns.filled("undrawn")
        columns.refuse(name, stray, "{} applies only to a revolver. Set undrawn, if only to 0")
    return fees
