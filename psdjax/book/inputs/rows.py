"""A tape once it is checked: arrays with a place for each row."""

import dataclasses
from typing import Any

import numpy as np
import polars as pl

from psdjax.book.inputs.carrying import CARRIED
from psdjax.book.inputs.payment_dates import PaymentDates
from psdjax.book.inputs.scheduled_terms import ScheduledTerms
from psdjax.book.inputs.side_tables.curves import Pillars
from psdjax.book.inputs.side_tables.named_grids import Named
from psdjax.book.tables.columns import Columns
from psdjax.book.tables.lists import Lists
from psdjax.book.tables.problems import Problems, as_text

NOT_A_LOAN = "it is not a loan"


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

    @property
    def is_carried(self) -> np.ndarray:
        """These have the spread of an earlier result."""
        return self.priced & (self.numbers.get("carry", -1) == CARRIED)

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
    has_real_world: bool
    today: np.datetime64 | None
    last_dates: np.ndarray  # not a time where the maturity is in years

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
