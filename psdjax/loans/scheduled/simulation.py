"""A scheduled loan by Monte Carlo: a check that shares only the dates and rates with the pricer."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, PRNGKeyArray

from psdjax.loans.contract import Borrower
from psdjax.loans.results import Estimate
from psdjax.loans.scheduled.contract import ScheduledLoan
from psdjax.loans.scheduled.flows import level_of, rate_in_force
from psdjax.loans.scheduled.pricing import Case, each, inputs_of
from psdjax.loans.terms import PAR
from psdjax.numerics.arrays.conversion import Numbers
from psdjax.numerics.runtime.derivatives import without_derivative

_PAIRS_AT_A_TIME = 5000
_MOST_PATHS = 10**9


def simulated_price(
    loan: ScheduledLoan,
    borrower: Borrower,
    rate: Numbers,
    key: PRNGKeyArray,
    *,
    paths: int = 100_000,
) -> Estimate:
    """The price per 100 of a loan with no call, from antithetic paths of the ratio.

    `paths` is rounded up to a multiple of 10,000. Every loan of a batch meets the same shocks. The
    result has no derivatives.
    """
    if not isinstance(loan, ScheduledLoan):
        raise TypeError(f"Only a ScheduledLoan is simulated, not a {type(loan).__name__}.")
    if loan.call_price is not None:
        raise ValueError("A simulation cannot tell when a borrower prepays. Remove the call_price.")
    if not isinstance(paths, int) or not 0 < paths <= _MOST_PATHS:
        raise ValueError(f"paths must be an integer from 1 to {_MOST_PATHS:,}, not {paths!r}.")
    rounds = -(-paths // (2 * _PAIRS_AT_A_TIME))
    return _simulated_price(inputs_of(loan, borrower, rate, None), key, rounds)


@functools.partial(jax.jit, static_argnums=2)
def _simulated_price(inputs: Any, key: Array, rounds: int) -> Estimate:
    def one(case: Case) -> Estimate:
        def moments(key: Array) -> tuple[Array, Array]:
            values = _paths(case, key).mean(0)
            return values.mean(), values.var()

        means, variances = lax.map(moments, jax.random.split(key, rounds))
        variance = (variances.mean() + means.var()) / (rounds * _PAIRS_AT_A_TIME - 1)
        return Estimate(case.status, case.per_100(means.mean()), PAR * jnp.sqrt(variance))

    reason = "A simulated price has no derivatives, since a path's payments jump. Use psd.greeks."
    return without_derivative(functools.partial(each, one), inputs, reason)


def _paths(case: Case, key: Array) -> Array:
    """The discounted payments on pairs of opposite paths. Waivers are averaged, not drawn."""
    loan, borrower, line = case.loan, case.borrower, case.line
    volatility, waiver = borrower.volatility, loan.waiver_probability

    def advance(state: tuple[Array, ...], date: tuple[Array, ...]) -> tuple[Any, None]:
        ratio, margin, alive, paid = state
        key, years, covenant, balance, owed, principal, accrual, base, discount = date
        paid += alive * discount * balance * accrual * (base + margin)
        shock = jax.random.normal(key, (_PAIRS_AT_A_TIME,), ratio.dtype)
        moves = volatility * jnp.sqrt(years) * jnp.stack([shock, -shock])
        ratio *= jnp.exp((borrower.drift - volatility**2 / 2) * years + moves)
        ending = jnp.where(ratio <= covenant, alive * (1 - waiver), 0)
        alive -= ending
        paid += discount * (ending * loan.recovery * owed + alive * principal)
        margin = loan.grid.rates[jax.vmap(jax.vmap(functools.partial(level_of, loan)))(ratio)]
        return (ratio, margin, alive, paid), None

    zero = jnp.zeros((2, _PAIRS_AT_A_TIME), volatility.dtype)
    start = zero + borrower.level, zero + rate_in_force(loan, borrower.level), zero + 1, zero
    dates = (
        jax.random.split(key, loan.schedule.size),
        jnp.diff(jnp.maximum(line.readings, 0), prepend=0),
        *(line.covenants, line.balances, line.owed, line.principal),
        *(line.periods.accruals, line.floored, line.discounts),
    )
    return lax.scan(advance, start, dates)[0][-1]
