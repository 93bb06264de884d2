"""A linear system that links each node of a chain only to the next, solved in linear time.

The unknowns are in this order: those of the first node; then, for each link, its own and those of
the node at its end. The equations are in this order: the conditions on the first node, those of
each link, and the conditions on the last node. So the matrix is a staircase of small blocks, which
de Boor and Weiss (1980) call almost block diagonal.

Elimination goes along the chain. At each link the conditions that have come so far, and the link's
own equations, give the unknowns before its end in terms of those at its end. What is left over is
the set of conditions to carry on.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from psdjax.numerics.runtime.jaxprs import held
from psdjax.numerics.solvers.dense import Linear, eliminated, solve_each_side


def solve_staircase(apply: Linear, right_sides: Float[Array, "k n"], conditions: int) -> Array:
    """Return, for each right side, the x that the linear function `apply` takes to it.

    There are so many `conditions` at each end. A node has twice as many unknowns as that, and so
    has a link.
    """
    at_node, at_link = 2 * conditions, 4 * conditions
    links = (right_sides.shape[1] - at_node) // at_link

    def split(equations: Array) -> tuple[Array, Array, Array]:
        first, middle, last = jnp.split(equations, [conditions, len(equations) - conditions])
        return first, middle.reshape(links, at_link, *equations.shape[1:]), last

    def with_scaled_rows(block: Array) -> Array:
        """Put the identity beside a block, to record how its rows get combined, and scale both."""
        table = jnp.hstack([block, jnp.eye(len(block), dtype=block.dtype)])
        return table / jnp.abs(block).max(1, keepdims=True)

    def across(carried: Array, link: Array) -> tuple[Array, tuple[Array, Array]]:
        block = jnp.vstack([jnp.pad(carried, ((0, 0), (0, at_link))), link])
        table = eliminated(with_scaled_rows(block), at_link)
        on_next, combination = table[:, at_link : 3 * at_node], table[:, 3 * at_node :]
        return on_next[at_link:], (combination, on_next[:at_link])

    def factorise() -> tuple[Array, Array, Array]:
        # No equation reads two unknowns that are two links apart, so one probe serves for all such.
        places = np.arange(right_sides.shape[1]) % (2 * at_link)
        probes = jnp.asarray(places == np.arange(2 * at_link)[:, None], right_sides.dtype)
        first, middle, last = split(jax.vmap(apply, out_axes=1)(probes))
        from_odd = jnp.roll(middle, at_link, -1)
        blocks = jnp.where((np.arange(links) % 2 == 1)[:, None, None], from_odd, middle)
        carried, steps = lax.scan(across, first[:, :at_node], blocks[..., : 3 * at_node])
        last = jnp.roll(last, at_link * (links % 2), -1)[:, :at_node]
        return *steps, eliminated(with_scaled_rows(jnp.vstack([carried, last])), at_node)[
            :, at_node:
        ]

    combinations, on_next, last_inverse = held(factorise)

    def forwards(right_side: Array) -> Array:
        def combine(carried: Array, link: tuple[Array, Array]) -> tuple[Array, Array]:
            combined = _times(link[0], jnp.append(carried, link[1]))
            return combined[at_link:], combined[:at_link]

        def substitute(next_node: Array, link: tuple[Array, Array]) -> tuple[Array, Array]:
            unknowns = link[1] - _times(link[0], next_node)
            return unknowns[:at_node], unknowns

        first, middle, last = split(right_side)
        carried, combined = lax.scan(combine, first, (combinations, middle))
        last_node = _times(last_inverse, jnp.append(carried, last))
        _, unknowns = lax.scan(substitute, last_node, (on_next, combined), reverse=True)
        return jnp.append(unknowns, last_node)

    def backwards(right_side: Array) -> Array:
        return jax.vjp(forwards, jnp.zeros_like(right_side))[1](right_side)[0]

    return solve_each_side(apply, right_sides, forwards, backwards)


def _times(matrix: Array, vector: Array) -> Array:
    return (matrix * vector[None]).sum(1)
