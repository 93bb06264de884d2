"""What a desk quotes beside a price: accrued interest, yields, expected life, revolvers."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from psdjax._status import Solution, Status, failed, first_failure, first_status
from psdjax.loans import closed_form
from psdjax.loans.contract import Borrower, Grid, Loan
from psdjax.loans.curve import Rates
from psdjax.loans.results import Outlook, Yields
from psdjax.loans.scheduled import analysis as scheduled
from psdjax.loans.scheduled.contract import ScheduledLoan
from psdjax.loans.scheduled.flows import level_of, rate_in_force
from psdjax.loans.scheduled.induction import Quadrature
from psdjax.loans.scheduled.pricing import AnyLoan, Case, inputs_of
from psdjax.loans.terms import PAR, Terms, checked_rate, lay_out
from psdjax.numerics.batches import solve_each
from psdjax.numerics.checks import FINITE, SHARE, Checked, all_valid, checked_field, set_fields
from psdjax.numerics.failure import guarded
from psdjax.numerics.fields import Numbers, as_floats
from psdjax.numerics.roots import find_root
from psdjax.numerics.special import mean_decay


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


def yields(loan: AnyLoan, borrower: Borrower, rate: Numbers, price: Numbers) -> Yields:
    """The yield to maturity and the discount margin at a clean `price` per 100, from −60% up."""
    if isinstance(loan, ScheduledLoan):
        return _yields(*inputs_of(loan, borrower, rate, None)[:3], as_floats(price, "price"))
    return _yields(loan, borrower, checked_rate(loan, borrower, rate), as_floats(price, "price"))


@jax.jit
def _yields(loan: AnyLoan, borrower: Borrower, rate: Rates, price: Array) -> Yields:
    def one(loan: AnyLoan, borrower: Borrower, rate: Any, price: Array) -> Yields:
        promise = _on_dates if isinstance(loan, ScheduledLoan) else _continuous
        clean_price, status = promise(loan, borrower, rate)
        status = first_failure(first_status({Status.INVALID: ~FINITE.holds(price)}), status)

        def solve(over_base: Array) -> Solution:
            return find_root(
                lambda x: jnp.arcsinh((clean_price(x, over_base) - price) / PAR),
                lambda share: jnp.expm1(12 * share - 0.92),
                cells=3,
                skip=failed(status),
            )

        roots = jax.vmap(solve)(jnp.array([False, True]))
        return Yields(first_failure(status, *roots.status), roots.value[0], roots.value[1])

    return solve_each(one, loan=loan, borrower=borrower, rate=rate, price=price)


_Promise = tuple[Callable[[Array, Array], Array], Array]
"""The clean price of the promised payments at a yield, or at a margin over base; and a status."""


def _continuous(loan: Any, borrower: Borrower, rate: Array) -> _Promise:
    terms = lay_out(loan, borrower, rate)
    coupon, years = loan.grid.rates[level_of(loan, borrower.level)], loan.maturity

    def clean_price(flat: Array, _: Array) -> Array:
        return PAR * (1 + (coupon - flat) * years * mean_decay(flat * years)[0])

    ended = {Status.IN_BREACH: terms.in_breach, Status.MATURED: terms.matured}
    return clean_price, first_status({Status.INVALID: ~terms.valid, **ended})


def _on_dates(loan: Any, borrower: Borrower, rates: Rates) -> _Promise:
    case = Case.of(loan, borrower, rates, Quadrature())
    line, accruals = case.line, case.line.periods.accruals
    interest = line.balances * accruals * (line.floored + rate_in_force(loan, borrower.level))
    to_come = accruals.at[0].add(-line.periods.accrued)

    def clean_price(flat: Array, over_base: Array) -> Array:
        growth = jnp.log1p(to_come * (flat + jnp.where(over_base, line.base_rates, 0)))
        return PAR * (interest + line.principal) @ jnp.exp(-growth.cumsum()) - case.accrued_interest

    return clean_price, first_failure(case.status, first_status({Status.MATURED: case.matured}))
