"""Split the change in a loan's value between two dates into parts.

The idea: walk from the earlier loan to the later one, a group of inputs at a time, and price it
after each step. A part is the difference that its step makes. So the parts add up to the whole with
nothing left over, and a step that changes no input is not priced at all. Every step of every loan
is one more row for the same compiled program.
"""

import itertools
import math
from typing import NamedTuple

import numpy as np

from psdjax.book.inputs.capital_terms import LINKS
from psdjax.book.inputs.loans import Loans
from psdjax.book.inputs.side_tables.curve_sets import Curves
from psdjax.book.schema import fields
from psdjax.book.schema.outputs import MATCHED_CREDIT, REAL_WORLD
from psdjax.book.schema.structure_fields import OF_STRUCTURE
from psdjax.book.tables.lists import Lists
from psdjax.book.valuation import contracts, loan_figures
from psdjax.book.valuation.request import Precision
from psdjax.loans.contracts.schedule import count_regular
from psdjax.loans.contracts.scheduled_loan import oldest_certificate
from psdjax.loans.market.dates import DAYS_A_YEAR, years_between
from psdjax.loans.market.units import PAR
from psdjax.numerics import blockwise
from psdjax.numerics.arrays.conversion import in_precision

STEPS = ("time", "rates", "credit", "spread", "terms")

_RATES = ("which_curve", *fields.in_part("rates"))
# The financials count through the ratio, the default level and the recovery that they give.
_CREDIT = (
    "laws",
    "certificate_age",
    *(x for x in fields.in_part("credit") if x not in OF_STRUCTURE),
)
# These columns say how much is held, or go with a result. No price depends on them.
_IDLE = {"face", "undrawn", "drawn_at_default", "mark", "marked_value", "fair_value", "cost"}
_IDLE |= {"borrower", "borrower_tests_per_year", "has_own_ratio", "has_own_spread", "model_price"}
_IDLE |= {"market_spread", "carried_price", *MATCHED_CREDIT, *LINKS, *OF_STRUCTURE}
_IDLE |= {"on_non_accrual", "written_off", "shortfall", "risk_premium", REAL_WORLD}
_IDLE |= {"mark_rate", "fx_rate", "spread_shift", "yield_margin", "assumed_life", "closing_date"}
_IDLE |= {"closing_price", "closing_ratio", "closing_spread", "closing_discount_margin", "own_cost"}
_BY_DATE = ("covenants", "calls", "instalments")
_ROUNDING = 0.055  # years, as when both tapes give a maturity to one decimal


class Pairs(NamedTuple):
    """The same loans on two dates."""

    before: Loans
    after: Loans
    has_same_barriers: np.ndarray  # as they are written

    def cut(self, start: int, stop: int) -> "Pairs":
        return Pairs(
            self.before.cut(start, stop),
            self.after.cut(start, stop),
            self.has_same_barriers[start:stop],
        )


class TwoDates(NamedTuple):
    """What all the loans share."""

    elapsed: float  # years
    curves: Curves | None  # those of the earlier date, and then those of the later
    # For each curve, the later one of its name if their quotes are the same, and else itself. Par
    # rates that have not moved give slightly other zero rates on another day. Time does that.
    aged_curves: np.ndarray
    precision: Precision


class Changes(NamedTuple):
    """In money, for each loan."""

    prices: np.ndarray  # per 100: on the earlier date, and on the later
    accrued: np.ndarray  # the interest that is in those prices
    parts: dict[str, np.ndarray]
    interest: np.ndarray  # that fell due in between, on the earlier tape's terms


def changes(market: TwoDates, pairs: Pairs) -> Changes:
    versions = [pairs.before, *_walk(market, pairs)]
    inputs = pairs.before.columns().keys() - _IDLE
    is_new = [np.ones(len(pairs.has_same_barriers), bool)]
    is_new += [one.differs_from(other, inputs) for one, other in itertools.pairwise(versions)]
    first, *later = (x.taken(np.flatnonzero(y)) for x, y in zip(versions, is_new, strict=True))
    found, accrued, interest = _priced(market, _made_to_fit(first.followed_by(later)))

    prices, accruals = np.full((2, len(versions), len(is_new[0])), np.nan)
    prices[np.array(is_new)], accruals[np.array(is_new)] = found, accrued
    for step in range(1, len(prices)):
        # A mixture that the model cannot price passes its change on to the next step.
        is_lost = np.isnan(prices[step]) & (step < len(STEPS))
        for figures in (prices, accruals):
            figures[step] = np.where(~is_new[step] | is_lost, figures[step - 1], figures[step])
    then, now = pairs.before.face, pairs.after.face
    parts = {"balance": (now - then) * prices[0] / PAR}
    parts |= zip(STEPS, np.diff(prices, axis=0) * now / PAR, strict=True)
    return Changes(prices[[0, -1]], accruals[[0, -1]], parts, interest[: len(then)] * then / PAR)


def _made_to_fit(loans: Loans) -> Loans:
    """Cut lists and ages to what is allowed, since inputs from two tapes may not fit together."""
    everyone, counts = np.arange(len(loans)), loans.dates_left
    lag = np.nan_to_num(loans.terms["reporting_lag_days"]) / DAYS_A_YEAR
    oldest = (1 - 1e-6) * oldest_certificate(lag, loans.tests_per_year)
    return loans.with_(
        covenants=loans.covenants.sliced(everyone, 0, np.maximum(counts, 1)),
        calls=loans.calls.sliced(everyone, 0, np.maximum(counts, 1)),
        instalments=loans.instalments.sliced(everyone, 0, counts),
        certificate_age=np.minimum(loans.certificate_age, oldest),
    )


def _priced(market: TwoDates, loans: Loans) -> np.ndarray:
    loans = loans.with_(curves=market.curves)
    found = np.full((3, len(loans)), np.nan)
    with in_precision(market.precision):
        for group in contracts.groups_of(loans, common=math.inf):
            program = blockwise(loan_figures.price_and_interest)
            found[:, group.rows] = program(*group[1:], market.elapsed)
    return found


def is_remade(before: Loans, after: Loans) -> tuple[np.ndarray, np.ndarray]:
    """Where a loan changes between scheduled and continuous; and where its measure changes."""
    runs = ~(before.in_default | after.in_default)
    return runs & before.differs_from(after, ["on_dates"]), runs & before.differs_from(
        after, ["measure"]
    )


def _walk(market: TwoDates, pairs: Pairs) -> list[Loans]:
    """The loans after each of `STEPS`."""
    before, after, _ = pairs
    everything, is_troubled = [*after.columns()], before.in_default | after.in_default
    other_kind, other_measure = is_remade(before, after)
    is_alike = ~is_troubled & ~other_kind  # so that the inputs of one mean something to the other

    time = _aged(market, pairs)
    rates = time.taking_from(after, _RATES, is_alike)
    # A fixed rate's base is a part of the contract.
    rates = rates.taking_from(after, ["base_rate"], is_alike & before.floating & after.floating)

    is_comparable = is_alike & ~other_measure
    credit = rates.taking_from(after, _CREDIT, is_comparable)
    # The model keeps a default level in a missing covenant's place, and puts ratings where the
    # borrower's law says. Neither is a new term; nor is a margin that follows the ratio on a grid.
    is_rated = is_comparable & before.rated & pairs.has_same_barriers
    is_lite = is_comparable & before.lite & after.lite
    credit = credit.taking_from(after, ["covenants"], is_rated | is_lite)
    has_as_many = before.thresholds.lengths == after.thresholds.lengths
    credit = credit.taking_from(after, ["thresholds"], is_rated & has_as_many)
    steps = is_comparable & (before.margins.lengths > 1) & ~before.differs_from(after, ["margins"])
    credit = credit.taking_from(
        after, ["current_margin_bp"], steps & before.differs_from(after, ["current"])
    )
    credit = credit.taking_from(after, everything, is_troubled)

    spread = credit.taking_from(after, fields.in_part("spread"), is_alike)
    return [time, rates, credit, spread, after]


def _aged(market: TwoDates, pairs: Pairs) -> Loans:
    """The earlier loans on the later date, with the ratio, and the rate at each tenor, held."""
    before, after, _ = pairs
    everyone = np.ones(len(before.face), bool)
    found = before.taking_from(after, ["valuation_date"], everyone)
    found = found.with_(which_curve=market.aged_curves[before.which_curve])
    is_dated, in_years = ~np.isnat(before.maturity_date), np.isnat(after.maturity_date)
    elapsed = years_between(before.valuation_date, after.valuation_date)
    years = before.maturity - elapsed
    years[is_dated] = years_between(after.valuation_date[is_dated], before.maturity_date[is_dated])
    # Years that fell by about as much, or not at all, are no change of terms.
    is_near = (abs(after.maturity - years) < _ROUNDING) | ~before.differs_from(after, ["maturity"])
    years = np.where(~is_dated & in_years & is_near & (elapsed > 0), after.maturity, years)

    frequency = np.nan_to_num(before.tests_per_year, nan=1)
    counts = count_regular(years, frequency).astype(int)
    cycle = before.cycle(is_dated)
    counts[is_dated] = cycle.count_after(after.valuation_date[is_dated])
    counts = np.where(before.on_dates, np.minimum(counts, before.dates_left), before.dates_left)
    # Years that were rounded up must not repay more than there is.
    most = np.where(before.on_dates, np.minimum(years, before.maturity), years)
    found = found.with_(
        maturity=most,
        dates_left=counts,
        certificate_age=before.certificate_age + elapsed,
        **_rolled(before, before.dates_left - counts),
    )

    for name in _BY_DATE:  # a list that is written as it was has not been amended
        is_kept = ~before.differs_from(after, [name]) & (counts == after.dates_left)
        found = found.taking_from(after, [name], is_kept)
    call_price = np.where(before.on_dates, found.calls.first(), before.terms["call_price"])
    return found.with_(call_price=call_price)


def _rolled(version: Loans, passed: np.ndarray) -> dict[str, Lists]:
    """The lists that have an entry for each date, once so many dates are past."""
    everyone, found = np.arange(len(passed)), {}
    for name in _BY_DATE[:2]:  # whose last entry carries on
        found[name] = version[name].sliced(everyone, np.clip(version[name].lengths - 1, 0, passed))
    paid, left = (version.instalments.sliced(everyone, *x) for x in ((0, passed), (passed,)))
    owed = 1 - np.bincount(paid.rows(), paid.values, len(passed))
    # Instalments are shares of the balance, which is now smaller.
    scales = np.where(owed > 1e-9, 1 / np.maximum(owed, 1e-9), 0)
    return found | {"instalments": left._replace(values=left.values * scales[left.rows()])}
