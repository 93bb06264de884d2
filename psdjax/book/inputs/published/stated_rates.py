"""All that a tape says of each loan's interest, gathered from its numbers and from its text."""

from typing import NamedTuple

import numpy as np
import polars as pl

from psdjax.book.inputs.published import rate_text
from psdjax.book.tables.columns import Columns
from psdjax.book.tables.problems import as_text
from psdjax.loans.market.units import BASIS_POINTS

_IN_CELLS = ("margins_bp", "coupon", "cash_coupon", "reference_index")
_IN_PROSE = ("description", "borrower", "loan_id")
_FLAGS = ("floats", "fixed", "prime")
_HIGHEST_COUPON = 0.6


class Stated(NamedTuple):
    """The fields of `rate_text.Quote` for every row, in basis points, and NaN where not stated."""

    margin: np.ndarray
    total: np.ndarray
    cash: np.ndarray
    pik: np.ndarray
    floor: np.ndarray
    pik_included: np.ndarray
    floats: np.ndarray  # 1, 0, or NaN where there is no text that could be read
    fixed: np.ndarray
    prime: np.ndarray


def first(*choices: np.ndarray) -> np.ndarray:
    """In each row, the first that is not NaN."""
    found = choices[0]
    for other in choices[1:]:
        found = np.where(np.isnan(found), other, found)
    return found


def in_figures(columns: Columns) -> Stated:
    nothing = np.full(columns.table.height, np.nan)
    total, cash = (BASIS_POINTS * _coupons(columns, name) for name in ("coupon", "cash_coupon"))
    return Stated(columns.peek("margins_bp"), total, cash, columns.peek("pik_bp"), *[nothing] * 5)


def _coupons(columns: Columns, name: str) -> np.ndarray:
    """A loan that is not drawn, or that has stopped paying, shows 0."""
    values = columns.peek(name)
    return np.where((values > 0) & (values < _HIGHEST_COUPON), values, np.nan)


def in_text(columns: Columns) -> tuple[Stated, dict[str, np.ndarray]]:
    """And by field, the cells that are neither one figure nor text that is understood."""
    found = Stated(*np.full((len(Stated._fields), columns.table.height), np.nan))
    unread = dict.fromkeys(_IN_CELLS, columns.nowhere)
    for name in (*_IN_CELLS, *_IN_PROSE):
        if name not in columns:
            continue
        cells, wanted = _to_parse(columns, name)
        if name == "margins_bp":  # a grid's list is for another reader
            unread[name] = columns.filled(name) & np.isnan(columns.peek(name)) & ~wanted
        if wanted.any():
            own = _in_its_column(columns, name, _parsed(cells, wanted, name in _IN_PROSE))
            unread[name] = unread.get(name, False) | (wanted & np.isnan(own.floats))
            flags = {x: np.fmax(getattr(found, x), getattr(own, x)) for x in _FLAGS}
            found = Stated(*map(first, found, own))._replace(**flags)
    return found, unread


def _to_parse(columns: Columns, name: str) -> tuple[pl.Series, np.ndarray]:
    """A field's cells, and those that may be a rate in words."""
    cells = columns[name]
    if name in _IN_PROSE:
        cells = as_text(columns.page.table.get_column(cells.name, default=columns.nothing()))
        return cells, cells.str.contains("[+%]").fill_null(False).to_numpy()
    if cells.name == "margins_bp" or cells.dtype.is_nested():
        return cells, columns.nowhere
    cells, wanted = as_text(cells), columns.filled(name)
    if name == "reference_index":
        return cells, wanted
    figures = columns.peek(name)
    is_figure = ~np.isnan(figures) if name == "margins_bp" else abs(figures) < _HIGHEST_COUPON
    is_list = cells.str.contains("|", literal=True).fill_null(False).to_numpy()
    return cells, wanted & ~is_figure & ~is_list


def _parsed(cells: pl.Series, wanted: np.ndarray, in_prose: bool) -> Stated:
    text, silent = cells.filter(wanted), [np.nan] * len(Stated._fields)
    distinct = text.unique()
    quotes = np.array([rate_text.parse(x, in_prose=in_prose) or silent for x in distinct], float)
    found = np.full((len(silent), len(cells)), np.nan)
    found[:, wanted] = quotes[text.cast(pl.Enum(distinct)).to_physical().to_numpy()].T
    return Stated(*found)


def _in_its_column(columns: Columns, name: str, said: Stated) -> Stated:
    """A percentage with no index beside it means what its column does."""
    bare = first(said.cash, said.total)

    def any_filled(*names: str) -> np.ndarray:
        return np.any([columns.filled(x) for x in names], 0)

    if name == "cash_coupon":
        return said._replace(cash=bare, total=np.nan * bare)
    if name == "margins_bp":
        is_spread = np.isnan(said.margin) & any_filled("reference_index", "coupon", "base_rate")
        total, cash = (np.where(is_spread, np.nan, x) for x in (said.total, said.cash))
        return said._replace(margin=np.where(is_spread, bare, said.margin), total=total, cash=cash)
    if name in _IN_PROSE:  # it may be anything there, so it counts only if nothing else is a rate
        others = any_filled("margins_bp", "coupon", "cash_coupon", "grid") & np.isnan(said.margin)
        return said._replace(total=np.where(others, np.nan, said.total))
    return said
