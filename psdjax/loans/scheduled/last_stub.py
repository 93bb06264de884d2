"""A last period that is too short for the nodes.

The nodes are spaced for a whole period. Over a stub of a few days the ratio moves by less than one
of them, so the value ahead, seen from the date before, is not smooth on their scale. But it is
known exactly: at maturity a claim gets one amount in default and another otherwise, so it is
a + b Φ(z), where z is the distance from the covenant in the stub's own standard deviations. Φ is a
sum of many small steps, one for each slice of z. That makes the whole value on the date before a
step function, which `numerics.lattice` integrates wherever its steps fall.
"""

import math
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax.scipy.special import ndtr, ndtri
from jaxtyping import Array

from psdjax.loans.scheduled.payment_date import Calls, PaymentDate, as_steps, going_on
from psdjax.numerics import lattice

SHORT = 0.8
"""The share of the longest period below which a last one is a stub. The nodes serve above it."""

_SLICE, _REACH = 0.38, 5.5  # in standard deviations


class Stub(NamedTuple):
    """Seen from the date before it, each claim is worth `in_breach + gains * Φ`."""

    in_breach: list[Array]
    gains: list[Array]
    covenant: Array  # in nodes, as is the next
    deviation: Array

    @classmethod
    def of(cls, maturity: PaymentDate, waiver: Array, deviation: Array) -> "Stub":
        ends = [(own.going[0], own.defaulted) for own in maturity.amounts]
        gains = [(1 - waiver) * (repaid - defaulted) for repaid, defaulted in ends]
        in_breach = [repaid - gain for (repaid, _), gain in zip(ends, gains, strict=True)]
        return cls(in_breach, gains, maturity.covenant, deviation)

    def _passes(self, places: Array) -> Array:
        return ndtr((places - self.covenant) / self.deviation)

    def on_nodes(self, count: int) -> list[Array]:
        passes = self._passes(jnp.arange(count, dtype=self.covenant.dtype))
        return [low + gain * passes for low, gain in zip(self.in_breach, self.gains, strict=True)]

    def _calls(self, date: PaymentDate) -> Calls:
        """The borrower's cost rises with the ratio, so in each level it calls above one edge."""
        (lows, highs), gain = date.levels, self.gains[0]
        room = date.worth_calling - self.in_breach[0]
        always, inside = room < 0, (room > 0) & (room < gain)
        chance = jnp.where(inside, room, 0.5) / jnp.where(inside, gain, 1)
        edge = self.covenant + self.deviation * ndtri(chance)
        edge = jnp.where(inside & (edge < highs), jnp.where(edge > lows, edge, lows), highs)
        return Calls(always, [edge, highs])

    def weighted(
        self, date: PaymentDate, waiver: Array, is_callable: bool, count: int, fine: float
    ) -> list[Array]:
        """`payment_date.weighted`, for the date before the stub."""
        calls = self._calls(date) if is_callable else None
        lowest, steps = going_on(date, calls, waiver)
        kept = lowest + lattice.on_nodes(steps, count, False)

        # The chance of going on, times Φ, steps where either does, by the other's value there.
        half = math.ceil(_REACH * fine / _SLICE)
        scores = np.arange(-half, half + 1) * (_SLICE / fine)
        slices = self.covenant + self.deviation * scores.astype(waiver.dtype)
        among_slices = [((x - slices[0]) / (self.deviation * _SLICE / fine), y) for x, y in steps]
        kept_by_slice = lowest + lattice.on_nodes(among_slices, len(scores), False)
        chances = np.exp(-0.5 * scores**2)
        product = [(places, jumps * self._passes(places)) for places, jumps in steps]
        product.append((slices, kept_by_slice * (chances / chances.sum()).astype(waiver.dtype)))
        kept_and_passes = lattice.on_nodes(product, count, False)

        found = []
        for own, low, gain in zip(date.amounts, self.in_breach, self.gains, strict=True):
            lowest, steps = as_steps(date, calls, waiver, own)
            paid = lowest + lattice.on_nodes(steps, count, False)
            found.append(paid + low * kept + gain * kept_and_passes)
        return found
