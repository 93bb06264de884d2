"""A `ScheduledLoan` in the hands of its engine. Each figure is the value of some claim on it."""

import functools
from collections.abc import Callable, Sequence
from typing import Any, ClassVar

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from psdjax._status import Result, Status, first_status
from psdjax.loans.borrowers.abstract import AbstractBorrower
from psdjax.loans.contracts import claims
from psdjax.loans.contracts.claims import Claim, claim_to
from psdjax.loans.contracts.grid import Grid, GridKind, kind_of, tier_of
from psdjax.loans.contracts.promise import ScheduledPromise
from psdjax.loans.contracts.revolver import Revolver, loss_at_default
from psdjax.loans.contracts.scheduled_loan import ScheduledLoan, is_valid
from psdjax.loans.contracts.timeline import Timeline, following, lay_out, margin_in_force
from psdjax.loans.engines.case import AbstractCase, Holding, Path
from psdjax.loans.engines.scheduled import ageing, forward, variants
from psdjax.loans.engines.scheduled.adjoint import Adjoint
from psdjax.loans.engines.scheduled.induction import Induction
from psdjax.loans.engines.scheduled.nodes import Quadrature, can_follow, can_hold, first_barrier
from psdjax.loans.market.curve import Curve, Rates
from psdjax.loans.market.units import PAR
from psdjax.loans.results import (
    ONE_YEAR,
    Analysis,
    CashFlows,
    CreditLosses,
    Decomposition,
    Greeks,
    Outlook,
    RateRisk,
    States,
)
from psdjax.numerics.arrays.conversion import as_floats, batch_shape, is_traced
from psdjax.numerics.arrays.declarations import FINITE, NON_NEGATIVE, all_valid, replaced
from psdjax.numerics.solvers.batches import solve_each

Valuer = Callable[[Sequence[Claim]], Array]


class _Answer(Result):
    value: Any


class ScheduledCase(AbstractCase):
    """It has the loan laid out by date, which a search then moves without laying it out again."""

    line: Timeline
    is_watched_always: ClassVar[bool] = False

    def __init__(
        self,
        loan: ScheduledLoan,
        borrower: AbstractBorrower,
        rates: Rates,
        method: Quadrature,
        ageing: Array | float = 0.0,
    ) -> None:
        self.loan, self.borrower, self.rates, self.method = loan, borrower, rates, method
        self.line = lay_out(loan, rates, ageing)

    @classmethod
    def checked(cls, loan: Any, borrower: Any, rate: Any, method: Any) -> tuple[Any, Any]:
        if not isinstance(borrower, AbstractBorrower):
            raise TypeError(f"Expected a Borrower after the loan, not {type(borrower).__name__}.")
        if not isinstance(method, Quadrature | None):
            raise TypeError(f"A ScheduledLoan's method must be Quadrature(), not {method!r:.40}.")
        rates = rate if isinstance(rate, Curve) else as_floats(rate, "rate")
        batch_shape(loan=loan, borrower=borrower, rate=rates)
        barriers = loan.covenant, loan.covenant_steps, borrower.default_level
        if not is_traced(barriers) and not np.all(_in_order(np, *barriers)):
            raise ValueError(
                "A covenant is below the borrower's default_level, so is never tested."
            )
        return rates, method or Quadrature()

    @classmethod
    def over_batch(cls, fn: Callable[..., Any], inputs: Any, **others: Any) -> Any:
        loan, borrower, rate, method = inputs

        def one(loan: Any, borrower: Any, rate: Any, **others: Any) -> _Answer:
            case = cls(loan, borrower, rate, method)
            return _Answer(first_status({Status.INVALID: ~case.is_valid()}), fn(case, **others))

        return solve_each(one, loan=loan, borrower=borrower, rate=rate, **others).value

    def is_valid(self) -> Array:
        sound = all_valid(self.rates) if isinstance(self.rates, Curve) else FINITE.holds(self.rates)
        loan, borrower = self.loan, self.borrower
        sound &= _in_order(jnp, loan.covenant, loan.covenant_steps, borrower.default_level)
        return is_valid(loan) & all_valid(borrower) & can_hold(loan, self.line, borrower) & sound

    def has_matured(self) -> Array:
        return ~self.line.live[0]

    def accrued_interest(self) -> Array:
        return PAR * self.line.periods.accrued * self.coupon()

    def margin_in_force(self) -> Array:
        return margin_in_force(self.loan, self.borrower.level)

    def coupon(self) -> Array:
        return self.line.floored[0] + self.margin_in_force()

    def distance_to_default(self) -> Array:
        return (self.borrower.level - self.barrier(0.0)) / self.borrower.volatility

    def barrier(self, otherwise: Any) -> Array:
        return first_barrier(self.line.covenants[0], self.borrower, otherwise)

    def grid_kind(self) -> Array:
        grid = self.loan.grid
        lowest = jnp.where(self.loan.waiver_probability > 0, 0, self.line.covenants.min())
        if self.borrower.default_level is not None:
            lowest = jnp.maximum(lowest, self.borrower.default_level)
        kind = kind_of(jnp.append(grid.thresholds, 0), grid.rates, lowest, self.margin_in_force())
        return jnp.where(self.is_valid(), kind, jnp.int32(GridKind.INVALID))

    def promise(self) -> ScheduledPromise:
        today = self.margin_in_force(), self.accrued_interest()
        return ScheduledPromise(self.line, *today, self.loan.call_price is not None)

    def lenders_claim(self) -> Claim:
        return claims.to_lender(self.loan, self.line, self.margin_in_force())

    def induction(
        self, wanted: Sequence[Claim] = (), risk_premium: Array | None = None
    ) -> Induction:
        """For these claims, or else the lender's; after the borrower's cost, if that is needed."""
        lenders = self.lenders_claim()
        decides = self.loan.call_price if wanted else self.loan.refinancing_cost
        cost = [] if decides is None else [claims.cost_to_borrower(self.loan, self.line, lenders)]
        stack = claims.stacked([*cost, *(wanted or [lenders])])
        return Induction(self.loan, self.line, self.borrower, stack, self.method, risk_premium)

    def values(
        self, wanted: Sequence[Claim] = (), risk_premium: Array | None = None
    ) -> Float[Array, " claims"]:
        """Those of the claims of `induction`, per 1 of balance."""
        induction = self.induction(wanted, risk_premium)
        return induction.today(induction.first_test(), self.borrower.level)

    def per_100(self, value: Array) -> Array:
        return PAR * jnp.where(self.has_matured(), 1, value)

    def price(self) -> Array:
        return self.per_100(self.values()[-1])

    def cost_and_price(self) -> tuple[Array, Array]:
        found = self.per_100(self.values())
        return found[0], found[-1]

    def greeks(self) -> Greeks:
        return Adjoint(self).greeks()

    def rate_risk(self, base_moves: Array) -> RateRisk:
        return Adjoint(self).rate_risk(base_moves)

    def outlook(self, horizon: Array | None = None) -> Outlook:
        return self._outlook(self.values, horizon)

    def _owing_by(self, horizon: Array | None) -> Array:
        """1 on each date up to a horizon on which anything is owed, and otherwise 0."""
        times = self.line.periods.times
        owing = (self.line.balances > 0).astype(times.dtype)
        if horizon is None:
            return owing
        soon = times <= horizon * (1 + 16 * jnp.finfo(times.dtype).eps)
        return jnp.where(NON_NEGATIVE.holds(horizon), jnp.where(soon, owing, 0), jnp.nan)

    def _outlook(self, values: Valuer, horizon: Array | None) -> Outlook:
        loan, line, times = self.loan, self.line, self.line.periods.times
        within, owing = self._owing_by(horizon), self._owing_by(None)
        in_cash = line if loan.pik is None else lay_out(replaced(loan, pik=None), self.rates)
        lent = in_cash.balances * jnp.diff(times, prepend=0)
        wanted = [
            claim_to(loan, defaulted=within),
            claim_to(loan, prepaid=following(owing)),
            claim_to(loan, certain=lent[0], going_on=following(lent)),
        ]
        defaults, calls, life = values(wanted)[-3:]
        return Outlook(_as_probability(defaults), _as_probability(calls), life)

    def revolver_value(self, revolver: Revolver) -> Array:
        return self._revolver_value(self.values, revolver)

    def _revolver_value(self, values: Valuer, revolver: Revolver) -> Array:
        tier = tier_of(self.loan.grid, self.borrower.level)
        return PAR * values([claims.to_revolver(self.loan, self.line, revolver, tier)])[-1]

    def decomposition(self, *, splits_grid: bool = True) -> Decomposition:
        return variants.decomposition(self, splits_grid)

    def analysis(self, base_moves: Array, revolver: Revolver | None) -> Analysis:
        found = Adjoint(self, with_chances=True)
        return Analysis(
            None,
            found.greeks(),
            found.rate_risk(base_moves),
            self._outlook(found.values, None),
            None if revolver is None else self._revolver_value(found.values, revolver),
            self._outlook(found.values, jnp.full_like(base_moves, ONE_YEAR)).default_probability,
        )

    def cash_flows(self) -> CashFlows:
        return forward.cash_flows(self)

    def states(self) -> States:
        return forward.states(self)

    def credit_losses(
        self, risk_premium: Array, yield_: Array, revolver: Revolver | None
    ) -> CreditLosses:
        loan, line, discounts = self.loan, self.line, self.promise().discounts(yield_)
        horizons = self._owing_by(jnp.full_like(yield_, ONE_YEAR)), self._owing_by(None)
        losses = [(PAR * discounts * line.owed, lambda recovery: 1 - recovery)]
        if revolver is not None:
            losses += [(PAR * discounts, functools.partial(loss_at_default, revolver))]
        wanted = [claim_to(loan, defaulted=within) for within in horizons] + [
            claim_to(loan, **claims.at_default(loan, within * size, share))
            for size, share in losses
            for within in horizons
        ]
        found = self.values(wanted, risk_premium)[-len(wanted) :]
        found = jnp.where(can_follow(loan, line, self.borrower, risk_premium), found, jnp.nan)
        return CreditLosses(*_as_probability(found[:2]), *jnp.maximum(found[2:], 0))

    def at_horizon(self, path: Path, revolver: Revolver | None) -> Holding:
        return ageing.at_horizon(self, path, revolver)

    def with_terms(self, **terms: Any) -> "ScheduledCase":
        """With other values for terms that the timeline does not depend on."""
        return replaced(self, loan=replaced(self.loan, **terms))

    def with_line(self, **by_date: Any) -> "ScheduledCase":
        return replaced(self, line=self.line._replace(**by_date))

    def without_prepayment(self) -> "ScheduledCase":
        terms = "call_price", "call_steps", "call_until", "refinancing_cost", "prepayment_rate"
        return self.with_terms(**dict.fromkeys(terms))

    def without_covenant(self) -> "ScheduledCase":
        return self.with_line(covenants=jnp.zeros_like(self.line.covenants))

    def with_spread(self, spread: Array) -> "ScheduledCase":
        times = jnp.where(self.line.live, self.line.periods.times, 0)
        return self.with_line(discounts=self.line.discounts * jnp.exp(-spread * times))

    def lowest_spread(self) -> Array:
        return jnp.full_like(self.borrower.level, -jnp.inf)

    def with_margin(
        self, extra: Array, *, as_whole_coupon: Array | bool = False
    ) -> "ScheduledCase":
        def kept(rate: Array) -> Array:
            return jnp.where(as_whole_coupon, 0, rate)

        grid = Grid(self.loan.grid.thresholds, kept(self.loan.grid.rates) + extra)
        moved = self.with_terms(grid=grid, current_rate=kept(self.margin_in_force()) + extra)
        bases = self.line.floored, self.line.expected_base
        return moved.with_line(floored=kept(bases[0]), expected_base=kept(bases[1]))


def _in_order(xp: Any, covenant: Any, steps: Any, default_level: Any) -> Any:
    """Whether a falling ratio meets every covenant before the default level."""
    if default_level is None:
        return True
    first, later, level = xp.asarray(covenant), xp.asarray(steps), xp.asarray(default_level)
    lowest = xp.minimum(
        xp.where(first > 0, first, xp.inf),
        xp.where(later > 0, later, xp.inf).min(-1, initial=xp.inf),
    )
    return lowest >= level


def _as_probability(chance: Array) -> Array:
    """The weights of a step ripple, and can take a chance a hair past 0 or 1."""
    return chance + lax.stop_gradient(jnp.clip(chance, 0, 1) - chance)


def within_default_level(loan: ScheduledLoan, borrower: AbstractBorrower) -> ScheduledLoan:
    """For a caller that moves either: a covenant beyond that level is as good as one on it."""
    if (level := borrower.default_level) is None:
        return loan
    covenants = {"covenant": loan.covenant, "covenant_steps": loan.covenant_steps}
    raised = {k: jnp.where((x > 0) & (x < level), level, x) for k, x in covenants.items()}
    return replaced(loan, **raised)
