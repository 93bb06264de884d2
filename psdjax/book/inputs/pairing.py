"""Find the same loan on two tapes: by its id, or else by its borrower, lien and maturity.

Where those leave several rows, `tie_breaks` goes by what else is known of them. A row that could
still be paired in two ways is paired in neither. Two rows whose ids differ are never one loan.
"""

from typing import Any, NamedTuple

import numpy as np
import polars as pl

from psdjax.book.inputs import tie_breaks
from psdjax.book.inputs.published.holdings import lien_of
from psdjax.book.inputs.side_tables.groups import borrower_keys, labels
from psdjax.book.tables.columns import Columns
from psdjax.book.tables.numbers import blanked
from psdjax.book.tables.problems import as_text, only_where
from psdjax.loans.market.dates import DAYS_A_YEAR

NOBODY = -1
FAULTS = (
    None,
    "its loan_id is repeated on one of the tapes",
    "it has no loan_id, and its borrower, lien and maturity do not pick out one loan",
    "it has neither a loan_id nor a borrower and a maturity",
)
_REPEATED, _AMBIGUOUS, _NAMELESS = 1, 2, 3

_SLACK = 20  # days by which a maturity that is rounded to a tenth of a year may be out
_SPAN = 10**6  # days, so that one number can hold a name and a maturity


def keys_of(
    columns: Columns, dates: np.ndarray, years: np.ndarray, today: np.datetime64 | None
) -> pl.DataFrame:
    """For each row that is a loan. Its maturity is one of `dates`, or else so many `years` away."""
    days = np.where(np.isnat(dates), np.nan, dates.astype(float))
    if today is not None:
        days = np.where(np.isnat(dates), today.astype(float) + years * DAYS_A_YEAR, days)
    ids = as_text(columns["loan_id"]).str.strip_chars().str.replace(r"^(\d+)\.0$", "$1")
    lien = blanked(columns["lien"])
    keys: dict[str, Any] = {
        "id": only_where(blanked(ids).is_not_null(), ids),
        "borrower": borrower_keys(
            columns.table.get_column("borrower", default=columns["borrower"])
        ),
        "lien": lien_of(lien, ranks=True).fill_null(labels(lien)),
        "day": pl.Series(days.round(), nan_to_null=True).cast(pl.Int64),
        "is_dated": ~np.isnat(dates),
    }
    if keys["id"].null_count():
        keys |= tie_breaks.traits_of(columns)
    return pl.DataFrame(keys).with_row_index("place").filter(~columns.exempt)


class Partners(NamedTuple):
    """For each row of one table of keys."""

    partners: np.ndarray  # a row of the other, or `NOBODY`
    faults: np.ndarray  # a place in `FAULTS`


def pair(one: pl.DataFrame, other: pl.DataFrame) -> tuple[Partners, Partners]:
    keys, size = pl.concat([one, other], how="diagonal"), one.height
    second = np.arange(keys.height) >= size
    partners, faults = np.full(keys.height, NOBODY), np.zeros(keys.height, int)
    _by_id(keys.with_columns(second=second), partners, faults)
    if keys["id"].null_count():
        _by_name(keys, second, partners, faults)
    partners[~second & (partners != NOBODY)] -= size
    return Partners(partners[:size], faults[:size]), Partners(partners[size:], faults[size:])


def _by_id(keys: pl.DataFrame, partners: np.ndarray, faults: np.ndarray) -> None:
    row, second = pl.col("row"), pl.col("second")
    found = keys.with_row_index("row").filter(pl.col("id").is_not_null())
    found = found.select(
        row,
        count=pl.len().over("id"),
        repeated=((second.sum() > 1) | ((~second).sum() > 1)).over("id"),
        other=(row.cast(pl.Int64).sum().over("id") - row),
    )
    faults[found.filter("repeated")["row"]] = _REPEATED
    pairs = found.filter(~pl.col("repeated"), count=2)
    partners[pairs["row"]] = pairs["other"]


def _by_name(
    keys: pl.DataFrame, second: np.ndarray, partners: np.ndarray, faults: np.ndarray
) -> None:
    has_id, has_name, has_day = (
        keys[x].is_not_null().to_numpy() for x in ("id", "borrower", "day")
    )
    names = keys.select(pl.struct("borrower", "lien").rank("dense")).to_series().to_numpy()
    places = names.astype(np.int64) * _SPAN + keys["day"].fill_null(0).to_numpy()
    is_dated, is_free = keys["is_dated"].to_numpy(), (partners == NOBODY) & (faults == 0)
    is_open = is_free & has_name & has_day

    # Each row counts the rows on either tape that could be the same loan, and notes one of them.
    counts, twins, noted = np.zeros((3, keys.height), int)
    for side, with_id, dated in np.ndindex(2, 2, 2):
        rows = np.flatnonzero(
            is_open & (second == side) & (has_id == with_id) & (is_dated == dated)
        )
        rows = rows[np.argsort(places[rows])]
        slack = np.where(is_dated & bool(dated), 0, _SLACK)
        low = np.searchsorted(places[rows], places - slack, "left")
        near = np.searchsorted(places[rows], places + slack, "right") - low
        near *= is_open & ~(has_id & bool(with_id))
        counts += near * (second != side)
        twins += near * (second == side) * (not with_id)
        found = (near > 0) & (second != side)
        noted[found] = rows[low[found]]
    is_sure = is_open & (counts <= 1) & (has_id | (twins == 1))
    is_paired = is_sure & (counts == 1) & is_sure[noted]
    partners[is_paired] = noted[is_paired]
    faults[is_open & ~is_paired & ~(is_sure & (counts == 0))] = _AMBIGUOUS
    faults[~has_id & ~is_open] = _NAMELESS
    if "kind" in keys.columns and len(rows := np.flatnonzero(faults == _AMBIGUOUS)):
        rows = rows[np.argsort(places[rows])]
        reach = np.where(is_dated[rows][1:] & is_dated[rows][:-1], 0, _SLACK)
        groups = np.cumsum(np.append(0, np.diff(places[rows]) > reach))
        tied = keys[rows].with_columns(row=rows, second=second[rows], group=groups)
        tied = tied.filter(pl.col("id").is_null().all().over("group"))
        pairs, in_doubt = tie_breaks.break_ties(tied)
        partners[pairs["row"]], partners[pairs["partner"]] = pairs["partner"], pairs["row"]
        faults[np.setdiff1d(tied["row"], in_doubt)] = 0
        is_paired = partners != NOBODY

    # A row whose maturity is unknown could be any of its borrower's that are left over.
    for side in (False, True):
        unknown = names[(second == side) & is_free & has_name & ~has_day]
        faults[is_open & ~is_paired & (second != side) & np.isin(names, unknown)] = _AMBIGUOUS
