"""Read a tape as it was published, and supply the model's columns from what it does have.

Each step of `read_columns` gives `Columns` some values in psdjax's own terms. The checks that
follow see no difference between those and a user's, so a bad value costs its row, whatever its
origin.
"""

import re
from typing import NamedTuple

import numpy as np
import polars as pl

from psdjax.book.inputs.own_law import claim_columns
from psdjax.book.inputs.published import (
    commitments,
    conversion,
    coupons,
    currencies,
    curve_choice,
    holdings,
    marks,
    meanings,
    stated_rates,
    step_text,
)
from psdjax.book.inputs.published.embedded import supply_embedded_terms
from psdjax.book.inputs.published.filling import Filling
from psdjax.book.inputs.published.sharing import Sharing
from psdjax.book.inputs.published.subtotals import Subtotals
from psdjax.book.inputs.side_tables.curve_sets import NO_CURVE
from psdjax.book.inputs.side_tables.setting import Setting
from psdjax.book.schema import fields
from psdjax.book.tables.columns import Columns
from psdjax.book.tables.headers import FOOTNOTES
from psdjax.book.tables.problems import Routine, TapeError, as_text, only_where, warn
from psdjax.book.tables.sources import Source

_SCALE = r"(?i)\bin (thousands|millions|billions)\b"


class Published(NamedTuple):
    """A tape with all its columns supplied, and what else its layout showed.

    Attributes:
        columns: The tape.
        currencies: The currency of each loan's amounts; null where that is not known.
        markets: Each loan's stated currency, or else that of its index; null if neither is known.
        foreign: The currency of each fair value that is not in its principal's; null elsewhere.
        mark_rates: What 1 of each principal is in that currency; NaN if that is not known.
        fx_rates: What it is in the reporting currency, if there is one.
        costs: Each cost in the currency of the loan's amounts, if the tape has costs.
        which_curve: The place of each loan's curve.
        subtotals: How many of the file's own totals were checked, and how many tied.
        first_rows: For each row, the first that has its borrower, counted from 0.
    """

    columns: Columns
    currencies: pl.Series
    markets: pl.Series
    foreign: pl.Series
    mark_rates: np.ndarray
    fx_rates: np.ndarray | None
    costs: np.ndarray | None
    which_curve: np.ndarray
    subtotals: Subtotals
    first_rows: np.ndarray


def read_columns(source: Source, setting: Setting, first_row: int = 1) -> Published:
    columns = Columns(source, fields.TAPE, setting.style, first_row)
    claim_columns(columns, setting.law)
    modelled = meanings.is_modelled(columns)
    if not columns.is_part:
        meanings.settle(columns, modelled, setting)
    if not modelled:
        supply_embedded_terms(columns)
    _without_footnotes(columns)
    liens, subtotals = holdings.sort_rows(columns, modelled, setting)
    if not columns.is_part:
        _require_loans(columns, modelled)
    _nothing_drawn(columns, modelled)

    rates = stated_rates.read(columns, modelled)
    is_line = commitments.lines(columns) if "fair_value" in columns else columns.nowhere
    fx, curves = setting.fx, setting.curves
    foreign = currencies.supply_currency(columns, rates.currencies, is_line, modelled, fx)
    foreign = columns.nothing() if foreign is None else foreign
    currencies.check_signs(columns)
    of_amounts = conversion.currencies_of(columns, fx, rates.currencies)
    mark_rates = conversion.rates_across(fx, of_amounts, foreign)
    is_abroad = foreign.is_not_null().to_numpy()
    is_fee = commitments.supply_commitments(columns, rates.said, is_abroad, mark_rates)
    marks.supply_price(columns, foreign, mark_rates)

    _supply_calls_of_make_wholes(columns)
    sharing = Sharing(columns, setting.borrowers, setting.today)
    filling = Filling(columns, setting.assumptions, liens, sharing)
    filling.fill(["pik_included"])
    if curves is not None and any(curves.names):  # a currency that is assumed chooses a curve too
        filling.fill(["currency"])
        of_amounts = conversion.currencies_of(columns, fx, rates.currencies)
    which_curve = curve_choice.choose_curves(
        columns, curves, rates, _stated_or(columns, of_amounts)
    )
    coupons.supply_rates(
        columns, rates.without_coupons(is_fee), modelled, _market(setting, which_curve)
    )
    if not modelled and not setting.assumptions.fills("margins_bp"):
        commitments.supply_terms_of_undrawn_lines(columns, is_fee)
    filling.fill_the_rest(has_curve=which_curve != NO_CURVE)
    commitments.complete_inferred_lines(columns)

    of_amounts = conversion.currencies_of(columns, fx, rates.currencies)
    fx_rates = None if fx is None else conversion.reporting_rates(columns, fx, of_amounts)
    if fx is not None and "fair_value" in columns:
        conversion.warn_of_doubtful_rates(columns, of_amounts, is_abroad)
    if curves is not None:
        curve_choice.warn_of_doubtful_curves(
            columns, curves, which_curve, _stated_or(columns, of_amounts)
        )
    if scale := re.search(_SCALE, columns.page.title):
        unit = scale[1].lower()
        warn(Routine(f"The title says that money is in {unit}, and so it stays in the results."))
    return Published(
        columns,
        of_amounts,
        _stated_or(columns, rates.currencies),
        foreign,
        mark_rates,
        fx_rates,
        conversion.costs_in_own_currencies(columns, fx, of_amounts, mark_rates)
        if "cost" in columns
        else None,
        which_curve,
        subtotals,
        sharing.first_rows,
    )


def _stated_or(columns: Columns, others: pl.Series) -> pl.Series:
    """Return the currency that the tape states for each loan, or else that of `others`."""
    stated = currencies.codes_of(columns)
    return others if stated is None else stated.fill_null(others)


def _supply_calls_of_make_wholes(columns: Columns) -> None:
    """Give a call to each loan that has only a make-whole, which lasts up to any next call date."""
    rows = columns.filled("make_whole_bp") & ~columns.filled("call_price")
    # All parts of a streamed tape must gain the column, whether or not they have such a loan.
    if rows.any() or ("make_whole_bp" in columns and "call_price" not in columns):
        prices = np.where(columns.filled("next_call_date"), "100", step_text.NON_CALL)
        columns.read_as("call_price", only_where(rows, pl.Series(prices)))


def _require_loans(columns: Columns, modelled: bool) -> None:
    if len(columns.exempt) and columns.exempt.all():
        raise TapeError("The tape has no loans: every row is equity, a heading or a subtotal.")
    # An empty table in psdjax's own terms has an empty result, which a program may rely on.
    if not len(columns.exempt) and not modelled and "maturity" in columns:
        raise TapeError("The tape has no loans: there are no holdings below its header.")


def _market(setting: Setting, which_curve: np.ndarray) -> coupons.KnownRates:
    """Return the rates near which the loans' base rates should be, if the options say."""
    curves, has_curve = setting.curves, which_curve != NO_CURVE
    usual = setting.assumptions.for_all("base_rate", "rate")
    if curves is None:
        return coupons.KnownRates(usual, np.nan, has_curve)
    usual = usual if curves.plain is None else float(curves.plain.zero_rates[0])
    return coupons.KnownRates(usual, curve_choice.short_rates(curves, which_curve), has_curve)


def _without_footnotes(columns: Columns) -> None:
    for name in [*columns.headers]:
        field, cells = fields.TAPE.fields[name], columns[name]
        if (field.kind or field.dated) and cells.dtype == pl.String and not field.in_lists:
            columns.supply(name, _marked(cells))
    if "margins_bp" in columns and columns.headers["margins_bp"].text != "margins_bp":
        columns.supply("margins_bp", _marked(as_text(columns["margins_bp"])))


def _marked(cells: pl.Series) -> pl.Series:
    """The cells that have a mark after a number, without it; and null for the rest."""
    if not cells.str.contains_any([")", "*", "†"]).any():
        return cells.clear(len(cells))
    return cells.str.extract(r"^(.*?\d[^(]*?)" + FOOTNOTES)


def _nothing_drawn(columns: Columns, modelled: bool) -> None:
    """In a filing, a dash for the principal is 0. On psdjax's own tapes a bare one is no entry."""
    if "face" not in columns:
        return
    if columns["face"].dtype == pl.String:
        sign = r"(?:[A-Z]{0,2}[$£€¥]\s*)" + "?" * (not modelled)
        dashes = columns["face"].str.contains(rf"^\s*{sign}[-–—]+\s*$").fill_null(False)
        columns.derive("face", np.where(dashes, 0.0, np.nan))
    if "fair_value" in columns and not modelled:  # beside money, the usual 100 would be absurd
        empty = ~columns.filled("face") & ~columns.exempt
        warning = (
            "The principal is empty in {count} of the loans, and nothing is taken to be drawn."
        )
        columns.remark("face", empty, "it is empty, and is taken as 0", warning=warning)
        columns.derive("face", np.where(empty, 0.0, np.nan))
    first = columns["face"].head(1)
    if not modelled and len(first) and (columns.peek("face")[~columns.exempt] == 0).all():
        warn(
            f"Column {first.name!r:.60} is 0 for every loan, and so is each market value. If "
            'another has the holding, give --map "face=HEADER".'
        )
