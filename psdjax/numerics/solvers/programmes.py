"""The greatest value of a smooth function of a few numbers, within bounds and under constraints.

This is sequential quadratic programming (Nocedal and Wright 2006, chapter 18). Each step solves a
quadratic model of the problem, whose curvature is learnt from the gradients by the damped BFGS
update. So the search needs first derivatives alone, and compiles the function once. The search is
never differentiated: the optimum's derivatives come from its conditions of optimality.

optimistix and optax take no general constraints, and SciPy's solvers do not run under `jit`.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from psdjax._status import Status, failed, first_status
from psdjax.numerics.arrays.conversion import select
from psdjax.numerics.runtime.jaxprs import held
from psdjax.numerics.solvers.dense import solve_small
from psdjax.numerics.solvers.equations import implicit_solution

Programme = Callable[[Array], Array]
"""Takes a point of the unit cube. Gives the objective, the equalities, then the inequalities."""

_FIRST_STEP = 0.1  # as a share of the cube's side
_LONGEST_STEP = 0.3
_SHORTEST_SHARE = 1e-6  # of a step, below which the line search gives up
_DEAREST = 1e4  # the largest multiplier. A constraint that would cost more is broken for a while.
_INTERIOR_STEPS = 40


class Maximum(NamedTuple):
    point: Array
    multipliers: Array  # what the objective would gain if each constraint were raised by 1
    iterations: Array
    status: Array


class _ProgrammeState(NamedTuple):
    """The state of a search. All is scaled so that the gradients at the start are about 1."""

    point: Array  # the last one that was accepted
    values: Array  # of the programme there
    jacobian: Array
    scales: Array
    curvature: Array  # of minus the Lagrangian
    step: Array  # from the quadratic model
    multipliers: Array  # of the constraints, then the lower bounds, then the upper bounds
    penalties: Array  # for breaking each constraint
    share: Array  # how much of the step to try next
    tries: Array


def maximise(
    programme: Programme, starts: Float[Array, "starts n"], equalities: int, max_iterations: int
) -> Maximum:
    """Return the best of the local maxima that are found from these starts.

    After its objective, `programme` gives `equalities` numbers that must be zero, and then any that
    must not be negative. It may close over anything. Where it is NaN, the search steps less far.
    """

    def padded(point: Array) -> Array:
        """Add a constraint that always holds. jaxlib 0.10 can mistranslate empty slices."""
        return jnp.append(programme(point), 1)

    def search_from_each() -> tuple[_ProgrammeState, Array]:
        ends = lax.map(lambda x: _searched(padded, x, equalities, max_iterations), starts)
        statuses = jax.vmap(lambda end: _outcome(end, equalities))(ends)
        best = jnp.argmax(jnp.where(failed(statuses), -jnp.inf, (ends.values * ends.scales)[:, 0]))
        return jax.tree.map(lambda x: x[best], (ends, statuses))

    end, status = held(search_from_each)
    size, count = len(end.point), len(end.values) - 1
    # The model's solution leaves a multiplier of next to nothing on whatever does not bind.
    binds = end.multipliers > jnp.maximum(_slacks(end), _tolerance(end) ** 1.5)
    is_active = binds[:count] | (jnp.arange(count) < equalities)
    at_low, at_high = binds[count:].reshape(2, size)
    best = jnp.where(at_low, 0, jnp.where(at_high, 1, jnp.clip(end.point + end.step, 0, 1)))

    def conditions(unknowns: Array) -> Array:
        """Return Karush, Kuhn and Tucker's conditions, for the constraints that bind."""
        point, multipliers = unknowns[:size], unknowns[size:]
        values, backwards = jax.vjp(lambda x: padded(x) / end.scales, point)
        (slopes,) = backwards(jnp.append(1, jnp.where(is_active, multipliers, 0)))
        # A term that has no effect stays where it is, and does not make the equations singular.
        slopes -= jnp.finfo(point.dtype).eps * (point - best)
        by_term = jnp.where(at_low | at_high, point - best, slopes)
        # Nor do two constraints that say the same.
        rooms = values[1:] + _tolerance(end) ** 1.5 * (multipliers - end.multipliers[:count])
        return jnp.append(by_term, jnp.where(is_active, rooms, multipliers))

    unknowns = jnp.append(best, jnp.where(is_active, end.multipliers[:count], 0))
    unknowns = implicit_solution(conditions, unknowns)
    multipliers = unknowns[size:] * end.scales[0] / end.scales[1:]
    return Maximum(unknowns[:size], multipliers[:-1], end.tries, status)


def _tolerance(search: _ProgrammeState) -> float:
    return float(jnp.finfo(search.point.dtype).eps) ** 0.5


def _breaches(values: Array, equalities: int) -> Array:
    """Return by how much each constraint is broken."""
    is_equality = jnp.arange(len(values) - 1) < equalities
    return jnp.where(is_equality, jnp.abs(values[1:]), jnp.maximum(-values[1:], 0))


def _normals(search: _ProgrammeState) -> Array:
    """Return the gradient of each constraint and each bound."""
    identity = jnp.eye(len(search.point), dtype=search.point.dtype)
    return jnp.vstack([search.jacobian[1:], identity, -identity])


def _slacks(search: _ProgrammeState) -> Array:
    """Return the room that each constraint and each bound will have after the step."""
    now = jnp.concatenate([search.values[1:], search.point, 1 - search.point])
    return now + (_normals(search) * search.step[None]).sum(1)


def _is_stationary(search: _ProgrammeState) -> Array:
    """Return whether the model asks for no more steps, and not for want of a better curvature."""
    step, tolerance = jnp.abs(search.step).max(), _tolerance(search)
    slope = jnp.abs((search.curvature * search.step[None]).sum(1)).max()
    return ((step < tolerance) & (slope < tolerance**0.5)) | (slope < tolerance**1.5)


def _outcome(end: _ProgrammeState, equalities: int) -> Array:
    is_met = (_breaches(end.values, equalities) < _tolerance(end) ** 0.75).all()
    is_out_of_reach = (jnp.abs(end.multipliers[: len(end.penalties)]) > _DEAREST / 2).any()
    return first_status(
        {
            Status.INVALID: ~jnp.isfinite(end.values).all(),
            Status.NO_ROOT: ~is_met & is_out_of_reach,
            Status.NOT_CONVERGED: ~is_met | ~_is_stationary(end),
        }
    )


def _searched(
    programme: Programme, start: Array, equalities: int, max_iterations: int
) -> _ProgrammeState:
    (count,), size = jax.eval_shape(programme, start).shape, len(start)
    differentiated = jax.jacfwd if size <= count + 2 else jax.jacrev

    def advance(search: _ProgrammeState) -> _ProgrammeState:
        trial = jnp.clip(search.point + search.share * search.step, 0, 1)
        jacobian, values = differentiated(lambda x: (programme(x),) * 2, has_aux=True)(trial)
        sizes = jnp.maximum(jnp.abs(jacobian).max(1), 1e-3 * jnp.abs(values))
        # A start with next to no gradient gives a useless scale, and the search then starts afresh.
        is_first = (search.tries == 0) | (sizes > 1e4 * search.scales).any()
        scales = jnp.where(is_first, jnp.where(sizes > 0, sizes, 1), search.scales)
        values, jacobian = values / scales, jacobian / scales[:, None]

        moved = search._replace(point=trial, values=values, jacobian=jacobian, scales=scales)
        learnt = _updated(search, moved), search.penalties
        curvature, penalties = select(is_first, (first.curvature, first.penalties), learnt)
        moved = _with_step(moved._replace(curvature=curvature, penalties=penalties), equalities)
        is_accepted = _has_gained(search, values, equalities) & jnp.isfinite(moved.step).all()
        shorter = search._replace(share=search.share * 0.4)
        return select(is_first | is_accepted, moved, shorter)._replace(tries=search.tries + 1)

    def goes_on(search: _ProgrammeState) -> Array:
        has_room = (search.tries < max_iterations) & (search.share > _SHORTEST_SHARE)
        return (search.tries == 0) | (has_room & ~_is_stationary(search))

    def zeros(*shape: int) -> Array:
        return jnp.zeros(shape, start.dtype)

    first = _ProgrammeState(
        point=start,
        values=zeros(count),
        jacobian=zeros(count, size),
        scales=zeros(count),
        curvature=jnp.eye(size, dtype=start.dtype) / _FIRST_STEP,
        step=zeros(size),
        multipliers=zeros(count - 1 + 2 * size),
        penalties=zeros(count - 1),
        share=zeros(),
        tries=jnp.int32(0),
    )
    return lax.while_loop(goes_on, advance, first)


def _has_gained(search: _ProgrammeState, values: Array, equalities: int) -> Array:
    """Return whether the objective, less the penalties, has risen enough for such a step."""

    def merit(values: Array) -> Array:
        return values[0] - (search.penalties * _breaches(values, equalities)).sum()

    modelled = search.values + search.share * (search.jacobian * search.step[None]).sum(1)
    gain, promised = merit(values) - merit(search.values), merit(modelled) - merit(search.values)
    # Near the top a model's own error can hide the gain, while its gradient is still sound.
    tolerance = _tolerance(search)
    noise = jnp.where(promised < tolerance, tolerance * (1 + jnp.abs(values[0])), 0)
    return gain >= 1e-3 * promised - noise


def _updated(old: _ProgrammeState, new: _ProgrammeState) -> Array:
    """Return the curvature after a step, by Powell's damped form of the BFGS update."""
    weights = jnp.append(1, old.multipliers[: len(old.penalties)])
    move, change = new.point - old.point, (weights[:, None] * (old.jacobian - new.jacobian)).sum(0)
    expected = (old.curvature * move[None]).sum(1)
    bend, seen = (move * expected).sum(), (move * change).sum()
    trust = jnp.where(seen >= 0.2 * bend, 1, 0.8 * bend / (bend - seen))
    change = trust * change + (1 - trust) * expected
    update = (
        jnp.outer(change, change) / (move * change).sum() - jnp.outer(expected, expected) / bend
    )
    return old.curvature + jnp.where(bend > 0, update, 0)


def _with_step(search: _ProgrammeState, equalities: int) -> _ProgrammeState:
    """Solve the quadratic model through its dual, whose only limits are on the multipliers."""
    normals, count = _normals(search), len(search.penalties)
    pulls = jax.vmap(solve_small, (None, 0))(
        search.curvature, jnp.vstack([search.jacobian[:1], normals])
    )
    unhindered = _slacks(search._replace(step=pulls[0]))
    rows, dearest = jnp.arange(len(normals)), jnp.asarray(_DEAREST, search.point.dtype)
    # A bound is dearer than all the constraints together, so that it is never the one to give.
    limits = jnp.where(rows < equalities, -dearest, 0), dearest * jnp.where(rows < count, 1.0, 1e3)
    coupling = (normals[:, None] * pulls[None, 1:]).sum(2)
    multipliers = _least_in_box(coupling, unhindered, *limits)
    step = pulls[0] + (multipliers[:, None] * pulls[1:]).sum(0)

    needed = 1.5 * jnp.abs(multipliers[:count])
    penalties = jnp.maximum(needed, (search.penalties + needed) / 2)
    share = jnp.minimum(_LONGEST_STEP / jnp.abs(step).max(), 1)
    return search._replace(step=step, multipliers=multipliers, penalties=penalties, share=share)


def _least_in_box(matrix: Array, slopes: Array, low: Array, high: Array) -> Array:
    """Minimise x' matrix x / 2 + slopes' x within a box, by a primal-dual interior method."""
    least_gap = jnp.finfo(slopes.dtype).eps ** 1.4

    def step(_: Array, state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        # The first row of the last two is for the lower limits, and the second for the upper.
        x, rooms, prices = state
        target = jnp.maximum(0.1 * (rooms * prices).mean(), least_gap)
        push = target / rooms[0] - target / rooms[1] - (matrix * x[None]).sum(1) - slopes
        stiffness = (prices / rooms).sum(0) + jnp.finfo(x.dtype).eps * 16 * jnp.diagonal(matrix)
        move = solve_small(matrix + jnp.diag(stiffness), push)
        in_rooms = jnp.stack([move, -move])
        in_prices = (target - prices * in_rooms) / rooms - prices
        fastest = jnp.maximum((-in_rooms / rooms).max(), (-in_prices / prices).max())
        share = 1 / jnp.maximum(fastest / 0.995, 1)
        return x + share * move, rooms + share * in_rooms, prices + share * in_prices

    start = jnp.where(low < 0, 0, jnp.ones_like(low))
    rooms = jnp.stack([start - low, high - start])
    return lax.fori_loop(0, _INTERIOR_STEPS, step, (start, rooms, 1 / rooms))[0]
