"""Split the change in a loan's value between two dates into parts.

The idea: walk from the earlier loan to the later one, a group of inputs at a time, and price it
after each step. A part is the difference that its step makes. So the parts add up to the whole with
nothing left over, and a step that changes no input is not priced at all. Every step of every loan
is one more row for the same compiled program.
"""

import dataclasses
import itertools
import math
from typing import NamedTuple

import numpy as np

from psdjax.book.inputs.side_tables.curves import Pillars
from psdjax.book.schema.fields import TERMS
from psdjax.book.tables.lists import Lists
from psdjax.book.valuation import contracts, loan_figures
from psdjax.book.valuation.request import Precision
from psdjax.book.valuation.versions import Version, as_loans, dates_of, differ, joined, moved, taken
from psdjax.loans import JumpingBorrower, RevertingBorrower
from psdjax.loans.contracts.schedule import count_regular
from psdjax.loans.market.dates import years_between
from psdjax.loans.market.units import PAR
from psdjax.numerics import blockwise
from psdjax.numerics.arrays.conversion import in_precision

STEPS = ("time", "rates", "credit", "spread", "terms")

_OF_BORROWER = {
    x.name for kind in (JumpingBorrower, RevertingBorrower) for x in dataclasses.fields(kind)
}
_CREDIT = (
    *("current", "drift", "volatility", "default_level", "laws", "certificate_age"),
    *("recovery", "breach_recovery"),
    *(column for column, term in TERMS.items() if term.argument in _OF_BORROWER),
)
_MEASURE = ("inverted", "rated")
_BY_DATE = ("covenants", "calls", "instalments")
_ROUNDING = 0.055  # years, as when both tapes give a maturity to one decimal


class Pairs(NamedTuple):
    """The same loans on two dates."""

    before: Version
    after: Version
    has_same_barriers: np.ndarray  # as they are written

    def cut(self, start: int, stop: int) -> "Pairs":
        rows = np.arange(start, min(stop, len(self.has_same_barriers)))
        return Pairs(
            taken(self.before, rows), taken(self.after, rows), self.has_same_barriers[rows]
        )


class Market(NamedTuple):
    """What all the loans share."""

    elapsed: float  # years
    curves: Pillars | None  # the earlier and the later
    has_same_quotes: bool
    used: frozenset[str]  # the terms that some loan has
    precision: Precision


class Changes(NamedTuple):
    """In money, for each loan."""

    prices: np.ndarray  # per 100: on the earlier date, and on the later
    parts: dict[str, np.ndarray]
    interest: np.ndarray  # that fell due in between, on the earlier tape's terms


def changes(market: Market, pairs: Pairs) -> Changes:
    versions = [pairs.before, *_walk(market, pairs)]
    inputs = pairs.before.keys() - {"face"}
    is_new = [np.ones(len(pairs.has_same_barriers), bool)]
    is_new += [differ(*both, inputs) for both in itertools.pairwise(versions)]
    rows = joined([taken(x, np.flatnonzero(y)) for x, y in zip(versions, is_new, strict=True)])
    found, interest = _priced(market, rows)

    prices = np.full((len(versions), len(is_new[0])), np.nan)
    prices[np.array(is_new)] = found
    for step in range(1, len(prices)):
        # A mixture that the model cannot price passes its change on to the next step.
        is_lost = np.isnan(prices[step]) & (step < len(STEPS))
        prices[step] = np.where(~is_new[step] | is_lost, prices[step - 1], prices[step])
    then, now = pairs.before["face"], pairs.after["face"]
    parts = {"balance": (now - then) * prices[0] / PAR}
    parts |= zip(STEPS, np.diff(prices, axis=0) * now / PAR, strict=True)
    return Changes(prices[[0, -1]], parts, interest[: len(then)] * then / PAR)


def _priced(market: Market, version: Version) -> np.ndarray:
    loans = as_loans(version, market.curves, market.used)
    found = np.full((2, len(loans.invalid)), np.nan)
    with in_precision(market.precision):
        for group in contracts.groups_of(loans, common=math.inf):
            program = blockwise(loan_figures.price_and_interest)
            found[:, group.rows] = program(*group[1:], market.elapsed)
    return found


def is_remade(before: Version, after: Version) -> tuple[np.ndarray, np.ndarray]:
    """Where a loan changes between scheduled and continuous; and where its measure changes."""
    runs = ~(before["in_default"] | after["in_default"])
    return runs & differ(before, after, ["on_dates"]), runs & differ(before, after, _MEASURE)


def _walk(market: Market, pairs: Pairs) -> list[Version]:
    """The loans after each of `STEPS`."""
    before, after, _ = pairs
    everything, is_troubled = after.keys(), before["in_default"] | after["in_default"]
    other_kind, other_measure = is_remade(before, after)
    is_alike = ~is_troubled & ~other_kind  # so that the inputs of one mean something to the other

    time = _aged(market, pairs)
    rates = moved(time, after, ("curve", "rate", "rate_volatility_bp"), is_alike)
    # A fixed rate's base is a part of the contract.
    rates = moved(rates, after, ["base_rate"], is_alike & before["floating"] & after["floating"])

    is_comparable = is_alike & ~other_measure
    credit = moved(rates, after, _CREDIT, is_comparable)
    # The model keeps a default level in a missing covenant's place, and puts ratings where the
    # borrower's law says. Neither is a new term; nor is a margin that follows the ratio on a grid.
    is_rated = is_comparable & before["rated"] & pairs.has_same_barriers
    is_lite = is_comparable & before["lite"] & after["lite"]
    credit = moved(credit, after, ("covenant", "covenants"), is_rated | is_lite)
    has_as_many = before["thresholds"].lengths == after["thresholds"].lengths
    credit = moved(credit, after, ["thresholds"], is_rated & has_as_many)
    steps = is_comparable & (before["margins"].lengths > 1) & ~differ(before, after, ["margins"])
    credit = moved(credit, after, ["current_margin_bp"], steps & differ(before, after, ["current"]))
    credit = moved(credit, after, everything, is_troubled)

    spread = moved(credit, after, ["liquidity_spread"], is_alike)
    return [time, rates, credit, spread, after]


def _aged(market: Market, pairs: Pairs) -> Version:
    """The earlier loans on the later date, with the ratio, and the rate at each tenor, held."""
    before, after, _ = pairs
    everyone = np.ones(len(before["face"]), bool)
    found = moved(before, after, ["today", *["curve"] * market.has_same_quotes], everyone)
    is_dated, in_years = ~np.isnat(before["maturities"]), np.isnat(after["maturities"])
    elapsed = years_between(before["today"], after["today"])
    years = before["maturity"] - elapsed
    years[is_dated] = years_between(after["today"][is_dated], before["maturities"][is_dated])
    # Years that fell by about as much, or not at all, are no change of terms.
    is_near = (abs(after["maturity"] - years) < _ROUNDING) | ~differ(before, after, ["maturity"])
    years = np.where(~is_dated & in_years & is_near & (elapsed > 0), after["maturity"], years)

    frequency = np.nan_to_num(before["tests_per_year"], nan=1)
    counts = count_regular(years, frequency).astype(int)
    cycle = dates_of(before).cycle(is_dated, frequency[is_dated])
    counts[is_dated] = cycle.count_after(after["today"][is_dated])
    counts = np.where(before["on_dates"], np.minimum(counts, before["counts"]), before["counts"])
    # Years that were rounded up must not repay more than there is.
    most = np.where(before["on_dates"], np.minimum(years, before["maturity"]), years)
    found |= {"maturity": most, "counts": counts, **_rolled(before, before["counts"] - counts)}
    found["certificate_age"] = before["certificate_age"] + elapsed

    for name in _BY_DATE:  # a list that is written as it was has not been amended
        is_kept = ~differ(before, after, [name]) & (counts == after["counts"])
        found = moved(found, after, [name], is_kept)
    for name, first in (("covenant", "covenants"), ("call_price", "calls")):
        found[name] = np.where(before["on_dates"], found[first].first(), before[name])
    return found


def _rolled(version: Version, passed: np.ndarray) -> dict[str, Lists]:
    """The lists that have an entry for each date, once so many dates are past."""
    everyone, found = np.arange(len(passed)), {}
    for name in _BY_DATE[:2]:  # whose last entry carries on
        found[name] = version[name].sliced(everyone, np.clip(version[name].lengths - 1, 0, passed))
    paid, left = (version["instalments"].sliced(everyone, *x) for x in ((0, passed), (passed,)))
    owed = 1 - np.bincount(paid.rows(), paid.values, len(passed))
    # Instalments are shares of the balance, which is now smaller.
    scales = np.where(owed > 1e-9, 1 / np.maximum(owed, 1e-9), 0)
    return found | {"instalments": left._replace(values=left.values * scales[left.rows()])}
