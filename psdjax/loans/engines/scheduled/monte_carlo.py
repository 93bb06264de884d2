"""A scheduled loan by simulation. It shares the contract with the quadrature, and no method."""

import functools

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from psdjax.loans.contracts.grid import tier_of
from psdjax.loans.contracts.payment_date import OUTLASTS, Amounts, settle
from psdjax.loans.engines.scheduled.scheduled_case import ScheduledCase
from psdjax.loans.market.units import PAR

PATHS_AT_A_TIME = 10_000
_PAIRS = PATHS_AT_A_TIME // 2


def price_and_error(case: ScheduledCase, key: Array, rounds: int) -> tuple[Array, Array]:
    def moments(key: Array) -> tuple[Array, Array]:
        values = _paths(case, key).mean(0)
        return values.mean(), values.var()

    means, variances = lax.map(moments, jax.random.split(key, rounds))
    variance = (variances.mean() + means.var()) / (rounds * _PAIRS - 1)
    return case.per_100(means.mean()), PAR * jnp.sqrt(variance)


def _paths(case: ScheduledCase, key: Array) -> Array:
    """The discounted payments on pairs of opposite paths. Waivers are averaged, not drawn."""
    loan, borrower, line, claim = case.loan, case.borrower, case.line, case.lenders_claim()

    def advance(state: tuple, date: tuple) -> tuple[tuple, None]:
        (ratio, alive, paid), (key, years, covenant, (going_on, _, defaulted)) = state, date
        shock = jax.random.normal(key, (_PAIRS,), ratio.dtype)
        ratio = borrower.sample(ratio, years, jnp.stack([shock, -shock]))
        tier = jax.vmap(jax.vmap(functools.partial(tier_of, loan.grid)))(ratio)
        test = {"in_breach": ratio <= covenant, "waived": loan.waiver_probability}
        paid += alive * settle(Amounts(going_on[tier], 0.0, defaulted[0]), **test)
        return (ratio, alive * settle(OUTLASTS, **test), paid), None

    zero = jnp.zeros((2, _PAIRS), borrower.level.dtype)
    years = jnp.diff(jnp.maximum(line.readings, 0), prepend=0)
    dates = jax.random.split(key, loan.schedule.size), years, line.covenants, claim.by_date
    return lax.scan(advance, (zero + borrower.level, zero + 1, zero + claim.certain), dates)[0][-1]
