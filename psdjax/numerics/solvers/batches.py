"""Turn a solver of one problem into a public function over broadcast batches."""

import math
from collections.abc import Callable
from typing import Any, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp

from psdjax._status import Result
from psdjax.numerics.arrays.conversion import batch_shape, common_dtype, named_leaves
from psdjax.numerics.runtime.failure import guarded_solve

_Result = TypeVar("_Result", bound=Result)


def solve_each(solve: Callable[..., _Result], **inputs: Any) -> _Result:
    """`solve(**inputs)` for each element of the inputs' broadcast leading axes, failures marked.

    The inputs are modules, results, arrays or None. `solve` sees floats in JAX's default precision.
    """
    return solve_each_in(float, solve, inputs)


def solve_each_in(dtype: Any, solve: Callable[..., _Result], inputs: dict[str, Any]) -> _Result:
    """Do as `solve_each` does, with every float converted to `dtype`."""
    common_dtype(inputs)  # for its warning
    shape = batch_shape(**inputs)
    structure = jax.tree.structure(inputs)
    leaves = [
        (leaf.astype(dtype) if eqx.is_inexact_array(leaf) else leaf, own or 0)
        for _, leaf, own in named_leaves(inputs)
    ]

    def one(leaves: list[Any]) -> _Result:
        return guarded_solve(lambda: solve(**jax.tree.unflatten(structure, leaves)))

    if not shape:
        return one([leaf for leaf, _ in leaves])

    def flattened(leaf: Any, own: int) -> Any:
        rest = leaf.shape[leaf.ndim - own :]
        return jnp.broadcast_to(leaf, shape + rest).reshape(math.prod(shape), *rest)

    results = jax.vmap(one)([flattened(leaf, own) for leaf, own in leaves])
    return jax.tree.map(lambda x: x.reshape(shape + x.shape[1:]), results)
