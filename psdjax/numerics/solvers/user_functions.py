"""Functions that users supply: held safely under `jit`, and searched for jumps and kinks."""

from collections.abc import Callable
from typing import Any, ClassVar, cast

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from psdjax.numerics.arrays.conversion import is_traced
from psdjax.numerics.runtime.jaxprs import branch_tests, held, hoist
from psdjax.numerics.solvers.roots import implicit_root


class _Formula(eqx.Module):
    """A plain function as a pytree with no leaves.

    `jit` knows a function by its identity, and would go on using the old value of a global that
    has since changed. The fingerprint tells the two apart.
    """

    fn: Callable[..., Any] = eqx.field(static=True)
    fingerprint: tuple[Any, ...] = eqx.field(static=True, repr=False)
    holds_users_code: ClassVar[bool] = True  # so no program with it is kept under a name

    def __call__(self, *args: Array) -> Array:
        return jnp.asarray(self.fn(*args), args[0].dtype)


def as_formula(fn: Any, name: str, arguments: int = 1) -> Callable[..., Array]:
    """`fn` as a pytree, once it is seen to map numbers to one number under JAX."""
    if not callable(fn):
        raise TypeError(f"{name} must be a function, such as lambda x: 0.2 * x, not {fn!r:.40}.")
    if isinstance(fn, eqx.Module):
        return cast(Callable[..., Array], fn)
    try:
        traced = jax.make_jaxpr(lambda *args: fn(*args))(*[jnp.ones(())] * arguments)
    except jax.errors.JAXTypeError as error:
        raise TypeError(f"{name} must use jax.numpy, with jnp.where in place of if.") from error
    if [x.shape for x in traced.out_avals] != [()]:
        raise ValueError(f"{name} must give one number for one state. Use jax.vmap for a batch.")
    return _Formula(fn, fingerprint_of(traced))


def fingerprint_of(traced: Any) -> tuple[Any, ...]:
    """Return what tells a traced function from the same one, once a global of its has changed."""
    arrays = (id(x) if is_traced(x) else np.asarray(x).tobytes() for x in traced.consts)
    return (str(traced), *arrays)


def find_breaks(fn: Callable[[Array], Array], states: Float[Array, " states"]) -> Array:
    """Where `fn` may jump or bend, among rising `states`, with derivatives in what it closes over.

    These are the points at which a comparison, `minimum`, `maximum`, `abs` or `sign` inside `fn`
    changes its mind, for the first time each. One that never does gives the first state.
    """
    tests_at = branch_tests(fn, states[0])

    def own_test(points: Array) -> Array:
        return jnp.diagonal(jax.vmap(tests_at)(points))

    def bisect() -> tuple[Array, Array]:
        signs = jax.vmap(tests_at)(states) > 0
        changed = signs != signs[:1]
        after = jnp.maximum(changed.argmax(0), 1)

        def halve(_: Array, bracket: tuple[Array, Array]) -> tuple[Array, Array]:
            low, high = bracket
            middle = (low + high) / 2
            same = (own_test(middle) > 0) == signs[0]
            return jnp.where(same, middle, low), jnp.where(same, high, middle)

        bracket = states[after - 1], states[after]
        return lax.fori_loop(0, jnp.finfo(states.dtype).nmant + 4, halve, bracket)[1], changed.any(
            0
        )

    if not jax.eval_shape(tests_at, states[0]).size:
        return states[:0]
    points, found = held(bisect)
    pure, arrays = hoist(lambda x: jnp.where(found, own_test(x), x), points)
    return jnp.where(found, implicit_root(pure, points, arrays), states[0])
