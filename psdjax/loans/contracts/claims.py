"""What the lender receives, what the borrower pays, and the other claims on a scheduled loan."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array

from psdjax.loans.contracts.payment_date import Amounts
from psdjax.loans.contracts.revolver import Revolver, loss_at_default
from psdjax.loans.contracts.scheduled_loan import NO_CALL, ScheduledLoan, recovery_in_breach
from psdjax.loans.contracts.timeline import Timeline, following
from psdjax.loans.market.units import PAR


class Claim(NamedTuple):
    """In today's money, per 1 of today's balance."""

    certain: Array  # whatever happens
    by_date: Amounts  # with a row a date; `going_on` has a column a tier, and the others have one


def claim_to(loan: ScheduledLoan, certain: Any = 0.0, **amounts: Any) -> Claim:
    """The amounts are named as in `Amounts`. Each is one number, or one for each date.

    `going_on` may be by date and tier. All claims on one loan have the same fields.
    """
    dtype, tiers = loan.covenant.dtype, len(loan.grid.rates)
    usual: dict[str, Any] = {"going_on": 0.0, "prepaid": 0.0, "defaulted": 0.0}
    for name, term, otherwise in (
        ("accelerated", loan.breach_recovery, amounts.get("defaulted", 0.0)),
        ("sold", loan.prepayment_rate, amounts.get("prepaid", 0.0)),
        ("on_waiver", loan.waiver_fee, 0.0),
        ("in_breach", loan.breach_margin, 0.0),
    ):
        usual |= {} if term is None else {name: otherwise}

    def table(name: str) -> Array:
        amount = jnp.asarray(amounts.get(name, usual[name]), dtype)
        amount = amount[:, None] if amount.ndim == 1 else amount
        return jnp.broadcast_to(amount, (loan.schedule.size, tiers if name == "going_on" else 1))

    return Claim(jnp.asarray(certain, dtype), Amounts(**{name: table(name) for name in usual}))


def stacked(claims: Sequence[Claim]) -> Claim:
    """Several claims as one, whose axes are dates, claims and tiers."""
    certain, by_date = zip(*claims, strict=True)
    return Claim(jnp.stack(certain), jax.tree.map(lambda *x: jnp.stack(x, 1), *by_date))


def receipts(loan: ScheduledLoan, line: Timeline) -> dict[str, dict[str, Array]]:
    """What the lender is paid: by kind of receipt, and then by what the loan does on a date.

    Nothing is discounted. A period's interest is listed under the date that sets its margin, and is
    paid on the next, whatever happens there. So the first period's is not here.
    """
    accruing, left = following(line.balances * line.periods.accruals), following(line.balances)
    coupons = following(line.expected_base)[:, None] + loan.grid.rates[None]
    strikes = 0 if loan.call_price is None else line.call_prices
    found = {
        "interest": {"going_on": accruing[:, None] * coupons},
        "fees": {},
        "principal": dict.fromkeys(("going_on", "prepaid", "sold"), line.principal),
        "prepayment": {
            "prepaid": left * strikes / PAR,
            "sold": left * jnp.where(line.call_prices < NO_CALL, line.call_prices, PAR) / PAR,
        },
        "recovery": at_default(loan, line.owed, lambda recovery: recovery),
    }
    if loan.breach_margin is not None:
        found["interest"]["in_breach"] = accruing * loan.breach_margin
    if loan.waiver_fee is not None:
        found["fees"]["on_waiver"] = line.owed * loan.waiver_fee
    return found


def at_default(loan: ScheduledLoan, size: Array, share: Callable[[Array], Any]) -> dict[str, Array]:
    """For each way of ending in a recovery, `size` times a share that depends on the recovery."""
    ways = {"defaulted": loan.recovery, "accelerated": recovery_in_breach(loan)}
    return {name: size * share(recovery) for name, recovery in ways.items()}


def first_interest(line: Timeline, margin_in_force: Array) -> Array:
    return line.balances[0] * line.periods.accruals[0] * (line.expected_base[0] + margin_in_force)


def to_lender(loan: ScheduledLoan, line: Timeline, margin_in_force: Array) -> Claim:
    """All the receipts, discounted."""
    total: dict[str, Array] = {}
    for kind, amounts in receipts(loan, line).items():
        discounts = following(line.discounts) if kind == "interest" else line.discounts
        for name, amount in amounts.items():
            today = discounts[:, None] * amount.reshape(len(amount), -1)
            total[name] = total[name] + today if name in total else today
    return claim_to(loan, line.discounts[0] * first_interest(line, margin_in_force), **total)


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
    discounts = jnp.where(line.live, line.discounts, 0)
    return claim_to(
        loan,
        certain=per_rate[0] * fees[tier],
        going_on=following(per_rate)[:, None] * fees[None],
        **at_default(loan, -discounts, lambda recovery: loss_at_default(revolver, recovery)),
    )
