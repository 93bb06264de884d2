"""Every derivative and every probability, from one pass backward and one forward.

The idea: the induction runs from maturity back to today, so its reverse-mode derivative, the
adjoint, runs from today forward. It gives the price's derivative in all inputs at once. And with
the borrower's choices held, the price is linear in what the lender is paid, so its derivative in
the amount for any date and state is the chance of that state. Any other claim is then a sum of
amounts times chances, and needs no pass of its own.
"""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from psdjax.loans.contracts.claims import Claim, claim_to
from psdjax.loans.contracts.payment_date import Amounts
from psdjax.loans.market.curve import Curve
from psdjax.loans.market.units import PAR
from psdjax.loans.results import Greeks, RateRisk, rate_risk_from
from psdjax.numerics.arrays.declarations import inputs_of, replaced

if TYPE_CHECKING:
    from psdjax.loans.engines.scheduled.scheduled_case import ScheduledCase
else:
    ScheduledCase = Any  # its file imports this one


class Adjoint:
    """One loan's price and its gradient. Whatever is left unread is never computed."""

    def __init__(self, case: ScheduledCase, *, with_chances: bool = False) -> None:
        loan, zero = case.loan, jnp.zeros_like(case.borrower.level)
        inputs = {
            "terms": inputs_of(loan) | {"grid": loan.grid},
            "borrower": case.borrower,
            "rates": case.rates,
            "time": zero,
            "spread": zero,
            "extra": claim_to(loan) if with_chances else None,  # nothing more for the lender
        }

        def price(x: dict[str, Any]) -> tuple[Array, Any]:
            terms = replaced(loan, **x["terms"])
            moved = type(case)(terms, x["borrower"], x["rates"], case.method, x["time"])
            induction = _induction(moved.with_spread(x["spread"]), x["extra"])
            test = induction.first_test()
            return moved.per_100(induction.today(test, x["borrower"].level)[-1]), test

        self.case, self.extra = case, inputs["extra"]
        (self.price, self.test), self.slopes = jax.value_and_grad(price, has_aux=True)(inputs)

    def values(self, claims: Sequence[Claim]) -> Float[Array, " claims"]:
        """As `ScheduledCase.values` would give them. It needs `with_chances`."""

        def value(claim: Claim) -> Array:
            products = jax.tree.map(lambda a, b: (a * b).sum(), claim, self.slopes["extra"])
            return jax.tree.reduce(jnp.add, products) / PAR

        return jnp.stack([value(claim) for claim in claims])

    def _gamma(self) -> Array:
        """Today's ratio enters only the first step, so the rest is not differentiated twice."""
        induction, level = _induction(self.case, self.extra), self.case.borrower.level

        def price(ratio: Array) -> Array:
            return self.case.per_100(induction.today(self.test, ratio)[-1])

        return jax.jacfwd(jax.jacfwd(price))(level)

    def greeks(self) -> Greeks:
        slopes = self.slopes["terms"] | inputs_of(self.slopes["borrower"])
        others = {name: x for name, x in slopes.items() if not name.endswith("_until")}
        grid, steps, rates = others.pop("grid"), others.pop("covenant_steps"), self.slopes["rates"]
        on_curve = isinstance(rates, Curve)
        in_force = others["current_rate"]
        return Greeks(
            price=self.price,
            delta=others.pop("level"),
            gamma=self._gamma(),
            vega=others.pop("volatility"),
            rho=rates.zero_rates.sum() if on_curve else rates,
            theta=self.slopes["time"],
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

    def rate_risk(self, base_moves: Array) -> RateRisk:
        loan, in_rate = self.case.loan, self.slopes["rates"]
        if isinstance(in_rate, Curve):
            in_rate = sum(
                x.sum() for x in (in_rate.zero_rates, in_rate.index_rates) if x is not None
            )
        if loan.base_rate is not None:  # a floating loan's is a past fixing, and does not move
            for_life = 1 if loan.floating is None else 1 - loan.floating
            in_rate += base_moves * for_life * self.slopes["terms"]["base_rate"]
        return rate_risk_from(self.price, self.slopes["spread"], in_rate)


def chances(case: ScheduledCase) -> Amounts:
    """Of each thing that the loan may do on each date. `going_on` has a column for each tier."""

    def value(claim: Claim) -> Array:
        return case.values([claim])[-1]

    slopes = jax.grad(value)(claim_to(case.loan)).by_date
    return jax.tree.map(lambda x: jnp.where(case.line.live[:, None], x, 0), slopes)


def _induction(case: ScheduledCase, extra: Claim | None) -> Any:
    if extra is None:
        return case.induction()
    return case.induction([jax.tree.map(jnp.add, case.lenders_claim(), extra)])
