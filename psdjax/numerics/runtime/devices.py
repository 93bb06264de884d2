"""Feed a book to every core or device, a few blocks to a call."""

import functools
import math
import os
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import Any, NamedTuple, Protocol, runtime_checkable

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.sharding import Mesh, NamedSharding, PartitionSpec, make_single_device_sharding
from jaxtyping import Array

from psdjax.numerics.runtime.compile_cache import Call, compiled
from psdjax.numerics.runtime.jaxprs import pruned
from psdjax.numerics.runtime.processors import forms_for
from psdjax.numerics.runtime.residence import Copies


@runtime_checkable
class OnLoan(Protocol):
    """A function of one loan's own arrays and of the shared ones. It keys the compiled code."""

    def __call__(self, own: list[Array], shared: list[Array], /) -> Any: ...

    @property
    def name(self) -> str | None:
        """The same in every run, if the function is psdjax's own."""


_ALIGNMENT = 64  # bytes; JAX reads and adopts NumPy memory without a copy if it is aligned so
_NARROW, _UNEVEN_ROUNDS = 200, 4
_ACROSS, _WHOLE = PartitionSpec(None, "loans"), PartitionSpec()
_SPECS = _WHOLE, _ACROSS, _WHOLE  # of the count, the blocks and the shared arrays


class Tuning(NamedTuple):
    """How one kind of processor is best fed."""

    widenings: tuple[int, ...]  # of a block that fits a CPU core's cache; each is compiled
    blocks_per_call: int
    has_own_memory: bool
    compiler_options: dict[str, Any] | None


_FOR_CPU = Tuning(
    widenings=(1,),
    blocks_per_call=16,
    has_own_memory=False,
    compiler_options={
        "xla_cpu_prefer_vector_width": 512,  # capped at what the processor has
        "xla_disable_hlo_passes": "cpu-parallel-task-assigner",  # each core has a block of its own
        "xla_cpu_experimental_ynn_fusion_type": "",  # that library is slow on small products
    },
)
# A large GPU keeps about 250,000 threads in flight, and each loan is one.
_FOR_ACCELERATORS = Tuning(
    widenings=(1, 4, 16, 64, 128), blocks_per_call=1, has_own_memory=True, compiler_options=None
)


def devices() -> tuple[Any, ...]:
    """All of this process's, unless `jax.default_device` names one."""
    chosen = jax.default_device.value
    if chosen is None or isinstance(chosen, str):
        return tuple(jax.local_devices(backend=chosen))
    return (chosen,)


def tuning() -> Tuning:
    return _FOR_CPU if devices()[0].platform == "cpu" else _FOR_ACCELERATORS


def widened(block: int, loans: int) -> int:
    """The narrowest block for these processors that holds so many loans, or else their widest."""
    *narrower, widest = (block * x for x in tuning().widenings)
    return next((x for x in narrower if x * len(devices()) >= loans), widest)


def cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def _run_blocks(on_loan: OnLoan, count: Array, blocks: list[Array], shared: list[Array]) -> Any:
    """The first `count` blocks. The count is data, so one compilation serves every book."""
    on_block = jax.jit(functools.partial(pruned, jax.vmap(lambda loan: on_loan(loan, shared))))
    like = jax.eval_shape(on_block, [x[0] for x in blocks])

    def add_block(index: Array, results: Any) -> Any:
        block = on_block([lax.dynamic_index_in_dim(x, index, keepdims=False) for x in blocks])
        return jax.tree.map(
            lambda all_, new: lax.dynamic_update_index_in_dim(all_, new, index, 0), results, block
        )

    empty = jax.tree.map(lambda x: lax.empty((len(blocks[0]), *x.shape), x.dtype), like)
    return lax.fori_loop(0, count, add_block, empty)


def _shardings(found: tuple[Any, ...]) -> tuple[Any, ...]:
    if len(found) == 1:
        return (make_single_device_sharding(found[0]),) * len(_SPECS)
    return tuple(NamedSharding(Mesh(found, "loans"), spec) for spec in _SPECS)


def _jit(found: tuple[Any, ...]) -> Callable[..., Any]:
    """For a function of the count, the blocks and the shared arrays."""
    shardings, options = _shardings(found), tuning().compiler_options
    return functools.partial(jax.jit, in_shardings=shardings, compiler_options=options)


@functools.cache
def _jitted(found: tuple[Any, ...]) -> Any:
    """`_run_blocks`, with each device taking its share of every block."""

    def on_each(on_loan: OnLoan, *arrays: Any) -> Any:
        # Devices never talk: each leaves its loops and takes its branches by its own loans.
        own, mesh = functools.partial(_run_blocks, on_loan), Mesh(found, "loans")
        shared = jax.shard_map(own, mesh=mesh, in_specs=_SPECS, out_specs=_ACROSS, check_vma=False)
        return shared(*arrays)

    return _jit(found)(_run_blocks if len(found) == 1 else on_each, static_argnums=0)


def aligned_empty(shape: tuple[int, ...], dtype: np.dtype) -> np.ndarray:
    size = math.prod(shape) * dtype.itemsize
    memory = np.empty(size + _ALIGNMENT, np.uint8)
    start = -memory.ctypes.data % _ALIGNMENT
    return memory[start : start + size].view(dtype).reshape(shape)


def _as_blocks(rows: np.ndarray, blocks: int, width: int) -> np.ndarray:
    """Rows in the one shape that is compiled. The last row fills out its block."""
    count, *rest = rows.shape
    if count < blocks * width:
        padded = aligned_empty((blocks * width, *rest), rows.dtype)
        padded[:count] = rows
        padded[count : count + -count % width] = rows[-1:]
        rows = padded
    return rows.reshape(blocks, width, *rest)


def _blocks_in_call(blocks: int, block_size: int, most: int, streams: int) -> int:
    """So many that the streams end together.

    A narrow block is one of costly loans, some far longer than others, and so takes more calls.
    """
    least = _UNEVEN_ROUNDS if streams > 1 and block_size < _NARROW else 1
    rounds = max(least, math.ceil(blocks / (most * streams)))
    return max(1, math.ceil(blocks / (rounds * streams)))


def map_on_devices(
    on_loan: OnLoan,
    own: list[np.ndarray],
    shared: list[Any],
    block_size: int,
    copies: list[Copies | None],
) -> Any:
    """The results, with a row for each row of `own`. Accelerators keep theirs."""
    found, most, size = devices(), tuning().blocks_per_call, len(own[0])
    own = [x.astype(jax.dtypes.canonicalize_dtype(x.dtype), copy=False) for x in own]
    width, shared = block_size * len(found), jax.device_get(shared)
    is_remote, x64 = tuning().has_own_memory and size > 0, jax.enable_x64.value
    # XLA does not spread a small block over cores, but it releases the GIL while it runs one.
    streams = cores() if not is_remote and len(found) == 1 else 1
    step = width * _blocks_in_call(math.ceil(size / width), block_size, most, streams)

    def blocks_of(rows: np.ndarray, kept: Copies | None, start: int) -> Any:
        end = start + most * width  # blocks past the count are not read, and spare a copy
        wanted = rows[start : end if end <= size else min(start + step, size)]
        if not is_remote:
            return _as_blocks(wanted, most, width)
        kept, key = {} if kept is None else kept, (start, width, rows.dtype, found)
        if key not in kept:
            kept[key] = jax.device_put(_as_blocks(wanted, most, width), _shardings(found)[1])
        return kept[key]

    # Tracing happens here, on the caller's thread, where the caller's JAX settings apply.
    empty = np.int32(0), [_as_blocks(x[:0], most, width) for x in own], shared
    name = on_loan.name and f"{on_loan.name} {[*map(jax.typeof, jax.tree.leaves(empty))]}"
    with forms_for(found[0].platform) as forms:
        run = compiled(
            Call(_jitted(found), on_loan, empty, _jit(found)), name and f"{name} {forms}", found
        )
    likes, structure = jax.tree.flatten(run.out_info)
    results = [] if is_remote else [aligned_empty((size, *x.shape[2:]), x.dtype) for x in likes]

    def call(start: int) -> list[Array]:
        stop = min(start + step, size)
        with jax.enable_x64(x64):
            blocks = [blocks_of(*x, start) for x in zip(own, copies, strict=True)]
            parts = jax.tree.leaves(
                run(np.int32(math.ceil((stop - start) / width)), blocks, shared)
            )
        if is_remote:  # waiting bounds how many blocks' inputs the devices hold
            return jax.block_until_ready(parts)
        for result, part in zip(results, parts, strict=True):
            rows = np.asarray(part).reshape(most * width, *result.shape[1:])
            result[start:stop] = rows[: stop - start]
        return []

    # The extra thread moves its data while the processors work on another's.
    with ThreadPoolExecutor(streams + 1) as pool:
        parts = list(pool.map(call, range(0, size, step)[::-1]))  # a tape's longest loans come last
    return jax.tree.unflatten(structure, _joined(size, parts[::-1]) if is_remote else results)


@functools.partial(jax.jit, static_argnums=0)
def _joined(size: int, parts: list[list[Array]]) -> list[Array]:
    return [jnp.concatenate([x[0] for x in own])[:size] for own in zip(*parts, strict=True)]
