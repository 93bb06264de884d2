"""Find the same loan on two tapes: by its id, or else by its borrower, lien and maturity.

If those match several rows, `tie_breaks` decides by what else is known of them. A row that could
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

NOBODY = -1  # the partner of a row that has none
# These are the reasons why a row cannot be paired. The first stands for no fault.
FAULTS = (
    None,
    "its loan_id is repeated on one of the tapes",
    "it has no loan_id, and its borrower, lien and maturity do not pick out one loan",
    "it has neither a loan_id nor a borrower and a maturity",
)
_REPEATED, _AMBIGUOUS, _NAMELESS = 1, 2, 3

# A maturity that is rounded to a tenth of a year may be out by this many days.
_SLACK = 20
# This is more days than any maturity, so `name * _SPAN + day` sorts by name and then by maturity.
_SPAN = 10**6


def keys_of(
    columns: Columns, dates: np.ndarray, years: np.ndarray, today: np.datetime64 | None
) -> pl.DataFrame:
    """Return a table of the keys by which loans are paired, with a row for each loan.

    A loan's maturity is its entry in `dates`, or else is so many `years` after `today`. In the
    result, `place` is the loan's row on the tape, `day` is its maturity in days since 1970, and
    `is_dated` says whether that is exact. If any id is missing, the traits for `tie_breaks` are
    added.
    """
    days = np.where(np.isnat(dates), np.nan, dates.astype(float))
    if today is not None:
        days = np.where(np.isnat(dates), today.astype(float) + years * DAYS_A_YEAR, days)
    # A spreadsheet may have turned the id 12 into 12.0.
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
    """The result of pairing, for each row of one of the two tables of keys."""

    partners: np.ndarray  # the matching row of the other table, or `NOBODY`
    faults: np.ndarray  # an index into `FAULTS`


def pair(one: pl.DataFrame, other: pl.DataFrame) -> tuple[Partners, Partners]:
    """Pair the rows of two tables from `keys_of`, and return the result for each table."""
    # The tables are stacked, so that until the end a partner is an index into both together.
    keys, size = pl.concat([one, other], how="diagonal"), one.height
    second = np.arange(keys.height) >= size
    partners, faults = np.full(keys.height, NOBODY), np.zeros(keys.height, int)
    _pair_by_id(keys.with_columns(second=second), partners, faults)
    if keys["id"].null_count():
        _pair_by_name(keys, second, partners, faults)
    partners[~second & (partners != NOBODY)] -= size
    return Partners(partners[:size], faults[:size]), Partners(partners[size:], faults[size:])


def _pair_by_id(keys: pl.DataFrame, partners: np.ndarray, faults: np.ndarray) -> None:
    """Pair the rows that share an id. This fills in `partners` and `faults` in place."""
    row, second = pl.col("row"), pl.col("second")
    with_ids = keys.with_row_index("row").filter(pl.col("id").is_not_null())
    with_ids = with_ids.select(
        row,
        count=pl.len().over("id"),
        repeated=((second.sum() > 1) | ((~second).sum() > 1)).over("id"),
        # Where just two rows share an id, the sum of their indices less one of them is the other.
        other=(row.cast(pl.Int64).sum().over("id") - row),
    )
    faults[with_ids.filter("repeated")["row"]] = _REPEATED
    pairs = with_ids.filter(~pl.col("repeated"), count=2)
    partners[pairs["row"]] = pairs["other"]


def _pair_by_name(
    keys: pl.DataFrame, second: np.ndarray, partners: np.ndarray, faults: np.ndarray
) -> None:
    """Pair the remaining rows by borrower, lien and maturity, in `partners` and `faults`.

    `keys` has the rows of both tapes, and `second` marks those of the second. Two rows are
    candidates for each other if they agree in all three, and at least one of them has no id.
    """
    has_id, has_name, has_day = (
        keys[x].is_not_null().to_numpy() for x in ("id", "borrower", "day")
    )
    names = keys.select(pl.struct("borrower", "lien").rank("dense")).to_series().to_numpy()
    sort_keys = names.astype(np.int64) * _SPAN + keys["day"].fill_null(0).to_numpy()
    is_dated, is_unpaired = keys["is_dated"].to_numpy(), (partners == NOBODY) & (faults == 0)
    can_pair = is_unpaired & has_name & has_day

    # Each row counts its candidates on the other tape, and notes one of them. It also counts its
    # twins: the candidates on its own tape that have no id, which may include itself. The
    # candidates are searched for in eight classes, since whether a row has an id decides whom it
    # can match, and whether its maturity is exact decides the slack.
    candidate_counts, twins, candidate = np.zeros((3, keys.height), int)
    for side, with_id, dated in np.ndindex(2, 2, 2):
        rows = np.flatnonzero(
            can_pair & (second == side) & (has_id == with_id) & (is_dated == dated)
        )
        rows = rows[np.argsort(sort_keys[rows])]
        slack = np.where(is_dated & bool(dated), 0, _SLACK)
        first_near = np.searchsorted(sort_keys[rows], sort_keys - slack, "left")
        near_count = np.searchsorted(sort_keys[rows], sort_keys + slack, "right") - first_near
        near_count *= can_pair & ~(has_id & bool(with_id))
        candidate_counts += near_count * (second != side)
        twins += near_count * (second == side) * (not with_id)
        has_candidate = (near_count > 0) & (second != side)
        candidate[has_candidate] = rows[first_near[has_candidate]]
    # Two rows are paired only if each is the other's one candidate, and neither has a rival twin.
    is_unambiguous = can_pair & (candidate_counts <= 1) & (has_id | (twins == 1))
    is_paired = is_unambiguous & (candidate_counts == 1) & is_unambiguous[candidate]
    partners[is_paired] = candidate[is_paired]
    faults[can_pair & ~is_paired & ~(is_unambiguous & (candidate_counts == 0))] = _AMBIGUOUS
    faults[~has_id & ~can_pair] = _NAMELESS
    # The ambiguous rows are put in groups of like names and maturities. A group in which no row has
    # an id goes to `tie_breaks`.
    if "kind" in keys.columns and len(rows := np.flatnonzero(faults == _AMBIGUOUS)):
        rows = rows[np.argsort(sort_keys[rows])]
        slack_between = np.where(is_dated[rows][1:] & is_dated[rows][:-1], 0, _SLACK)
        groups = np.cumsum(np.append(0, np.diff(sort_keys[rows]) > slack_between))
        tied = keys[rows].with_columns(row=rows, second=second[rows], group=groups)
        tied = tied.filter(pl.col("id").is_null().all().over("group"))
        pairs, in_doubt = tie_breaks.break_ties(tied)
        partners[pairs["row"]], partners[pairs["partner"]] = pairs["partner"], pairs["row"]
        faults[np.setdiff1d(tied["row"], in_doubt)] = 0
        is_paired = partners != NOBODY

    # A row whose maturity is unknown could be any of its borrower's that are left over.
    for side in (False, True):
        undated = names[(second == side) & is_unpaired & has_name & ~has_day]
        faults[can_pair & ~is_paired & (second != side) & np.isin(names, undated)] = _AMBIGUOUS
