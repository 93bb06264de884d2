"""What one date makes of the value of going on, as a function of the borrower's ratio.

The idea: a date's outcome depends on the ratio only through the tier, the covenant, the default
level and the borrower's call, and each of those changes at just a few places. So a claim is worth

    (the chance of outlasting the date) × (its value after the date) + (what it gets on the date),

in which the middle factor is smooth, and the other two are step functions of the ratio. Sampling
them at the nodes would be inaccurate, and would give no derivative in a threshold. Instead the
contract is settled on either side of each place, and the difference is the step's jump, which
`numerics.quadrature` integrates wherever it falls.
"""

from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jax.ad_checkpoint import checkpoint_name
from jaxtyping import Array, Float

from psdjax.loans.contracts.payment_date import Amounts, Odds, exercise_threshold, settle
from psdjax.numerics.quadrature.crossings import WORTH_KEEPING, crossings
from psdjax.numerics.quadrature.jumps import on_nodes

FAR = 1e6
"""Nodes away: the ends of the grid's first and last tiers."""


class StepFunctions(NamedTuple):
    """Some functions of the ratio that jump at the same places."""

    lowest: Float[Array, " functions"]  # their values below all the places
    places: Float[Array, "*places"]
    jumps: Float[Array, "functions *places"]

    def on_nodes(self, count: int) -> list[Float[Array, " nodes"]]:
        weights = on_nodes(self.places, self.jumps, count)
        return [lowest + x for lowest, x in zip(self.lowest, weights, strict=True)]

    def values(self, after: Float[Array, "claims nodes"]) -> Float[Array, "claims nodes"]:
        """What stands for each claim's value on a date, given that of what comes after it."""
        *gets, outlasts = self.on_nodes(after.shape[1])
        return checkpoint_name(outlasts, WORTH_KEEPING)[None] * after + jnp.stack(gets)

    def in_a_row(self) -> "StepFunctions":
        return StepFunctions(
            self.lowest, self.places.ravel(), self.jumps.reshape(len(self.jumps), -1)
        )

    def above(self, place: Array, otherwise: Array) -> "StepFunctions":
        """As they are above a place, and with other values below it. It becomes the first place."""
        lowest, places, jumps = self.in_a_row()
        below = (places <= place)[None]
        jump = lowest + jnp.where(below, jumps, 0).sum(1) - otherwise
        jumps = jnp.hstack([jump[:, None], jnp.where(below, 0, jumps)])
        return StepFunctions(otherwise, jnp.append(place, places), jumps)


class Calls(NamedTuple):
    """Where the borrower prepays, in each tier."""

    at_foot: Array  # whether it does at the tier's lowest ratio
    turns: Float[Array, "turns tiers"]  # from where it does the opposite, then the same again


class DateOnNodes(NamedTuple):
    """One date, with its barriers as places among the nodes. Tiers run from worst to best."""

    amounts: Amounts  # with a row a claim. If there is a call, the first is the borrower's cost.
    bounds: Float[Array, " bounds"]  # of the tiers: −FAR, the thresholds, and FAR
    covenant: Array
    default_level: Array | None
    odds: Odds

    @property
    def tiers(self) -> tuple[Array, Array]:
        """Where each begins and ends."""
        return self.bounds[:-1], self.bounds[1:]

    @property
    def hurdles(self) -> Array:
        """By tier, the cost after this date above which the borrower prepays."""
        return exercise_threshold(self.amounts, (self.tiers[1] <= self.covenant)[None])[0]

    def split_at_covenant(self) -> "DateOnNodes":
        """If a breach raises the margin, the borrower weighs its call anew on either side of it.

        So the covenant becomes one more threshold, between two copies of the tier that it is in.
        """
        if self.amounts.in_breach is None:
            return self
        earlier, later = jnp.append(-FAR, self.bounds), jnp.append(self.bounds, FAR)
        is_below, is_above = later < self.covenant, earlier >= self.covenant
        bounds = jnp.where(is_below, later, jnp.where(is_above, earlier, self.covenant))
        going_on = self.amounts.going_on
        as_before, moved_up = (jnp.pad(going_on, ((0, 0), x), "edge") for x in ((0, 1), (1, 0)))
        going_on = jnp.where(is_below[None, :-1], as_before, moved_up)
        return self._replace(amounts=self.amounts._replace(going_on=going_on), bounds=bounds)

    def as_steps(self, calls: Calls | None) -> StepFunctions:
        """What each claim gets, and in a last row the chance of outlasting the date.

        The places form a table with a column a tier: first its foot, then its turns. Nothing is
        below the worst tier's foot, so the covenant stands there instead.
        """
        amounts = jax.tree.map(lambda x: jnp.pad(x, ((0, 1), (0, 0)))[:, None], self.amounts)
        going_on = jnp.pad(self.amounts.going_on, ((0, 1), (0, 0)), constant_values=1)

        def settled(going_on: Array, in_breach: Any, prepays: Any, **state: Any) -> Array:
            own = amounts._replace(going_on=going_on)
            return settle(own, self.odds, in_breach=in_breach, prepays=prepays, **state)

        # From here on the axes are functions, rows and tiers.
        lows, tier = self.tiers[0], (self.bounds[1:-1] < self.covenant).sum()
        table = (lows[None] if calls is None else jnp.vstack([lows, calls.turns]))[None]
        row, column = (lax.broadcasted_iota(jnp.int32, table.shape, k) for k in (1, 2))
        is_foot, is_covenant = row == 0, (row == 0) & (column == 0)

        def on_each_side(by_tier: Array, below: Any, above: Any, at_covenant: Array) -> list[Array]:
            worse = jnp.pad(by_tier[..., :-1], ((0, 0), (0, 0), (1, 0)))
            return [
                jnp.where(is_covenant, at_covenant, x)
                for x in (jnp.where(is_foot, worse, below), above)
            ]

        own = going_on[:, None]
        goings_on = on_each_side(own, own, own, going_on[:, tier, None, None])
        prepays: Any = [False] * 3
        if calls is not None:  # turns come in pairs, so each tier ends as it began
            at_foot = calls.at_foot[None, None]
            above = at_foot ^ (row % 2 == 1)
            turned = (calls.turns[:, tier] < self.covenant).sum() % 2 == 1
            prepays = [
                *on_each_side(at_foot, ~above, above, calls.at_foot[tier] ^ turned),
                at_foot[..., :1],
            ]
        in_breach = (table < self.covenant) & ~is_covenant
        jumps = settled(goings_on[1], in_breach, prepays[1])
        jumps -= settled(goings_on[0], in_breach | is_covenant, prepays[0])
        lowest = settled(own[..., :1], True, prepays[2])
        places = jnp.where(is_covenant, self.covenant, table)[0]
        steps = StepFunctions(lowest.ravel(), places, jumps)
        if self.default_level is None:
            return steps
        return steps.above(self.default_level, amounts.defaulted.ravel())

    @property
    def barriers(self) -> int:
        """How many of the first places of `as_steps` can end the loan, whatever the call."""
        return 1 + (self.default_level is not None)

    def prepared(self, pairs: int) -> "StepFunctions | Undecided":
        """All that can be worked out before the value of going on is known.

        `pairs` is the most stretches in each tier over which the borrower's choice differs from
        that at the tier's foot. It is 0 for a loan with no call.
        """
        if not pairs:
            return self.as_steps(None)
        date = self.split_at_covenant()
        return Undecided(date, date.hurdles, pairs)


class Undecided(eqx.Module):
    """A date on which the borrower may call."""

    date: DateOnNodes
    hurdles: Array
    pairs: int = eqx.field(static=True)

    def values(self, after: Float[Array, "claims nodes"]) -> Float[Array, "claims nodes"]:
        calls = Calls(*crossings(after[0], self.hurdles, *self.date.tiers, self.pairs))
        return self.date.as_steps(calls).values(after)
