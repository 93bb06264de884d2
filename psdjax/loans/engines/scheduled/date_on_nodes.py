"""What one date makes of the value of going on, as a function of the borrower's ratio.

The idea: a date's outcome depends on the ratio only through the tier, the covenant, the default
level and the borrower's call, and each of those changes at just a few places. So a claim is worth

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

from psdjax.loans.contracts.payment_date import Amounts, Odds, call_hurdle, settle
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

    def above(self, place: Array, otherwise: Array) -> "StepFunctions":
        """As they are above a place, and with other values below it. It becomes the last place."""
        below = (self.places <= place)[None]
        jump = self.lowest + jnp.where(below, self.jumps, 0).sum(1) - otherwise
        jumps = jnp.hstack([jnp.where(below, 0, self.jumps), jump[:, None]])
        return StepFunctions(otherwise, jnp.append(self.places, place), jumps)


class Calls(NamedTuple):
    """Where the borrower prepays, in each tier."""

    at_foot: Array  # whether it does at the tier's lowest ratio
    turns: Float[Array, "tiers turns"]  # from where it does the opposite, then the same again


class DateOnNodes(NamedTuple):
    """One date, with its barriers as places among the nodes. Tiers run from worst to best."""

    amounts: Amounts  # with a row a claim. If there is a call, the first is the borrower's cost.
    thresholds: Float[Array, " thresholds"]
    covenant: Array
    default_level: Array | None
    odds: Odds

    @property
    def tiers(self) -> tuple[Array, Array]:
        """Where each begins and ends."""
        return jnp.append(-FAR, self.thresholds), jnp.append(self.thresholds, FAR)

    @property
    def hurdles(self) -> Array:
        """By tier, the cost after this date above which the borrower prepays."""
        return call_hurdle(self.amounts, (self.tiers[1] <= self.covenant)[None])[0]

    def split_at_covenant(self) -> "DateOnNodes":
        """If a breach raises the margin, the borrower weighs its call anew on either side of it.

        So the covenant becomes one more threshold, between two copies of the tier that it is in.
        """
        if self.amounts.in_breach is None:
            return self
        (lows, highs), going_on = self.tiers, self.amounts.going_on
        inside = jnp.where(highs < self.covenant, highs, self.covenant)
        is_above = jnp.append(self.thresholds < self.covenant, False)
        thresholds = jnp.where(jnp.append(True, is_above[:-1]), inside, lows)
        as_before, moved_up = (jnp.pad(going_on, ((0, 0), x), "edge") for x in ((0, 1), (1, 0)))
        going_on = jnp.where(jnp.append(True, is_above)[None], as_before, moved_up)
        return self._replace(
            amounts=self.amounts._replace(going_on=going_on), thresholds=thresholds
        )

    def as_steps(self, calls: Calls | None) -> StepFunctions:
        """What each claim gets, and in a last row the chance of outlasting the date."""
        amounts = jax.tree.map(lambda x: jnp.pad(x, ((0, 1), (0, 0)))[None], self.amounts)
        outlasts = jnp.pad(self.amounts.going_on, ((0, 1), (0, 0)), constant_values=1)[None]
        amounts = amounts._replace(going_on=outlasts)
        # From here on the axes are: in breach or not, functions, and tiers or places.
        in_breach = jnp.array([True, False])[:, None, None]
        settled = functools.partial(settle, amounts, self.odds, in_breach=in_breach)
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
        steps = StepFunctions(lowest, jnp.append(all_places, self.covenant), all_jumps)
        if self.default_level is None:
            return steps
        return steps.above(self.default_level, settled(in_default=True)[0, :, 0])

    def values(
        self, after: Float[Array, "claims nodes"], pairs: int
    ) -> Float[Array, "claims nodes"]:
        """What stands for each claim's value on this date, given that of what comes after it.

        `pairs` is the most stretches in each tier over which the borrower's choice differs from
        that at the tier's foot. It is 0 for a loan with no call.
        """
        count = after.shape[1]
        if pairs:
            date = self.split_at_covenant()
            find = functools.partial(crossings, after[0], pairs=pairs)
            found = date.as_steps(Calls(*jax.vmap(find)(date.hurdles, *date.tiers))).on_nodes(count)
            return found[-1:] * after + found[:-1]
        # With no call only the covenant and the default level, the last places, can end the loan.
        (lowest, places, jumps), last = self.as_steps(None), -1 - (self.default_level is not None)
        outlasts = StepFunctions(lowest[-1:], places[last:], jumps[-1:, last:]).on_nodes(count)
        return outlasts * after + StepFunctions(lowest[:-1], places, jumps[:-1]).on_nodes(count)
