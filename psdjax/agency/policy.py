"""The HJB equation (2), by policy iteration on nodes that move with both free boundaries.

A policy is three promised values: where the firm starts to search, where it pays the manager, and
where a new manager starts. Given them, the investors' value is linear in the monitoring value, so
both are found exactly. Each point then moves to where it is best against that value. As in the
engine's own iteration, no point's condition depends to first order on another point, so the
convergence is quadratic and the implicit function theorem needs only three local slopes.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from psdjax._status import Status, failed, first_status
from psdjax.agency.model import Model
from psdjax.agency.regions import Regions
from psdjax.numerics import fd
from psdjax.numerics.fd.interpolant import combined, first_fall
from psdjax.numerics.fd.policy import UPPER, value_if_reflected
from psdjax.numerics.runtime.derivatives import partial_jvp, with_derivative

_MOST_POLICIES = 60
_FOLDINGS = 4.0  # by how many factors of e a region's solutions may grow more in one step


class Boundaries(NamedTuple):
    distress: Array
    payout: Array
    start: Array


class Worth(NamedTuple):
    """What a policy is worth to investors."""

    curve: fd.Interpolant
    initial: Array
    monitoring: Array
    if_paying: Array  # at each node, were the payout boundary moved there
    well_posed: Array


def evaluate(model: Model, policy: Boundaries, cells: int) -> Worth:
    regions, m = Regions(model, policy.distress, policy.payout), model

    def part(own: Array) -> tuple[fd.Interpolant, Array, Array]:
        """The investors' value were reorganisation worthless (1), or that of 1 paid then (0)."""

        def flow(promise: Array) -> Array:
            hazard = regions.hazard(promise)
            return (
                own * (m.cash_flow - jnp.where(hazard > 0, m.search_cost, 0)) + (1 - own) * hazard
            )

        valued = regions.claim(regions.equation(m.rate, flow), cells, own * m.liquidation, -own)
        return valued.curve, value_if_reflected(valued, UPPER, -own), valued.well_posed

    parts, if_paying, well_posed = jax.vmap(part)(jnp.array([1, 0], m.rate.dtype))
    own, chance = jax.vmap(lambda curve: curve(policy.start))(parts)
    # Equation 1, with the new manager's firm worth own + chance × monitoring.
    monitoring = (m.cash_flow - m.monitoring_cost + m.exit_rate * own) / (
        m.rate + m.exit_rate * (1 - chance)
    )
    weights = jnp.stack([jnp.ones_like(monitoring), monitoring])
    return Worth(
        curve=combined(parts, weights),
        initial=own + chance * monitoring,
        monitoring=monitoring,
        if_paying=if_paying[0] + monitoring * if_paying[1],
        well_posed=well_posed.all(),
    )


def _option(model: Model, monitoring: Array, promise: Array, value: Array, slope: Array) -> Array:
    """The gain from searching (equation 3)."""
    jump = (promise - model.outside_option) * slope + monitoring - value
    return model.search_rate * jump - model.search_cost


def _further(model: Model, payout: Array) -> Array:
    return jnp.sqrt(payout**2 + _FOLDINGS * model.noise**2 / model.manager_rate)


def _payout_for(model: Model, joint_value: Array) -> Array:
    """Where r b + γ W = μ, on the line along which b + W is `joint_value`."""
    return (model.cash_flow - model.rate * joint_value) / (model.manager_rate - model.rate)


def _improve(model: Model, policy: Boundaries, worth: Worth) -> tuple[Boundaries, Array]:
    floor, nodes = model.outside_option, worth.curve.nodes
    # Each node's joint value is a lower bound on the best, which bounds the boundary from above.
    bounds = _payout_for(model, worth.if_paying + nodes)
    past = jnp.where(bounds <= nodes, nodes, _further(model, policy.payout)).min()
    payout = jnp.minimum(jnp.where(nodes <= past, bounds, jnp.inf).min(), past)

    def crossing(is_peak: Array) -> tuple[Array, Array]:
        def gain(promise: Array, value: Array, slope: Array) -> Array:
            option = _option(model, worth.monitoring, promise, value, slope)
            size = model.search_rate * worth.initial + model.search_cost
            return jnp.where(is_peak, slope, option / jnp.where(size > 0, size, 1))

        found = first_fall(worth.curve, gain)
        return found.value, found.status

    (start, distress), statuses = jax.vmap(crossing)(jnp.array([True, False]))
    start = jnp.minimum(start, payout)
    reach = _FOLDINGS * model.noise**2 / jnp.maximum(model.search_rate, model.manager_rate)
    widest = floor + jnp.sqrt((policy.distress - floor) ** 2 + reach)
    distress = jnp.minimum(distress, jnp.minimum(widest, floor + 0.9 * (payout - floor)))
    return Boundaries(distress, payout, start), ~failed(statuses).any()


def best_policy(model: Model, cells: int, skip: Array) -> tuple[Boundaries, Worth, Array, Array]:
    """The policy, its worth, the number tried, and a status. Each has its derivatives."""
    held, eps = lax.stop_gradient(model), jnp.finfo(model.rate.dtype).eps
    floor = held.outside_option

    def step(state: tuple[Boundaries, Array, Array]) -> tuple[Boundaries, Array, Array]:
        old, count, _ = state
        worth = evaluate(held, old, cells)
        new, sound = _improve(held, old, worth)
        rounding = 16 * eps * held.cash_flow / (held.manager_rate - held.rate)
        change = jnp.abs(jnp.stack(new) - jnp.stack(old)).max()
        return new, count + 1, sound & (change <= eps**0.45 * (new.payout - floor) + rounding)

    def going(state: tuple[Boundaries, Array, Array]) -> Array:
        policy, count, converged = state
        return ~converged & ~skip & (count < _MOST_POLICIES) & jnp.isfinite(policy.payout)

    payout = jnp.minimum(_further(held, floor), _payout_for(held, held.liquidation + floor))
    first = Boundaries(floor, payout, (floor + payout) / 2), jnp.int32(0), jnp.array(False)
    policy, count, converged = lax.while_loop(going, step, first)

    # One rule serves all five numbers, so their Jacobian differentiates a single linear solve.
    worth = evaluate(held, policy, cells)
    found = policy, worth.initial, worth.monitoring
    policy, initial, monitoring = with_derivative(_tangent(cells), found, model)

    def curve_tangent(
        _: fd.Interpolant, args: tuple[Model, Boundaries], dots: Any
    ) -> fd.Interpolant:
        return partial_jvp(lambda both: evaluate(both[0], both[1], cells).curve, args, dots)[1]

    curve = with_derivative(curve_tangent, worth.curve, (model, policy))
    outcomes = {Status.NOT_CONVERGED: ~converged, Status.ILL_POSED: ~worth.well_posed}
    worth = worth._replace(curve=curve, initial=initial, monitoring=monitoring)
    return policy, worth, count, first_status(outcomes)


def _tangent(cells: int) -> Any:
    def tangent(found: tuple[Boundaries, Array, Array], model: Model, model_dot: Any) -> Any:
        best, at = found[0], model.outside_option
        searches, peaks = best.distress > at, best.start > at

        def conditions(m: Model) -> tuple[Boundaries, Boundaries, Array, Array]:
            # A point that sits on the outside option moves with it.
            distress = jnp.where(searches, best.distress, m.outside_option)
            start = jnp.where(peaks, best.start, m.outside_option)
            worth = evaluate(m, Boundaries(distress, best.payout, start), cells)
            points = jnp.stack([distress, start])
            values, slopes = worth.curve(points), worth.curve.slope(points)
            sound = m.rate * values - m.cash_flow - m.manager_rate * points * slopes
            bends = 2 * sound / m.noise**2  # equation 5
            option = _option(m, worth.monitoring, distress, values[0], slopes[0])
            gaps = Boundaries(
                distress=jnp.where(searches, option, -distress),
                payout=-_payout_for(m, worth.curve.values[-1] + best.payout),
                start=jnp.where(peaks, slopes[1], -start),
            )
            rises = Boundaries(
                distress=jnp.where(searches, m.search_rate * (distress - at) * bends[0], 1),
                payout=jnp.ones_like(start),
                start=jnp.where(peaks, bends[1], 1),
            )
            return gaps, rises, worth.initial, worth.monitoring

        (_, rises, *_), (changes, _, *values) = partial_jvp(conditions, model, model_dot)
        return jax.tree.map(lambda change, rise: -change / rise, changes, rises), *values

    return tangent
