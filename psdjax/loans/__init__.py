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
from psdjax.loans.implied import fair_fixed_rate, implied_volatility, par_spread
from psdjax.loans.methods import ClosedForm
from psdjax.loans.pricing import Greeks, greeks, price

__all__ = [
    "Borrower",
    "ClosedForm",
    "Decomposition",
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
