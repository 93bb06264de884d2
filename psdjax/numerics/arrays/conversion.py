"""Convert a user's numbers to JAX arrays, and choose the precision in which to compute."""

import contextlib
import contextvars
import functools
import inspect
import warnings
from collections.abc import Iterator, Sequence
from typing import Any, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike

from psdjax._batches import OWN_AXES as OWN_AXES
from psdjax._batches import batch_shape as batch_shape
from psdjax._batches import broadcast_shapes as broadcast_shapes
from psdjax._batches import is_traced as is_traced
from psdjax._batches import named_leaves as named_leaves

_Tree = TypeVar("_Tree")

Numbers = ArrayLike | Sequence[Any] | Any
"""Anything that NumPy reads as numbers: a float, a list, an array, a table's column."""

# This is true inside `in_precision`, where float32 is deliberate and needs no warning.
_CHOSEN = contextvars.ContextVar("precision_was_chosen", default=False)


@contextlib.contextmanager
def in_precision(precision: str) -> Iterator[None]:
    """Compute in "float64" or "float32", whatever JAX's setting, and with no warning."""
    token = _CHOSEN.set(True)
    try:
        with jax.enable_x64(precision == "float64"):
            yield
    finally:
        _CHOSEN.reset(token)


def as_floats(value: Numbers, name: str) -> Array:
    """Return `value` as a JAX array of floats. `name` is what any message calls it.

    A concrete value is converted without compiling anything.
    """
    array = as_argument(value, name)
    return jax.device_put(array) if isinstance(array, np.ndarray) else array


def as_argument(value: Numbers, name: str) -> Array | np.ndarray:
    """Convert as `as_floats` does, but leave a value that comes from the host as a NumPy array.

    A jitted function takes its arguments from the host in less time.
    """
    if is_traced(value):
        array = jnp.asarray(value)
        has_own_precision = jnp.issubdtype(array.dtype, jnp.floating) and not array.weak_type
        return array if has_own_precision else array.astype(float)
    if isinstance(value, jax.Array) and value.dtype.kind == "f" and not value.weak_type:
        return value
    try:
        host = np.asarray(value)
    except ValueError:
        raise ValueError(f"{name} has rows of different lengths; pad them to one.") from None
    if host.dtype.kind not in "iuf":
        raise ValueError(f"{name} must be a number or an array of numbers, not {value!r:.60}.")
    if name == "rate":
        warn_if_percent(host, name, above=1.0)
    # Only an array that really is float32 stays so. Anything else gets JAX's default precision.
    dtype = np.float32 if host.dtype == np.float32 and not _is_weak(value) else float
    return np.array(host, jax.dtypes.canonicalize_dtype(dtype), order="C")


def warn_if_percent(values: Any, name: str, *, above: float) -> None:
    """Warn of a decimal a year that is so large that the user most likely meant a percentage."""
    if is_traced(values):
        return
    values = np.asarray(values)
    if len(large := values[(values > above) & (values < np.inf)]):
        # Point the warning at the user's own line: the first frame outside psdjax and Equinox.
        frame, level = inspect.currentframe(), 1
        while frame and frame.f_globals.get("__name__", "").startswith(("psdjax.", "equinox.")):
            frame, level = frame.f_back, level + 1
        warnings.warn(
            f"{name} is {large[0]:g}, which is {large[0]:,.0%} a year. psdjax takes decimals: for "
            f"{large[0]:g}%, give {large[0] / 100:g}.",
            stacklevel=level,
        )


def _is_weak(value: object) -> bool:
    """Return whether this is a weakly typed JAX array, as one made from a Python number is."""
    return isinstance(value, jax.Array) and value.weak_type


def common_dtype(tree: object) -> np.dtype:
    """Return the precision in which to compute with these arrays, warning once about float32."""
    dtypes = [leaf.dtype for leaf in jax.tree.leaves(tree) if eqx.is_inexact_array(leaf)]
    if any(dtype.itemsize < 8 for dtype in dtypes) and not _CHOSEN.get():
        _warn_float32()
    return jax.dtypes.canonicalize_dtype(np.result_type(np.float32, *dtypes))


@functools.cache
def _warn_float32() -> None:
    warnings.warn(
        "psdjax was given float32 numbers, which are good to about four digits of a price. For "
        'float64, run jax.config.update("jax_enable_x64", True) before you build the inputs.',
        stacklevel=5,
    )


def namespace(*trees: object) -> Any:
    """Return `jax.numpy` if any of these arrays is JAX's, and otherwise NumPy.

    Code that is written against the result can be traced, and can also run on the host with
    nothing to compile.
    """
    return jnp if any(isinstance(x, jax.Array) for x in jax.tree.leaves(trees)) else np


def select(condition: Any, where_true: _Tree, where_false: _Tree) -> _Tree:
    """Apply `where` to each pair of arrays in two pytrees of the same structure.

    The last axes of every array must be those of `condition`.
    """
    xp = namespace(condition, where_true, where_false)
    return jax.tree.map(
        lambda a, b: xp.where(xp.broadcast_to(condition, b.shape), a, b), where_true, where_false
    )
