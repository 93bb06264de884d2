"""All that a tape says of each loan's interest, gathered from its numbers and from its text."""

from typing import NamedTuple

import numpy as np
import polars as pl

from psdjax.book.inputs.published import rate_text
from psdjax.book.schema.indices import CURRENCY_OF_INDEX
from psdjax.book.tables.columns import Columns
from psdjax.book.tables.problems import as_text, only_where
from psdjax.loans.market.units import BASIS_POINTS

_IN_CELLS = ("margins_bp", "coupon", "cash_coupon", "reference_index")
_IN_PROSE = ("description", "borrower", "loan_id")
_FLAGS = ("all_in_kind", "names_csa", "names_pik", "floats", "fixed")
_HIGHEST_COUPON = 0.6
_SAME_INDEX = {
    "s": "sofr",
    "sf": "sofr",
    "tsfr": "sofr",
    "l": "libor",
    "p": "prime",
    "abr": "prime",
}
_SAME_INDEX |= {"e": "euribor", "eu": "euribor", "sn": "sonia"}


class Stated(NamedTuple):
    """The figures of `rate_text.Quote` for every row, in basis points, and NaN where not stated."""

    margin: np.ndarray
    csa: np.ndarray
    total: np.ndarray
    cash: np.ndarray
    pik: np.ndarray
    floor: np.ndarray
    cap: np.ndarray
    pik_included: np.ndarray
    all_in_kind: np.ndarray  # 1, 0, or NaN where there is no text that could be read
    names_csa: np.ndarray
    names_pik: np.ndarray
    floats: np.ndarray
    fixed: np.ndarray

    @classmethod
    def nothing(cls, rows: int) -> "Stated":
        return cls(*[np.broadcast_to(np.nan, rows)] * len(cls._fields))


class StatedRates(NamedTuple):
    """What a tape says of its rates.

    Attributes:
        said: For each figure, what its own column has, or else what some text says.
        indices: The name of each row's index, in one spelling.
        unread: For each field, why each cell that should be a rate could not be read; or null.
    """

    said: Stated
    indices: pl.Series
    unread: dict[str, pl.Series]

    @property
    def currencies(self) -> pl.Series:
        """The currency of each row's index, where that index has only one."""
        if not self.indices.count():
            return self.indices
        return self.indices.replace_strict(CURRENCY_OF_INDEX, default=None, return_dtype=pl.String)

    def without_coupons(self, rows: np.ndarray) -> "StatedRates":
        """Return the rates with the one figure that these rows state passed over."""
        if not rows.any():
            return self
        total, cash = (np.where(rows, np.nan, x) for x in (self.said.total, self.said.cash))
        was_spread = rows & np.isnan(first(self.said.total, self.said.cash))
        margin = np.where(was_spread, np.nan, self.said.margin)
        return self._replace(said=self.said._replace(total=total, cash=cash, margin=margin))


def first(*choices: np.ndarray) -> np.ndarray:
    """Return, in each row, the first of the choices that is not NaN."""
    chosen = choices[0]
    for other in choices[1:]:
        chosen = np.where(np.isnan(chosen), other, chosen)
    return chosen


def read(columns: Columns, modelled: bool) -> StatedRates:
    rates = StatedRates(Stated.nothing(columns.table.height), columns.nothing(), {})
    names: tuple[str, ...] = ("reference_index",)
    if has_rates_to_work_out(columns, modelled):
        rates, names = rates._replace(said=_in_figures(columns)), (*_IN_CELLS, *_IN_PROSE)
    for name in (x for x in names if x in columns):
        cells, wanted = _to_parse(columns, name)
        if not wanted.any():
            continue
        in_text, indices, causes = _parsed(cells, wanted, name in _IN_PROSE)
        in_text = _in_its_column(columns, name, in_text)
        flags = {x: np.fmax(getattr(rates.said, x), getattr(in_text, x)) for x in _FLAGS}
        said = Stated(*map(first, rates.said, in_text))._replace(**flags)
        rates = StatedRates(said, rates.indices.fill_null(indices), rates.unread | {name: causes})
    if "pik_bp" in columns and columns.headers["pik_bp"].text != "pik_bp":
        rates = rates._replace(said=_with_shares_as_rates(rates.said))
    return rates


def _with_shares_as_rates(said: Stated) -> Stated:
    """Read a PIK column's 50% or 100% as a share of the rate, as the same figure in text is."""
    whole = first(said.margin, said.total)
    is_share = (said.pik >= rate_text.LEAST_SHARE) & (said.pik > first(said.total, whole))
    is_all = is_share & (said.pik == BASIS_POINTS)
    return said._replace(
        pik=np.where(is_all, 0, np.where(is_share, whole * said.pik / BASIS_POINTS, said.pik)),
        pik_included=np.where(is_share, 1, said.pik_included),
        all_in_kind=np.where(is_all, 1, said.all_in_kind),
    )


def has_rates_to_work_out(columns: Columns, modelled: bool) -> bool:
    """Return false if the margins are plainly given, so that a large tape need not be searched."""
    if "coupon" in columns or "cash_coupon" in columns:
        return True
    if "margins_bp" in columns.page.table.columns:  # which is the cash margin, by definition
        return False
    if not modelled or "pik_bp" in columns or not ("margins_bp" in columns or "grid" in columns):
        return True
    return bool(as_text(columns["margins_bp"]).str.contains(r"[+(]|PIK|pik").any())


def _in_figures(columns: Columns) -> Stated:
    def coupons(name: str) -> np.ndarray:
        # A loan that is not drawn, or that has stopped paying, shows 0.
        rates = columns.peek(name)
        return BASIS_POINTS * np.where((rates > 0) & (rates < _HIGHEST_COUPON), rates, np.nan)

    return Stated.nothing(columns.table.height)._replace(
        margin=columns.peek("margins_bp"),
        csa=columns.peek("csa_bp"),
        total=coupons("coupon"),
        cash=coupons("cash_coupon"),
        pik=columns.peek("pik_bp"),
        floor=BASIS_POINTS * columns.peek("floor"),
    )


def _to_parse(columns: Columns, name: str) -> tuple[pl.Series, np.ndarray]:
    """Return a field's cells, and those that may be a rate in words."""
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


def _index_of(quote: rate_text.Quote) -> str | None:
    return _SAME_INDEX.get(quote.index_name, quote.index_name) or None


def index_named(text: str) -> str | None:
    """Return the index that some text names, as `StatedRates.indices` spells it, or else None."""
    try:
        return _index_of(rate_text.parse(text))
    except rate_text.NotARateError:
        return None


def _parsed(
    cells: pl.Series, wanted: np.ndarray, in_prose: bool
) -> tuple[Stated, pl.Series, pl.Series]:
    """Return what the wanted cells say, their indices, and why any is not a rate."""
    texts = only_where(wanted, cells)
    distinct = texts.drop_nulls().unique()
    figures = np.full((len(distinct) + 1, len(Stated._fields)), np.nan)
    indices: list[str | None] = [None] * len(figures)
    causes = indices.copy()
    for place, text in enumerate(distinct):
        try:
            quote = rate_text.parse(text, in_prose=in_prose)
        except rate_text.NotARateError as error:
            causes[place] = str(error)
        else:
            figures[place] = quote[: len(Stated._fields)]
            indices[place] = _index_of(quote)
    places = texts.cast(pl.Enum(distinct)).to_physical().cast(pl.Int64).fill_null(len(distinct))
    by_row = (pl.Series(x, dtype=pl.String).gather(places) for x in (indices, causes))
    return Stated(*figures[places.to_numpy()].T), next(by_row), next(by_row)


def _in_its_column(columns: Columns, name: str, said: Stated) -> Stated:
    """Give a percentage that has no index beside it the meaning that its column has."""
    bare = first(said.cash, said.total)

    def any_filled(*names: str) -> np.ndarray:
        return np.any([columns.filled(x) for x in names], 0)

    if name == "cash_coupon":
        return said._replace(cash=bare, total=np.nan * bare)
    if name == "margins_bp":
        is_spread = np.isnan(said.margin) & any_filled("reference_index", "coupon", "base_rate")
        total, cash = (np.where(is_spread, np.nan, x) for x in (said.total, said.cash))
        in_kind = is_spread & np.isnan(bare) & any_filled("reference_index")  # as "5.75% PIK" is
        said = said._replace(pik_included=np.where(in_kind, 1, said.pik_included))
        margin = np.where(in_kind, said.pik, np.where(is_spread, bare, said.margin))
        return said._replace(margin=margin, total=total, cash=cash)
    if name == "coupon":  # "10.04% PIK" is the whole rate, if it is more than the spread
        is_whole = np.isnan(bare) & np.isnan(said.margin) & (said.pik > columns.peek("margins_bp"))
        return said._replace(total=np.where(is_whole, said.pik, said.total))
    if name in _IN_PROSE:  # it may be anything there, so it counts only if nothing else is a rate
        others = any_filled("margins_bp", "coupon", "cash_coupon", "grid") & np.isnan(said.margin)
        return said._replace(total=np.where(others, np.nan, said.total))
    return said
