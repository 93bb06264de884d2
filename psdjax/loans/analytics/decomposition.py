"""Where a loan's value comes from."""

from jaxtyping import Array, Float

from psdjax._status import Solution, Status, first_status
from psdjax.loans.borrowers.abstract import AbstractBorrower
from psdjax.loans.contracts.revolver import Revolver
from psdjax.loans.engines.case import AbstractCase
from psdjax.loans.engines.choice import AnyLoan, AnyMethod, Inputs, for_each, solve_for_each
from psdjax.loans.results import Decomposition
from psdjax.numerics.arrays.conversion import Numbers


def decompose(
    loan: AnyLoan, borrower: AbstractBorrower, rate: Numbers, *, method: AnyMethod = None
) -> Decomposition:
    """Split the price into a risk-free loan, the cost of default and the value of each term.

    Args:
        loan: A `Loan` or a `ScheduledLoan`.
        borrower: The ratio today, and how it moves.
        rate: The risk-free rate, continuously compounded, as a decimal a year; or a `Curve`.
        method: As for `price`.

    Returns:
        A `Decomposition`, whose parts are per 100 and add up to the price.

    Example:
        >>> print(f"{psd.loans.decompose(loan, borrower, rate=0.04).default_cost:.2f}")
        6.35
    """
    return for_each(_decompose, Inputs.of(loan, borrower, rate, method))


def _decompose(case: AbstractCase) -> Decomposition:
    return case.decomposition()


def revolver_value(
    revolver: Revolver, loan: AnyLoan, borrower: AbstractBorrower, rate: Numbers
) -> Float[Array, "*batch"]:
    """The value to the lender of an undrawn commitment beside a loan.

    Args:
        revolver: Its fees, and the share of it that is drawn at default.
        loan: A `Loan` or a `ScheduledLoan`.
        borrower: The ratio today, and how it moves.
        rate: The risk-free rate, continuously compounded, as a decimal a year; or a `Curve`.

    Returns:
        Per 100 undrawn: the fees, with any accrued, less the loss on what is drawn at default.

    Example:
        >>> revolver = psd.loans.Revolver(fees=[0.005], drawn_at_default=0.6)
        >>> print(f"{psd.loans.revolver_value(revolver, loan, borrower, rate=0.04):.2f}")
        -1.29
    """
    if not isinstance(revolver, Revolver):
        raise TypeError(f"Expected a Revolver first, not {type(revolver).__name__}.")
    if (count := revolver.fees.shape[-1]) not in (1, tiers := loan.grid.rates.shape[-1]):
        raise ValueError(f"The grid has {tiers} tiers, so it needs 1 fee or {tiers}, not {count}.")
    return solve_for_each(_revolver_value, Inputs.of(loan, borrower, rate), revolver=revolver).value


def _revolver_value(case: AbstractCase, revolver: Revolver) -> Solution:
    status = first_status({Status.INVALID: ~case.is_valid()})
    return Solution(status, case.revolver_value(revolver))
