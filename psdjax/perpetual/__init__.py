"""Perpetual performance-sensitive debt (Manso, Strulovici and Tchistyi 2004, 2010)."""

from psdjax.perpetual.coupons import (
    Coupon,
    FixedCoupon,
    LinearCoupon,
    Obligation,
    RatingCoupon,
    StepCoupon,
)
from psdjax.perpetual.debt_and_equity import Claims, default_probability, value
from psdjax.perpetual.equilibrium import Screening, screening
from psdjax.perpetual.financing import Comparison, compare, coupon_shift, optimal_coupon
from psdjax.perpetual.firm import DiffusionFirm, Firm, RegimeFirm
from psdjax.perpetual.ratings import credit_cliff, rating_ratios
from psdjax.perpetual.seniority import Tranche, TrancheClaims, value_tranches

__all__ = [
    "Claims",
    "Comparison",
    "Coupon",
    "DiffusionFirm",
    "Firm",
    "FixedCoupon",
    "LinearCoupon",
    "Obligation",
    "RatingCoupon",
    "RegimeFirm",
    "Screening",
    "StepCoupon",
    "Tranche",
    "TrancheClaims",
    "compare",
    "coupon_shift",
    "credit_cliff",
    "default_probability",
    "optimal_coupon",
    "rating_ratios",
    "screening",
    "value",
    "value_tranches",
]
