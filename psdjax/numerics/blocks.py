"""Run a function of one loan over a whole book, in blocks that stay in cache."""

import functools
import math
import os
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import Any, NamedTuple, ParamSpec, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.extend.core import find_top_trace
from jaxtyping import Array

from psdjax.numerics.fields import broadcast_shapes, named_leaves

_P = ParamSpec("_P")
_T = TypeVar("_T")

_BLOCK = 2240
_BLOCKS_PER_CALL = 8
_CPU_OPTIONS = {
    "xla_cpu_prefer_vector_width": 512,  # capped at what the processor has
    "xla_disable_hlo_passes": "cpu-parallel-task-assigner",  # each core has a block of its own
}
_ALIGNMENT = 64  # bytes; JAX reads and adopts NumPy memory without a copy if it is aligned so


def blockwise(fn: Callable[_P, _T], *, block_size: int | None = None) -> Callable[_P, _T]:
    """The tuned way to apply `fn`, a function of one loan, to a book.

    ```python
    prices = psd.blockwise(psd.price)(loans, borrowers, rates)
    ```

    It compiles once, whatever the size of the book, uses every core, and holds temporaries for
    about one block a core. Under `jit`, `grad` or `vmap` it is an ordinary loop over the blocks.

    The leading axes of modules' fields broadcast to the shape of the book. A bare array's first
    axes are the book's too, and `fn` sees any that remain. Scalars and whatever is not an array
    are shared by all loans.

    Args:
        fn: Any function that `jax.vmap` can transform. Compiled code is found again by `fn`, so
            define it once rather than as a new lambda for each call.
        block_size: The number of loans computed together: by default 2,240, or fewer if an argument
            has a smaller `preferred_block`. Avoid powers of two, which put the same element of
            every temporary in one set of the cache.

    Returns:
        A function with the arguments of `fn`, whose results have the book's axes in front.
    """
    if block_size is not None and (not isinstance(block_size, int) or block_size < 1):
        raise ValueError(f"block_size must be a positive integer, not {block_size!r}.")

    @functools.wraps(fn)
    def over_book(*args: _P.args, **kwargs: _P.kwargs) -> _T:
        call, shape, own, shared = _split(fn, args, kwargs)
        if not shape:
            return fn(*args, **kwargs)
        preferred = (getattr(x, "preferred_block", _BLOCK) for x in (*args, *kwargs.values()))
        run = _map_traced if _tracing() else _map_on_threads
        return run(call, shape, own, shared, block_size or min(preferred))

    return over_book


class _Call(NamedTuple):
    """All of a call but its arrays. It is hashable, and so keys the compiled code."""

    fn: Callable[..., Any]
    structure: Any
    constants: tuple[Any, ...]
    own_places: tuple[int, ...]
    shared_places: tuple[int, ...]

    def on_loan(self, own: list[Array], shared: list[Array]) -> Any:
        leaves = list(self.constants)
        for place, leaf in zip(self.own_places + self.shared_places, own + shared, strict=True):
            leaves[place] = leaf
        args, kwargs = jax.tree.unflatten(self.structure, leaves)
        return self.fn(*args, **kwargs)


def _tracing() -> bool:
    """Whether a transformation is under way. `fn` may close over a tracer that no argument has."""
    current = find_top_trace(())
    with jax.core.eval_context():
        return current is not find_top_trace(())


def _as_array(argument: Any) -> Any:
    """Floats, lists of numbers and tables' columns as arrays; anything else as it is."""
    numbers = isinstance(argument, list) and all(isinstance(x, int | float) for x in argument[:1])
    foreign = hasattr(argument, "__array__") and not isinstance(argument, jax.Array)
    return np.asarray(argument) if numbers or foreign or isinstance(argument, float) else argument


def _split(
    fn: Callable[..., Any], args: tuple[Any, ...], kwargs: dict[str, Any]
) -> tuple[_Call, tuple[int, ...], list[Any], list[Any]]:
    """The call, the book's shape, the arrays with a row a loan, and the arrays that all share."""
    arguments = ([_as_array(x) for x in args], {k: _as_array(x) for k, x in kwargs.items()})
    named = [*named_leaves(arguments[0], "args"), *named_leaves(arguments[1], "kwargs")]
    arrays = {
        place: (name, leaf, own)
        for place, (name, raw, own) in enumerate(named)
        if isinstance(leaf := _as_array(raw), jax.Array | np.ndarray)
    }
    rank = max([1, *(leaf.ndim - own for _, leaf, own in arrays.values() if own is not None)])
    leading = {
        place: leaf.shape[: rank if own is None else leaf.ndim - own]
        for place, (_, leaf, own) in arrays.items()
    }
    shape = broadcast_shapes({arrays[place][0]: axes for place, axes in leading.items()})

    xp = jnp if _tracing() else np
    own_arrays, shared_arrays = {}, {}
    for place, (_, leaf, _) in arrays.items():
        if leading[place]:
            rest = leaf.shape[len(leading[place]) :]
            whole = xp.broadcast_to(xp.asarray(leaf), shape + rest)
            own_arrays[place] = whole.reshape(math.prod(shape), *rest)
        else:
            shared_arrays[place] = leaf
    constants = tuple(None if place in arrays else leaf for place, (_, leaf, _) in enumerate(named))
    call = _Call(fn, jax.tree.structure(arguments), constants, (*own_arrays,), (*shared_arrays,))
    return call, shape, [*own_arrays.values()], [*shared_arrays.values()]


def _map_traced(
    call: _Call, shape: tuple[int, ...], own: list[Array], shared: list[Array], block_size: int
) -> Any:
    results = lax.map(lambda loan: call.on_loan(loan, shared), own, batch_size=block_size)
    return jax.tree.map(lambda x: x.reshape(shape + x.shape[1:]), results)


def _run_blocks(call: _Call, count: Array, blocks: list[Array], shared: list[Array]) -> Any:
    """The first `count` blocks. The count is data, so one compilation serves every book."""
    on_block = jax.jit(jax.vmap(lambda loan: call.on_loan(loan, shared)))
    like = jax.eval_shape(on_block, [x[0] for x in blocks])

    def add_block(index: Array, results: Any) -> Any:
        block = on_block([lax.dynamic_index_in_dim(x, index, keepdims=False) for x in blocks])
        return jax.tree.map(
            lambda all_, new: lax.dynamic_update_index_in_dim(all_, new, index, 0), results, block
        )

    empty = jax.tree.map(lambda x: lax.empty((_BLOCKS_PER_CALL, *x.shape), x.dtype), like)
    return lax.fori_loop(0, count, add_block, empty)


@functools.cache
def _compiled_blocks(platform: str) -> Any:
    options = _CPU_OPTIONS if platform == "cpu" else None
    return jax.jit(_run_blocks, static_argnums=0, compiler_options=options)


def _aligned_empty(shape: tuple[int, ...], dtype: np.dtype) -> np.ndarray:
    size = math.prod(shape) * dtype.itemsize
    memory = np.empty(size + _ALIGNMENT, np.uint8)
    start = -memory.ctypes.data % _ALIGNMENT
    return memory[start : start + size].view(dtype).reshape(shape)


def _as_blocks(rows: np.ndarray, block_size: int) -> np.ndarray:
    """Rows in the one shape that is compiled. The last row fills out its block."""
    count, *rest = rows.shape
    if count < _BLOCKS_PER_CALL * block_size:
        padded = _aligned_empty((_BLOCKS_PER_CALL * block_size, *rest), rows.dtype)
        padded[:count] = rows
        padded[count : count + -count % block_size] = rows[-1:]
        rows = padded
    return rows.reshape(_BLOCKS_PER_CALL, block_size, *rest)


def _cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def _map_on_threads(
    call: _Call, shape: tuple[int, ...], own: list[np.ndarray], shared: list[Any], block_size: int
) -> Any:
    size, cores = math.prod(shape), _cores()
    step = block_size * min(_BLOCKS_PER_CALL, max(1, math.ceil(size / block_size / cores)))

    def arguments(start: int, stop: int) -> tuple[np.int32, list[np.ndarray], list[Any]]:
        count = np.int32(math.ceil((stop - start) / block_size))
        return count, [_as_blocks(x[start:stop], block_size) for x in own], shared

    # Tracing happens here, on the caller's thread, where the caller's JAX settings apply.
    run = _compiled_blocks(jax.default_backend()).lower(call, *arguments(0, 0)).compile()
    likes, structure = jax.tree.flatten(run.out_info)
    results = [_aligned_empty((size, *like.shape[2:]), like.dtype) for like in likes]
    x64 = jax.enable_x64.value

    def fill(start: int) -> None:
        stop = min(start + step, size)
        with jax.enable_x64(x64):
            parts = jax.tree.leaves(run(*arguments(start, stop)))
        for result, part in zip(results, parts, strict=True):
            rows = np.asarray(part).reshape(_BLOCKS_PER_CALL * block_size, *result.shape[1:])
            result[start:stop] = rows[: stop - start]

    # XLA does not spread a small block over cores, but it releases the GIL while it runs one.
    # The extra thread keeps the cores busy while another waits for its call to be dispatched.
    with ThreadPoolExecutor(cores + 1) as pool:
        list(pool.map(fill, range(0, size, step)))
    return jax.tree.unflatten(
        structure, [jax.device_put(x.reshape(shape + x.shape[1:])) for x in results]
    )
