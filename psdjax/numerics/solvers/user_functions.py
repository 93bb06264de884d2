"""Functions that users supply: held safely under `jit`, and searched for jumps and kinks."""

from collections.abc import Callable, Sequence
from typing import Any, cast

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.extend.core import Jaxpr, Literal
from jaxtyping import Array, Float

from psdjax.numerics.arrays.conversion import is_traced
from psdjax.numerics.runtime.derivatives import held, hoist
from psdjax.numerics.solvers.roots import implicit_root

_COMPARISONS = {"lt", "le", "gt", "ge", "min", "max"}
_CALLS = {"jit": "jaxpr", "custom_jvp_call": "call_jaxpr"}


class _Formula(eqx.Module):
    """A plain function as a pytree with no leaves.

    `jit` knows a function by its identity, and would go on using the old value of a global that
    has since changed. The fingerprint tells the two apart.
    """

    fn: Callable[..., Any] = eqx.field(static=True)
    fingerprint: tuple[Any, ...] = eqx.field(static=True, repr=False)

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
    arrays = (id(x) if is_traced(x) else np.asarray(x).tobytes() for x in traced.consts)
    return _Formula(fn, (str(traced), *arrays))


def _run(jaxpr: Jaxpr, consts: Sequence[Any], args: Sequence[Any], tests: list[Array]) -> list[Any]:
    """Evaluate a jaxpr, noting each quantity on whose sign it branches."""
    known = dict(zip([*jaxpr.constvars, *jaxpr.invars], [*consts, *args], strict=True))

    def read(variables: Sequence[Any]) -> list[Any]:
        return [v.val if isinstance(v, Literal) else known[v] for v in variables]

    for equation in jaxpr.eqns:
        name, inputs = equation.primitive.name, read(equation.invars)
        if inputs and jnp.issubdtype(equation.invars[0].aval.dtype, jnp.floating):  # type: ignore[attr-defined]
            if name in _COMPARISONS:
                tests.append(lax.sub(*inputs).ravel())
            elif name in ("abs", "sign"):
                tests.append(jnp.ravel(inputs[0]))
        if name in _CALLS:
            inner = equation.params[_CALLS[name]]
            outputs = _run(inner.jaxpr, inner.consts, inputs, tests)
        else:
            alone = jaxpr.replace(
                constvars=[],
                invars=(
                    variables := [*{v: 0 for v in equation.invars if not isinstance(v, Literal)}]
                ),
                outvars=equation.outvars,
                eqns=[equation],
                debug_info=jaxpr.debug_info.with_unknown_names(),
            )
            outputs = jax.core.eval_jaxpr(alone, [], *read(variables))
        known.update(zip(equation.outvars, outputs, strict=True))
    return read(jaxpr.outvars)


def find_breaks(fn: Callable[[Array], Array], states: Float[Array, " states"]) -> Array:
    """Where `fn` may jump or bend, among rising `states`, with derivatives in what it closes over.

    These are the points at which a comparison, `minimum`, `maximum`, `abs` or `sign` inside `fn`
    changes its mind, for the first time each. One that never does gives the first state.
    """
    traced = jax.make_jaxpr(lambda x: fn(x))(states[0])

    def tests_at(x: Array) -> Array:
        tests = [jnp.zeros(0, x.dtype)]
        _run(traced.jaxpr, traced.consts, [x], tests)
        return jnp.concatenate([test.astype(x.dtype) for test in tests])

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
