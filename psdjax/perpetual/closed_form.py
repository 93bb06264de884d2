"""Closed forms under geometric Brownian motion, for any piecewise linear coupon.

One formula covers the fixed, step, linear and ratings-based debt of Manso, Strulovici and Tchistyi
(2004, 2010). docs/models/perpetual.md states it, and how it corrects the papers' own.
"""

import dataclasses

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from psdjax._status import Solution, Status, failed, first_status
from psdjax.numerics.solvers.roots import find_root
from psdjax.numerics.special import first_passage
from psdjax.perpetual.coupons import Pieces
from psdjax.perpetual.firm import Firm
from psdjax.perpetual.solver import AbstractOneRegimeSolver, Legs


def _shrinking(ratio: Array, power: Array) -> Array:
    """min(1, ratio) ** power, with finite derivatives for any ratio."""
    inside = (ratio > 0) & (ratio < 1)
    return jnp.where(ratio > 0, jnp.where(inside, ratio, 1) ** power, 0)


def mean_above(pieces: Pieces, x: Array, power: Array) -> Array:
    """The mean coupon at x Y, where Y > 1 has density power / Y ** (power + 1)."""
    intercept, slope, knots, steps, bends = pieces
    reached = _shrinking(x / jnp.where(knots > 0, knots, x), power)
    mean = x * power / (power - 1)
    excess = jnp.where(x >= knots, mean - knots, knots * reached / (power - 1))
    return intercept + slope * mean + jnp.sum(steps * (1 - reached) + bends * excess)


def mean_below(pieces: Pieces, x: Array, power: Array) -> Array:
    """The mean coupon at x Y, where Y < 1 has density power * Y ** (power - 1)."""
    intercept, slope, knots, steps, bends = pieces
    reached = _shrinking(knots / x, power)
    mean = x * power / (power + 1)
    excess = jnp.where(x > knots, mean - knots + knots * reached / (power + 1), 0)
    return intercept + slope * mean + jnp.sum(steps * reached + bends * excess)


@dataclasses.dataclass(frozen=True)
class Geometric(AbstractOneRegimeSolver):
    firm: Firm

    @property
    def lowest(self) -> Array:
        return 1e-18 * lax.stop_gradient(self.today)

    @property
    def survey(self) -> Array:
        return self.today * jnp.geomspace(1e-6, 1e4, 65)

    def span(self, share: Array) -> Array:
        return self.today * jnp.exp(14 * share - 10)

    def _perpetuity(self, pieces: Pieces, x: Array, discount: Array) -> Array:
        """The value of the coupons if they were never defaulted on."""
        down, up = self.firm.powers(discount)
        means = down * mean_above(pieces, x, up) + up * mean_below(pieces, x, down)
        return means / ((down + up) * discount)

    def legs(self, boundary: Array, discount: Array) -> Legs:
        pieces, (down, up) = self.debt.pieces(self, boundary), self.firm.powers(discount)
        alive = jnp.where(self.today > boundary, self.today, boundary)
        default = jnp.where(boundary > self.lowest, (boundary / alive) ** down, 0)
        lost = default * self._perpetuity(pieces, boundary, discount)
        coupons = self._perpetuity(pieces, alive, discount) - lost
        return Legs(
            coupons=jnp.where(self.today > boundary, coupons, 0),
            default=default,
            coupons_slope=down * mean_above(pieces, boundary, up) / (discount * boundary),
            default_slope=-down / boundary,
            error=jnp.zeros_like(default),
            status=jnp.int32(Status.OK),
        )

    def optimal_boundary(self) -> Solution:
        kept, (down, up) = 1 - self.firm.tax, self.firm.powers(self.rate)
        years = kept * down / ((1 + down) * self.rate)

        # Smooth pasting: 2010, equation (14), with the coupon averaged over the assets above.
        def pasting(boundary: Array) -> Array:
            return boundary - years * mean_above(self.debt.pieces(self, boundary), boundary, up)

        never = self.lowest
        intercept, slope, knots, steps, bends = self.debt.pieces(self, never)
        steepest = slope + jnp.sum(jnp.maximum(bends, 0))
        growth = 1 - kept * steepest / (self.rate - self.firm.drift)  # the papers' λ
        if not knots.size:
            boundary = jnp.where(intercept > 0, years * intercept / growth, never)
            status = jnp.int32(Status.OK)
        else:
            highest = years * (jnp.abs(intercept) + jnp.abs(steps).sum())
            highest = lax.stop_gradient(2 * highest / jnp.minimum(growth, 1) + never)
            edges = jnp.sort(
                jnp.concatenate([never[None], jnp.clip(knots, never, highest), highest[None]])
            )

            # Between two knots the net flow changes sign at most once, so there is at most one
            # local best, and it is the lowest root.
            def candidate(low: Array, high: Array) -> Solution:
                start = low * (1 - jnp.finfo(low.dtype).eps ** 0.5)  # a root may be on the knot
                return find_root(
                    lambda x: pasting(x) / highest,
                    lambda share: start + share * (high - start),
                    skip=low >= high,
                )

            roots = jax.vmap(candidate)(*lax.stop_gradient((edges[:-1], edges[1:])))
            boundary = self._best(jnp.where(failed(roots.status), never, roots.value))
            status = first_status(
                {Status.NOT_CONVERGED: (roots.status == Status.NOT_CONVERGED).any()}
            )

        outcomes = {
            Status.ILL_POSED: growth <= 0,
            Status.SEVERAL_REGIONS: (self.today <= boundary) & self._profitable_below(boundary),
        }
        return Solution(first_status(outcomes, status), boundary)

    def _best(self, boundaries: Array) -> Array:
        """The one that makes the option to default worth most, above all of them."""

        def option(boundary: Array) -> Array:
            owed = self._perpetuity(self.debt.pieces(self, boundary), boundary, self.rate)
            gain = (1 - self.firm.tax) * owed - boundary
            worth = jnp.log(gain) + self.firm.powers(self.rate)[0] * jnp.log(boundary)
            return jnp.where((gain > 0) & (boundary > self.lowest), worth, -jnp.inf)

        worths = jax.vmap(option)(lax.stop_gradient(boundaries))
        return jnp.where(worths.max() > -jnp.inf, boundaries[worths.argmax()], self.lowest)

    def _profitable_below(self, boundary: Array) -> Array:
        knots = self.debt.pieces(self, boundary).knots
        states = jnp.append(knots * (1 - 1e-6), self.lowest)
        flows = jax.vmap(self.net_flow, (0, None))(states, boundary)
        return ((states > 0) & (states < boundary) & (flows > 0)).any()

    def default_probability(self, boundary: Array, horizon: Array) -> Solution:
        """2010, footnote 15."""
        live = (self.today > boundary) & (horizon > 0) & (boundary > self.lowest)
        years, ratio = jnp.where(live, horizon, 1), jnp.where(live, self.today / boundary, 2)
        chance = chance_of_reaching(ratio, self.firm, years)
        ended = (self.today <= boundary).astype(chance.dtype)
        return Solution(jnp.int32(Status.OK), jnp.where(live, chance, ended))


def chance_of_reaching(ratio: Array, firm: Firm, horizon: Array) -> Array:
    """The probability that the assets fall to 1 / `ratio` of their value within `horizon`."""
    deviation = firm.volatility * jnp.sqrt(horizon)
    trend = firm.drift * horizon / deviation - deviation / 2
    return first_passage(jnp.log(ratio) / deviation, trend, jnp.zeros_like(trend))[0]
