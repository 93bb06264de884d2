"""What one loan is worth at a horizon, on paths along which one factor moves every borrower.

A holding is worth the principal and the recovery that it has received, and the clean value of what
is left. Interest is left out, and nothing is discounted. docs/how-to/books.md has the assumptions.
"""

from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, UInt32

from psdjax.loans.analytics.paths import continuous, scheduled
from psdjax.loans.analytics.paths.holding import Holding, Path
from psdjax.loans.borrowers.abstract import AbstractBorrower
from psdjax.loans.contracts.revolver import Revolver
from psdjax.loans.contracts.scheduled_loan import spread_law
from psdjax.loans.engines.choice import Inputs
from psdjax.loans.market.spread import SpreadLaw
from psdjax.numerics.arrays.conversion import OWN_AXES


class FactorPaths(eqx.Module):
    """Some paths: the number of each, and the factor's standard normal move in each equal step."""

    numbers: UInt32[Any, "... paths"] = eqx.field(metadata={OWN_AXES: 1})
    factor: Float[Any, "... steps paths"] = eqx.field(metadata={OWN_AXES: 2})


class Future(NamedTuple):
    """A borrower's own draws depend on the seed, its `number` and the path's, and nothing else."""

    horizon: Any
    correlation: Any
    risk_premium: Any
    seed: Any
    number: Any  # from 1 up, since 0 stands for the market
    spread_correlation: Any = 0.0  # between the factor and the market's spread


def at_horizon(
    loan: Any,
    borrower: AbstractBorrower,
    rate: Any,
    revolver: Revolver | None,
    future: Future,
    paths: FactorPaths,
) -> Holding:
    """For one loan, on each path. At a horizon of 0 this is today's clean value."""
    own = jax.random.wrap_key_data(jnp.stack([future.seed, future.number]), impl="threefry2x32")
    case = Inputs.of(loan, borrower, rate).case()
    walk = continuous if case.contract.is_watched_always else scheduled

    def on_path(number: Array, factor: Array) -> Holding:
        key = jax.random.fold_in(own, number)
        draws = jax.random.normal(key, (len(factor) + 2,), factor.dtype)
        moves = jnp.sqrt(future.correlation) * factor + jnp.sqrt(1 - future.correlation) * draws[2:]
        path = Path(future.horizon, future.risk_premium, moves, draws[:2], key)
        if getattr(loan, "spread_volatility", None) is not None:
            path = path._replace(spread_move=_spread_move(spread_law(loan), future, number, factor))
        return walk.at_horizon(case, path, revolver)

    return jax.vmap(on_path, (0, 1))(paths.numbers, paths.factor)


def _spread_move(law: SpreadLaw, future: Future, path: Array, factor: Array) -> Array:
    """Return the move in the market's spread by the horizon. All loans share its draws."""
    words = jnp.stack([future.seed, jnp.zeros_like(future.seed)])
    key = jax.random.fold_in(jax.random.wrap_key_data(words, impl="threefry2x32"), path)
    # The spread reverts, and so keeps less of the factor's early moves than of its late ones.
    shares_left = jnp.arange(len(factor) - 1, -1, -1, dtype=factor.dtype) / len(factor)
    kept = law.persistence(future.horizon * shares_left)
    with_factor, correlation = kept @ factor / jnp.linalg.norm(kept), future.spread_correlation
    apart = jnp.sqrt(1 - correlation**2) * jax.random.normal(key, (), factor.dtype)
    deviation = law.volatility * jnp.sqrt(law.unit_variance(future.horizon))
    return deviation * (correlation * with_factor + apart)
