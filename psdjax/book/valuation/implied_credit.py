"""`--match credit`: read a borrower's credit from its marks, once the market's part is taken out.

A mark says two things: what the market asks of any such loan, and what it thinks of this borrower.

1. The market's part is the median spread of the loans that are marked near par.
2. One unknown for each borrower is then moved until its loans together are worth their marks.
3. A loan that is marked below what its default would pay has its recovery lowered. One whose mark
   no spread can reach, beside a borrower's distressed loans, has its recovery raised.

`matching` then finds each loan's own spread, which closes whatever gap is left. These steps look
across rows, so they are taken on the whole book, before it is cut into parts.
"""

import dataclasses
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
import polars as pl

from psdjax._status import failed
from psdjax.book.inputs.carrying import is_carried
from psdjax.book.inputs.loans import Loans
from psdjax.book.inputs.part import Part
from psdjax.book.inputs.published.holdings import lien_of
from psdjax.book.inputs.side_tables.groups import labels
from psdjax.book.valuation import contracts, loan_figures
from psdjax.book.valuation.closing_spreads import calibrated_at_closing
from psdjax.book.valuation.contracts import Group
from psdjax.book.valuation.effort import Effort
from psdjax.book.valuation.group_valuer import GroupValuer
from psdjax.book.valuation.matching import marks_of, matched, ready_to_match
from psdjax.book.valuation.profits import ready_for
from psdjax.book.valuation.repricing import Repricer
from psdjax.book.valuation.request import Request
from psdjax.loans import Loan
from psdjax.loans.analytics.unknowns import HIGHEST_HAZARD, TYPICAL_SPREAD, Unknown
from psdjax.loans.market.units import BASIS_POINTS, PAR
from psdjax.numerics.arrays.conversion import in_precision
from psdjax.numerics.runtime.blocks import OverBook
from psdjax.numerics.solvers.host_roots import find_roots_on_host

NEAR_PAR = 97.0
"""A loan that is marked at this or more is taken to say nothing against its borrower."""
SHORT = 1.0
"""Years. The price of a shorter loan hardly depends on credit, so near par it is no evidence: a few
cents below the model's price would otherwise imply that default is near."""
BEST_RATIO = 2.0
"""A matched ratio is at most this many times as good as the one that was assumed."""
PAST_THE_BARRIER = 1.5
"""It is at most this many times as bad as the default level. Default on the next date is then all
but sure, so the loan is worth little more than its recovery."""

_JUST_ABOVE = 1 + 1e-6  # times its covenant: the lowest level at which a continuous loan still runs
_FAR_BELOW_ITS_MARK = 2.0  # per 100
_CELLS = 4  # in which a search that has lost its way crosses the range
_RECOVERY_STEPS = 3


def with_implied_credit(part: Part, request: Request, *, will_be_priced: bool = True) -> Part:
    """Return a whole book with the market's spreads, and the credit that its marks imply.

    If it `will_be_priced`, the program for that starts to compile now, while the searches run.
    """
    market_groups = _market_groups(part, request.match_by)
    part = calibrated_at_closing(part, request)
    loans = ready_to_match(ready_for(request.shocked_inputs, part.loans), "spread")
    unknowns = _unknowns(loans)
    if (unknowns.kind == Unknown.HAZARD).any():
        loans = loans.having(hazard=loans["hazard"])
    request = dataclasses.replace(request, details=True, book_size=int(loans.priced.sum()))
    effort = request.effort
    with in_precision(request.precision):
        groups = [*contracts.groups_of(loans, separates_long_loans=effort.separates_long_loans)]
        for group in groups if will_be_priced else ():
            GroupValuer(request, loans, group)
        loans = loans.with_(model_price=_Pricer(loans, groups, effort)(loans.priced))
        loans = _at_market_spreads(loans, groups, market_groups, effort)
        loans, is_at_worst = _with_solved_credit(loans, groups, unknowns, part.currencies, effort)
        loans = _with_matched_recoveries(loans, groups, is_at_worst, effort)
    return dataclasses.replace(part, loans=loans)


class _Pricer:
    """Clean prices of any of a book's rows, with an unknown at a trial value if one is given."""

    def __init__(self, loans: Loans, groups: Sequence[Group], effort: Effort) -> None:
        self.size, self.programs = len(loans), list[tuple[np.ndarray, Repricer | OverBook]]()
        for group in (contracts.like(x, loans, x.rows) for x in groups):
            if isinstance(group.loan, Loan):
                arguments = *group[1:], np.asarray(group.borrower.level)
                program = OverBook(loan_figures.price_at_level, arguments, haste=effort.formulas)
                self.programs.append((group.rows, program))
            else:
                self.programs.append((group.rows, Repricer(group, effort)))
        self.no_trial = np.full(self.size, Unknown.NONE), np.full(self.size, np.nan)

    def __call__(self, wanted: np.ndarray, *trial: np.ndarray) -> np.ndarray:
        """`trial` has each row's `Unknown`, and then its value."""
        prices, (kinds, values) = np.full(self.size, np.nan), trial or self.no_trial
        for rows, program in self.programs:
            if not len(places := np.flatnonzero(wanted[rows])):
                continue
            some = rows[places]
            if isinstance(program, Repricer):
                row = program.rows(places, unknown=kinds[some], value=np.nan_to_num(values[some]))
                prices[some] = row.price - row.accrued_interest
            else:
                prices[some] = program.at_rows(places, values[some].astype(program.own[-1].dtype))
        return prices


def _market_groups(part: Part, by: Sequence[str]) -> pl.DataFrame:
    """Return the columns whose groups share a market spread: the user's, or else the lien."""
    if by:
        return pl.DataFrame({str(k): labels(part.column(x)) for k, x in enumerate(by)})
    if "lien" not in part.headers:
        return pl.DataFrame({"lien": np.zeros(len(part.loans))})
    written = part.column("lien")
    liens = lien_of(labels(written), ranks=True).fill_null(labels(written))
    return liens.replace("", "first lien").to_frame("lien")


def _is_marked(loans: Loans) -> np.ndarray:
    """Return the running loans that have a mark."""
    has_time = np.where(loans.on_dates, loans.dates_left > 0, loans.maturity > 0)
    return loans.priced & ~loans.in_default & has_time & ~np.isnan(marks_of(loans))


def _is_evidence(loans: Loans) -> np.ndarray:
    """Return the loans whose marks say something of their borrowers' credit."""
    return _is_marked(loans) & ~((loans.maturity < SHORT) & (loans.mark >= NEAR_PAR))


def _at_market_spreads(
    loans: Loans, groups: Sequence[Group], market_groups: pl.DataFrame, effort: Effort
) -> Loans:
    """Put the median OAS of its group's loans near par in place of each spread that was assumed."""
    is_open = loans.priced & ~loans.has_own_spread & ~is_carried(loans)
    spreads = loans.liquidity_spread
    if is_open.any():
        near_par = loans.with_(mark=np.where(loans.mark >= NEAR_PAR, loans.mark, np.nan))
        oas = matched(near_par, groups, "spread", effort)[1].numbers["oas_bp"] / BASIS_POINTS
        median = pl.col("_oas").median().over(market_groups.columns)
        table = market_groups.with_columns(_oas=pl.Series(oas, nan_to_null=True))
        medians = table.select(median).to_series().to_numpy()
        spreads = np.where(is_open & ~np.isnan(medians), medians, spreads)
    markets = np.where(is_carried(loans), loans.market_spread, spreads)
    return loans.having(liquidity_spread=spreads, market_spread=markets)


class _Unknowns(NamedTuple):
    """What is solved for. The first two arrays have a place for each row, the rest for each
    borrower. A level is the model's: one over a leverage."""

    kind: np.ndarray  # `LEVEL` or `HAZARD`; or `NONE`, if the row takes no part
    borrower: np.ndarray  # a place in the next four
    is_level: np.ndarray
    start: np.ndarray
    best: np.ndarray
    worst: np.ndarray

    def value_at(self, position: np.ndarray) -> np.ndarray:
        """Return each unknown, at a position from 0 at its worst bound to 1 at its best."""
        worst, best = self._straightened(self.worst), self._straightened(self.best)
        place = worst + position * (best - worst)
        return np.where(
            self.is_level, np.exp(place), np.maximum(TYPICAL_SPREAD * np.sinh(place), 0)
        )

    def position_of(self, values: np.ndarray) -> np.ndarray:
        worst, best = self._straightened(self.worst), self._straightened(self.best)
        return np.asarray((self._straightened(values) - worst) / (best - worst))

    def _straightened(self, values: np.ndarray) -> np.ndarray:
        """Return values on a scale on which a price changes about evenly."""
        levels = np.log(np.where(self.is_level, values, 1))
        return np.where(self.is_level, levels, np.arcsinh(values / TYPICAL_SPREAD))


def _unknowns(loans: Loans) -> _Unknowns:
    """Choose each marked borrower's unknown: its ratio if that was assumed, and else its hazard."""
    rows, numbers = np.arange(len(loans)), loans.borrower_numbers
    takes_part = loans.priced & ~loans.in_default & ~loans.rated
    # The first marked loan of each borrower speaks for it. The scheduled ones are looked at first,
    # since only they can have a hazard.
    marked = np.flatnonzero(takes_part & _is_evidence(loans))
    marked = marked[np.argsort(~loans.on_dates[marked], kind="stable")]
    names, firsts = np.unique(numbers[marked], return_index=True)
    leads = marked[firsts]
    takes_part &= np.isin(numbers, names)
    borrower = np.where(takes_part, np.searchsorted(names, numbers), 0)
    if not len(leads):
        nothing = np.zeros(0)
        return _Unknowns(np.full(len(loans), Unknown.NONE), borrower, nothing > 0, *[nothing] * 3)

    def as_levels(ratios: np.ndarray) -> np.ndarray:
        return contracts.as_levels(loans, rows, np.array(ratios, float))

    has_level = loans.default_level > 0
    last = as_levels(np.where(has_level, loans.default_level, loans.covenants.last()))
    floors = np.where(
        loans.on_dates, last / PAST_THE_BARRIER, as_levels(loans.first_barrier) * _JUST_ABOVE
    )
    same_measure = takes_part & (loans.measure == loans.measure[leads][borrower])
    # Without a barrier a ratio moves only the margin, and says nothing of default.
    has_barrier = same_measure & (has_level | ~loans.lite)
    worst, has_own_ratio = np.zeros(len(leads)), np.zeros(len(leads), bool)
    np.maximum.at(worst, borrower[has_barrier], floors[has_barrier])
    has_own_ratio[borrower[same_measure & loans.has_own_ratio]] = True
    levels = np.maximum(as_levels(loans.current)[leads], worst)
    is_level = ~has_own_ratio & (worst > 0)

    kind = np.select(
        [is_level[borrower] & same_measure, ~is_level[borrower] & takes_part & loans.on_dates],
        [Unknown.LEVEL, Unknown.HAZARD],
        Unknown.NONE,
    )
    kind[~(is_level | loans.on_dates[leads])[borrower]] = Unknown.NONE
    return _Unknowns(
        kind,
        borrower,
        is_level,
        start=np.where(is_level, levels, np.nan_to_num(loans["hazard"][leads])),
        best=np.where(is_level, levels * BEST_RATIO, 0),
        worst=np.where(is_level, worst, HIGHEST_HAZARD),
    )


def _with_solved_credit(
    loans: Loans,
    groups: Sequence[Group],
    unknowns: _Unknowns,
    currencies: pl.Series,
    effort: Effort,
) -> tuple[Loans, np.ndarray]:
    """Return the loans with each unknown solved for, and the rows where it is at its worst."""
    takes_part, count = unknowns.kind != Unknown.NONE, len(unknowns.start)
    counts, marks = takes_part & _is_evidence(loans), marks_of(loans)
    if not counts.any():
        return loans, counts
    # A position's value moves with its price on the undrawn amount too. The least size lets a
    # borrower be matched whose positions are all nil.
    sizes = np.where(counts, np.maximum(loans.face + loans.undrawn, 1e-100), 0)
    if currencies.n_unique() > 1:  # whose amounts cannot be compared, so each counts for as much
        table = pl.DataFrame({"size": sizes, "borrower": unknowns.borrower, "currency": currencies})
        within = pl.col("size") / pl.col("size").sum().over("borrower", "currency")
        sizes = table.select(within.fill_nan(0)).to_series().to_numpy()
    totals = np.bincount(unknowns.borrower, sizes, count)
    pricer = _Pricer(loans, groups, effort)

    def excess(positions: np.ndarray) -> np.ndarray:
        """Return by what share of par each borrower's loans are worth more than their marks."""
        values = unknowns.value_at(positions)[unknowns.borrower]
        wanted = counts & ~np.isnan(values)
        gaps = np.where(wanted, sizes * (pricer(wanted, unknowns.kind, values) - marks), 0)
        return np.bincount(unknowns.borrower, gaps, count) / np.where(totals > 0, totals, 1) / PAR

    positions = _roots(excess, unknowns.position_of(unknowns.start), totals > 0)
    values = unknowns.value_at(positions)[unknowns.borrower]
    is_ratio, is_hazard = unknowns.kind == Unknown.LEVEL, unknowns.kind == Unknown.HAZARD
    ratios = contracts.as_levels(loans, np.arange(len(loans)), values.copy())
    loans = loans.with_(
        current=np.where(is_ratio, ratios, loans.current),
        hazard=np.where(is_hazard, values, loans["hazard"]),
        matched_current=np.where(
            takes_part, np.where(is_ratio, ratios, np.nan), loans.matched_current
        ),
        matched_hazard=np.where(
            takes_part, np.where(is_hazard, values, np.nan), loans.matched_hazard
        ),
    )
    return loans, counts & (positions == 0)[unknowns.borrower]


def _roots(
    excess: Callable[[np.ndarray], np.ndarray], starts: np.ndarray, is_wanted: np.ndarray
) -> np.ndarray:
    """Return where each function crosses 0 between 0 and 1, or else the end that it asks for.

    The functions mostly rise. Each root is sought from its start in the one direction that its
    sign there points in, so that a lower mark never gives a better credit.
    """
    starts = np.clip(starts, 0, 1)
    at_start = excess(np.where(is_wanted, starts, np.nan))
    is_open = is_wanted & (abs(at_start) > 1e-11)
    ends = np.where(at_start > 0, 0.0, 1.0)
    at_end = excess(np.where(is_open, ends, np.nan))
    roots = np.where(is_open, ends, starts)
    is_open &= at_start * at_end < 0
    sign = np.where(at_start > 0, -1, 1)  # so that each function rises from its start to its end

    def rising(trials: np.ndarray) -> np.ndarray:
        return np.stack([sign * excess(x) for x in trials])

    with np.errstate(all="ignore"):
        by_chord = at_start / (at_start - at_end)
    # The secant method from the chord's root settles most. With no guess, the search then steps
    # across the range for the rest.
    for guess in (by_chord, np.full(len(starts), np.nan)):
        status, values = find_roots_on_host(
            rising,
            lambda share: starts + share * (ends - starts),
            cells=_CELLS,
            skip=~is_open,
            guess=guess,
            noise=1e-11,
        )
        roots = np.where(is_open & ~failed(status), values, roots)
        is_open &= failed(status)
    return np.where(is_open, starts, roots)


def _with_matched_recoveries(
    loans: Loans, groups: Sequence[Group], is_at_worst: np.ndarray, effort: Effort
) -> Loans:
    """Move the recovery of each loan whose mark is out of reach of its borrower's credit."""
    marks, usual, is_marked = marks_of(loans), loans.recovery, _is_marked(loans)
    gaps = _Pricer(loans, groups, effort)(is_marked) - marks
    # A borrower's other loans may hold its credit up while this one is marked below its recovery.
    recovery = np.where(is_marked & ~is_at_worst, np.minimum(usual, marks / PAR), usual)
    must_fall = is_at_worst & (gaps > 0)
    # Or they may drag its credit so far down that no spread lifts this one to its mark. The mark
    # then says that this loan ranks ahead of them.
    must_rise = gaps < -_FAR_BELOW_ITS_MARK
    if must_rise.any():
        doubtful = loans.with_(mark=np.where(must_rise, loans.mark, np.nan))
        must_rise &= matched(doubtful, groups, "spread", effort)[1].numbers["unmatched"]

    if (moves := must_fall | must_rise).any():
        groups = [x._replace(rows=x.rows[moves[x.rows]]) for x in groups if moves[x.rows].any()]

        def gaps_at(recoveries: np.ndarray) -> np.ndarray:
            return _Pricer(loans.with_(recovery=recoveries), groups, effort)(moves) - marks

        # The price is all but linear in the recovery, so a few steps along one slope reach it.
        at_most = gaps_at(np.ones(len(loans)))
        slopes = at_most - gaps_at(np.zeros(len(loans)))
        moves &= (slopes > 1) & (at_most > -_FAR_BELOW_ITS_MARK)
        for _ in range(_RECOVERY_STEPS):
            steps = np.divide(gaps_at(recovery), slopes, out=np.zeros(len(loans)), where=moves)
            recovery = np.clip(recovery - steps, 0, 1)
    # A loan with no mark follows one of its borrower's that was expected to recover the same.
    table = pl.DataFrame({"borrower": loans.borrower_numbers, "usual": usual, "matched": recovery})
    lowest = table.select(pl.col("matched").min().over("borrower", "usual")).to_series().to_numpy()
    recovery = np.where(np.isnan(marks) & ~loans.in_default & ~is_carried(loans), lowest, recovery)
    moved = np.where(recovery != usual, recovery, loans.matched_recovery)
    return loans.with_(recovery=recovery, matched_recovery=np.where(loans.priced, moved, np.nan))
