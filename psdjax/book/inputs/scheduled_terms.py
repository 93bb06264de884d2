"""The tape's columns for scheduled loans, checked against each other."""

import dataclasses
from typing import NamedTuple

import numpy as np
import polars as pl

from psdjax.book.inputs import credit_terms, stepping_terms
from psdjax.book.inputs.doubts.cross_checks import check_steps
from psdjax.book.inputs.payment_dates import PaymentDates, read_payment_dates
from psdjax.book.schema.credit_fields import OF_CREDIT
from psdjax.book.schema.fields import OF_SCHEDULED_LOANS, TERMS
from psdjax.book.schema.kinds import Term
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
    calls: Lists  # a price for each date, the last of which carries on
    counts: np.ndarray
    dates: PaymentDates
    laws: np.ndarray

    def having(self, **numbers: np.ndarray) -> "ScheduledTerms":
        """With these values for some terms, which the model is then given even if all are 0."""
        used = self.used | {*numbers}
        return dataclasses.replace(self, used=used, numbers=self.numbers | numbers)


class Basics(NamedTuple):
    """What has been read of every row, scheduled or not."""

    maturity: np.ndarray
    last_dates: np.ndarray
    covenants: Lists
    covenant_ends: Lists
    volatility: np.ndarray
    rated: np.ndarray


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
    if name in OF_CREDIT and text != name:  # a lender's own Prepayment Rate, say
        return False
    return text in columns.page.table.columns and columns.schema.meaning(text) is not None


def read_scheduled(
    columns: Columns, scheduled: np.ndarray, basics: Basics, today: np.datetime64 | None
) -> tuple[ScheduledTerms, Lists]:
    """The terms, and the covenants with an entry for each date."""
    maturity, last_dates, covenants, covenant_ends, volatility, rated = basics
    numbers = {x: columns.numbers(x) for x in TERMS if x not in ("amortisation", "call_price")}
    numbers["tests_per_year"] = _frequencies(columns)
    frequency = np.nan_to_num(numbers["tests_per_year"], nan=1)
    calls, call_ends = stepping_terms.read_calls(columns, scheduled, today)
    credit_terms.check_together(columns, numbers, scheduled, rated)
    laws = credit_terms.read_laws(columns, numbers, volatility, rated)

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
    for name, lists, by_dates in (
        ("covenant", covenants, covenant_ends.lengths == 0),
        ("call_price", calls, call_ends.lengths == 0),
        ("amortisation", instalments, True),
    ):
        cause = "{} has {} entries, but only {} dates are left"
        too_long = sound & by_dates & (lists.lengths > counts)
        columns.refuse(name, too_long, cause, lists.lengths, counts)
        check_steps(columns, name, lists, counts * by_dates, frequency)

    def dates_up_to(rows: np.ndarray, years: np.ndarray) -> np.ndarray:
        later = count_regular(maturity[rows] - years, frequency[rows])
        if (own := dated[rows]).any():  # as the agreement has them, before any is moved
            cycle = dates.cycle(rows[own], frequency[rows[own]])
            days = np.floor(years[own] * DAYS_A_YEAR + 1e-6).astype("timedelta64[D]")
            later[own] = cycle._replace(convention=0 * cycle.convention).count_after(today + days)
        return np.maximum(counts[rows] - later, 0)

    covenants, calls = (
        stepping_terms.by_date(*x, scheduled & columns.sound, counts, dates_up_to)
        for x in ((covenants, covenant_ends), (calls, call_ends))
    )
    numbers["call_price"] = calls.first()
    lag = np.nan_to_num(numbers["reporting_lag_days"]) / DAYS_A_YEAR
    numbers["certificate_age"] = _certificate_age(
        columns, today, oldest_certificate(lag, frequency)
    )
    used = {name for name, term in TERMS.items() if _is_used(numbers[name], term)}
    used |= {"certificate_age"} if not np.isnan(numbers["certificate_age"]).all() else set()
    used |= {"instalments"} if len(instalments.values) else set()
    used |= {"covenant_steps"} if covenants.lengths.max() > 1 else set()
    used |= {"call_steps"} if calls.lengths.max() > 1 else set()
    terms = ScheduledTerms(frozenset(used), numbers, instalments, calls, counts, dates, laws)
    return terms, covenants


def _is_used(values: np.ndarray, term: Term) -> bool:
    """A term that is 0 in every row does nothing, but may still have a greek."""
    return bool((~np.isnan(values) & (term.has_greek | (values != term.absent))).any())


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
