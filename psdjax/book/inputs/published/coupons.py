"""The cash margin, base rate, floor and payment in kind that a tape's stated rates come to.

A floating loan's all-in coupon is its base rate, its spread adjustment, its cash margin and its PIK
rate together, so the others give the base rate. That is then tied out against `base_rates`. Where a
cell has two readings, the one that ties is taken, and where none does the row says so.

A fixed-rate loan has its cash coupon as its margin, over a base rate of 0. All rates here are in
basis points.
"""

from typing import NamedTuple

import numpy as np

from psdjax.book.inputs.published import base_rates
from psdjax.book.inputs.published.base_rates import Benchmarks
from psdjax.book.inputs.published.rate_text import NOT_A_RATE
from psdjax.book.inputs.published.stated_rates import (
    Stated,
    StatedRates,
    first,
    has_rates_to_work_out,
)
from psdjax.book.schema.fields import RATE_TYPES
from psdjax.book.tables.cells import Origin
from psdjax.book.tables.columns import YES_OR_NO, Columns
from psdjax.book.tables.problems import as_text
from psdjax.loans.market.units import BASIS_POINTS

_FIXED, _FLOATING = RATE_TYPES["fixed"], RATE_TYPES["floating"]
_HIGH_FOR_A_SPREAD = 700
_BASE_RATES = -150, 3000  # beyond these, a coupon and a margin contradict each other
_ROUNDING = 50  # between figures of one row that should add up, one of which may be an old fixing


class Market(NamedTuple):
    """What the user's options say of the base rate."""

    short_rate: float  # a decimal, or NaN
    has_curve: bool


class _Coupons(NamedTuple):
    """One reading of each row's rate."""

    margin: np.ndarray  # paid in cash
    pik: np.ndarray
    cash: np.ndarray  # the whole rate that is paid in cash, where the tape states or implies it


def supply_rates(columns: Columns, rates: StatedRates, modelled: bool, market: Market) -> None:
    said, kind = rates.said, columns.meanings("rate_type", RATE_TYPES)
    says_fixed = (kind < 0) & (said.fixed > 0) & (said.floats == 0)
    if not has_rates_to_work_out(columns, modelled):
        if "reference_index" in columns:
            _make_fixed(columns, says_fixed)
        return

    kind, own_base = np.where(says_fixed, _FIXED, kind), BASIS_POINTS * columns.peek("base_rate")
    floats = (kind != _FIXED) & ((kind == _FLOATING) | (said.floats > 0) | (abs(own_base) > 0))
    has_margin = (
        ~np.isnan(said.margin)
        | columns.filled("grid")
        | columns.filled("margins_bp") & _is_list_or_unread(columns, rates)
    )
    if not (modelled or _has_own_margins(columns)):
        is_whole = _fixed_under_spread(said, kind) & ~floats & ~(abs(own_base) > 0)
        said = said._replace(total=np.where(is_whole, first(said.total, said.margin), said.total))
        has_margin &= ~is_whole
    said = said._replace(margin=np.where(has_margin, said.margin, np.nan))
    csa = np.where(kind == _FIXED, 0, np.nan_to_num(said.csa))

    is_plain = ~(said.pik > 0) & (said.all_in_kind != 1)
    implied = np.where(is_plain, first(said.cash, said.total) - said.margin - csa, np.nan)
    implied = np.where((implied > _BASE_RATES[0]) & (implied < _BASE_RATES[1]), implied, np.nan)
    benchmarks = base_rates.benchmarks(columns, rates, implied, market.short_rate)
    likeliest = first(own_base, benchmarks.likeliest) + csa
    is_spread_again = benchmarks.repeats_spread(first(said.cash, said.total) - said.margin) & floats
    margin, pik, cash = _read_pik(columns, said, floats, likeliest)
    margin = np.where(is_spread_again & ~np.isnan(said.cash), said.margin, margin)

    lacking = ~has_margin & ~_is_unread(columns, rates, "coupon", "cash_coupon")
    only_in_kind = lacking & np.isnan(cash) & (pik > 0)
    fixed = lacking & ~floats & (only_in_kind | ~np.isnan(cash))
    margin = np.where(
        lacking, np.where(fixed, cash, cash - first(own_base, benchmarks.usual) - csa), margin
    )
    margin = np.where(only_in_kind, 0, margin)
    _say_what_was_taken(columns, fixed & (kind < 0), only_in_kind & floats)
    _say_spread_was_guessed(columns, lacking & floats & np.isnan(own_base) & (cash > 0), margin)

    # On a curve, psdjax's own tapes leave the base rate empty to mean the forward rate.
    wants_fixing = ~columns.filled("base_rate") & ~fixed & (not (modelled and market.has_curve))
    fixing = np.where(fixed | (kind == _FIXED) & ~wants_fixing, np.nan, cash - margin - csa)
    _check_against_own_base(columns, fixing, np.fmax(own_base, said.floor - csa), own_base)
    fixing = _tied(
        columns, np.where(wants_fixing, fixing, np.nan), pik, benchmarks, market, kind != _FIXED
    )
    _refuse_unread(columns, rates, wants_fixing | ~has_margin, ~np.isnan(margin))
    _remark_on_terms_left_out(columns, said, fixed)
    is_prime = rates.indices.eq_missing("prime").to_numpy()
    columns.remark(
        "margins_bp",
        is_prime & floats & (market.has_curve | np.isnan(first(own_base, fixing))),
        "it is over the prime rate, which is above the base rate that is used",
        warning="The spread is over the prime rate in {count} of the loans, and is added to the "
        "risk-free rate, which is lower. Give the spread over SOFR instead.",
    )

    def derive(name: str, values: np.ndarray, where: np.ndarray, unit: float = 1.0) -> None:
        columns.derive(name, np.where(where, values.round(8) / unit, np.nan))

    derive("margins_bp", margin, margin != columns.peek("margins_bp"))
    derive("base_rate", np.where(fixed, 0, fixing), ~columns.filled("base_rate"), BASIS_POINTS)
    derive("pik_bp", pik, (pik > 0) & ~(columns.filled("pik_bp") & (pik == said.pik)))
    derive("floor", said.floor, ~columns.filled("floor") & ~fixed, BASIS_POINTS)
    if (has_csa := ~columns.filled("csa_bp") & (csa > 0)).any():
        derive("csa_bp", csa, has_csa)
    _make_fixed(columns, fixed | (says_fixed & np.isnan(fixing)))


def _has_own_margins(columns: Columns) -> bool:
    """Return whether the margins are under psdjax's own header, and so are the cash margins."""
    return "margins_bp" in columns.page.table.columns


def _is_list_or_unread(columns: Columns, rates: StatedRates) -> np.ndarray:
    """Return the margins that another step reads, as a grid's list, or else refuses."""
    if "margins_bp" not in rates.unread:
        return np.isnan(columns.peek("margins_bp"))
    is_list = as_text(columns["margins_bp"]).str.contains("|", literal=True).fill_null(False)
    return is_list.to_numpy() | _is_unread(columns, rates, "margins_bp")


def _is_unread(columns: Columns, rates: StatedRates, *names: str) -> np.ndarray:
    unread = (rates.unread[x].is_not_null().to_numpy() for x in names if x in rates.unread)
    return np.any([columns.nowhere, *unread], 0)


def _make_fixed(columns: Columns, fixed: np.ndarray) -> None:
    columns.derive("base_rate", np.where(fixed & ~columns.filled("base_rate"), 0.0, np.nan))
    columns.ignore("floor", fixed)
    unstated = np.flatnonzero(fixed & ~columns.filled("rate_type"))
    columns.supply("rate_type", columns.nothing().scatter(unstated, "fixed"))


def _fixed_under_spread(said: Stated, kind: np.ndarray) -> np.ndarray:
    """Return where a fixed-rate loan has 0 or its whole rate in the column for the spread."""
    alone = np.isnan(first(said.total, said.cash))
    among_floaters = (said.floats > 0).any() & (said.margin >= _HIGH_FOR_A_SPREAD)
    return (
        ((said.margin == 0) & (said.total > 0) & (kind == _FIXED))
        | np.isclose(said.margin, said.total)
        | (alone & (said.margin > 0) & ((kind == _FIXED) | among_floaters))
    )


def _read_pik(columns: Columns, said: Stated, floats: np.ndarray, base: np.ndarray) -> _Coupons:
    """Split each rate into cash and kind. `base` is the likeliest adjusted base rate."""
    margin, pik = said.margin, np.nan_to_num(said.pik)
    # In "10% + 2% PIK" the first figure is the cash rate, and not the total.
    is_beside = (said.pik_included == 0) & ~floats & np.isnan(margin) & (said.total != pik)
    cash = first(said.cash, np.where(is_beside | (said.total < pik), said.total, said.total - pik))
    if _has_own_margins(columns):
        return _Coupons(margin, pik, cash)
    margin = margin - pik * _spread_includes_pik(columns, said, cash - margin, base)

    # In "3% cash, L+10% PIK" the index is paid in kind too, unless the cash is that index.
    index_in_kind = (said.pik == said.margin) & (said.pik_included == 1)
    index_in_kind &= abs(said.cash - base) > _ROUNDING
    all_in_kind = said.all_in_kind == 1
    cash = np.where(all_in_kind, 0, cash)
    base = np.where(all_in_kind, first(said.total - said.margin, base), base)
    in_kind = index_in_kind | all_in_kind
    pik = np.where(in_kind, np.nan_to_num(first(base + said.margin, said.total)), pik)
    # The model adds the base rate to the cash margin, so here that margin takes it off again.
    return _Coupons(np.where(in_kind & ~np.isnan(margin), cash - base, margin), pik, cash)


def _spread_includes_pik(
    columns: Columns, said: Stated, left: np.ndarray, base: np.ndarray
) -> np.ndarray:
    """Decide by the user's word; or else by the reading that ties; or else by the wording.

    `left` is the base rate that is left if the PIK rate is on top, and `base` is the likeliest.
    """
    if not (in_doubt := (said.pik > 0) & ~np.isnan(said.margin)).any():
        return in_doubt
    stated = columns.words("pik_included", YES_OR_NO, "yes or no")
    base = np.where(abs(left - said.floor) <= base_rates.ON_THE_FLOOR, said.floor, base)
    by_total = np.where(np.isnan(left - base), np.nan, left - base < -said.pik / 2)
    # Only the whole rate can be paid wholly in kind, and that has the spread in it.
    by_wording = np.where(said.total == said.pik, 1, said.pik_included)
    is_included = first(np.where(stated < 0, np.nan, stated), by_total, by_wording)
    if "pik_bp" not in columns.page.table.columns:  # which is on top, by definition
        columns.remark(
            "pik_bp",
            in_doubt & np.isnan(is_included),
            "{} is taken to be paid on top of the spread",
            warning="Nothing shows whether the spread includes the PIK rate in {count} of the "
            "loans, and it is taken to be on top. To say otherwise, give --set pik_included=yes.",
        )
    return in_doubt & (is_included > 0)


def _tied(
    columns: Columns,
    fixing: np.ndarray,
    pik: np.ndarray,
    benchmarks: Benchmarks,
    market: Market,
    may_float: np.ndarray,
) -> np.ndarray:
    """Return the base rates that the stated rates leave, with another for those that do not tie."""
    name, percent = _source(columns), (fixing / 100).round(3)
    absurd = (fixing < _BASE_RATES[0]) | (fixing > _BASE_RATES[1])
    columns.refuse(name, absurd, "{} less the margin leaves a base rate of {}%", percent)
    untied = benchmarks.disagree_with(fixing) & ~absurd & may_float
    cause = "{} does not tie: less its spread it leaves a base rate of {}%, where {}% is usual"
    details = percent, (benchmarks.usual / 100).round(3)
    # With a PIK rate any of three figures may be the wrong one, so the stated total is kept.
    is_to_blame = benchmarks.is_firm & ~(pik > 0) & ~benchmarks.are_prime(fixing)
    passed_over = untied & (is_to_blame | benchmarks.repeats_spread(fixing))
    warning = "The stated rate does not tie in {count} of the loans, and is used as it stands."
    columns.remark(name, untied & ~passed_over, cause, *details, warning=warning)
    columns.remark(
        name,
        passed_over,
        cause + ", so it is passed over",
        *details,
        warning="The stated rate does not tie to its index and spread in {count} of the loans, and "
        "is passed over for the usual base rate. To keep it, give the loan's base_rate.",
    )
    # On a curve, an empty base rate is the forward rate.
    return np.where(passed_over, benchmarks.peers if market.has_curve else benchmarks.usual, fixing)


def _check_against_own_base(
    columns: Columns, fixing: np.ndarray, floored: np.ndarray, own_base: np.ndarray
) -> None:
    columns.remark(
        _source(columns),
        (abs(fixing - own_base) > _ROUNDING) & (abs(fixing - floored) > _ROUNDING),
        "{} does not tie: less its spread it leaves a base rate of {}%, and the row's own is used",
        (fixing / 100).round(3),
        warning="The stated rate is not the base rate plus the spread in {count} of the loans, and "
        "is passed over.",
    )


def _refuse_unread(
    columns: Columns, rates: StatedRates, needs_coupon: np.ndarray, has_margin: np.ndarray
) -> None:
    """Refuse the cells that should have been rates, where the row cannot do without them."""
    for name, causes in rates.unread.items():
        is_unread = causes.is_not_null().to_numpy()
        if name in ("coupon", "cash_coupon"):
            columns.refuse(name, is_unread & needs_coupon, "{} {}", causes)
        elif name != "reference_index":
            # Most prose is no rate at all, and a margin that is none is refused in its own step.
            is_wrong = ~causes.str.starts_with(NOT_A_RATE).fill_null(True).to_numpy() & ~has_margin
            columns.refuse(name, is_wrong, "{} {}", causes)
    # One fault is enough for a row, so its missing margin is not reported as well.
    if (lacks_margin := columns.problems.invalid & ~has_margin).any():
        columns.derive("margins_bp", np.where(lacks_margin, 0.0, np.nan), Origin.TRIAL)


def _source(columns: Columns) -> str:
    """Return the field to name for a fault in the whole rate."""
    fields = ("coupon", "cash_coupon", "margins_bp", "description", "pik_bp")
    return next((name for name in fields if name in columns), "borrower")


def _remark_on_terms_left_out(columns: Columns, said: Stated, fixed: np.ndarray) -> None:
    name, lacks_csa = _source(columns), (said.names_csa == 1) & np.isnan(said.csa) & ~fixed
    columns.remark(
        name,
        lacks_csa,
        "the rate has a credit spread adjustment of no stated size, and none is added",
        warning="A credit spread adjustment is named without its size in {count} of the loans, and "
        "none is added. To add one, give csa_bp.",
        # A base rate that comes from the all-in rate has the adjustment in it.
        is_routine=not np.isnan(first(said.total, said.cash))[lacks_csa].any(),
    )
    columns.remark(
        name,
        (said.names_pik == 1) & np.isnan(said.pik),
        "the rate names PIK without its size, and is taken to be paid in cash",
        warning="PIK is named without its size in {count} of the loans, which are taken to pay in "
        "cash. To say how much is paid in kind, give pik_bp.",
    )
    columns.remark(
        name,
        ~np.isnan(said.cap),
        "the rate has a cap, which is not valued",
        warning="The rate has a cap or a ceiling in {count} of the loans. The prices leave it out.",
    )


def _say_spread_was_guessed(columns: Columns, rows: np.ndarray, margin: np.ndarray) -> None:
    columns.remark(
        _source(columns),
        rows & ~np.isnan(margin),
        "{} has an index but no spread, which is taken as {} bp over the usual base rate",
        np.nan_to_num(margin).round().astype(int),
        warning="A rate has an index but no spread in {count} of the loans. The spread is taken as "
        "that rate less the usual base rate.",
    )


def _say_what_was_taken(columns: Columns, fixed: np.ndarray, only_in_kind: np.ndarray) -> None:
    columns.remark(
        _source(columns),
        fixed,
        "with no index or spread, the rate is taken to be fixed",
        warning="A rate with no index or spread is taken to be fixed, in {count} of the loans. If "
        "it floats, give the spread.",
        is_routine=True,
    )
    columns.remark(
        "margins_bp",
        only_in_kind,
        "with a PIK rate but no spread, the loan is taken to pay only its base rate in cash",
        warning="A PIK rate with an index but no spread is taken to leave a cash margin of 0, in "
        "{count} of the loans. If there is one, fill it in.",
    )
