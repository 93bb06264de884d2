"""The input and the result of taking a loan along one simulated path."""

from typing import NamedTuple

from jaxtyping import Array


class Path(NamedTuple):
    """One borrower's random draws up to a horizon."""

    horizon: Array  # The years from today to the horizon.
    risk_premium: Array  # What is added to the growth of the borrower's ratio a year.
    moves: Array  # The ratio's standard normal shock in each of the equal steps.
    spare: Array  # Two more standard normal draws, which a continuous loan uses.
    key: Array  # The random key from which any other draws are made.
    # This is the move in the market's spread by the horizon, or None if the spread is fixed.
    spread_move: Array | None = None


class Holding(NamedTuple):
    """What the lender has at the horizon on one path."""

    loan: Array  # The loan's value with the capital received, per 100 of today's balance.
    revolver: Array | None  # The revolver's value per 100 undrawn, or None if there is none.
    defaulted: Array  # The lender's claim per 100 if the loan has defaulted by then, and else 0.
    unrecovered: Array  # The part of the defaulted claim that is lost.
