"""Turn a solver of one problem into a public function over broadcast batches."""

import functools
import math
from collections.abc import Callable
from typing import Any, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from psdjax._status import Result
from psdjax.numerics.arrays.conversion import batch_shape, common_dtype, is_traced, named_leaves
from psdjax.numerics.runtime.failure import guarded_solve
from psdjax.numerics.runtime.first_calls import MOST_ELEMENTS, first_call

_Result = TypeVar("_Result", bound=Result)
_Function = TypeVar("_Function", bound=Callable[..., Any])

_FEWEST, _MOST_PADDED = 4, 4096  # elements; beyond the second, the padding would cost too much time


def for_batches_of_any_size(jitted: _Function) -> _Function:
    """Pad a compiled function's batch to a power of two, so that a similar size compiles nothing.

    The function's arrays must broadcast to one batch, with which each of its results begins. Its
    inputs are also made whole, so it does not matter which of them has the batch's axes. All this
    is done on the host, since on the device each new size would need small programs of its own.
    The first small calls do not need even that much compiling: see `first_calls.py`.
    """

    @functools.wraps(jitted, updated=())
    def padded(*args: Any, **named: Any) -> Any:
        every_leaf = [*named_leaves((args, named))]
        leaves = [(x, own or 0) for _, x, own in every_leaf]
        arrays = [(x, own) for x, own in leaves if eqx.is_array(x)]
        is_placed = any(getattr(x, "committed", False) for x, _ in arrays if not is_traced(x))
        try:
            shape = np.broadcast_shapes(*(x.shape[: x.ndim - own] for x, own in arrays))
        except ValueError:  # which the function itself reports, with the inputs' names
            return jitted(*args, **named)
        size = math.prod(shape)
        if not 0 < size <= _MOST_PADDED or is_placed or is_traced(arrays):
            return jitted(*args, **named)
        structure: Any = jax.tree.structure((args, named))

        def filled(count: int) -> list[Any]:
            """Return the leaves, with so many rows in each array. Spare rows repeat the last."""
            rows = np.minimum(np.arange(count), size - 1)

            def whole(leaf: Any, own: int) -> np.ndarray:
                rest = leaf.shape[leaf.ndim - own :]
                return np.broadcast_to(leaf, shape + rest).reshape(size, *rest)[rows]

            return [whole(x, own) if eqx.is_array(x) else x for x, own in leaves]

        def cut(result: Any) -> Any:
            result = result if is_traced(result) else np.asarray(result)
            return jax.device_put(result[:size].reshape(shape + result.shape[1:]))

        results = None
        # A plain number that `eqx.tree_at` has put in a field would be compiled in as a constant.
        is_converted = all(own is None or eqx.is_array(x) for _, x, own in every_leaf)
        if size <= MOST_ELEMENTS and is_converted and all(x.dtype != np.float32 for x, _ in arrays):
            results = first_call(padded, structure, leaves, filled, size)
        if results is None and not shape:
            return jitted(*args, **named)
        if results is None:
            args, named = structure.unflatten(filled(max(_FEWEST, 1 << (size - 1).bit_length())))
            results = jitted(*args, **named)
        return jax.tree.map(cut, results)

    return padded  # type: ignore[return-value]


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
