"""The cash margin, base rate, floor and payment in kind that a tape's stated rates come to.

A floating loan's all-in coupon is its base rate, its cash margin and its PIK rate together, so any
two of the first three give the other. A fixed-rate loan has its cash coupon as its margin, over a
base rate of 0. All is in basis points here.
"""

import numpy as np

from psdjax.book.inputs.published import stated_rates
from psdjax.book.inputs.published.stated_rates import Stated, first
from psdjax.book.schema.fields import RATE_TYPES
from psdjax.book.tables.columns import YES_OR_NO, Columns
from psdjax.book.tables.problems import as_text
from psdjax.loans.market.units import BASIS_POINTS

_FIXED, _FLOATING = RATE_TYPES["fixed"], RATE_TYPES["floating"]
_HIGH_FOR_A_SPREAD = 700
_BASE_RATES = -150, 3000  # beyond these, a coupon and a margin disagree


def supply_rates(columns: Columns, modelled: bool, has_curve: bool, short_rate: float) -> None:
    """`short_rate` is a decimal near which a base rate should be, or NaN."""
    is_own = "margins_bp" in columns.table.columns  # which is the cash margin, by definition
    if not any(x in columns for x in ("coupon", "cash_coupon")) and (
        is_own or (modelled and _has_plain_margins(columns))
    ):
        return
    figures, (text, unread) = stated_rates.in_figures(columns), stated_rates.in_text(columns)
    said = Stated(*map(first, figures, text))
    base, kind = BASIS_POINTS * columns.peek("base_rate"), columns.meanings("rate_type", RATE_TYPES)
    pik, margin = np.nan_to_num(said.pik), said.margin

    kind = np.where((kind < 0) & (said.fixed > 0) & (said.floats == 0), _FIXED, kind)
    has_margin = ~np.isnan(margin) | columns.filled("grid") | unread["margins_bp"]
    floats = (kind != _FIXED) & ((kind == _FLOATING) | (said.floats > 0) | (abs(base) > 0))
    if not (modelled or is_own):
        whole = _fixed_under_spread(said, kind) & ~floats & ~(abs(base) > 0)
        said = said._replace(total=np.where(whole, first(said.total, margin), said.total))
        has_margin &= ~whole
    lacking = ~has_margin & ~unread["coupon"] & ~unread["cash_coupon"]

    if not is_own:
        margin = margin - pik * _spread_includes_pik(columns, said, text, base, short_rate)
    beside = (text.pik_included == 0) & ~np.isnan(text.total) & ~floats  # as in 10% + 2% PIK
    cash = first(said.cash, np.where(beside | (said.total < pik), said.total, said.total - pik))
    only_in_kind = lacking & np.isnan(cash) & (pik > 0)
    fixed = lacking & ~floats & (only_in_kind | ~np.isnan(cash))
    margin = np.where(lacking, np.where(fixed, cash, cash - base), margin)
    margin = np.where(only_in_kind, 0, margin)
    _say_what_was_taken(columns, fixed & (kind < 0), only_in_kind & floats)

    # On a curve, psdjax's own tapes leave the base rate empty to mean the forward rate.
    no_base = ~columns.filled("base_rate")
    wanted = no_base & ~fixed & (not (modelled and has_curve))
    fixing = np.where(wanted, cash - margin, np.nan)
    absurd = (fixing < _BASE_RATES[0]) | (fixing > _BASE_RATES[1])
    cause = "{} less the margin leaves a base rate of {}%"
    columns.refuse(_source(columns), absurd, cause, (fixing / 100).round(3))
    for name in ("coupon", "cash_coupon"):
        cause = "{} is not a rate such as 9.75%, S+575 or 9.75% (3.00% PIK)"
        columns.refuse(name, unread[name] & (wanted | ~has_margin), cause)

    columns.remark(
        "margins_bp",
        (said.prime > 0) & floats & (has_curve | (no_base & np.isnan(fixing))),
        "it is over the prime rate, which is above the base rate that is used",
        warning="The spread is over the prime rate in {count} of the loans, and is added to the "
        "risk-free rate, which is lower. Give the spread over SOFR instead.",
    )

    def supply(name: str, values: np.ndarray, where: np.ndarray, unit: float = 1.0) -> None:
        columns.derive(name, np.where(where, values.round(8) / unit, np.nan))

    supply("margins_bp", margin, margin != figures.margin)
    supply("base_rate", np.where(fixed, 0, fixing), no_base, BASIS_POINTS)
    supply("pik_bp", pik, ~columns.filled("pik_bp") & (pik > 0))
    supply("floor", said.floor, ~columns.filled("floor") & ~fixed, BASIS_POINTS)
    columns.ignore("floor", fixed)
    unstated = np.flatnonzero(fixed & ~columns.filled("rate_type"))
    columns.supply("rate_type", columns.nothing().scatter(unstated, "fixed"))


def _has_plain_margins(columns: Columns) -> bool:
    """Whether there is nothing to work out, so that a large tape need not be searched."""
    text = as_text(columns["margins_bp"])
    is_given = "margins_bp" in columns or "grid" in columns
    return is_given and "pik_bp" not in columns and not text.str.contains(r"[+(]|PIK|pik").any()


def _fixed_under_spread(said: Stated, kind: np.ndarray) -> np.ndarray:
    """Where a fixed-rate loan has 0 or its whole rate in the column for the spread."""
    alone = np.isnan(first(said.total, said.cash))
    among_floaters = (said.floats > 0).any() & (said.margin >= _HIGH_FOR_A_SPREAD)
    return (
        ((said.margin == 0) & (said.total > 0) & (kind == _FIXED))
        | np.isclose(said.margin, said.total)
        | (alone & (said.margin > 0) & ((kind == _FIXED) | among_floaters))
    )


def _spread_includes_pik(
    columns: Columns, said: Stated, text: Stated, base: np.ndarray, short_rate: float
) -> np.ndarray:
    """By the user's word; or by which reading leaves a likelier base rate; or by the wording."""
    if not (doubt := (said.pik > 0) & ~np.isnan(said.margin)).any():
        return doubt
    rest = said.total - said.margin
    if (plain := (rest > 0) & (rest < _BASE_RATES[1]) & ~doubt).any():
        usual = first(base, np.asarray(np.median(rest[plain])))
    else:
        usual = first(base, BASIS_POINTS * first(columns.peek("rate"), np.array(short_rate)))
    by_total = np.where(np.isnan(rest - usual), np.nan, rest - usual < said.pik / 2)
    stated = columns.words("pik_included", YES_OR_NO, "yes or no")
    found = first(np.where(stated < 0, np.nan, stated), by_total, text.pik_included)
    if "pik_bp" not in columns.page.table.columns:  # which is on top, by definition
        columns.remark(
            "pik_bp",
            doubt & np.isnan(found),
            "{} is taken to be paid on top of the spread",
            warning="Nothing shows whether the spread includes the PIK rate in {count} of the "
            "loans, and it is taken to be on top. To say otherwise, give --set pik_included=yes.",
        )
    return doubt & (found > 0)


def _source(columns: Columns) -> str:
    """The field to name for a fault in the whole rate."""
    fields = ("coupon", "cash_coupon", "pik_bp", "description", "margins_bp")
    return next((name for name in fields if name in columns), "borrower")


def _say_what_was_taken(columns: Columns, fixed: np.ndarray, only_in_kind: np.ndarray) -> None:
    columns.remark(
        _source(columns),
        fixed,
        "with no index or spread, the rate is taken to be fixed",
        warning="A rate with no index or spread is taken to be fixed, in {count} of the loans. If "
        "it floats, give the spread.",
    )
    columns.remark(
        "margins_bp",
        only_in_kind,
        "with a PIK rate but no spread, the loan is taken to pay only its base rate in cash",
        warning="A PIK rate with an index but no spread is taken to leave a cash margin of 0, in "
        "{count} of the loans. If there is one, fill it in.",
    )
