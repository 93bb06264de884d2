"""Where the quadrature's nodes lie, and how a value on them is carried back over one period.

A place is the logarithm of the ratio less its mean change so far, in units of the nodes' spacing,
with node j at j. So the nodes follow the ratio's mean path, and each step is centred. Deviations
are in that unit too.
"""

from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from psdjax.loans.borrowers.abstract import AbstractBorrower, first_barrier
from psdjax.loans.contracts.schedule import own_size
from psdjax.loans.contracts.scheduled_loan import (
    NO_CALL,
    ScheduledLoan,
    repayment_follows_value,
)
from psdjax.loans.contracts.timeline import Timeline
from psdjax.loans.engines.scheduled.date_on_nodes import FAR
from psdjax.loans.engines.scheduled.spread_nodes import spread_count
from psdjax.numerics.quadrature import fourier, gaussian
from psdjax.numerics.quadrature.ramps import DENSITY
from psdjax.numerics.special import mean_decay

# How far the nodes reach, in standard deviations at maturity. Default lies below, and costs most.
_BELOW, _ABOVE = 4.7, 3.9
_MOST_EXPECTED = 12.0  # jumps in one step
_FURTHEST = 2.5  # of those deviations, by which the two measures' mean paths may part


class Spacing(eqx.Module):
    """How far apart the nodes lie.

    Attributes:
        refinement: How many times closer than by default they are. It sets their number too.
        stretch: How many times further apart than that they are, with their number unchanged. It
            is data, so the program that gives a price can also tell how far it has converged.
    """

    refinement: float = eqx.field(static=True)
    stretch: Array | None = None


class Period(NamedTuple):
    """The law of the step over a period, or over each of several."""

    years: Array
    deviation: Array
    persistence: Array | None
    taps: Array
    lag: Array | None  # of the first claim's step, if the others follow the real world's law


def can_hold(loan: ScheduledLoan, line: Timeline, borrower: AbstractBorrower) -> Array | bool:
    """Whether the nodes reach as far as the borrower's jumps."""
    if (jumps := borrower.jumps()) is None:
        return True
    longest = line.periods.gaps.max()
    needed = jumps.widening(borrower.volatility, longest * (loan.schedule.size + 1))
    expected = jumps.rate * jnp.maximum(longest, line.readings[0])
    return (needed <= 1.05 * borrower.room()) & (expected <= _MOST_EXPECTED)


def can_follow(
    loan: ScheduledLoan, line: Timeline, borrower: AbstractBorrower, risk_premium: Array
) -> Array | bool:
    """Whether nodes on the real world's mean path still reach where the call is decided."""
    if not repayment_follows_value(loan):
        return True
    dates = loan.schedule.size if (own := own_size(loan.schedule)) is None else own
    reach = borrower.step(line.periods.gaps.max()).deviation * (dates + 1) ** 0.5 * borrower.room()
    is_near = abs(gain(borrower, risk_premium, jnp.maximum(line.maturity, 0))) <= _FURTHEST * reach
    may_call = line.call_prices < NO_CALL
    may_call |= False if line.is_made_whole is None else line.is_made_whole
    return is_near | (~may_call.any() & (loan.prepayment_sensitivity is None))


def gain(borrower: AbstractBorrower, risk_premium: Array, years: Array) -> Array:
    """What a premium on the drift adds to the mean step. A ratio that reverts gives some back."""
    persistence = borrower.step(years).persistence
    kept = 1 if persistence is None else mean_decay(-jnp.log(jnp.maximum(persistence, 1e-30)))[0]
    return risk_premium * years * kept


class Nodes:
    """The evenly spaced nodes of one loan, and the step that carries values back on them."""

    def __init__(
        self, loan: ScheduledLoan, line: Timeline, borrower: AbstractBorrower, spacing: Spacing
    ) -> None:
        # Each claim has a row of values for each node of the market's spread.
        self.spreads = spread_count(loan, spacing.refinement)
        self.borrower, self.jumps = borrower, borrower.jumps()
        self.density, self.wider = DENSITY * spacing.refinement, 0.5 * (spacing.refinement > 1)
        self.stretch = 1.0 if spacing.stretch is None else spacing.stretch
        self.count, self.centre = map(int, self._extent(loan.schedule.size, np))
        self.ends, gaps = None, lax.stop_gradient(line.periods.gaps)
        if (size := lax.stop_gradient(own_size(loan.schedule))) is not None:  # it has fewer nodes
            count, centre = (x.astype(int) for x in self._extent(size, jnp))
            self.ends = self.centre - centre, self.centre - centre + count - 1
            gaps = jnp.where(np.arange(len(gaps), dtype=size.dtype) < size - 1, gaps, gaps[-1])

        self.longest = gaps.max()
        self.spacing = borrower.step(self.longest).deviation / self.density * self.stretch
        # The nodes keep their places against the covenant, and only whole ones come and go as the
        # ratio moves. So the error does not ripple with the ratio, which would spoil gamma.
        self.anchor = first_barrier(loan.covenant, borrower, 1.0)
        distance = jnp.log(borrower.level / self.anchor) / self.spacing
        self.origin = lax.stop_gradient(self.centre - jnp.round(distance))
        self.home = self.origin + distance
        if self.jumps is not None:
            frequencies = fourier.frequencies(self.count).astype(self.spacing.dtype)
            self.exponent = self.jumps.exponent(frequencies / self.spacing)

    def _extent(self, dates: Any, xp: Any) -> tuple[Any, Any]:
        """How many nodes so many dates need, and the one at today's ratio."""
        at_maturity = self.density * xp.sqrt(dates + 1) * self.borrower.room()
        count = 8 * xp.round((_BELOW + _ABOVE + 2 * self.wider) * at_maturity / 8)
        return count, xp.round((_BELOW + self.wider) * at_maturity)

    def place(self, ratio: Array) -> Array:
        """Return the position of `ratio` among today's nodes.

        A ratio of 0 stands for no barrier, and is placed far below them. Infinity is far above.
        """
        is_real = (ratio > 0) & (ratio < jnp.inf)
        distance = jnp.log(jnp.where(is_real, ratio, self.anchor) / self.anchor) / self.spacing
        return jnp.where(is_real, self.origin + distance, jnp.where(ratio > 0, FAR**2, -(FAR**2)))

    def diffusion(self, years: Array) -> tuple[Array, Array | None]:
        """The deviation and the persistence of a step, jumps apart."""
        _, deviation, persistence = self.borrower.step(years)
        if persistence is None:  # then the volatility cancels, and need not be differentiated
            return self.density / self.stretch * jnp.sqrt(years / self.longest), None
        return deviation / self.spacing, persistence

    def mixture(self, years: Array, most: int) -> tuple[Array, Array, Array]:
        """For each number of jumps up to `most`: its chance, and the step's mean and deviation."""
        deviation = self.diffusion(years)[0]
        if self.jumps is None:
            return jnp.ones_like(deviation)[None], jnp.zeros_like(deviation)[None], deviation[None]
        chances, means, variances = self.jumps.by_number(years, most)
        return chances, means / self.spacing, jnp.sqrt(deviation**2 + variances / self.spacing**2)

    def periods(self, years: Array, lags: Array | None) -> Period:
        deviations, persistences = self.diffusion(years)
        taps = jax.vmap(lambda x: gaussian.taps(x, self.density))(deviations)
        return Period(years, deviations, persistences, taps, lags)

    def pulled(self, places: Array, persistence: Array | None) -> Array:
        """The mean end of a step from these places. A ratio that reverts nears its mean path."""
        return places if persistence is None else self.home + persistence * (places - self.home)

    def jumped(self, values: Array, years: Array) -> Array:
        """From each node, the mean of these values after the jumps of so many years."""
        if self.jumps is None:
            return values
        size, turn = (years * x for x in self.exponent)
        kept = jnp.exp(size)
        characteristic = lax.complex(kept * jnp.cos(turn), kept * jnp.sin(turn))
        return fourier.moved(self._flat_beyond_ends(values), characteristic)

    def expected(self, values: Array, period: Period) -> Float[Array, "claims nodes"]:
        """From each node, the mean of the next date's values."""
        values = self._flat_beyond_ends(self.jumped(values, period.years))
        if period.persistence is None and period.lag is None:
            return self._flat_beyond_ends(gaussian.smoothed(values, period.taps))
        return self.from_places(values, jnp.arange(self.count, dtype=values.dtype), period)

    def from_places(self, values: Array, places: Array, period: Period) -> Array:
        """The mean after the diffusion alone. It takes any places, but is slower than the taps."""
        ends, law = self.pulled(places, period.persistence), (period.deviation, self.density)
        if period.lag is None:
            return gaussian.smoothed_near(values, ends, *law)
        first = gaussian.smoothed_near(values[: self.spreads], ends - period.lag, *law)
        return jnp.vstack([first, gaussian.smoothed_near(values[self.spreads :], ends, *law)])

    def at_each_spread(self, by_claim: Array) -> Array:
        """Return values that have a row a claim, with that row repeated for each spread."""
        return by_claim if self.spreads == 1 else jnp.repeat(by_claim, self.spreads, 0)

    def _flat_beyond_ends(self, values: Array) -> Array:
        if self.ends is None:
            return values
        nodes, (low, high) = np.arange(self.count)[None], self.ends
        within = jnp.where(nodes > high, values[:, high, None], values)
        return jnp.where(nodes < low, values[:, low, None], within)
