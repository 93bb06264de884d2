"""Pay for a costly formula only in the few elements of a batch that need it.

`jnp.where` works out both formulas for every element, and `if_any` works out the costly one for
every element as soon as one needs it. Here the elements that need it are gathered into a narrow
batch. That is done by a primitive, so that the gathering reaches the axes that `vmap` adds, and so
that results which nothing reads are still pruned.

The primitive's parameters are `fn`, which maps a list of arrays to a list of results, and `axes`,
which gives the shape that each result has in front of the batch's axes.
"""

import functools
import itertools
import math
from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import lax
from jax.interpreters import ad
from jaxtyping import Array, Bool

from psdjax.numerics.arrays.conversion import select
from psdjax.numerics.runtime.branches import if_any
from psdjax.numerics.runtime.jaxprs import pruned
from psdjax.numerics.runtime.primitives import batch_first, define

_Value = TypeVar("_Value")
_Flat = Callable[[Sequence[Array]], list[Array]]
_Axes = tuple[tuple[int, ...], ...]

# The narrow batch is the whole batch divided by `_SHARE`, but has at least `_NARROWEST` elements.
_SHARE, _NARROWEST = 56, 16


def where_rare(
    rare: Bool[Array, "*batch"], fn: Callable[[Any], _Value], args: Any, otherwise: _Value
) -> _Value:
    """Return `fn(args)` where `rare` holds, and `otherwise` elsewhere.

    Every array is of floats, and ends in the batch's axes. `fn` works element by element and closes
    over no array. It must be finite everywhere, since derivatives are taken over the whole batch.
    """
    args_tree: Any
    tree: Any
    (leaves, args_tree), (usual_leaves, tree) = jax.tree.flatten(args), jax.tree.flatten(otherwise)

    def flat_fn(leaves: Sequence[Array]) -> list[Array]:
        return jax.tree.leaves(fn(args_tree.unflatten(leaves)))

    results = _rare_p.bind(
        rare, *leaves, fn=flat_fn, axes=tuple(x.shape[: x.ndim - rare.ndim] for x in usual_leaves)
    )
    return select(rare, tree.unflatten(results), otherwise)


def _in_narrow_batches(rare: Array, *arrays: Array, fn: _Flat, axes: _Axes) -> list[Array]:
    """Return `fn`'s results where `rare` holds, and 0 elsewhere, a narrow batch at a time."""
    size, width = rare.size, min(rare.size, max(_NARROWEST, rare.size // _SHARE))
    flags, *flat = (x.reshape(*x.shape[: x.ndim - rare.ndim], size) for x in (rare, *arrays))
    rows = [math.prod(element_shape) for element_shape in axes]  # All the results share one table.

    def zeros() -> Array:
        return jnp.zeros((sum(rows), size), arrays[0].dtype)

    def filled() -> Array:
        # The k-th rare element is the first at which this running count reaches k. In the last
        # narrow batch, spare places get an index past the end, which is clipped on reading and
        # dropped on writing.
        ranks = jnp.cumsum(flags, dtype=jnp.int32)

        def fill_narrow_batch(batch_number: Array, table: Array) -> Array:
            chosen = jnp.searchsorted(
                ranks, batch_number * width + jnp.arange(1, width + 1, dtype=jnp.int32)
            )
            results = pruned(fn, [jnp.take(x, chosen, -1, mode="clip") for x in flat])
            return table.at[:, chosen].set(
                jnp.vstack([x.reshape(-1, width) for x in results]), mode="drop"
            )

        return lax.fori_loop(0, (ranks[-1] + width - 1) // width, fill_narrow_batch, zeros())

    table = lax.cond(flags.any(), filled, zeros) if size else zeros()
    results = zip(lax.split(table, rows), axes, strict=True)
    return [x.reshape((*element_shape, *rare.shape)) for x, element_shape in results]


def _jvp(primals: Sequence[Any], tangents: Sequence[Any], *, fn: _Flat, axes: _Axes) -> Any:
    """Differentiate `fn` over the whole batch, unless no element is rare. Nothing is gathered."""

    def for_all(*arrays: Array) -> list[Array]:
        zeros = [
            jnp.zeros((*element_shape, *primals[0].shape), arrays[0].dtype)
            for element_shape in axes
        ]
        return if_any(primals[0], lambda _: fn(arrays), zeros)

    return jax.jvp(for_all, tuple(primals[1:]), tuple(map(ad.instantiate_zeros, tangents[1:])))


def _batch(arrays: Sequence[Array], vmap_axes: Sequence[int | None], **params: Any) -> Any:
    """Make the axis that `vmap` adds the last of the batch's axes."""
    moved = [jnp.moveaxis(x, 0, -1) for x in batch_first(arrays, vmap_axes)]
    results = _rare_p.bind(*moved, **params)
    return results, [x.ndim - 1 for x in results]


def _used_results(used: Sequence[bool], fn: _Flat, leaves: Sequence[Array]) -> list[Array]:
    return [*itertools.compress(fn(leaves), used)]


def _prune(used: list[bool], equation: Any) -> tuple[list[bool], Any]:
    """Drop the results that nothing reads, so that they are not computed."""
    fn, axes = equation.params["fn"], equation.params["axes"]
    smaller_equation = equation.replace(
        outvars=[*itertools.compress(equation.outvars, used)],
        params={
            "fn": functools.partial(_used_results, used, fn),
            "axes": (*itertools.compress(axes, used),),
        },
    )
    return [any(used)] * len(equation.invars), smaller_equation if any(used) else None


def _types(rare: Any, first: Any, *_: Any, fn: _Flat, axes: _Axes) -> list[Any]:
    return [
        jax.core.ShapedArray((*element_shape, *rare.shape), first.dtype) for element_shape in axes
    ]


_rare_p: Any = define(
    "where_rare", _in_narrow_batches, types=_types, jvp=_jvp, batch=_batch, prune=_prune
)
