"""A checked tape, and the loans that its valid rows describe."""

import dataclasses
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from psdjax.book.curves import Pillars
from psdjax.book.fields import BASIS_POINTS, WIDTHS
from psdjax.book.grids import Named
from psdjax.book.scheduled import ScheduledTerms
from psdjax.book.tables.columns import Columns
from psdjax.book.tables.lists import Lists
from psdjax.book.tables.problems import Problems
from psdjax.loans import Borrower, Curve, Grid, Loan, Revolver, ScheduledLoan


class Group(NamedTuple):
    """Valid rows that can be priced together."""

    rows: np.ndarray
    loan: Loan | ScheduledLoan
    borrower: Borrower
    rate: np.ndarray | Curve


@dataclasses.dataclass(frozen=True)
class Tape:
    """A checked tape. The arrays have a place for every row, but mean nothing in invalid ones."""

    columns: Columns
    curve: Pillars | None
    grids: dict[str, Named]
    numbers: dict[str, np.ndarray]
    inverted: np.ndarray  # lower is better, so the model sees one over the ratio
    rated: np.ndarray
    on_dates: np.ndarray
    floating: np.ndarray
    thresholds: Lists
    margins: Lists
    covenants: Lists
    fees: Lists | None
    terms: ScheduledTerms | None

    @property
    def problems(self) -> Problems:
        return self.columns.problems

    def groups(self, most: int) -> Iterator[Group]:
        """The valid rows with their loans, padded to one width: at most `most` continuous ones."""
        widths = np.searchsorted(WIDTHS, self.thresholds.lengths)
        for place, width in enumerate(WIDTHS):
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
        spread = numbers.get("liquidity_spread")
        rate = numbers["rate"] if spread is None else numbers["rate"] + spread
        borrower = Borrower(numbers["level"], numbers["drift"], numbers["volatility"])
        thresholds = as_level(self.thresholds.padded(rows, width, fill=0.0))
        margins = self.margins.padded(rows, width + 1) / BASIS_POINTS
        if self.terms is None or not self.on_dates[rows[0]]:
            grid = Grid(thresholds, numbers["base_rate"][:, None] + margins)
            loan = Loan(
                grid, as_level(numbers["covenant"]), numbers["maturity"], numbers["recovery"]
            )
            return Group(rows, loan, borrower, rate)

        steps = self.terms.size_of(rows) if self.covenants.lengths.max() > 1 else 1
        covenants = as_level(self.covenants.padded(rows, steps))
        matured = self.terms.counts[rows] == 0
        covenants[matured] = covenants[matured, :1]
        pillars = self.curve
        floating = None if pillars is None else self.floating[rows]
        loans = self.terms.loans(rows, Grid(thresholds, margins), covenants, numbers, floating)
        return Group(rows, loans, borrower, rate if pillars is None else pillars.curve(spread))

    def revolvers(self, group: Group) -> Revolver:
        """A row without one has no fee."""
        assert self.fees is not None
        rows, width = group.rows, group.loan.grid.rates.shape[-1]
        fees = self.fees.padded(rows, width)
        fees = np.where(self.fees.lengths[rows, None] > 0, fees / BASIS_POINTS, 0)
        return Revolver(fees, np.nan_to_num(self.numbers["drawn_at_default"][rows]))
