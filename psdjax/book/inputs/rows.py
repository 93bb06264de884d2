"""A checked tape, and the loans that its valid rows describe."""

import dataclasses
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
import polars as pl

from psdjax.book.inputs.payment_dates import PaymentDates
from psdjax.book.inputs.scheduled_terms import ScheduledTerms
from psdjax.book.inputs.side_tables.curves import Pillars
from psdjax.book.inputs.side_tables.named_grids import Named
from psdjax.book.schema.fields import BASIS_POINTS, WIDTHS
from psdjax.book.tables.columns import Columns
from psdjax.book.tables.lists import Lists
from psdjax.book.tables.problems import Problems, as_text
from psdjax.loans import Borrower, Curve, Grid, Loan, Revolver, ScheduledLoan
from psdjax.numerics.arrays.declarations import unchecked
from psdjax.numerics.runtime.devices import devices

NOT_A_LOAN = "it is not a loan"


def rows_at_a_time() -> int:
    """Sixteen calls of `blockwise` on a CPU, or one block for each accelerator."""
    found = devices()
    return 286_720 * (1 if found[0].platform == "cpu" else len(found))


class Group(NamedTuple):
    """Valid rows that can be priced together."""

    rows: np.ndarray
    loan: Loan | ScheduledLoan
    borrower: Borrower
    rate: np.ndarray | Curve


@dataclasses.dataclass(frozen=True)
class Loans:
    """The arrays have a place for every row, but mean nothing in those that are not priced."""

    curve: Pillars | None
    invalid: np.ndarray
    not_loans: np.ndarray  # such as equity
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
    def priced(self) -> np.ndarray:
        return ~(self.invalid | self.not_loans)

    @property
    def in_default(self) -> np.ndarray:
        """These are worth their recovery, whatever becomes of their borrower."""
        return self.numbers.get("in_default", np.zeros_like(self.invalid))

    def cut(self, start: int, stop: int) -> "Loans":
        def rows_of(value: Any) -> Any:
            if isinstance(value, ScheduledTerms | PaymentDates):
                return type(value)(**rows_of(vars(value)))
            if isinstance(value, dict):
                return {name: rows_of(x) for name, x in value.items()}
            if isinstance(value, Lists):
                return value.cut(start, stop)
            return value[start:stop] if isinstance(value, np.ndarray) else value

        return Loans(*(rows_of(getattr(self, field.name)) for field in dataclasses.fields(Loans)))

    def groups(
        self, most: int | None = None, *, among: np.ndarray | bool = True
    ) -> Iterator[Group]:
        """The valid rows with their loans, padded to one width: at most `most` continuous ones."""
        most = most or rows_at_a_time()
        widths = np.searchsorted(WIDTHS, self.thresholds.lengths)
        for place, width in enumerate(WIDTHS):
            valid = (widths == place) & self.priced & among
            kinds = [(np.flatnonzero(valid & ~self.on_dates), most)]
            if self.terms is not None:
                alike = self.terms.alike(
                    np.flatnonzero(valid & self.on_dates), self.numbers["base_rate"]
                )
                kinds += [(rows, max(1, 2 * most // self.terms.size_of(rows))) for rows in alike]
            for rows, step in kinds:
                for start in range(0, len(rows), step):
                    yield self.group(rows[start : start + step], width)

    def group(self, rows: np.ndarray, width: int) -> Group:
        """Of rows that are alike."""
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

        def borrower() -> Borrower:
            return unchecked(Borrower, **{x: numbers[x] for x in ("level", "drift", "volatility")})

        thresholds = as_level(self.thresholds.padded(rows, width, fill=0.0))
        margins = self.margins.padded(rows, width + 1)
        margins /= BASIS_POINTS
        if self.terms is None or not self.on_dates[rows[0]]:
            margins += numbers["base_rate"][:, None]
            covenant = as_level(numbers["covenant"])
            if (due := numbers.get("accelerated")) is not None:  # in breach, with no time left
                level = np.where(due, np.minimum(numbers["level"], covenant), numbers["level"])
                numbers |= {"level": level, "maturity": np.where(due, 0, numbers["maturity"])}
            loan = unchecked(
                Loan,
                grid=unchecked(Grid, thresholds=thresholds, rates=margins),
                covenant=covenant,
                maturity=numbers["maturity"],
                recovery=numbers["recovery"],
            )
            return Group(rows, loan, borrower(), rate)

        steps = self.terms.size_of(rows) if "covenant_steps" in self.terms.used else 1
        covenants = as_level(self.covenants.padded(rows, steps))
        matured = self.terms.counts[rows] == 0
        covenants[matured] = covenants[matured, :1]
        pillars = self.curve
        floating = None if pillars is None else self.floating[rows]
        loans = self.terms.loans(rows, Grid(thresholds, margins), covenants, numbers, floating)
        return Group(rows, loans, borrower(), rate if pillars is None else pillars.curve(spread))

    def revolvers(self, group: Group) -> Revolver | None:
        """A row without one has no fee."""
        if self.fees is None:
            return None
        rows, width = group.rows, group.loan.grid.rates.shape[-1]
        fees = self.fees.padded(rows, width)
        fees = np.where(self.fees.lengths[rows, None] > 0, fees / BASIS_POINTS, 0)
        return Revolver(fees, np.nan_to_num(self.numbers["drawn_at_default"][rows]))

    def undrawn(self, rows: np.ndarray) -> np.ndarray:
        return (
            np.zeros(len(rows))
            if self.fees is None
            else np.nan_to_num(self.numbers["undrawn"][rows])
        )


@dataclasses.dataclass(frozen=True)
class Tape(Loans):
    """Loans, with the table that they were read from."""

    columns: Columns
    grids: dict[str, Named]

    @property
    def problems(self) -> Problems:
        return self.columns.problems

    def left_out(self, where: np.ndarray, reasons: pl.Series) -> pl.DataFrame:
        """The rows that an analysis does without."""
        found = {
            "loan_id": as_text(self.columns["loan_id"]),
            "reason": reasons.clone().scatter(np.flatnonzero(self.not_loans), NOT_A_LOAN),
            "invalid": self.invalid,
        }
        return pl.DataFrame(found).with_row_index("row", 1).filter(where)
