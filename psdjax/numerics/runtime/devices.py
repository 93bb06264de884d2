"""Feed a book to every core or device, a few blocks to a call."""

import enum
import functools
import itertools
import math
import os
from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Any, NamedTuple, Protocol, runtime_checkable

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.sharding import Mesh, NamedSharding, PartitionSpec, make_single_device_sharding
from jaxtyping import Array

from psdjax.numerics.runtime.compile_cache import compiled
from psdjax.numerics.runtime.jaxprs import pruned
from psdjax.numerics.runtime.processors import forms_for, unoptimised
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


class Haste(enum.IntEnum):
    """How much of a program's speed to give up, so that it compiles sooner."""

    NONE = 0
    SOME = 1  # it may run a little slower
    MOST = 2  # it runs about eight times slower


class Tuning(NamedTuple):
    """How one kind of processor is best fed."""

    widenings: tuple[int, ...]  # of a block that fits a CPU core's cache; each is compiled
    blocks_per_call: int
    has_own_memory: bool
    compiler_options: dict[str, Any]
    in_haste: dict[Haste, dict[str, Any]]  # further options


# JAX 0.10 is the last that has them. To ask a later one would waste a third of a second.
_OLDER_EMITTERS = {"xla_cpu_use_fusion_emitters": False} if jax.__version_info__ < (0, 11) else {}
_UNOPTIMISED = {
    "xla_backend_optimization_level": 0,
    "xla_llvm_disable_expensive_passes": True,
    "xla_cpu_parallel_codegen_split_count": 4,  # the usual 32 pieces take longer to cut than to use
}
_FOR_CPU = Tuning(
    widenings=(1,),
    blocks_per_call=16,
    has_own_memory=False,
    compiler_options={
        "xla_cpu_prefer_vector_width": 512,  # capped at what the processor has
        # Each core has a block of its own. And a sum that is cut up takes more kernels, and longer.
        "xla_disable_hlo_passes": "cpu-parallel-task-assigner,tree_reduction_rewriter",
        "xla_cpu_experimental_ynn_fusion_type": "",  # that library is slow on small products
    },
    in_haste={Haste.SOME: _OLDER_EMITTERS, Haste.MOST: _OLDER_EMITTERS | _UNOPTIMISED},
)
# A large GPU keeps about 250,000 threads in flight, and each loan is one.
_FOR_ACCELERATORS = Tuning(
    widenings=(1, 4, 16, 64, 128),
    blocks_per_call=1,
    has_own_memory=True,
    compiler_options={},
    in_haste={},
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


@functools.cache
def _jitted(found: tuple[Any, ...], title: str) -> Any:
    """`_run_blocks`, with each device taking its share of every block."""

    def on_each(on_loan: OnLoan, *arrays: Any) -> Any:
        # Devices never talk: each leaves its loops and takes its branches by its own loans.
        own, mesh = functools.partial(_run_blocks, on_loan), Mesh(found, "loans")
        shared = jax.shard_map(own, mesh=mesh, in_specs=_SPECS, out_specs=_ACROSS, check_vma=False)
        return shared(*arrays)

    def run(on_loan: OnLoan, *arrays: Any) -> Any:
        return (_run_blocks if len(found) == 1 else on_each)(on_loan, *arrays)

    run.__name__ = title
    return jax.jit(run, static_argnums=0, in_shardings=_shardings(found))


def aligned_empty(shape: tuple[int, ...], dtype: np.dtype) -> np.ndarray:
    size = math.prod(shape) * dtype.itemsize
    memory = np.empty(size + _ALIGNMENT, np.uint8)
    start = -memory.ctypes.data % _ALIGNMENT
    return memory[start : start + size].view(dtype).reshape(shape)


def _blocks_in_call(blocks: int, block_size: int, most: int, streams: int) -> int:
    """So many that the streams end together.

    A narrow block is one of costly loans, some far longer than others, and so takes more calls.
    """
    least = _UNEVEN_ROUNDS if streams > 1 and block_size < _NARROW else 1
    rounds = max(least, math.ceil(blocks / (most * streams)))
    return max(1, math.ceil(blocks / (rounds * streams)))


class BlockProgram:
    """A function of one loan, compiled for blocks of loans. Compiling starts when this is made.

    Args:
        on_loan: The function.
        own: Arrays with a row a loan. Only their types and the shapes of their rows are read.
        shared: The arrays that all loans share.
        block_size: How many loans a core or a device computes together.
        haste: How much to favour a quick compilation over quick code.
    """

    def __init__(
        self, on_loan: OnLoan, own: list[Any], shared: list[Any], block_size: int, haste: Haste
    ) -> None:
        self.devices, self.tuning, self.block_size = devices(), tuning(), block_size
        self.width, self.shared = block_size * len(self.devices), jax.device_get(shared)
        blocks = [self._as_blocks(_canonical(x[:0])) for x in own]
        like = np.int32(0), blocks, self.shared
        options = self.tuning.compiler_options | self.tuning.in_haste.get(haste, {})

        def lower(title: str) -> Any:
            return _jitted(self.devices, title).lower(on_loan, *like)

        with forms_for(self.devices[0].platform) as forms, unoptimised(haste == Haste.MOST):
            types = [*map(jax.typeof, jax.tree.leaves(like))]
            name = on_loan.name and f"{on_loan.name} {types} {forms} {haste == Haste.MOST}"
            self.program = compiled(lower, options, name, self.devices)

    def __call__(self, own: list[np.ndarray], copies: Sequence[Copies | None] = ()) -> Any:
        """Return the results, with a row for each row of `own`. Accelerators keep theirs."""
        run, own, size = self.program.result(), [*map(_canonical, own)], len(own[0])
        width, most = self.width, self.tuning.blocks_per_call
        is_remote, x64 = self.tuning.has_own_memory and size > 0, jax.enable_x64.value
        # XLA does not spread a small block over cores, but it releases the GIL while it runs one.
        streams = cores() if not is_remote and len(self.devices) == 1 else 1
        step = width * _blocks_in_call(math.ceil(size / width), self.block_size, most, streams)

        def blocks_of(rows: np.ndarray, kept: Copies | None, start: int) -> Any:
            end = start + most * width  # blocks past the count are not read, and spare a copy
            wanted = rows[start : end if end <= size else min(start + step, size)]
            if not is_remote:
                return self._as_blocks(wanted)
            kept, key = {} if kept is None else kept, (start, width, rows.dtype, self.devices)
            if key not in kept:
                kept[key] = jax.device_put(self._as_blocks(wanted), _shardings(self.devices)[1])
            return kept[key]

        likes, structure = jax.tree.flatten(run.out_info)
        results = [] if is_remote else [aligned_empty((size, *x.shape[2:]), x.dtype) for x in likes]

        def call(start: int) -> list[Array]:
            stop = min(start + step, size)
            with jax.enable_x64(x64):
                blocks = [blocks_of(*x, start) for x in itertools.zip_longest(own, copies)]
                count = np.int32(math.ceil((stop - start) / width))
                parts = jax.tree.leaves(run(count, blocks, self.shared))
            if is_remote:  # waiting bounds how many blocks' inputs the devices hold
                return jax.block_until_ready(parts)
            for result, part in zip(results, parts, strict=True):
                rows = np.asarray(part).reshape(most * width, *result.shape[1:])
                result[start:stop] = rows[: stop - start]
            return []

        # The extra thread moves its data while the processors work on another's.
        with ThreadPoolExecutor(streams + 1) as pool:
            starts = range(0, size, step)[::-1]  # a tape's longest loans come last
            parts = list(pool.map(call, starts))
        return jax.tree.unflatten(structure, _joined(size, parts[::-1]) if is_remote else results)

    def _as_blocks(self, rows: np.ndarray) -> np.ndarray:
        """Return rows in the one shape that is compiled. The last row fills out its block."""
        (count, *rest), blocks, width = rows.shape, self.tuning.blocks_per_call, self.width
        if count < blocks * width:
            padded = aligned_empty((blocks * width, *rest), rows.dtype)
            padded[:count] = rows
            padded[count : count + -count % width] = rows[-1:]
            rows = padded
        return rows.reshape(blocks, width, *rest)


def _canonical(rows: np.ndarray) -> np.ndarray:
    return rows.astype(jax.dtypes.canonicalize_dtype(rows.dtype), copy=False)


@functools.partial(jax.jit, static_argnums=0)
def _joined(size: int, parts: list[list[Array]]) -> list[Array]:
    return [jnp.concatenate([x[0] for x in own])[:size] for own in zip(*parts, strict=True)]
