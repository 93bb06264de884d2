"""What one date makes of the value of going on: a margin by level, a covenant test and a call.

Each of these depends only on where the ratio is, and changes at a few places. So a claim's value
on the date is one step function times the value ahead, plus another.
"""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from psdjax.numerics import lattice

FAR = 1e6
"""Nodes away: the ends of the grid's first and last levels."""


class Amounts(NamedTuple):
    """What a date makes of one function, by what the loan does."""

    going: Float[Array, " levels"]  # worst level first
    called: Array
    defaulted: Array


class PaymentDate(NamedTuple):
    """Each claim's amounts on one date, and the places of its barriers among the nodes."""

    amounts: list[Amounts]
    thresholds: Float[Array, " thresholds"]  # rising
    covenant: Array

    @property
    def levels(self) -> tuple[Array, Array]:
        """Where each begins and ends."""
        return jnp.append(-FAR, self.thresholds), jnp.append(self.thresholds, FAR)

    @property
    def worth_calling(self) -> Array:
        """By level, the cost ahead above which the borrower prepays."""
        cost = self.amounts[0]
        return cost.called + tie(cost.called) - cost.going


class Calls(NamedTuple):
    """Where the borrower prepays, in each level of the grid."""

    at_foot: Array
    turns: list[Array]  # the places from which it does the opposite, and then the same again


def as_steps(
    date: PaymentDate, calls: Calls | None, waiver: Array, amounts: Amounts
) -> tuple[Array, lattice.Steps]:
    """What is received at each ratio: the amount far below every barrier, and its jumps."""
    going, called, defaulted = amounts
    places, starts, jumps = [date.thresholds], going, []
    if calls is not None:
        places += calls.turns
        starts = jnp.where(calls.at_foot, called, going)
        flips = jnp.where(calls.at_foot, going - called, called - going)
        jumps = [flips, -flips] * (len(calls.turns) // 2)
    # In breach the loan goes on only if it is waived, so jumps there count with that chance.
    below = [place < date.covenant for place in places]
    parts = [*zip(below, [jnp.diff(starts), *jumps], strict=True)]
    passing = starts[0] + sum(jnp.where(low, jump, 0).sum() for low, jump in parts)
    sizes = [jnp.where(low, waiver * jump, jump) for low, jump in parts]
    at_covenant = (date.covenant[None], (1 - waiver) * (passing - defaulted)[None])
    lowest = waiver * starts[0] + (1 - waiver) * defaulted
    return lowest, [*zip(places, sizes, strict=True), at_covenant]


def going_on(date: PaymentDate, calls: Calls | None, waiver: Array) -> tuple[Array, lattice.Steps]:
    """`as_steps` for the chance that the loan outlasts the date."""
    if calls is None:
        return waiver, [(date.covenant[None], 1 - waiver[None])]
    zero = jnp.zeros_like(waiver)
    return as_steps(date, calls, waiver, Amounts(jnp.ones_like(date.amounts[0].going), zero, zero))


def weighted(
    date: PaymentDate, ahead: list[Array], waiver: Array, pairs: int, unrolled: bool
) -> list[Array]:
    """What stands for each claim's value on a date, given the value of what comes after it.

    `pairs` is the most stretches in each level over which the borrower's choice differs from that
    at the level's foot. It is 0 for a loan with no call.
    """
    calls, count = None, ahead[0].size
    if pairs:
        find = functools.partial(lattice.crossings, ahead[0], pairs=pairs)
        calls = Calls(*jax.vmap(find)(date.worth_calling, *date.levels))

    def on_nodes(lowest: Array, steps: lattice.Steps, unrolled: bool) -> Array:
        return lowest + lattice.on_nodes(steps, count, unrolled)

    kept = on_nodes(*going_on(date, calls, waiver), unrolled or not pairs)
    return [
        kept * x + on_nodes(*as_steps(date, calls, waiver, own), unrolled)
        for x, own in zip(ahead, date.amounts, strict=True)
    ]


def tie(cost: Array) -> Array:
    """A borrower that gains only rounding error does not prepay."""
    return 64 * jnp.finfo(cost.dtype).eps * cost
