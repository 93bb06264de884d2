"""The least value of a function of two numbers under inequality constraints, for many at once.

This is sequential quadratic programming with exact second derivatives. In the plane at most two
constraints bind, so each quadratic programme is solved by trying every such set. The iterations
are never differentiated: derivatives come from the conditions of optimality. optimistix and optax
take no general constraints.
"""

import functools
import itertools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from psdjax._status import Status, first_status
from psdjax.numerics.arrays.conversion import select
from psdjax.numerics.runtime.batched_loops import iterate, over_elements
from psdjax.numerics.runtime.derivatives import partial_jvp, with_derivative
from psdjax.numerics.runtime.jaxprs import held, hoist

Programme = Callable[[Array, Array], list[Array]]
"""`fn(x, y)`: the objective, then each constraint, which holds where it is not negative.

Scale x, y and the results so that a change of 1 is large.
"""

_MAX_STEPS = 100
_LONGEST = 1.5  # step
_PENALTY = 30.0


class PlaneOptimum(NamedTuple):
    x: Array
    y: Array
    multipliers: Array  # positive for the constraints that bind, and otherwise 0
    status: Array


class _Pair(NamedTuple):
    """A vector in the plane, as two scalars: under `vmap`, those compile to the fastest loops."""

    x: Array
    y: Array

    def dot(self, other: "_Pair") -> Array:
        return self.x * other.x + self.y * other.y

    def cross(self, other: "_Pair") -> Array:
        return self.x * other.y - self.y * other.x

    def plus(self, scale: Array | float, other: "_Pair") -> "_Pair":
        return _Pair(self.x + scale * other.x, self.y + scale * other.y)


class _ClimbState(NamedTuple):
    point: _Pair  # the best so far
    values: list[Array]  # there
    step: _Pair  # from there to the next trial
    multipliers: list[Array]
    length: Array  # of the full step; 0 once there is no more to gain
    trials: Array


def best_start(
    fn: Programme, xs: Float[Array, " xs"], ys: Float[Array, " ys"]
) -> tuple[Array, Array]:
    """The point of a coarse grid that is lowest, after a penalty for breaking constraints."""

    def merits() -> Array:
        values = jax.vmap(jax.vmap(fn, (None, 0)), (0, None))(xs, ys)
        merit = values[0] + _PENALTY * _violation(values)
        return jnp.where(jnp.isnan(merit), jnp.inf, merit)

    row, column = jnp.unravel_index(jnp.argmin(held(merits)), (xs.size, ys.size))
    return xs[row], ys[column]


def minimise(fn: Programme, x: Array, y: Array, *, skip: Array | bool = False) -> PlaneOptimum:
    """The local minimum reached from (x, y), differentiable in all that `fn` closes over.

    The status is `NO_ROOT` where the search settles on a point that breaks a constraint, and
    `INVALID` where it was skipped.
    """
    pure, arrays = hoist(fn, x, y)
    inputs = lax.stop_gradient((jnp.asarray(skip), _Pair(x, y), arrays))
    point, multipliers, status = over_elements(functools.partial(_search, pure), inputs, ())

    def conditions(unknowns: Array, binding: Array, arrays: list[Array]) -> Array:
        values, slopes = _with_slopes(lambda x, y: pure(x, y, arrays), _Pair(*unknowns[:2]))
        gradient = jnp.stack(_lagrangian(slopes, list(unknowns[2:])))
        return jnp.append(gradient, jnp.where(binding, jnp.stack(values[1:]), unknowns[2:]))

    def tangent(unknowns: Array, args: Any, dots: Any) -> Array:
        _, change = partial_jvp(lambda args: conditions(unknowns, *args), args, dots)
        return -jnp.linalg.solve(jax.jacfwd(conditions)(unknowns, *args), change)

    unknowns = jnp.stack([*point, *multipliers])
    unknowns = with_derivative(tangent, unknowns, (unknowns[2:] > 0, arrays))
    return PlaneOptimum(unknowns[0], unknowns[1], unknowns[2:], status)


def _violation(values: list[Array]) -> Array:
    return functools.reduce(jnp.add, (jnp.maximum(-value, 0) for value in values[1:]))


def _merit(values: list[Array], multipliers: list[Array]) -> Array:
    """The augmented Lagrangian. An exact penalty would reject good steps along a curved edge."""
    pulls = (
        jnp.maximum(multiplier - _PENALTY * value, 0)
        for multiplier, value in zip(multipliers, values[1:], strict=True)
    )
    return values[0] + sum(pull**2 for pull in pulls) / (2 * _PENALTY)


def _with_slopes(fn: Callable[[Array, Array], Any], at: _Pair) -> tuple[Any, list[_Pair]]:
    values, linear = jax.linearize(fn, *at)
    zero, one = jnp.zeros_like(at.x), jnp.ones_like(at.x)
    return values, [_Pair(*pair) for pair in zip(linear(one, zero), linear(zero, one), strict=True)]


def _lagrangian(slopes: list[_Pair], multipliers: list[Array]) -> _Pair:
    gradient = slopes[0]
    for slope, multiplier in zip(slopes[1:], multipliers, strict=True):
        gradient = gradient.plus(-multiplier, slope)
    return gradient


def _search(fn: Callable[..., list[Array]], inputs: Any) -> tuple[_Pair, list[Array], Array]:
    skip, start, arrays = inputs
    zero = jnp.zeros_like(start.x)
    tolerance = float(jnp.finfo(zero.dtype).eps) ** 0.5
    count = len(jax.eval_shape(jax.vmap(fn, -1), *start, arrays))

    def going(state: _ClimbState) -> Array:
        moving = jnp.hypot(*state.step) > tolerance
        return ~((state.trials > 0) & ~moving) & (state.trials < _MAX_STEPS)

    first = _ClimbState(
        point=start,
        values=[zero + jnp.inf] + [zero] * (count - 1),
        step=_Pair(zero, zero),
        multipliers=[zero] * (count - 1),
        length=zero + jnp.inf,
        trials=skip.astype(zero.dtype),
    )
    last = iterate(jax.vmap(functools.partial(_advance, fn), -1), going, first, arrays)
    outcomes = {
        Status.INVALID: skip,
        Status.NO_ROOT: _violation(last.values) > 100 * tolerance,
        Status.NOT_CONVERGED: ~(last.length <= tolerance),
    }
    return last.point.plus(1.0, last.step), last.multipliers, first_status(outcomes)


def _advance(
    fn: Callable[..., list[Array]], state: _ClimbState, arrays: list[Array]
) -> _ClimbState:
    """Try the step. If it gains, take it and plan the next; if not, shorten it."""
    trial = state.point.plus(1.0, state.step)

    def first_order(x: Array, y: Array) -> tuple[_Pair, Any]:
        values, slopes = _with_slopes(lambda x, y: fn(x, y, arrays), _Pair(x, y))
        return _lagrangian(slopes, state.multipliers), (values, slopes)

    _, linear, (values, slopes) = jax.linearize(first_order, *trial, has_aux=True)
    zero, one = jnp.zeros_like(trial.x), jnp.ones_like(trial.x)
    rows = _convex(linear(one, zero), linear(zero, one), slopes, state.multipliers)
    step, multipliers = _quadratic(rows, values, slopes)
    length = jnp.hypot(*step)
    scale = jnp.minimum(1, _LONGEST / length)
    taken = _ClimbState(
        point=trial,
        values=values,
        step=_Pair(scale * step.x, scale * step.y),
        multipliers=multipliers,
        length=length,
        trials=state.trials + 1,
    )
    shorter = state._replace(step=state.step.plus(-0.7, state.step), trials=state.trials + 1)
    gains = _merit(values, state.multipliers) < _merit(state.values, state.multipliers)
    closes = (state.length < 1e-2) & (length < 0.5 * state.length)  # rounding can hide the gain
    return select((gains | closes) & jnp.isfinite(length), taken, shorter)


def _convex(
    first: _Pair, second: _Pair, slopes: list[_Pair], multipliers: list[Array]
) -> tuple[_Pair, _Pair]:
    """The rows of a Hessian, made positive with as little change as may be along what binds."""
    size = jnp.abs(first.x) + jnp.abs(first.y) + jnp.abs(second.y)
    for slope, multiplier in zip(slopes[1:], multipliers, strict=True):
        weight = jnp.where(multiplier > 0, size / slope.dot(slope), 0)
        first, second = first.plus(weight * slope.x, slope), second.plus(weight * slope.y, slope)
    least = (first.x + second.y) / 2 - jnp.hypot((first.x - second.y) / 2, first.y)
    floor = jnp.where(jnp.stack(multipliers).max() > 0, 1e-6, 1) * jnp.hypot(*slopes[0])
    shift = jnp.maximum(jnp.maximum(floor, -least) - least, 0)
    return _Pair(first.x + shift, first.y), _Pair(first.y, second.y + shift)


def _quadratic(
    rows: tuple[_Pair, _Pair], values: list[Array], slopes: list[_Pair]
) -> tuple[_Pair, list[Array]]:
    """The step that minimises the quadratic model under linear constraints, with multipliers."""
    gradient, normals, slacks = slopes[0], slopes[1:], values[1:]
    zero, determinant = jnp.zeros_like(gradient.x), rows[0].cross(rows[1])

    def inverse(v: _Pair) -> _Pair:
        return _Pair(v.cross(rows[1]) / determinant, rows[0].cross(v) / determinant)

    free = _Pair(zero, zero).plus(-1.0, inverse(gradient))
    candidates: list[tuple[_Pair, dict[int, Array]]] = [(free, {})]
    for k, normal in enumerate(normals):
        multiplier = -(slacks[k] + normal.dot(free)) / normal.dot(inverse(normal))
        candidates.append((free.plus(multiplier, inverse(normal)), {k: multiplier}))
    for (j, a), (k, b) in itertools.combinations(enumerate(normals), 2):
        area = a.cross(b)
        step = _Pair(
            (slacks[k] * a.y - slacks[j] * b.y) / area, (slacks[j] * b.x - slacks[k] * a.x) / area
        )
        pull = gradient.plus(1.0, _Pair(rows[0].dot(step), rows[1].dot(step)))
        candidates.append((step, {j: pull.cross(b) / area, k: a.cross(pull) / area}))

    best = (zero + jnp.inf, _Pair(zero + jnp.nan, zero), [zero] * len(normals))
    for step, binding in candidates:
        wrong = [-binding.get(k, slacks[k] + normal.dot(step)) for k, normal in enumerate(normals)]
        flaw = functools.reduce(jnp.maximum, wrong, zero)
        multipliers = [jnp.maximum(binding.get(k, zero), 0) for k in range(len(normals))]
        best = select(flaw < best[0], (flaw, step, multipliers), best)
    return best[1], best[2]
