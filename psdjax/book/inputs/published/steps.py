"""Read a tape as it was published, and supply the model's columns from what it does have.

Each step gives `Columns` cells in psdjax's own terms. The checks that follow see no difference
between those and a user's, so a bad cell costs its row wherever it came from.
"""

import re

import numpy as np
import polars as pl

from psdjax.book.inputs.published import coupons, currencies, holdings, marks, meanings
from psdjax.book.inputs.published.filling import Filling
from psdjax.book.inputs.side_tables.setting import Setting
from psdjax.book.schema import fields
from psdjax.book.tables.columns import Columns
from psdjax.book.tables.headers import FOOTNOTES
from psdjax.book.tables.problems import TapeError, as_text, warn
from psdjax.book.tables.sources import Source

_SCALE = r"(?i)\bin (thousands|millions|billions)\b"


def read_columns(source: Source, setting: Setting, first_row: int = 1) -> Columns:
    columns = Columns(source, fields.TAPE, setting.style, first_row)
    modelled = meanings.is_modelled(columns)
    if not columns.is_part:
        meanings.settle(columns, modelled, setting)
    liens = holdings.sort_rows(columns, modelled, wants_liens=bool(setting.assumptions.rules))
    if len(columns.exempt) and columns.exempt.all() and not columns.is_part:
        raise TapeError("The tape has no loans: every row is equity, a heading or a subtotal.")
    _without_footnotes(columns)
    _nothing_drawn(columns, modelled)
    foreign = currencies.supply_currency(columns)
    currencies.check_signs(columns)
    marks.supply_price(columns, foreign)

    filling = Filling(columns, setting.assumptions, liens, setting.curve is not None)
    filling.fill(["pik_included"])
    coupons.supply_rates(columns, modelled, setting.curve is not None, _short_rate(setting))
    filling.fill_the_rest()
    codes = None if setting.curve is None else currencies.codes_of(columns)
    if codes is not None and codes.drop_nulls().n_unique() > 1:
        warn("The loans are in several currencies, and the one curve serves them all.")
    if scale := re.search(_SCALE, columns.page.title):
        warn(f"The title says that money is in {scale[1].lower()}, and so it stays in the results.")
    return columns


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
