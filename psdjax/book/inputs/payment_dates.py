"""The columns that say on which days a loan pays, and how it counts them."""

import numpy as np
import polars as pl

from psdjax.book.inputs.loans import Loans
from psdjax.book.inputs.published.currencies import codes_of
from psdjax.book.schema.fields import OF_DATES
from psdjax.book.tables.columns import YES_OR_NO, Columns
from psdjax.book.tables.problems import one_of, warn
from psdjax.loans.market.business_days import CALENDARS, CONVENTIONS
from psdjax.loans.market.dates import LONG_AGO, NO_DATE
from psdjax.loans.market.day_counts import DAY_COUNTS


def _spellings(names: tuple[str, ...], others: dict[str, str]) -> dict[str, int]:
    return {
        spelling.strip(): place
        for place, name in enumerate(names)
        for spelling in (name, *filter(None, others.get(name, "").split(",")))
    }


_DAY_COUNTS = _spellings(
    DAY_COUNTS,
    {
        "ACT/360": "a/360, actual/360",
        "ACT/365F": "a/365, a/365f, a/365 fixed, act/365, act/365 fixed, actual/365, actual/365f, "
        "actual/365 fixed",
        "30/360": "30/360 bond basis, bond basis, 30/360 isda",
        "ACT/ACT": "a/a, actual/actual, act/act isda, actual/actual isda",
        "30E/360": "30/360 european, eurobond basis, 30/360 icma",
        "30/360 US": "30u/360, 30us/360, us 30/360, 30/360 usa, 30/360 sia",
    },
)
_ON_ACT_365 = ["GBP", "AUD"]
_CONVENTIONS = _spellings(
    CONVENTIONS,
    {
        "unadjusted": "no adjustment, actual, u",
        "following": "f, follow, following business day, next",
        "modified following": "mf, mod following, mod follow, modified following business day",
        "preceding": "p, previous, preceding business day",
        "modified preceding": "mp, mod preceding",
    },
)
_CALENDARS = _spellings(
    CALENDARS,
    {
        "US": "usa, usd, united states, new york, ny, nyc, usny",
        "UK": "gb, gbp, united kingdom, london, lon, gblo",
        "TARGET": "target2, t2, eur, euta",
        "weekends": "weekends only",
    },
)


def pass_over_where_undated(columns: Columns, undated: np.ndarray) -> None:
    """Many tapes have these columns as a matter of course, so they are no fault there."""
    columns.ignore("calendar", undated)
    for name in OF_DATES:
        if count := (columns.filled(name) & undated & ~columns.exempt).sum():
            warn(
                f"Column {columns[name].name!r:.60} is not used in {{count}} of the loans. It "
                "needs tests_per_year, and a maturity that is a date.",
                count,
            )
            columns.ignore(name, undated)


def read_payment_dates(
    columns: Columns, loans: Loans, currencies: pl.Series, today: np.datetime64 | None
) -> Loans:
    """Add the rules for each loan's dates. `currencies` is null where nothing shows a loan's."""
    maturities = loans.maturity_date
    in_years = loans.on_dates & ~np.isnan(loans.maturity) & np.isnat(maturities)
    day_counts = columns.words("day_count", _DAY_COUNTS, one_of(DAY_COUNTS))
    to_month_ends = columns.words("end_of_month", YES_OR_NO, "yes or no") != 0
    starts, firsts = (columns.dates(name)[0] for name in ("start_date", "first_payment_date"))
    for name in ("day_count", "start_date", "end_of_month"):
        stray = in_years & columns.filled(name)
        columns.refuse(name, stray, "{} applies only where the maturity is a date")
    if today is not None:
        columns.refuse("start_date", starts > today, "{} is after the valuation date")
        starts = np.where(starts <= today, starts, LONG_AGO)
    columns.refuse("first_payment_date", firsts > maturities, "{} is after the maturity")
    firsts = np.where(firsts <= maturities, firsts, NO_DATE)

    conventions = columns.words("business_day_convention", _CONVENTIONS, one_of(CONVENTIONS))
    counts_365 = currencies.is_in(_ON_ACT_365).fill_null(False).to_numpy()
    usual_day_counts = np.where(
        counts_365, DAY_COUNTS.index("ACT/365F"), DAY_COUNTS.index("ACT/360")
    )
    if not np.isnat(firsts).all():
        loans = loans.having(first_payment_date=firsts)
    return loans.with_(
        start_date=starts,
        end_of_month=to_month_ends,
        day_count=np.where(day_counts < 0, usual_day_counts, day_counts),
        business_day_convention=np.maximum(conventions, 0),
        calendar=_calendars(columns, conventions > 0),
    )


def _calendars(columns: Columns, moves: np.ndarray) -> np.ndarray:
    """An empty one is that of the loan's currency, or the US's if it has none."""
    columns.remark(
        "calendar",
        (columns.meanings("calendar", _CALENDARS) >= 0)
        & ~columns.filled("business_day_convention"),
        "{} moves no date, as there is no business_day_convention",
        warning="A calendar moves no date without a business_day_convention, in {count} of the "
        "loans.",
    )
    columns.ignore("calendar", ~moves)
    found = columns.words("calendar", _CALENDARS, one_of(CALENDARS))
    if not moves.any() or (codes := codes_of(columns)) is None:
        return np.maximum(found, 0)
    own = {code: _CALENDARS[code.lower()] for code in ("USD", "GBP", "EUR")}
    usual = codes.fill_null("USD").replace_strict(own, default=-1).to_numpy()
    columns.remark(
        "currency",
        moves & (found < 0) & (usual < 0),
        "{} has no calendar here, so dates move off weekends only",
        warning="The currency's holidays are not known for {count} of the loans, and dates "
        "move off weekends only. To choose, give a calendar.",
    )
    return np.where(found >= 0, found, np.where(usual >= 0, usual, CALENDARS.index("weekends")))
