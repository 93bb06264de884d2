"""Debt that matures under geometric Brownian motion, from an integral equation for its boundary.

The equity is the value of a call on the assets, plus that of the shareholders' net flow at all the
times when the assets are above the default boundary (Kim 1990). On the boundary the equity is zero,
which is an equation for the boundary as a function of the time to maturity. As in Andersen, Lake
and Offengenden (2016), that function is a polynomial through a few nodes, and the integrals are
taken by Gauss's rule. Nothing is tied to a mesh of assets, so every result is smooth in the inputs.

The debt is its value if the firm could default only at maturity, plus a correction: the value of
a flow that is paid only while the assets are on the boundary. That flow is chosen so that the debt
on the boundary is worth what the lenders recover. The chance of default is found in the same way.

All this needs one boundary, below which the shareholders default. There is only one if their net
flow never falls as the assets rise.
"""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array
from numpy.polynomial import legendre

from psdjax._status import Status, first_failure, first_status
from psdjax.numerics.runtime.derivatives import partial_jvp, with_derivative
from psdjax.numerics.runtime.jaxprs import held, hoist
from psdjax.numerics.solvers.dense import solve_small
from psdjax.numerics.special import LOG_SQRT_2PI, scaled_normal_cdf
from psdjax.perpetual.closed_form import Geometric
from psdjax.perpetual.coupons import Obligation, Pieces
from psdjax.perpetual.firm import AnyFirm, Firm
from psdjax.term.terms import IntegralEquation, Terms, Valuation, annuity, standing

_CAUTIOUS_STEPS, _MOST_STEPS = 1, 30
_TIMES = 32  # at which the boundary is reported
_CORNER = 0.15  # standard deviations, over which the boundary's crossing of a threshold is rounded
_NEVER = 100.0  # how far below the assets, in their logarithm, a boundary that is never met is put


class _Rule(NamedTuple):
    """A rule for integrals over the future, from some starting times. Years are in maturities."""

    years_left: np.ndarray  # until maturity, at each start
    elapsed: np.ndarray  # by start and point: the years from the start to the point
    remaining: np.ndarray  # the years from the point to maturity
    weights: np.ndarray
    interpolation: np.ndarray  # takes values at the nodes to values at the points


@functools.cache
def _nodes(count: int) -> np.ndarray:
    """Return Radau's points, as fourth roots of the time left. The last is today.

    The boundary leaves maturity a little faster than the square root of time, so it is nearly
    smooth in the fourth root. No node is at maturity itself, where the equation says nothing.
    """
    roots = legendre.legroots([0] * (count - 1) + [1, -1])
    return np.append((np.sort(roots.real)[:-1] + 1) / 2, 1.0)


def _interpolation(count: int, years_left: np.ndarray) -> np.ndarray:
    known, wanted = (
        legendre.legvander(2 * x - 1, count - 1) for x in (_nodes(count), years_left**0.25)
    )
    return np.asarray(wanted @ np.linalg.inv(known))


@functools.cache
def _rule(count: int, *, from_today: bool) -> _Rule:
    """Return the rule from each node, or a finer one from today alone."""
    points, weights = legendre.leggauss(4 * count if from_today else 3 * count // 2)
    shares, weights = (points + 1) / 2, weights / 2
    if from_today:  # whose assets may be very near the boundary, which then matters very soon
        shares, weights = shares**2, 2 * shares * weights
    # The remaining share of the time is cos⁴, so the elapsed one starts as a square. That takes
    # away the singularity at each end.
    cosine, sine = np.cos(np.pi / 2 * shares), np.sin(np.pi / 2 * shares)
    starts = np.ones((1, 1)) if from_today else _nodes(count)[:, None] ** 4
    elapsed, remaining = starts * sine**2 * (1 + cosine**2), starts * cosine**4
    weights = starts * 2 * np.pi * cosine**3 * sine * weights
    return _Rule(starts[:, 0], elapsed, remaining, weights, _interpolation(count, remaining))


@jax.jit
def _normal(score: Array) -> tuple[Array, Array]:
    """Return the standard normal distribution function, and its density."""
    density = jnp.exp(-(score**2) / 2 - LOG_SQRT_2PI)
    return scaled_normal_cdf(score, density, jnp.ones_like(score)), density


def _rounded_minimum(a: Array, b: Array) -> Array:
    """Return the lesser of two scores, with the corner rounded in a way that has no net bias.

    A sharp corner would put a kink in the results whenever the time at which the boundary crosses
    a threshold passed a point of the rule.
    """
    gap = (a - b) / _CORNER
    square = jnp.where(jnp.abs(gap) < 1, gap, 0) ** 2
    rounded = (5 + square * (45 + square * (7 * square - 25))) / 64
    return (a + b) / 2 - _CORNER * jnp.where(jnp.abs(gap) < 1, rounded, jnp.abs(gap) / 2)


class _Problem(NamedTuple):
    """One firm and its debt. A level is the logarithm of an amount of assets."""

    firm: Firm
    coupon: Pieces
    rate: Array
    maturity: Array
    principal: Array

    def score(self, start: Array, level: Array, years: Array) -> Array:
        """Return by how many standard deviations the assets are expected to end above a level."""
        volatility = self.firm.volatility
        trend = self.firm.drift - volatility**2 / 2
        return (start - level + trend * years) / (volatility * jnp.sqrt(years))

    def above(self, start: Array, score: Array, years: Array) -> tuple[Array, Array]:
        """Return the values now of 1 and of the assets, paid if the assets end above a level."""
        weighted = _normal(score + self.firm.volatility * jnp.sqrt(years))[0]
        assets = jnp.exp(start + (self.firm.drift - self.rate) * years)
        return jnp.exp(-self.rate * years) * _normal(score)[0], assets * weighted

    def level_of(self, amount: Array) -> Array:
        lowest = lax.stop_gradient(jnp.log(self.firm.assets)) - _NEVER
        return jnp.where(amount > 0, jnp.log(jnp.where(amount > 0, amount, 1)), lowest)

    def coupons_but_for_slope(
        self, start: Array, years: Array, chance: Array, least_score: Array | None
    ) -> Array:
        """Return today's value of the coupon that is due in `years`, but for `slope` × assets.

        The callers value that last part themselves. The coupon is paid only if the assets are
        then above a level, whose score is `least_score`; None means that it is always paid.
        `chance` is today's value of 1 that is paid on the same condition.
        """

        def from_knot(knot: Array, step: Array, bend: Array) -> Array:
            score = self.score(start, self.level_of(knot), years)
            if least_score is not None:
                score = _rounded_minimum(score, least_score)
            cash, assets = self.above(start, score, years)
            return bend * (assets - knot * cash) - step * cash

        value = (self.coupon.intercept + self.coupon.steps.sum()) * chance
        return (
            value + sum(jax.vmap(from_knot)(*self.coupon[2:])) if self.coupon.knots.size else value
        )

    def net_flow(self, assets: Array) -> Array:
        intercept, slope, knots, steps, bends = self.coupon
        at_knots = jnp.where(assets <= knots, steps, bends * (assets - knots))
        coupon = intercept + slope * assets + at_knots.sum()
        return (self.rate - self.firm.drift) * assets - (1 - self.firm.tax) * coupon

    @property
    def flow_slope(self) -> Array:
        """How the net flow rises with the assets, below the coupon's first knot."""
        return self.rate - self.firm.drift - (1 - self.firm.tax) * self.coupon.slope

    @property
    def has_one_boundary(self) -> Array:
        _, _, knots, steps, bends = self.coupon
        bent = jnp.where(knots[None] <= knots[:, None], bends[None], 0).sum(1)
        slopes = self.flow_slope - (1 - self.firm.tax) * jnp.append(bent, 0)
        return (slopes >= 0).all() & ((steps >= 0) | (knots <= 0)).all()

    def years(self, shares: np.ndarray) -> Array:
        return self.maturity * jnp.asarray(shares, self.maturity.dtype)

    def base(self, years_left: Array) -> Array:
        """Return a smooth level near the boundary, from which the polynomial is measured."""
        shortfall = -self.net_flow(jnp.zeros_like(self.rate))
        return jnp.log(self.principal + shortfall * annuity(self.rate, years_left))

    def boundary_at(self, offsets: Array, years_left: np.ndarray) -> Array:
        """Return the boundary's level with these shares of the maturity left."""
        matrix = jnp.asarray(_interpolation(len(offsets), years_left), offsets.dtype)
        return self.base(self.years(years_left)) + jnp.matmul(matrix, offsets, precision="highest")

    def equity_parts(self, starts: Array, boundary: Array, rule: _Rule) -> tuple[Array, Array]:
        """Return what the shareholders will get and what they will pay, from each start."""
        left, elapsed, weights = map(self.years, (rule.years_left, rule.elapsed, rule.weights))
        at_maturity = self.score(starts, self.level_of(self.principal), left)
        repaid, kept = self.above(starts, at_maturity, left)
        scores = self.score(starts[:, None], boundary, elapsed)
        cash, assets = self.above(starts[:, None], scores, elapsed)
        coupons = self.coupons_but_for_slope(starts[:, None], elapsed, cash, scores)
        gets = kept + self.flow_slope * (weights * assets).sum(1)
        return gets, self.principal * repaid + (1 - self.firm.tax) * (weights * coupons).sum(1)

    def without_early_default(self, starts: Array, rule: _Rule) -> Array:
        """Return the debt and the chance of default, were default possible only at maturity."""
        left, elapsed, weights = map(self.years, (rule.years_left, rule.elapsed, rule.weights))
        score = self.score(starts, self.level_of(self.principal), left)
        repaid, kept = self.above(starts, score, left)
        payout, assets = self.rate - self.firm.drift, jnp.exp(starts)
        recovered = (1 - self.firm.bankruptcy_loss) * (assets * jnp.exp(-payout * left) - kept)
        discounts = jnp.exp(-self.rate * elapsed)
        coupons = self.coupons_but_for_slope(starts[:, None], elapsed, discounts, None)
        coupons = (weights * coupons).sum(1) + self.coupon.slope * assets * annuity(payout, left)
        return jnp.stack([coupons + self.principal * repaid + recovered, _normal(-score)[0]])

    def on_boundary(self, starts: Array, boundary: Array, rule: _Rule) -> Array:
        """Return the matrices that value a flow on the boundary, with a discount and without.

        The flow is given at the nodes, multiplied by the square root of the time left.
        """
        elapsed, shares = (
            self.years(rule.elapsed),
            rule.weights / np.sqrt(rule.elapsed * rule.remaining),
        )
        densities = _normal(self.score(starts[:, None], boundary, elapsed))[1]
        both = jnp.stack([densities * jnp.exp(-self.rate * elapsed), densities])
        return jax.vmap(_projected, (None, 0))(shares[..., None] * rule.interpolation, both)


def _projected(interpolation: np.ndarray, at_points: Array) -> Array:
    """Return, from weights at the points of each start, the same as weights at the nodes."""
    return (at_points[..., None] * jnp.asarray(interpolation, at_points.dtype)).sum(1)


@jax.jit
def _mismatch(problem: _Problem, offsets: Array) -> tuple[Array, Array]:
    """Return what is zero at each node if these offsets give the boundary, and its Jacobian."""
    rule = _rule(len(offsets), from_today=False)

    def log_ratios(starts: Array, boundary: Array) -> Array:
        gets, pays = problem.equity_parts(starts, boundary, rule)
        return jnp.log(gets / pays)

    # Each node's equation reads only its own start and its own points, so one pass in reverse
    # gives all the derivatives.
    starts = problem.boundary_at(offsets, rule.years_left)
    boundary = problem.boundary_at(offsets, rule.remaining)
    mismatches, backwards = jax.vjp(log_ratios, starts, boundary)
    by_start, by_point = backwards(jnp.ones_like(offsets))
    return mismatches, jnp.diag(by_start) + _projected(rule.interpolation, by_point)


def _first_guess(problem: _Problem, count: int) -> Array:
    """Return offsets that are right as maturity nears, and of the right size before then."""
    left = problem.years(_rule(count, from_today=False).years_left)
    base, deviation = problem.base(left), problem.firm.volatility * jnp.sqrt(left)

    def halve(step: Array, level: Array) -> Array:
        width = 8 * 0.5 ** step.astype(level.dtype)
        return level + jnp.where(problem.net_flow(jnp.exp(level)) < 0, width, -width)

    # Just before maturity the boundary is the principal, or else the assets at which the
    # shareholders break even, if those are lower. From the principal it falls by more standard
    # deviations, the less they are paying in. The constants are rough: they only save iterations.
    break_even = lax.fori_loop(0, 26, halve, base[-1] - 8)
    highest = jnp.minimum(base, break_even)
    paid = -jax.vmap(problem.net_flow)(jnp.exp(highest - 0.6 * deviation)) * left
    at_stake = jnp.where(problem.principal < jnp.exp(break_even), problem.principal, 0) * deviation
    depth = jnp.maximum(jnp.sqrt(2 * jnp.log1p(0.1 * at_stake / paid)), 0.6)
    return highest - base - jnp.log1p(1.5 * depth * deviation) / 1.5


def _solved_offsets(problem: _Problem, count: int) -> tuple[Array, Array]:
    """Return the boundary at the nodes, as offsets from its base, and whether it converged."""
    tolerance = jnp.finfo(problem.rate.dtype).eps ** 0.35  # of a step, whose square is the error
    left = problem.years(_rule(count, from_today=False).years_left)
    longest = jnp.minimum(problem.firm.volatility * jnp.sqrt(left), 1) / 2

    def step(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        offsets, _, steps = state
        mismatches, jacobian = _mismatch(problem, offsets)
        newton = solve_small(jacobian, -mismatches)
        is_near = (steps >= _CAUTIOUS_STEPS) & (jnp.abs(newton) < longest).all()
        # From further off, each node moves as it should if the whole boundary moved with it.
        cautious = jnp.clip(-mismatches / jnp.maximum(jacobian.sum(1), 1), -longest, longest)
        has_converged = is_near & (jnp.abs(newton).max() < tolerance)
        return offsets + jnp.where(is_near, newton, cautious), has_converged, steps + 1

    def iterate() -> tuple[Array, Array, Array]:
        first = _first_guess(problem, count), jnp.array(False), jnp.int32(0)
        return lax.while_loop(lambda state: ~state[1] & (state[2] < _MOST_STEPS), step, first)

    offsets, has_converged, _ = held(iterate)
    pure, arrays = hoist(functools.partial(_mismatch, problem), offsets)

    def tangent(offsets: Array, arrays: list[Any], dots: list[Any]) -> Array:
        _, changes = partial_jvp(lambda arrays: pure(offsets, arrays)[0], arrays, dots)
        return solve_small(pure(offsets, arrays)[1], -changes)

    return with_derivative(tangent, offsets, arrays), has_converged


def _values_today(problem: _Problem, paying: _Problem, offsets: Array, never: Array) -> Array:
    """Return the equity, the debt and the chance of default, for assets above the boundary."""
    at_nodes, from_today = (_rule(len(offsets), from_today=x) for x in (False, True))
    starts = paying.boundary_at(offsets, at_nodes.years_left)
    boundary = paying.boundary_at(offsets, at_nodes.remaining)
    recovered = (1 - problem.firm.bankruptcy_loss) * jnp.exp(starts)
    wanted = jnp.stack([recovered, jnp.ones_like(starts)])
    shortfalls = wanted - paying.without_early_default(starts, at_nodes)
    flows = jax.vmap(solve_small)(paying.on_boundary(starts, boundary, at_nodes), shortfalls)

    today = jnp.log(problem.firm.assets)[None]
    today = jnp.where(never | (today > starts[-1]), today, starts[-1])
    boundary = paying.boundary_at(offsets, from_today.remaining)
    boundary = jnp.where(never, problem.level_of(0 * problem.rate), boundary)
    gets, pays = problem.equity_parts(today, boundary, from_today)
    corrections = (problem.on_boundary(today, boundary, from_today)[:, 0] * flows).sum(1)
    return jnp.append(
        gets - pays, problem.without_early_default(today, from_today)[:, 0] + corrections
    )


def by_integral_equation(debt: Obligation, firm: AnyFirm, rate: Array, terms: Terms) -> Valuation:
    """Value one firm's claims. A failure shows only in the status."""
    method = terms.method
    assert isinstance(firm, Firm)
    assert isinstance(method, IntegralEquation)
    pieces = debt.pieces(Geometric(debt, firm, rate), firm.assets)
    pieces = pieces._replace(steps=jnp.where(pieces.knots > 0, pieces.steps, 0))
    problem = _Problem(firm, pieces, rate, terms.maturity, terms.principal)
    # Shareholders who never pay in never default early. So that the search has something to find,
    # it is then run on a higher coupon, and its boundary is not used.
    least_flow = problem.net_flow(jnp.zeros_like(rate))
    never = least_flow >= 0
    raised = jnp.where(never, (least_flow + 0.05 * firm.assets) / (1 - firm.tax), 0)
    paying = problem._replace(coupon=pieces._replace(intercept=pieces.intercept + raised))

    offsets, has_converged = _solved_offsets(paying, method.nodes)
    values = _values_today(problem, paying, offsets, never)

    def rougher_values() -> Array:
        count = method.nodes - max(2, method.nodes // 4)
        return _values_today(problem, paying, _solved_offsets(paying, count)[0], never)

    gaps = jnp.abs(lax.stop_gradient(values) - held(rougher_values))
    years_left = (np.arange(_TIMES, 0, -1) / _TIMES) ** 2
    levels = paying.boundary_at(offsets, years_left)
    boundaries = jnp.where(never, 0, jnp.exp(levels))
    in_default = jnp.array([0, (1 - firm.bankruptcy_loss) * firm.assets, 1])
    equity, worth, chance = jnp.where(firm.assets > boundaries[0], values, in_default)
    error = gaps[:2].max()
    outcomes = {
        Status.SEVERAL_REGIONS: ~problem.has_one_boundary,
        Status.NOT_CONVERGED: ~has_converged & ~never,
        Status.INACCURATE: ~(jnp.maximum(error / firm.assets, gaps[2] / 10) <= method.tolerance),
    }
    coupon = Geometric(debt, firm, rate).payment(firm.assets, firm.assets)
    times = problem.years(1 - years_left)
    status = first_failure(standing(debt, firm, rate, terms), first_status(outcomes))
    return Valuation(status, equity, worth, chance, times, boundaries, coupon, error)


def riskless_by_integral(debt: Obligation, firm: AnyFirm, rate: Array, terms: Terms) -> Array:
    """Return what the debt would be worth if the firm never defaulted."""
    assert isinstance(firm, Firm)
    pieces = debt.pieces(Geometric(debt, firm, rate), firm.assets)
    coupons_alone = _Problem(firm, pieces, rate, terms.maturity, jnp.zeros_like(rate))
    today = jnp.log(firm.assets)[None]
    coupons = coupons_alone.without_early_default(today, _rule(6, from_today=True))[0, 0]
    return coupons + terms.principal * jnp.exp(-rate * terms.maturity)
