"""Find each row's borrower: from its own cell, from its description, or from the rows above it.

A schedule of investments often names a borrower only once, in a heading or on its first holding,
and may put the name and the instrument in one cell, as in "Acme Inc., First Lien Term Loan".
"""

import polars as pl

from psdjax.book.tables import numbers
from psdjax.book.tables.columns import Columns
from psdjax.book.tables.headers import FOOTNOTES
from psdjax.book.tables.problems import only_where

# These patterns find the words that say what kind of holding a text describes.
DEBT = r"(?i)\b(?:loans?|liens?|notes?|bonds?|debt|debentures?|revolv\w+|unitranche|delayed draw)\b"
SHARES = (
    r"(?i)\b(?:warrants?|common|preferred|stocks?|shares|units?|options?|"
    r"(?:membership|partnership|lp|llc|member) interests?|money market)\b"
)
EQUITY = r"(?i)\bequit(?:y|ies)\b"
HOLDING = "|".join([DEBT, SHARES, EQUITY])
# This matches the words with which an instrument's description begins, and so where a name ends.
INSTRUMENT = (
    r"(?:(?:first|second|1st|2nd)[ -]lien|senior (?:secured|unsecured|subordinated|notes?|term)|"
    r"(?:(?:initial|incremental|new|\d{4}) )*term (?:loan|b)|revolv(?:er|ing)|delayed draw|"
    r"unitranche|subordinated|(?:common|preferred) (?:stock|units|equity|shares)|warrants?|"
    r"(?:class|series|tranche) [a-z](?:-?\d)?)\b"
)
# A text that has one of these words is a company's name, whatever else it has.
COMPANY = r"(?i)\b(?:inc|llc|ltd|limited|corp|plc|lp|gmbh|holdings)\b"
_FACILITY = rf"{HOLDING}|\b(?:facility|tranche|financing|secured|line|ddtl|tl[a-d]?|rcf)\b|[%+]"


def of_rows(
    columns: Columns,
    headings: pl.Series | None = None,
    is_section: pl.Series | None = None,
    above: str | None = None,
) -> pl.Series | None:
    """Return each row's borrower, without footnotes or the instrument's terms.

    A row that names no borrower takes the last name above it. The result is None if the tape names
    no borrowers.

    Args:
        columns: The tape.
        headings: The text of each row that is a heading, and null for the rest.
        is_section: The headings that name a kind of holding. No name is carried past one.
        above: The name that is in force above the first row, if this is a part of a tape.
    """
    if (names := _names_in_rows(columns)) is None:
        return None
    has_headings = False
    if headings is not None and is_section is not None:
        headings = only_where(~is_section, headings)
        if has_headings := bool(headings.count()):
            names = names.fill_null(_without_footnotes(columns, headings))
    if _are_taken_as_written(columns) and not has_headings:
        return names
    # An empty string is not null, so it stops the name above from being carried further down.
    if is_section is not None:
        names = names.scatter(is_section.arg_true(), "")
    names = names.forward_fill().fill_null(above or "").replace("", None)
    # All parts of a streamed tape must come out with the same columns.
    return names if names.count() or "borrower" in columns or columns.is_part else None


def may_be_carried(columns: Columns) -> bool:
    """Return whether some row would take its borrower from a row above it."""
    names = _names_in_rows(columns)
    if names is None or not names.has_nulls() or _are_taken_as_written(columns):
        return False
    return "borrower" in columns or bool(names.count())


def _are_taken_as_written(columns: Columns) -> bool:
    """Return whether an empty borrower's cell means no name, and not the name above.

    That is so on a tape that has psdjax's own headers.
    """
    has_standard_header = "borrower" in columns and columns.headers["borrower"].text == "borrower"
    return has_standard_header and "margins_bp" in columns.table.columns


def _without_footnotes(columns: Columns, names: pl.Series) -> pl.Series:
    """Return the names without marks of footnotes, unless their header is exactly `borrower`."""
    if "borrower" in columns and columns.headers["borrower"].text == "borrower":
        return names
    return names.str.replace(FOOTNOTES, "").str.strip_chars()


def _names_in_rows(columns: Columns) -> pl.Series | None:
    """Return the borrower that each row itself names, or None if no column could name one."""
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
    # A cell such as "First Lien, Term Loan" begins with an instrument, and has no name in it.
    is_instrument = names.str.contains(rf"(?i)^{INSTRUMENT}").fill_null(False)
    return _without_footnotes(columns, only_where(~is_instrument, names))
