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
from psdjax.book.inputs.published import rate_doubts as doubts
from psdjax.book.inputs.published.base_rates import Benchmarks
from psdjax.book.inputs.published.stated_rates import (
    Stated,
    StatedRates,
    first,
    has_rates_to_work_out,
)
from psdjax.book.schema.fields import RATE_TYPES
from psdjax.book.tables.columns import YES_OR_NO, Columns
from psdjax.book.tables.problems import as_text
from psdjax.loans.market.units import BASIS_POINTS

_FIXED, _FLOATING = RATE_TYPES["fixed"], RATE_TYPES["floating"]
_HIGH_FOR_A_SPREAD = 700


class KnownRates(NamedTuple):
    """What the user's options say of the base rate."""

    short_rate: float  # of the tape's usual currency: a decimal, or NaN
    own_short_rates: np.ndarray | float  # of the loans that have a curve of their own, and else NaN
    has_curve: np.ndarray


class _Rows(NamedTuple):
    """What is known of each row's rate before any reading is chosen."""

    said: Stated
    kind: np.ndarray  # `_FIXED` or `_FLOATING`, or −1 where the tape does not say
    floats: np.ndarray
    has_margin: np.ndarray
    own_base: np.ndarray  # from the tape's own column of base rates
    csa: np.ndarray


class _Coupons(NamedTuple):
    """One reading of each row's rate."""

    margin: np.ndarray  # paid in cash
    pik: np.ndarray
    cash: np.ndarray  # the whole rate that is paid in cash, where the tape states or implies it


def supply_rates(columns: Columns, rates: StatedRates, modelled: bool, market: KnownRates) -> None:
    """Derive each loan's cash margin, base rate, PIK rate, floor, adjustment and kind of rate."""
    kind = columns.meanings("rate_type", RATE_TYPES)
    says_fixed = (kind < 0) & (rates.said.fixed > 0) & (rates.said.floats == 0)
    if not has_rates_to_work_out(columns, modelled):
        if "reference_index" in columns:
            _make_fixed(columns, says_fixed)
        return

    rows = _sorted(columns, rates, np.where(says_fixed, _FIXED, kind), modelled)
    said, own_base = rows.said, rows.own_base
    benchmarks = base_rates.benchmarks(
        columns, rates, _plain_base_rates(rows), market.short_rate, market.own_short_rates
    )
    stated = _in_cash_and_kind(columns, rows, benchmarks)
    margin, fixed = _with_missing_margins(columns, rates, rows, stated, benchmarks)

    # On a curve, psdjax's own tapes leave the base rate empty to mean the forward rate.
    wants_fixing = ~columns.filled("base_rate") & ~fixed & ~(modelled & market.has_curve)
    implied, may_float = stated.cash - margin - rows.csa, rows.kind != _FIXED
    floored = np.fmax(own_base, said.floor - rows.csa)
    doubts.check_against_own_base(
        columns, np.where(may_float & ~fixed, implied, np.nan), floored, own_base
    )
    fixing = np.where(wants_fixing, implied, np.nan)
    fixing = doubts.tied(columns, fixing, stated.pik, benchmarks, market.has_curve, may_float)
    doubts.refuse_unread(columns, rates, wants_fixing | ~rows.has_margin, ~np.isnan(margin))
    doubts.remark_on_terms_left_out(columns, said, fixed)
    is_prime = rates.indices.eq_missing("prime").to_numpy() & rows.floats
    doubts.remark_on_prime(
        columns, is_prime & (market.has_curve | np.isnan(first(own_base, fixing)))
    )

    def derive(name: str, values: np.ndarray, where: np.ndarray, unit: float = 1.0) -> None:
        columns.derive(name, np.where(where, values.round(8) / unit, np.nan))

    derive("margins_bp", margin, margin != columns.peek("margins_bp"))
    derive("base_rate", np.where(fixed, 0, fixing), ~columns.filled("base_rate"), BASIS_POINTS)
    derive("pik_bp", stated.pik, (stated.pik > 0) & (stated.pik != columns.peek("pik_bp")))
    derive("floor", said.floor, ~columns.filled("floor") & ~fixed, BASIS_POINTS)
    if (has_csa := ~columns.filled("csa_bp") & (rows.csa > 0)).any():
        derive("csa_bp", rows.csa, has_csa)
    _make_fixed(columns, fixed | (says_fixed & np.isnan(fixing)))


def _sorted(columns: Columns, rates: StatedRates, kind: np.ndarray, modelled: bool) -> _Rows:
    """Find which rows float and which have a margin. A fixed rate may stand under the spread."""
    said, own_base = rates.said, BASIS_POINTS * columns.peek("base_rate")
    floats = (kind != _FIXED) & ((kind == _FLOATING) | (said.floats > 0) | (abs(own_base) > 0))
    is_for_later = columns.filled("margins_bp") & _is_list_or_unread(columns, rates)
    has_margin = ~np.isnan(said.margin) | columns.filled("grid") | is_for_later
    if not (modelled or _has_own_margins(columns)):
        is_whole = _fixed_under_spread(said, kind) & ~floats & ~(abs(own_base) > 0)
        said = said._replace(total=np.where(is_whole, first(said.total, said.margin), said.total))
        has_margin &= ~is_whole
    said = said._replace(margin=np.where(has_margin, said.margin, np.nan))
    csa = np.where(kind == _FIXED, 0, np.nan_to_num(said.csa))
    return _Rows(said, kind, floats, has_margin, own_base, csa)


def _plain_base_rates(rows: _Rows) -> np.ndarray:
    """Return the base rate of each loan that has no PIK, and so has only one reading."""
    said = rows.said
    implied = first(said.cash, said.total) - said.margin - rows.csa
    is_plain = ~(said.pik > 0) & (said.all_in_kind != 1) & ~doubts.is_absurd(implied)
    return np.where(is_plain, implied, np.nan)


def _with_missing_margins(
    columns: Columns, rates: StatedRates, rows: _Rows, stated: _Coupons, benchmarks: Benchmarks
) -> tuple[np.ndarray, np.ndarray]:
    """Return the margins, with those that a coupon alone gives; and the rows so found fixed."""
    lacking = ~rows.has_margin & ~_is_unread(columns, rates, "coupon", "cash_coupon")
    only_in_kind = lacking & np.isnan(stated.cash) & (stated.pik > 0)
    fixed = lacking & ~rows.floats & (only_in_kind | ~np.isnan(stated.cash))
    base = np.where(fixed, 0, first(rows.own_base, benchmarks.usual) + rows.csa)
    margin = np.where(lacking, np.where(only_in_kind, 0, stated.cash - base), stated.margin)
    doubts.say_what_was_taken(columns, fixed & (rows.kind < 0), only_in_kind & rows.floats)
    is_guessed = lacking & rows.floats & np.isnan(rows.own_base) & (stated.cash > 0)
    doubts.say_spread_was_guessed(columns, is_guessed, margin)
    return margin, fixed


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


def _in_cash_and_kind(columns: Columns, rows: _Rows, benchmarks: Benchmarks) -> _Coupons:
    """Split each stated rate into what is paid in cash and what is paid in kind."""
    said, floats = rows.said, rows.floats
    base = first(rows.own_base, benchmarks.likeliest) + rows.csa
    margin, pik = said.margin, np.nan_to_num(said.pik)
    # In "10% + 2% PIK" the first figure is the cash rate, and not the total.
    is_beside = (said.pik_included == 0) & ~floats & np.isnan(margin) & (said.total != pik)
    cash = first(said.cash, np.where(is_beside | (said.total < pik), said.total, said.total - pik))
    if _has_own_margins(columns):
        return _Coupons(margin, pik, cash)
    is_included = _spread_includes_pik(columns, said, cash - margin, base)
    # A cash rate that is only the spread again shows that the spread is paid in cash.
    margin = margin - pik * (
        is_included & ~(benchmarks.repeats_spread(said.cash - margin) & floats)
    )

    # In "3% cash, L+10% PIK" the index is paid in kind too, unless the cash is that index.
    index_in_kind = (said.pik == said.margin) & (said.pik_included == 1)
    index_in_kind &= abs(said.cash - base) > doubts.ROUNDING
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
