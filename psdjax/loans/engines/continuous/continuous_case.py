"""A `Loan` in the hands of its engine. Nearly every figure follows from the price's gradient."""

from collections.abc import Callable
from typing import Any, ClassVar

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from psdjax.loans.borrowers.abstract import AbstractBorrower
from psdjax.loans.borrowers.geometric import Borrower
from psdjax.loans.contracts.continuous_loan import NEVER_REACHED, Loan
from psdjax.loans.contracts.grid import Grid, GridKind, kind_of
from psdjax.loans.contracts.promise import ContinuousPromise
from psdjax.loans.contracts.revolver import Revolver, loss_at_default
from psdjax.loans.engines.case import AbstractCase, Holding, Path
from psdjax.loans.engines.continuous import closed_form
from psdjax.loans.engines.continuous.closed_form import Valuation
from psdjax.loans.engines.continuous.flat_terms import (
    LOWEST_RATE_TIMES_MATURITY,
    Terms,
    check_discounting,
    flattened,
)
from psdjax.loans.engines.continuous.methods import chosen
from psdjax.loans.market.curve import Curve
from psdjax.loans.market.units import PAR
from psdjax.loans.results import (
    Analysis,
    CashFlows,
    CreditLosses,
    Decomposition,
    Greeks,
    Outlook,
    RateRisk,
    States,
    rate_risk_from,
)
from psdjax.numerics.arrays.conversion import as_floats, batch_shape
from psdjax.numerics.arrays.declarations import inputs_of, replaced
from psdjax.numerics.runtime.failure import guarded
from psdjax.numerics.special import mean_decay


class ContinuousCase(AbstractCase):
    """The closed form is quickest on a whole batch, so most of these methods take one too."""

    is_watched_always: ClassVar[bool] = True

    @classmethod
    def checked(cls, loan: Any, borrower: Any, rate: Any, method: Any) -> tuple[Any, Any]:
        if not isinstance(loan, Loan) or not isinstance(borrower, AbstractBorrower):
            kinds = f"{type(loan).__name__} and {type(borrower).__name__}"
            raise TypeError(f"Expected a Loan and a Borrower, in that order, not {kinds}.")
        if not isinstance(borrower, Borrower):
            kind = type(borrower).__name__
            raise TypeError(f"A Loan's formula is for a Borrower. A {kind} needs a ScheduledLoan.")
        if borrower.default_level is not None or borrower.hazard is not None:
            raise TypeError("A borrower's default_level and hazard need a ScheduledLoan.")
        if isinstance(rate, Curve):
            raise TypeError(
                "A continuously tested Loan takes one rate. A Curve needs a ScheduledLoan."
            )
        rate = as_floats(rate, "rate")
        batch_shape(loan=loan, borrower=borrower, rate=rate)
        check_discounting(loan, rate)
        return rate, chosen(method)

    @classmethod
    def over_batch(cls, fn: Callable[..., Any], inputs: Any, **others: Any) -> Any:
        return fn(cls(*inputs), **others)

    @property
    def _terms(self) -> Terms:
        return flattened(self.loan, self.borrower, self.rates)

    def _where_valid(self, fn: Callable[[Terms], Any]) -> Any:
        terms = self._terms
        return guarded(fn, terms, ~terms.valid)

    def is_valid(self) -> Array:
        return self._terms.valid

    def has_matured(self) -> Array:
        return self._terms.matured

    def accrued_interest(self) -> Array:
        return self._where_valid(lambda terms: jnp.zeros_like(terms.level))

    def margin_in_force(self) -> Array:
        return self._where_valid(lambda terms: terms.current_rate)

    def coupon(self) -> Array:
        return self.margin_in_force()

    def distance_to_default(self) -> Array:
        return self._where_valid(lambda terms: (terms.level - terms.covenant) / terms.volatility)

    def barrier(self, otherwise: Any) -> Array:
        covenant: Array = self.loan.covenant
        return covenant

    def grid_kind(self) -> Array:
        terms = self._terms
        kind = kind_of(*terms.tiers, terms.covenant, terms.current_rate)
        return jnp.where(terms.valid, kind, jnp.int32(GridKind.INVALID))

    def promise(self) -> ContinuousPromise:
        return ContinuousPromise(self._terms.current_rate, self.loan.maturity)

    def price(self) -> Array:
        return self._where_valid(self.method.price)

    def cost_and_price(self) -> tuple[Array, Array]:
        price = self.method.price(self._terms)
        return price, price

    def greeks(self) -> Greeks:
        return _as_greeks(self._where_valid(self.method.value))

    def rate_risk(self, base_moves: Array) -> RateRisk:
        return _rate_risk(self.method.value(self._terms), base_moves)

    def outlook(self, horizon: Array | None = None) -> Outlook:
        case = (
            self if horizon is None else replaced(self, loan=replaced(self.loan, maturity=horizon))
        )
        return case._where_valid(_outlook)

    def revolver_value(self, revolver: Revolver) -> Array:
        return self._revolver_value(self.method.value(self._terms), revolver)

    def _revolver_value(self, valuation: Valuation, revolver: Revolver) -> Array:
        slopes = valuation.gradient  # the price is linear in the rates and in the recovery
        lost = loss_at_default(revolver, self.loan.recovery) * slopes.recovery
        return slopes.rates @ revolver.fees_for(self.loan.grid) - lost

    def decomposition(self, *, splits_grid: bool = True) -> Decomposition:
        parts = self._where_valid(lambda terms: _parts(terms, self.method.value(terms)))
        return replaced(parts, covenant_value=parts.price - self.without_covenant().price())

    def analysis(self, base_moves: Array, revolver: Revolver | None) -> Analysis:
        terms = self._terms
        found = self.method.value(terms)
        undrawn = None if revolver is None else self._revolver_value(found, revolver)
        risk = _rate_risk(found, base_moves)
        soon = self.outlook(jnp.minimum(self.loan.maturity, 1)).default_probability
        parts, greeks = _parts(terms, found), _as_greeks(found)
        return Analysis(parts, greeks, risk, _outlook(terms), undrawn, soon)

    def cash_flows(self) -> CashFlows:
        raise TypeError("A Loan pays continuously. Cash flows by date need a ScheduledLoan.")

    def states(self) -> States:
        raise TypeError("A Loan is watched continuously. States by date need a ScheduledLoan.")

    def credit_losses(
        self, risk_premium: Array, yield_: Array, revolver: Revolver | None
    ) -> CreditLosses:
        drift = inputs_of(self.borrower)["drift"] + risk_premium
        real = replaced(self, borrower=replaced(self.borrower, drift=drift), rates=yield_)

        def by(years: Array) -> tuple[Array, Array]:
            """The chance of default, and the value of 100 that is paid then."""
            case = replaced(real, loan=replaced(real.loan, maturity=years))
            paid = case._where_valid(lambda terms: self.method.value(terms).gradient.recovery)
            return case.outlook().default_probability, paid

        life, recovery = self.loan.maturity, self.loan.recovery
        chances, paid = zip(by(jnp.minimum(life, 1)), by(life), strict=True)
        shares = [1 - recovery] + (
            [] if revolver is None else [loss_at_default(revolver, recovery)]
        )
        return CreditLosses(*chances, *(share * x for share in shares for x in paid))

    def at_horizon(self, path: Path, revolver: Revolver | None) -> Holding:
        """A Brownian bridge gives the chance that the covenant was touched within each step."""
        loan, borrower, step = self.loan, self.borrower, path.horizon / len(path.moves)
        distance, volatility = jnp.log(borrower.level / loan.covenant), borrower.volatility

        def advance(carry: tuple[Array, Array, Array], move: Array) -> tuple[tuple, None]:
            left, moved, survival = carry
            length = jnp.clip(left, 0, step)
            share = length / jnp.where(step > 0, step, 1)  # below 1 in the step with the maturity
            noise = share * move + jnp.sqrt(share * (1 - share)) * path.spare[0]
            trend = borrower.step(length).mean + path.risk_premium * length
            later = moved + trend + volatility * jnp.sqrt(step) * noise
            room = jnp.maximum(distance + moved, 0) * jnp.maximum(distance + later, 0)
            clear = 1 - jnp.exp(-2 * room / (volatility**2 * length))
            return (left - step, later, survival * jnp.where(length > 0, clear, 1)), None

        zero = jnp.zeros_like(distance)
        (_, moved, survival), _ = lax.scan(advance, (loan.maturity, zero, zero + 1), path.moves)
        defaulted = 0.5 * lax.erfc(path.spare[1] * 0.5**0.5) > survival
        aged = replaced(loan, maturity=jnp.maximum(loan.maturity - path.horizon, 0))
        then = replaced(self, loan=aged).with_borrower(level=borrower.level * jnp.exp(moved))
        value = jnp.where(defaulted, PAR * loan.recovery, then.price())
        claim = jnp.where(
            defaulted & (distance > 0), PAR, zero
        )  # one in breach has lost it already
        claims = claim, claim * (1 - loan.recovery)
        if revolver is None:
            return Holding(value, None, *claims)
        lost = PAR * loss_at_default(revolver, loan.recovery)
        return Holding(value, jnp.where(defaulted, -lost, then.revolver_value(revolver)), *claims)

    def without_covenant(self) -> "ContinuousCase":
        never = NEVER_REACHED * jnp.minimum(self.loan.covenant, self.borrower.level)
        return replaced(self, loan=replaced(self.loan, covenant=never))

    def with_spread(self, spread: Array) -> "ContinuousCase":
        return replaced(self, rates=self.rates + spread)

    def lowest_spread(self) -> Array:
        return 0.999 * LOWEST_RATE_TIMES_MATURITY / jnp.maximum(self.loan.maturity, 1) - self.rates

    def with_margin(
        self, extra: Array, *, as_whole_coupon: Array | bool = False
    ) -> "ContinuousCase":
        thresholds, rates = self.loan.grid.thresholds, self.loan.grid.rates
        if as_whole_coupon is True:  # one tier is quicker
            thresholds, rates = thresholds[:0], rates[:1]
        grid = Grid(thresholds, jnp.where(as_whole_coupon, 0, rates) + extra)
        return replaced(self, loan=replaced(self.loan, grid=grid))


def _rate_risk(valuation: Valuation, base_moves: Array) -> RateRisk:
    in_rate = valuation.gradient.rate
    return rate_risk_from(valuation.price, in_rate, in_rate + base_moves * valuation.d_margin)


def _outlook(terms: Terms) -> Outlook:
    defaults = closed_form.default_probability(terms)
    return Outlook(defaults, jnp.zeros_like(defaults), closed_form.expected_life(terms))


def _as_greeks(valuation: Valuation) -> Greeks:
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
        d_thresholds=jnp.moveaxis(gradient.thresholds, 0, -1),
        d_rates=jnp.moveaxis(gradient.rates, 0, -1),
    )


def _parts(terms: Terms, valuation: Valuation) -> Decomposition:
    """The price is linear in the rates, so its derivatives in them give the grid's value."""
    price, current, zero = valuation.price, terms.current_rate, jnp.zeros_like(valuation.price)

    def add_tier(sums: tuple[Array, Array], tier: tuple[Array, Array]) -> tuple[tuple, None]:
        step = tier[0] - current
        worth = step * tier[1]
        return (
            sums[0] + jnp.where(step > 0, worth, 0),
            sums[1] - jnp.where(step > 0, 0, worth),
        ), None

    (ups, downs), _ = lax.scan(add_tier, (zero, zero), (terms.rates, valuation.gradient.rates))
    fixed = price - (ups - downs)
    annuity = terms.maturity * mean_decay(terms.rate * terms.maturity)[0]
    risk_free = PAR * (1 + (current - terms.rate) * annuity)
    grid = ups, downs, ups - downs
    return Decomposition(price, risk_free, risk_free - fixed, fixed, *grid, price, *[zero] * 4)
