"""The batch of a contract or a result: its shape, one part of it, and a table of it."""

import dataclasses
import math
from collections.abc import Iterator
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

OWN_AXES = "own_axes"
"""Field metadata: how many trailing axes belong to one element rather than to the batch."""


def named_leaves(tree: object, name: str = "") -> Iterator[tuple[str, Any, int | None]]:
    """Each leaf in `jax.tree.leaves` order, with its path and its number of own axes.

    The number is None for a leaf that is not the field of a module.
    """
    found = jax.tree.leaves_with_path(tree, is_leaf=lambda node: isinstance(node, eqx.Module))
    for path, node in found:
        place = name + jax.tree_util.keystr(path)
        if not isinstance(node, eqx.Module):
            yield place, node, None
            continue
        for field in dataclasses.fields(node):
            if not field.metadata.get("static"):
                inner = named_leaves(getattr(node, field.name), f"{place}.{field.name}")
                for leaf_name, leaf, own in inner:
                    yield leaf_name, leaf, field.metadata.get(OWN_AXES, 0) if own is None else own


def broadcast_shapes(shapes: dict[str, tuple[int, ...]]) -> tuple[int, ...]:
    """`np.broadcast_shapes`, with an error that names the inputs."""
    try:
        return np.broadcast_shapes(*shapes.values())
    except ValueError:
        listing = ", ".join(f"{name} {shape}" for name, shape in shapes.items() if shape)
        raise ValueError(f"The leading axes do not broadcast: {listing}.") from None


def batch_shape(**trees: object) -> tuple[int, ...]:
    """The shape to which the leading axes of these modules and arrays broadcast."""
    return broadcast_shapes(
        {
            place: leaf.shape[: leaf.ndim - (own or 0)]
            for name, tree in trees.items()
            for place, leaf, own in named_leaves(tree, name)
        }
    )


def is_traced(tree: object) -> bool:
    """Whether any leaf is a tracer, so that its value cannot be looked at."""
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(tree))


def _shape_of(module: Any, *, is_input: bool) -> tuple[int, ...]:
    """Return a batch's shape. The fields of an input broadcast, and those of a result are whole."""
    if is_input:
        return batch_shape(**{type(module).__name__: module})
    _, first, own = next(named_leaves(module))
    return tuple(first.shape[: first.ndim - (own or 0)])


def indexed(module: Any, index: Any, *, is_input: bool) -> Any:
    """Return some elements of a batch. `index` is as for an array of the batch's shape."""
    if not (shape := _shape_of(module, is_input=is_input)):
        raise TypeError(f"This {type(module).__name__} is one element, and not a batch.")
    # Concrete arrays are indexed on the host, which compiles nothing and checks the index's range.
    xp: Any = jnp if is_traced((module, index)) else np
    places = xp.arange(math.prod(shape)).reshape(shape)[index]

    def taken(leaf: Any, own: int) -> Any:
        cut = leaf.ndim - own if is_input else len(shape)
        if not cut:  # which all the elements share
            return leaf
        whole = xp.broadcast_to(xp.asarray(leaf), shape + leaf.shape[cut:])
        return jax.device_put(whole.reshape(math.prod(shape), *leaf.shape[cut:])[places])

    leaves = [taken(leaf, own or 0) for _, leaf, own in named_leaves(module)]
    return jax.tree.unflatten(jax.tree.structure(module), leaves)


def as_frame(module: Any, columns: dict[str, Any]) -> Any:
    """Return a polars DataFrame of these arrays, which belong to a result."""
    import polars as pl  # which the models otherwise do without

    shape = _shape_of(module, is_input=False)
    size = math.prod(shape)
    arrays = {name: np.asarray(x) for name, x in columns.items()}
    arrays = {name: x.reshape(size, *x.shape[len(shape) :]) for name, x in arrays.items() if x.size}
    names = ["index"] if len(shape) == 1 else [f"index_{axis}" for axis in range(len(shape))]
    places = dict(zip(names, np.indices(shape).reshape(len(shape), size), strict=True))
    # A result that is all by date, as cash flows are, gets a row for each date.
    if len(counts := {x.shape[1:2] for x in arrays.values()}) == 1 and (dates := counts.pop()):
        places = {name: np.repeat(x, dates[0]) for name, x in places.items()}
        arrays = {name: x.reshape(size * dates[0], *x.shape[2:]) for name, x in arrays.items()}
    return pl.DataFrame(places | arrays)
