"""Value claims on one scheduled loan, backwards from maturity, a Gaussian step from date to date.

The state is the logarithm of the ratio, less its trend, on evenly spaced nodes. The value of going
on is smooth there. What a date does to it (a margin by level, a test, a call) is to multiply it by
one step function and add another, and `numerics.lattice` integrates such steps wherever they fall.
The first step can be as short as a day, so it has nodes of its own.
"""

import functools
import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from equinox.internal import unvmap_any
from jax import lax
from jaxtyping import Array, Float

from psdjax.loans.contract import Borrower
from psdjax.loans.scheduled.contract import ScheduledLoan
from psdjax.loans.scheduled.flows import Claim, Timeline, level_of
from psdjax.numerics import lattice
from psdjax.numerics.fields import select

# How far the nodes reach, in standard deviations at maturity. Default lies below, and costs most.
_BELOW, _ABOVE = 4.7, 3.9
_FIRST_DENSITY, _FIRST_REACH = 3.1, 6.4
_WINDOW = 12.0  # a period's standard deviations, beyond which the first two steps do not go
_NEAR = 1000
_FAR = 1e6  # nodes away: the ends of the grid's first and last levels


class Quadrature(eqx.Module):
    """The method for scheduled loans: a Gaussian step from each date to the one before.

    Attributes:
        refinement: How many times closer than by default the nodes are, from 1 to 8. Above 1 they
            reach further too.
    """

    refinement: float = eqx.field(static=True, default=1.0, converter=float)

    def __check_init__(self) -> None:
        if not 1 <= self.refinement <= 8:
            raise ValueError(f"refinement must be from 1 to 8, not {self.refinement!r}.")


class _Amounts(NamedTuple):
    """What a date makes of one function, by what the loan does."""

    going: Float[Array, " levels"]  # worst level first
    called: Array
    defaulted: Array


class _Date(NamedTuple):
    """Each claim's amounts on one date, and the places of its barriers among the nodes."""

    amounts: list[_Amounts]
    thresholds: Float[Array, " thresholds"]  # rising
    covenant: Array


def _weighted(
    date: _Date, ahead: list[Array], waiver: Array, pairs: int, unrolled: bool
) -> list[Array]:
    """What stands for each claim's value on a date, given the value of what comes after it.

    `pairs` is the most stretches in each level over which the borrower's choice differs from that
    at the level's foot. It is 0 for a loan with no call.
    """
    places, count = [date.thresholds], ahead[0].size
    if pairs:
        cost = date.amounts[0]
        lows, highs = jnp.append(-_FAR, date.thresholds), jnp.append(date.thresholds, _FAR)
        find = functools.partial(lattice.crossings, ahead[0], pairs=pairs)
        calls, turns = jax.vmap(find)(cost.called + _tie(cost.called) - cost.going, lows, highs)
        places += turns
    below = [place < date.covenant for place in places]

    def on_nodes(going: Array, called: Array, defaulted: Array) -> Array:
        starts, jumps = going, []
        if pairs:
            starts = jnp.where(calls, called, going)
            flips = jnp.where(calls, going - called, called - going)
            jumps = [flips, -flips] * pairs
        parts = [*zip(below, [jnp.diff(starts), *jumps], strict=True)]
        passing = starts[0] + sum(jnp.where(low, jump, 0).sum() for low, jump in parts)
        sizes = [jnp.where(low, waiver * jump, jump) for low, jump in parts]
        at_covenant = (date.covenant[None], (1 - waiver) * (passing - defaulted)[None])
        lowest = waiver * starts[0] + (1 - waiver) * defaulted
        return lowest + lattice.on_nodes(
            [*zip(places, sizes, strict=True), at_covenant], count, unrolled
        )

    zero = jnp.zeros_like(waiver)
    if pairs:
        kept = on_nodes(jnp.ones_like(calls, waiver.dtype), zero, zero)
    else:
        kept = waiver + lattice.on_nodes([(date.covenant[None], 1 - waiver[None])], count, True)
    return [kept * x + on_nodes(*own) for x, own in zip(ahead, date.amounts, strict=True)]


def _tie(cost: Array) -> Array:
    """A borrower that gains only rounding error does not prepay."""
    return 64 * jnp.finfo(cost.dtype).eps * cost


class FirstTest(NamedTuple):
    values: Float[Array, "claims places"]
    places: Float[Array, " places"]
    deviation: Array  # of the step from today to there


class Induction:
    """Some claims on one loan. If it is callable, the first must be what it costs the borrower."""

    def __init__(
        self,
        loan: ScheduledLoan,
        line: Timeline,
        borrower: Borrower,
        claims: Sequence[Claim],
        method: Quadrature,
    ) -> None:
        self.loan, self.line, self.claims, self.fine = loan, line, claims, method.refinement
        self.density, self.wider = lattice.DENSITY * self.fine, 0.5 * (self.fine > 1)
        self.pairs = 0 if loan.call_price is None else 1 + (self.fine > 1)
        spread = self.density * math.sqrt(loan.schedule.size + 1)
        self.count = 8 * round((_BELOW + _ABOVE + 2 * self.wider) * spread / 8)
        self.centre = round((_BELOW + self.wider) * spread)

        self.longest = lax.stop_gradient(line.periods.gaps.max())
        self.spacing = borrower.volatility * jnp.sqrt(self.longest) / self.density
        self.deviations = self.density * jnp.sqrt(line.periods.gaps / self.longest)
        # The nodes keep their places against the covenant, and only whole ones come and go as the
        # ratio moves. So the error does not ripple with the ratio, which would spoil gamma.
        distance = jnp.log(borrower.level / loan.covenant) / self.spacing
        self.origin = lax.stop_gradient(self.centre - jnp.round(distance))
        self.thresholds = self._place(loan.grid.thresholds[::-1])
        self.by_date = (
            [(claim.going, claim.per_rate, claim.called, claim.defaulted) for claim in claims],
            self._place(line.covenants),
            (borrower.drift - borrower.volatility**2 / 2) * line.readings / self.spacing,
        )
        self.level = borrower.level
        self.known = line.readings <= 0
        self.first = jnp.minimum(self.known.sum(), loan.schedule.size - 1)

    def _place(self, ratio: Array) -> Array:
        anchor = self.loan.covenant
        place = self.origin + jnp.log(jnp.where(ratio > 0, ratio, anchor) / anchor) / self.spacing
        return jnp.where(ratio > 0, place, -(_FAR**2))

    def _on_date(
        self, row: Any, ahead: list[Array], zero: Array | float = 0.0, unit: Array | float = 1.0
    ) -> list[Array]:
        """`_weighted` for a row of `by_date`, on nodes `unit` apart from `zero`."""
        payments, covenant, drift = row
        amounts = [
            _Amounts(going + per_rate * claim.rates[::-1], *ended)
            for claim, (going, per_rate, *ended) in zip(self.claims, payments, strict=True)
        ]
        thresholds, covenant = (
            jnp.clip((x - drift - zero) / unit, -_FAR, _FAR) for x in (self.thresholds, covenant)
        )
        date = _Date(amounts, thresholds, covenant)
        unrolled = isinstance(zero, float) and len(ahead) <= 2 and self.fine == 1
        return _weighted(date, ahead, self.loan.waiver_probability, self.pairs, unrolled)

    def _later(self) -> list[Float[Array, " nodes"]]:
        """The claims at the second test that is still to be read. Nearly all the work is here."""

        @functools.partial(jax.checkpoint, prevent_cse=False)
        def back(values: list[Array], step: Any) -> tuple[list[Array], None]:
            row, taps, needed = step

            def earlier(values: list[Array]) -> list[Array]:
                return select(
                    needed, self._on_date(row, [lattice.smoothed(x, taps) for x in values]), values
                )

            # A date that no loan of the block has is skipped.
            return lax.cond(unvmap_any(needed), earlier, lambda values: values, values), None

        taps = jax.vmap(lambda x: lattice.taps(x, self.density))(self.deviations)
        needed = self.line.live & (jnp.arange(self.known.size) > self.first)
        steps = jax.tree.map(lambda x: x[1:], (self.by_date, taps, needed))
        nothing = [jnp.zeros(self.count, self.spacing.dtype)] * len(self.claims)
        return lax.scan(back, nothing, steps, reverse=True)[0]

    def first_test(self) -> FirstTest:
        """The claims at the first test that is still to be read, on nodes of its own."""
        first, density = self.first, _FIRST_DENSITY * self.fine
        half = math.ceil((_FIRST_REACH + self.wider) * density)
        reading = jnp.where(self.known[first], self.longest, self.line.readings[first])
        deviation = self.density * jnp.sqrt(reading / self.longest)
        _, covenant, drift = row = jax.tree.map(lambda x: x[first], self.by_date)

        # These too keep their places against the covenant.
        unit = deviation / density
        whole = lax.stop_gradient(jnp.ceil((self._place(self.level) - covenant + drift) / unit))
        # Very far from it, nodes that moved with the step's length would only add noise to theta.
        unit = jnp.where(jnp.abs(whole) < _NEAR, unit, lax.stop_gradient(unit))
        zero = covenant - drift + unit * (whole - half)
        places = zero + unit * np.arange(2 * half, dtype=unit.dtype)

        start = self.centre - math.ceil(_WINDOW * self.density)
        near = (x[start : 2 * self.centre - start] for x in self._later())
        ahead = [lattice.smoothed_at(x, places - start, self.deviations[first]) for x in near]
        return FirstTest(jnp.stack(self._on_date(row, ahead, zero, unit)), places, deviation)

    def today(self, test: FirstTest, ratio: Array) -> Float[Array, " claims"]:
        """The claims' values, at a ratio within a node of the borrower's."""
        first, line = self.first, self.line
        chances = jnp.exp(-0.5 * ((test.places - self._place(ratio)) / test.deviation) ** 2)
        values = test.values @ chances / chances.sum()
        if self.loan.reporting_lag is not None:
            after, fails = jnp.where(self.known[first], 0, values), ratio <= line.covenants
            values = without_chance(self.loan, self.claims, ratio, fails, self.known, after)
        return jnp.stack([claim.certain for claim in self.claims]) + values


def without_chance(
    loan: ScheduledLoan,
    claims: Sequence[Claim],
    ratio: Array,
    failed: Array,
    dates: Array,
    after: Array,
) -> Float[Array, " claims"]:
    """The value of the first `dates`, whose tests all read this ratio, and of all `after`."""
    stack: Claim = jax.tree.map(lambda *parts: jnp.stack(parts, -1), *claims)
    rates = stack.rates[level_of(loan, ratio)]

    def back(values: Array, step: tuple[Array, ...]) -> tuple[Array, None]:
        going, per_rate, called, defaulted, fails, wanted = step
        found = going + per_rate * rates + values
        if loan.call_price is not None:
            found = jnp.where(found[0] > called[0] + _tie(called[0]), called, found)
        chance = jnp.where(fails, 1 - loan.waiver_probability, 0)
        return jnp.where(wanted, found + chance * (defaulted - found), values), None

    steps = stack.going, stack.per_rate, stack.called, stack.defaulted, failed, dates
    return lax.scan(back, after, steps, reverse=True)[0]
