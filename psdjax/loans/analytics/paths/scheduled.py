"""Take a scheduled loan along one simulated path to a horizon, and value what is left of it."""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from psdjax.loans.analytics.decomposition import undrawn_value
from psdjax.loans.analytics.paths.holding import Holding, Path
from psdjax.loans.borrowers.abstract import in_default
from psdjax.loans.contracts.claims import to_lender
from psdjax.loans.contracts.grid import tier_of
from psdjax.loans.contracts.payment_date import OUTLASTS, Amounts, Odds, settle
from psdjax.loans.contracts.payoffs import Party
from psdjax.loans.contracts.revolver import Revolver
from psdjax.loans.contracts.scheduled_loan import recovery_in_breach, spread_law
from psdjax.loans.contracts.timeline import Timeline, preceding
from psdjax.loans.engines.case import Case
from psdjax.loans.market.curve import Rates, growth
from psdjax.loans.market.spread import SpreadLaw
from psdjax.loans.market.units import PAR


class _Reading(NamedTuple):
    time: Array  # from today's certificate
    noise: Array  # the Brownian motion then
    ratio: Array


class _Tested(NamedTuple):
    """After some dates."""

    last: _Reading
    margin: Array  # in force, with any that a breach adds
    alive: Array
    received: Array
    defaulted: Array  # the claim
    shortfall: Array  # the share of it that is not recovered


def at_horizon(case: Case, path: Path, revolver: Revolver | None) -> Holding:
    contract, borrower, steps = case.contract, case.borrower, len(path.moves)
    loan, line = contract.loan, contract.line
    times, slack = line.periods.times, 16 * jnp.finfo(path.horizon.dtype).eps
    past = (line.live & (times <= path.horizon * (1 + slack))).sum()
    # The ratio that is known at the horizon is as old as those that the tests read.
    span = jnp.maximum(path.horizon + line.readings[0] - times[0], 0)
    span = jnp.where(path.horizon > 0, span, 0)
    step, zero = jnp.where(span > 0, span / steps, 1), jnp.zeros_like(span)
    walk = jnp.sqrt(span / steps) * jnp.append(0, jnp.cumsum(path.moves))
    # Less its interest and its waiver fees, the lender's claim is to principal and recovery alone.
    capital = to_lender(contract, borrower.level).by_date.amounts._replace(on_waiver=None)
    # These belong to the borrower, so all its loans draw them alike, whatever their dates.
    of_jumps, of_failure = jax.random.split(jax.random.fold_in(path.key, 0))
    luck = jax.random.exponential(of_failure, (), span.dtype)

    slowing = _slowing_today(case)

    def has_failed(time: Array) -> Array | None:
        return None if borrower.hazard is None else as_chance(luck < borrower.hazard * time)

    def as_chance(happens: Array) -> Array:
        return happens.astype(zero.dtype)

    def read(last: _Reading, time: Array, noise: Array) -> _Reading:
        years = jnp.maximum(time - last.time, 0)
        shock = (noise - last.noise) / jnp.sqrt(jnp.where(years > 0, years, 1))
        ratio = borrower.sample(last.ratio, years, shock) * jnp.exp(path.risk_premium * years)
        if (jumps := borrower.jumps()) is not None:
            ratio *= jnp.exp(jumps.on_path(of_jumps, last.time, last.time + years))
        return _Reading(time, noise, ratio)

    def on_date(date: Array, before: _Tested) -> _Tested:
        key = jax.random.fold_in(path.key, (date + steps + 2).astype(jnp.uint32))
        bridge, waiver = jax.random.normal(key, (2,), span.dtype)
        time = jnp.clip(line.readings[date], 0, span)
        last = read(before.last, time, _bridged(walk, step, before.last, time, bridge))
        sale = jax.random.uniform(jax.random.fold_in(key, 1), (), span.dtype)
        odds = Odds(
            waived=as_chance(0.5 * lax.erfc(waiver * 0.5**0.5) < loan.waiver_probability),
            fails=has_failed(times[date]),
            sold=None if line.sales is None else as_chance(sale < slowing * line.sales[date]),
        )
        in_breach = last.ratio <= line.covenants[date]

        def settled(amounts: Amounts) -> Array:
            state = {"in_breach": in_breach, "in_default": in_default(borrower, last.ratio)}
            return before.alive * settle(amounts, odds, **state)

        in_kind = line.owed[date] - line.balances[date]  # which is interest too
        paid = settled(jax.tree.map(lambda x: x[date, 0], capital)) - before.alive * in_kind
        penalty = 0 if loan.breach_margin is None else jnp.where(in_breach, loan.breach_margin, 0)
        return _Tested(
            last,
            loan.grid.rates[tier_of(loan.grid, last.ratio)] + penalty,
            settled(OUTLASTS),
            before.received + paid,
            before.defaulted + settled(Amounts(0.0, 0.0, line.owed[date])),
            before.shortfall
            + settled(Amounts(0.0, 0.0, 1 - loan.recovery, 1 - recovery_in_breach(loan))),
        )

    start = _Reading(zero, zero, borrower.level)
    today = _Tested(start, case.standing.margin, zero + 1, zero, zero, zero)
    tested = lax.fori_loop(0, past, on_date, today)
    if (failed := has_failed(path.horizon)) is not None:  # since the last date
        balance = jnp.append(line.balances, 0)[past]
        failed = jnp.where(balance > 0, failed * tested.alive, 0)
        tested = tested._replace(
            alive=tested.alive - failed,
            received=tested.received + failed * balance * loan.recovery,
            defaulted=tested.defaulted + failed * balance,
            shortfall=tested.shortfall + failed * (1 - loan.recovery),
        )
    aged = _aged(line, contract.rates, past, path.horizon, span)
    if path.spread_move is not None:
        aged = _at_moved_spread(aged, spread_law(loan), path.horizon, path.spread_move)
    then = case.with_contract(
        dataclasses.replace(contract, line=aged).with_terms(current_rate=tested.margin)
    )
    then = then.with_borrower(level=read(tested.last, span, walk[-1]).ratio)

    running, accrued = (tested.alive > 0) & ~aged.has_matured, aged.periods.accrued
    left = then.price() - aged.balances[0] * then.standing.accrued_interest
    value, defaulted = PAR * tested.received + jnp.where(running, left, 0), PAR * tested.defaulted
    if loan.pik is not None:  # what has accrued in kind by then, less what had by today
        by_then = jnp.where(running, aged.balances[0] * accrued, 0)
        value -= PAR * loan.pik * (by_then - line.periods.accrued)
    claims = defaulted, defaulted * tested.shortfall
    if revolver is None:
        return Holding(value, None, *claims)
    fee = revolver.fees_for(loan.grid)[tier_of(loan.grid, then.borrower.level)]
    fees = undrawn_value(then, revolver) - PAR * accrued * fee
    lost = PAR * revolver.drawn_at_default * tested.shortfall
    return Holding(value, jnp.where(running, fees, -lost), *claims)


def _slowing_today(case: Case) -> Array | float:
    """Return the factor by which prepayment for other reasons is slowed, at today's cost.

    It stands for the factor on each date up to the horizon, which would take a price for each.
    """
    if (sensitivity := case.contract.loan.prepayment_sensitivity) is None:
        return 1.0
    cost = case.values([Party.BORROWER])[0] - case.standing.accrued_interest
    return jnp.exp(-sensitivity * jnp.maximum(PAR - cost, 0))


def _at_moved_spread(line: Timeline, law: SpreadLaw, horizon: Array, move: Array) -> Timeline:
    """Return the dates from the horizon on, discounted as they are once the spread has moved."""
    ahead = jnp.maximum(line.periods.times, 0)
    so_far = law.loading(ahead) * move + law.convexity(horizon, ahead)
    by_period = jnp.where(line.live, so_far - preceding(so_far), 0)
    return line._replace(discounting=line.discounting + by_period)


def _bridged(walk: Array, step: Array, last: _Reading, time: Array, shock: Array) -> Array:
    """The Brownian motion at this time, drawn between the two nearest points that are known."""
    cell = jnp.minimum(jnp.floor(time / step), len(walk) - 2)
    start, end, place = jnp.maximum(cell * step, last.time), (cell + 1) * step, cell.astype(int)
    first = jnp.where(last.time >= cell * step, last.noise, walk[place])
    share = jnp.where(end > start, jnp.clip((time - start) / (end - start), 0, 1), 0)
    mean = first + share * (walk[place + 1] - first)
    return mean + jnp.sqrt(share * jnp.maximum(end - time, 0)) * shock


def _aged(line: Timeline, rates: Rates, past: Array, horizon: Array, span: Array) -> Timeline:
    """From the horizon on, with rates at their forwards. Money stays per 1 of today's balance."""
    periods, size = line.periods, len(line.balances)
    places = jnp.arange(size) + past
    here, within = jnp.minimum(places, size - 1), places < size
    began, accrued = (
        jnp.where(past > 0, periods.times[past - 1], 0),
        jnp.where(past > 0, 0, periods.accrued),
    )
    length = periods.times[here[0]] - began
    share = jnp.clip((horizon - began) / jnp.where(length > 0, length, 1), 0, 1)
    later: Timeline = jax.tree.map(lambda x: x[here] if x.ndim else x, line)
    periods = later.periods._replace(
        times=later.periods.times - horizon,
        accruals=jnp.where(within, later.periods.accruals, 0),
        lengths=jnp.where(within, later.periods.lengths, 0),
        accrued=accrued + share * (later.periods.accruals[0] - accrued),
    )
    to_first_date = jnp.diff(growth(rates, jnp.stack([horizon, later.periods.times[0]])))[0]
    return later._replace(
        periods=periods,
        readings=later.readings - span,
        balances=jnp.where(within, later.balances, 0),
        owed=jnp.where(within, later.owed, 0),
        discounting=jnp.where(within, later.discounting.at[0].set(to_first_date), 0),
    )
