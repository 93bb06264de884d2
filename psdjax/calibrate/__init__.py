"""Estimate a model's inputs from market data, and choose a loan's terms or its pricing grid."""

from psdjax.calibrate.design import GridDesign, design_grid
from psdjax.calibrate.equity import (
    AssetHistory,
    Assets,
    Likeliest,
    from_equity,
    kmv,
    maximum_likelihood,
)
from psdjax.calibrate.estimates import drift_from_payout, volatility_from_returns
from psdjax.calibrate.fitting import Fit, Parameter, fit
from psdjax.calibrate.terms import solve_term

__all__ = [
    "AssetHistory",
    "Assets",
    "Fit",
    "GridDesign",
    "Likeliest",
    "Parameter",
    "design_grid",
    "drift_from_payout",
    "fit",
    "from_equity",
    "kmv",
    "maximum_likelihood",
    "solve_term",
    "volatility_from_returns",
]
