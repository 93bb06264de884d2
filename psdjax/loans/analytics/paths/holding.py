"""A simulated path, and what the lender holds at its end."""

from typing import NamedTuple

from jaxtyping import Array


class Path(NamedTuple):
    """One borrower's random draws up to a horizon."""

    horizon: Array
    risk_premium: Array  # added to the growth of its ratio
    moves: Array  # standard normal, one for each equal step
    spare: Array  # two more
    key: Array  # for any others
    spread_move: Array | None = None  # in the market's spread by the horizon, if that moves


class Holding(NamedTuple):
    """What the lender has at a horizon: per 100 of today's balance, and per 100 undrawn."""

    loan: Array
    revolver: Array | None
    defaulted: Array  # the lender's claim, where the borrower defaults by then
    unrecovered: Array  # the part of that claim that is lost
