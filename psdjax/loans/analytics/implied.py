"""The public functions that solve for the input at which a loan is worth a given price.

Each names its unknown and hands it to the one search in `searches.py`.
"""

import functools

from psdjax._status import Solution
from psdjax.loans.analytics.searches import search
from psdjax.loans.analytics.unknowns import Unknown
from psdjax.loans.borrowers.abstract import AbstractBorrower
from psdjax.loans.contracts.scheduled_loan import ScheduledLoan
from psdjax.loans.engines.choice import AnyLoan, AnyMethod, Inputs, solve_for_each
from psdjax.loans.market.units import PAR
from psdjax.numerics.arrays.conversion import Numbers, as_floats
from psdjax.numerics.arrays.declarations import replaced


def implied_volatility(
    loan: AnyLoan,
    borrower: AbstractBorrower,
    rate: Numbers,
    price: Numbers = PAR,
    *,
    method: AnyMethod = None,
) -> Solution:
    """Return the lowest volatility, from 0.1% to 500%, at which the loan has a given price.

    The price need not be monotone in volatility. The borrower's own volatility plays no part.

    Args:
        loan: A `Loan` or a `ScheduledLoan`.
        borrower: The ratio today, and how it moves.
        rate: The risk-free rate, continuously compounded, as a decimal a year; or a `Curve`.
        price: The clean price to reach, per 100.
        method: As for `price`.

    Returns:
        A `Solution`, as a decimal a year. Its status is `OK` for one root, `SEVERAL_ROOTS` for
        more, and `NO_ROOT` for none.

    Example:
        >>> print(f"{psd.loans.implied_volatility(loan, borrower, 0.04, price=98.0).value:.4f}")
        0.2616
    """
    return _solve(Unknown.VOLATILITY, Inputs.of(loan, borrower, rate, method), price)


def par_spread(
    loan: AnyLoan,
    borrower: AbstractBorrower,
    rate: Numbers,
    price: Numbers = PAR,
    *,
    method: AnyMethod = None,
) -> Solution:
    """Return what to add to the rate in every tier of the grid, to give the loan a price.

    Args:
        loan: A `Loan` or a `ScheduledLoan`.
        borrower: The ratio today, and how it moves.
        rate: The risk-free rate, continuously compounded, as a decimal a year; or a `Curve`.
        price: The clean price to reach, per 100.
        method: As for `price`.

    Returns:
        A `Solution`, as a decimal a year.

    Example:
        >>> print(f"{psd.loans.par_spread(loan, borrower, 0.04, price=98.0).value:.4f}")
        -0.0135
    """
    return _solve(Unknown.MARGIN, Inputs.of(loan, borrower, rate, method), price)


def fair_fixed_rate(
    loan: AnyLoan,
    borrower: AbstractBorrower,
    rate: Numbers,
    price: Numbers = PAR,
    *,
    method: AnyMethod = None,
) -> Solution:
    """Return the all-in fixed rate that, in place of the grid, gives the loan a price.

    This is the fair Black-Cox rate of Mjøs et al. (2011), Table 18. It replaces any base rate and
    floor too.

    Args:
        loan: A `Loan` or a `ScheduledLoan`.
        borrower: The ratio today, and how it moves.
        rate: The risk-free rate, continuously compounded, as a decimal a year; or a `Curve`.
        price: The clean price to reach, per 100.
        method: As for `price`.

    Returns:
        A `Solution`, as a decimal a year.

    Example:
        >>> print(f"{psd.loans.fair_fixed_rate(loan, borrower, 0.04, price=98.0).value:.4f}")
        0.0487
    """
    return _solve(Unknown.FIXED_RATE, Inputs.of(loan, borrower, rate, method), price)


def implied_spread(
    loan: AnyLoan, borrower: AbstractBorrower, rate: Numbers, price: Numbers
) -> Solution:
    """Return the option-adjusted spread (OAS): what to add to the discount rate to give a price.

    The spread moves neither the forward rates nor the drift. It discounts the borrower's cost too,
    so the call responds to it. With a refinancing cost, the price rises and then falls again as
    the spread falls, so two spreads may give one price. The result is the highest such spread.

    Args:
        loan: A `Loan` or a `ScheduledLoan`.
        borrower: The ratio today, and how it moves.
        rate: The risk-free rate, continuously compounded, as a decimal a year; or a `Curve`.
        price: The clean price to reach, per 100.

    Returns:
        A `Solution`, as a decimal from −10% to 1,000%. A price above the highest that any spread
        gives has the status `NO_ROOT`.

    Example:
        >>> print(f"{psd.loans.implied_spread(loan, borrower, 0.04, price=98.0).value:.4f}")
        0.0137
    """
    return _solve(Unknown.SPREAD, Inputs.of(loan, borrower, rate), price)


def implied_level(
    loan: AnyLoan, borrower: AbstractBorrower, rate: Numbers, price: Numbers
) -> Solution:
    """Return the borrower's lowest `level` at which the loan has a given price.

    The margin in force follows the ratio, unless the loan has a `current_rate`. The price then
    jumps at each threshold.

    Args:
        loan: A `Loan` or a `ScheduledLoan`.
        borrower: The ratio today, and how it moves.
        rate: The risk-free rate, continuously compounded, as a decimal a year; or a `Curve`.
        price: The clean price to reach, per 100.

    Returns:
        A `Solution`, in the unit of the ratio. A price that falls within a jump has the status
        `NO_ROOT`.

    Example:
        >>> print(f"{psd.loans.implied_level(loan, borrower, 0.04, price=98.0).value:.4f}")
        0.2921
    """
    return _solve(Unknown.LEVEL, Inputs.of(loan, borrower, rate), price)


def implied_hazard(
    loan: ScheduledLoan, borrower: AbstractBorrower, rate: Numbers, price: Numbers
) -> Solution:
    """Return the lowest rate of sudden default at which a scheduled loan has a given price.

    Args:
        loan: A `ScheduledLoan`.
        borrower: The ratio today, and how it moves. Its own `hazard` plays no part.
        rate: The risk-free rate, continuously compounded, as a decimal a year; or a `Curve`.
        price: The clean price to reach, per 100.

    Returns:
        A `Solution`, from 0 to 20 a year. A price above that with no hazard has the status
        `NO_ROOT`.

    Example:
        >>> print(f"{psd.loans.implied_hazard(scheduled_loan, borrower, 0.04, 98.0).value:.3f}")
        0.058
    """
    if not isinstance(loan, ScheduledLoan):
        raise TypeError(f"A hazard needs a ScheduledLoan, not a {type(loan).__name__}.")
    inputs = Inputs.of(loan, borrower, rate)
    # The search can move only an input that is present, so give the borrower a hazard of 0.
    with_hazard = replaced(borrower, hazard=0 * borrower.level)
    return _solve(Unknown.HAZARD, inputs._replace(borrower=with_hazard), price)


_SEARCHES = {unknown: functools.partial(search, unknown=unknown) for unknown in Unknown}


def _solve(unknown: Unknown, inputs: Inputs, price: Numbers) -> Solution:
    return solve_for_each(_SEARCHES[unknown], inputs, price=as_floats(price, "price"))
