"""Pair the loans that share a borrower, a lien and a maturity, by what else the tapes say of them.

A fund often holds a term loan, its add-ons, a revolver and a delayed-draw loan on the same terms.
Two rows can then be one loan only if they are of one kind and in one currency. Among those, rows
are paired by their description, date of investment, spread and size, surest evidence first.
"""

import re

import numpy as np
import polars as pl

from psdjax.book.inputs.published.commitments import lines
from psdjax.book.inputs.published.currencies import codes_of
from psdjax.book.tables import dates
from psdjax.book.tables.columns import Columns
from psdjax.book.tables.problems import as_text, only_where

FIELDS = ("description", "currency", "margins_bp", "face", "undrawn")
"""The fields of a tape that `traits_of` reads."""

_BOUGHT = r"(?i)(?:invest\w*|acq\w*|purchase|originat\w*|closing)\W*_?date|date of (?:invest|acq)"
# Rows are paired where they alone agree in each of these sets of traits, taken in turn.
_EVIDENCE = (
    ("name",),
    ("bought", "spread", "size"),
    ("bought", "size"),
    ("bought", "spread"),
    ("bought",),
)
_NEAR_IN_SIZE = 0.25  # in logarithms: instalments and interest in kind move a balance far less
_MOST = 200  # rows in a group, past which their sizes are not compared each with each
_CLEARLY = 2  # times as near as any rival


def traits_of(columns: Columns) -> dict[str, pl.Series]:
    """Return what may tell one borrower's loans apart, with null where the tape does not say."""
    described = as_text(columns["description"]).str.to_lowercase()
    is_delayed = described.str.contains(r"delay|ddtl").fill_null(False).to_numpy()
    codes, spreads = codes_of(columns), columns.nothing()
    if "margins_bp" in columns:  # as it is written, since an earlier result is not read again
        cells = columns.written_out("margins_bp")
        figures = pl.Series(columns.any_numbers(cells), nan_to_null=True)
        spreads = as_text(figures).fill_null(as_text(cells))
    size = np.nan_to_num(columns.peek("face")) + np.nan_to_num(columns.peek("undrawn"))
    return {
        "kind": pl.Series(np.where(is_delayed, 2, lines(columns))),
        "currency": columns.nothing() if codes is None else codes,
        "name": described,
        "bought": _dates_of_investment(columns),
        "spread": spreads,
        "size": only_where(size > 0, pl.Series(size).round_sig_figs(12)),
    }


def _dates_of_investment(columns: Columns) -> pl.Series:
    cells = next((x for x in columns.table if re.search(_BOUGHT, x.name)), None)
    if cells is None:
        return columns.nothing()
    text = as_text(cells)
    days = {x: dates.meaning(x, columns.date_order)[0] or x for x in text.drop_nulls().unique()}
    return text.replace({x: str(day) for x, day in days.items()})


def break_ties(rows: pl.DataFrame) -> tuple[pl.DataFrame, pl.Series]:
    """Return the pairs, as `row` and `partner`; and the rows that are still in doubt.

    `rows` has each row's traits, its `row`, whether it is on the `second` tape, and a `group` that
    it shares with the rows that it may be. A row that is left with no rival has come or gone.
    """
    if not all(rows.filter(second=x)["currency"].count() for x in (False, True)):
        rows = rows.with_columns(currency=None)  # which only one of the tapes gives
    rows = rows.with_columns(group=pl.struct("group", "kind", "currency").rank("dense"))
    pairs = []

    def take(found: pl.DataFrame) -> pl.DataFrame:
        pairs.append(found.select("row", "partner"))
        return rows.filter(
            ~pl.col("row").is_in(pl.concat([found["row"], found["partner"]]).implode())
        )

    traits: tuple[str, ...]
    for traits in _EVIDENCE:
        rows = take(_alone_in(rows, traits))
    for same in (["group", "bought", "spread"], ["group"]):
        while (nearest := _nearest_in_size(rows, same)).height:
            rows = take(nearest)
    for traits in (("spread",), ()):
        rows = take(_alone_in(rows, traits))
    # Where loans were merged or split, no row is near another in size, and none is the same loan.
    has_rival = pl.col("second").n_unique().over("group") > 1
    is_unjudged = pl.col("size").is_null().any().over("group") | (pl.len().over("group") > _MOST)
    near = _gaps_in_size(rows, ["group"]).filter(pl.col("gap") < _NEAR_IN_SIZE)
    is_near = pl.col("row").is_in(pl.concat([near["row"], near["partner"]]).implode())
    return pl.concat(pairs), rows.filter(has_rival & (is_unjudged | is_near))["row"]


def _alone_in(rows: pl.DataFrame, traits: tuple[str, ...]) -> pl.DataFrame:
    """Return the pairs of rows that have these traits, and share them with no third row."""
    row, second = pl.col("row"), pl.col("second")
    alike = rows.group_by("group", *traits).agg(
        count=pl.len(), row=row.filter(~second).first(), partner=row.filter(second).first()
    )
    return alike.filter(count=2).drop_nulls(["row", "partner"])


def _gaps_in_size(rows: pl.DataFrame, same: list[str]) -> pl.DataFrame:
    """Return the `gap` between each `row` of the first tape and each `partner` that it may have."""
    rows = rows.drop_nulls("size").filter(pl.len().over(same) <= _MOST)
    later = rows.filter("second").select(*same, partner="row", later="size")
    both = rows.filter(~pl.col("second")).join(later, same, nulls_equal=True)
    return both.with_columns(gap=(pl.col("later") / pl.col("size")).log().abs())


def _nearest_in_size(rows: pl.DataFrame, same: list[str]) -> pl.DataFrame:
    """Return the pairs of rows each of which is clearly the nearest in size to the other."""
    gap = pl.col("gap")
    next_best = gap.sort().slice(1, 1).first().fill_null(np.inf)
    is_clear = [_CLEARLY * gap < next_best.over(side) for side in ("row", "partner")]
    return _gaps_in_size(rows, same).filter(gap < _NEAR_IN_SIZE, *is_clear)
