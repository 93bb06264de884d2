"""Attach a rule for its derivatives to a value, however that value was computed.

This is how a solver's result gets implicit derivatives without its iterations being differentiated.

`jax.custom_jvp` does the same, but JAX drops its rule from the forward pass of a `scan` or
`lax.map` once that has been differentiated in reverse mode. A Hessian is then silently wrong
wherever the rule is not just a faster way to the same derivative. A primitive keeps its rule, and
so one is defined here. Its operands are the value's arrays, of which there are `count`, and then
the arguments' arrays. It returns the former unchanged.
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
    """Return `value`, with `rule(value, args, args_dot)` as its tangent.

    The rule applies to any order, and in both forward and reverse mode. `value` and `args` are
    pytrees of arrays, and any derivatives that `value` already has are dropped. `args_dot` holds
    the tangents of `args`, with None for each array that is not being differentiated. `rule` must
    be linear in `args_dot`, and must close over no tracer.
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
    """Return `fn(args)`, made so that differentiating it raises `TypeError(reason)`.

    This is for a result whose derivative would otherwise be a misleading 0.
    """

    def refuse(*_: Any) -> Any:
        raise TypeError(reason)

    floats, others = eqx.partition(fn(lax.stop_gradient(args)), eqx.is_inexact_array)
    return eqx.combine(with_derivative(refuse, floats, args), others)


def _in_perturbed_arrays(
    fn: Callable[[Any], _Value], args: Any, args_dot: Any
) -> tuple[Callable[[dict[int, Array]], _Value], dict[int, Array], dict[int, Array]]:
    """Restrict `fn` to the arrays of `args` that have a tangent.

    Return the restricted function, those arrays and their tangents. The arrays and the tangents are
    in dicts, keyed by their index among the leaves of `args`.
    """
    tree: Any
    leaves, tree = jax.tree.flatten(args)
    dots = {k: dot for k, dot in enumerate(tree.flatten_up_to(args_dot)) if dot is not None}

    def restricted(perturbed: dict[int, Array]) -> _Value:
        return fn(tree.unflatten([perturbed.get(k, leaf) for k, leaf in enumerate(leaves)]))

    return restricted, {k: jnp.asarray(leaves[k]) for k in dots}, dots


def partial_jvp(fn: Callable[[Any], _Value], args: Any, args_dot: Any) -> tuple[_Value, _Value]:
    """Return `fn(args)` and its tangent, spending nothing on the arrays whose tangent is None."""
    restricted, perturbed, dots = _in_perturbed_arrays(fn, args, args_dot)
    return jax.jvp(restricted, (perturbed,), (dots,))


def linearize(
    fn: Callable[[Array, Any], Array], x: Array, args: Any, args_dot: Any
) -> tuple[Array, Array]:
    """Return the slope of an elementwise `fn(x, args)` in x, and its change along `args_dot`.

    `fn` is evaluated once, and nothing is spent on the arrays whose tangent is None.
    """
    # x stands in for its own tangent, only to mark it as perturbed. It is leaf 0.
    restricted, perturbed, dots = _in_perturbed_arrays(
        lambda both: fn(*both), (x, args), (x, args_dot)
    )
    _, linear = jax.linearize(restricted, perturbed)
    zeros = jax.tree.map(jnp.zeros_like, perturbed)
    return linear(zeros | {0: jnp.ones_like(x)}), linear(dots | {0: zeros[0]})


def _jvp(
    primals: Sequence[Any], tangents: Sequence[Any], *, rule: _FlatRule, count: int
) -> tuple[Sequence[Array], list[Any]]:
    """Apply the rule. The values go through the primitive again, for the sake of higher orders."""
    values = _attach_p.bind(*primals, rule=rule, count=count)
    dots = [None if isinstance(dot, ad.Zero) else dot for dot in tangents[count:]]
    # A tangent that comes straight from `jax.jvp` may be a plain float.
    dots = [jnp.asarray(dot) if isinstance(dot, float) else dot for dot in dots]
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
