"""Take a `Loan` along one simulated path to a horizon, and value what is left of it."""

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from psdjax.loans.analytics.decomposition import undrawn_value
from psdjax.loans.analytics.paths.holding import Holding, Path
from psdjax.loans.contracts.revolver import Revolver, loss_at_default
from psdjax.loans.engines.case import Case
from psdjax.loans.market.units import PAR


def at_horizon(case: Case, path: Path, revolver: Revolver | None) -> Holding:
    """A Brownian bridge gives the chance that the covenant was touched within each step."""
    loan, borrower, step = case.contract.loan, case.borrower, path.horizon / len(path.moves)
    distance, volatility = jnp.log(borrower.level / loan.covenant), borrower.volatility

    def advance(carry: tuple[Array, Array, Array], move: Array) -> tuple[tuple, None]:
        left, moved, survival = carry
        length = jnp.clip(left, 0, step)
        share = length / jnp.where(step > 0, step, 1)  # below 1 in the step with the maturity
        noise = share * move + jnp.sqrt(share * (1 - share)) * path.spare[0]
        trend = borrower.step(length).mean + path.risk_premium * length
        later = moved + trend + volatility * jnp.sqrt(step) * noise
        room = jnp.maximum(distance + moved, 0) * jnp.maximum(distance + later, 0)
        clear = 1 - jnp.exp(-2 * room / (volatility**2 * length))
        return (left - step, later, survival * jnp.where(length > 0, clear, 1)), None

    zero = jnp.zeros_like(distance)
    (_, moved, survival), _ = lax.scan(advance, (loan.maturity, zero, zero + 1), path.moves)
    defaulted = 0.5 * lax.erfc(path.spare[1] * 0.5**0.5) > survival
    aged = case.contract.with_terms(maturity=jnp.maximum(loan.maturity - path.horizon, 0))
    then = case.with_contract(aged).with_borrower(level=borrower.level * jnp.exp(moved))
    value = jnp.where(defaulted, PAR * loan.recovery, then.price())
    # A loan that is in breach today has lost its claim already.
    claim = jnp.where(defaulted & (distance > 0), PAR, zero)
    claims = claim, claim * (1 - loan.recovery)
    if revolver is None:
        return Holding(value, None, *claims)
    lost = PAR * loss_at_default(revolver, loan.recovery)
    return Holding(value, jnp.where(defaulted, -lost, undrawn_value(then, revolver)), *claims)
