"""A solution between its nodes."""

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float


class Curve(eqx.Module):
    """One function, as a quintic in each cell through the value and two derivatives at its ends.

    Its methods take states of any shape, and give NaN outside the nodes.
    """

    nodes: Float[Array, "... nodes"]
    values: Float[Array, "... nodes"]
    slopes: Float[Array, "... nodes"]
    curvatures: Float[Array, "... cells 2"]  # at each end of each cell, since they may jump
    errors: Float[Array, "... nodes"]

    def _locate(self, x: ArrayLike) -> tuple[Array, Array, Array]:
        """The cell that holds x, its width, and how far along it x is."""
        if self.nodes.ndim != 1:
            raise ValueError("This is a batch of curves; evaluate it under jax.vmap.")
        x = jnp.asarray(x, self.nodes.dtype)
        last = jnp.sum(self.nodes < self.nodes[-1], dtype=jnp.int32) - 1
        cell = jnp.clip(jnp.searchsorted(self.nodes, x, "right", method="compare_all") - 1, 0, last)
        width = self.nodes[cell + 1] - self.nodes[cell]
        outside = jnp.where((x < self.nodes[0]) | (x > self.nodes[-1]), jnp.nan, 1)
        return cell, width, (x - self.nodes[cell]) / width * outside

    def __call__(self, x: ArrayLike) -> Array:
        cell, h, t = self._locate(x)

        def from_end(end: int, t: Array, h: Array) -> Array:
            u, slope = self.values[cell + end], h * self.slopes[cell + end]
            curvature = h * h * self.curvatures[cell, end]
            return (1 - t) ** 3 * (
                u + t * (3 * u + slope + t * (6 * u + 3 * slope + curvature / 2))
            )

        return from_end(0, t, h) + from_end(1, 1 - t, -h)

    def slope(self, x: ArrayLike) -> Array:
        x = jnp.asarray(x, self.nodes.dtype)
        return jax.jvp(self.__call__, (x,), (jnp.ones_like(x),))[1]

    def error(self, x: ArrayLike) -> Array:
        """An estimate of the absolute error: that of the nearest nodes, and of interpolating."""
        cell, h, t = self._locate(x)
        # This is how far the quintic is from the cubic, which is the far rougher of the two.
        bend = (self.curvatures[cell].sum(-1) * h - 2 * jnp.diff(self.slopes)[cell]) * h
        gap = jnp.abs(bend) * (t * (1 - t)) ** 2 / 4
        return jnp.maximum(self.errors[cell], self.errors[cell + 1]) + gap / 100
