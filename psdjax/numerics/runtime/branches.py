"""Skip work that no element of a batch needs."""

from collections.abc import Callable
from typing import TypeVar

from equinox.internal import unvmap_any, unvmap_max
from jax import lax
from jaxtyping import Array

_Value = TypeVar("_Value")


def if_any(needed: Array, fn: Callable[[_Value], _Value], value: _Value) -> _Value:
    """Return `fn(value)` if `needed` holds for any element, and otherwise `value`.

    The elements include those on the axes that `vmap` hides. Under `vmap` an ordinary `lax.cond`
    runs both its branches. `unvmap_any` gives a predicate with no batch axis, so that only one
    branch is run.
    """
    return lax.cond(unvmap_any(needed), fn, lambda value: value, value)


def largest_in_batch(integer: Array) -> Array:
    """Return an integer's largest value over the axes that `vmap` hides, as one scalar for all."""
    return unvmap_max(integer)
