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
    coupons,
    currencies,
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
        currencies: Each loan's currency, or else that of its index; null if neither is known.
        foreign: The currency of each fair value that is not in its principal's; null elsewhere.
        subtotals: How many of the file's own totals were checked, and how many tied.
        first_rows: For each row, the first that has its borrower, counted from 0.
    """

    columns: Columns
    currencies: pl.Series
    foreign: pl.Series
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
    foreign = currencies.supply_currency(columns, rates.currencies, is_line, modelled)
    foreign = columns.nothing() if foreign is None else foreign
    currencies.check_signs(columns)
    is_fee = commitments.supply_commitments(columns, rates.said, foreign.is_not_null().to_numpy())
    marks.supply_price(columns, foreign)

    _supply_calls_of_make_wholes(columns)
    sharing = Sharing(columns, setting.borrowers, setting.today)
    filling = Filling(columns, setting.assumptions, liens, setting.curve is not None, sharing)
    filling.fill(["pik_included"])
    market = coupons.Market(_short_rate(setting), setting.curve is not None)
    coupons.supply_rates(columns, rates.without_coupons(is_fee), modelled, market)
    if not modelled and not setting.assumptions.fills("margins_bp"):
        commitments.supply_terms_of_undrawn_lines(columns, is_fee)
    filling.fill_the_rest()
    commitments.complete_inferred_lines(columns)

    codes = currencies.codes_of(columns)
    if setting.curve is not None and codes is not None and codes.drop_nulls().n_unique() > 1:
        warn("The loans are in several currencies, and the one curve serves them all.")
    if scale := re.search(_SCALE, columns.page.title):
        unit = scale[1].lower()
        warn(Routine(f"The title says that money is in {unit}, and so it stays in the results."))
    known = rates.currencies if codes is None else codes.fill_null(rates.currencies)
    return Published(columns, known, foreign, subtotals, sharing.first_rows)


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


def _short_rate(setting: Setting) -> float:
    """Near which a base rate should be, if the options say."""
    if setting.curve is not None:
        return float(setting.curve.zero_rates[0])
    return setting.assumptions.for_all("base_rate", "rate")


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
