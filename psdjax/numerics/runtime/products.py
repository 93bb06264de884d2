"""Multiply a small square matrix by a wide one, in a loop that XLA fuses and vectorises.

XLA hands each matrix product to a library, which is made for large ones. With sixteen rows, that is
three times slower on a CPU than the sum written out, and on a GPU it is one more kernel.
"""

from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax.custom_derivatives import SymbolicZero
from jaxtyping import Array, Float

from psdjax.numerics.runtime.fusion import stored
from psdjax.numerics.runtime.processors import likely_platform, wants_cpu_loops
from psdjax.numerics.runtime.transposes import linear

_MOST_ROWS = 32  # With more rows than this, the library is quicker.
# A sum over columns is cut into strips of `_STRIP` columns. More than `_MOST_STRIPS` of them would
# compile slowly.
_STRIP, _MOST_STRIPS = 8, 32


def small_product(
    matrix: Float[Array, "... rows rows"], values: Float[Array, "... rows columns"]
) -> Float[Array, "... rows columns"]:
    """Return `matrix @ values`."""
    if matrix.shape[-1] == 1:
        return matrix * values
    if matrix.shape[-1] <= _MOST_ROWS:
        if wants_cpu_loops():
            return _on_cpu(matrix, values)
        if likely_platform() != "cpu":
            return (matrix[..., None] * values[..., None, :, :]).sum(-2)
    return matrix @ values


@jax.custom_jvp
def _on_cpu(matrix: Array, values: Array) -> Array:
    return _written_out(matrix, values)


def _written_out(matrix: Array, values: Array) -> Array:
    """Return `matrix @ values`, as an explicit sum with a term for each column of `matrix`."""
    matrix, values = stored(matrix), stored(values)
    terms = [matrix[..., k, None] * values[..., k, None, :] for k in range(matrix.shape[-1])]
    while len(terms) > 1:  # The terms are added in pairs, so that few additions wait for others.
        terms = [*map(jnp.add, terms[::2], terms[1::2]), *terms[len(terms) // 2 * 2 :]]
    return stored(terms[0])


def _linear_in_values(matrix: Sequence[Array], values: Sequence[Array]) -> list[Array]:
    """Return the product as a linear function of `values`, in the form that `linear` takes."""
    return [_written_out(matrix[0], values[0])]


def _linear_in_values_transposed(
    matrix: Sequence[Array], cotangent: Sequence[Array]
) -> list[Array]:
    return [_written_out(matrix[0].mT, cotangent[0])]


def _linear_in_matrix(values: Sequence[Array], matrix: Sequence[Array]) -> list[Array]:
    """Return the product as a linear function of `matrix`, in the form that `linear` takes."""
    return [_written_out(matrix[0], values[0])]


def _linear_in_matrix_transposed(
    values: Sequence[Array], cotangent: Sequence[Array]
) -> list[Array]:
    """Return `cotangent @ values.T`. Columns are summed in strips, which a CPU vectorises."""
    left, right = stored(cotangent[0])[..., :, None, :], stored(values[0])[..., None, :, :]
    columns = left.shape[-1]
    width = _STRIP if columns % _STRIP == 0 and columns <= _MOST_STRIPS * _STRIP else columns
    strips = [
        left[..., k : k + width] * right[..., k : k + width] for k in range(0, columns, width)
    ]
    return [stored(sum(strips[1:], strips[0])).sum(-1)]


def _on_cpu_jvp(primals: tuple[Array, Array], tangents: tuple[Any, Any]) -> Any:
    """Return the product and its tangent, through linear maps whose transposes are given here.

    JAX would transpose the written-out sum into a separate loop for each of its terms.
    """
    (matrix, values), (matrix_dot, values_dot) = primals, tangents
    product = _on_cpu(matrix, values)
    change = jnp.zeros_like(product)
    if not isinstance(values_dot, SymbolicZero):
        change += linear(
            _linear_in_values, _linear_in_values_transposed, [matrix], [values_dot], [product]
        )[0]
    if not isinstance(matrix_dot, SymbolicZero):
        change += linear(
            _linear_in_matrix, _linear_in_matrix_transposed, [values], [matrix_dot], [product]
        )[0]
    return product, change


_on_cpu.defjvp(_on_cpu_jvp, symbolic_zeros=True)
