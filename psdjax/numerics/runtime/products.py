"""The product of a small square matrix and a wide one, as a loop that XLA fuses and vectorises.

XLA hands each matrix product to a library, which is made for large ones. With sixteen rows, that is
six times slower on a CPU than the sum written out, and on a GPU it is one more kernel.
"""

from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax.custom_derivatives import SymbolicZero
from jaxtyping import Array, Float

from psdjax.numerics.runtime.fusion import stored
from psdjax.numerics.runtime.transposes import linear


@jax.custom_jvp
def small_product(
    matrix: Float[Array, "... rows rows"], values: Float[Array, "... rows columns"]
) -> Float[Array, "... rows columns"]:
    """Return `matrix @ values`."""
    return _written_out([matrix], [values])[0]


def _written_out(fixed: Sequence[Array], linear_in: Sequence[Array]) -> list[Array]:
    matrix, values = stored(fixed[0]), stored(linear_in[0])
    terms = [matrix[..., k, None] * values[..., k, None, :] for k in range(matrix.shape[-1])]
    while len(terms) > 1:  # in pairs, so that few additions wait for others
        terms = [*map(jnp.add, terms[::2], terms[1::2]), *terms[len(terms) // 2 * 2 :]]
    return [stored(terms[0])]


def _transposed(fixed: Sequence[Array], cotangents: Sequence[Array]) -> list[Array]:
    return _written_out([fixed[0].mT], cotangents)


def _small_product_jvp(primals: tuple[Array, Array], tangents: tuple[Any, Any]) -> Any:
    """JAX would transpose the sum into a loop for each of its terms, so that is done by hand."""
    (matrix, values), (matrix_dot, values_dot) = primals, tangents
    product = small_product(matrix, values)
    change = jnp.zeros_like(product)
    if not isinstance(values_dot, SymbolicZero):
        change += linear(_written_out, _transposed, [matrix], [values_dot], [product])[0]
    if not isinstance(matrix_dot, SymbolicZero):
        change += matrix_dot @ values
    return product, change


small_product.defjvp(_small_product_jvp, symbolic_zeros=True)
