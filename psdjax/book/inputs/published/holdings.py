"""What each row of a schedule of investments is: a loan, equity, a heading or a subtotal.

Headings are read before they are left out, since they may name the borrower or the lien of the
rows below.
"""

import re

import numpy as np
import polars as pl

from psdjax.book.tables import numbers
from psdjax.book.tables.columns import Columns
from psdjax.book.tables.headers import FOOTNOTES, Header
from psdjax.book.tables.problems import only_where, warn

LIENS = {  # the first that fits is taken, since "senior secured second lien" is a second lien
    "subordinated": r"\bsubordinat|\b(?:sub\.?|holdco) (?:debt|notes?)\b|mezzanine|junior capital",
    "second lien": r"\b(?:second|2nd|junior)[ -]?(?:lien|priority)|junior secured|\b2l\b",
    "unsecured": r"unsecured|senior notes?\b",
    "first lien": r"\b(?:first|1st)[ -]?(?:lien|priority)|(?:senior|sr\.?) secured|unitranche|"
    r"senior (?:term )?loans?\b|one[ -]stop|\b1l\b",
}
_RANKS = {"second lien": r"^(?:2|2nd|second)$", "first lien": r"^(?:1|1st|first|senior)$"}
_DESCRIBES = r"(?i)lien|seniority|priority|ranking|category|\btype\b|_type|tranche|instrument|class"
_DEBT = (
    r"(?i)\b(?:loans?|liens?|notes?|bonds?|debt|debentures?|revolv\w+|unitranche|delayed draw)\b"
)
_SHARES = (
    r"(?i)\b(?:warrants?|common|preferred|stocks?|shares|units?|options?|"
    r"(?:membership|partnership|lp|llc|member) interests?|money market)\b"
)
_EQUITY = r"(?i)\bequit(?:y|ies)\b"
_HOLDING = "|".join([_DEBT, _SHARES, _EQUITY])
_INSTRUMENT = (
    r"(?:(?:first|second|1st|2nd)[ -]lien|senior (?:secured|unsecured|subordinated|notes?|term)|"
    r"(?:(?:initial|incremental|new|\d{4}) )*term (?:loan|b)|revolv(?:er|ing)|delayed draw|"
    r"unitranche|subordinated|(?:common|preferred) (?:stock|units|equity|shares)|warrants?|"
    r"(?:class|series|tranche) [a-z](?:-?\d)?)\b"
)
_RATES = ("margins_bp", "grid", "coupon", "cash_coupon", "pik_bp")
_NAMES = ("borrower", "description", "loan_id")
_AMOUNTS = ("face", "shares", "fair_value", "quote", "market_price")
_OF_THE_MODEL = ("current", "leverage", "coverage", "covenant", "volatility", "recovery")


def sort_rows(columns: Columns, modelled: bool, *, wants_liens: bool) -> pl.Series | None:
    """Leave out or exempt the rows that are no loan, and name each borrower. Gives the liens."""
    if modelled and not wants_liens and columns.filled("maturity").all():  # as in a very large book
        if "borrower" in columns:
            _name(columns, _borrowers(columns, columns.nothing(), pl.Series(columns.nowhere)))
        return None
    headings, subtotals, labels = _extras(columns, modelled)
    is_section = _matches(labels, _HOLDING) | lien_of(labels).is_not_null()
    is_section &= ~_matches(labels, r"(?i)\b(?:inc|llc|ltd|limited|corp|plc|lp|gmbh|holdings)\b")
    # An industry may stand below a lien, so only a heading that names a kind of holding ends one.
    sections = only_where(is_section, labels).forward_fill()
    borrowers = _borrowers(columns, only_where(~is_section, labels), is_section)

    extras = headings | subtotals
    if extras.any() and columns.page.is_laid_out:
        for what, rows in (("headings", headings), ("subtotals", subtotals)):
            if rows.any():
                first = f", from {labels.filter(rows)[0]!r:.50}" if what == "headings" else ""
                warn(f"Left out of the tape as {what}: {rows.sum():,} of its rows{first}.")
        columns.keep(~extras)
        sections, extras = sections.filter(~extras), columns.nowhere
        borrowers = None if borrowers is None else borrowers.filter(~(headings | subtotals))

    described = _descriptions(columns)
    not_loans = (extras | _equity(columns, described, sections)) & ~columns.problems.invalid
    columns.problems.exempt = not_loans if not_loans.any() else None
    _name(columns, borrowers)
    return _liens(columns, described, sections) if wants_liens or not modelled else None


def reads_row_by_row(columns: Columns, modelled: bool) -> bool:
    """Whether no row of this part is a heading or a subtotal, or takes its borrower from above."""
    if np.any(_extras(columns, modelled)[:2]):
        return False
    names = _borrowers(columns, columns.nothing(), pl.Series(columns.nowhere))
    if names is None or not names.has_nulls() or _has_own_names(columns):
        return True
    return "borrower" not in columns and names.null_count() == len(names)


def _has_own_names(columns: Columns) -> bool:
    """Under psdjax's own header, an empty borrower is one with no name."""
    is_own = "borrower" in columns and columns.headers["borrower"].text == "borrower"
    return is_own and "margins_bp" in columns.table.columns


def _name(columns: Columns, borrowers: pl.Series | None) -> None:
    if borrowers is None:
        return
    if "borrower" not in columns:
        columns.assign("borrower", Header("borrower"))
    elif "borrower" in columns.table.columns and columns["borrower"].name != "borrower":
        warn("Column borrower is a result; yours is kept as borrower_input.")
        columns.table = columns.table.rename({"borrower": "borrower_input"})
    columns.table = columns.table.with_columns(borrowers.alias("borrower"))
    columns.written.add("borrower")


def _matches(text: pl.Series, pattern: str) -> pl.Series:
    return text.str.contains(pattern).fill_null(False)


def _any_filled(columns: Columns, names: tuple[str, ...]) -> np.ndarray:
    return np.any([columns.filled(name) for name in names], 0)


def _extras(columns: Columns, modelled: bool) -> tuple[np.ndarray, np.ndarray, pl.Series]:
    """The headings, the subtotals, and each heading's text."""
    headings, subtotals = columns.nowhere.copy(), columns.nowhere.copy()
    labels = columns.nothing()
    if columns.filled("maturity").all() or not any(x in columns for x in ("maturity", *_RATES)):
        return headings, subtotals, labels
    at = np.flatnonzero(~_any_filled(columns, ("maturity", *_RATES, *_OF_THE_MODEL)))
    cells = pl.DataFrame([numbers.blanked(column) for column in columns.table[at]])
    words = cells.select(pl.when(pl.all().str.contains(r"\p{L}{2}")).then(pl.all()).name.keep())
    words = words.select(pl.all().str.replace(rf"(?i)^(?:{numbers.CURRENCY})[\d\s.,]+$", ""))
    words = words.select(pl.all().replace("", None))
    label = words.select(pl.coalesce(pl.all())).to_series()
    count = words.select(pl.sum_horizontal(pl.all().is_not_null())).to_series().to_numpy()
    has_figures = cells.select(pl.any_horizontal(pl.all().str.contains(r"\d"))).to_series()

    is_total = _matches(label, r"(?i)^\W*(?:sub-?)?total\b|\b(?:sub-?)?total\W*$").to_numpy()
    names = {cells.columns[0], *(columns[x].name for x in _NAMES if x in columns)}
    is_named = np.any([words[x].is_not_null().to_numpy() for x in names], 0)
    subtotals[at] = (~is_named | is_total) & has_figures.fill_null(False).to_numpy()
    is_heading = (count == 1) | ((count > 1) & ~columns.filled("description")[at])
    is_heading &= ~_any_filled(columns, _AMOUNTS)[at] & (at < len(headings) - 1) & ~subtotals[at]
    if modelled:  # there, a lone id is a loan whose terms are missing
        is_borrower = columns.filled("borrower")[at] & ~columns.filled("loan_id")[at]
        is_heading &= is_borrower | _matches(label, r"\p{L}{3} \p{L}{3}").to_numpy()
    headings[at] = is_heading
    return headings, subtotals, only_where(headings, labels.scatter(at, label))


def _borrowers(columns: Columns, headings: pl.Series, is_section: pl.Series) -> pl.Series | None:
    """Each row's own name without footnotes or terms, or else the last one above it."""
    name = next((x for x in ("borrower", "description") if x in columns), None)
    if name is None:
        return None
    text = numbers.blanked(columns[name])
    if columns.headers[name].text != "borrower":
        named = text.str.extract(rf"(?i)^(.+?)(?:,|\s[-–—]|:)\s*{_INSTRUMENT}")
        text = named if name == "description" else named.fill_null(text)
        text = only_where(~_matches(text, rf"(?i)^{_INSTRUMENT}"), text)
    text = text.fill_null(headings)
    if columns.headers[name].text != "borrower":
        text = text.str.replace(FOOTNOTES, "").str.strip_chars()
    # A part cannot see the rows above it.
    if columns.is_part or (_has_own_names(columns) and headings.null_count() == len(headings)):
        return text
    text = text.scatter(is_section.arg_true(), "").forward_fill().replace("", None)
    return None if text.null_count() == len(text) and name == "description" else text


def _descriptions(columns: Columns) -> pl.Series:
    """What says what a holding is. A name's column may have that too, after the name."""
    described = numbers.blanked(columns["description"])
    if "borrower" not in columns:
        return described
    named = numbers.blanked(columns["borrower"])
    return described.fill_null(named.str.extract(rf"(?i)(?:^|[,:–—-]\s*)({_INSTRUMENT}.*)"))


def _equity(columns: Columns, described: pl.Series, sections: pl.Series) -> np.ndarray:
    """A row with a loan's terms is a loan whatever it is called, since labels are often wrong."""
    if not any(x in columns for x in ("description", "borrower", "shares", "fair_value")):
        return columns.nowhere
    label = described.zip_with(_matches(described, _HOLDING), sections)
    debt, shares, equity = (_matches(label, x).to_numpy() for x in (_DEBT, _SHARES, _EQUITY))
    dated, pays = columns.filled("maturity"), _any_filled(columns, _RATES)
    pays = pays | _matches(described, r"\+ ?\d").to_numpy()
    floats = _any_filled(columns, ("margins_bp", "grid", "reference_index"))
    lent = columns.filled("face") | ("face" not in columns)
    is_loan = dated & (floats | (pays & lent & ~shares)) | _any_filled(columns, _OF_THE_MODEL)
    unlabelled = ~(dated | pays | columns.filled("face")) & _any_filled(columns, _AMOUNTS[1:3])
    columns.remark(
        "description",
        is_loan & ~debt & (shares | equity) & ~_any_filled(columns, _OF_THE_MODEL),
        "{} has a rate and a maturity, and is taken as a loan",
        warning="What is labelled as equity but has a rate and a maturity is taken as a loan, in "
        "{count} of the rows. Remove any that is not one.",
    )
    return ~is_loan & ~debt & (shares | equity | unlabelled)


def lien_of(text: pl.Series, ranks: bool = False) -> pl.Series:
    """One of `LIENS`, or null. With `ranks`, a bare "1st" counts."""
    patterns = [*LIENS.items(), *(_RANKS.items() if ranks else ())]
    found = (pl.when(pl.first().str.contains(f"(?i){x}")).then(pl.lit(k)) for k, x in patterns)
    return text.to_frame().select(pl.coalesce(found)).to_series()


def _liens(columns: Columns, described: pl.Series, sections: pl.Series) -> pl.Series:
    """The column `lien`; or else the most junior that any description says; or the heading's."""
    own = columns.page.table
    others = (
        lien_of(numbers.blanked(own[x]), ranks=bool(re.match("(?i)lien|seniority", x)))
        for x in own.columns
        if own[x].dtype == pl.String and re.search(_DESCRIBES, x)
    )
    texts = [described, *others] + [numbers.blanked(columns["loan_id"])] * ("loan_id" in columns)
    joined = pl.select(pl.concat_str(texts, separator="; ", ignore_nulls=True)).to_series()
    found = lien_of(numbers.blanked(columns["lien"]), ranks=True).fill_null(lien_of(joined))
    found = only_where(~columns.exempt, found.fill_null(lien_of(sections)))
    if "lien" not in columns:
        columns.supply("lien", found)
    return found
