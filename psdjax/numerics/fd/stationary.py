"""Stationary problems: boundary values, optimal stopping and control, by policy iteration."""

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Int

from psdjax._status import Result, Status, first_status
from psdjax.numerics.arrays.conversion import OWN_AXES, Numbers, select
from psdjax.numerics.arrays.declarations import replaced
from psdjax.numerics.fd import policy as policies
from psdjax.numerics.fd import steering
from psdjax.numerics.fd.interpolant import Interpolant
from psdjax.numerics.fd.policy import LOWER, UPPER, Policy, Problem, Valued, cell_ends, value_of
from psdjax.numerics.fd.problem import (
    Condition,
    Equation,
    Far,
    Interval,
    check_controls,
    checked_nodes,
)
from psdjax.numerics.fd.sweep import extrapolate, trimmed_cells
from psdjax.numerics.runtime.derivatives import partial_jvp, with_derivative
from psdjax.numerics.runtime.failure import guarded_solve
from psdjax.numerics.runtime.jaxprs import held, hoist


class Stationary(Result):
    """The solution of a stationary problem.

    Attributes:
        value: The solution: `value(x)`, `value.slope(x)` and `value.error(x)`.
        lower: Where the holder stops on the way down; minus infinity if nowhere among the nodes.
        upper: The same on the way up.
        switches: Where the control changes, in rising order; infinity for those not needed.
        choices: The index of the control below the first switch, and above each.
        iterations: The number of policies tried.
        policy: With controls: the best at each of the nodes that were given. With an `Interval`
            there are no `switches`.
        status: A `Status` code.
    """

    value: Interpolant
    lower: Float[Array, "*batch"]
    upper: Float[Array, "*batch"]
    switches: Float[Array, "*batch switches"]
    choices: Int[Array, "*batch stretches"]
    iterations: Int[Array, "*batch"]
    policy: Float[Array, "..."] | None = eqx.field(default=None, metadata={OWN_AXES: 1})


def solve(
    equation: Equation,
    nodes: Numbers,
    *,
    lower: Condition = Far(),  # noqa: B008 (frozen)
    upper: Condition = Far(),  # noqa: B008
    max_switches: int = 4,
    max_iterations: int = 40,
) -> Stationary:
    """Solve a stationary equation between the first and the last of `nodes`.

    Jumps, free boundaries and switches of control are added to the nodes, wherever they fall.
    Their derivatives come from the implicit function theorem, and not from the iterations.

    Args:
        equation: What holds between the ends.
        nodes: Rising states, spaced as you like. `natural_nodes` chooses them.
        lower: The condition at the first node: `Value`, `Slope`, `Far` or `Stop`.
        upper: The condition at the last.
        max_switches: The most changes of control that the best policy may need. For an `Interval`
            it is the most places at which the control meets a limit that get a node.
        max_iterations: The most policies to try.

    Returns:
        A `Stationary`.

    Example:
        >>> equation = fd.Equation(drift=0.0, volatility=1.0, discount=0.5, flow=1.0)
        >>> found = fd.solve(equation, jax.numpy.linspace(0, 20, 41), lower=fd.Value(0.0))
        >>> print(f"{found.value(1.0):.4f}")  # 2 (1 − 1/e)
        1.2642
    """
    problem = Problem(equation, checked_nodes(nodes), (lower, upper))
    if not all(isinstance(condition, Condition) for condition in problem.conditions):
        raise TypeError("lower and upper must each be a Value, a Slope, Far() or a Stop.")
    check_controls(equation)
    return guarded_solve(lambda: solve_unguarded(problem, max_switches, max_iterations))


def solve_unguarded(
    problem: Problem, max_switches: int = 4, max_iterations: int = 40
) -> Stationary:
    """`solve`, for a caller that marks failures itself: only the status shows them."""
    if isinstance(problem.equation.controls, Interval):
        return _over_interval(problem, max_switches, max_iterations)
    count = 0 if problem.equation.controls is None else max_switches
    ends = problem.nodes[jnp.array([0, -1])]
    policy = Policy(ends, jnp.zeros(2, bool), jnp.full(count, ends[1]), jnp.zeros(count + 1, int))
    iterations, converged, fits = jnp.int32(1), jnp.array(True), jnp.array(True)
    if count or problem.stopping_sides:
        best, iterations, converged, fits = held(lambda: _iterate(problem, policy, max_iterations))
        policy = _with_derivatives(problem, best)

    valued = value_of(problem, policy)
    outcomes = {
        Status.ILL_POSED: ~valued.well_posed | _outgrows_discount(problem, policy),
        Status.SEVERAL_REGIONS: ~fits,
        Status.NOT_CONVERGED: ~converged,
    }
    status = first_status(outcomes, held(lambda: _verify_stopping(problem, policy, valued)))
    lower, upper = jnp.where(policy.stops, policy.ends, jnp.array([-jnp.inf, jnp.inf]))
    switches = jnp.where(policy.switches < ends[1], policy.switches, jnp.inf)
    chosen = None
    if count:
        (chosen,) = problem.control(jax.vmap(policies.chosen, (None, 0))(policy, problem.nodes))
    found = lower, upper, switches, policy.choices, iterations, chosen
    return Stationary(status, valued.curve, *found)


def _over_interval(problem: Problem, most_kinks: int, most: int) -> Stationary:
    equation, interval = problem.equation, problem.equation.controls
    assert isinstance(interval, Interval)
    found, count, is_done = steering.steered(
        problem, lambda own: solve_unguarded(own, max_iterations=most), most_kinks, most
    )
    shares = jax.vmap(lambda x: steering.best_share(equation, found.value, x))(problem.nodes)
    is_ordered = jnp.asarray(interval.low) <= interval.high
    outcomes = {Status.INVALID: ~is_ordered, Status.NOT_CONVERGED: ~is_done}
    status = first_status(outcomes, found.status)
    return replaced(found, status=status, iterations=count, policy=interval.at(shares))


def _iterate(problem: Problem, start: Policy, most: int) -> tuple[Policy, Array, Array, Array]:
    eps = jnp.finfo(problem.nodes.dtype).eps

    def improve(state: tuple) -> tuple:
        old, count, *_ = state
        new, valued, fits = old, value_of(problem, old), jnp.array(True)
        for side in problem.stopping_sides:
            end, stops = policies.better_end(problem, new, valued, side)
            new = new._replace(ends=new.ends.at[side].set(end), stops=new.stops.at[side].set(stops))
        if old.switches.size:
            switches, choices, fits = policies.better_controls(problem, old, valued)
            new = new._replace(switches=switches, choices=choices)

        # Newton's steps square the error; the switches' only shrink it.
        before, after = (jnp.concatenate([x.ends, x.switches]) for x in (old, new))
        widths = jax.vmap(_width_at, (None, 0))(problem.nodes, after)
        tolerance = eps ** (0.45 if old.switches.size else 0.3) * widths
        still = jnp.abs(after - before) <= tolerance + 4 * eps * jnp.abs(after)
        same = (new.choices == old.choices).all() & (new.stops == old.stops).all()
        return new, count + 1, (still.all() & same) | jnp.isnan(after).any(), fits

    first = (start, jnp.int32(0), jnp.array(False), jnp.array(True))
    return lax.while_loop(lambda state: ~state[2] & (state[1] < most), improve, first)


def _with_derivatives(problem: Problem, best: Policy) -> Policy:
    """The best policy, its points moving so as to stay the best.

    By the envelope theorem, no point's condition depends to first order on another point, so the
    implicit function theorem needs only each condition's slope in its own point, which is local.
    """

    def policy_at(points: Array) -> Policy:
        return best._replace(ends=points[:2], switches=points[2:])

    points = jnp.concatenate([best.ends, best.switches])
    pure, arrays = hoist(lambda points: _optimality(problem, policy_at(points)), points)

    def tangent(points: Array, arrays: list[Array], dots: list[Array | None]) -> Array:
        (_, slopes), (changes, _) = partial_jvp(lambda arrays: pure(points, arrays), arrays, dots)
        return -changes / slopes

    return policy_at(with_derivative(tangent, points, arrays))


def _optimality(problem: Problem, policy: Policy) -> tuple[Array, Array]:
    """For each end and each switch: what is zero if it is in the best place, and its slope."""
    valued, nodes = value_of(problem, policy), problem.nodes

    def at_end(side: int) -> tuple[Array, Array]:
        x = policy.ends[side]
        fixed = x - nodes[-side], jnp.ones_like(x)
        if side not in problem.stopping_sides:
            return fixed
        mismatch, _ = extrapolate(policies.pasting(problem, valued, side)[0])
        payoff, slope, curvature = (part[0] for part in problem.payoff(side, x[None]))
        needed = problem.system(x, policies.chosen(policy, x)).curvature(payoff, slope)
        free = mismatch[jnp.sum(valued.curve.nodes <= x) - 1], needed - curvature
        return select(policy.stops[side], free, fixed)

    def at_switch(x: Array, below: Array, above: Array) -> Array:
        u, slope = valued.curve(x), valued.curve.slope(x)
        gaps = [problem.system(x, choice).curvature(u, slope) for choice in (below, above)]
        # A switch that a jump causes moves with the jump, and a spare one with the last node.
        jumps = jnp.append(problem.equation.jumps_within(nodes), nodes[-1])
        distance = x - jumps[jnp.argmin(jnp.abs(x - jumps))]
        pinned = jnp.abs(distance) < 4 * jnp.finfo(x.dtype).eps ** 0.5 * _width_at(nodes, x)
        return jnp.where(pinned, distance, gaps[0] - gaps[1])

    sides = policy.choices[:-1], policy.choices[1:]
    switches = jax.vmap(jax.value_and_grad(at_switch))(policy.switches, *sides)
    return jax.tree.map(lambda *parts: jnp.hstack(parts), at_end(LOWER), at_end(UPPER), switches)


def _width_at(nodes: Array, x: Array) -> Array:
    return jnp.diff(nodes)[jnp.clip(jnp.sum(nodes < x) - 1, 0, nodes.size - 2)]


def _outgrows_discount(problem: Problem, policy: Policy) -> Array:
    """Whether the state runs off a far end as fast as it is discounted, or faster."""
    outgrows = jnp.array(False)
    for side, (end, inner) in ((LOWER, (0, 1)), (UPPER, (-1, -2))):
        if isinstance(problem.conditions[side], Far):
            x, y = problem.nodes[end], problem.nodes[inner]
            control = problem.control(policies.chosen(policy, x))
            drift, _, discount, _ = problem.equation.at(x, *control)
            growth = (drift - problem.equation.at(y, *control)[0]) / (x - y)
            margin = 1 - jnp.finfo(x.dtype).eps ** 0.5
            outgrows |= (drift * (x - y) > 0) & (growth >= margin * discount)
    return outgrows


def _verify_stopping(problem: Problem, policy: Policy, valued: Valued) -> Array:
    """The holder must not gain by going on where it stops, or by stopping where it goes on."""
    curve, wrong = valued.curve, jnp.array(False)
    slack = jnp.finfo(curve.nodes.dtype).eps ** 0.4
    for side in problem.stopping_sides:
        end = policy.ends[side]
        payoff, slope, curvature = problem.payoff(side, curve.nodes)
        stopped = cell_ends(curve.nodes < end if side == LOWER else curve.nodes > end).any(1)
        needed = valued.systems.curvature(cell_ends(payoff), cell_ends(slope))
        size = jnp.abs(valued.systems.F) + jnp.abs(valued.systems.A * cell_ends(payoff))
        wrong |= (stopped[:, None] & (needed < cell_ends(curvature) - slack * size)).any()
        allowance = 10 * curve.errors + slack * (
            jnp.abs(payoff) + jnp.abs(curve.values[curve.nodes.size // 2])
        )
        # Beside an end, a boundary that lies just past the nodes also shows as such a gain.
        trim = trimmed_cells(problem.nodes)
        inner = (curve.nodes > problem.nodes[trim]) & (curve.nodes < problem.nodes[-1 - trim])
        wrong |= (inner & (curve.values < payoff - allowance)).any()
    return first_status({Status.SEVERAL_REGIONS: wrong})
