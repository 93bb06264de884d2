"""A policy, its value, and the better policy that its value suggests.

A policy is where to stop on each side, where to switch control, and which control to use in each
stretch. Those points are put among the nodes, so they move freely between the nodes given.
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
    ends: Float[Array, "2"]  # where to stop; the end nodes where there is no stopping
    stops: Bool[Array, "2"]
    switches: Float[Array, " switches"]  # spare ones sit on the last node
    choices: Int[Array, " stretches"]


class Problem(NamedTuple):
    equation: Equation
    nodes: Array
    conditions: tuple[Condition, Condition]

    def control(self, choice: Array) -> tuple[Array, ...]:
        controls = self.equation.controls
        return () if controls is None else (jnp.asarray(controls, float)[choice],)

    def system(self, x: Array, choice: Array) -> System:
        return System.of(*self.equation.at(x, *self.control(choice)))

    def payoff(self, side: int, x: Array) -> tuple[Array, Array, Array]:
        """The payoff on stopping and its first two derivatives, at each of `x`."""
        condition = self.conditions[side]
        assert isinstance(condition, Stop)
        return with_derivatives(condition.payoff, x)

    @property
    def stopping_sides(self) -> list[int]:
        return [side for side in (LOWER, UPPER) if isinstance(self.conditions[side], Stop)]


class Valued(NamedTuple):
    """A policy's value, with what is needed to improve it."""

    curve: Interpolant
    points: Array  # the two ends of each cell, each moved just inside it
    systems: System  # there
    opposite: tuple[Relation, Relation]  # for each side, the relation swept from the other
    well_posed: Array


def chosen(policy: Policy, x: Array) -> Array:
    return policy.choices[jnp.sum(x > policy.switches)]


def merged(nodes: Array, extra: Array) -> tuple[Array, Array]:
    """Return the rising `nodes` with the `extra` ones among them, and the index of each of those.

    Counting beats XLA's sort when one list is short and the other is sorted already.
    """
    # A cell too narrow to have a middle would not know which side of a jump it is on.
    room = lax.stop_gradient(jnp.pad(jnp.where(nodes[1:-1] > nodes[0], jnp.diff(nodes)[1:], 0), 1))
    crowded = (jnp.abs(nodes[:, None] - extra[None]) < 1e-3 * room[:, None]).any(1)
    nodes = nodes + jnp.where(crowded, 2e-3 * room, 0)
    earlier = jnp.tri(extra.size, k=-1, dtype=bool)
    before = (extra[None] < extra[:, None]) | ((extra[None] == extra[:, None]) & earlier)
    places = before.sum(1) + (nodes[None] <= extra[:, None]).sum(1)
    index = jnp.arange(nodes.size + extra.size)[:, None]
    is_extra = places[None] == index
    from_nodes = nodes[jnp.minimum(index[:, 0] - (places[None] < index).sum(1), nodes.size - 1)]
    from_extra = jnp.where(is_extra, extra[None], 0).sum(1)
    return jnp.where(is_extra.any(1), from_extra, from_nodes), places


def _start(
    problem: Problem, policy: Policy, side: int, nodes: Array, system: Callable[[Array], System]
) -> tuple[tuple[Array, Array], tuple[Relation, Relation]]:
    """The widths and first relations of the sweep from one end."""
    condition, widths = problem.conditions[side], jnp.diff(nodes)
    zero, one = jnp.zeros_like(nodes[0]), jnp.ones_like(nodes[0])
    if isinstance(condition, Value | Slope):
        weights = (one, zero) if isinstance(condition, Value) else (zero, one)
        given = evaluate(given_of(condition), nodes[-side])
        return (widths, widths), (Relation(*weights, given),) * 2

    def beyond(end: Array) -> Array:
        return jnp.where(nodes[1:] <= end if side == LOWER else nodes[:-1] >= end, 0, widths)

    def straight(x: Array) -> Relation:
        A, B, F = system(x)
        return Relation(A, B, -F)

    trim = trimmed_cells(problem.nodes)
    end, inner = (problem.nodes[k if side == LOWER else -1 - k] for k in (0, trim))
    far = (widths, beyond(inner)), (straight(end), straight(inner))
    if isinstance(condition, Far):
        return far
    stopped = Relation(one, zero, evaluate(condition.payoff, policy.ends[side]))
    return select(policy.stops[side], ((beyond(policy.ends[side]),) * 2, (stopped,) * 2), far)


def value_of(problem: Problem, policy: Policy) -> Valued:
    def system(x: Array) -> System:
        return problem.system(x, chosen(policy, x))

    free = [policy.ends[side, None] for side in problem.stopping_sides]
    extra = jnp.concatenate([problem.equation.jumps_within(problem.nodes), policy.switches, *free])
    nodes = merged(problem.nodes, extra)[0] if extra.size else problem.nodes
    systems = sample(system, nodes)
    up, down = (
        sweep(systems, *_start(problem, policy, side, nodes, system), downwards=side == UPPER)
        for side in (LOWER, UPPER)
    )
    going = (nodes >= policy.ends[LOWER]) & (nodes <= policy.ends[UPPER])
    determinant = jnp.where(going[None], up.a * down.b - up.b * down.a, 1)
    values, errors = extrapolate((up.c * down.b - up.b * down.c) / determinant)
    slopes, _ = extrapolate((up.a * down.c - up.c * down.a) / determinant)

    inset = jnp.diff(nodes) * jnp.finfo(nodes.dtype).eps ** 0.5
    points = jnp.stack([nodes[:-1] + inset, nodes[1:] - inset], axis=1)
    at_points = jax.vmap(jax.vmap(system))(points)
    curvatures = at_points.curvature(cell_ends(values), cell_ends(slopes))
    for side in problem.stopping_sides:
        payoff, slope, curvature = problem.payoff(side, nodes)
        stopped = nodes < policy.ends[LOWER] if side == LOWER else nodes > policy.ends[UPPER]
        values, slopes, errors = select(
            stopped, (payoff, slope, 0 * errors), (values, slopes, errors)
        )
        curvatures = jnp.where(cell_ends(stopped).any(1)[:, None], cell_ends(curvature), curvatures)

    sound = jnp.isfinite(systems.A + systems.B + systems.F) & (systems.A >= 0)
    well_posed = sound.all() & jnp.isfinite(values).all() & (jnp.diff(problem.nodes) >= 0).all()
    curve = Interpolant(nodes, values, slopes, curvatures, errors)
    return Valued(curve, points, at_points, (down, up), well_posed)


def passive_policy(problem: Problem, switches: int = 0) -> Policy:
    """Return the policy that never stops and keeps to the first control, with spare switches."""
    ends = problem.nodes[jnp.array([0, -1])]
    spare = jnp.full(switches, ends[UPPER])
    return Policy(ends, jnp.zeros(2, bool), spare, jnp.zeros(switches + 1, int))


def value_between_ends(problem: Problem) -> Valued:
    """`value_of` for a problem with nothing to choose."""
    return value_of(problem, passive_policy(problem))


def value_if_reflected(valued: Valued, side: int, slope: Array) -> Array:
    """u at each node, were this end moved there, with u' given."""
    a, b, c = valued.opposite[side]
    return extrapolate((c - b * slope) / a)[0]


def cell_ends(at_nodes: Array) -> Array:
    return jnp.stack([at_nodes[:-1], at_nodes[1:]], axis=1)


def pasting(problem: Problem, valued: Valued, side: int) -> tuple[Array, Array]:
    """If the holder stopped at each node: u' less the payoff's slope there, and du'/du, by pass."""
    a, b, c = valued.opposite[side]
    payoff, slope, _ = problem.payoff(side, valued.curve.nodes)
    b = jnp.where(b == 0, jnp.finfo(b.dtype).eps ** 2 * (1 if side == LOWER else -1) * a, b)
    return (c - a * payoff[None]) / b - slope[None], -a / b


def better_end(problem: Problem, policy: Policy, valued: Valued, side: int) -> tuple[Array, Array]:
    """The best place to stop on one side, with the rest of the policy held; and whether to."""
    order = 1 if side == LOWER else -1  # mirror the upper side, so that both are lower ones
    nodes, other = order * valued.curve.nodes[::order], order * policy.ends[1 - side]
    payoff, slope, curvature = (x[::order] for x in problem.payoff(side, valued.curve.nodes))
    mismatches, responses = (order * x[:, ::order] for x in pasting(problem, valued, side))
    mismatch, response = extrapolate(mismatches)[0], responses[FINEST]
    systems = System(*(x[::order, ::order] for x in valued.systems))
    # Stopping can be best only in a cell where waiting a moment loses money.
    losing = systems.curvature(cell_ends(payoff), cell_ends(slope)) >= cell_ends(curvature)
    possible = losing.any(1) & (nodes[:-1] < other)

    # Going up, carry what the best stop so far is worth over stopping here. Where that is
    # nothing, a new best stop begins, and it lasts for as long as the mismatch is negative.
    # The finest pass is used, since extrapolation can misbehave in the wide cells far away.
    def climb(lead: Array, cell: tuple[Array, ...]) -> tuple[Array, Array]:
        width, mismatch, response = cell
        decay = jnp.minimum(response * width, 0)
        lead = jnp.maximum(lead * jnp.exp(decay) + width * mismatch * mean_decay(-decay)[0], 0)
        return lead, lead

    cells = (jnp.diff(nodes), *(cell_ends(x).mean(1) for x in (mismatches[FINEST], response)))
    _, leads = lax.scan(climb, jnp.zeros_like(other), cells)
    best = jnp.max(jnp.where((leads <= 0) & possible, jnp.arange(1, nodes.size), 0))
    rising = (mismatch[:-1] <= 0) & (mismatch[1:] > 0) & possible
    cell = jnp.argmin(jnp.where(rising, jnp.abs(nodes[1:] + nodes[:-1] - 2 * nodes[best]), jnp.inf))

    # Newton's step from the nearer end of that cell, or else the secant's.
    end = (jnp.abs(mismatch[cell + 1]) < jnp.abs(mismatch[cell])).astype(cell.dtype)
    k, low, high = cell + end, nodes[cell], nodes[cell + 1]
    system = System(*(x[cell, end] for x in systems))
    gradient = system.curvature(payoff[k], slope[k] + order * mismatch[k]) - curvature[k]
    newton = nodes[k] - mismatch[k] / (gradient - response[k] * mismatch[k])
    secant = low - mismatch[cell] * (high - low) / (mismatch[cell + 1] - mismatch[cell])
    place = jnp.where((newton >= low) & (newton <= high), newton, secant)
    stops = rising.any() & ((best > 0) | (mismatch[0] <= 0))
    return order * jnp.where(stops, place, nodes[0]), stops


def advantages(problem: Problem, valued: Valued) -> tuple[Array, Array]:
    """Minus the curvature that each control implies at each point, and the size of its terms."""
    curve, points = valued.curve, valued.points.ravel()
    u, p = cell_ends(curve.values).ravel(), cell_ends(curve.slopes).ravel()

    def under(choice: Array) -> tuple[Array, Array]:
        system = jax.vmap(problem.system, (0, None))(points, choice)
        size = jnp.abs(system.A * u) + jnp.abs(system.B * p) + jnp.abs(system.F)
        return -system.curvature(u, p), size

    gains, sizes = jax.vmap(under)(jnp.arange(len(jnp.asarray(problem.equation.controls))))
    return gains, sizes.max(0)


def better_controls(problem: Problem, policy: Policy, valued: Valued) -> tuple[Array, Array, Array]:
    """The switches and choices that are best against this value, and whether there is room."""
    points, count = valued.points.ravel(), policy.switches.size
    gains, size = advantages(problem, valued)
    (first, second), index = lax.top_k(gains.T, 2)[0].T, jnp.arange(points.size)
    # Where the controls tie to within the error, keep the last clear choice.
    clear = first - second > jnp.finfo(points.dtype).eps ** 0.4 * size
    best = gains.argmax(0)[lax.cummax(jnp.where(clear, index, jnp.argmax(clear)))]

    changes = best[1:] != best[:-1]
    (at,) = jnp.nonzero(changes, size=count, fill_value=points.size - 2)
    before, after = (gains[best[at], at + k] - gains[best[at + 1], at + k] for k in (0, 1))
    share = jnp.clip(before / jnp.where(before == after, 1, before - after), -1, 1)
    places = jnp.maximum(points[at] + share * (points[at + 1] - points[at]), problem.nodes[0])
    switches = jnp.where(jnp.arange(count) < changes.sum(), places, problem.nodes[-1])
    choices = jnp.append(best[0], best[at + 1]).astype(policy.choices.dtype)
    return switches, choices, changes.sum() <= count
