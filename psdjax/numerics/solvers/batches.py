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

# A batch is padded to at least `_FEWEST` elements. One of more than `_MOST_PADDED` is not padded at
# all, since working out the spare elements would cost too much time.
_FEWEST, _MOST_PADDED = 4, 4096


def for_batches_of_any_size(jitted: _Function) -> _Function:
    """Wrap a compiled function so that a batch of a similar size needs no new compilation.

    The wrapper pads the batch to a power of two. The function's arrays must broadcast to one batch,
    and each of its results must begin with that batch's axes. Every input is broadcast to the whole
    batch, so it does not matter which of them has the batch's axes. All this is done on the host,
    since on the device each new size would need small programs of its own.

    The first small calls do not need even that much compiling: see `first_calls.py`.
    """

    @functools.wraps(jitted, updated=())
    def padded(*args: Any, **named: Any) -> Any:
        every_leaf = [*named_leaves((args, named))]
        leaves = [(x, own_axes or 0) for _, x, own_axes in every_leaf]
        arrays = [(x, own_axes) for x, own_axes in leaves if eqx.is_array(x)]
        is_on_chosen_device = any(
            getattr(x, "committed", False) for x, _ in arrays if not is_traced(x)
        )
        try:
            shape = np.broadcast_shapes(*(x.shape[: x.ndim - own_axes] for x, own_axes in arrays))
        except ValueError:  # The function itself reports this error, with the inputs' names.
            return jitted(*args, **named)
        size = math.prod(shape)
        if not 0 < size <= _MOST_PADDED or is_on_chosen_device or is_traced(arrays):
            return jitted(*args, **named)
        structure: Any = jax.tree.structure((args, named))

        def padded_leaves(count: int) -> list[Any]:
            """Return the leaves, with `count` rows in each array. Spare rows repeat the last."""
            rows = np.minimum(np.arange(count), size - 1)

            def padded_leaf(leaf: Any, own_axes: int) -> np.ndarray:
                element_shape = leaf.shape[leaf.ndim - own_axes :]
                return np.broadcast_to(leaf, shape + element_shape).reshape(size, *element_shape)[
                    rows
                ]

            return [padded_leaf(x, own_axes) if eqx.is_array(x) else x for x, own_axes in leaves]

        def without_padding(result: Any) -> Any:
            result = result if is_traced(result) else np.asarray(result)
            return jax.device_put(result[:size].reshape(shape + result.shape[1:]))

        results = None
        # A plain number that `eqx.tree_at` has put in a field would be compiled in as a constant.
        is_converted = all(own_axes is None or eqx.is_array(x) for _, x, own_axes in every_leaf)
        if size <= MOST_ELEMENTS and is_converted and all(x.dtype != np.float32 for x, _ in arrays):
            results = first_call(padded, structure, leaves, padded_leaves, size)
        if results is None and not shape:
            return jitted(*args, **named)
        if results is None:
            args, named = structure.unflatten(
                padded_leaves(max(_FEWEST, 1 << (size - 1).bit_length()))
            )
            results = jitted(*args, **named)
        return jax.tree.map(without_padding, results)

    return padded  # type: ignore[return-value]


def solve_each(solve: Callable[..., _Result], **inputs: Any) -> _Result:
    """Return `solve(**inputs)` for each element of the batch to which the inputs broadcast.

    The inputs are modules, results, arrays or None. `solve` handles one problem, and sees floats in
    JAX's default precision. Where its status is a failure, every float of the result is made NaN,
    and so are its derivatives.
    """
    return solve_each_in(float, solve, inputs)


def solve_each_in(dtype: Any, solve: Callable[..., _Result], inputs: dict[str, Any]) -> _Result:
    """Do as `solve_each` does, with every float converted to `dtype`."""
    common_dtype(inputs)  # This is called only for the warning that it may give.
    shape = batch_shape(**inputs)
    structure = jax.tree.structure(inputs)
    leaves = [
        (leaf.astype(dtype) if eqx.is_inexact_array(leaf) else leaf, own_axes or 0)
        for _, leaf, own_axes in named_leaves(inputs)
    ]

    def solve_one(leaves: list[Any]) -> _Result:
        return guarded_solve(lambda: solve(**jax.tree.unflatten(structure, leaves)))

    if not shape:
        return solve_one([leaf for leaf, _ in leaves])

    def flattened(leaf: Any, own_axes: int) -> Any:
        element_shape = leaf.shape[leaf.ndim - own_axes :]
        return jnp.broadcast_to(leaf, shape + element_shape).reshape(
            math.prod(shape), *element_shape
        )

    results = jax.vmap(solve_one)([flattened(leaf, own_axes) for leaf, own_axes in leaves])
    return jax.tree.map(lambda x: x.reshape(shape + x.shape[1:]), results)
