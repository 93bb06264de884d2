"""What one loan is worth at a horizon, on paths along which one factor moves every borrower.

A holding is worth the principal and the recovery that it has received, and the clean value of what
is left. Interest is left out, and nothing is discounted. docs/books.md has the assumptions.
"""

from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, UInt32

from psdjax.loans.contract import Borrower, Loan
from psdjax.loans.curve import growth
from psdjax.loans.pricing import price
from psdjax.loans.returns import Revolver, revolver_value
from psdjax.loans.scheduled import flows
from psdjax.loans.scheduled.analysis import revolver_of
from psdjax.loans.scheduled.contract import ScheduledLoan
from psdjax.loans.scheduled.flows import Timeline
from psdjax.loans.scheduled.induction import Quadrature
from psdjax.loans.scheduled.pricing import AnyLoan, Case
from psdjax.loans.terms import PAR
from psdjax.numerics.arrays.conversion import OWN_AXES
from psdjax.numerics.arrays.declarations import replaced


class Paths(eqx.Module):
    """Some paths: the number of each, and the factor's standard normal move in each equal step."""

    numbers: UInt32[Any, "... paths"] = eqx.field(metadata={OWN_AXES: 1})
    factor: Float[Any, "... steps paths"] = eqx.field(metadata={OWN_AXES: 2})


class Future(NamedTuple):
    """A borrower's own draws depend on the seed, its `number` and the path's, and nothing else."""

    horizon: Any
    correlation: Any
    risk_premium: Any
    seed: Any
    number: Any


class Holding(NamedTuple):
    """Per 100 of today's balance, and per 100 undrawn."""

    loan: Array
    revolver: Array | None
    defaulted: Array  # the lender's claim, where the borrower defaults by the horizon


def at_horizon(
    loan: AnyLoan,
    borrower: Borrower,
    rate: Any,
    revolver: Revolver | None,
    future: Future,
    paths: Paths,
) -> Holding:
    """For one loan, on each path. At a horizon of 0 this is today's clean value."""
    own = jax.random.wrap_key_data(jnp.stack([future.seed, future.number]), impl="threefry2x32")
    trend = borrower.drift + future.risk_premium - borrower.volatility**2 / 2
    follow: Any = _continuous if isinstance(loan, Loan) else _on_dates

    def on_path(number: Array, factor: Array) -> Holding:
        key = jax.random.fold_in(own, number)
        draws = jax.random.normal(key, (len(factor) + 2,), factor.dtype)
        moves = jnp.sqrt(future.correlation) * factor + jnp.sqrt(1 - future.correlation) * draws[2:]
        path = _Path(future.horizon, trend, borrower.volatility, moves, draws[:2], key)
        holding: Holding = follow(loan, borrower, rate, revolver, path)
        return holding

    return jax.vmap(on_path, (0, 1))(paths.numbers, paths.factor)


class _Path(NamedTuple):
    horizon: Array
    trend: Array
    volatility: Array
    moves: Array  # standard normal, one for each step
    spare: Array  # two more, of the loan's own
    key: Array


def _lost(revolver: Revolver, loan: AnyLoan) -> Array:
    return PAR * revolver.drawn_at_default * (1 - loan.recovery)


def _continuous(
    loan: Loan, borrower: Borrower, rate: Array, revolver: Revolver | None, path: _Path
) -> Holding:
    """A Brownian bridge gives the chance that the covenant was touched within each step."""
    step = path.horizon / len(path.moves)
    distance = jnp.log(borrower.level / loan.covenant)

    def advance(carry: tuple[Array, Array, Array], move: Array) -> tuple[tuple, None]:
        left, moved, survival = carry
        length = jnp.clip(left, 0, step)
        share = length / jnp.where(step > 0, step, 1)  # below 1 in the step that has the maturity
        noise = share * move + jnp.sqrt(share * (1 - share)) * path.spare[0]
        later = moved + path.trend * length + path.volatility * jnp.sqrt(step) * noise
        room = jnp.maximum(distance + moved, 0) * jnp.maximum(distance + later, 0)
        clear = 1 - jnp.exp(-2 * room / (path.volatility**2 * length))
        return (left - step, later, survival * jnp.where(length > 0, clear, 1)), None

    zero = jnp.zeros_like(distance)
    (_, moved, survival), _ = lax.scan(advance, (loan.maturity, zero, zero + 1), path.moves)
    defaulted = 0.5 * lax.erfc(path.spare[1] * 0.5**0.5) > survival
    case = (
        replaced(loan, maturity=jnp.maximum(loan.maturity - path.horizon, 0)),
        replaced(borrower, level=borrower.level * jnp.exp(moved)),
        rate,
    )
    value = jnp.where(defaulted, PAR * loan.recovery, price(*case))
    claim = jnp.where(defaulted & (distance > 0), PAR, zero)  # one in breach has already lost it
    if revolver is None:
        return Holding(value, None, claim)
    undrawn = jnp.where(defaulted, -_lost(revolver, loan), revolver_value(revolver, *case))
    return Holding(value, undrawn, claim)


class _Tested(NamedTuple):
    """After some dates."""

    time: Array  # of the last reading, from today's certificate
    noise: Array  # the Brownian motion then
    alive: Array
    received: Array
    rate: Array  # in force
    defaulted: Array  # the claim


def _on_dates(
    loan: ScheduledLoan, borrower: Borrower, rate: Any, revolver: Revolver | None, path: _Path
) -> Holding:
    line, steps = flows.lay_out(loan, rate), len(path.moves)
    times, slack = line.periods.times, 16 * jnp.finfo(path.horizon.dtype).eps
    past = (line.live & (times <= path.horizon * (1 + slack))).sum()
    # The ratio that is known at the horizon is as old as those that the tests read.
    span = jnp.where(
        path.horizon > 0, jnp.maximum(path.horizon + line.readings[0] - times[0], 0), 0
    )
    step = jnp.where(span > 0, span / steps, 1)
    walk = jnp.sqrt(span / steps) * jnp.append(0, jnp.cumsum(path.moves))

    def ratio_at(time: Array, noise: Array) -> Array:
        return borrower.level * jnp.exp(path.trend * time + path.volatility * noise)

    def on_date(date: Array, before: _Tested) -> _Tested:
        """The reading is drawn from the bridge between its two known neighbours."""
        key = jax.random.fold_in(path.key, (date + steps + 2).astype(jnp.uint32))
        bridge, waiver = jax.random.normal(key, (2,), span.dtype)
        time = jnp.clip(line.readings[date], 0, span)
        cell = jnp.minimum(jnp.floor(time / step), steps - 1)
        start, end, place = (
            jnp.maximum(cell * step, before.time),
            (cell + 1) * step,
            cell.astype(int),
        )
        first = jnp.where(before.time >= cell * step, before.noise, walk[place])
        share = jnp.where(end > start, jnp.clip((time - start) / (end - start), 0, 1), 0)
        noise = first + share * (walk[place + 1] - first)
        noise += jnp.sqrt(share * jnp.maximum(end - time, 0)) * bridge
        ratio = ratio_at(time, noise)
        waived = 0.5 * lax.erfc(waiver * 0.5**0.5) < loan.waiver_probability
        fails = (ratio <= line.covenants[date]) & ~waived
        paid = jnp.where(fails, loan.recovery * line.owed[date], line.principal[date])
        if loan.pik is not None:  # which is interest too
            paid -= line.owed[date] - line.balances[date]
        received = before.received + jnp.where(before.alive, paid, 0)
        return _Tested(
            time,
            noise,
            before.alive & ~fails,
            received,
            loan.grid.rates[flows.level_of(loan, ratio)],
            jnp.where(before.alive & fails, PAR * line.owed[date], before.defaulted),
        )

    zero = jnp.zeros_like(span)
    margin = flows.rate_in_force(loan, borrower.level)
    today = _Tested(zero, zero, jnp.array(True), zero, margin, zero)
    tested = lax.fori_loop(0, past, on_date, today)
    case = Case(
        replaced(loan, current_rate=tested.rate),
        replaced(borrower, level=ratio_at(span, walk[-1])),
        rate,
        Quadrature(),
        _aged(line, past, path.horizon, span, jnp.exp(growth(rate, path.horizon[None])[0])),
    )
    running = tested.alive & ~case.matured
    left = PAR * case.worth()[0] - case.line.balances[0] * case.accrued_interest
    value = PAR * tested.received + jnp.where(running, left, 0)
    if loan.pik is not None:  # what has accrued in kind by then, less what had by today
        accrued = jnp.where(running, case.line.balances[0] * case.line.periods.accrued, 0)
        value -= PAR * loan.pik * (accrued - line.periods.accrued)
    if revolver is None:
        return Holding(value, None, tested.defaulted)
    fee = revolver.fees_for(loan.grid)[flows.level_of(loan, case.borrower.level)]
    fees = revolver_of(case, revolver) - PAR * case.line.periods.accrued * fee
    undrawn = jnp.where(running, fees, jnp.where(tested.alive, 0, -_lost(revolver, loan)))
    return Holding(value, undrawn, tested.defaulted)


def _aged(line: Timeline, past: Array, horizon: Array, span: Array, grown: Array) -> Timeline:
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
    return later._replace(
        periods=periods,
        readings=later.readings - span,
        balances=jnp.where(within, later.balances, 0),
        owed=jnp.where(within, later.owed, 0),
        discounts=later.discounts * grown,
    )
