"""Bonds with rating triggers, and their optimal design (Bhanot and Mello 2006)."""

from psdjax.triggers.bond_values import (
    Issue,
    TriggerEvent,
    TriggerOdds,
    at_trigger,
    issue,
    trigger_odds,
    value,
)
from psdjax.triggers.bonds import AssetSale, Bond, CouponStep, Prepayment
from psdjax.triggers.design import Design, optimal_trigger
from psdjax.triggers.risk import Expectation, RiskChoice, choose_risk, worst_volatility

__all__ = [
    "AssetSale",
    "Bond",
    "CouponStep",
    "Design",
    "Expectation",
    "Issue",
    "Prepayment",
    "RiskChoice",
    "TriggerEvent",
    "TriggerOdds",
    "at_trigger",
    "choose_risk",
    "issue",
    "optimal_trigger",
    "trigger_odds",
    "value",
    "worst_volatility",
]
