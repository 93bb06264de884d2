"""Each row's borrower: from its own cell, from its description, or from the rows above it."""

import polars as pl

from psdjax.book.tables import numbers
from psdjax.book.tables.columns import Columns
from psdjax.book.tables.headers import FOOTNOTES
from psdjax.book.tables.problems import only_where

DEBT = r"(?i)\b(?:loans?|liens?|notes?|bonds?|debt|debentures?|revolv\w+|unitranche|delayed draw)\b"
SHARES = (
    r"(?i)\b(?:warrants?|common|preferred|stocks?|shares|units?|options?|"
    r"(?:membership|partnership|lp|llc|member) interests?|money market)\b"
)
EQUITY = r"(?i)\bequit(?:y|ies)\b"
HOLDING = "|".join([DEBT, SHARES, EQUITY])
INSTRUMENT = (
    r"(?:(?:first|second|1st|2nd)[ -]lien|senior (?:secured|unsecured|subordinated|notes?|term)|"
    r"(?:(?:initial|incremental|new|\d{4}) )*term (?:loan|b)|revolv(?:er|ing)|delayed draw|"
    r"unitranche|subordinated|(?:common|preferred) (?:stock|units|equity|shares)|warrants?|"
    r"(?:class|series|tranche) [a-z](?:-?\d)?)\b"
)
COMPANY = r"(?i)\b(?:inc|llc|ltd|limited|corp|plc|lp|gmbh|holdings)\b"
_FACILITY = rf"{HOLDING}|\b(?:facility|tranche|financing|secured|line|ddtl|tl[a-d]?|rcf)\b|[%+]"


def of_rows(
    columns: Columns,
    headings: pl.Series | None = None,
    is_section: pl.Series | None = None,
    above: str | None = None,
) -> pl.Series | None:
    """Return each row's own name without footnotes or terms, or else the last name above it.

    Args:
        columns: The tape.
        headings: The text of each row that is a heading, and null for the rest.
        is_section: The headings that name a kind of holding. No name is carried past one.
        above: The name that is in force above the first row, if this is a part of a tape.
    """
    if (names := _own_names(columns)) is None:
        return None
    has_headings = False
    if headings is not None and is_section is not None:
        headings = only_where(~is_section, headings)
        if has_headings := bool(headings.count()):
            names = names.fill_null(_without_footnotes(columns, headings))
    if _are_taken_as_written(columns) and not has_headings:
        return names
    if is_section is not None:
        names = names.scatter(is_section.arg_true(), "")
    names = names.forward_fill().fill_null(above or "").replace("", None)
    # All parts of a streamed tape must come out with the same columns.
    return names if names.count() or "borrower" in columns or columns.is_part else None


def may_be_carried(columns: Columns) -> bool:
    """Return whether some row would take its borrower from a row above it."""
    names = _own_names(columns)
    if names is None or not names.has_nulls() or _are_taken_as_written(columns):
        return False
    return "borrower" in columns or bool(names.count())


def _are_taken_as_written(columns: Columns) -> bool:
    """Under psdjax's own headers, an empty borrower is one with no name."""
    is_own = "borrower" in columns and columns.headers["borrower"].text == "borrower"
    return is_own and "margins_bp" in columns.table.columns


def _without_footnotes(columns: Columns, names: pl.Series) -> pl.Series:
    if "borrower" in columns and columns.headers["borrower"].text == "borrower":
        return names
    return names.str.replace(FOOTNOTES, "").str.strip_chars()


def _own_names(columns: Columns) -> pl.Series | None:
    field = next((x for x in ("borrower", "description") if x in columns), None)
    if field is None:
        return None
    text = numbers.blanked(columns[field])
    if columns.headers[field].text == "borrower":
        return text
    names = text.str.extract(rf"(?i)^(.+?)(?:,|\s[-–—]|:)\s*{INSTRUMENT}")
    if field == "borrower":
        names = names.fill_null(text)
    elif names.count():
        # Where descriptions begin with a name, a facility may go by any word, or by none.
        start = text.str.replace(r"\s[-–—]\s.*", "")
        is_name = ~start.str.contains(_FACILITY) | start.str.contains(COMPANY)
        names = names.fill_null(only_where(is_name.fill_null(False), start))
    is_instrument = names.str.contains(rf"(?i)^{INSTRUMENT}").fill_null(False)
    return _without_footnotes(columns, only_where(~is_instrument, names))
