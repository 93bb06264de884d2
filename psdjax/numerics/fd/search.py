"""The best control in an interval, at many states at once."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from psdjax.numerics.runtime.jaxprs import held, hoist
from psdjax.numerics.solvers.roots import implicit_root

_CELLS, _REFINEMENTS = 12, 7


def best_shares(score: Callable[[Array], Array], like: Array) -> Array:
    """Where from 0 to 1 each element of `score(shares)` is greatest. Each has a share of its own.

    A scan finds the highest hill, and Newton's method its top, halving where that would stray.
    """

    def slope(shares: Array) -> Array:
        return jax.jvp(score, (shares,), (jnp.ones_like(shares),))[1]

    def comparable(shares: Array) -> Array:
        return jnp.where(jnp.isnan(found := score(shares)), -jnp.inf, found)

    def refine(_: Any, state: tuple[Array, ...]) -> tuple[Array, ...]:
        shares, low, high, _ = state
        rise, bend = jax.jvp(slope, (shares,), (jnp.ones_like(shares),))
        low, high = jnp.where(rise > 0, shares, low), jnp.where(rise < 0, shares, high)
        newton = shares - rise / bend
        is_sound = (bend < 0) & (newton >= low) & (newton <= high)
        is_top = (bend < 0) & (abs(newton - shares) < jnp.finfo(like.dtype).eps ** 0.3)
        return jnp.where(is_sound | is_top, newton, (low + high) / 2), low, high, is_top

    def search() -> tuple[Array, Array]:
        grid = jnp.linspace(0, 1, _CELLS + 1, dtype=like.dtype)
        scores = jax.vmap(lambda share: comparable(jnp.full_like(like, share)))(grid)
        start = grid[scores.argmax(0)]
        bracket = jnp.maximum(start - 1 / _CELLS, 0), jnp.minimum(start + 1 / _CELLS, 1)
        first = start, *bracket, jnp.zeros(like.shape, bool)
        shares, _, _, is_smooth = lax.fori_loop(0, _REFINEMENTS, refine, first)
        shares, is_smooth = jnp.clip(shares, 0, 1), is_smooth & (shares > 0) & (shares < 1)
        # At a smooth top the two scores differ by less than their rounding, so trust the slope.
        is_better = (is_smooth & (abs(shares - start) < 1e-3)) | (
            comparable(shares) > scores.max(0)
        )
        return jnp.where(is_better, shares, start), is_better & is_smooth

    shares, is_top = held(search)
    safe = jnp.where(is_top, shares, 0.5)
    pure, arrays = hoist(lambda x: jnp.where(is_top, slope(x), x), safe)
    return jnp.where(is_top, implicit_root(pure, safe, arrays), shares)
