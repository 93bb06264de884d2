"""The engines for a `Loan`: its formula, and finite differences as a second method.

The price is linear in the grid's rates and in the recovery. So its derivative in a tier's rate is
the value of an annuity that is paid in that tier, and its derivative in the recovery is the value
of a payment at default. Any discounted payoff is a sum of those.
"""

import abc
from collections.abc import Sequence
from typing import Any

import jax.numpy as jnp
from jaxtyping import Array

from psdjax.loans.borrowers.abstract import AbstractBorrower
from psdjax.loans.borrowers.geometric import Borrower
from psdjax.loans.borrowers.laws import is_built_in
from psdjax.loans.contracts.continuous_loan import Loan
from psdjax.loans.contracts.payoffs import Party, Payoff
from psdjax.loans.engines.case import AbstractEngine, AnyClaim, Case, Sensitivities
from psdjax.loans.engines.continuous import closed_form, finite_difference
from psdjax.loans.engines.continuous.closed_form import PriceWithSlopes
from psdjax.loans.engines.continuous.flat_terms import FlatTerms, check_discounting, flattened
from psdjax.loans.market.curve import Curve
from psdjax.loans.market.units import PAR
from psdjax.loans.results import Greeks
from psdjax.numerics import FiniteDifference
from psdjax.numerics.arrays.conversion import batch_shape
from psdjax.numerics.runtime.failure import guarded


class ContinuousEngine(AbstractEngine):
    """The base of the engines for a `Loan`. A subclass supplies the price and its gradient."""

    @abc.abstractmethod
    def price(self, terms: FlatTerms) -> Array:
        """Return the price per 100."""

    @abc.abstractmethod
    def value(self, terms: FlatTerms) -> PriceWithSlopes:
        """Return the price with its derivative in each term."""

    def can_value(self, case: Case) -> Array:
        return _terms_of(case).valid

    def values(
        self, case: Case, claims: Sequence[AnyClaim], risk_premium: Array | None = None
    ) -> list[Array]:
        terms = _terms_of(case)
        if risk_premium is not None:
            terms = terms._replace(drift=terms.drift + risk_premium)
        # Nobody can call this loan, so it costs the borrower what it is worth to the lender.
        price: Any = self.price(terms) if any(isinstance(x, Party) for x in claims) else None
        return [price if isinstance(x, Party) else self._value_of(x, terms) for x in claims]

    def sensitivities(
        self, case: Case, *, with_greeks: bool = False, with_payoffs: bool = False
    ) -> Sensitivities:
        terms = _terms_of(case)
        valuation = self.value(terms)
        return Sensitivities(
            price=valuation.price,
            in_spread=valuation.gradient.rate,
            in_rates=valuation.gradient.rate,
            in_base_rate=valuation.d_margin,  # the grid's rates have the base rate in them
            greeks=_as_greeks(valuation),
            value_of=lambda payoff: self._value_of(payoff, terms, valuation),
        )

    def _value_of(
        self, payoff: Any, terms: FlatTerms, known: PriceWithSlopes | None = None
    ) -> Array:
        """Return a payoff's value. `known` is the valuation of `terms`, if the caller has it."""
        changes = {"maturity": payoff.horizon, "rate": payoff.yield_}
        if changes := {name: x for name, x in changes.items() if x is not None}:
            terms = terms._replace(**changes)  # which may take them out of range
            plain = payoff._replace(horizon=None, yield_=None)
            return guarded(lambda terms: self._value_of(plain, terms), terms, ~terms.valid)
        at_default = 0.0 if payoff.on_default is None else payoff.on_default(terms.recovery)
        if not payoff.is_discounted:
            return _undiscounted_mean(payoff, at_default, terms)
        # The gradient has the value per 100 of an annuity in each tier, and of a payment at
        # default.
        gradient = (known or self.value(terms)).gradient
        yearly_amounts = payoff.while_lent + (0.0 if payoff.fees is None else payoff.fees)
        return ((yearly_amounts * gradient.rates).sum() + at_default * gradient.recovery) / PAR


class ClosedForm(ContinuousEngine):
    """The exact formula for a `Loan` (Mjøs, Myklebust and Persson 2011). It takes no settings.

    Example:
        >>> print(f"{psd.price(loan, borrower, 0.04, method=psd.ClosedForm()):.6f}")
        103.610087
    """

    def price(self, terms: FlatTerms) -> Array:
        return closed_form.price(terms)

    def value(self, terms: FlatTerms) -> PriceWithSlopes:
        return closed_form.value(terms)


class _FiniteDifferenceEngine(ContinuousEngine):
    """The engine that values a `Loan` by finite differences."""

    settings: FiniteDifference

    def price(self, terms: FlatTerms) -> Array:
        return finite_difference.price(terms, self.settings)

    def value(self, terms: FlatTerms) -> PriceWithSlopes:
        return finite_difference.value(terms, self.settings)


def continuous_engine(loan: Any, borrower: Any, rate: Any, method: Any) -> AbstractEngine:
    """Return the engine for a user's `method`, or say why the arguments do not fit together."""
    if not isinstance(loan, Loan) or not isinstance(borrower, AbstractBorrower):
        kinds = f"{type(loan).__name__} and {type(borrower).__name__}"
        raise TypeError(f"Expected a Loan and a Borrower, in that order, not {kinds}.")
    if not isinstance(borrower, Borrower) or not is_built_in(borrower):
        kind = type(borrower).__name__
        raise TypeError(f"A Loan's formula is for a Borrower. A {kind} needs a ScheduledLoan.")
    if borrower.default_level is not None or borrower.hazard is not None:
        raise TypeError("A borrower's default_level and hazard need a ScheduledLoan.")
    if isinstance(rate, Curve):
        raise TypeError("A continuously tested Loan takes one rate. A Curve needs a ScheduledLoan.")
    if not isinstance(method, ClosedForm | FiniteDifference | None):
        raise TypeError(
            f"A Loan's method must be ClosedForm() or FiniteDifference(), not {method!r:.40}."
        )
    batch_shape(loan=loan, borrower=borrower, rate=rate)
    check_discounting(loan, rate)
    return _FiniteDifferenceEngine(method) if isinstance(method, FiniteDifference) else ClosedForm()


def _terms_of(case: Case) -> FlatTerms:
    return flattened(case.contract.loan, case.borrower, case.contract.rates)


def _undiscounted_mean(payoff: Payoff, at_default: Any, terms: FlatTerms) -> Array:
    """Return the mean of a payoff that is not discounted, which has a simpler formula."""
    total = jnp.zeros_like(terms.level)
    if payoff.on_default is not None:
        total += at_default * closed_form.default_probability(terms)
    if payoff.while_lent:
        total += payoff.while_lent * closed_form.expected_life(terms)
    return total


def _as_greeks(valuation: PriceWithSlopes) -> Greeks:
    value, gradient, gamma, d_margin = valuation
    return Greeks(
        price=value,
        delta=gradient.level,
        gamma=gamma,
        vega=gradient.volatility,
        rho=gradient.rate,
        theta=-gradient.maturity,
        d_drift=gradient.drift,
        d_covenant=gradient.covenant,
        d_recovery=gradient.recovery,
        d_margin=d_margin,
        d_thresholds=gradient.thresholds,
        d_rates=gradient.rates,
    )
