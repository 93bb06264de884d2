"""Warn of figures that are each valid, but that other columns suggest are mistaken.

None of these is certain, so each gets a warning, and the figure is used as it stands.
"""

import numpy as np
import polars as pl

from psdjax.book.inputs.doubts.unused import has_words, unused, warn_of_unused
from psdjax.book.inputs.loans import Loans
from psdjax.book.inputs.side_tables.curves import Pillars
from psdjax.book.tables import dates
from psdjax.book.tables.columns import Columns
from psdjax.book.tables.lists import Lists
from psdjax.book.tables.problems import as_text, warn
from psdjax.loans.market.dates import DAY, years_between
from psdjax.loans.market.units import BASIS_POINTS

_OR_SAY_WHEN = {"covenant": ", or give covenant_until", "call_price": ", or give call_until"}
_SAMPLE = 2000  # the number of rows by which a whole column is judged
_NEAR = 0.0005  # two rates that are this close may be the same rate, rounded differently
_LONG = 30  # in years; few bonds run longer than this, and almost no loans do
# These patterns match the words of a header: for a column that says when the loan ends, for one
# that says when something else ends, and for one that says when the loan was made.
_ENDS = r"matur\w*|expir\w*|termination|(?:end|due|repayment|final payment) date|remaining|left"
_NOT_THE_END = (
    r"original|initial|extended|springing|call|period|quarter|fiscal|reinvestment|payment|"
    r"ddtl|delayed|draw\w*|availab\w+|commitment|revolv\w+|unfunded|letters?|lc|warrants?|options?|"
    r"lock\w*|pik|holiday|waiver|forbearance|hedge|swap|cap|floor|rating|protection|fee"
)
_STARTS = (
    r"(?:originat\w+|closing|close|issue|effective|funding|signing|start|deal|dated|acquisition|"
    r"purchase) (?:date|on)|date of (?:issue|origination)|origination|originated|issued"
)


def check_all(columns: Columns, loans: Loans, today: np.datetime64 | None) -> None:
    """Warn of unused columns, and of a rate, a maturity or a curve that looks mistaken."""
    warn_of_unused(columns)
    _check_rate(columns, loans)
    _check_maturity(columns, loans.maturity, loans.maturity_date, today)
    for place, curve in enumerate(loans.curves.each if loans.curves else ()):
        _check_curve(loans.base_rate[loans.which_curve == place], curve)


def _check_rate(columns: Columns, loans: Loans) -> None:
    """Warn if the column `rate` seems to hold the coupon, and not the risk-free rate.

    The model adds the cost of default itself, so a loan that is discounted at its own coupon pays
    for default twice. The warning is given if most loans have such a rate.
    """
    if "rate" not in columns:
        return
    margins = loans.margins.cut(0, _SAMPLE)
    excess_over_base = (loans.rate - loans.base_rate)[:_SAMPLE]
    margin = margins.values / BASIS_POINTS
    is_coupon = margins.any(
        (abs(excess_over_base[margins.rows()] - margin) <= _NEAR) & (margin >= 0.01)
    )
    is_coupon &= loans.base_rate[:_SAMPLE] != 0  # a fixed rate may well be the risk-free one
    if 2 * is_coupon.sum() > (~np.isnan(excess_over_base) & (loans.base_rate[:_SAMPLE] != 0)).sum():
        warn(
            f"Column {columns['rate'].name!r:.60} is used as the risk-free rate, but it equals the "
            "base rate plus the margin, as a coupon does. The model adds the cost of default "
            "itself, so these prices are too low."
        )


def _check_curve(base_rates: np.ndarray, curve: Pillars) -> None:
    """Warn if a curve seems to be in the wrong unit, percent or decimals.

    Such a curve is about a hundred times the loans' own base rates, or a hundredth of them.
    """
    stated = base_rates[:_SAMPLE][abs(base_rates[:_SAMPLE]) > 0]
    if not len(stated):
        return
    base, short = float(np.median(stated)), float(curve.zero_rates[0])
    highest = abs(curve.zero_rates).max()
    if abs(short) > max(20 * abs(base), 0.02) or (abs(base) > max(20 * highest, 0.02) and highest):
        warn(
            f"The curve starts at {short:.3%}, but the loans' base rate is about {base:.3%}. Check "
            "whether each is in percent or in decimals."
        )


def _check_maturity(
    columns: Columns, years: np.ndarray, last_dates: np.ndarray, today: np.datetime64 | None
) -> None:
    """Check each maturity against any other column that says when the loan ends or was made."""
    in_years = np.isnat(last_dates) & ~np.isnan(years)
    _check_months(columns, years, in_years)
    for cells in unused(columns) + [columns["closing_date"]] * ("closing_date" in columns):
        if has_words(cells.name, _ENDS) and not has_words(cells.name, _NOT_THE_END):
            _check_end(columns, cells, years, today)
        elif has_words(cells.name, _STARTS):
            _check_start(columns, cells, years, last_dates, today)


def _check_months(columns: Columns, years: np.ndarray, in_years: np.ndarray) -> None:
    """Remark on long maturities that look like months: most are long, or all are multiples of 6."""
    is_long = in_years & (years > _LONG)
    if not is_long.any():
        return
    bare = np.broadcast_to(columns.parsed("maturity").bare, is_long.shape)
    given = years[in_years]
    if 2 * is_long.sum() > len(given) or (given % 6 == 0).all():
        columns.remark(
            "maturity",
            is_long & bare,
            "{} is taken as years, but looks like months",
            warning=f"Column {columns['maturity'].name!r:.60} is taken as years, but is over "
            f"{_LONG} in {{count}} of the loans. If it is in months, put (months) in its header; "
            "if not, put (years).",
        )


def _as_dates(columns: Columns, cells: pl.Series) -> np.ndarray:
    """Return a column as dates, with not-a-time for each cell that is not one."""
    text = as_text(cells)
    date_of_text = {
        x: dates.meaning(x, columns.date_order)[0] or dates.month_end(x)
        for x in text.drop_nulls().unique().head(100_000)
    }
    return text.replace_strict(date_of_text, default=None, return_dtype=pl.Date).to_numpy()


def _check_end(
    columns: Columns, cells: pl.Series, years: np.ndarray, today: np.datetime64 | None
) -> None:
    """Check the maturity against `cells`, another column that says when the loan ends."""
    days, other_years = _as_dates(columns, cells), np.full(len(years), np.nan)
    if not np.isnat(days).all():
        if today is None:
            warn(
                f"Column {cells.name!r:.60} is not used. With --valuation-date, the maturity is "
                "checked against it."
            )
            return
        other_years = np.where(np.isnat(days), np.nan, years_between(np.asarray(today), days))
    elif has_words(cells.name, r"years?|yrs|months?|days"):
        units = (("months?", 12), ("days", 365))
        other_years = columns.any_numbers(cells) / next(
            (x for k, x in units if has_words(cells.name, k)), 1
        )
    # The column is offered as the maturity only if its header says so. Any other may be the end of
    # something else, and would do harm as a maturity.
    advice = f' To use that column, give --map "maturity={cells.name:.60}".'
    advice *= has_words(cells.name, r"matur\w*")
    # A whole number of years may have been rounded, so it is allowed to be further out.
    slack = np.where((years % 1 == 0) | (other_years % 1 == 0), 0.55, 0.1)
    columns.remark(
        "maturity",
        abs(years - other_years) > slack,
        "{} leaves {} years, but column {} leaves {}",
        years.round(2),
        pl.repeat(cells.name[:60], len(years), eager=True),
        other_years.round(2),
        warning=f"The maturity disagrees with column {cells.name!r:.60} in {{count}} of the "
        f"loans. It must be the time that is left, in years, or the last date.{advice}",
    )


def _check_start(
    columns: Columns,
    cells: pl.Series,
    years: np.ndarray,
    last_dates: np.ndarray,
    today: np.datetime64 | None,
) -> None:
    """Check the maturity against `cells`, a column that says when the loan was made."""
    start_dates = _as_dates(columns, cells)
    columns.remark(
        "maturity",
        last_dates < start_dates - 31 * DAY,  # a date with no day was read as its month's last
        "{} is before the loan's start, {}",
        as_text(cells),
        warning=f"The maturity is before column {cells.name!r:.60} in {{count}} of the loans.",
    )
    has_years_and_start = np.isnat(last_dates) & ~np.isnan(years) & ~np.isnat(start_dates)
    if today is None or not has_years_and_start.any() or (years[has_years_and_start] * 2 % 1).any():
        return
    # An agreement's term is a round number of half-years, and what is left of it seldom is. So if
    # every maturity is round though the loans have aged, the column probably has the whole terms.
    age = np.where(has_years_and_start, years_between(start_dates, np.asarray(today)), 0)
    columns.remark(
        "maturity",
        age > 0.25,
        "{} is taken as the years left, but looks like the term from {}",
        as_text(cells),
        warning=f"The maturity is taken as the years left, but looks like the whole term from "
        f"column {cells.name!r:.60} in {{count}} of the loans. If it is, give the last date.",
    )


def check_steps(
    columns: Columns, name: str, entries: Lists, counts: np.ndarray, frequency: np.ndarray
) -> None:
    """Remark on a list that seems to have an entry for each year, and not one for each date.

    psdjax reads an entry for each payment date, but agreements often state one for each year.
    `counts` has each loan's number of dates, and `frequency` its dates a year.
    """
    if entries.lengths.max(initial=0) < 3:
        return
    one_a_year = abs(entries.lengths - counts / frequency) <= 1
    if name != "amortisation":
        # A covenant or a call price that is written out by date repeats its levels.
        one_a_year &= ~entries.any_pair(entries.values[1:] == entries.values[:-1])
    columns.remark(
        name,
        one_a_year & (entries.lengths >= 3) & (frequency > 1) & (entries.lengths < counts),
        "{} has an entry for each of the first {} dates of {}, and not for each year",
        entries.lengths,
        counts,
        warning=f"Column {columns[name].name!r:.60} has about as many entries as years are left in "
        "{count} of the loans, but each entry is for one date. For a yearly schedule, write an "
        f"entry for every date{_OR_SAY_WHEN.get(name, '')}.",
    )
