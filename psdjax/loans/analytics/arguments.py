"""The arguments of a function that takes either kind of loan."""

from psdjax.loans.contract import Borrower
from psdjax.loans.curve import Rates
from psdjax.loans.scheduled.contract import ScheduledLoan
from psdjax.loans.scheduled.pricing import AnyLoan, inputs_of
from psdjax.loans.terms import checked_rate
from psdjax.numerics.arrays.conversion import Numbers


def checked_case(
    loan: AnyLoan, borrower: Borrower, rate: Numbers
) -> tuple[AnyLoan, Borrower, Rates]:
    """The same three, once they are seen to fit together."""
    if isinstance(loan, ScheduledLoan):
        return inputs_of(loan, borrower, rate, None)[:3]
    return loan, borrower, checked_rate(loan, borrower, rate)
