"""One scheduled loan laid out by date, and what each claim on it receives there."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float

from psdjax.loans.contract import Loan
from psdjax.loans.curve import Rates, growth
from psdjax.loans.market.dates import DAYS_A_YEAR
from psdjax.loans.scheduled.contract import ScheduledLoan
from psdjax.loans.scheduled.schedule import Periods
from psdjax.loans.terms import PAR


class Timeline(NamedTuple):
    """By period, and so by the date that ends it. Money is per 1 of today's balance."""

    periods: Periods
    readings: (
        Array  # from the last certificate to the ratio that the test reads; not above 0 if known
    )
    covenants: Array
    balances: Array  # over the period
    owed: Array  # at its end, with what was paid in kind
    discounts: Array
    base_rates: Array
    floored: Array  # the base rate that is paid

    @property
    def live(self) -> Array:
        return self.periods.lengths > 0

    @property
    def maturity(self) -> Array:
        return self.periods.times[jnp.maximum(self.live.sum() - 1, 0)]

    @property
    def principal(self) -> Array:
        return self.owed - following(self.balances)


def following(by_date: Array) -> Array:
    """For each date, that of the next."""
    return jnp.append(by_date[1:], 0)


def lay_out(loan: ScheduledLoan, rates: Rates, ageing: Array | float = 0.0) -> Timeline:
    periods, size = loan.schedule.periods(ageing), loan.schedule.size
    times, first = periods.times, jnp.arange(size) == 0
    covenants = jnp.append(loan.covenant, loan.covenant_steps)[:size]
    instalments = loan.instalments[:size]
    repaid = loan.amortisation * periods.lengths + jnp.pad(
        instalments, (0, size - instalments.size)
    )
    balances, owed = _balances(periods, repaid, loan.pik)

    base_rates = jnp.full(size, 0 if loan.base_rate is None else loan.base_rate, times.dtype)
    if loan.floating is not None:
        accruals = periods.accruals - jnp.where(first, periods.accrued, 0)
        earned = jnp.expm1(jnp.diff(growth(rates, times, index=True), prepend=0))
        # 30/360 can count no day between two dates.
        forwards = earned / jnp.where(accruals > 0, accruals, 1 / DAYS_A_YEAR)
        fixed = (loan.floating == 0) | (first & (loan.base_rate is not None))
        base_rates = jnp.where(fixed, base_rates, forwards)
    lag = 0 if loan.reporting_lag is None else loan.reporting_lag
    ages = (loan.certificate_age if loan.certificate_ages is None else loan.certificate_ages) > 0
    return Timeline(
        periods=periods,
        readings=times - lag + loan.certificate_age + jnp.where(ages, ageing, 0),
        covenants=jnp.pad(covenants, (0, size - covenants.size), "edge"),
        balances=balances,
        owed=owed,
        discounts=jnp.exp(-growth(rates, times)),
        base_rates=base_rates,
        floored=base_rates if loan.floor is None else jnp.maximum(base_rates, loan.floor),
    )


def _balances(periods: Periods, repaid: Array, pik: Array | None) -> tuple[Array, Array]:
    """Over each period, and at its end before any principal is paid."""
    if pik is None:
        left = 1 - jnp.append(0, jnp.cumsum(repaid)[:-1])
    else:  # a repayment also removes all that it would have grown to
        grown = jnp.exp(jnp.cumsum(jnp.log1p(periods.accruals * pik)))
        left = jnp.append(1, (grown * (1 - jnp.cumsum(repaid / grown)))[:-1])
    left = jnp.where((periods.lengths > 0) & (left > 4 * jnp.finfo(left.dtype).eps), left, 0)
    return left, left if pik is None else left * (1 + periods.accruals * pik)


class Claim(NamedTuple):
    """What a claim gets at each date, in today's money, by what the loan does there."""

    certain: Float[Array, ""]  # whatever happens
    going: Float[Array, " dates"]  # if it goes on, plus `per_rate` times the rate of its level
    per_rate: Float[Array, " dates"]
    rates: Float[Array, " levels"]
    called: Float[Array, " dates"]
    defaulted: Float[Array, " dates"]

    @classmethod
    def nothing(cls, loan: ScheduledLoan, line: Timeline) -> "Claim":
        zeros = jnp.zeros_like(line.balances)
        return cls(zeros[0], zeros, zeros, jnp.zeros_like(loan.grid.rates), zeros, zeros)


def level_of(loan: Loan | ScheduledLoan, ratio: Array) -> Array:
    """The index of the grid's level. The dearer level owns a threshold."""
    thresholds = loan.grid.thresholds
    lower, upper = jnp.append(thresholds, 0), jnp.append(jnp.inf, thresholds)
    here = (lower <= ratio) & (ratio <= upper) & (lower < upper)
    return jnp.argmax(jnp.where(here, loan.grid.rates, -jnp.inf))


def rate_in_force(loan: ScheduledLoan, ratio: Array) -> Array:
    return (
        loan.grid.rates[level_of(loan, ratio)] if loan.current_rate is None else loan.current_rate
    )


def lenders(loan: ScheduledLoan, line: Timeline, ratio: Array) -> Claim:
    """Each period's interest is counted on the date that fixes it, from which it is certain."""
    per_rate = line.discounts * line.balances * line.periods.accruals
    principal = line.discounts * line.principal
    strike = 0 if loan.call_price is None else loan.call_price / PAR
    return Claim(
        certain=per_rate[0] * (line.floored[0] + rate_in_force(loan, ratio)),
        going=principal + following(per_rate * line.floored),
        per_rate=following(per_rate),
        rates=loan.grid.rates,
        called=principal + line.discounts * following(line.balances) * strike,
        defaulted=line.discounts * line.owed * loan.recovery,
    )


def borrowers(loan: ScheduledLoan, line: Timeline, lender: Claim) -> Claim:
    """What the loan costs the borrower, who prepays so as to make it least."""
    if loan.refinancing_cost is None:
        return lender
    cost = line.discounts * following(line.balances) * loan.refinancing_cost / PAR
    return lender._replace(called=lender.called + cost)


def accrued_interest(loan: ScheduledLoan, line: Timeline, ratio: Array) -> Array:
    """Per 100, of what is paid in cash."""
    return PAR * line.periods.accrued * (line.floored[0] + rate_in_force(loan, ratio))
