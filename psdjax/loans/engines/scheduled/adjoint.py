"""Every derivative and every probability, from one pass backward and one forward.

The idea: the induction runs from maturity back to today, so its reverse-mode derivative, the
adjoint, runs from today forward. It gives the price's derivative in all inputs at once. And with
the borrower's choices held, a claim's value is linear in its amounts. So for a claim that is not
discounted, the derivative in the amount for any date and state is the chance of that state. Any
other claim is then a sum of amounts times chances, and needs no pass of its own.
"""

from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array

from psdjax.loans.contracts.claims import Claim, Due, claim_to, to_payoff
from psdjax.loans.contracts.payoffs import Party, Payoff
from psdjax.loans.contracts.scheduled_contract import ScheduledContract
from psdjax.loans.contracts.scheduled_loan import has_moving_spread
from psdjax.loans.contracts.timeline import following
from psdjax.loans.engines.case import Case, Sensitivities
from psdjax.loans.engines.scheduled.induction import Induction
from psdjax.loans.engines.scheduled.nodes import Spacing
from psdjax.loans.market.curve import Curve
from psdjax.loans.results import Greeks
from psdjax.numerics.arrays.declarations import inputs_of, replaced


def sensitivities(
    case: Case, spacing: Spacing, with_greeks: bool, with_payoffs: bool
) -> Sensitivities:
    """Return one loan's price and what its gradient tells. See `AbstractEngine.sensitivities`."""
    loan, zero = case.contract.loan, jnp.zeros_like(case.borrower.level)
    # These claims pay zero everywhere, so they leave the price as it is. The derivative in each
    # amount is the chance that the amount is paid. If the market's spread moves, a second claim
    # counts each state by its discount factor too, as a price does.
    kinds = (False, True)[: with_payoffs * (1 + has_moving_spread(loan))]
    nothing: list[Any] = [claim_to(loan, follows_spread=as_priced) for as_priced in kinds]
    inputs: dict[str, Any] = {
        "terms": {"base_rate": loan.base_rate},
        "rates": case.contract.rates,
        "spread": zero,
        "amounts": [claim.by_date._replace(discount=None) for claim in nothing],
    }
    if with_greeks:
        terms = inputs_of(loan) | {"grid": loan.grid}
        inputs |= {"terms": terms, "borrower": case.borrower, "time": zero}

    def induction_at(x: dict[str, Any]) -> Induction:
        terms, ageing = replaced(loan, **x["terms"]), x.get("time", 0.0)
        contract = ScheduledContract.laid_out(terms, x["rates"], ageing).with_spread(x["spread"])
        claims: list[Party | Claim] = [Party.LENDER]
        for claim, amounts in zip(nothing, x["amounts"], strict=True):
            claims.append(claim._replace(by_date=amounts._replace(discount=claim.by_date.discount)))
        return Induction(contract, x.get("borrower", case.borrower), claims, spacing)

    def price_at(x: dict[str, Any]) -> tuple[Array, Any]:
        induction = induction_at(x)
        first_test = induction.first_test()
        return sum(induction.today(first_test, induction.borrower.level), zero), first_test

    (price, first_test), slopes = jax.value_and_grad(price_at, has_aux=True)(inputs)

    greeks = None
    if with_greeks:
        # Today's ratio enters only the first step, so the rest is not differentiated twice.
        today = induction_at(inputs).today
        gamma = jax.jacfwd(jax.jacfwd(lambda x: today(first_test, x)[0]))(case.borrower.level)
        greeks = _as_greeks(price, gamma, slopes)

    def value_of(payoff: Payoff) -> Array:
        claim = to_payoff(case.contract, case.borrower.level, payoff)
        return _value_by_chances(
            claim, as_priced if payoff.follows_spread else slopes["amounts"][0]
        )

    as_priced: Any = slopes["amounts"][-1] if with_payoffs else None
    in_rates, in_base_rate = slopes["rates"], 0.0
    if isinstance(in_rates, Curve):
        pillars = in_rates.zero_rates, in_rates.index_rates
        in_rates = sum(x.sum() for x in pillars if x is not None)
    if loan.base_rate is not None:  # a floating loan's is a past fixing, and does not move
        is_for_life = 1 if loan.floating is None else 1 - loan.floating
        in_base_rate = is_for_life * slopes["terms"]["base_rate"]
    return Sensitivities(
        price, slopes["spread"], in_rates, in_base_rate, greeks, value_of, as_priced
    )


def _value_by_chances(claim: Claim, chances: Due) -> Array:
    """Return the sum of a claim's amounts, each times its chance and its discount factor."""
    due = claim.by_date
    discounts = jnp.cumprod(jnp.append(claim.first_discount, due.discount[:-1, 0]))

    def by_date(amounts: Any, chances: Any) -> Array:
        products = jax.tree.map(lambda x, chance: (x * chance).sum(1), amounts, chances)
        return jax.tree.reduce(jnp.add, products)

    on_the_date = by_date(due.amounts, chances.amounts)
    in_arrears = by_date(*((x.interest, x.breach_interest) for x in (due, chances)))
    later = (discounts * on_the_date + following(discounts) * in_arrears).sum()
    return claim.first_discount * claim.certain + later


def _as_greeks(price: Array, gamma: Array, slopes: dict[str, Any]) -> Greeks:
    by_input = slopes["terms"] | inputs_of(slopes["borrower"])
    others = {name: x for name, x in by_input.items() if not name.endswith("_until")}
    grid, steps, rates = others.pop("grid"), others.pop("covenant_steps"), slopes["rates"]
    on_curve, in_force = isinstance(rates, Curve), others["current_rate"]
    return Greeks(
        price=price,
        delta=others.pop("level"),
        gamma=gamma,
        vega=others.pop("volatility"),
        rho=rates.zero_rates.sum() if on_curve else rates,
        theta=slopes["time"],
        d_drift=others.pop("drift", None),
        d_covenant=others.pop("covenant") + steps.sum(),
        d_recovery=others.pop("recovery"),
        d_margin=grid.rates.sum() + (0 if in_force is None else in_force),
        d_thresholds=grid.thresholds,
        d_rates=grid.rates,
        d_covenant_steps=steps,
        d_zero_rates=rates.zero_rates if on_curve else None,
        d_index_rates=rates.index_rates if on_curve else None,
        others=others,
    )
