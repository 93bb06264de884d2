"""Give a value the derivatives that it should have, however it was found.

`jax.custom_jvp` does the same, but JAX drops its rule from the forward pass of a `scan` or
`lax.map` once that has been differentiated in reverse mode, and a Hessian is then silently wrong
wherever the rule is not just a faster way to the same derivative. What a primitive of our own
buys is that it keeps its rule.
"""

from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jax.interpreters import ad
from jaxtyping import Array

from psdjax.numerics.runtime.primitives import batch_first, define

_Value = TypeVar("_Value")
_FlatRule = Callable[[list[Array], list[Any], list[Any]], list[Array]]


def with_derivative(rule: Callable[[_Value, Any, Any], _Value], value: _Value, args: Any) -> _Value:
    """`value`, whose tangent is `rule(value, args, args_dot)`, to any order and in both modes.

    `value` and `args` are pytrees of arrays, and `value`'s own derivatives are dropped. `args_dot`
    has None for each array that is held. `rule` is linear in it, and closes over no tracer.
    """
    value_tree: Any
    args_tree: Any
    values, value_tree = jax.tree.flatten(lax.stop_gradient(value))
    leaves, args_tree = jax.tree.flatten(args)

    def flat_rule(values: list[Array], leaves: list[Any], dots: list[Any]) -> list[Array]:
        trees = value_tree.unflatten(values), args_tree.unflatten(leaves), args_tree.unflatten(dots)
        return jax.tree.leaves(rule(*trees))

    return value_tree.unflatten(_attach_p.bind(*values, *leaves, rule=flat_rule, count=len(values)))


def without_derivative(fn: Callable[[Any], _Value], args: Any, reason: str) -> _Value:
    """`fn(args)`, which raises a `TypeError` if it is differentiated, rather than give 0."""

    def refuse(*_: Any) -> Any:
        raise TypeError(reason)

    floats, others = eqx.partition(fn(lax.stop_gradient(args)), eqx.is_inexact_array)
    return eqx.combine(with_derivative(refuse, floats, args), others)


def _of_moving(
    fn: Callable[[Any], _Value], args: Any, args_dot: Any
) -> tuple[Callable[[dict[int, Array]], _Value], dict[int, Array], dict[int, Array]]:
    """`fn` as a function of only the arrays that have a tangent; those arrays; their tangents."""
    tree: Any
    leaves, tree = jax.tree.flatten(args)
    dots = {k: dot for k, dot in enumerate(tree.flatten_up_to(args_dot)) if dot is not None}

    def of_moving(moved: dict[int, Array]) -> _Value:
        return fn(tree.unflatten([moved.get(k, leaf) for k, leaf in enumerate(leaves)]))

    return of_moving, {k: jnp.asarray(leaves[k]) for k in dots}, dots


def partial_jvp(fn: Callable[[Any], _Value], args: Any, args_dot: Any) -> tuple[_Value, _Value]:
    """`jax.jvp`, spending nothing on the arrays whose tangent is None."""
    of_moving, moving, dots = _of_moving(fn, args, args_dot)
    return jax.jvp(of_moving, (moving,), (dots,))


def linearize(
    fn: Callable[[Array, Any], Array], x: Array, args: Any, args_dot: Any
) -> tuple[Array, Array]:
    """The slope of an elementwise `fn(x, args)` in x, and its change along `args_dot`.

    `fn` is evaluated once, and nothing is spent on the arrays whose tangent is None.
    """
    of_moving, moving, dots = _of_moving(lambda both: fn(*both), (x, args), (x, args_dot))
    _, linear = jax.linearize(of_moving, moving)
    still = jax.tree.map(jnp.zeros_like, moving)
    return linear(still | {0: jnp.ones_like(x)}), linear(dots | {0: still[0]})


def _jvp(
    primals: Sequence[Any], tangents: Sequence[Any], *, rule: _FlatRule, count: int
) -> tuple[Sequence[Array], list[Any]]:
    values = _attach_p.bind(*primals, rule=rule, count=count)
    dots = [None if isinstance(dot, ad.Zero) else dot for dot in tangents[count:]]
    dots = [jnp.asarray(dot) if isinstance(dot, float) else dot for dot in dots]  # from jax.jvp
    return values, rule(list(values), list(primals[count:]), dots)


def _batch(
    operands: Sequence[Any], axes: Sequence[int | None], *, rule: _FlatRule, count: int
) -> tuple[Sequence[Array], list[int]]:
    values, args_axes = batch_first(operands, axes, count), list(axes[count:])
    batched = jax.vmap(rule, (0, args_axes, args_axes))
    return _attach_p.bind(*values, *operands[count:], rule=batched, count=count), [0] * count


def _values(*operands: Any, rule: _FlatRule, count: int) -> list[Any]:
    return list(operands[:count])


_attach_p: Any = define("with_derivative", _values, types=_values, jvp=_jvp, batch=_batch)
