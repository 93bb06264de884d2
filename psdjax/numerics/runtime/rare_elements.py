"""Pay for a costly formula only in the few elements of a batch that need it.

`jnp.where` works out both formulas for all, and `if_any` for all if there is one such element.
Here they are gathered into a narrow batch. What a primitive of our own buys is that this reaches
the axes that `vmap` adds, and that results which nothing reads are still pruned.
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

_SHARE, _NARROWEST = 56, 16  # the narrow batch is one part in so many, or else so wide


def where_rare(
    rare: Bool[Array, "*batch"], fn: Callable[[Any], _Value], args: Any, otherwise: _Value
) -> _Value:
    """`fn(args)` where `rare`, and `otherwise` elsewhere.

    Every array is of floats, and ends in the batch's axes. `fn` works element by element and closes
    over no array. It must be finite everywhere, since derivatives are taken over the whole batch.
    """
    args_tree: Any
    tree: Any
    (leaves, args_tree), (others, tree) = jax.tree.flatten(args), jax.tree.flatten(otherwise)

    def flat(leaves: Sequence[Array]) -> list[Array]:
        return jax.tree.leaves(fn(args_tree.unflatten(leaves)))

    found = _rare_p.bind(
        rare, *leaves, fn=flat, axes=tuple(x.shape[: x.ndim - rare.ndim] for x in others)
    )
    return select(rare, tree.unflatten(found), otherwise)


def _in_narrow_batches(rare: Array, *arrays: Array, fn: _Flat, axes: _Axes) -> list[Array]:
    """The results, each with its own `axes` first, and 0 where it is not `rare`."""
    size, width = rare.size, min(rare.size, max(_NARROWEST, rare.size // _SHARE))
    flags, *flat = (x.reshape(*x.shape[: x.ndim - rare.ndim], size) for x in (rare, *arrays))
    rows = [math.prod(own) for own in axes]  # all results share one table

    def nothing() -> Array:
        return jnp.zeros((sum(rows), size), arrays[0].dtype)

    def filled() -> Array:
        ranks = jnp.cumsum(flags, dtype=jnp.int32)

        def fill_some(turn: Array, table: Array) -> Array:
            chosen = jnp.searchsorted(
                ranks, turn * width + jnp.arange(1, width + 1, dtype=jnp.int32)
            )
            found = pruned(fn, [jnp.take(x, chosen, -1, mode="clip") for x in flat])
            return table.at[:, chosen].set(
                jnp.vstack([x.reshape(-1, width) for x in found]), mode="drop"
            )

        return lax.fori_loop(0, (ranks[-1] + width - 1) // width, fill_some, nothing())

    table = lax.cond(flags.any(), filled, nothing) if size else nothing()
    found = zip(lax.split(table, rows), axes, strict=True)
    return [x.reshape((*own, *rare.shape)) for x, own in found]


def _jvp(primals: Sequence[Any], tangents: Sequence[Any], *, fn: _Flat, axes: _Axes) -> Any:
    def for_all(*arrays: Array) -> list[Array]:
        zeros = [jnp.zeros((*own, *primals[0].shape), arrays[0].dtype) for own in axes]
        return if_any(primals[0], lambda _: fn(arrays), zeros)

    return jax.jvp(for_all, tuple(primals[1:]), tuple(map(ad.instantiate_zeros, tangents[1:])))


def _batch(arrays: Sequence[Array], places: Sequence[int | None], **params: Any) -> Any:
    last = [jnp.moveaxis(x, 0, -1) for x in batch_first(arrays, places)]
    found = _rare_p.bind(*last, **params)
    return found, [x.ndim - 1 for x in found]


def _only(used: Sequence[bool], fn: _Flat, leaves: Sequence[Array]) -> list[Array]:
    return [*itertools.compress(fn(leaves), used)]


def _prune(used: list[bool], equation: Any) -> tuple[list[bool], Any]:
    fn, axes = equation.params["fn"], equation.params["axes"]
    fewer = equation.replace(
        outvars=[*itertools.compress(equation.outvars, used)],
        params={
            "fn": functools.partial(_only, used, fn),
            "axes": (*itertools.compress(axes, used),),
        },
    )
    return [any(used)] * len(equation.invars), fewer if any(used) else None


def _types(rare: Any, first: Any, *_: Any, fn: _Flat, axes: _Axes) -> list[Any]:
    return [jax.core.ShapedArray((*own, *rare.shape), first.dtype) for own in axes]


_rare_p: Any = define(
    "where_rare", _in_narrow_batches, types=_types, jvp=_jvp, batch=_batch, prune=_prune
)
