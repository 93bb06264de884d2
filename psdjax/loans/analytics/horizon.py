"""The value of one loan at a future horizon, on each path of a one-factor simulation.

This is the model behind a book's loss distribution. In each step, a borrower's shock mixes a factor
that all borrowers share with a draw of its own. `paths/` then takes the loan along the path.

A holding is worth the principal and the recovery that it has received, plus the clean value of what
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
    """A set of simulated paths of the common factor.

    Attributes:
        numbers: The number of each path, from which the other draws on that path are seeded.
        factor: The factor's standard normal move in each of the equal steps up to the horizon.
    """

    numbers: UInt32[Any, "... paths"] = eqx.field(metadata={OWN_AXES: 1})
    factor: Float[Any, "... steps paths"] = eqx.field(metadata={OWN_AXES: 2})


class Future(NamedTuple):
    """The settings of a simulation, for one borrower.

    A borrower's own draws depend only on the seed, the borrower's `number` and the path's number.
    So all the loans of one borrower see the same path, wherever they are in the book.
    """

    horizon: Any  # The years from today to the horizon.
    correlation: Any  # The correlation between any two borrowers' shocks.
    risk_premium: Any  # What is added to the ratio's growth a year, up to the horizon.
    seed: Any
    number: Any  # The borrower's number, from 1 up, since 0 stands for the market.
    spread_correlation: Any = 0.0  # The correlation of the factor with the market's spread.


def at_horizon(
    loan: Any,
    borrower: AbstractBorrower,
    rate: Any,
    revolver: Revolver | None,
    future: Future,
    paths: FactorPaths,
) -> Holding:
    """Return what the lender holds of one loan at the horizon, on each of `paths`.

    At a horizon of 0 this is today's clean value.
    """
    borrower_key = jax.random.wrap_key_data(
        jnp.stack([future.seed, future.number]), impl="threefry2x32"
    )
    case = Inputs.of(loan, borrower, rate).case()
    path_module = continuous if case.contract.is_watched_always else scheduled

    def on_path(number: Array, factor: Array) -> Holding:
        key = jax.random.fold_in(borrower_key, number)
        # The first two draws become `Path.spare`, and the rest are the borrower's own shocks.
        draws = jax.random.normal(key, (len(factor) + 2,), factor.dtype)
        moves = jnp.sqrt(future.correlation) * factor + jnp.sqrt(1 - future.correlation) * draws[2:]
        path = Path(future.horizon, future.risk_premium, moves, draws[:2], key)
        if getattr(loan, "spread_volatility", None) is not None:
            path = path._replace(spread_move=_spread_move(spread_law(loan), future, number, factor))
        return path_module.at_horizon(case, path, revolver)

    return jax.vmap(on_path, (0, 1))(paths.numbers, paths.factor)


def _spread_move(law: SpreadLaw, future: Future, path_number: Array, factor: Array) -> Array:
    """Return the move in the market's spread by the horizon. All loans share its draws."""
    key_data = jnp.stack([future.seed, jnp.zeros_like(future.seed)])
    key = jax.random.fold_in(jax.random.wrap_key_data(key_data, impl="threefry2x32"), path_number)
    # The spread reverts, and so keeps less of the factor's early moves than of its late ones.
    shares_left = jnp.arange(len(factor) - 1, -1, -1, dtype=factor.dtype) / len(factor)
    weights = law.persistence(future.horizon * shares_left)
    # Dividing by the norm makes the factor's weighted sum standard normal again.
    factor_shock, correlation = (
        weights @ factor / jnp.linalg.norm(weights),
        future.spread_correlation,
    )
    independent_part = jnp.sqrt(1 - correlation**2) * jax.random.normal(key, (), factor.dtype)
    deviation = law.volatility * jnp.sqrt(law.unit_variance(future.horizon))
    return deviation * (correlation * factor_shock + independent_part)
