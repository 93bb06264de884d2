"""Value claims on one scheduled loan, backwards from maturity.

The idea: between two dates the logarithm of the ratio takes one Gaussian step, so the value on one
date is a Gaussian average of the value on the next. That average is smooth however rough the value
was, and a few evenly spaced nodes hold it to many digits. Finite differences would need many time
steps between the dates, and would ripple at each threshold.

`nodes.py` has that step, and `date_on_nodes.py` what each date does. Two steps may be too short for
the nodes: the first, which can be one day (`first_step.py`), and a last stub (`last_stub.py`).
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from psdjax.loans.borrowers.abstract import AbstractBorrower, in_default
from psdjax.loans.contracts.claims import Claim
from psdjax.loans.contracts.grid import tier_of
from psdjax.loans.contracts.payment_date import Amounts, Odds, call_hurdle, settle
from psdjax.loans.contracts.scheduled_loan import ScheduledLoan
from psdjax.loans.contracts.timeline import Timeline, odds_by_date
from psdjax.loans.engines.scheduled.date_on_nodes import FAR, WORTH_KEEPING, DateOnNodes
from psdjax.loans.engines.scheduled.first_step import FirstStep, FirstTest, Patch
from psdjax.loans.engines.scheduled.last_stub import SHORT, Stub
from psdjax.loans.engines.scheduled.nodes import Nodes, Period, Quadrature, first_barrier, gain
from psdjax.numerics.quadrature import gaussian
from psdjax.numerics.runtime.branches import if_any
from psdjax.numerics.runtime.processors import by_processor

_WINDOW = 12.0  # a period's standard deviations, beyond which two steps with no jump do not go
_JUMPS_IN_A_STUB = 7
_UNROLLED = 6  # dates with no call, which on an accelerator share all kernels but the last
_UNROLLED_CALLS = 2  # all 23 would save an eighth of the kernels, and compile 2.5 times as long
_KEPT = jax.checkpoint_policies.save_only_these_names(WORTH_KEEPING)


class _Row(NamedTuple):
    """What differs from date to date."""

    amounts: Amounts
    odds: Odds
    covenant: Array  # its place today
    trend: Array  # how far the nodes have moved by then


class Induction:
    """Some stacked claims on one loan. If it is callable, the first must be the borrower's cost.

    With a `risk_premium` the claims are expected in the real world, where the ratio grows that much
    faster, and the nodes follow its mean path there. The borrower still decides by the cost as it
    is priced, so that one claim's steps lag behind the nodes.
    """

    def __init__(
        self,
        loan: ScheduledLoan,
        line: Timeline,
        borrower: AbstractBorrower,
        claims: Claim,
        method: Quadrature,
        risk_premium: Array | None = None,
    ) -> None:
        self.loan, self.line, self.borrower, self.claims = loan, line, borrower, claims
        self.nodes = nodes = Nodes(loan, line, borrower, method)
        self.refinement = method.refinement
        self.pairs = 0 if loan.call_price is None else 1 + (method.refinement > 1)
        self.first = jnp.minimum(line.known.sum(), loan.schedule.size - 1)
        self.readings = jnp.where(line.known, nodes.longest, line.readings)
        trend, lags, self.first_lag = borrower.step(self.readings).mean / nodes.spacing, None, None
        if risk_premium is not None:
            ahead = gain(borrower, risk_premium, self.readings) / nodes.spacing
            trend += ahead
            if loan.call_price is not None:
                lags = gain(borrower, risk_premium, line.periods.gaps) / nodes.spacing
                self.first_lag = ahead[self.first]
        self.periods = nodes.periods(line.periods.gaps, lags)
        self.bounds = jnp.pad(
            nodes.place(loan.grid.thresholds[::-1]), 1, constant_values=(-(FAR**2), FAR**2)
        )
        self.default = None if (x := borrower.default_level) is None else nodes.place(x)
        self.odds = odds_by_date(loan, line, borrower.hazard)
        amounts = claims.by_date._replace(going_on=claims.by_date.going_on[..., ::-1])
        self.rows = _Row(amounts, self.odds, nodes.place(line.covenants), trend)

    def _date(self, row: _Row, zero: Any = 0.0, unit: Any = 1.0, pull: Any = None) -> DateOnNodes:
        """On nodes `unit` apart from `zero`, with its barriers pulled by this persistence."""

        def placed(today: Array) -> Array:
            return jnp.clip((self.nodes.pulled(today - row.trend, pull) - zero) / unit, -FAR, FAR)

        barriers = jax.tree.map(placed, (self.bounds, row.covenant, self.default))
        return DateOnNodes(row.amounts, barriers[0], barriers[1], barriers[2], row.odds)

    def _back_to_second(self, values: Array, stop: Array | int) -> Float[Array, "claims nodes"]:
        """From the values at the date `stop`, those just after the first test.

        Nearly all the work is here. For derivatives most of each date is computed again, and not
        stored. A CPU takes a date at a time, and skips one that no loan of its block has. An
        accelerator prepares all dates at once, and so has few kernels left for each.
        """
        index = jnp.arange(self.loan.schedule.size)
        needed = self.line.live & (index > self.first) & (index < stop)
        rows, *by_date = _at((self.rows, self.periods, needed), slice(1, None))

        def prepared(row: _Row) -> Any:
            return self._date(row).prepared(self.pairs)

        def earlier(values: Array, date: Any, period: Period, needed: Array) -> Array:
            found = date.values(self.nodes.expected(values, period))
            return jnp.where(needed, found, values)

        def unless_idle(values: Array, row: _Row, period: Period, needed: Array) -> Array:
            return if_any(needed, lambda x: earlier(x, prepared(row), period, needed), values)

        def back(step: Callable[..., Array], dates: Any, unroll: int = 1) -> Array:
            again = jax.checkpoint(step, prevent_cse=False, policy=_KEPT)
            each = dates, *by_date
            return lax.scan(
                lambda x, y: (again(x, *y), None), values, each, reverse=True, unroll=unroll
            )[0]

        return by_processor(
            cpu=lambda: back(unless_idle, rows),
            accelerator=lambda: back(
                earlier, jax.vmap(prepared)(rows), _UNROLLED_CALLS if self.pairs else _UNROLLED
            ),
        )

    def first_test(self) -> FirstTest:
        nodes, first, size = self.nodes, self.first, self.loan.schedule.size
        row, period = _at((self.rows, self.periods), first)
        barrier = first_barrier(self.line.covenants[first], self.borrower, nodes.anchor)
        step = FirstStep(nodes, self.readings[first], nodes.place(barrier) - row.trend)
        nothing = jnp.zeros((len(self.claims.certain), nodes.count), nodes.spacing.dtype)

        def on_date(patch: Patch, after: Array) -> Array:
            return self._date(row, patch.zero, patch.unit).prepared(self.pairs).values(after)

        if not self.loan.schedule.may_end_short:
            second = nodes.jumped(self._back_to_second(nothing, size), period.years)
            return step.test(lambda patch: on_date(patch, self._ahead(second, patch)))

        # The date before a stub is either a later one, which starts the induction, or this one.
        eve = jnp.maximum(self.line.live.sum() - 2, 0)
        short = self.line.live[1] & (self.line.periods.gaps[eve] < SHORT * nodes.longest)
        is_later, is_first = short & (eve > first), short & (eve == first)
        own = step.patch(0.0, step.deviation)
        shared = self._stub(eve, jnp.where(is_first, own.zero, 0), jnp.where(is_first, own.unit, 1))
        start, stop = jnp.where(is_later, shared[1], nothing), jnp.where(is_later, eve, size)
        second = nodes.jumped(self._back_to_second(start, stop), period.years)

        def before_any_stub(patch: Patch) -> Array:
            # With no jumps there is one patch, and one compiled stub serves both cases.
            stub, on_eve = shared if nodes.jumps is None else self._stub(eve, *patch[:2])
            smooth = stub.at(jnp.arange(len(patch.places), dtype=patch.places.dtype))
            values = on_date(patch, jnp.where(is_first, smooth, self._ahead(second, patch)))
            # A stub that is longer than the first step is smooth on that step's nodes.
            is_sharp = is_first & (stub.deviations.min() < step.density)
            return jnp.where(is_sharp, on_eve[:, : len(patch.places)], values)

        return step.test(before_any_stub)

    def _ahead(self, second: Array, patch: Patch) -> Array:
        """From each place of the first test, the mean of the second date's values."""
        nodes, period = self.nodes, _at(self.periods, self.first)
        if nodes.jumps is not None or period.lag is not None:
            return nodes.from_places(second, patch.places, period)
        ends = nodes.pulled(patch.places, period.persistence)
        start = nodes.centre - math.ceil(_WINDOW * nodes.density)
        near = second[:, start : 2 * nodes.centre - start]
        return gaussian.smoothed_at(near, ends - start, period.deviation)

    def _stub(self, eve: Array, zero: Array, unit: Array) -> tuple[Stub, Array]:
        """The last period, and the claims on the date before it, on nodes `unit` apart."""
        period = _at(self.periods, eve)
        chances, means, deviations = self.nodes.mixture(period.years, _JUMPS_IN_A_STUB)
        undone = None if period.persistence is None else 1 / period.persistence
        if undone is not None:  # as the barriers and the step look from the eve
            deviations *= undone
        chances = chances[None] / chances.sum()
        if period.lag is not None:  # the cost has laws of its own, which the other claims skip
            is_cost = jnp.arange(len(self.claims.certain))[:, None] == 0
            chances = jnp.hstack([jnp.where(is_cost, chances, 0), jnp.where(is_cost, 0, chances)])
            means = jnp.append(means - period.lag * (1 if undone is None else undone), means)
            deviations = jnp.tile(deviations, 2)
        maturity = self._date(_at(self.rows, eve + 1), zero, unit, undone)
        stub = Stub.of(maturity, chances, means / unit, deviations / unit)
        before = self._date(_at(self.rows, eve), zero, unit)
        return stub, stub.values_before(before, self.pairs > 0, self.nodes.count, self.refinement)

    def today(self, test: FirstTest, ratio: Array) -> Float[Array, " claims"]:
        """The claims' values, at a ratio within a node of the borrower's."""
        line = self.line
        start = self.nodes.pulled(self.nodes.place(ratio), test.persistence)
        values = test.mean_from(start)
        if self.first_lag is not None:
            values = values.at[0].set(test.mean_from(start - self.first_lag)[0])
        if self.loan.reporting_lag is not None:
            state = ratio <= line.covenants, in_default(self.borrower, ratio)
            after = jnp.where(line.known[self.first], 0, values)
            values = at_known_ratio(
                self.loan, self.claims, self.odds, ratio, state, line.known, after
            )
        return self.claims.certain + values


def _at(by_date: Any, index: Any) -> Any:
    return jax.tree.map(lambda x: x[index], by_date)


def at_known_ratio(
    loan: ScheduledLoan,
    claims: Claim,
    odds: Odds,
    ratio: Array,
    state: tuple[Array, Array | None],
    dates: Array,
    after: Array,
) -> Float[Array, " claims"]:
    """The value of the first `dates`, whose tests all read this ratio, and of all `after` them.

    `state` is whether that ratio is in breach on each date, and whether it is in default.
    """
    going_on = claims.by_date.going_on[..., tier_of(loan.grid, ratio)]
    in_tier = jax.tree.map(lambda x: x[..., 0], claims.by_date)._replace(going_on=going_on)

    def back(after: Array, date: tuple[Amounts, Odds, Array, Array]) -> tuple[Array, None]:
        amounts, odds, in_breach, is_wanted = date
        prepays = loan.call_price is not None and after[0] > call_hurdle(amounts, in_breach)[0]
        amounts = amounts._replace(going_on=amounts.going_on + after)
        found = settle(amounts, odds, in_breach=in_breach, in_default=state[1], prepays=prepays)
        return jnp.where(is_wanted, found, after), None

    return lax.scan(back, after, (in_tier, odds, state[0], dates), reverse=True)[0]
