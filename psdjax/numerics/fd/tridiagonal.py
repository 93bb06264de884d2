"""Solve a tridiagonal system.

JAX's own solver serves on accelerators. On a CPU (jaxlib 0.10) it hands a large batch to XLA's
threads and waits for them on one of those very threads, so two such solves at once can hang a
machine of two cores for ever. The Thomas algorithm in a loop has no such wait, and under `vmap` it
takes a batch in vectors.
"""

from typing import Any

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array


def solve(below: Array, centre: Array, above: Array, source: Array) -> Array:
    """Return x such that `below x[i - 1] + centre x[i] + above x[i + 1] = source` in each row i.

    `below[0]` and `above[-1]` must be 0. No rows are swapped, as a diffusion's matrix does not need
    that.
    """

    def applied(x: Array) -> Array:
        return below * jnp.pad(x[:-1], (1, 0)) + centre * x + above * jnp.pad(x[1:], (0, 1))

    def transposed(_: object, y: Array) -> Array:
        return _solve(jnp.pad(above[:-1], (1, 0)), centre, jnp.pad(below[1:], (0, 1)), y)

    return lax.custom_linear_solve(
        applied, source, lambda _, y: _solve(below, centre, above, y), transposed
    )


def _solve(*bands: Array) -> Array:
    return lax.platform_dependent(*bands, cpu=_by_elimination, default=_by_library)


def _by_library(below: Array, centre: Array, above: Array, source: Array) -> Array:
    return lax.linalg.tridiagonal_solve(below, centre, above, source[:, None])[:, 0]


def away_from_zero(pivot: Array) -> Array:
    """Return the pivot, moved away from zero if it is too small to divide by.

    Only one kind of row can have a zero on the diagonal: that of a far end which the state drifts
    out of.
    """
    least = jnp.finfo(pivot.dtype).eps ** 0.5
    return jnp.where(abs(pivot) < least, pivot + 2 * least, pivot)


def _by_elimination(below: Array, centre: Array, above: Array, source: Array) -> Array:
    """Solve by the Thomas algorithm: eliminate down the rows, and substitute back up them."""

    def eliminate(previous: tuple[Array, Array], row: tuple[Array, ...]) -> tuple[Any, Any]:
        below, centre, above, source = row
        scale = 1 / away_from_zero(centre - below * previous[0])
        return (reduced_row := (scale * above, scale * (source - below * previous[1]))), reduced_row

    def substitute(later: Array, row: tuple[Array, Array]) -> tuple[Array, Array]:
        return (unknown := row[1] - row[0] * later), unknown

    zero = jnp.zeros_like(source[0])
    reduced = lax.scan(eliminate, (zero, zero), (below, centre, above, source))[1]
    return lax.scan(substitute, zero, reduced, reverse=True)[1]
