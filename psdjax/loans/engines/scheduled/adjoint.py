"""Every derivative and every probability, from one pass backward and one forward.

The idea: the induction runs from maturity back to today, so its reverse-mode derivative, the
adjoint, runs from today forward. It gives the price's derivative in all inputs at once. And with
the borrower's choices held, a claim's value is linear in its amounts. So for a claim that is not
discounted, the derivative in the amount for any date and state is the chance of that state. Any
other claim is then a sum of amounts times chances, and needs no pass of its own.
"""

import functools
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array

from psdjax.loans.contracts.claims import DatedClaim, Due, claim_to, to_lender, to_payoff
from psdjax.loans.contracts.payoffs import Party, Payoff
from psdjax.loans.contracts.scheduled_contract import ScheduledContract
from psdjax.loans.contracts.scheduled_loan import has_moving_spread
from psdjax.loans.contracts.timeline import following
from psdjax.loans.engines.case import Case, Sensitivities
from psdjax.loans.engines.scheduled.induction import Induction
from psdjax.loans.engines.scheduled.nodes import Spacing
from psdjax.loans.engines.scheduled.varying_law import induction_for
from psdjax.loans.market.curve import Curve
from psdjax.loans.market.units import PAR
from psdjax.loans.results import Greeks
from psdjax.numerics.arrays.declarations import inputs_of, replaced


def sensitivities(
    case: Case, spacing: Spacing, with_greeks: bool, with_payoffs: bool
) -> Sensitivities:
    """Return one loan's price and what its gradient tells. See `AbstractEngine.sensitivities`."""
    loan, zero = case.contract.loan, jnp.zeros_like(case.borrower.level)
    # This claim pays zero everywhere, so it leaves the price as it is. Its derivative in each
    # amount is the chance that the amount is paid.
    nothing: Any = claim_to(loan)
    no_amounts = nothing.by_date._replace(discount=None) if with_payoffs else None
    inputs: dict[str, Any] = {
        "terms": {"base_rate": loan.base_rate},
        "rates": case.contract.rates,
        "spread": zero,
        "amounts": no_amounts,
        # If the market's spread moves, a state's discount factor is not today's. What 1 in each
        # state is then worth is the price's derivative in an amount that the lender alone is paid.
        "to_lender": no_amounts if has_moving_spread(loan) else None,
    }
    if with_greeks:
        terms = inputs_of(loan) | {"grid": loan.grid}
        inputs |= {"terms": terms, "borrower": case.borrower, "time": zero}

    def induction_at(x: dict[str, Any]) -> Induction:
        terms, ageing = replaced(loan, **x["terms"]), x.get("time", 0.0)
        contract = ScheduledContract.laid_out(terms, x["rates"], ageing).with_spread(x["spread"])
        borrower = x.get("borrower", case.borrower)
        claims: list[Party | DatedClaim] = [Party.LENDER]
        if x["to_lender"] is not None:
            claims = [_with_more(to_lender(contract, borrower.level), x["to_lender"])]
        if with_payoffs:
            claims.append(_with_more(nothing, x["amounts"]))
        return induction_for(contract, borrower, claims, spacing)

    def price_from(induction: Induction, first_test: Any, ratio: Array) -> Array:
        value, *others = induction.today(first_test, ratio)
        if inputs["to_lender"] is not None:  # which is then for each 1 of the balance
            value = PAR * jnp.where(case.contract.line.has_matured, 1, value)
        return sum(others, value)

    def price_at(x: dict[str, Any]) -> tuple[Array, Any]:
        induction = induction_at(x)
        first_test = induction.first_test()
        return price_from(induction, first_test, induction.borrower.level), first_test

    (price, first_test), slopes = jax.value_and_grad(price_at, has_aux=True)(inputs)

    greeks = None
    if with_greeks:
        # Today's ratio enters only the first step, so the rest is not differentiated twice.
        at_ratio = functools.partial(price_from, induction_at(inputs), first_test)
        gamma = jax.jacfwd(jax.jacfwd(at_ratio))(case.borrower.level)
        greeks = _as_greeks(price, gamma, slopes)

    def value_of(payoff: Payoff) -> Array:
        claim = to_payoff(case.contract, case.borrower.level, payoff)
        return _value_by_chances(claim, as_priced if payoff.follows_spread else chances)

    as_priced = chances = slopes["amounts"]
    if slopes["to_lender"] is not None:
        as_priced = _over_discount_factors(slopes["to_lender"], case.contract.line.discounts)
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


def _with_more(claim: DatedClaim, more: Due) -> DatedClaim:
    """Return the claim with these amounts added to its own."""
    amounts = jax.tree.map(jnp.add, claim.by_date._replace(discount=None), more)  # type: ignore[arg-type]
    return claim._replace(by_date=amounts._replace(discount=claim.by_date.discount))


def _over_discount_factors(values: Due, discounts: Array) -> Due:
    """Return what 1 in each state is worth per 100, as a chance: over today's discount factor."""

    def over(discounts: Array, amounts: Any) -> Any:
        whole = PAR * discounts[:, None]
        return jax.tree.map(lambda x: x / jnp.where(whole > 0, whole, 1), amounts)

    in_arrears = over(following(discounts), (values.interest, values.breach_interest))
    return Due(over(discounts, values.amounts), *in_arrears, values.discount)  # type: ignore[call-arg]


def _value_by_chances(claim: DatedClaim, chances: Due) -> Array:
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
