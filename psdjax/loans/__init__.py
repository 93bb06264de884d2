"""Finite-maturity loans whose rate follows a grid.

A `Loan` is that of Mjøs, Myklebust and Persson (2011), watched continuously. A `ScheduledLoan` is
tested on dates, and can float, amortise and be prepaid. The same functions take both.
"""

from psdjax.loans.analytics.decomposition import decompose, revolver_value
from psdjax.loans.analytics.expected import cash_flows, credit_losses, states
from psdjax.loans.analytics.implied import (
    fair_fixed_rate,
    implied_hazard,
    implied_level,
    implied_spread,
    implied_volatility,
    par_spread,
)
from psdjax.loans.analytics.outlook import default_probability, outlook
from psdjax.loans.analytics.price import greeks, price, rate_risk
from psdjax.loans.analytics.returns import expected_return, required_margin, required_price
from psdjax.loans.analytics.simulation import simulated_price
from psdjax.loans.analytics.standing import (
    accrued_interest,
    distance_to_default,
    grid_kind,
    margin_in_force,
)
from psdjax.loans.analytics.yields import yields
from psdjax.loans.borrowers.abstract import AbstractBorrower, Step
from psdjax.loans.borrowers.capital_structure import CapitalStructure
from psdjax.loans.borrowers.geometric import Borrower
from psdjax.loans.borrowers.jumping import JumpingBorrower
from psdjax.loans.borrowers.reverting import RevertingBorrower
from psdjax.loans.contracts.continuous_loan import Loan
from psdjax.loans.contracts.grid import Grid, GridKind
from psdjax.loans.contracts.revolver import Revolver
from psdjax.loans.contracts.schedule import DatedSchedule, Schedule
from psdjax.loans.contracts.scheduled_loan import ScheduledLoan
from psdjax.loans.engines.continuous.engine import ClosedForm
from psdjax.loans.engines.scheduled.engine import Quadrature
from psdjax.loans.market.bootstrap import swap_curve, treasury_curve
from psdjax.loans.market.curve import Curve
from psdjax.loans.results import (
    CashFlows,
    CreditLosses,
    Decomposition,
    Estimate,
    ExpectedReturn,
    Greeks,
    Outlook,
    RateRisk,
    States,
    Yields,
)

__all__ = [
    "AbstractBorrower",
    "Borrower",
    "CapitalStructure",
    "CashFlows",
    "ClosedForm",
    "CreditLosses",
    "Curve",
    "DatedSchedule",
    "Decomposition",
    "Estimate",
    "ExpectedReturn",
    "Greeks",
    "Grid",
    "GridKind",
    "JumpingBorrower",
    "Loan",
    "Outlook",
    "Quadrature",
    "RateRisk",
    "RevertingBorrower",
    "Revolver",
    "Schedule",
    "ScheduledLoan",
    "States",
    "Step",
    "Yields",
    "accrued_interest",
    "cash_flows",
    "credit_losses",
    "decompose",
    "default_probability",
    "distance_to_default",
    "expected_return",
    "fair_fixed_rate",
    "greeks",
    "grid_kind",
    "implied_hazard",
    "implied_level",
    "implied_spread",
    "implied_volatility",
    "margin_in_force",
    "outlook",
    "par_spread",
    "price",
    "rate_risk",
    "required_margin",
    "required_price",
    "revolver_value",
    "simulated_price",
    "states",
    "swap_curve",
    "treasury_curve",
    "yields",
]
