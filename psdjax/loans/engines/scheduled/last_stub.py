"""A last period that is too short for the nodes.

The nodes are spaced for a whole period. Over a stub of a few days the ratio moves by less than one
of them, so the value ahead, seen from the date before, is not smooth on their scale. But it is
known exactly: at maturity a claim steps only at the covenant and the default level, so it is a
constant and a few terms b Φ(z), where z is the distance from one of those in the stub's own
standard deviations. (A ratio that jumps has such terms for each number of jumps.) Φ is a sum of
many small steps, one for each slice of z. That makes the whole value on the date before a step
function, which `numerics.quadrature` integrates wherever its steps fall.
"""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.scipy.special import ndtr
from jaxtyping import Array, Float

from psdjax.loans.engines.scheduled.date_on_nodes import Calls, DateOnNodes, StepFunctions
from psdjax.numerics.quadrature.jumps import on_nodes
from psdjax.numerics.quadrature.ramps import REACH, ramp_slope

SHORT = 0.8
"""The share of the longest period below which a last one is a stub. The nodes serve above it."""

_SLICE, _REACH = 0.38, 5.5  # in standard deviations
_FINER = 5  # places to a node, which follow a stub of one day in a quarter
_HALVINGS, _MARGIN = 28, 8  # the second is in nodes, beyond which an edge is not felt


def finer_nodes(count: int, dtype: Any) -> tuple[np.ndarray, Float[np.ndarray, "finer nodes"]]:
    """Return places that are close enough for a stub, and the weights that lead back to the nodes.

    A loan that prepays by chance is no step function on the date before its stub. It is worked out
    at these places instead, each of which counts as a thin slice between two ramps.
    """
    places = np.arange(-REACH * _FINER, (count + REACH) * _FINER) / _FINER
    distances = np.arange(count)[None] - places[:, None]
    with jax.ensure_compile_time_eval():
        weights = np.where(abs(distances) < REACH, ramp_slope(jnp.asarray(distances)), 0)
    return places.astype(dtype), (weights / weights.sum(0)).astype(dtype)


class Stub(NamedTuple):
    """Seen from the date before it, a claim is worth `lowest`, and `gains * Φ` for each edge."""

    lowest: Float[Array, "claims 1"]
    gains: Float[Array, "claims edges"]
    edges: Float[Array, " edges"]  # in nodes, as are the next
    deviations: Float[Array, " edges"]

    @classmethod
    def of(cls, maturity: DateOnNodes, chances: Array, means: Array, deviations: Array) -> "Stub":
        """The step to maturity mixes normal laws. `chances` has one row, or one for each claim."""
        steps, first = maturity.as_steps(None).in_a_row(), maturity.barriers
        gains = steps.jumps[:-1, :first, None] * chances[:, None]
        edges = steps.places[:first, None] - means[None]
        own = jnp.tile(deviations, first)
        return cls(steps.lowest[:-1, None], gains.reshape(len(gains), -1), edges.ravel(), own)

    def times(self, discount: Float[Array, "claims 1"]) -> "Stub":
        return self._replace(lowest=discount * self.lowest, gains=discount * self.gains)

    def at(self, places: Array) -> Float[Array, "claims places"]:
        passes = ndtr((places[None] - self.edges[:, None]) / self.deviations[:, None])
        return self.lowest + self.gains @ passes

    def _calls(self, date: DateOnNodes, count: int) -> Calls:
        """The borrower's cost rises or falls at each edge, so it turns at most once between them.

        In each tier, one change of mind is sought on either side of that middle.
        """
        held, (lows, highs) = lax.stop_gradient((self, date.tiers))
        first, last = -_MARGIN, count + _MARGIN
        middle = (held.edges[0] + held.edges[len(held.edges) // 2]) / 2
        points = jnp.clip(jnp.stack([lows, jnp.clip(middle, lows, highs), highs]), first, last)

        def excess(stub: Stub, hurdles: Array, places: Array) -> Array:
            return stub.at(places.ravel())[0].reshape(places.shape) - hurdles[None]

        def calls(places: Array) -> Array:
            return excess(held, lax.stop_gradient(date.hurdles), places) > 0

        def halve(_: Any, ends: tuple[Array, Array]) -> tuple[Array, Array]:
            half = (ends[0] + ends[1]) / 2
            is_same = calls(half) == at_points[:2]
            return jnp.where(is_same, half, ends[0]), jnp.where(is_same, ends[1], half)

        at_points = calls(points)
        near, beyond = lax.fori_loop(0, _HALVINGS, halve, (points[:2], points[1:]))
        # One step of Newton's method gives the last digits, and the derivatives.
        gap, slope = jax.jvp(lambda x: excess(self, date.hurdles, x), (near,), (near * 0 + 1,))
        is_sound = abs(gap) < 2 * abs(slope) * (beyond - near)
        roots = near - jnp.where(is_sound, gap, 0) / jnp.where(is_sound, slope, 1)
        turns, top = at_points[:2] != at_points[1:], date.tiers[1]
        upper = jnp.where(turns[1], roots[1], top)
        pair = jnp.where(turns[0], roots[0], upper), jnp.where(turns[0], upper, top)
        return Calls(at_points[0], jnp.stack(pair))

    def values_before(
        self, date: DateOnNodes, is_callable: bool, count: int, refinement: float
    ) -> Float[Array, "claims nodes"]:
        """The claims' values on the date before the stub."""
        date = date.split_at_covenant() if is_callable else date
        steps = date.as_steps(self._calls(date, count) if is_callable else None).in_a_row()
        found, places, outlasts = jnp.stack(steps.on_nodes(count)), steps.places, steps.jumps[-1:]
        half, width = math.ceil(_REACH * refinement / _SLICE), _SLICE / refinement
        scores = np.arange(-half, half + 1) * width
        chances = np.exp(-0.5 * scores**2)

        def outlasts_and_passes(edge: Array, deviation: Array) -> Array:
            """Their product steps where either does, by the other's value there."""
            slices = edge + deviation * scores.astype(places.dtype)
            among = (places - slices[0]) / (deviation * width)
            (by_slice,) = StepFunctions(steps.lowest[-1:], among, outlasts).on_nodes(len(scores))
            by_slice *= (chances / chances.sum()).astype(places.dtype)
            jumps = jnp.hstack([outlasts * ndtr((places - edge) / deviation)[None], by_slice[None]])
            return on_nodes(jnp.append(places, slices), jumps, count)[0]

        both = jax.vmap(outlasts_and_passes)(self.edges, self.deviations)
        return found[:-1] + self.lowest * found[-1:] + self.gains @ both
