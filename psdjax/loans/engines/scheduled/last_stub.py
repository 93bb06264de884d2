"""A last period that is too short for the nodes.

The nodes are spaced for a whole period. Over a stub of a few days the ratio moves by less than one
of them, so the value ahead, seen from the date before, is not smooth on their scale. But it is
known exactly: at maturity a claim gets one amount in default and another otherwise, so it is
a + b Φ(z), where z is the distance from the covenant in the stub's own standard deviations. Φ is a
sum of many small steps, one for each slice of z. That makes the whole value on the date before a
step function, which `numerics.quadrature` integrates wherever its steps fall.
"""

import math
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax.scipy.special import ndtr, ndtri
from jaxtyping import Array, Float

from psdjax.loans.contracts.payment_date import settle
from psdjax.loans.engines.scheduled.date_on_nodes import Calls, DateOnNodes, StepFunctions
from psdjax.numerics.quadrature.jumps import on_nodes

SHORT = 0.8
"""The share of the longest period below which a last one is a stub. The nodes serve above it."""

_SLICE, _REACH = 0.38, 5.5  # in standard deviations


class Stub(NamedTuple):
    """Seen from the date before it, each claim is worth `in_breach + gains * Φ`."""

    in_breach: Float[Array, "claims 1"]
    gains: Float[Array, "claims 1"]
    covenant: Array  # in nodes, as is the next
    deviation: Array

    @classmethod
    def of(cls, maturity: DateOnNodes, deviation: Array) -> "Stub":
        in_breach, passing = (
            settle(maturity.amounts, in_breach=x, waived=maturity.waived)[:, :1]
            for x in (True, False)
        )
        return cls(in_breach, passing - in_breach, maturity.covenant, deviation)

    def _passes(self, places: Array) -> Array:
        return ndtr((places - self.covenant) / self.deviation)[None]

    def on_nodes(self, count: int) -> Float[Array, "claims nodes"]:
        nodes = jnp.arange(count, dtype=self.covenant.dtype)
        return self.in_breach + self.gains * self._passes(nodes)

    def _calls(self, date: DateOnNodes) -> Calls:
        """The borrower's cost rises with the ratio, so in each tier it calls above one edge."""
        (lows, highs), gain = date.tiers, self.gains[0, 0]
        room = date.hurdles - self.in_breach[0, 0]
        always, inside = room < 0, (room > 0) & (room < gain)
        chance = jnp.where(inside, room, 0.5) / jnp.where(inside, gain, 1)
        edge = self.covenant + self.deviation * ndtri(chance)
        edge = jnp.where(inside & (edge < highs), jnp.where(edge > lows, edge, lows), highs)
        return Calls(always, jnp.stack([edge, highs], 1))

    def values_before(
        self, date: DateOnNodes, is_callable: bool, count: int, refinement: float
    ) -> Float[Array, "claims nodes"]:
        """`DateOnNodes.values`, for the date before the stub."""
        steps = date.as_steps(self._calls(date) if is_callable else None)
        found, places, outlasts = steps.on_nodes(count), steps.places, steps.jumps[-1:]

        # The chance of going on, times Φ, steps where either does, by the other's value there.
        half, width = math.ceil(_REACH * refinement / _SLICE), _SLICE / refinement
        scores = np.arange(-half, half + 1) * width
        slices = self.covenant + self.deviation * scores.astype(places.dtype)
        among_slices = (places - slices[0]) / (self.deviation * width)
        by_slice = StepFunctions(steps.lowest[-1:], among_slices, outlasts).on_nodes(len(scores))
        chances = np.exp(-0.5 * scores[None] ** 2)
        by_slice *= (chances / chances.sum()).astype(places.dtype)
        jumps = jnp.hstack([outlasts * self._passes(places), by_slice])
        outlasts_and_passes = on_nodes(jnp.append(places, slices), jumps, count)
        return found[:-1] + self.in_breach * found[-1:] + self.gains * outlasts_and_passes
