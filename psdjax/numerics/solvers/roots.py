"""The lowest root of a function on an interval, for a batch of functions at once.

The search marches up the interval with the function's value and slope, halving any step in
which the two ends leave the number of roots in doubt, and then polishes the first bracket by
Newton's method. It is never differentiated: `implicit_root` supplies the derivatives.

optimistix's solvers do not serve here: they find some root rather than the lowest, its
`Bisection` raises on a bad bracket even with `throw=False`, and a failed `Newton` has gradient 0.
"""

import functools
import itertools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from psdjax._status import Solution, Status, first_status
from psdjax.numerics.arrays.conversion import select
from psdjax.numerics.runtime.batched_loops import iterate, over_lanes
from psdjax.numerics.runtime.derivatives import linearize, with_derivative
from psdjax.numerics.runtime.fusion import together
from psdjax.numerics.runtime.jaxprs import hoist, pruned

Residual = Callable[[Array, Any], tuple[Array, Array]]
"""`fn(x, args)`: the value and its slope in x, element by element."""

_REACH = 0.5  # of a tangent, as a share of the step: a cubic's is 1/3, and more is cautious
_LEAST_SLOPE = 30  # in units of the noise; with less, a root has not two good digits
_MAX_STEPS, _LEAPS = 200, 10  # in all, and from a guess


class _Point(NamedTuple):
    x: Array
    value: Array
    slope: Array


class _March(NamedTuple):
    left: _Point
    trial: Array
    roots: Array
    steps: Array
    enough: Array  # roots, at which to stop


class _Polish(NamedTuple):
    low: Array  # the first bracket, the value at its low end, and a guess inside it
    high: Array
    low_value: Array
    x: Array
    slope: Array
    change: Array
    steps: Array


def lowest_root(
    fn: Residual,
    args: Any,
    *,
    cells: int,
    noise: float,
    skip: Bool[Array, "*batch"],
    counts: Array | bool = True,
    guess: Array | float = jnp.nan,
) -> tuple[Float[Array, "*batch"], Int[Array, "*batch"]]:
    """The lowest x in (0, `cells`) at which `fn(x, args)` is zero, and a `Status`.

    Args:
        fn: The value and slope. Scale x so that it turns at most once between whole numbers.
            Where it is NaN at the low end, the search starts further up.
        args: A pytree of float arrays that have the batch as their last axes.
        cells: The upper end of the interval.
        noise: The rounding error in the value.
        skip: Elements to leave alone. Their status is `INVALID`.
        counts: Whether to march on past the first root, so as to tell if there are several.
        guess: Where this is not NaN there is no march. The caller vouches that `fn` rises through
            any root, and a few of Newton's steps from here find it, or are `NOT_CONVERGED`.

    Returns:
        The root, which carries no derivative and means nothing on failure, and its status: `OK`,
        `SEVERAL_ROOTS`, `NO_ROOT`, `INSENSITIVE` or `NOT_CONVERGED`.
    """
    search = functools.partial(_search, fn, cells, noise)
    counts, guess = (jnp.broadcast_to(x, skip.shape) for x in (counts, lax.stop_gradient(guess)))
    return over_lanes(search, (skip, counts, guess, lax.stop_gradient(args)), skip.shape)


def find_root(
    fn: Callable[[Array], Array],
    span: Callable[[Array], Array],
    *,
    cells: int = 1,
    skip: Array | bool = False,
    counts: Array | bool = True,
    noise: float = 0.0,
    guess: Array | float = jnp.nan,
) -> Solution:
    """`lowest_root` for one function, which may close over anything, with implicit derivatives.

    Args:
        fn: A function of one number, scaled so that its terms are about 1.
        span: Maps 0 to 1 onto the range to search.
        cells: The number of equal steps in which to march over it.
        skip: Whether to leave the search out.
        counts: As for `lowest_root`.
        noise: The error in `fn`, if that is more than rounding.
        guess: As for `lowest_root`, but from 0 to 1.
    """
    zero = jnp.zeros(())
    like = jax.eval_shape(span, zero)
    (at, limits), (pure, arrays) = hoist(span, zero), hoist(fn, like)

    def with_slope(x: Array, args: tuple[Array, list[Array], list[Array]]) -> tuple[Array, Array]:
        return jax.jvp(lambda x: pure(at(x / cells, args[1]), args[2]), (x,), (jnp.ones_like(x),))

    x, status = lowest_root(
        functools.partial(pruned, jax.vmap(with_slope, -1)),
        (zero, limits, arrays),
        cells=cells,
        noise=max(noise, 8 * float(jnp.finfo(like.dtype).eps)),
        skip=jnp.asarray(skip),
        counts=counts,
        guess=guess * cells,
    )
    return Solution(status, implicit_root(pure, at(x / cells, limits), arrays))


def _search(fn: Residual, cells: int, noise: float, inputs: Any) -> tuple[Array, Array]:
    skip, counts, guess, args = inputs
    zero = jnp.zeros(skip.shape, jax.tree.leaves(args)[0].dtype)
    tolerance = 4 * float(jnp.finfo(zero.dtype).eps) ** 0.5

    def marching(state: _March) -> Array:
        return (state.left.x < cells) & (state.roots < state.enough) & (state.steps < _MAX_STEPS)

    def unfinished(state: tuple[_March, _Polish]) -> Array:
        march, polish = state
        return marching(march) | ((polish.change > tolerance) & (polish.steps < _MAX_STEPS))

    def step(state: tuple[_March, _Polish], args: Any) -> tuple[_March, _Polish]:
        """Both stages share one call of `fn`, which is then compiled once."""
        (march, polish), early = state, marching(state[0])
        value, slope = fn(jnp.where(early, march.trial, polish.x), args)
        marched = _march(noise, tolerance, march, polish, value, slope)
        polished = march, _polish(noise, tolerance, polish, value, slope)
        return together(select(early, marched, polished))

    leaps, at = ~skip & ~jnp.isnan(guess), guess.astype(zero.dtype)
    left = _Point(jnp.where(skip | leaps, cells, zero), zero + jnp.nan, zero)
    start = _March(
        left, zero, leaps.astype(zero.dtype), zero, enough=zero + 1 + counts.astype(zero.dtype)
    )
    whole = _Polish(
        zero, zero + cells, zero - 1, at, zero, zero + cells, zero + _MAX_STEPS - _LEAPS
    )
    first = start, select(leaps, whole, _Polish(*[zero] * 7))
    march, polish = iterate(step, unfinished, first, args, alike=True)
    found = march.roots > 0
    stuck = (march.steps >= _MAX_STEPS) | jnp.isnan(march.left.value)
    outcomes = {
        Status.INVALID: skip,
        Status.NOT_CONVERGED: (polish.steps >= _MAX_STEPS)
        | jnp.isnan(polish.slope)
        | (~found & stuck),
        Status.NO_ROOT: ~found,
        Status.INSENSITIVE: jnp.abs(polish.slope) < _LEAST_SLOPE * noise,
        Status.SEVERAL_ROOTS: march.roots > 1,
    }
    return polish.x, first_status(outcomes)


def _march(
    noise: float, shortest: float, state: _March, polish: _Polish, value: Array, slope: Array
) -> tuple[_March, _Polish]:
    value = jnp.where(value == 0, 1e-3 * noise * jnp.sign(slope), value)  # the sign just beyond
    left, right = state.left, _Point(state.trial, value, slope)
    width, first = right.x - left.x, jnp.isnan(left.value)

    # By Descartes' rule, a cubic has no more roots than its Bézier points have changes of sign.
    inner = left.value + _REACH * width * left.slope, right.value - _REACH * width * right.slope
    signs = [value > 0 for value in (left.value, *inner, right.value)]
    changes = sum((a != b).astype(width.dtype) for a, b in itertools.pairwise(signs))
    settled = (changes < 2) | (width < shortest)
    accepted = first | (settled & ~jnp.isnan(right.value))

    # A stretch that is zero to within rounding is a continuum of roots, and ends the march.
    flat = (jnp.abs(right.value) <= noise) & (jnp.abs(right.slope) < _LEAST_SLOPE * noise)
    crossed = (signs[0] != signs[-1]) & ~first
    roots = jnp.where(accepted, jnp.where(flat, 2, crossed.astype(width.dtype)), 0)
    guess = left.x + width * jnp.where(crossed, _crossing(left, right), 1)
    bracket = polish._replace(
        low=left.x, high=right.x, low_value=left.value, x=guess, change=jnp.ones_like(guess)
    )
    onwards = jnp.minimum(right.x + jnp.where(first, 1, 2 * width), jnp.floor(right.x) + 1)
    marched = state._replace(
        left=select(accepted, right, left),
        trial=jnp.where(accepted, onwards, left.x + width / 2),
        roots=state.roots + roots,
        steps=state.steps + 1,
    )
    return marched, select((roots > 0) & (state.roots == 0), bracket, polish)


def _crossing(left: _Point, right: _Point) -> Array:
    """Roughly where, from 0 to 1, the cubic through both points crosses zero."""
    rise, width = right.value - left.value, right.x - left.x
    a = width * left.slope
    b, c = 3 * rise - 2 * a - width * right.slope, a + width * right.slope - 2 * rise
    t = jnp.where(rise == 0, 0, -left.value / rise)
    for _ in range(2):
        better = t - (left.value + t * (a + t * (b + t * c))) / (a + t * (2 * b + 3 * t * c))
        t = jnp.where((better > 0) & (better < 1), better, t)
    return t


def _polish(noise: float, shortest: float, state: _Polish, value: Array, slope: Array) -> _Polish:
    """One Newton step, or a bisection where Newton leaves the bracket or is slow."""
    beyond = (value > 0) != (state.low_value > 0)
    low, high = jnp.where(beyond, state.low, state.x), jnp.where(beyond, state.x, state.high)
    newton = state.x - value / slope
    inside = (newton >= low) & (newton <= high)
    # XLA may round `value` differently for each use, so at a root no choice may hang on its sign.
    step = jnp.abs(newton - state.x)
    quick = (inside & (step < 0.75 * state.change)) | (step < shortest)
    exact = jnp.abs(value) <= noise
    x = jnp.where(
        exact,
        jnp.where(inside | quick, newton, state.x),
        jnp.where(quick, newton, (low + high) / 2),
    )
    # Only a Newton step squares the error, so a short bisection step proves less.
    change = jnp.where(exact, 0, jnp.where(quick, jnp.abs(x - state.x), jnp.sqrt(high - low)))
    return _Polish(low, high, state.low_value, x, slope, change, state.steps + 1)


def newton(
    fn: Callable[[Array], tuple[Array, Array]],
    start: Array,
    settled: Callable[[Array, Array], Array],
    most: int,
) -> tuple[Array, Array]:
    """Newton's method unguarded, for a start from which it is known or likely to converge.

    `fn` gives value and slope, element by element. It stops once `settled(value, step)` holds for
    all, or after `most` steps, and says which. Run it `held`, and attach `implicit_root`.
    """

    def step(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        value, slope = fn(state[0])
        return state[0] - value / slope, ~settled(value, value / slope).all(), state[2] + 1

    first = start, jnp.array(True), jnp.int32(0)
    x, going, _ = lax.while_loop(lambda state: state[1] & (state[2] < most), step, first)
    return x, ~going & jnp.isfinite(x).all()


def implicit_root(
    fn: Callable[[Array, Any], Array], root: Float[Array, "*batch"], args: Any
) -> Float[Array, "*batch"]:
    """`root`, with the derivatives in `args` that keep `fn(root, args)` at zero, to any order."""

    def tangent(root: Array, args: Any, args_dot: Any) -> Array:
        slope, change = linearize(fn, root, args, args_dot)
        return -change / slope

    return with_derivative(tangent, root, args)
