"""The lowest root of a function on an interval, for a batch of functions at once.

`root_search.py` has the steps of the search, and this file runs them in a compiled loop. The search is
never differentiated: `implicit_root` supplies the derivatives.

optimistix's solvers do not serve here: they find some root rather than the lowest, its
`Bisection` raises on a bad bracket even with `throw=False`, and a failed `Newton` has gradient 0.
"""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from psdjax._status import Solution
from psdjax.numerics.runtime.batched_loops import iterate, over_elements
from psdjax.numerics.runtime.derivatives import linearize, with_derivative
from psdjax.numerics.runtime.fusion import together
from psdjax.numerics.runtime.jaxprs import hoist, pruned
from psdjax.numerics.solvers.root_search import Search, State

Residual = Callable[[Array, Any], tuple[Array, Array]]
"""`fn(x, args)`: the value and its slope in x, element by element."""

_STEPS_FROM_A_GUESS = 10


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
    return over_elements(search, (skip, counts, guess, lax.stop_gradient(args)), skip.shape)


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
    dtype = jax.tree.leaves(args)[0].dtype
    search = Search(cells, noise, tolerance=4 * float(jnp.finfo(dtype).eps) ** 0.5)

    def step(state: State, args: Any) -> State:
        """Both stages share one call of `fn`, which is then compiled once."""
        return together(search.advance(state, *fn(search.trial(state), args)))

    first = search.start(skip, counts, guess.astype(dtype), _STEPS_FROM_A_GUESS)
    status, root = search.outcome(
        iterate(step, search.is_unfinished, first, args, alike=True), skip
    )
    return root, status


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
