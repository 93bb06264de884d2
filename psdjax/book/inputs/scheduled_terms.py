"""The tape's columns for scheduled loans, checked against each other."""

import dataclasses

import numpy as np
import polars as pl

from psdjax.book.inputs.doubts.cross_checks import check_steps
from psdjax.book.inputs.payment_dates import PaymentDates, read_payment_dates
from psdjax.book.schema.fields import OF_SCHEDULED_LOANS, TERMS
from psdjax.book.tables.columns import Columns
from psdjax.book.tables.headers import key
from psdjax.book.tables.lists import Lists, has_lists
from psdjax.book.tables.problems import as_text, warn
from psdjax.loans.contracts.schedule import SIZES, count_regular
from psdjax.loans.contracts.scheduled_loan import oldest_certificate
from psdjax.loans.market.dates import DAYS_A_YEAR, years_between

MOST_DATES = SIZES[-1]

_FREQUENCIES = {"annual": 1, "annually": 1, "yearly": 1, "quarterly": 4, "monthly": 12}
_FREQUENCIES |= {"semiannual": 2, "semiannually": 2, "halfyearly": 2}
_FREQUENCIES |= {"a": 1, "12m": 1, "s": 2, "6m": 2, "q": 4, "3m": 4, "m": 12, "1m": 12}


@dataclasses.dataclass(frozen=True)
class ScheduledTerms:
    """Each array has a place for every row, and is NaN or empty where a term is absent."""

    used: frozenset[str]  # the terms that some row has
    numbers: dict[str, np.ndarray]
    instalments: Lists
    counts: np.ndarray
    dates: PaymentDates


def refuse_on_continuous_loans(columns: Columns, scheduled: np.ndarray) -> None:
    for name in {**OF_SCHEDULED_LOANS, **TERMS}:
        stray = columns.filled(name) & ~scheduled & ~columns.exempt
        if stray.any() and name in TERMS and TERMS[name].absent == 0:
            stray &= columns.peek(name) != 0
        if stray.any() and not _is_named_for(columns, name):
            warn(
                f"The {name} of {{count}} of the loans is not used, since it needs a loan that is "
                "tested on dates. Set tests_per_year to use it.",
                stray.sum(),
            )
            continue
        cause = (
            "{} applies only to a loan that is tested on dates. Set tests_per_year, or empty this"
        )
        columns.refuse(name, stray, cause)


def _is_named_for(columns: Columns, name: str) -> bool:
    """Whether the user surely meant this term: it was not guessed from a header, or from text."""
    text = columns.headers[name].text
    return text in columns.page.table.columns and columns.schema.meaning(text) is not None


def read_scheduled(
    columns: Columns,
    scheduled: np.ndarray,
    maturity: np.ndarray,
    last_dates: np.ndarray,
    covenants: Lists,
    today: np.datetime64 | None,
) -> ScheduledTerms:
    numbers = {name: columns.numbers(name) for name in TERMS if name != "amortisation"}
    numbers["tests_per_year"] = _frequencies(columns)
    frequency = np.nan_to_num(numbers["tests_per_year"], nan=1)
    costly = scheduled & (numbers["refinancing_cost"] > 0) & ~columns.filled("call_price")
    columns.refuse("refinancing_cost", costly, "{} applies only to a loan with a call_price")

    dated = ~np.isnat(last_dates)
    dates = read_payment_dates(columns, scheduled & ~np.isnan(maturity) & ~dated, last_dates, today)
    counts, terms = count_regular(np.nan_to_num(maturity), frequency), np.maximum(maturity, 0)
    if today is not None:
        cycle, day, late = dates.cycle(dated, frequency[dated]), np.asarray(today), dated.copy()
        counts[dated] = left = cycle.count_after(day)
        terms[dated], late[dated] = (
            cycle.term(day, dates.starts[dated], left),
            cycle.starts_late(day),
        )
        columns.refuse("first_payment_date", late, "{} is more than two periods away")
    counts = np.where(scheduled, counts, 0).astype(int)
    cause = f"{{}} gives {{}} dates, and the limit is {MOST_DATES}"
    columns.refuse("maturity", counts > MOST_DATES, cause, counts)

    sound = scheduled & ~np.isnan(maturity) & ~np.isnan(numbers["tests_per_year"]) & (counts > 0)
    numbers["amortisation"], instalments = _amortisation(columns, sound, terms)
    for name, lists in (("covenant", covenants), ("amortisation", instalments)):
        too_long, cause = (
            sound & (lists.lengths > counts),
            "{} has {} entries, but only {} dates are left",
        )
        columns.refuse(name, too_long, cause, lists.lengths, counts)
        check_steps(columns, name, lists, counts, frequency)
    lag = np.nan_to_num(numbers["reporting_lag_days"]) / DAYS_A_YEAR
    numbers["certificate_age"] = _certificate_age(
        columns, today, oldest_certificate(lag, frequency)
    )
    used = {
        k for k, x in TERMS.items() if (np.nan_to_num(numbers[k], nan=x.absent) != x.absent).any()
    }
    used |= {"certificate_age"} if not np.isnan(numbers["certificate_age"]).all() else set()
    used |= {"instalments"} if len(instalments.values) else set()
    used |= {"covenant_steps"} if covenants.lengths.max() > 1 else set()
    return ScheduledTerms(frozenset(used), numbers, instalments, counts, dates)


def _frequencies(columns: Columns) -> np.ndarray:
    text = as_text(columns["tests_per_year"])
    meanings = {x: _FREQUENCIES.get(key(x), np.nan) for x in text.drop_nulls().unique()}
    in_words = text.replace_strict(meanings, default=None, return_dtype=pl.Float64).to_numpy()
    numbers = columns.numbers(
        "tests_per_year", others=in_words > 0, hint=", or a word such as quarterly"
    )
    return np.where(in_words > 0, in_words, numbers)


def _amortisation(
    columns: Columns, sound: np.ndarray, terms: np.ndarray
) -> tuple[np.ndarray, Lists]:
    """One number is a share a year, and a list is a share for each date."""
    if has_lists(columns["amortisation"]):
        found, _ = columns.lists("amortisation", longest=MOST_DATES)
    else:
        found = Lists.singles(columns.numbers("amortisation"))
    single = found.lengths == 1
    yearly = np.where(single, found.first(), np.nan)
    listed = Lists(found.values[~single[found.rows()]], np.where(single, 0, found.lengths))
    total = np.nan_to_num(yearly) * terms + np.bincount(listed.rows(), listed.values, len(terms))
    cause = "{} repays {}% of the balance by maturity, which is more than all of it"
    columns.refuse("amortisation", sound & (total > 1 + 1e-9), cause, (100 * total).round(4))
    # A loan that has matured has no dates left to repay on.
    return np.where(sound, yearly, 0), listed._replace(
        values=np.where(sound[listed.rows()], listed.values, 0)
    )


def _certificate_age(
    columns: Columns, today: np.datetime64 | None, oldest: np.ndarray
) -> np.ndarray:
    dates, _ = columns.dates("certificate_date")
    given = ~np.isnat(dates)
    if today is None:
        columns.refuse("certificate_date", given, "{} needs --valuation-date")
        return np.full(len(dates), np.nan)
    age = np.where(given, years_between(dates, np.asarray(today)), np.nan)
    columns.refuse("certificate_date", age < 0, "{} is after the valuation date")
    cause = "{} is older than the reporting lag and two periods, so a later certificate is overdue"
    columns.refuse("certificate_date", age > oldest, cause)
    return age
