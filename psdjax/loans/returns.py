"""What a desk quotes beside a price: accrued interest, the margin, expected life, revolvers."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from psdjax._status import Solution, Status, first_status
from psdjax.loans import closed_form
from psdjax.loans.contract import Borrower, Grid, Loan
from psdjax.loans.results import Outlook
from psdjax.loans.scheduled import analysis as scheduled
from psdjax.loans.scheduled.contract import ScheduledLoan
from psdjax.loans.scheduled.pricing import AnyLoan, inputs_of
from psdjax.loans.terms import Terms, checked_rate, lay_out
from psdjax.numerics.arrays.conversion import Numbers
from psdjax.numerics.arrays.declarations import (
    FINITE,
    SHARE,
    Checked,
    all_valid,
    checked_field,
    set_fields,
)
from psdjax.numerics.runtime.failure import guarded
from psdjax.numerics.solvers.batches import solve_each


class Revolver(Checked):
    """The undrawn part of a commitment. It ends when the loan does.

    Attributes:
        fees: Shape `(..., K + 1)`, or `(..., 1)` for all levels. The fee at each level of the
            loan's grid, as a decimal a year.
        drawn_at_default: The share of it that the borrower has drawn by the time it defaults.
    """

    fees: Float[Array, "... levels"] = checked_field(FINITE, own_axes=1)
    drawn_at_default: Float[Array, "..."] = checked_field(SHARE)

    def __init__(self, fees: Numbers, drawn_at_default: Numbers) -> None:
        set_fields(self, fees=fees, drawn_at_default=drawn_at_default)

    def fees_for(self, grid: Grid) -> Array:
        """For one loan. They are NaN if the revolver's values are out of range."""
        return jnp.broadcast_to(self.fees, grid.rates.shape) * jnp.where(
            all_valid(self), 1, jnp.nan
        )


def revolver_value(
    revolver: Revolver, loan: AnyLoan, borrower: Borrower, rate: Numbers
) -> Float[Array, "*batch"]:
    """Per 100 undrawn: the fees, with any accrued, less the loss on what is drawn at default."""
    if not isinstance(revolver, Revolver):
        raise TypeError(f"Expected a Revolver first, not {type(revolver).__name__}.")
    if (count := revolver.fees.shape[-1]) not in (1, levels := loan.grid.rates.shape[-1]):
        raise ValueError(
            f"The grid has {levels} levels, so it needs 1 fee or {levels}, not {count}."
        )
    if isinstance(loan, ScheduledLoan):
        return scheduled.revolver_value(*inputs_of(loan, borrower, rate, None), revolver)
    return _revolver_value(revolver, loan, borrower, checked_rate(loan, borrower, rate))


@jax.jit
def _revolver_value(revolver: Revolver, loan: Loan, borrower: Borrower, rate: Array) -> Array:
    def one(revolver: Revolver, loan: Loan, borrower: Borrower, rate: Array) -> Solution:
        terms = lay_out(loan, borrower, rate)
        slopes = closed_form.value(terms).gradient  # the price is linear in rates and recovery
        lost = revolver.drawn_at_default * (1 - loan.recovery) * slopes.recovery
        status = first_status({Status.INVALID: ~terms.valid})
        return Solution(status, slopes.rates @ revolver.fees_for(loan.grid) - lost)

    return solve_each(one, revolver=revolver, loan=loan, borrower=borrower, rate=rate).value


def outlook(loan: AnyLoan, borrower: Borrower, rate: Numbers) -> Outlook:
    """The probabilities of default and of prepayment, and the expected life."""
    if isinstance(loan, ScheduledLoan):
        return scheduled.outlook(*inputs_of(loan, borrower, rate, None), None)
    return _outlook(loan, borrower, checked_rate(loan, borrower, rate))


@jax.jit
def _outlook(loan: Loan, borrower: Borrower, rate: Array) -> Outlook:
    def found(terms: Terms) -> Outlook:
        defaults = closed_form.default_probability(terms)
        return Outlook(defaults, jnp.zeros_like(defaults), closed_form.expected_life(terms))

    terms = lay_out(loan, borrower, rate)
    return guarded(found, terms, ~terms.valid)


def accrued_interest(loan: AnyLoan, borrower: Borrower, rate: Numbers) -> Float[Array, "*batch"]:
    """Per 100; the clean price is `price` less this. Only a `DatedSchedule` has any."""
    if isinstance(loan, ScheduledLoan):
        return scheduled.accrued_interest(*inputs_of(loan, borrower, rate, None))
    terms = lay_out(loan, borrower, checked_rate(loan, borrower, rate))
    return guarded(lambda terms: jnp.zeros_like(terms.level), terms, ~terms.valid)


def margin_in_force(loan: AnyLoan, borrower: Borrower) -> Float[Array, "*batch"]:
    """The grid's rate that is paid today, as a decimal. A `Loan`'s has the base rate in it."""
    if isinstance(loan, ScheduledLoan):
        return scheduled.margin_in_force(*inputs_of(loan, borrower, 0.0, None))
    terms = lay_out(loan, borrower, checked_rate(loan, borrower, 0.0))
    return guarded(lambda terms: terms.current_rate, terms, ~terms.valid)
