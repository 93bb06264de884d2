"""What the lender receives, what the borrower pays, and the other claims on a scheduled loan."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array

from psdjax.loans.contracts.payment_date import Amounts
from psdjax.loans.contracts.revolver import Revolver, loss_at_default
from psdjax.loans.contracts.scheduled_loan import ScheduledLoan
from psdjax.loans.contracts.timeline import Timeline, following
from psdjax.loans.market.units import PAR


class Claim(NamedTuple):
    """In today's money, per 1 of today's balance."""

    certain: Array  # whatever happens
    by_date: Amounts  # with a row a date; `going_on` has a column a tier, and the others have one


def claim_to(
    loan: ScheduledLoan,
    certain: Any = 0.0,
    going_on: Any = 0.0,
    prepaid: Any = 0.0,
    defaulted: Any = 0.0,
) -> Claim:
    """Each amount is one number or one for each date. `going_on` may be by date and tier."""
    dtype = loan.covenant.dtype

    def table(amount: Any, columns: int) -> Array:
        amount = jnp.asarray(amount, dtype)
        amount = amount[:, None] if amount.ndim == 1 else amount
        return jnp.broadcast_to(amount, (loan.schedule.size, columns))

    amounts = table(going_on, len(loan.grid.rates)), table(prepaid, 1), table(defaulted, 1)
    return Claim(jnp.asarray(certain, dtype), Amounts(*amounts))


def stacked(claims: Sequence[Claim]) -> Claim:
    """Several claims as one, whose axes are dates, claims and tiers."""
    certain, by_date = zip(*claims, strict=True)
    return Claim(jnp.stack(certain), jax.tree.map(lambda *x: jnp.stack(x, 1), *by_date))


def to_lender(loan: ScheduledLoan, line: Timeline, margin_in_force: Array) -> Claim:
    """A period's interest is counted on the date that sets its margin, from which it is certain."""
    per_rate = line.discounts * line.balances * line.periods.accruals
    principal = line.discounts * line.principal
    margins = following(per_rate)[:, None] * loan.grid.rates[None]
    strike = 0 if loan.call_price is None else loan.call_price / PAR
    return claim_to(
        loan,
        certain=per_rate[0] * (line.floored[0] + margin_in_force),
        going_on=(principal + following(per_rate * line.floored))[:, None] + margins,
        prepaid=principal + line.discounts * following(line.balances) * strike,
        defaulted=line.discounts * line.owed * loan.recovery,
    )


def cost_to_borrower(loan: ScheduledLoan, line: Timeline, lenders: Claim) -> Claim:
    """What the loan costs the borrower, who prepays so as to make it least."""
    if loan.refinancing_cost is None:
        return lenders
    cost = line.discounts * following(line.balances) * loan.refinancing_cost / PAR
    prepaid = lenders.by_date.prepaid + cost[:, None]
    return lenders._replace(by_date=lenders.by_date._replace(prepaid=prepaid))


def to_revolver(loan: ScheduledLoan, line: Timeline, revolver: Revolver, tier: Array) -> Claim:
    """Per 1 undrawn: the fees, starting in this tier, less the loss on what is drawn at default."""
    per_rate, fees = line.discounts * line.periods.accruals, revolver.fees_for(loan.grid)
    lost = loss_at_default(revolver, loan.recovery) * line.discounts
    return claim_to(
        loan,
        certain=per_rate[0] * fees[tier],
        going_on=following(per_rate)[:, None] * fees[None],
        defaulted=jnp.where(line.live, -lost, 0),
    )
