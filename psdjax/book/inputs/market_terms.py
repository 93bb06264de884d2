"""How each of a tape's loans responds to the market, which decides the program that prices it."""

import enum

import numpy as np

from psdjax.book.inputs.loans import Loans
from psdjax.loans.market.units import PAR

_OF_SPREAD = frozenset({"spread_volatility_bp", "spread_reversion"})
_OF_CHANCE = frozenset({"refinancing_dispersion", "prepayment_sensitivity"})

OF_RESPONSE = _OF_SPREAD | _OF_CHANCE
"""The terms that make prepayment follow the market."""
DECIDE_RESPONSE = OF_RESPONSE | {"prepayment_rate"}

_WIDEST_GENTLE_MOVE = 5.0  # points


class Response(enum.IntEnum):
    NONE = 0  # the spread stands still, and any call is all or nothing
    BY_CHANCE = 1  # the spread stands still, and prepayment is a smooth function of the loan's cost
    TO_SPREAD = 2  # the spread moves, and prepayment follows it
    GENTLY = 3  # as the last, but along an S-curve so wide that half as many nodes can follow it
    IN_VALUE_ONLY = 4  # the spread moves, which matters at a horizon but not to today's price


TERMS_LEFT_OUT = {
    Response.NONE: OF_RESPONSE,
    Response.BY_CHANCE: _OF_SPREAD,
    Response.TO_SPREAD: frozenset(),
    Response.GENTLY: frozenset(),
    Response.IN_VALUE_ONLY: _OF_CHANCE,
}
"""The model is not given these, so that a loan costs no more time than its own terms need."""


def responses(loans: Loans) -> np.ndarray:
    """Return each row's `Response`. A term that is 0, or has nothing to act on, counts as none."""
    if not loans.used & OF_RESPONSE:
        return np.broadcast_to(np.int64(Response.NONE), len(loans))
    terms, is_callable = loans.terms, ~np.isnan(loans.terms["call_price"])
    slows = (terms["prepayment_sensitivity"] > 0) & (terms["prepayment_rate"] > 0)
    by_chance = slows | (is_callable & (terms["refinancing_dispersion"] > 0))
    moves = terms["spread_volatility_bp"] > 0
    follows = moves & (is_callable | slows)
    return np.select(
        [follows & _is_gentle(terms, is_callable), follows, moves, by_chance],
        [Response.GENTLY, Response.TO_SPREAD, Response.IN_VALUE_ONLY, Response.BY_CHANCE],
        Response.NONE,
    )


def _is_gentle(terms: dict[str, np.ndarray], is_callable: np.ndarray) -> np.ndarray:
    """Return the loans whose prepayment changes little over one standard deviation of the spread.

    The move is in points, for a loan that is so long that the spread's reversion alone bounds it.
    """
    reversion = np.maximum(np.nan_to_num(terms["spread_reversion"]), 1e-6)
    move = terms["spread_volatility_bp"] / PAR / np.sqrt(2 * reversion) / reversion
    is_call_gentle = ~is_callable | (move <= 2 * terms["refinancing_dispersion"])
    is_slowing_gentle = move * np.nan_to_num(terms["prepayment_sensitivity"]) <= 1
    return np.asarray(is_call_gentle & is_slowing_gentle & (move <= _WIDEST_GENTLE_MOVE))
