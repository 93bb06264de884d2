"""Control which arrays share a loop on a CPU: `together` joins some, and `stored` sets one apart.

On a CPU, XLA gives every array that it stores a loop of its own. Arrays that share their work then
either repeat that work, or pass each costly step, such as a division or an exponential, through
memory. The only operation that XLA compiles to one loop with several results is a reduction of
several operands, so `together` disguises its arrays as one. It is a primitive so that derivatives
bypass the reduction, and so that results which nothing reads are pruned.
"""

import itertools
from collections.abc import Sequence
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import lax
from jax.experimental.xla_metadata import set_xla_metadata
from jax.interpreters import ad
from jaxtyping import Array

from psdjax.numerics.runtime.primitives import batch_first, define
from psdjax.numerics.runtime.processors import likely_platform

_Tree = TypeVar("_Tree")


def together(arrays: _Tree) -> _Tree:
    """Return a pytree of arrays unchanged, but have a CPU compute them all in one loop.

    The arrays must be floats of one shape. Only speed is affected.
    """
    structure: Any
    leaves, structure = jax.tree.flatten(arrays)
    return structure.unflatten(_together_p.bind(*leaves))


def stored(x: Array) -> Array:
    """Return `x`, computed in a loop of its own, and not again within each loop that reads it.

    XLA can fold a long polynomial or sum into its reader, and then run ten times slower. On a CPU
    it looks through `optimization_barrier`, but not through a call that it may not inline.
    """
    # `by_processor` would leave a branch on the platform here. Within a loop's derivative, `vmap`
    # gives each loan its own copy of that branch, which JAX cannot transpose. So the platform is
    # guessed instead, and a wrong guess costs only speed.
    return _through_a_call(x) if likely_platform() == "cpu" else x


def _through_a_call(x: Array) -> Array:
    """Return `x` through a call that XLA may not inline. Adding −0 changes no float."""
    return set_xla_metadata(jax.jit(lambda x: x + -0.0)(x), inlineable="false")


def _as_reduction(*arrays: Array) -> Sequence[Array]:
    """Return the arrays unchanged, as the results of one reduction.

    Each array is summed with a second row that holds −0, since XLA would simplify away a reduction
    of one row.
    """
    if len(arrays) == 1:
        return arrays
    negative_zeros = [jnp.array(-0.0, x.dtype) for x in arrays]
    padding = [(0, 1, 0)] + [(0, 0, 0)] * arrays[0].ndim
    rows = [lax.pad(x[None], zero, padding) for x, zero in zip(arrays, negative_zeros, strict=True)]
    return lax.reduce(rows, negative_zeros, lambda a, b: [*map(lax.add, a, b)], (0,))


def _prune(used: list[bool], equation: Any) -> tuple[list[bool], Any]:
    """Drop the arrays that nothing reads, so that they are not computed."""
    inputs, outputs = ([*itertools.compress(x, used)] for x in (equation.invars, equation.outvars))
    return used, equation.replace(invars=inputs, outvars=outputs) if inputs else None


def _transpose(cotangents: Sequence[Any], *arrays: Any) -> list[Any]:
    pairs = zip(cotangents, arrays, strict=True)
    return [x if ad.is_undefined_primal(array) else None for x, array in pairs]


_together_p: Any = define(
    "together",
    lambda *arrays: arrays,
    types=lambda *arrays: arrays,
    jvp=lambda primals, tangents: (_together_p.bind(*primals), tangents),
    batch=lambda arrays, axes: (_together_p.bind(*batch_first(arrays, axes)), [0] * len(arrays)),
    transpose=_transpose,
    prune=_prune,
    on_cpu=_as_reduction,
)
