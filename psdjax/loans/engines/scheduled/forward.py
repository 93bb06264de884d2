"""What is expected on each date: the lender's receipts, and the state that the loan is in.

Both are sums over the chance of each state on each date, which the adjoint gives in one pass.
"""

from typing import TYPE_CHECKING, Any

import jax.numpy as jnp
from jaxtyping import Array

from psdjax.loans.contracts.claims import at_default, first_interest, receipts
from psdjax.loans.contracts.payment_date import Amounts
from psdjax.loans.contracts.timeline import following
from psdjax.loans.engines.scheduled.adjoint import chances
from psdjax.loans.market.units import PAR
from psdjax.loans.results import CashFlows, States

if TYPE_CHECKING:
    from psdjax.loans.engines.scheduled.scheduled_case import ScheduledCase
else:
    ScheduledCase = Any  # its file imports this one


def _expected(odds: Amounts, amounts: dict[str, Array]) -> Array:
    """On each date. A way of ending that the loan lacks has no chance."""
    total = jnp.zeros_like(odds.going_on[:, 0])
    for name, amount in amounts.items():
        if (chance := getattr(odds, name)) is not None:
            total += (chance * amount.reshape(len(amount), -1)).sum(1)
    return total


def _a_date_later(by_date: Array, first: Any) -> Array:
    return jnp.append(first, by_date[:-1])


def cash_flows(case: ScheduledCase) -> CashFlows:
    loan, line, odds = case.loan, case.line, chances(case)
    found = {kind: _expected(odds, amounts) for kind, amounts in receipts(loan, line).items()}
    found["interest"] = _a_date_later(
        found["interest"], first_interest(line, case.margin_in_force())
    )
    found["loss"] = _expected(odds, at_default(loan, line.owed, lambda recovery: 1 - recovery))
    found["balance"] = line.balances * _a_date_later(odds.going_on.sum(1), 1)
    # A loan with no date left is worth par, so that is paid now.
    is_due = case.has_matured() & (jnp.arange(loan.schedule.size) == 0)
    found |= {name: jnp.where(is_due, 1, found[name]) for name in ("balance", "principal")}
    times = jnp.where(line.live, line.periods.times, 0)
    discounts = jnp.where(line.live, line.discounts, 1)
    last = jnp.maximum(line.live.sum() - 1, 0)
    return CashFlows(
        times=jnp.where(line.live, times, times[last]),
        discount_factor=jnp.where(line.live, discounts, discounts[last]),
        **{name: PAR * x for name, x in found.items()},
    )


def states(case: ScheduledCase) -> States:
    loan, line = case.loan, case.line
    if loan.breach_margin is None:  # the state after a waiver is followed only where it pays
        case = case.with_terms(breach_margin=jnp.zeros_like(loan.recovery))
    odds, owing = chances(case), (line.balances > 0).astype(line.balances.dtype)
    runs_on = following(owing)
    defaults = jnp.cumsum(_expected(odds, at_default(loan, owing, jnp.ones_like)))
    in_breach = runs_on * odds.in_breach[:, 0]
    # Those in breach have the lowest ratios of all, so they come out of the worst tiers first.
    from_worst = jnp.cumsum(runs_on[:, None] * odds.going_on[:, ::-1], 1) - in_breach[:, None]
    tiers = jnp.diff(jnp.maximum(from_worst, 0), axis=1, prepend=0)[:, ::-1]
    shares = tiers, in_breach, 1 - tiers.sum(1) - in_breach - defaults, defaults
    times = jnp.where(line.live, line.periods.times, jnp.maximum(line.maturity, 0))
    return States(times, *(jnp.clip(x, 0, 1) for x in shares))
