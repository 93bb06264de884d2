"""What each row of a schedule of investments is: a loan, equity, a heading or a subtotal.

Headings are read before they are left out, since they may name the borrower or the lien of the
rows below.
"""

import re
from typing import NamedTuple

import numpy as np
import polars as pl

from psdjax.book.inputs.published import borrowers
from psdjax.book.inputs.published.subtotals import Subtotals, check_subtotals
from psdjax.book.inputs.side_tables.setting import Setting
from psdjax.book.schema.structure_fields import DEBT_BY_RANK
from psdjax.book.tables import numbers
from psdjax.book.tables.columns import Columns
from psdjax.book.tables.headers import Header
from psdjax.book.tables.problems import Routine, only_where, warn

LIENS = {  # the first that fits is taken, since "senior secured second lien" is a second lien
    "subordinated": r"\bsubordinat|\b(?:sub\.?|holdco) (?:debt|notes?)\b|mezzanine|junior capital",
    "second lien": r"\b(?:second|2nd|junior)[ -]?(?:lien|priority)|junior secured|\b2l\b",
    "unsecured": r"unsecured|senior notes?\b",
    "first lien": r"\b(?:first|1st)[ -]?(?:lien|priority)|(?:senior|sr\.?) secured|unitranche|"
    r"senior (?:term )?loans?\b|one[ -]stop|\b1l\b|\b(?:first|last)[ -]?out\b|super[ -]?senior",
}
_RANKS = {"second lien": r"^(?:2|2nd|second)$", "first lien": r"^(?:1|1st|first|senior)$"}
_DESCRIBES = r"(?i)lien|seniority|priority|ranking|category|\btype\b|_type|tranche|instrument|class"
_RATES = ("margins_bp", "grid", "coupon", "cash_coupon", "pik_bp")
_NAMES = ("borrower", "description", "loan_id")
_AMOUNTS = ("face", "shares", "fair_value", "quote", "market_price", "commitment")
_OF_THE_MODEL = ("current", "leverage", "coverage", "covenant", "volatility", "recovery")


class Sorted(NamedTuple):
    """What `sort_rows` learns of a tape beside which rows are loans."""

    liens: pl.Series | None = None
    subtotals: Subtotals = Subtotals()


def sort_rows(columns: Columns, modelled: bool, setting: Setting) -> Sorted:
    """Leave out or exempt the rows that are no loan, and name each row's borrower."""
    has_layers = (
        any(x in columns for x in ("debt_through", *DEBT_BY_RANK)) or setting.borrowers is not None
    )
    wants_liens, above = bool(setting.assumptions.rules) or has_layers, setting.borrower_above
    if modelled and not wants_liens and columns.filled("maturity").all():  # as in a very large book
        if "borrower" in columns:
            _name(columns, borrowers.of_rows(columns, above=above))
        return Sorted(subtotals=check_subtotals(columns, columns.nowhere, columns.nowhere))
    headings, subtotals, labels = _extras(columns, modelled)
    is_section = _is_section(labels)
    # An industry may stand below a lien, so only a heading that names a kind of holding ends one.
    sections = only_where(is_section, labels).forward_fill()
    names = borrowers.of_rows(columns, labels, is_section, above)
    checked = check_subtotals(columns, headings, subtotals)

    extras = headings | subtotals
    if extras.any() and columns.page.is_laid_out:
        for what, rows in (("headings", headings), ("subtotals", subtotals)):
            if rows.any():
                first = f", from {labels.filter(rows)[0]!r:.50}" if what == "headings" else ""
                warn(Routine(f"Left out of the tape as {what}: {rows.sum():,} of its rows{first}."))
        columns.keep(~extras)
        sections, names = sections.filter(~extras), None if names is None else names.filter(~extras)
        extras, subtotals = columns.nowhere, columns.nowhere

    described = _descriptions(columns)
    not_loans = (extras | _equity(columns, described, sections)) & ~columns.problems.invalid
    columns.problems.exempt = not_loans if not_loans.any() else None
    columns.ignore("fair_value", subtotals)  # in a table that keeps them, they are no holdings
    _name(columns, names)
    liens = _liens(columns, described, sections) if wants_liens or not modelled else None
    return Sorted(liens, checked)


def _is_section(headings: pl.Series) -> pl.Series:
    """Return the headings that name a kind of holding, and not a borrower or an industry."""
    is_section = _matches(headings, borrowers.HOLDING) | lien_of(headings).is_not_null()
    return is_section & ~_matches(headings, borrowers.COMPANY)


def last_borrower(columns: Columns, modelled: bool, above: str | None) -> str | None:
    """Return the borrower that the row after these would take, if it named none."""
    labels = _extras(columns, modelled)[2]
    names = borrowers.of_rows(columns, labels, _is_section(labels), above)
    return None if names is None or names.is_empty() else names[-1]


def reads_row_by_row(columns: Columns, modelled: bool) -> bool:
    """Whether no row of this part is a heading or a subtotal, or takes its borrower from above."""
    if np.any(_extras(columns, modelled)[:2]):
        return False
    return not borrowers.may_be_carried(columns)


def _name(columns: Columns, names: pl.Series | None) -> None:
    if names is None:
        return
    if "borrower" not in columns:
        columns.assign("borrower", Header("borrower"))
    elif "borrower" in columns.table.columns and columns["borrower"].name != "borrower":
        warn("Column borrower is a result; yours is kept as borrower_input.")
        columns.table = columns.table.rename({"borrower": "borrower_input"})
    columns.table = columns.table.with_columns(names.alias("borrower"))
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
    # A figure in a name, such as the mark of a footnote, is no sum.
    is_figure = (cells[x].str.contains(r"\d") & words[x].is_null() for x in cells.columns)
    has_figures = pl.select(pl.any_horizontal(is_figure)).to_series()

    is_total = _matches(label, r"(?i)^\W*(?:sub-?)?total\b|\b(?:sub-?)?total\W*$").to_numpy()
    # A borrower's name may begin with Total too, and then the row also says what is held.
    is_total = is_total & ~(columns.filled("borrower") & columns.filled("description"))[at]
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


def _descriptions(columns: Columns) -> pl.Series:
    """What says what a holding is. A name's column may have that too, after the name."""
    described = numbers.blanked(columns["description"])
    if "borrower" not in columns:
        return described
    named = numbers.blanked(columns["borrower"])
    return described.fill_null(
        named.str.extract(rf"(?i)(?:^|[,:–—-]\s*)({borrowers.INSTRUMENT}.*)")
    )


def _equity(columns: Columns, described: pl.Series, sections: pl.Series) -> np.ndarray:
    """A row with a loan's terms is a loan whatever it is called, since labels are often wrong."""
    if not any(x in columns for x in ("description", "borrower", "shares", "fair_value")):
        return columns.nowhere
    label = described.zip_with(_matches(described, borrowers.HOLDING), sections)
    debt, shares, equity = (
        _matches(label, x).to_numpy() for x in (borrowers.DEBT, borrowers.SHARES, borrowers.EQUITY)
    )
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
