"""Value claims on one scheduled loan, backwards from maturity.

The idea: between two dates the logarithm of the ratio takes one Gaussian step, so the value on one
date is a discounted Gaussian average of the value on the next. That average is smooth however rough
the value was, and a few evenly spaced nodes hold it to many digits. Finite differences would need
many time steps between the dates, and would ripple at each threshold.

`nodes.py` has that step, and `date.py` what each date does. If the market's spread moves, it is a
second factor with a small step of its own (`spread_nodes.py`). Two steps may be too short for the
nodes: the first, which can be one day (`first_step.py`), and a last stub (`last_stub.py`). A law
that depends on the ratio has nodes and steps of its own (`varying_law.py`).
"""

import functools
import itertools
import math
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from psdjax.loans.borrowers.abstract import AbstractBorrower, first_barrier, in_default
from psdjax.loans.contracts.claims import DatedClaim, cost_to_borrower, stacked, to_lender
from psdjax.loans.contracts.known_ratio import at_known_ratio
from psdjax.loans.contracts.payoffs import Party
from psdjax.loans.contracts.prepayment import behaviour_by_date
from psdjax.loans.contracts.scheduled_contract import ScheduledContract
from psdjax.loans.contracts.scheduled_loan import (
    has_moving_spread,
    pays_to_refinance,
    prepays_by_chance,
    repayment_follows_value,
)
from psdjax.loans.contracts.timeline import following, odds_by_date
from psdjax.loans.engines.scheduled.date import Date
from psdjax.loans.engines.scheduled.date_on_nodes import FAR, WORTH_KEEPING
from psdjax.loans.engines.scheduled.first_step import FirstStep, FirstTest, Patch
from psdjax.loans.engines.scheduled.last_stub import SHORT, Stub, finer_nodes
from psdjax.loans.engines.scheduled.nodes import Nodes, Period, Spacing, gain
from psdjax.loans.engines.scheduled.spread_nodes import spread_steps
from psdjax.loans.market.units import PAR
from psdjax.numerics.quadrature import gaussian
from psdjax.numerics.runtime.branches import largest_in_batch
from psdjax.numerics.runtime.fusion import stored
from psdjax.numerics.runtime.processors import by_processor

_WINDOW = 12.0  # a period's standard deviations, beyond which two steps with no jump do not go
_JUMPS_IN_A_STUB = 7
_UNROLLED = 6  # dates with no call, which on an accelerator share all kernels but the last
_UNROLLED_CALLS = 2  # all 23 would save an eighth of the kernels, and compile 2.5 times as long
_UNROLLED_BY_CHANCE = 23  # a date then has no edges to find, and is only a few kernels
_KEPT = jax.checkpoint_policies.save_only_these_names(WORTH_KEEPING)

_Values = Float[Array, "claims nodes"]


class Induction:
    """The backward induction for some claims on one loan.

    The claims are stacked and carried back together. If the loan is callable, the borrower's cost
    is the first of them, since it decides where the borrower calls.

    With a `risk_premium` the claims are expected in the real world, where the ratio grows that much
    faster, and the nodes follow its mean path there. The borrower still calls on the risk-neutral
    cost, so the steps of that one claim are shifted back by the premium.

    If the market's spread moves, each claim has a row of values for each of its nodes. The ratio's
    step treats all rows alike, so a loan whose spread stands still is the case of one node.
    """

    def __init__(
        self,
        contract: ScheduledContract,
        borrower: AbstractBorrower,
        claims: Sequence[Party | DatedClaim],
        spacing: Spacing,
        risk_premium: Array | None = None,
    ) -> None:
        self.loan, self.line, self.borrower = loan, line, _ = contract.loan, contract.line, borrower
        self.wanted, self.refinement = claims, spacing.refinement
        self.claims, self.rows = _stack(contract, borrower.level, claims)
        self.nodes = nodes = self._nodes(spacing)
        self.pairs = 0 if loan.call_price is None else 1 + (spacing.refinement > 1)

        # The first test whose ratio is not yet known. Only a reporting lag can make it a later one.
        self.first: Any = 0
        if loan.reporting_lag is not None:
            self.first = jnp.minimum(line.known.sum(), loan.schedule.size - 1)
        self.readings = jnp.where(line.known, nodes.longest, line.readings)
        self.trend, self.periods = trend, _ = self._steps(risk_premium)

        # A ratio of 0 lies below every node, and one of infinity above.
        levels = [0.0, loan.grid.thresholds[::-1], jnp.inf, 0.0, borrower.default_level]
        today = nodes.place(jnp.hstack([x for x in levels if x is not None]))
        is_covenant = np.arange(len(today))[None] == len(loan.grid.thresholds) + 2
        # Unless they are stored, XLA works these out again for each entry of the table of barriers.
        covenants, today, trend = map(stored, (nodes.place(line.covenants), today, trend))
        barriers = jnp.where(is_covenant, covenants[:, None], today[None])
        due, self.odds = self.claims.by_date, odds_by_date(loan, line, borrower.hazard)
        worst_first = due._replace(interest=due.interest[..., ::-1])
        behaviour = behaviour_by_date(loan, line) if prepays_by_chance(loan) else None
        self.from_today = to_next_date = None
        if has_moving_spread(loan):
            grain = spacing.refinement, nodes.stretch
            steps = spread_steps(loan, line, self.claims.follows_spread, *grain)
            self.from_today, to_next_date = _at(steps, 0), jax.tree.map(following, steps)
        barriers -= trend[:, None]
        self.dates = Date(worst_first, self.odds, barriers, behaviour, to_next_date)

    def _nodes(self, spacing: Spacing) -> Nodes:
        return Nodes(self.loan, self.line, self.borrower, spacing)

    def _steps(self, risk_premium: Array | None) -> tuple[Array, Period]:
        """Return how far the nodes have moved by each test, and the step over each period."""
        loan, line, borrower, nodes = self.loan, self.line, self.borrower, self.nodes
        trend, lags, self.first_lag = borrower.step(self.readings).mean / nodes.spacing, None, None
        if risk_premium is not None:
            ahead = gain(borrower, risk_premium, self.readings) / nodes.spacing
            trend += ahead
            if repayment_follows_value(loan):
                lags = gain(borrower, risk_premium, line.periods.gaps) / nodes.spacing
                self.first_lag = ahead[self.first]
        return trend, nodes.periods(line.periods.gaps, lags)

    def first_test(self) -> FirstTest:
        """Return the claims' values on the first test, wherever the ratio may be by then."""
        nodes, first, size = self.nodes, self.first, self.loan.schedule.size
        barrier = first_barrier(self.line.covenants[first], self.borrower, nodes.anchor)
        step = FirstStep(nodes, self.readings[first], nodes.place(barrier) - self.trend[first])
        # Zeros that depend on the loan have its batch axis, so `vmap` traces the loop only once.
        zeros = nodes.at_each_spread(0 * lax.stop_gradient(self.claims.certain[:, None]))
        nothing = jnp.broadcast_to(zeros, (len(zeros), nodes.count))
        if not self.loan.schedule.may_end_short:
            return step.test(self._to_first_test(nothing, size, self._ahead))

        # The date before a stub is either a later one, which starts the induction, or this one.
        eve = jnp.maximum(self.line.live.sum() - 2, 0)
        short = self.line.live[1] & (self.line.periods.gaps[eve] < SHORT * nodes.longest)
        is_later, is_first = short & (eve > first), short & (eve == first)
        own = step.patch(0.0, step.deviation)
        shared = self._stub(eve, jnp.where(is_first, own.zero, 0), jnp.where(is_first, own.unit, 1))

        def stub_on(patch: Patch) -> tuple[Stub, Array]:
            """With no jumps there is one patch, and one compiled stub serves both cases."""
            return shared if nodes.jumps is None else self._stub(eve, patch.zero, patch.unit)

        def ahead(second: Array, patch: Patch) -> Array:
            smooth = stub_on(patch)[0].at(jnp.arange(len(patch.places), dtype=patch.places.dtype))
            return jnp.where(is_first, nodes.at_each_spread(smooth), self._ahead(second, patch))

        start, stop = jnp.where(is_later, shared[1], nothing), jnp.where(is_later, eve, size)
        values_on = self._to_first_test(start, stop, ahead)

        def before_any_stub(patch: Patch) -> Array:
            # A stub that is longer than the first step is smooth on that step's nodes.
            stub, on_eve = stub_on(patch)
            is_sharp = is_first & (stub.deviations.min() < step.density)
            return jnp.where(is_sharp, on_eve[:, : len(patch.places)], values_on(patch))

        return step.test(before_any_stub)

    def today(self, test: Any, ratio: Array) -> list[Array]:
        """Return the value of each wanted claim, at a ratio within a node of the borrower's."""
        line, claims = self.line, self.claims
        values = self._from_first_test(test, ratio)
        if self.loan.reporting_lag is not None:
            values = self._over_known_dates(ratio, jnp.where(line.known[self.first], 0, values))
        if self.from_today is not None:  # today all the spread's nodes are one, so any row serves
            weights = self.from_today.weights[:, 0]
            values = (weights * values.reshape(weights.shape)).sum(1)
        values = claims.first_discount * (claims.certain + values)
        per_100 = PAR * jnp.where(line.has_matured, 1, values)  # with no date left, par is due now
        pairs = zip(self.wanted, self.rows, strict=True)
        return [(per_100 if isinstance(claim, Party) else values)[row] for claim, row in pairs]

    def _from_first_test(self, test: FirstTest, ratio: Array) -> Array:
        """Return the mean of the claims' values on the first test, from a ratio today."""
        start = self.nodes.pulled(self.nodes.place(ratio), test.persistence)
        values = test.mean_from(start)
        if self.first_lag is not None:
            cost = slice(self.nodes.spreads)
            values = values.at[cost].set(test.mean_from(start - self.first_lag)[cost])
        return values

    def _over_known_dates(self, ratio: Array, later: Array) -> Array:
        """Carry values back over the first dates, whose tests read the ratio that is known."""
        loan, line = self.loan, self.line
        in_breach, defaults = ratio <= line.covenants, in_default(self.borrower, ratio)
        if self.dates.behaviour is None:
            tests: Any = {"in_breach": in_breach, "in_default": defaults, "dates": line.known}
            return at_known_ratio(loan, self.claims.by_date, self.odds, ratio, later=later, **tests)

        def step_back(later: Array, date: Date, in_breach: Array, is_known: Array) -> Array:
            """The date has one node, and each barrier is put far to one side of it."""
            is_past = [False, ratio <= loan.grid.thresholds[::-1], True, in_breach, defaults]
            places = jnp.where(jnp.hstack([x for x in is_past if x is not None]), FAR, -FAR)
            on_one_node = date._replace(barriers=places.astype(later.dtype))
            return jnp.where(is_known, on_one_node.values(later, self.pairs), later)

        return _scan_back(step_back, later[:, None], (self.dates, in_breach, line.known))[:, 0]

    def _to_first_test(
        self, start: _Values, stop: Array | int, ahead: Callable[[Array, Patch], Array]
    ) -> Callable[[Patch], Array]:
        """Return a function that gives the claims' values on the first test, on a patch of nodes.

        Args:
            start: The claims' values on the date `stop`, from which the induction starts.
            stop: That date's index. It is the number of dates unless the loan ends in a stub.
            ahead: From the second date's values and a patch, their mean from each of its places.
        """
        index = np.arange(self.loan.schedule.size)
        is_needed = self.line.live & (index > self.first) & (index < stop)
        later = _at((self.dates, self.periods, is_needed), slice(1, None))
        first, period = _at((self.dates, self.periods), self.first)

        def settled(mean: Array, patch: Patch) -> Array:
            values = first.seen_from(patch.zero, patch.unit).values(mean, self.pairs)
            return values[:, : len(patch.places)]

        on_accelerator = functools.partial(self._back_on_accelerator, start, *later)
        if self.nodes.jumps is not None:  # there are several patches, which share the later dates
            on_cpu = functools.partial(self._back_on_cpu, start, *later)
            second = by_processor(cpu=on_cpu, accelerator=on_accelerator)
            jumped = self.nodes.jumped(second, period.years)
            return lambda patch: settled(ahead(jumped, patch), patch)

        def widened(second: Array, patch: Patch) -> Array:
            """The loop needs a value on every node. Both processors pad, so that they agree."""
            spare = start.shape[1] - len(patch.places)
            return jnp.pad(ahead(second, patch), ((0, 0), (0, spare)), "edge")

        def in_one_loop(patch: Patch) -> Array:
            """The first test is the loop's last turn, so that a date is compiled only once."""
            width, dates = len(patch.places), self.dates
            if self.loan.reporting_lag is not None:  # the first test may then be a later date's
                dates = jax.tree.map(_with_first, dates, first)
            on_patch = stored(first.seen_from(patch.zero, patch.unit).barriers)
            dates = dates._replace(barriers=_with_first(dates.barriers, on_patch))
            needed, onto_patch = _with_first(is_needed, True), lambda x: widened(x, patch)
            return self._back_on_cpu(start, dates, self.periods, needed, onto_patch)[:, :width]

        def after_the_loop(patch: Patch) -> Array:
            return settled(widened(on_accelerator(), patch), patch)

        return functools.partial(by_processor, cpu=in_one_loop, accelerator=after_the_loop)

    def _back_on_cpu(
        self,
        values: _Values,
        dates: Date,
        periods: Any,
        is_needed: Array,
        last_step: Callable[[Array], Array] | None = None,
    ) -> _Values:
        """Carry values back a date at a time, and skip the dates that no loan of the block has.

        Nearly all the work is here. A `last_step` replaces the step back to the earliest date.
        """
        # Each array that a loop reads takes kernels of its own, to lay it out, to slice it and to
        # gather its derivative. So all that is due on a date goes into the loop as one table.
        columns, fields = jax.tree.flatten(dates.due)
        cuts = np.cumsum([0, *(x.shape[-1] for x in columns)])
        # A search would take a NumPy array for an input and give each loan its own copy. The
        # branches below would then differ by loan, and both sides of each would be computed.
        index = lax.iota(np.int32, len(is_needed))
        latest = largest_in_batch(jnp.where(is_needed, index, -1).max(initial=-1))

        def unless_idle(later: Array, date: Any, period: Any, needed: Array, index: Any) -> Any:
            def step(later: Array) -> Array:
                usual = functools.partial(self.nodes.expected, period=period)
                if last_step is None:
                    mean = usual(later)
                else:
                    mean = lax.cond(index == 0, _not_stored(last_step), _not_stored(usual), later)
                parts = (date.due[:, a:b] for a, b in itertools.pairwise(cuts))
                whole = date._replace(due=jax.tree.unflatten(fields, parts))
                return jnp.where(needed, whole.values(mean, self.pairs), later)

            return lax.cond(index <= latest, step, lambda later: later, later)

        table: Any = jnp.concatenate(columns, -1)
        in_one_table = dates._replace(due=table)
        return _scan_back(unless_idle, values, (in_one_table, periods, is_needed, index))

    def _back_on_accelerator(
        self, values: _Values, dates: Date, periods: Any, is_needed: Array
    ) -> _Values:
        """Carry values back with all dates prepared at once, which leaves few kernels for each."""

        def earlier(later: Array, date: Date, prepared: Any, period: Any, needed: Array) -> Any:
            after = date.handed_over(self.nodes.expected(later, period))
            return jnp.where(needed, prepared.values(after), later)

        prepared = jax.vmap(lambda date: date.prepared(values.shape[1], self.pairs))(dates)
        by_date = dates, prepared, periods, is_needed
        unroll = _UNROLLED_CALLS if self.pairs else _UNROLLED
        unroll = unroll if dates.behaviour is None else _UNROLLED_BY_CHANCE
        return _scan_back(earlier, values, by_date, unroll)

    def _ahead(self, second: Array, patch: Patch) -> Array:
        """Return the mean of the second date's values, from each place of the first test."""
        nodes, period = self.nodes, _at(self.periods, self.first)
        if nodes.jumps is not None or period.lag is not None:
            return nodes.from_places(second, patch.places, period)
        ends = nodes.pulled(patch.places, period.persistence)
        start = nodes.centre - math.ceil(_WINDOW * nodes.density)
        near = second[:, start : 2 * nodes.centre - start]
        return gaussian.smoothed_at(near, ends - start, period.deviation)

    def _stub(self, eve: Array, zero: Array, unit: Array) -> tuple[Stub, Array]:
        """Return the last period, and the claims on the date before it, on nodes `unit` apart.

        The stub's own values are those of maturity, and are not yet discounted.
        """
        period, before, last = _at(self.periods, eve), *(_at(self.dates, eve + k) for k in (0, 1))
        chances, means, deviations = self.nodes.mixture(period.years, _JUMPS_IN_A_STUB)
        undone = None if period.persistence is None else 1 / period.persistence
        if undone is not None:  # as the barriers and the step look from the eve
            deviations *= undone
            last = last._replace(barriers=self.nodes.pulled(last.barriers, undone))
        chances = chances[None] / chances.sum()
        if period.lag is not None:  # the cost has laws of its own, which the other claims skip
            is_cost = jnp.arange(len(self.claims.certain))[:, None] == 0
            chances = jnp.hstack([jnp.where(is_cost, chances, 0), jnp.where(is_cost, 0, chances)])
            means = jnp.append(means - period.lag * (1 if undone is None else undone), means)
            deviations = jnp.tile(deviations, 2)
        maturity, on_eve = (x.seen_from(zero, unit) for x in (last, before))
        stub = Stub.of(maturity.on_nodes(), chances, means / unit, deviations / unit)
        count = self.nodes.count
        if before.behaviour is None:
            discounted, is_callable = stub.times(before.due.discount), self.pairs > 0
            on_nodes = on_eve.on_nodes()
            return stub, discounted.values_before(on_nodes, is_callable, count, self.refinement)
        places, to_nodes = finer_nodes(count, zero.dtype)
        on_finer = on_eve.seen_from(places[0], places[1] - places[0])
        later = self.nodes.at_each_spread(stub.at(jnp.asarray(places)))
        return stub, on_finer.values(later, self.pairs) @ to_nodes


def _stack(
    contract: ScheduledContract, ratio: Array, wanted: Sequence[Party | DatedClaim]
) -> tuple[DatedClaim, list[int]]:
    """Return the claims that must be carried back, as one, and the row of each that is wanted."""
    loan, lenders = contract.loan, to_lender(contract, ratio)
    parties = {x for x in wanted if isinstance(x, Party)}
    rows = []
    if repayment_follows_value(loan) or parties:
        rows.append(cost_to_borrower(contract, lenders))
    # With no cost of refinancing, the two parties' claims are one and the same.
    if pays_to_refinance(loan) and Party.LENDER in parties:
        rows.append(lenders)
    row_of = {Party.BORROWER: 0, Party.LENDER: len(rows) - 1}
    places = []
    for claim in wanted:
        if isinstance(claim, DatedClaim):
            rows.append(claim)
        places.append(row_of[claim] if isinstance(claim, Party) else len(rows) - 1)
    return stacked(rows), places


def _scan_back(step: Callable[..., Array], values: Array, by_date: Any, unroll: int = 1) -> Array:
    """Apply `step(values, *date)` from the last date to the first."""

    def on_date(later: Array, date: Any) -> tuple[Array, None]:
        return _not_stored(step)(later, *date), None

    return lax.scan(on_date, values, by_date, reverse=True, unroll=unroll)[0]


def _not_stored(fn: Callable[..., Array]) -> Callable[..., Array]:
    """Return `fn` such that a derivative computes most of it again. Storing it is slower."""
    return jax.checkpoint(fn, prevent_cse=False, policy=_KEPT)


def _at(by_date: Any, index: Any) -> Any:
    return jax.tree.map(lambda x: x[index], by_date)


def _with_first(rows: Array, first: Any) -> Array:
    """Return an array that has a row a date, with other values in its first row."""
    is_first = np.arange(len(rows)).reshape(-1, *[1] * (rows.ndim - 1)) == 0
    return jnp.where(is_first, jnp.asarray(first)[None], rows)
