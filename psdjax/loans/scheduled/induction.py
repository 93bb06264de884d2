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
from psdjax.loans.scheduled import last_stub
from psdjax.loans.scheduled.contract import ScheduledLoan
from psdjax.loans.scheduled.flows import Claim, Timeline, level_of
from psdjax.loans.scheduled.payment_date import FAR, Amounts, PaymentDate, tie, weighted
from psdjax.numerics import lattice
from psdjax.numerics.arrays.conversion import select

# How far the nodes reach, in standard deviations at maturity. Default lies below, and costs most.
_BELOW, _ABOVE = 4.7, 3.9
_FIRST_DENSITY, _FIRST_REACH = 3.1, 6.4
_WINDOW = 12.0  # a period's standard deviations, beyond which the first two steps do not go
_NEAR = 1000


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
        return jnp.where(ratio > 0, place, -(FAR**2))

    def _date(self, row: Any, zero: Array | float = 0.0, unit: Array | float = 1.0) -> PaymentDate:
        """A row of `by_date`, on nodes `unit` apart from `zero`."""
        payments, covenant, drift = row
        amounts = [
            Amounts(going + per_rate * claim.rates[::-1], *ended)
            for claim, (going, per_rate, *ended) in zip(self.claims, payments, strict=True)
        ]
        thresholds, covenant = (
            jnp.clip((x - drift - zero) / unit, -FAR, FAR) for x in (self.thresholds, covenant)
        )
        return PaymentDate(amounts, thresholds, covenant)

    def _on_date(
        self, row: Any, ahead: list[Array], zero: Array | float = 0.0, unit: Array | float = 1.0
    ) -> list[Array]:
        unrolled = isinstance(zero, float) and len(ahead) <= 2 and self.fine == 1
        date = self._date(row, zero, unit)
        return weighted(date, ahead, self.loan.waiver_probability, self.pairs, unrolled)

    def _later(self, values: list[Array], stop: Array | int) -> list[Float[Array, " nodes"]]:
        """The claims at the second test that is still to be read, from their values at `stop`.

        Nearly all the work is here.
        """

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
        index = jnp.arange(self.known.size)
        needed = self.line.live & (index > self.first) & (index < stop)
        steps = jax.tree.map(lambda x: x[1:], (self.by_date, taps, needed))
        return lax.scan(back, values, steps, reverse=True)[0]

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

        def ahead_of(later: list[Array]) -> list[Array]:
            start = self.centre - math.ceil(_WINDOW * self.density)
            near = (x[start : 2 * self.centre - start] for x in later)
            return [lattice.smoothed_at(x, places - start, self.deviations[first]) for x in near]

        nothing = [jnp.zeros(self.count, self.spacing.dtype)] * len(self.claims)
        if not self.loan.schedule.may_end_short:
            values = self._on_date(row, ahead_of(self._later(nothing, self.known.size)), zero, unit)
            return FirstTest(jnp.stack(values), places, deviation)

        # The date before a stub is either a later one, which starts the induction, or this one.
        eve = jnp.maximum(self.line.live.sum() - 2, 0)
        short = self.line.live[1] & (self.line.periods.gaps[eve] < last_stub.SHORT * self.longest)
        is_later, is_first = short & (eve > first), short & (eve == first)
        stub, on_eve = self._stub(eve, jnp.where(is_first, zero, 0), jnp.where(is_first, unit, 1))
        stop = jnp.where(is_later, eve, self.known.size)
        ahead = ahead_of(self._later(select(is_later, on_eve, nothing), stop))
        # A stub that is longer than the first step is smooth on that step's nodes.
        ahead = select(is_first, stub.on_nodes(2 * half), ahead)
        is_sharp = is_first & (self.deviations[eve] < deviation)
        values = self._on_date(row, ahead, zero, unit)
        values = select(is_sharp, [x[: 2 * half] for x in on_eve], values)
        return FirstTest(jnp.stack(values), places, deviation)

    def _stub(self, eve: Array, zero: Array, unit: Array) -> tuple[last_stub.Stub, list[Array]]:
        """The last period, and the claims on the date before it, on nodes `unit` apart."""
        before, last = (
            self._date(jax.tree.map(lambda x, k=k: x[k], self.by_date), zero, unit)
            for k in (eve, eve + 1)
        )
        waiver, is_callable = self.loan.waiver_probability, self.pairs > 0
        stub = last_stub.Stub.of(last, waiver, self.deviations[eve] / unit)
        return stub, stub.weighted(before, waiver, is_callable, self.count, self.fine)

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
            found = jnp.where(found[0] > called[0] + tie(called[0]), called, found)
        chance = jnp.where(fails, 1 - loan.waiver_probability, 0)
        return jnp.where(wanted, found + chance * (defaulted - found), values), None

    steps = stack.going, stack.per_rate, stack.called, stack.defaulted, failed, dates
    return lax.scan(back, after, steps, reverse=True)[0]
