"""Work with the batch of a contract or a result: find its shape, index it, and tabulate it.

Any field of a module may have leading axes, which make the module a batch of elements. A field's
"own axes" are the trailing axes that belong to a single element, such as the axis of a grid's
thresholds. The field declares how many it has, under `OWN_AXES`.
"""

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
    """Yield each leaf's path, the leaf, and its number of own axes, in `jax.tree.leaves` order.

    The number is None for a leaf that is not the field of a module. Each path begins with `name`.
    """
    nodes = jax.tree.leaves_with_path(tree, is_leaf=lambda node: isinstance(node, eqx.Module))
    for path, node in nodes:
        node_name = name + jax.tree_util.keystr(path)
        if not isinstance(node, eqx.Module):
            yield node_name, node, None
            continue
        for field in dataclasses.fields(node):
            if not field.metadata.get("static"):
                inner = named_leaves(getattr(node, field.name), f"{node_name}.{field.name}")
                for leaf_name, leaf, own_axes in inner:
                    yield (
                        leaf_name,
                        leaf,
                        field.metadata.get(OWN_AXES, 0) if own_axes is None else own_axes,
                    )


def broadcast_shapes(shapes: dict[str, tuple[int, ...]]) -> tuple[int, ...]:
    """Return the shape to which these shapes broadcast, or raise an error that names them."""
    try:
        return np.broadcast_shapes(*shapes.values())
    except ValueError:
        listing = ", ".join(f"{name} {shape}" for name, shape in shapes.items() if shape)
        raise ValueError(f"The leading axes do not broadcast: {listing}.") from None


def batch_shape(**trees: object) -> tuple[int, ...]:
    """Return the shape to which the leading axes of these modules and arrays broadcast."""
    return broadcast_shapes(
        {
            path: leaf.shape[: leaf.ndim - (own_axes or 0)]
            for name, tree in trees.items()
            for path, leaf, own_axes in named_leaves(tree, name)
        }
    )


def is_traced(tree: object) -> bool:
    """Return whether any leaf is a tracer, so that its value cannot be looked at."""
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(tree))


def _shape_of(module: Any, *, is_input: bool) -> tuple[int, ...]:
    """Return the shape of a module's batch.

    The fields of an input need only broadcast to that shape. Every field of a result has the whole
    shape, so the first field is enough.
    """
    if is_input:
        return batch_shape(**{type(module).__name__: module})
    _, first, own_axes = next(named_leaves(module))
    return tuple(first.shape[: first.ndim - (own_axes or 0)])


def indexed(module: Any, index: Any, *, is_input: bool) -> Any:
    """Return some elements of a batch. `index` is as for an array of the batch's shape."""
    if not (shape := _shape_of(module, is_input=is_input)):
        raise TypeError(f"This {type(module).__name__} is one element, and not a batch.")
    # Concrete arrays are indexed on the host, which compiles nothing and checks the index's range.
    xp: Any = jnp if is_traced((module, index)) else np
    places = xp.arange(math.prod(shape)).reshape(shape)[index]

    def taken(leaf: Any, own_axes: int) -> Any:
        batch_ndim = leaf.ndim - own_axes if is_input else len(shape)
        if not batch_ndim:  # A field with no batch axes is shared by all the elements.
            return leaf
        whole = xp.broadcast_to(xp.asarray(leaf), shape + leaf.shape[batch_ndim:])
        return jax.device_put(whole.reshape(math.prod(shape), *leaf.shape[batch_ndim:])[places])

    leaves = [taken(leaf, own_axes or 0) for _, leaf, own_axes in named_leaves(module)]
    return jax.tree.unflatten(jax.tree.structure(module), leaves)


def as_frame(module: Any, columns: dict[str, Any]) -> Any:
    """Return a polars DataFrame of a result's `columns`, with a row for each batch element."""
    import polars as pl  # This is imported late, since the models do not otherwise need it.

    shape = _shape_of(module, is_input=False)
    size = math.prod(shape)
    arrays = {name: np.asarray(x) for name, x in columns.items()}
    arrays = {name: x.reshape(size, *x.shape[len(shape) :]) for name, x in arrays.items() if x.size}
    names = ["index"] if len(shape) == 1 else [f"index_{axis}" for axis in range(len(shape))]
    index_columns = dict(zip(names, np.indices(shape).reshape(len(shape), size), strict=True))
    # If every column has one more axis of the same length, as cash flows by date have, the table
    # gets a row for each element and date.
    if len(counts := {x.shape[1:2] for x in arrays.values()}) == 1 and (dates := counts.pop()):
        index_columns = {name: np.repeat(x, dates[0]) for name, x in index_columns.items()}
        arrays = {name: x.reshape(size * dates[0], *x.shape[2:]) for name, x in arrays.items()}
    return pl.DataFrame(index_columns | arrays)
