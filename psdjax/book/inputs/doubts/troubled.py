"""Loans that are in default, on non-accrual or past due.

Such a loan earns no more interest, is due at once and is worth its recovery. That is what the model
makes of a continuously tested loan in breach, so such a row is priced as one, whatever its terms.
"""

import re

import numpy as np
import polars as pl

from psdjax.book.inputs.loans import Loans
from psdjax.book.inputs.side_tables import ratings
from psdjax.book.schema import fields
from psdjax.book.tables import dates
from psdjax.book.tables.columns import YES_OR_NO, Columns
from psdjax.book.tables.headers import key
from psdjax.book.tables.numbers import blanked

WELL_BELOW_PAR = 90.0
"""Per 100. A lender that expects to be repaid on a loan that is due does not mark it so low."""

_NOT = r"\b(?:no|not|never|without|cured|former\w*|previous\w*|removed)\b"
_SAYS = {
    "defaulted": r"^\W*(?:in |payment )?default(?:ed)?\b|\bdefaulted\b|\bin default\b|bankrupt",
    "non_accrual": r"\bnon[ _-]?(?:accru\w+|performing)",
}
_NOTES = ("loan_status", "description", "coupon", "defaulted", "non_accrual")
_FLAGS = {key(word): code for word, code in YES_OR_NO.items()} | dict.fromkeys(("x", "t"), 1)
_FLAGS |= dict.fromkeys(("f", "performing", "current", "accrual", "accruing"), 0)
_NOT_AN_AGENCYS = r"(?i)recovery|internal|risk|esg|prior|previous|initial|original|date"


def with_defaults(columns: Columns, loans: Loans, today: np.datetime64 | None) -> Loans:
    """Mark the loans that are `in_default`. A rating must still be its score, and not a ratio.

    Those that the model would otherwise take to be running or repaid are `accelerated` too. That
    is all of them but a continuously tested loan that is in breach already.
    """

    def is_past(levels: np.ndarray) -> np.ndarray:
        return np.where(loans.inverted, loans.current >= levels, loans.current <= levels)

    # A scheduled loan's last date may have been moved to a business day.
    matured = np.where(loans.on_dates, loans.dates_left == 0, loans.maturity <= 0)
    due = matured & (loans.face > 0)
    in_breach = is_past(loans.covenants.last()) if due.any() else columns.nowhere
    rated = loans.rated & (loans.current == ratings.DEFAULT)
    not_accruing = _flagged(columns, "non_accrual", today)
    in_default = _in_default(columns, loans, rated, not_accruing, due, in_breach, today)
    if not in_default.any():
        return loans
    accelerated = in_default & (loans.on_dates | ~is_past(loans.first_barrier))
    # A commitment that has expired cannot be drawn.
    loans = loans.with_(undrawn=np.where(accelerated & matured, 0, loans.undrawn))
    is_flagged = np.any([columns.nowhere, *(where for _, where in not_accruing)], 0)
    loans = loans.with_(on_non_accrual=in_default & is_flagged)
    return put_in_default(loans, in_default, accelerated)


def put_in_default(loans: Loans, rows: np.ndarray, accelerated: np.ndarray) -> Loans:
    """Return the loans with these rows due at once, and so worth their recovery."""
    return loans.with_(
        in_default=loans.in_default | rows,
        accelerated=loans.accelerated | accelerated,
        on_dates=loans.on_dates & ~rows,
        # With nothing left to run, rates play no part; and on a curve a loan may have none.
        rate=np.where(rows, np.nan_to_num(loans.rate), loans.rate),
        base_rate=np.where(rows, np.nan_to_num(loans.base_rate), loans.base_rate),
    )


def _in_default(
    columns: Columns,
    loans: Loans,
    rated_in_default: np.ndarray,
    not_accruing: list[tuple[pl.Series, np.ndarray]],
    due: np.ndarray,
    in_breach: np.ndarray,
    today: np.datetime64 | None,
) -> np.ndarray:
    """Where a valid loan is. Each gets a remark that says why, and a doubtful one a warning."""
    found, sound = columns.nowhere.copy(), columns.sound

    def because(cells: pl.Series, where: np.ndarray, cause: str) -> None:
        columns.remarks.add(where & sound & ~found, cells, cause)
        np.logical_or(found, where & sound, found)

    found |= rated_in_default & sound
    for cells in _ratings(columns):
        because(cells, _rated_in_default(cells), "{} is a rating of default")
    for cells, where in _flagged(columns, "defaulted", today):
        because(cells, where, "{} says that the loan has defaulted")

    for cells, where in not_accruing:
        because(cells, where, "{} says that the loan is on non-accrual, so it earns no interest")

    if due.any():
        low = (loans.mark < WELL_BELOW_PAR) | loans.written_off
        for where, what in (
            (in_breach, "in breach"),
            (low, f"marked below {WELL_BELOW_PAR:g}"),
        ):
            because(columns["maturity"], due & where, f"{{}} has passed, and the loan is {what}")
    columns.remark(
        "maturity",
        due & (loans.maturity < 0) & sound & ~found,
        "{} has passed, but the loan still has a balance",
        warning="Past maturity with a balance, and valued at par: {count} of the loans. Update "
        "the maturity of one that was extended, or set defaulted to yes for one that is unpaid.",
    )
    return found


def _ratings(columns: Columns) -> list[pl.Series]:
    """Every column of agencies' ratings: a tape may have several, and only one is a field."""
    used = {x.text for name, x in columns.headers.items() if name != "credit_rating"}
    return [
        x
        for x in columns.table
        if x.dtype in (pl.String, pl.Categorical) and x.name not in used
        if x.name == columns["credit_rating"].name
        or fields.TAPE.likely(x.name) == "credit_rating"
        or ("rating" in x.name.lower() and not re.search(_NOT_AN_AGENCYS, x.name))
    ]


def _rated_in_default(cells: pl.Series) -> np.ndarray:
    distinct = cells.unique().drop_nulls().cast(pl.String)
    is_own_scale = distinct.str.contains(r"^\s*[EFG][-+\d]?\s*$").any()  # on which D is no default
    bad = [x for x in distinct if ratings.DEFAULT in (ratings.agencies_scores(x) or ())]
    return cells.cast(pl.String).is_in(bad * (not is_own_scale)).fill_null(False).to_numpy()


def _flagged(
    columns: Columns, name: str, today: np.datetime64 | None
) -> list[tuple[pl.Series, np.ndarray]]:
    """Each column that may say so, in words or by a flag of this name, and where it does."""
    found = []
    for other in (x for x in _NOTES if x in columns and columns[x].dtype == pl.String):
        says, denies = (columns[other].str.contains(f"(?i){x}") for x in (_SAYS[name], _NOT))
        found.append((columns[other], (says & ~denies).fill_null(False).to_numpy()))
    if name not in columns:
        return found

    def meaning(text: str) -> bool | None:
        if (day := dates.meaning(text, columns.date_order or "mdy")[0]) is not None:
            return today is None or bool(np.datetime64(day) <= today)
        if re.search("(?i)" + "|".join([*_SAYS.values(), _NOT]), text):
            return False  # its words have been read above
        return None if key(text) not in _FLAGS else bool(_FLAGS[key(text)])

    text = blanked(columns[name])
    known = {x: meaning(x) for x in text.drop_nulls().unique()}
    flags = text.replace_strict(known, default=None, return_dtype=pl.Boolean)
    columns.remark(
        name,
        (flags.is_null() & text.is_not_null()).to_numpy(),
        "{} is not yes or no, and is taken as no",
        warning=f"Column {text.name!r:.60} is not yes or no in {{count}} of the loans, and is "
        "taken as no.",
    )
    return [*found, (columns[name], flags.fill_null(False).to_numpy())]
