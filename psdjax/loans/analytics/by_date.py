"""A scheduled loan's expected cash flows, and the chance of each of its states, date by date.

Both are sums of amounts times the chance that each amount is paid. A claim that is not discounted
is worth exactly such a sum, and is linear in its amounts. So the gradient of its value in those
amounts gives every chance on every date, from one pass of the engine.
"""

import jax
import jax.numpy as jnp
from jaxtyping import Array

from psdjax.loans.contracts.claims import Due, at_default, claim_to, first_interest, receipts
from psdjax.loans.contracts.timeline import following, preceding
from psdjax.loans.engines.case import Case
from psdjax.loans.market.units import PAR
from psdjax.loans.results import CashFlows, States


def chances_by_date(case: Case, *, as_priced: bool, risk_premium: Array | None = None) -> Due:
    """Return, for one scheduled loan, the chance that each amount of each date is paid.

    Args:
        case: The loan, its borrower and its engine.
        as_priced: Whether to weight each state of the market's spread by its discount factor too,
            which matters only if that spread moves. The expected cash flows need this, so that they
            add up to the price on today's curve.
        risk_premium: If this is given, the chances are the real world's.

    Returns:
        A `Due` that holds a chance in the place of each amount.
    """
    empty_claim = claim_to(case.contract.loan, follows_spread=as_priced)

    def value(amounts: Due) -> Array:
        by_date = amounts._replace(discount=empty_claim.by_date.discount)
        return case.values([empty_claim._replace(by_date=by_date)], risk_premium)[0]

    if risk_premium is None:
        chances: Due = jax.grad(value)(empty_claim.by_date)
        return chances
    # The claim pays nothing, so its value is 0, or else NaN if the engine cannot follow so large a
    # premium. Adding that value to the chances passes the NaN on.
    zero_or_nan, chances = jax.value_and_grad(value)(empty_claim.by_date)
    chances = jax.tree.map(lambda chance: chance + zero_or_nan, chances)
    return chances


def cash_flows_from(case: Case, chances: Due) -> CashFlows:
    """Return one scheduled loan's expected cash flows, given its `chances_by_date`."""
    loan, line = case.contract.loan, case.contract.line
    by_kind = receipts(case.contract, case.borrower.level)
    flows = {kind: _expected(chances, x) for kind, x in by_kind.items()}
    # Interest is paid in arrears, so what one date sets is received on the next.
    flows["interest"] = preceding(
        flows["interest"], first_interest(case.contract, case.borrower.level)
    )
    flows["loss"] = _expected(chances, at_default(loan, line.owed, lambda recovery: 1 - recovery))
    flows["balance"] = line.balances * preceding(chances.amounts.going_on[:, 0], 1)
    # A loan with no date left is worth par, so that is paid now.
    is_due_now = line.has_matured & (jnp.arange(loan.schedule.size) == 0)
    flows |= {name: jnp.where(is_due_now, 1, flows[name]) for name in ("balance", "principal")}
    return CashFlows(
        times=_times(case),
        discount_factor=line.discounts,
        **{name: PAR * x for name, x in flows.items()},
    )


def states_of(case: Case) -> States:
    """Return the chance that one scheduled loan is in each state after each date."""
    loan, line = case.contract.loan, case.contract.line
    # The engine follows the state after a waiver only if the loan has a breach margin, and tells a
    # breach from a failure only if it has a breach recovery. So add whichever term is missing, with
    # a value that changes nothing.
    if loan.breach_margin is None:
        zero = jnp.zeros_like(loan.recovery)
        case = case.with_contract(case.contract.with_terms(breach_margin=zero))
    if loan.breach_recovery is None:
        case = case.with_contract(case.contract.with_terms(breach_recovery=loan.recovery))
    chances = chances_by_date(case, as_priced=False)
    owing = (line.balances > 0).astype(line.balances.dtype)
    still_owing = following(owing)
    defaults = jnp.cumsum(_expected(chances, at_default(loan, owing, jnp.ones_like)))
    in_breach = _expected(chances, {"breach_interest": still_owing})
    # Interest is due in exactly one tier, so its chances are those of the tiers. They include the
    # borrowers in breach, who have the lowest ratios and so are taken out of the worst tiers first.
    from_worst = (
        jnp.cumsum(still_owing[:, None] * chances.interest[:, ::-1], 1) - in_breach[:, None]
    )
    tiers = jnp.diff(jnp.maximum(from_worst, 0), axis=1, prepend=0)[:, ::-1]
    shares = tiers, in_breach, 1 - tiers.sum(1) - in_breach - defaults, defaults
    # A quadrature's weights can take a chance slightly below 0. Such a chance is set to 0, and all
    # are then scaled so that they add up to 1 again.
    tiers, *others = (jnp.maximum(x, 0) for x in shares)
    total = tiers.sum(1) + sum(others)
    accelerated = jnp.clip(jnp.cumsum(_expected(chances, {"accelerated": owing})), 0, others[-1])
    return States(
        _times(case), tiers / total[:, None], *(x / total for x in (*others, accelerated))
    )


def _expected(chances: Due, amounts: dict[str, Array]) -> Array:
    """Return the expected sum of `amounts` on each date. Their names are those of `claim_to`."""
    by_name = chances._asdict() | chances.amounts._asdict()
    total = jnp.zeros_like(chances.interest[:, 0])
    for name, amount in amounts.items():
        # A chance of None means that the loan's terms do not allow that outcome.
        if (chance := by_name[name]) is not None:
            total += (chance * amount.reshape(len(amount), -1)).sum(1)
    return total


def _times(case: Case) -> Array:
    """Return the years to each date. Past maturity the last date is repeated."""
    line = case.contract.line
    return jnp.where(line.live, line.periods.times, jnp.maximum(line.maturity, 0))
