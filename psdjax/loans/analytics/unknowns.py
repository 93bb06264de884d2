"""The inputs that a search can solve for: how each moves a loan, and the range of each.

Which unknown it is may be an `Unknown`, or an integer array that holds one. In the second case one
compiled program serves for them all.
"""

import enum
import functools
import math
import operator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array

from psdjax.loans.contracts.scheduled_loan import prepays_by_chance
from psdjax.loans.engines.case import Case
from psdjax.loans.market.curve import WIDEST_SPREAD
from psdjax.loans.market.units import PAR
from psdjax.numerics.arrays.conversion import namespace, select

TYPICAL_SPREAD, HIGHEST_HAZARD = 0.02, 20.0
_LOWEST_SPREAD, _WIDEST_MARGIN = -0.1, 100.0
_VOLATILITIES = 0.001, 5.0
_USUAL_VOLATILITY, _VOLATILITY_SCALE = 0.15, 1.3  # prices turn fastest near the first
_DEVIATIONS = 3, 60  # of a year's move in the ratio: how far below and above the covenant to look


class Unknown(enum.IntEnum):
    NONE = -1  # the loan is left as it is
    VOLATILITY = 0
    MARGIN = 1  # added to every tier
    FIXED_RATE = 2  # paid in place of the grid and the base rate
    SPREAD = 3  # added to the discount rate
    LEVEL = 4
    HAZARD = 5


MARGINS = Unknown.MARGIN, Unknown.FIXED_RATE


class Span(NamedTuple):
    """A range from `start` to `end`, whose steps are shortest within `scale` of `centre`."""

    start: Any
    end: Any
    centre: Any
    scale: Any
    is_logarithmic: Any = False  # the four numbers above are then those of the unknown's logarithm

    def at(self, share: Any) -> Any:
        """Return the value of the unknown that lies this share of the way along the range."""
        xp = namespace(self, share)
        first, last = (xp.arcsinh((x - self.centre) / self.scale) for x in self[:2])
        place = self.centre + self.scale * xp.sinh(first + share * (last - first))
        return xp.where(self.is_logarithmic, xp.exp(xp.where(self.is_logarithmic, place, 0)), place)


class Limits(NamedTuple):
    """What a search must know of a loan before it starts."""

    status: Any  # `OK`, or else why the loan's price does not depend on the unknown
    span: Span
    has_hump: Any  # whether the borrower pays to refinance; None if the loan has no such term
    least_in_hump: Any  # a clean price that is no higher than this has one root, hump or no hump


def may_be(unknown: Any, *options: Unknown) -> bool:
    """Return whether `unknown` could be one of `options`, which is always so if it is an array."""
    return not isinstance(unknown, Unknown) or unknown in options


def moved(case: Case, unknown: Unknown | Array, value: Array) -> Case:
    """Return the loan with the unknown at this value."""

    def value_or(otherwise: Any, *options: Unknown) -> Array:
        is_among = functools.reduce(operator.or_, (unknown == int(x) for x in options))
        return jnp.where(is_among, value, otherwise)

    contract, inputs = case.contract, {}
    if may_be(unknown, *MARGINS):
        is_whole = unknown == int(Unknown.FIXED_RATE)
        contract = contract.with_margin(value_or(0, *MARGINS), as_whole_coupon=is_whole)
    if may_be(unknown, Unknown.SPREAD):
        contract = contract.with_spread(value_or(0, Unknown.SPREAD))
    for option in (Unknown.VOLATILITY, Unknown.LEVEL, Unknown.HAZARD):
        usual = getattr(case.borrower, option.name.lower())
        if may_be(unknown, option) and usual is not None:
            inputs[option.name.lower()] = value_or(usual, option)
    return case.with_contract(contract).with_borrower(**inputs)


def limits_of(case: Case, unknown: Unknown | Array) -> Limits:
    """Return where to search one loan for this unknown."""
    spans = {
        Unknown.VOLATILITY: _volatilities,
        Unknown.LEVEL: _levels,
        # The spread runs downwards, so that the root which is found first is the highest.
        Unknown.SPREAD: lambda case: Span(
            WIDEST_SPREAD,
            jnp.maximum(_LOWEST_SPREAD, case.standing.lowest_spread),
            0.0,
            TYPICAL_SPREAD,
        ),
        Unknown.HAZARD: lambda _: Span(0.0, HIGHEST_HAZARD, 0.0, TYPICAL_SPREAD),
    }

    def as_row(span: Span) -> Array:
        return jnp.stack([jnp.asarray(x, case.borrower.level.dtype) for x in span])

    row = as_row(Span(-_WIDEST_MARGIN, _WIDEST_MARGIN, 0.0, TYPICAL_SPREAD))
    for option, span_of in spans.items():
        if may_be(unknown, option):
            row = select(jnp.asarray(unknown == int(option)), as_row(span_of(case)), row)
    loan = case.contract.loan
    cost, least_in_hump = getattr(loan, "refinancing_cost", None), jnp.full_like(row[0], -jnp.inf)
    if cost is not None and prepays_by_chance(loan):
        # Beyond a smooth hump the price falls back no further than to the call price.
        least_in_hump = jnp.minimum(PAR, case.contract.line.call_prices.min())
    return Limits(
        case.status(at_any_level=unknown == int(Unknown.LEVEL)),
        Span(row[0], row[1], row[2], row[3], row[4] > 0),
        None if cost is None else cost > 0,
        least_in_hump,
    )


def _volatilities(case: Case) -> Span:
    """Return the range of volatilities, from the lowest that can be valued beside any jumps."""
    least: Any
    least, most = map(math.log, _VOLATILITIES)
    if case.borrower.jumps() is not None:
        tries = jnp.linspace(least, most, 64, dtype=case.borrower.level.dtype)
        is_valid = jax.vmap(lambda x: case.with_borrower(volatility=jnp.exp(x)).is_valid())(tries)
        least = tries[jnp.argmax(is_valid)]
    return Span(least, most, math.log(_USUAL_VOLATILITY), _VOLATILITY_SCALE, is_logarithmic=True)


def _levels(case: Case) -> Span:
    """Return the range of the ratio, which is measured from the barrier in yearly deviations."""
    # With no barrier only the grid depends on the ratio, so look well below today's too.
    barrier = jnp.log(case.barrier(case.borrower.level / 3))
    deviation = jnp.minimum(case.borrower.volatility, 0.4)
    lowest = 1e-6 if case.contract.is_watched_always else -_DEVIATIONS[0]
    ends = barrier + lowest * deviation, barrier + _DEVIATIONS[1] * deviation
    return Span(*ends, barrier, deviation, is_logarithmic=True)
