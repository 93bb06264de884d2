"""The two halves of policy iteration for one stationary equation: valuing and improving a policy.

A policy says where the holder stops on each side (the exercise boundaries), where the control
switches, and which control is used in each stretch between switches. Those points are inserted as
extra nodes, so they can move freely between the nodes that the user gave.

`value_of` values a policy. `better_end` and `better_controls` find the policy that is best against
that value. `stationary.py` repeats the two until the policy settles.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from psdjax.numerics.arrays.conversion import select
from psdjax.numerics.fd.interpolant import Interpolant
from psdjax.numerics.fd.problem import (
    Condition,
    Equation,
    Far,
    Slope,
    Stop,
    Value,
    evaluate,
    given_of,
    with_derivatives,
)
from psdjax.numerics.fd.sweep import (
    FINEST,
    Relation,
    System,
    extrapolate,
    sample,
    sweep,
    trimmed_cells,
)
from psdjax.numerics.special import mean_decay

LOWER, UPPER = 0, 1


class Policy(NamedTuple):
    """The holder's choices: where to stop, and which control to use at each state."""

    # The lower and the upper exercise boundary. On a side with no stopping it is the end node.
    ends: Float[Array, "2"]
    stops: Bool[Array, "2"]  # whether the holder stops at all on the lower and the upper side
    # The states at which the control changes, rising. Unused ones sit on the last node.
    switches: Float[Array, " switches"]
    # The index of the control below the first switch, and then of that above each switch.
    choices: Int[Array, " stretches"]


class Problem(NamedTuple):
    """A stationary problem: an equation, its nodes, and the conditions at its two ends."""

    equation: Equation
    nodes: Array
    conditions: tuple[Condition, Condition]

    def control(self, choice: Array) -> tuple[Array, ...]:
        """Return the control with this index as a 1-tuple, or () if there are no controls."""
        controls = self.equation.controls
        return () if controls is None else (jnp.asarray(controls, float)[choice],)

    def system(self, x: Array, choice: Array) -> System:
        """Return the equation at one state, under the control whose index is `choice`."""
        return System.of(*self.equation.at(x, *self.control(choice)))

    def payoff(self, side: int, x: Array) -> tuple[Array, Array, Array]:
        """Return the payoff of stopping on one side and its first two derivatives, at each x."""
        condition = self.conditions[side]
        assert isinstance(condition, Stop)
        return with_derivatives(condition.payoff, x)

    @property
    def stopping_sides(self) -> list[int]:
        return [side for side in (LOWER, UPPER) if isinstance(self.conditions[side], Stop)]


class Valued(NamedTuple):
    """A policy's value, with the intermediate results that are needed to improve the policy."""

    curve: Interpolant
    points: Array  # the two ends of each cell, each moved just inside it
    systems: System  # the equation at those points
    # For each side, the relations that were swept from the other end. They say what the value would
    # be if this side's boundary were moved to any node.
    opposite: tuple[Relation, Relation]
    # Whether the coefficients and the values are finite, no discount is negative, and the nodes are
    # in order.
    well_posed: Array


def chosen(policy: Policy, x: Array) -> Array:
    """Return the index of the control that the policy uses at the state x."""
    return policy.choices[jnp.sum(x > policy.switches)]


def merged(nodes: Array, extra: Array) -> tuple[Array, Array]:
    """Return the rising `nodes` with the `extra` ones merged in, and the index of each extra one.

    Each extra node's index is found by counting the nodes below it. That is faster than XLA's sort
    when one list is short and the other is sorted already.
    """
    # A cell too narrow to have a middle would not know which side of a jump it is on. So an inner
    # node that is within a thousandth of a cell of an extra one is moved up a little.
    room = lax.stop_gradient(jnp.pad(jnp.where(nodes[1:-1] > nodes[0], jnp.diff(nodes)[1:], 0), 1))
    crowded = (jnp.abs(nodes[:, None] - extra[None]) < 1e-3 * room[:, None]).any(1)
    nodes = nodes + jnp.where(crowded, 2e-3 * room, 0)
    # Extra nodes that tie keep the order in which they were given.
    earlier = jnp.tri(extra.size, k=-1, dtype=bool)
    before = (extra[None] < extra[:, None]) | ((extra[None] == extra[:, None]) & earlier)
    places = before.sum(1) + (nodes[None] <= extra[:, None]).sum(1)
    index = jnp.arange(nodes.size + extra.size)[:, None]
    is_extra = places[None] == index
    from_nodes = nodes[jnp.minimum(index[:, 0] - (places[None] < index).sum(1), nodes.size - 1)]
    from_extra = jnp.where(is_extra, extra[None], 0).sum(1)
    return jnp.where(is_extra.any(1), from_extra, from_nodes), places


def _sweep_start(
    problem: Problem, policy: Policy, side: int, nodes: Array, system: Callable[[Array], System]
) -> tuple[tuple[Array, Array], tuple[Relation, Relation]]:
    """Return the `widths` and the `starts` that `sweep` takes, for the sweep from one end.

    Each is a pair, for the full passes and for the trimmed pass.
    """
    condition, widths = problem.conditions[side], jnp.diff(nodes)
    zero, one = jnp.zeros_like(nodes[0]), jnp.ones_like(nodes[0])
    if isinstance(condition, Value | Slope):
        weights = (one, zero) if isinstance(condition, Value) else (zero, one)
        given = evaluate(given_of(condition), nodes[-side])
        return (widths, widths), (Relation(*weights, given),) * 2

    # Cells beyond `end` are given no width, so the sweep in effect starts from `end`.
    def widths_inside(end: Array) -> Array:
        return jnp.where(nodes[1:] <= end if side == LOWER else nodes[:-1] >= end, 0, widths)

    def no_curvature(x: Array) -> Relation:
        A, B, F = system(x)
        return Relation(A, B, -F)

    trim = trimmed_cells(problem.nodes)
    end, inner = (problem.nodes[k if side == LOWER else -1 - k] for k in (0, trim))
    far = (widths, widths_inside(inner)), (no_curvature(end), no_curvature(inner))
    if isinstance(condition, Far):
        return far
    stopped = Relation(one, zero, evaluate(condition.payoff, policy.ends[side]))
    return select(
        policy.stops[side], ((widths_inside(policy.ends[side]),) * 2, (stopped,) * 2), far
    )


def value_of(problem: Problem, policy: Policy) -> Valued:
    """Return the value of following a policy, on the problem's nodes and the policy's points."""

    def system(x: Array) -> System:
        return problem.system(x, chosen(policy, x))

    boundaries = [policy.ends[side, None] for side in problem.stopping_sides]
    extra = jnp.concatenate(
        [problem.equation.jumps_within(problem.nodes), policy.switches, *boundaries]
    )
    nodes = merged(problem.nodes, extra)[0] if extra.size else problem.nodes
    systems = sample(system, nodes)
    up, down = (
        sweep(systems, *_sweep_start(problem, policy, side, nodes, system), downwards=side == UPPER)
        for side in (LOWER, UPPER)
    )
    # Each node has a relation from each sweep. Cramer's rule solves the pair for u and u'.
    continues = (nodes >= policy.ends[LOWER]) & (nodes <= policy.ends[UPPER])
    determinant = jnp.where(continues[None], up.a * down.b - up.b * down.a, 1)
    values, errors = extrapolate((up.c * down.b - up.b * down.c) / determinant)
    slopes, _ = extrapolate((up.a * down.c - up.c * down.a) / determinant)

    # The curvature may jump at a node, so the equation gives it just inside each end of each cell.
    inset = jnp.diff(nodes) * jnp.finfo(nodes.dtype).eps ** 0.5
    points = jnp.stack([nodes[:-1] + inset, nodes[1:] - inset], axis=1)
    at_points = jax.vmap(jax.vmap(system))(points)
    curvatures = at_points.curvature(cell_ends(values), cell_ends(slopes))
    # Beyond an exercise boundary the value is the payoff, which has no error.
    for side in problem.stopping_sides:
        payoff, slope, curvature = problem.payoff(side, nodes)
        stopped = nodes < policy.ends[LOWER] if side == LOWER else nodes > policy.ends[UPPER]
        values, slopes, errors = select(
            stopped, (payoff, slope, 0 * errors), (values, slopes, errors)
        )
        curvatures = jnp.where(cell_ends(stopped).any(1)[:, None], cell_ends(curvature), curvatures)

    is_sound = jnp.isfinite(systems.A + systems.B + systems.F) & (systems.A >= 0)
    well_posed = is_sound.all() & jnp.isfinite(values).all() & (jnp.diff(problem.nodes) >= 0).all()
    curve = Interpolant(nodes, values, slopes, curvatures, errors)
    return Valued(curve, points, at_points, (down, up), well_posed)


def passive_policy(problem: Problem, switches: int = 0) -> Policy:
    """Return the policy that never stops and always uses the first control.

    It has room for `switches` changes of control, all of them unused.
    """
    ends = problem.nodes[jnp.array([0, -1])]
    spare = jnp.full(switches, ends[UPPER])
    return Policy(ends, jnp.zeros(2, bool), spare, jnp.zeros(switches + 1, int))


def value_between_ends(problem: Problem) -> Valued:
    """Return the value of a problem in which the holder neither stops nor chooses a control."""
    return value_of(problem, passive_policy(problem))


def value_if_reflected(valued: Valued, side: int, slope: Array) -> Array:
    """Return, for each node, the value there if this side's end were moved to that node.

    The condition at the moved end is that u' equals `slope`.
    """
    a, b, c = valued.opposite[side]
    return extrapolate((c - b * slope) / a)[0]


def cell_ends(at_nodes: Array) -> Array:
    """Return the entries at the lower and the upper end of each cell, in shape (cells, 2)."""
    return jnp.stack([at_nodes[:-1], at_nodes[1:]], axis=1)


def pasting(problem: Problem, valued: Valued, side: int) -> tuple[Array, Array]:
    """Return how far smooth pasting would be from holding, were the boundary at each node.

    The first result is the mismatch: u' less the payoff's slope, if the holder stopped at that
    node. The second is the response du'/du of the slope there to the value there. Both have a row
    for each pass of the sweep.
    """
    a, b, c = valued.opposite[side]
    payoff, slope, _ = problem.payoff(side, valued.curve.nodes)
    # At an end whose value is given, b is 0. A tiny b keeps the quotients finite.
    b = jnp.where(b == 0, jnp.finfo(b.dtype).eps ** 2 * (1 if side == LOWER else -1) * a, b)
    return (c - a * payoff[None]) / b - slope[None], -a / b


def better_end(problem: Problem, policy: Policy, valued: Valued, side: int) -> tuple[Array, Array]:
    """Return the best exercise boundary on one side, and whether to stop on that side at all.

    The rest of the policy is held fixed. Smooth pasting can hold at several states, so a scan over
    the nodes first finds which of them is worth the most. The boundary is then placed within its
    cell.
    """
    # The upper side is mirrored, so that the code below need only handle a lower boundary.
    order = 1 if side == LOWER else -1
    nodes, other = order * valued.curve.nodes[::order], order * policy.ends[1 - side]
    payoff, slope, curvature = (x[::order] for x in problem.payoff(side, valued.curve.nodes))
    mismatches, responses = (order * x[:, ::order] for x in pasting(problem, valued, side))
    mismatch, response = extrapolate(mismatches)[0], responses[FINEST]
    systems = System(*(x[::order, ::order] for x in valued.systems))
    # Stopping can be best only in a cell where waiting a moment loses money.
    losing = systems.curvature(cell_ends(payoff), cell_ends(slope)) >= cell_ends(curvature)
    possible = losing.any(1) & (nodes[:-1] < other)

    # Going up the nodes, carry the lead: how much more the best boundary so far is worth than
    # stopping at this node. Where the lead is zero this node is the best so far, and that goes on
    # for as long as the mismatch is negative. The finest pass is used, since extrapolation can
    # misbehave in the wide cells far away.
    def carry_lead(lead: Array, cell: tuple[Array, ...]) -> tuple[Array, Array]:
        width, mismatch, response = cell
        decay = jnp.minimum(response * width, 0)
        lead = jnp.maximum(lead * jnp.exp(decay) + width * mismatch * mean_decay(-decay)[0], 0)
        return lead, lead

    cells = (jnp.diff(nodes), *(cell_ends(x).mean(1) for x in (mismatches[FINEST], response)))
    _, leads = lax.scan(carry_lead, jnp.zeros_like(other), cells)
    best = jnp.max(jnp.where((leads <= 0) & possible, jnp.arange(1, nodes.size), 0))
    # The boundary is in the cell nearest to that best node in which the mismatch rises through 0.
    rising = (mismatch[:-1] <= 0) & (mismatch[1:] > 0) & possible
    cell = jnp.argmin(jnp.where(rising, jnp.abs(nodes[1:] + nodes[:-1] - 2 * nodes[best]), jnp.inf))

    # Take Newton's step from the end of that cell with the smaller mismatch. If it would leave the
    # cell, take the secant's step.
    end = (jnp.abs(mismatch[cell + 1]) < jnp.abs(mismatch[cell])).astype(cell.dtype)
    k, low, high = cell + end, nodes[cell], nodes[cell + 1]
    system = System(*(x[cell, end] for x in systems))
    curvature_gap = system.curvature(payoff[k], slope[k] + order * mismatch[k]) - curvature[k]
    newton = nodes[k] - mismatch[k] / (curvature_gap - response[k] * mismatch[k])
    secant = low - mismatch[cell] * (high - low) / (mismatch[cell + 1] - mismatch[cell])
    boundary = jnp.where((newton >= low) & (newton <= high), newton, secant)
    stops = rising.any() & ((best > 0) | (mismatch[0] <= 0))
    return order * jnp.where(stops, boundary, nodes[0]), stops


def advantages(problem: Problem, valued: Valued) -> tuple[Array, Array]:
    """Return a score for each control at each of `valued.points`, and the scale of the scores.

    The score is minus the curvature that the equation implies under that control, given the value
    and its slope. The best control has the highest score. The scale is the size of the terms that
    make up the scores, against which a tie is judged.
    """
    curve, points = valued.curve, valued.points.ravel()
    u, p = cell_ends(curve.values).ravel(), cell_ends(curve.slopes).ravel()

    def under(choice: Array) -> tuple[Array, Array]:
        system = jax.vmap(problem.system, (0, None))(points, choice)
        size = jnp.abs(system.A * u) + jnp.abs(system.B * p) + jnp.abs(system.F)
        return -system.curvature(u, p), size

    gains, sizes = jax.vmap(under)(jnp.arange(len(jnp.asarray(problem.equation.controls))))
    return gains, sizes.max(0)


def better_controls(problem: Problem, policy: Policy, valued: Valued) -> tuple[Array, Array, Array]:
    """Return the switches and the choices that are best against this value.

    The third result says whether the policy has room for as many switches as are needed.
    """
    points, count = valued.points.ravel(), policy.switches.size
    gains, size = advantages(problem, valued)
    (first, second), index = lax.top_k(gains.T, 2)[0].T, jnp.arange(points.size)
    # Where the controls tie to within the error, keep the last clear choice.
    clear = first - second > jnp.finfo(points.dtype).eps ** 0.4 * size
    best = gains.argmax(0)[lax.cummax(jnp.where(clear, index, jnp.argmax(clear)))]

    # Each switch goes where the two controls' scores cross, by linear interpolation.
    changes = best[1:] != best[:-1]
    (last_before,) = jnp.nonzero(changes, size=count, fill_value=points.size - 2)
    before, after = (
        gains[best[last_before], last_before + k] - gains[best[last_before + 1], last_before + k]
        for k in (0, 1)
    )
    share = jnp.clip(before / jnp.where(before == after, 1, before - after), -1, 1)
    places = jnp.maximum(
        points[last_before] + share * (points[last_before + 1] - points[last_before]),
        problem.nodes[0],
    )
    switches = jnp.where(jnp.arange(count) < changes.sum(), places, problem.nodes[-1])
    choices = jnp.append(best[0], best[last_before + 1]).astype(policy.choices.dtype)
    return switches, choices, changes.sum() <= count
