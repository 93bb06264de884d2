"""What is expected on each date: the lender's receipts, and the state that the loan is in.

Both are sums over the chance of each state on each date. A claim that is not discounted is worth
its amounts times those chances, so its gradient in the amounts gives them all in one pass.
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

    If the market's spread moves, chances `as_priced` count each state by its discount factor too.
    The expected cash flows need those, so that they add up to the price on today's curve.
    With a `risk_premium` they are the real world's chances.
    """
    nothing = claim_to(case.contract.loan, follows_spread=as_priced)

    def value(amounts: Due) -> Array:
        by_date = amounts._replace(discount=nothing.by_date.discount)
        return case.values([nothing._replace(by_date=by_date)], risk_premium)[0]

    if risk_premium is None:
        chances: Due = jax.grad(value)(nothing.by_date)
        return chances
    # The value is nil, or else NaN if the engine cannot follow so large a premium.
    nil, chances = jax.value_and_grad(value)(nothing.by_date)
    chances = jax.tree.map(lambda chance: chance + nil, chances)
    return chances


def cash_flows_from(case: Case, chances: Due) -> CashFlows:
    """Return one scheduled loan's expected cash flows, given its `chances_by_date`."""
    loan, line = case.contract.loan, case.contract.line
    by_kind = receipts(case.contract, case.borrower.level)
    flows = {kind: _expected(chances, x) for kind, x in by_kind.items()}
    flows["interest"] = preceding(
        flows["interest"], first_interest(case.contract, case.borrower.level)
    )
    flows["loss"] = _expected(chances, at_default(loan, line.owed, lambda recovery: 1 - recovery))
    flows["balance"] = line.balances * preceding(chances.amounts.going_on[:, 0], 1)
    # A loan with no date left is worth par, so that is paid now.
    is_due = line.has_matured & (jnp.arange(loan.schedule.size) == 0)
    flows |= {name: jnp.where(is_due, 1, flows[name]) for name in ("balance", "principal")}
    return CashFlows(
        times=_times(case),
        discount_factor=line.discounts,
        **{name: PAR * x for name, x in flows.items()},
    )


def states_of(case: Case) -> States:
    """Return the chance that one scheduled loan is in each state after each date."""
    loan, line = case.contract.loan, case.contract.line
    if loan.breach_margin is None:  # the state after a waiver is followed only where it pays
        nil = jnp.zeros_like(loan.recovery)
        case = case.with_contract(case.contract.with_terms(breach_margin=nil))
    if loan.breach_recovery is None:  # and a breach is told from a failure only by this term
        case = case.with_contract(case.contract.with_terms(breach_recovery=loan.recovery))
    chances = chances_by_date(case, as_priced=False)
    owing = (line.balances > 0).astype(line.balances.dtype)
    runs_on = following(owing)
    defaults = jnp.cumsum(_expected(chances, at_default(loan, owing, jnp.ones_like)))
    in_breach = _expected(chances, {"breach_interest": runs_on})
    # Those in breach have the lowest ratios of all, so they come out of the worst tiers first.
    from_worst = jnp.cumsum(runs_on[:, None] * chances.interest[:, ::-1], 1) - in_breach[:, None]
    tiers = jnp.diff(jnp.maximum(from_worst, 0), axis=1, prepend=0)[:, ::-1]
    shares = tiers, in_breach, 1 - tiers.sum(1) - in_breach - defaults, defaults
    # A quadrature's weights can take a chance a hair below 0. The rest then make up for it.
    tiers, *others = (jnp.maximum(x, 0) for x in shares)
    total = tiers.sum(1) + sum(others)
    by_breach = jnp.clip(jnp.cumsum(_expected(chances, {"accelerated": owing})), 0, others[-1])
    return States(_times(case), tiers / total[:, None], *(x / total for x in (*others, by_breach)))


def _expected(chances: Due, amounts: dict[str, Array]) -> Array:
    """Return the mean of some amounts on each date. They are named as `claim_to` takes them."""
    by_name = chances._asdict() | chances.amounts._asdict()
    total = jnp.zeros_like(chances.interest[:, 0])
    for name, amount in amounts.items():
        if (chance := by_name[name]) is not None:  # else the loan cannot end in that way
            total += (chance * amount.reshape(len(amount), -1)).sum(1)
    return total


def _times(case: Case) -> Array:
    """Return the years to each date. Past maturity the last date is repeated."""
    line = case.contract.line
    return jnp.where(line.live, line.periods.times, jnp.maximum(line.maturity, 0))
