"""Define a JAX primitive. Every use of JAX's registries of rules is in this file.

A primitive is the last resort. Each module that defines one says why it is needed, and
`benchmarks/internals.py` times those that are there for speed against the plain alternatives.
"""

from collections.abc import Callable, Sequence
from typing import Any

from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir, partial_eval

Rule = Callable[..., Any]


def define(
    name: str,
    compute: Rule,
    *,
    types: Rule,
    jvp: Rule,
    batch: Rule,
    transpose: Rule | None = None,
    prune: Rule | None = None,
    on_cpu: Rule | None = None,
) -> Primitive:
    """Return a new primitive, which takes any number of arrays and returns a list of arrays.

    Each rule but `prune` also receives the primitive's parameters, as keywords.

    Args:
        name: What a jaxpr calls the primitive.
        compute: Gives the results from the arrays, by ordinary JAX operations.
        types: Gives the results' shapes and dtypes from those of the arrays.
        jvp: Gives the results and their tangents, from the arrays and their tangents.
        batch: Takes the arrays and the axis that `vmap` has added to each, and gives the results
            and the axis of each. An array's axis may be None, but at least one array has an axis.
        transpose: Gives the arrays' cotangents, from the results' cotangents and the arrays.
        prune: Takes a flag for each result, which says whether it is read, and the jaxpr's
            equation. Gives a flag for each array, which says whether it is still needed, and a
            smaller equation. Without this rule a primitive is computed whole or not at all.
        on_cpu: Replaces `compute` in a program for a CPU.
    """

    def batch_if_mapped(_: Any, arrays: Any, axes: Sequence[Any], /, **params: Any) -> Any:
        if any(axis is not None for axis in axes):
            return batch(arrays, axes, **params)
        results = primitive.bind(*arrays, **params)
        return results, [None] * len(results)

    primitive = Primitive(name)
    primitive.multiple_results = True
    primitive.def_impl(compute)
    primitive.def_abstract_eval(types)
    mlir.register_lowering(primitive, mlir.lower_fun(compute))
    ad.primitive_jvps[primitive] = jvp
    batching.fancy_primitive_batchers[primitive] = batch_if_mapped
    if transpose is not None:
        ad.primitive_transposes[primitive] = transpose
    # JAX 0.12 passes the live inputs before the equation, and 0.10 does not. In both, the equation
    # is the last argument.
    if prune is not None:
        partial_eval.dce_rules[primitive] = lambda used, *others: prune(used, others[-1])
    if on_cpu is not None:
        mlir.register_lowering(primitive, mlir.lower_fun(on_cpu), platform="cpu")
    return primitive


def batch_first(
    arrays: Sequence[Any], axes: Sequence[int | None], count: int | None = None
) -> list[Any]:
    """Return the arrays, or the first `count` of them, each with the axis of `vmap` in front."""
    pairs = list(zip(arrays, axes, strict=True))
    size = next(x.shape[axis] for x, axis in pairs if axis is not None)
    return [batching.bdim_at_front(x, axis, size) for x, axis in pairs[:count]]
