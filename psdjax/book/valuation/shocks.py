"""One loan under a shock. It is priced as if its row of the tape had been edited."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jaxtyping import Array

from psdjax import loans
from psdjax.book.schema.fields import VOLATILITIES
from psdjax.loans import Borrower, Curve, Loan, Revolver, ScheduledLoan
from psdjax.loans.scheduled.flows import level_of
from psdjax.loans.scheduled.pricing import AnyLoan
from psdjax.numerics.arrays.declarations import replaced


class Shock(NamedTuple):
    """Cash flow changes by a share of itself. The rest are added."""

    cash_flow: Any
    volatility: Any
    drift: Any
    rate: Any
    base_rate: Any
    recovery: Any


def shocked(
    loan: AnyLoan,
    borrower: Borrower,
    rate: Any,
    revolver: Revolver | None,
    shock: Shock,
    margin_is_stated: Any,
) -> dict[str, Array]:
    """The price, and the value of any revolver, both per 100."""
    level = borrower.level * (1 + shock.cash_flow)
    if isinstance(loan, Loan):
        loan = replaced(loan, grid=replaced(loan.grid, rates=loan.grid.rates + shock.base_rate))
    else:
        level = _snapped(level, loan)
        if loan.current_rate is not None:
            own = loan.grid.rates[level_of(loan, level)]
            loan = replaced(loan, current_rate=jnp.where(margin_is_stated, loan.current_rate, own))
        if loan.base_rate is not None and not isinstance(rate, Curve):  # else it is a past fixing
            loan = replaced(loan, base_rate=loan.base_rate + shock.base_rate)
    loan = replaced(loan, recovery=jnp.clip(loan.recovery + shock.recovery, 0, 1))
    if isinstance(rate, Curve):
        index = rate.zero_rates if rate.index_rates is None else rate.index_rates
        rate = replaced(
            rate, zero_rates=rate.zero_rates + shock.rate, index_rates=index + shock.base_rate
        )
    else:
        rate = rate + shock.rate
    volatility = jnp.clip(borrower.volatility + shock.volatility, *VOLATILITIES)
    case = loan, Borrower(level, borrower.drift + shock.drift, volatility), rate
    found = {"price": loans.price(*case)}
    return (
        found if revolver is None else found | {"revolver": loans.revolver_value(revolver, *case)}
    )


def _snapped(level: Array, loan: ScheduledLoan) -> Array:
    """Round numbers land on a threshold, as 2.4 / 0.8 does on 3. Rounding must not pick a side."""
    marks = jnp.append(loan.grid.thresholds, loan.covenant)
    nearest = marks[jnp.argmin(jnp.abs(marks - level))]
    return jnp.where(
        jnp.abs(nearest - level) < 4 * jnp.finfo(level.dtype).eps * level, nearest, level
    )
