"""Finite-maturity loans whose rate follows a grid (Mjøs, Myklebust and Persson 2011)."""

from psdjax.loans.analysis import (
    Decomposition,
    GridKind,
    decompose,
    default_probability,
    distance_to_default,
    grid_kind,
)
from psdjax.loans.contract import Borrower, Grid, Loan
from psdjax.loans.finite_difference import FiniteDifference
from psdjax.loans.implied import fair_fixed_rate, implied_volatility, par_spread
from psdjax.loans.pricing import ClosedForm, Greeks, greeks, price

__all__ = [
    "Borrower",
    "ClosedForm",
    "Decomposition",
    "FiniteDifference",
    "Greeks",
    "Grid",
    "GridKind",
    "Loan",
    "decompose",
    "default_probability",
    "distance_to_default",
    "fair_fixed_rate",
    "greeks",
    "grid_kind",
    "implied_volatility",
    "par_spread",
    "price",
]
