"""Histories of market data, which have a row for each firm and time along the last axis."""

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from psdjax.numerics.arrays.conversion import OWN_AXES, Numbers, as_floats


class Series(eqx.Module):
    """A history of values, whose last axis is time and is not part of the batch.

    The values are not checked here. A firm with bad data gets a failed status, and stops no other.
    """

    values: Float[Array, "... dates"] = eqx.field(metadata={OWN_AXES: 1})


def series(values: Numbers, name: str, *, least: int) -> Series:
    """Return `values` as a `Series`. Raise if it has fewer than `least` dates."""
    array = as_floats(values, name)
    if array.ndim < 1 or array.shape[-1] < least:
        raise ValueError(
            f"{name} needs {least} or more dates along its last axis, but has shape {array.shape}."
        )
    return Series(array)


def alongside(history: Series, values: Numbers, name: str) -> Series:
    """Return `values` as a `Series` that broadcasts with `history`.

    If `values` has as many axes as the history, it has a value for each date. Otherwise it has one
    for each firm, which serves for all dates.
    """
    array, shape = as_floats(values, name), history.values.shape
    if array.ndim != len(shape):
        return Series(jnp.expand_dims(array, -1))
    if array.shape[-1] not in (1, shape[-1]):
        raise ValueError(f"{name} has {array.shape[-1]} dates, where the history has {shape[-1]}.")
    return Series(array)


def yearly(periods_per_year: float | int) -> float:
    """Return the number of periods in a year as a float. Raise unless it is positive and finite."""
    if not 0 < periods_per_year < np.inf:
        raise ValueError(f"periods_per_year must be positive, not {periods_per_year!r}.")
    return float(periods_per_year)
