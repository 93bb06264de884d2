"""Value claims on one scheduled loan, backwards from maturity.

The idea: between two dates the logarithm of the ratio takes one Gaussian step, so the value on one
date is a Gaussian average of the value on the next. That average is smooth however rough the value
was, and a few evenly spaced nodes hold it to many digits. Finite differences would need many time
steps between the dates, and would ripple at each threshold.

The nodes follow the ratio's mean path, so that the average is centred. `date_on_nodes.py` has what
each date does. Two steps may be too short for the nodes: the first, which can be one day and so has
nodes of its own, and a last stub (`last_stub.py`).
"""

import functools
import math
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from psdjax.loans.borrowers.abstract import AbstractBorrower
from psdjax.loans.contracts.claims import Claim
from psdjax.loans.contracts.grid import tier_of
from psdjax.loans.contracts.payment_date import Amounts, call_hurdle, settle
from psdjax.loans.contracts.schedule import own_size
from psdjax.loans.contracts.scheduled_loan import ScheduledLoan
from psdjax.loans.contracts.timeline import Timeline
from psdjax.loans.engines.scheduled.date_on_nodes import FAR, DateOnNodes
from psdjax.loans.engines.scheduled.last_stub import SHORT, Stub
from psdjax.numerics.quadrature import gaussian
from psdjax.numerics.quadrature.jumps import DENSITY
from psdjax.numerics.runtime.branches import if_any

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

    Example:
        >>> fine = psd.Quadrature(refinement=2)
        >>> print(f"{psd.price(scheduled_loan, borrower, 0.04, method=fine):.3f}")
        104.890
    """

    refinement: float = eqx.field(static=True, default=1.0, converter=float)

    def __check_init__(self) -> None:
        if not 1 <= self.refinement <= 8:
            raise ValueError(f"refinement must be from 1 to 8, not {self.refinement!r}.")


class FirstTest(NamedTuple):
    """The claims at the first test whose ratio is not yet known."""

    values: Float[Array, "claims places"]
    places: Float[Array, " places"]
    deviation: Array  # of the step from today to there
    persistence: Array | None


class Induction:
    """Some stacked claims on one loan. If it is callable, the first must be the borrower's cost.

    A place is the logarithm of the ratio less its mean change so far, in units of the nodes'
    spacing, with node j at j. Deviations are in that unit too.
    """

    def __init__(
        self,
        loan: ScheduledLoan,
        line: Timeline,
        borrower: AbstractBorrower,
        claims: Claim,
        method: Quadrature,
    ) -> None:
        self.loan, self.line, self.borrower, self.claims = loan, line, borrower, claims
        self.refinement, is_refined = method.refinement, method.refinement > 1
        self.density, self.wider = DENSITY * self.refinement, 0.5 * is_refined
        self.pairs = 0 if loan.call_price is None else 1 + is_refined
        self.count, self.centre = map(int, self._extent(loan.schedule.size, np))
        self.ends, gaps = None, lax.stop_gradient(line.periods.gaps)
        if (size := lax.stop_gradient(own_size(loan.schedule))) is not None:  # it has fewer nodes
            count, centre = (x.astype(int) for x in self._extent(size, jnp))
            self.ends = self.centre - centre, self.centre - centre + count - 1
            gaps = jnp.where(np.arange(len(gaps), dtype=size.dtype) < size - 1, gaps, gaps[-1])

        self.longest = gaps.max()
        self.spacing = borrower.step(self.longest).deviation / self.density
        # The nodes keep their places against the covenant, and only whole ones come and go as the
        # ratio moves. So the error does not ripple with the ratio, which would spoil gamma.
        distance = jnp.log(borrower.level / loan.covenant) / self.spacing
        self.origin = lax.stop_gradient(self.centre - jnp.round(distance))
        self.home = self.origin + distance

        self.first = jnp.minimum(line.known.sum(), loan.schedule.size - 1)
        self.readings = jnp.where(line.known, self.longest, line.readings)
        self.deviations, self.persistences = self._step(line.periods.gaps)
        self.thresholds = self._place(loan.grid.thresholds[::-1])
        amounts = claims.by_date._replace(going_on=claims.by_date.going_on[..., ::-1])
        trend = borrower.step(self.readings).mean / self.spacing
        self.by_date = amounts, self._place(line.covenants), trend

    def _extent(self, dates: Any, xp: Any) -> tuple[Any, Any]:
        """How many nodes so many dates need, and the one at today's ratio."""
        at_maturity = self.density * xp.sqrt(dates + 1)
        count = 8 * xp.round((_BELOW + _ABOVE + 2 * self.wider) * at_maturity / 8)
        return count, xp.round((_BELOW + self.wider) * at_maturity)

    def _flat_beyond_ends(self, values: Array) -> Array:
        if self.ends is None:
            return values
        nodes, (low, high) = np.arange(self.count)[None], self.ends
        within = jnp.where(nodes > high, values[:, high, None], values)
        return jnp.where(nodes < low, values[:, low, None], within)

    def _step(self, years: Array) -> tuple[Array, Array | None]:
        """Its deviation and its persistence."""
        _, deviation, persistence = self.borrower.step(years)
        if persistence is None:  # then the volatility cancels, and need not be differentiated
            return self.density * jnp.sqrt(years / self.longest), None
        return deviation / self.spacing, persistence

    def _place(self, ratio: Array) -> Array:
        anchor = self.loan.covenant
        place = self.origin + jnp.log(jnp.where(ratio > 0, ratio, anchor) / anchor) / self.spacing
        return jnp.where(ratio > 0, place, -(FAR**2))

    def _pulled(self, places: Array, persistence: Array | None) -> Array:
        """The mean end of a step from these places. A ratio that reverts nears its mean path."""
        return places if persistence is None else self.home + persistence * (places - self.home)

    def _date(self, row: Any, zero: Array | float = 0.0, unit: Array | float = 1.0) -> DateOnNodes:
        """A row of `by_date`, on nodes `unit` apart from `zero`."""
        amounts, covenant, trend = row
        thresholds, covenant = (
            jnp.clip((x - trend - zero) / unit, -FAR, FAR) for x in (self.thresholds, covenant)
        )
        return DateOnNodes(amounts, thresholds, covenant, self.loan.waiver_probability)

    def _expected(self, values: Array, taps: Array, deviation: Array, persistence: Any) -> Array:
        """From each node, the mean of the next date's values."""
        if persistence is None:
            return self._flat_beyond_ends(gaussian.smoothed(self._flat_beyond_ends(values), taps))
        ends = self._pulled(jnp.arange(self.count, dtype=taps.dtype), persistence)
        padded = jnp.pad(values, ((0, 0), (len(taps), len(taps))), "edge")
        return gaussian.smoothed_at(padded, ends + len(taps), deviation)

    def _back_to_second(self, values: Array, stop: Array | int) -> Float[Array, "claims nodes"]:
        """From the values at the date `stop`, those just after the first test.

        Nearly all the work is here. For derivatives each date is computed again, and not stored.
        """

        @functools.partial(jax.checkpoint, prevent_cse=False)
        def back(values: Array, date: Any) -> tuple[Array, None]:
            row, step, needed = date

            def earlier(values: Array) -> Array:
                found = self._date(row).values(self._expected(values, *step), self.pairs)
                return jnp.where(needed, found, values)

            return if_any(needed, earlier, values), None

        taps = jax.vmap(lambda x: gaussian.taps(x, self.density))(self.deviations)
        index = jnp.arange(self.loan.schedule.size)
        needed = self.line.live & (index > self.first) & (index < stop)
        dates = self.by_date, (taps, self.deviations, self.persistences), needed
        return lax.scan(back, values, _at(dates, slice(1, None)), reverse=True)[0]

    def first_test(self) -> FirstTest:
        first, density, size = self.first, _FIRST_DENSITY * self.refinement, self.loan.schedule.size
        half = math.ceil((_FIRST_REACH + self.wider) * density)
        deviation, persistence = self._step(self.readings[first])
        _, covenant, trend = row = _at(self.by_date, first)

        # These nodes too keep their places against the covenant.
        unit = deviation / density
        whole = lax.stop_gradient(jnp.ceil((self.home - covenant + trend) / unit))
        # Very far from it, nodes that moved with the step's length would only add noise to theta.
        unit = jnp.where(jnp.abs(whole) < _NEAR, unit, lax.stop_gradient(unit))
        zero = covenant - trend + unit * (whole - half)
        places = zero + unit * np.arange(2 * half, dtype=unit.dtype)
        date = self._date(row, zero, unit)

        def expected(second: Array) -> Array:
            start = self.centre - math.ceil(_WINDOW * self.density)
            ends = self._pulled(places, _at(self.persistences, first)) - start
            near = second[:, start : 2 * self.centre - start]
            return gaussian.smoothed_at(near, ends, self.deviations[first])

        nothing = jnp.zeros((len(self.claims.certain), self.count), self.spacing.dtype)
        if not self.loan.schedule.may_end_short:
            values = date.values(expected(self._back_to_second(nothing, size)), self.pairs)
            return FirstTest(values, places, deviation, persistence)

        # The date before a stub is either a later one, which starts the induction, or this one.
        eve = jnp.maximum(self.line.live.sum() - 2, 0)
        short = self.line.live[1] & (self.line.periods.gaps[eve] < SHORT * self.longest)
        is_later, is_first = short & (eve > first), short & (eve == first)
        stub, on_eve = self._stub(eve, jnp.where(is_first, zero, 0), jnp.where(is_first, unit, 1))
        start, stop = jnp.where(is_later, on_eve, nothing), jnp.where(is_later, eve, size)
        after = expected(self._back_to_second(start, stop))
        # A stub that is longer than the first step is smooth on that step's nodes.
        values = date.values(jnp.where(is_first, stub.on_nodes(2 * half), after), self.pairs)
        is_sharp = is_first & (stub.deviation * unit < deviation)
        values = jnp.where(is_sharp, on_eve[:, : 2 * half], values)
        return FirstTest(values, places, deviation, persistence)

    def _stub(self, eve: Array, zero: Array, unit: Array) -> tuple[Stub, Array]:
        """The last period, and the claims on the date before it, on nodes `unit` apart."""
        (amounts, covenant, trend), deviation = _at(self.by_date, eve + 1), self.deviations[eve]
        if self.persistences is not None:  # as the covenant and the step look from the eve
            undone = 1 / self.persistences[eve]
            covenant, deviation = self._pulled(covenant - trend, undone) + trend, deviation * undone
        stub = Stub.of(self._date((amounts, covenant, trend), zero, unit), deviation / unit)
        before = self._date(_at(self.by_date, eve), zero, unit)
        return stub, stub.values_before(before, self.pairs > 0, self.count, self.refinement)

    def today(self, test: FirstTest, ratio: Array) -> Float[Array, " claims"]:
        """The claims' values, at a ratio within a node of the borrower's."""
        mean, line = self._pulled(self._place(ratio), test.persistence), self.line
        chances = jnp.exp(-0.5 * ((test.places - mean) / test.deviation) ** 2)
        values = test.values @ chances / chances.sum()
        if self.loan.reporting_lag is not None:
            after, in_breach = jnp.where(line.known[self.first], 0, values), ratio <= line.covenants
            values = at_known_ratio(self.loan, self.claims, ratio, in_breach, line.known, after)
        return self.claims.certain + values


def _at(by_date: Any, index: Any) -> Any:
    return jax.tree.map(lambda x: x[index], by_date)


def at_known_ratio(
    loan: ScheduledLoan, claims: Claim, ratio: Array, in_breach: Array, dates: Array, after: Array
) -> Float[Array, " claims"]:
    """The value of the first `dates`, whose tests all read this ratio, and of all `after` them."""
    going_on, prepaid, defaulted = claims.by_date
    in_tier = Amounts(going_on[..., tier_of(loan.grid, ratio)], prepaid[..., 0], defaulted[..., 0])

    def back(after: Array, date: tuple[Amounts, Array, Array]) -> tuple[Array, None]:
        amounts, in_breach, is_wanted = date
        prepays = loan.call_price is not None and after[0] > call_hurdle(amounts)[0]
        amounts = amounts._replace(going_on=amounts.going_on + after)
        found = settle(
            amounts, in_breach=in_breach, waived=loan.waiver_probability, prepays=prepays
        )
        return jnp.where(is_wanted, found, after), None

    return lax.scan(back, after, (in_tier, in_breach, dates), reverse=True)[0]
