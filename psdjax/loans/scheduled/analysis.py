"""Where a scheduled loan's value comes from, and how the loan is likely to end."""

from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array

from psdjax.loans import closed_form
from psdjax.loans.contract import Grid, Loan
from psdjax.loans.curve import growth
from psdjax.loans.results import Decomposition, GridKind, Outlook, kind_of
from psdjax.loans.scheduled import flows
from psdjax.loans.scheduled.flows import Claim, following
from psdjax.loans.scheduled.induction import Quadrature, without_chance
from psdjax.loans.scheduled.pricing import Case, each
from psdjax.loans.terms import PAR, lay_out
from psdjax.numerics.arrays.declarations import NON_NEGATIVE
from psdjax.numerics.runtime.failure import guarded

_CHECK = 1.5  # times as fine as the price, whose error is then about ten times the check's
_LEAST_ERROR = 1e-4  # per 100, at the default refinement: the two can agree by chance


@jax.jit
def decompose(*inputs: Any) -> Decomposition:
    return each(_decompose, inputs)


def _decompose(case: Case) -> Decomposition:
    loan, fine = case.loan, case.method.refinement
    now, price = flows.rate_in_force(loan, case.borrower.level), case.price()
    flat = case.with_terms(grid=Grid(loan.grid.thresholds[:0], now[None]), current_rate=now)
    raised = Grid(loan.grid.thresholds, jnp.where(loan.grid.rates > now, loan.grid.rates, now))
    fixed, risk_free = flat.price(), _risk_free_price(flat)
    ups = case.with_terms(grid=raised, current_rate=now).price() - fixed

    uncalled = case.with_terms(call_price=None, refinancing_cost=None)
    kept = price if loan.call_price is None else uncalled.price()
    continuous, tested = _plain_prices(uncalled)
    check = case._replace(method=Quadrature(fine * _CHECK if fine * _CHECK <= 8 else fine / _CHECK))
    error = 1.5 * jnp.abs(check.price() - price) + _LEAST_ERROR / fine**2
    return Decomposition(
        price=price,
        risk_free_price=risk_free,
        default_cost=risk_free - fixed,
        fixed_rate_price=fixed,
        step_ups=ups,
        step_downs=ups - (price - fixed),
        grid_value=price - fixed,
        continuous_price=continuous,
        testing_value=tested - continuous,
        terms_value=kept - tested,
        call_value=price - kept,
        error=jax.lax.stop_gradient(jnp.where(case.matured, 0, error)),
    )


def _risk_free_price(case: Case) -> Array:
    claims, live = case.claims(), case.line.live
    nothing = jnp.zeros(len(claims), case.borrower.level.dtype)
    values = without_chance(case.loan, claims, case.borrower.level, live & False, live, nothing)
    return case.per_100(claims[-1].certain + values[-1])


def _plain_prices(case: Case) -> tuple[Array, Array]:
    """A bullet with the grid and the first covenant at flat rates: watched always, and on dates."""
    loan, line = case.loan, case.line
    times, maturity = line.periods.times, jnp.where(case.matured, 1, line.maturity)
    lengths = jnp.where(line.live, jnp.diff(times, prepend=0), 0)
    rate = growth(case.rates, maturity[None])[0] / maturity
    base = jnp.full_like(times, lengths @ line.floored / maturity)

    paper = Loan(
        Grid(loan.grid.thresholds, loan.grid.rates + base[0]),
        loan.covenant,
        maturity,
        loan.recovery,
    )
    terms = lay_out(paper, case.borrower, rate)
    continuous = guarded(closed_form.price, terms, ~terms.valid)

    plain = line._replace(
        periods=line.periods._replace(accruals=lengths),
        readings=times,
        covenants=jnp.full_like(times, loan.covenant),
        balances=line.live.astype(times.dtype),
        owed=line.live.astype(times.dtype),
        discounts=jnp.exp(-rate * times),
        floored=base,
    )
    bare = case.with_terms(waiver_probability=0 * rate, current_rate=None, reporting_lag=None)
    return case.per_100(continuous / PAR), bare._replace(line=plain).price()


@jax.jit
def outlook(loan: Any, borrower: Any, rates: Any, method: Any, horizon: Array | None) -> Outlook:
    def one(case: Case, horizon: Array | None) -> Outlook:
        line, nothing = case.line, Claim.nothing(case.loan, case.line)
        times = line.periods.times
        owing = (line.balances > 0).astype(times.dtype)
        within = owing
        if horizon is not None:
            soon = times <= horizon * (1 + 16 * jnp.finfo(times.dtype).eps)
            within = jnp.where(NON_NEGATIVE.holds(horizon), jnp.where(soon, owing, 0), jnp.nan)
        in_cash = line if case.loan.pik is None else case.with_terms(pik=None).line
        lent = in_cash.balances * jnp.diff(times, prepend=0)
        claims = [
            nothing._replace(defaulted=within),
            nothing._replace(called=following(owing)),
            nothing._replace(certain=lent[0], going=following(lent)),
        ]
        defaults, calls, life = case.worth(claims)
        return Outlook(_as_probability(defaults), _as_probability(calls), life)

    return each(one, (loan, borrower, rates, method), horizon=horizon)


def _as_probability(chance: Array) -> Array:
    """The weights of a step ripple, and can take a chance a hair past 0 or 1."""
    return chance + jax.lax.stop_gradient(jnp.clip(chance, 0, 1) - chance)


@jax.jit
def revolver_value(loan: Any, borrower: Any, rates: Any, method: Any, revolver: Any) -> Array:
    return each(revolver_of, (loan, borrower, rates, method), revolver=revolver)


def revolver_of(case: Case, revolver: Any) -> Array:
    line, fees = case.line, revolver.fees_for(case.loan.grid)
    per_rate = line.discounts * line.periods.accruals
    lost = revolver.drawn_at_default * (1 - case.loan.recovery)
    claim = Claim.nothing(case.loan, line)._replace(
        certain=per_rate[0] * fees[flows.level_of(case.loan, case.borrower.level)],
        per_rate=following(per_rate),
        rates=fees,
        defaulted=jnp.where(line.live, -lost * line.discounts, 0),
    )
    return PAR * case.worth([claim])[0]


@jax.jit
def accrued_interest(*inputs: Any) -> Array:
    return each(lambda case: case.accrued_interest, inputs)


@jax.jit
def margin_in_force(*inputs: Any) -> Array:
    return each(lambda case: flows.rate_in_force(case.loan, case.borrower.level), inputs)


@jax.jit
def distance_to_default(*inputs: Any) -> Array:
    return each(lambda x: (x.borrower.level - x.loan.covenant) / x.borrower.volatility, inputs)


@jax.jit
def grid_kind(*inputs: Any) -> Array:
    def one(case: Case) -> Array:
        loan = case.loan
        lowest = jnp.where(loan.waiver_probability > 0, 0, case.line.covenants.min())
        now = flows.rate_in_force(loan, case.borrower.level)
        kind = kind_of(jnp.append(loan.grid.thresholds, 0), loan.grid.rates, lowest, now)
        return jnp.where(case.status == 0, kind, jnp.int32(GridKind.INVALID))

    return each(one, inputs)
