"""Say which arrays share a loop on a CPU: `together` joins some, and `stored` sets one apart.

On a CPU, XLA gives every array that it stores a loop of its own. Arrays that share their work
then either repeat it, or pass it through memory a division or an exponential at a time. The only
operation that it compiles to one loop with several results is a reduction of several operands.
Primitives of our own act on the CPU alone, and let results that nothing reads be pruned.
"""

import itertools
from collections.abc import Sequence
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import lax
from jax.experimental.xla_metadata import set_xla_metadata
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir, partial_eval
from jaxtyping import Array

_Tree = TypeVar("_Tree")


def together(arrays: _Tree) -> _Tree:
    """A pytree of float arrays of one shape, unchanged. Only speed is affected."""
    structure: Any
    leaves, structure = jax.tree.flatten(arrays)
    return structure.unflatten(_together_p.bind(*leaves))


def stored(x: Array) -> Array:
    """`x`, which is computed in a loop of its own, and not again within each loop that reads it.

    XLA can fold a long polynomial or sum into its reader, and then run ten times slower. On a CPU
    it looks through `optimization_barrier`, but not through a call that it may not inline.
    """
    return _stored_p.bind(x)


def _through_a_call(x: Array) -> Array:
    return set_xla_metadata(jax.jit(lambda x: x + -0.0)(x), inlineable="false")


def _as_reduction(*arrays: Array) -> Sequence[Array]:
    """Each as its sum with a row of −0. XLA would see through a reduction of one row."""
    if len(arrays) == 1:
        return arrays
    nothing = [jnp.array(-0.0, x.dtype) for x in arrays]
    padding = [(0, 1, 0)] + [(0, 0, 0)] * arrays[0].ndim
    rows = [lax.pad(x[None], zero, padding) for x, zero in zip(arrays, nothing, strict=True)]
    return lax.reduce(rows, nothing, lambda a, b: [*map(lax.add, a, b)], (0,))


def batch_first(arrays: Sequence[Array], axes: Sequence[int | None]) -> list[Array]:
    """For a batching rule: each with `vmap`'s axis in front, whether or not it had one."""
    pairs = list(zip(arrays, axes, strict=True))
    size = next(x.shape[axis] for x, axis in pairs if axis is not None)
    return [batching.bdim_at_front(x, axis, size) for x, axis in pairs]


def _batch(
    arrays: Sequence[Array], axes: Sequence[int | None]
) -> tuple[Sequence[Array], list[int]]:
    return _together_p.bind(*batch_first(arrays, axes)), [0] * len(arrays)


def _prune(used: list[bool], *others: Any) -> tuple[list[bool], Any]:
    """An array that nothing reads is not computed."""
    equation = others[-1]  # JAX 0.12 passes the live inputs before it, and 0.10 does not
    inputs, outputs = ([*itertools.compress(x, used)] for x in (equation.invars, equation.outvars))
    return used, equation.replace(invars=inputs, outvars=outputs) if inputs else None


_together_p = Primitive("together")
_together_p.multiple_results = True
_together_p.def_impl(lambda *arrays: arrays)
_together_p.def_abstract_eval(lambda *arrays: arrays)
mlir.register_lowering(_together_p, lambda _, *arrays: arrays)
mlir.register_lowering(_together_p, mlir.lower_fun(_as_reduction), platform="cpu")
ad.primitive_jvps[_together_p] = lambda primals, tangents: (_together_p.bind(*primals), tangents)
ad.primitive_transposes[_together_p] = lambda cotangents, *arrays: [
    x if ad.is_undefined_primal(own) else None for x, own in zip(cotangents, arrays, strict=True)
]
batching.primitive_batchers[_together_p] = _batch
partial_eval.dce_rules[_together_p] = _prune

_stored_p = Primitive("stored")
_stored_p.def_impl(lambda x: x)
_stored_p.def_abstract_eval(lambda x: x)
mlir.register_lowering(_stored_p, lambda _, x: [x])
mlir.register_lowering(_stored_p, mlir.lower_fun(_through_a_call, False), platform="cpu")
ad.primitive_jvps[_stored_p] = lambda primals, tangents: (stored(*primals), *tangents)
ad.primitive_transposes[_stored_p] = lambda cotangent, _: [cotangent]
batching.primitive_batchers[_stored_p] = lambda xs, axes: (
    stored(jnp.moveaxis(xs[0], axes[0], 0)),
    0,
)
