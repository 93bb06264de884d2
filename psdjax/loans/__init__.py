"""Finite-maturity loans whose rate follows a grid.

A `Loan` is that of Mjøs, Myklebust and Persson (2011), watched continuously. A `ScheduledLoan` is
tested on dates, and can float, amortise and be prepaid. The same functions take both.
"""

from psdjax.loans.analysis import decompose, default_probability, distance_to_default, grid_kind
from psdjax.loans.analytics.matching import implied_level, implied_spread
from psdjax.loans.analytics.risk import rate_risk
from psdjax.loans.analytics.yields import yields
from psdjax.loans.contract import Borrower, Grid, Loan
from psdjax.loans.curve import Curve
from psdjax.loans.implied import fair_fixed_rate, implied_volatility, par_spread
from psdjax.loans.market.bootstrap import swap_curve, treasury_curve
from psdjax.loans.methods import ClosedForm
from psdjax.loans.pricing import greeks, price
from psdjax.loans.results import (
    Decomposition,
    Estimate,
    Greeks,
    GridKind,
    Outlook,
    RateRisk,
    Yields,
)
from psdjax.loans.returns import (
    Revolver,
    accrued_interest,
    margin_in_force,
    outlook,
    revolver_value,
)
from psdjax.loans.scheduled.contract import ScheduledLoan
from psdjax.loans.scheduled.induction import Quadrature
from psdjax.loans.scheduled.schedule import DatedSchedule, Schedule
from psdjax.loans.scheduled.simulation import simulated_price

__all__ = [
    "Borrower",
    "ClosedForm",
    "Curve",
    "DatedSchedule",
    "Decomposition",
    "Estimate",
    "Greeks",
    "Grid",
    "GridKind",
    "Loan",
    "Outlook",
    "Quadrature",
    "RateRisk",
    "Revolver",
    "Schedule",
    "ScheduledLoan",
    "Yields",
    "accrued_interest",
    "decompose",
    "default_probability",
    "distance_to_default",
    "fair_fixed_rate",
    "greeks",
    "grid_kind",
    "implied_level",
    "implied_spread",
    "implied_volatility",
    "margin_in_force",
    "outlook",
    "par_spread",
    "price",
    "rate_risk",
    "revolver_value",
    "simulated_price",
    "swap_curve",
    "treasury_curve",
    "yields",
]
