"""What a loan is expected to pay and to lose, and the states that it passes through."""

import jax.numpy as jnp
from jaxtyping import Array

from psdjax.loans.borrowers.abstract import AbstractBorrower
from psdjax.loans.contracts.revolver import Revolver
from psdjax.loans.engines.case import AbstractCase
from psdjax.loans.engines.choice import AnyLoan, Inputs, for_each
from psdjax.loans.results import CashFlows, CreditLosses, States
from psdjax.numerics.arrays.conversion import Numbers
from psdjax.numerics.arrays.declarations import Range, checked

RISK_PREMIUM = Range(lambda x: abs(x) <= 0.5, "a decimal from -0.5 to 0.5 (write 5% as 0.05)")
_YIELD = Range(lambda x: (x >= -0.6) & (x < jnp.inf), "a decimal, of -0.6 or more")


def cash_flows(loan: AnyLoan, borrower: AbstractBorrower, rate: Numbers) -> CashFlows:
    """The expected interest, fees, principal, prepayment, recovery and loss on each date.

    Args:
        loan: A `ScheduledLoan`.
        borrower: The ratio today, and how it moves.
        rate: The risk-free rate, continuously compounded, as a decimal a year; or a `Curve`.

    Returns:
        `CashFlows`, per 100 and under the pricing measure.

    Example:
        >>> print(f"{psd.loans.cash_flows(scheduled_loan, borrower, rate=0.04).loss.sum():.2f}")
        5.09
    """
    return for_each(_cash_flows, Inputs.of(loan, borrower, rate))


def _cash_flows(case: AbstractCase) -> CashFlows:
    return case.cash_flows()


def states(loan: AnyLoan, borrower: AbstractBorrower, rate: Numbers) -> States:
    """The chance of being in each tier of the grid, in breach, repaid or in default on each date.

    Args:
        loan: A `ScheduledLoan`.
        borrower: The ratio today, and how it moves.
        rate: As for `cash_flows`.

    Returns:
        `States`, which `psd.report.plot_states` draws.

    Example:
        >>> print(psd.loans.states(scheduled_loan, borrower, rate=0.04).tiers[3].round(2))
        [0.78 0.22]
    """
    return for_each(_states, Inputs.of(loan, borrower, rate))


def _states(case: AbstractCase) -> States:
    return case.states()


def credit_losses(
    loan: AnyLoan,
    borrower: AbstractBorrower,
    rate: Numbers,
    *,
    risk_premium: Numbers,
    yield_: Numbers,
    revolver: Revolver | None = None,
) -> CreditLosses:
    """The real world's probability of default (PD) and expected credit loss (ECL).

    The borrower calls wherever it does in the price. Its hazard and jumps are as they are priced.

    Args:
        loan: A `Loan` or a `ScheduledLoan`.
        borrower: The ratio today, and how it moves under the pricing measure.
        rate: As for `price`. Only the call depends on it.
        risk_premium: How much faster the ratio grows in the real world, as a decimal a year.
        yield_: The rate at which losses are discounted: the effective interest rate. It compounds
            as `psd.loans.yields` does.
        revolver: An undrawn amount beside the loan, if it has one.

    Returns:
        `CreditLosses`. They are NaN for a callable loan whose premium is so large beside its
        volatility that the two measures' paths never meet; docs/how-to/quarter.md has the bound.

    Example:
        >>> found = psd.loans.credit_losses(
        ...     scheduled_loan, borrower, 0.04, risk_premium=0.03, yield_=0.06
        ... )
        >>> print(f"{found.default_probability:.1%}")
        10.3%
    """
    return for_each(
        _credit_losses,
        Inputs.of(loan, borrower, rate),
        risk_premium=checked(risk_premium, "risk_premium", RISK_PREMIUM),
        yield_=checked(yield_, "yield_", _YIELD),
        revolver=revolver,
    )


def _credit_losses(
    case: AbstractCase, risk_premium: Array, yield_: Array, revolver: Revolver | None
) -> CreditLosses:
    return case.credit_losses(risk_premium, yield_, revolver)
