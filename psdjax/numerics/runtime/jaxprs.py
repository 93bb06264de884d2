"""Look inside a function, as JAX has traced it.

What this buys: a solver can take any function, whatever arrays it closes over, and still hold those
arrays fixed or differentiate in them. `jax.closure_convert` lifts only the arrays that are being
differentiated already, so it cannot.
"""

from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import lax
from jax.extend.core import Jaxpr, Literal
from jax.interpreters import partial_eval
from jaxtyping import Array

_Value = TypeVar("_Value")

_COMPARISONS = {"lt", "le", "gt", "ge", "min", "max"}
_CALLS = {"jit": "jaxpr", "custom_jvp_call": "call_jaxpr"}


def hoist(fn: Callable[..., _Value], *like: Any) -> tuple[Callable[..., _Value], list[Array]]:
    """`pure` and `arrays`, such that `fn(*args)` is `pure(*args, arrays)` for `args` like these.

    `pure` closes over nothing, so the arrays that `fn` does close over can be held or moved.
    """
    closed, result = jax.make_jaxpr(fn, return_shape=True)(*like)
    wanted, structure = [True] * len(closed.jaxpr.outvars), jax.tree.structure(result)
    jaxpr, _ = partial_eval.dce_jaxpr(closed.jaxpr, wanted, instantiate=True)

    def pure(*args: Any) -> _Value:
        outputs = jax.core.eval_jaxpr(jaxpr, args[-1], *jax.tree.leaves(args[:-1]))
        return jax.tree.unflatten(structure, outputs)

    return pure, [jnp.asarray(array) for array in closed.consts]


def pruned(fn: Callable[..., _Value], *args: Any) -> _Value:
    """`fn(*args)`, less all that its result does not need. Within loops JAX leaves that to XLA."""
    pure, arrays = hoist(fn, *args)
    return pure(*args, arrays)


def held(fn: Callable[[], _Value]) -> _Value:
    """`fn()`, which differentiation neither enters nor stores, whatever it closes over."""
    pure, arrays = hoist(fn)
    return pure(lax.stop_gradient(arrays))


def depends_on_first(fn: Callable[..., Any], *like: Any) -> bool:
    """Return whether any result of `fn` is computed from its first argument, which is one array."""
    jaxpr = jax.make_jaxpr(fn)(*like).jaxpr
    return bool(partial_eval.dce_jaxpr(jaxpr, [True] * len(jaxpr.outvars))[1][0])


def branch_tests(fn: Callable[[Array], Array], like: Array) -> Callable[[Array], Array]:
    """A function that gives each quantity on whose sign `fn` branches, for an argument like this.

    It finds the jumps of a user's formula, which would otherwise have to be listed by hand.
    """
    traced = jax.make_jaxpr(lambda x: fn(x))(like)

    def tests_at(x: Array) -> Array:
        tests = [jnp.zeros(0, x.dtype)]
        _run(traced.jaxpr, traced.consts, [x], tests)
        return jnp.concatenate([test.astype(x.dtype) for test in tests])

    return tests_at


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
