"""Several equations in as many unknowns, by Newton's method, with implicit derivatives."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float

from psdjax.numerics.arrays.conversion import select
from psdjax.numerics.runtime.derivatives import partial_jvp, with_derivative
from psdjax.numerics.runtime.jaxprs import held, hoist
from psdjax.numerics.solvers.dense import solve_small

_SHORTEST = 2.0**-12  # the least share of Newton's step that is worth trying


class _NewtonState(NamedTuple):
    point: Array  # the last one that was accepted
    jacobian: Array  # there
    step: Array  # Newton's whole step from there
    share: Array  # how much of that step to try next
    tries: Array


def solve_equations(
    residuals: Callable[[Array], Array], guess: Float[Array, " n"], max_iterations: int
) -> tuple[Float[Array, " n"], Bool[Array, ""]]:
    """Return the point near `guess` at which all `residuals` are zero, and whether it was found.

    `residuals` may close over anything. Where it is NaN, the search goes back and steps less far.
    """
    tolerance = jnp.finfo(guess.dtype).eps ** 0.45

    def length(step: Array, point: Array) -> Array:
        """Measure a step against the size of each unknown, or against 1 if the guess is 0."""
        sizes = jnp.maximum(jnp.abs(point), jnp.where(guess == 0, 1, jnp.abs(guess)))
        return jnp.abs(step / sizes).max()

    def advance(search: _NewtonState) -> _NewtonState:
        trial = search.point + search.share * search.step
        jacobian, values = jax.jacfwd(lambda x: (residuals(x),) * 2, has_aux=True)(trial)
        step, by_old_jacobian = jax.vmap(solve_small, (0, None))(
            jnp.stack([jacobian, search.jacobian]), -values
        )
        # Deuflhard's test: the step that is left must have shrunk, as the old Jacobian reckons it.
        # Unlike a test on the residuals, it does not depend on the unit of each equation.
        has_shrunk = length(by_old_jacobian, search.point) <= (1 - search.share / 4) * length(
            search.step, search.point
        )
        is_accepted = (search.tries == 0) | (has_shrunk & jnp.isfinite(step).all())
        longer = jnp.minimum(4 * search.share, 1)
        return select(
            is_accepted,
            _NewtonState(trial, jacobian, step, longer, search.tries + 1),
            search._replace(share=search.share / 2, tries=search.tries + 1),
        )

    def goes_on(search: _NewtonState) -> Array:
        is_far = (length(search.step, search.point) > tolerance) & (search.share >= _SHORTEST)
        return (search.tries == 0) | (is_far & (search.tries < max_iterations))

    def iterate() -> tuple[Array, Array]:
        identity, one = jnp.eye(len(guess), dtype=guess.dtype), jnp.ones((), guess.dtype)
        first = _NewtonState(guess, identity, jnp.zeros_like(guess), one, jnp.int32(0))
        last = lax.while_loop(goes_on, advance, first)
        has_converged = length(last.step, last.point) <= tolerance
        return last.point + jnp.where(has_converged, last.step, 0), has_converged

    root, has_converged = held(iterate)
    return implicit_solution(residuals, root), has_converged


def implicit_solution(residuals: Callable[[Array], Array], root: Array) -> Array:
    """Return `root`, with the derivatives that keep all the `residuals` at zero, to any order."""
    pure, arrays = hoist(residuals, root)

    def tangent(root: Array, arrays: list[Any], dots: list[Any]) -> Array:
        _, changes = partial_jvp(lambda arrays: pure(root, arrays), arrays, dots)
        return solve_small(jax.jacfwd(pure)(root, arrays), -changes)

    return with_derivative(tangent, root, arrays)
