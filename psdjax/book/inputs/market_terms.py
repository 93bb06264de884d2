"""Classify how each loan responds to the market, which decides the program that prices it."""

import enum

import numpy as np

from psdjax.book.inputs.loans import Loans
from psdjax.loans.contracts.spread_counts import spread_nodes_needed
from psdjax.loans.market.units import BASIS_POINTS

_OF_SPREAD = frozenset({"spread_volatility_bp", "spread_reversion"})
_OF_CHANCE = frozenset({"refinancing_dispersion", "prepayment_sensitivity"})

OF_RESPONSE = _OF_SPREAD | _OF_CHANCE
"""The terms that make prepayment follow the market."""
DECIDE_RESPONSE = OF_RESPONSE | {"prepayment_rate"}
"""The terms on which a loan's `Response` depends, apart from whether it has a call."""
OF_PREPAYMENT = "refinancing_cost", "prepayment_rate"
"""The terms that say how readily a loan is prepaid, whether or not that follows the market."""


class Response(enum.IntEnum):
    """The ways in which a loan's prepayment can depend on the market's spread."""

    NONE = 0  # the spread stands still, and any call is all or nothing
    BY_CHANCE = 1  # the spread stands still, and prepayment is a smooth function of the loan's cost
    TO_SPREAD = 2  # the spread moves, and prepayment follows it
    AT_HORIZON_ONLY = 3  # the spread moves, but repayment and today's price do not follow it


TERMS_LEFT_OUT = {
    Response.NONE: OF_RESPONSE,
    Response.BY_CHANCE: _OF_SPREAD,
    Response.TO_SPREAD: frozenset(),
    Response.AT_HORIZON_ONLY: _OF_CHANCE,
}
"""The terms that the model is not given for each `Response`.

Leaving them out means that a loan takes no more time to price than its own terms need.
"""


def responses(loans: Loans) -> np.ndarray:
    """Return each row's `Response`. A term that is 0, or has nothing to act on, counts as none."""
    if not loans.used & OF_RESPONSE:
        return np.broadcast_to(np.int64(Response.NONE), len(loans))
    terms, is_callable = loans.terms, ~np.isnan(loans.terms["call_price"])
    has_sensitive_rate = (terms["prepayment_sensitivity"] > 0) & ~np.isnan(terms["prepayment_rate"])
    by_chance = has_sensitive_rate | (is_callable & (terms["refinancing_dispersion"] > 0))
    spread_moves = terms["spread_volatility_bp"] > 0
    return np.select(
        [spread_moves & (is_callable | has_sensitive_rate), spread_moves, by_chance],
        [Response.TO_SPREAD, Response.AT_HORIZON_ONLY, Response.BY_CHANCE],
        Response.NONE,
    )


def spread_nodes(loans: Loans) -> np.ndarray:
    """Return how many nodes each row needs for the market's spread.

    A row needs only 1 unless its prepayment follows the spread.
    """
    if not (follows_spread := responses(loans) == Response.TO_SPREAD).any():
        return np.broadcast_to(np.int64(1), len(loans))
    terms = {name: np.nan_to_num(loans[name]) for name in OF_RESPONSE}
    needed = spread_nodes_needed(
        terms["spread_volatility_bp"] / BASIS_POINTS,
        terms["spread_reversion"],
        np.where(np.isnan(loans["call_price"]), np.inf, terms["refinancing_dispersion"]),
        terms["prepayment_sensitivity"],
        loans.maturity,
    )
    return np.where(follows_spread, needed, 1)
