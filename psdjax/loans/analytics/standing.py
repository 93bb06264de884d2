"""Figures that describe a loan as it stands today. None of them needs a valuation."""

import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from psdjax.loans.borrowers.abstract import AbstractBorrower
from psdjax.loans.contracts.grid import GridKind, kind_of
from psdjax.loans.engines.case import Case
from psdjax.loans.engines.choice import AnyLoan, Inputs, for_each
from psdjax.numerics.arrays.conversion import Numbers


def accrued_interest(
    loan: AnyLoan, borrower: AbstractBorrower, rate: Numbers
) -> Float[Array, "*batch"]:
    """Return the cash interest earned since the last payment. Only a `DatedSchedule` has any.

    Args:
        loan: A `Loan` or a `ScheduledLoan`.
        borrower: The ratio today, and how it moves.
        rate: The risk-free rate, continuously compounded, as a decimal a year; or a `Curve`.

    Returns:
        The interest per 100 of balance. The clean price is `price` less this.

    Example:
        >>> dates = psd.DatedSchedule("2026-11-15", "2031-06-30", tests_per_year=4)
        >>> dated = psd.ScheduledLoan(psd.Grid([], [0.09]), 0.2, dates, recovery=0.7)
        >>> print(f"{psd.loans.accrued_interest(dated, borrower, rate=0.04):.2f}")  # 46 days
        1.15
    """
    return for_each(_accrued_interest, Inputs.of(loan, borrower, rate))


def _accrued_interest(case: Case) -> Array:
    return case.standing.accrued_interest


def margin_in_force(loan: AnyLoan, borrower: AbstractBorrower) -> Float[Array, "*batch"]:
    """Return the rate of the grid that the loan pays today.

    Args:
        loan: A `Loan` or a `ScheduledLoan`.
        borrower: The ratio today, and how it moves.

    Returns:
        A decimal a year. For a `Loan` it includes the base rate, since that grid is all-in.

    Example:
        >>> print(psd.loans.margin_in_force(scheduled_loan, borrower))
        0.06
    """
    return for_each(_margin_in_force, Inputs.of(loan, borrower))


def _margin_in_force(case: Case) -> Array:
    return case.standing.margin


def distance_to_default(loan: AnyLoan, borrower: AbstractBorrower) -> Float[Array, "*batch"]:
    """Return the distance to default, which is (level - covenant) / volatility.

    Mjøs et al. (2011) define it so for their Table 6. For a loan with no covenant, the borrower's
    default level takes the covenant's place.

    Args:
        loan: A `Loan` or a `ScheduledLoan`.
        borrower: The ratio today, and how it moves.

    Returns:
        A distance in the unit of the ratio. It is not the logarithmic one of Merton's model.

    Example:
        >>> print(f"{psd.loans.distance_to_default(loan, borrower):.2f}")
        0.75
    """
    return for_each(distance_of, Inputs.of(loan, borrower))


def distance_of(case: Case) -> Array:
    """Return the distance to default of one loan."""
    return (case.borrower.level - case.barrier(0.0)) / case.borrower.volatility


def grid_kind(loan: AnyLoan, borrower: AbstractBorrower) -> Int[Array, "*batch"]:
    """Return whether the loan's rate can rise from today's, fall, do both or do neither.

    Args:
        loan: A `Loan` or a `ScheduledLoan`.
        borrower: The ratio today, and how it moves.

    Returns:
        The code of a `GridKind`.

    Example:
        >>> psd.loans.GridKind(psd.loans.grid_kind(loan, borrower).item()).name
        'INCREASING'
    """
    return for_each(grid_kind_of, Inputs.of(loan, borrower))


def grid_kind_of(case: Case) -> Array:
    """Return the code of one loan's `GridKind`."""
    grid, today, lowest = case.contract.loan.grid, case.standing, case.standing.lowest_ratio
    # Tiers that lie wholly below the lowest ratio at which the loan can go on are never paid.
    if case.borrower.default_level is not None:
        lowest = jnp.maximum(lowest, case.borrower.default_level)
    kind = kind_of(jnp.append(grid.thresholds, 0), grid.rates, lowest, today.margin)
    return jnp.where(case.is_valid(), kind, jnp.int32(GridKind.INVALID))
