"""What one date makes of the value of going on, as a function of the borrower's ratio.

The idea: a date's outcome depends on the ratio only through three things, the tier, the covenant
and the borrower's call, and each of those changes at just a few places. So a claim is worth

    (the chance of outlasting the date) × (its value after the date) + (what it gets on the date),

in which the middle factor is smooth, and the other two are step functions of the ratio. Sampling
them at the nodes would be inaccurate, and would give no derivative in a threshold. Instead the
contract is settled on either side of each place, and the difference is the step's jump, which
`numerics.quadrature` integrates wherever it falls.
"""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from psdjax.loans.contracts.payment_date import OUTLASTS, Amounts, call_hurdle, settle
from psdjax.numerics.quadrature.crossings import crossings
from psdjax.numerics.quadrature.jumps import on_nodes

FAR = 1e6
"""Nodes away: the ends of the grid's first and last tiers."""


class StepFunctions(NamedTuple):
    """Some functions of the ratio that jump at the same places."""

    lowest: Float[Array, " functions"]  # their values below all the places
    places: Float[Array, " places"]
    jumps: Float[Array, "functions places"]

    def on_nodes(self, count: int) -> Float[Array, "functions nodes"]:
        return self.lowest[:, None] + on_nodes(self.places, self.jumps, count)


class Calls(NamedTuple):
    """Where the borrower prepays, in each tier."""

    at_foot: Array  # whether it does at the tier's lowest ratio
    turns: Float[Array, "tiers turns"]  # from where it does the opposite, then the same again


class DateOnNodes(NamedTuple):
    """One date, with its barriers as places among the nodes. Tiers run from worst to best."""

    amounts: Amounts  # with a row a claim. If there is a call, the first is the borrower's cost.
    thresholds: Float[Array, " thresholds"]
    covenant: Array
    waived: Array

    @property
    def tiers(self) -> tuple[Array, Array]:
        """Where each begins and ends."""
        return jnp.append(-FAR, self.thresholds), jnp.append(self.thresholds, FAR)

    @property
    def hurdles(self) -> Array:
        """By tier, the cost after this date above which the borrower prepays."""
        return call_hurdle(self.amounts)[0]

    def as_steps(self, calls: Calls | None) -> StepFunctions:
        """What each claim gets, and in a last row the chance of outlasting the date."""
        amounts = jax.tree.map(
            lambda own, one: jnp.pad(own, ((0, 1), (0, 0)), constant_values=one)[None],
            self.amounts,
            OUTLASTS,
        )
        # From here on the axes are: in breach or not, functions, and tiers or places.
        in_breach = jnp.array([True, False])[:, None, None]
        settled = functools.partial(settle, amounts, in_breach=in_breach, waived=self.waived)
        at_foot = settled(prepays=calls is not None and calls.at_foot[None, None])
        places, jumps = [self.thresholds], [jnp.diff(at_foot)]
        if calls is not None:  # turns come in pairs, so each tier ends as it began
            turn = settled(prepays=~calls.at_foot[None, None]) - at_foot
            places += [calls.turns.T.ravel()]
            jumps += [turn, -turn] * (calls.turns.shape[1] // 2)
        all_places, (if_in_breach, if_not) = jnp.concatenate(places), jnp.concatenate(jumps, -1)

        # The covenant's own jump is the gap between the two, as it stands on reaching the covenant.
        below = (all_places < self.covenant)[None]
        lowest, gap = at_foot[0, :, 0], at_foot[1, :, 0] - at_foot[0, :, 0]
        gap += jnp.where(below, if_not - if_in_breach, 0).sum(1)
        all_jumps = jnp.hstack([jnp.where(below, if_in_breach, if_not), gap[:, None]])
        return StepFunctions(lowest, jnp.append(all_places, self.covenant), all_jumps)

    def values(
        self, after: Float[Array, "claims nodes"], pairs: int
    ) -> Float[Array, "claims nodes"]:
        """What stands for each claim's value on this date, given that of what comes after it.

        `pairs` is the most stretches in each tier over which the borrower's choice differs from
        that at the tier's foot. It is 0 for a loan with no call.
        """
        count = after.shape[1]
        if pairs:
            find = functools.partial(crossings, after[0], pairs=pairs)
            found = self.as_steps(Calls(*jax.vmap(find)(self.hurdles, *self.tiers))).on_nodes(count)
            return found[-1:] * after + found[:-1]
        # With no call only the covenant, which is the last place, can end the loan.
        lowest, places, jumps = self.as_steps(None)
        outlasts = StepFunctions(lowest[-1:], places[-1:], jumps[-1:, -1:]).on_nodes(count)
        return outlasts * after + StepFunctions(lowest[:-1], places, jumps[:-1]).on_nodes(count)
