"""Choose how much compile time a run is worth, from the number of prices that it needs.

On a small book nearly all of the wait is compiling, so it is best to compile few programs, and in
haste. On a large one it is best to compile each kind of loan apart, and with care. The choice is
made once for the whole book, so that every part and every worker chooses alike.
"""

from typing import Any, NamedTuple

from psdjax.loans import Loan, ScheduledLoan
from psdjax.numerics.runtime.devices import Haste

# Each pair has the most rows for which a program is compiled with `Haste.MOST`, and then the most
# with `Haste.SOME`. At the first limit, the slower code costs about half the time that was saved.
_REPRICED_ROWS = 1_500, 300_000
_SCHEDULED_LOANS = 600, 30_000
_CONTINUOUS_LOANS = 20_000, 20_000

# Loans of over 40 dates need more nodes, and in a shared program make all loans pay for those.
_WORTH_SEPARATING_LOANS = 1_500


class Effort(NamedTuple):
    """The size of a run."""

    loans: int
    prices_per_loan: int  # roughly, for a scheduled loan, with its variants and searches

    def repricing(self, loan: Any) -> Haste:
        """Return the haste with which to compile the program for variants and searches."""
        return _haste(self.loans * self.prices_per_loan, loan, *_REPRICED_ROWS)

    def once_for(self, loan: Any) -> Haste:
        """Return the haste with which to compile a program that runs once for each such loan."""
        return (
            self.formulas if isinstance(loan, Loan) else _haste(self.loans, loan, *_SCHEDULED_LOANS)
        )

    @property
    def formulas(self) -> Haste:
        """The haste with which to compile a program that has only continuous loans' formulas."""
        return _haste(self.loans, None, *_CONTINUOUS_LOANS)

    @property
    def separates_long_loans(self) -> bool:
        """Whether loans with many dates get programs of their own, however few they are."""
        return self.loans >= _WORTH_SEPARATING_LOANS


def _haste(rows: int, loan: Any, few: int, many: int) -> Haste:
    if isinstance(loan, ScheduledLoan):  # each two nodes of the spread take about a loan's time
        rows *= max(1, loan._spread_nodes // 2)
    return Haste.MOST if rows <= few else Haste.SOME if rows <= many else Haste.NONE
