"""The tape's columns for scheduled loans, and the loans that they describe."""

import dataclasses
from collections.abc import Iterator
from typing import Any

import numpy as np
import polars as pl

from psdjax.book.fields import BASIS_POINTS, OF_SCHEDULED_LOANS
from psdjax.book.tables.columns import YES_OR_NO, Columns
from psdjax.book.tables.headers import key
from psdjax.book.tables.lists import Lists, has_lists
from psdjax.book.tables.problems import as_text
from psdjax.loans import DatedSchedule, Grid, Schedule, ScheduledLoan
from psdjax.loans.market import dates as calendar
from psdjax.loans.market.day_counts import DAY_COUNTS
from psdjax.loans.scheduled.contract import oldest_certificate
from psdjax.loans.scheduled.cycle import Cycle
from psdjax.loans.scheduled.schedule import SIZES, count_regular

MOST_DATES = SIZES[-1]
_SIZES = (40, 128, MOST_DATES)  # fewer than the model has, since each is compiled
_NO_FLOOR = -1e3

_NUMBERS = (
    "floor",
    "waiver_probability",
    "call_price",
    "refinancing_cost",
    "current_margin_bp",
    "reporting_lag_days",
)
_HARMLESS_AT_ZERO = ("amortisation", "waiver_probability", "refinancing_cost", "reporting_lag_days")
_OF_DATES = ("day_count", "start_date", "end_of_month")

_FREQUENCIES = {"annual": 1, "annually": 1, "yearly": 1, "quarterly": 4, "monthly": 12}
_FREQUENCIES |= {"semiannual": 2, "semiannually": 2, "halfyearly": 2}
_DAY_COUNTS = {"30/360": 2, "30/360 bond basis": 2} | {
    f"{actual}/{year}": int(year != "360")
    for actual in ("a", "act", "actual")
    for year in ("360", "365", "365F", "365 fixed")
}


@dataclasses.dataclass(frozen=True)
class ScheduledTerms:
    """Each array has a place for every row, and is NaN or empty where a term is absent."""

    used: frozenset[str]  # the terms that some row has
    numbers: dict[str, np.ndarray]
    instalments: Lists
    counts: np.ndarray
    today: np.datetime64 | None
    last_dates: np.ndarray
    starts: np.ndarray
    day_counts: np.ndarray
    to_month_ends: np.ndarray

    def alike(self, rows: np.ndarray, base_rates: np.ndarray) -> Iterator[np.ndarray]:
        """These rows in groups that can share a compilation, each sorted by its number of dates."""
        rows = rows[np.argsort(self.counts[rows], kind="stable")]
        flags = (
            np.isnat(self.last_dates),
            np.isnan(self.numbers["call_price"]),
            np.isnan(base_rates),
        )
        keys = 8 * np.searchsorted(_SIZES, self.counts[rows]) + sum(
            x[rows] << k for k, x in enumerate(flags)
        )
        return (rows[keys == key] for key in np.unique(keys))

    def size_of(self, rows: np.ndarray) -> int:
        return _SIZES[np.searchsorted(_SIZES, self.counts[rows].max())]

    def loans(
        self,
        rows: np.ndarray,
        grid: Grid,
        covenants: np.ndarray,
        common: dict[str, np.ndarray],
        floating: np.ndarray | None,
    ) -> ScheduledLoan:
        """For rows that are alike. A term that no row of the tape has is left out of the model."""
        size, frequency = self.size_of(rows), self.numbers["tests_per_year"][rows]

        def given(name: str, otherwise: Any, unit: float = 1.0) -> Any:
            if name not in self.used:
                return None
            values = self.numbers[name][rows]
            return np.where(np.isnan(values), otherwise, values / unit)

        schedule: Schedule | DatedSchedule
        if np.isnat(self.last_dates[rows[0]]):
            schedule = Schedule(common["maturity"], frequency, most_tests=size)
        else:
            schedule = DatedSchedule(
                self.today,
                self.last_dates[rows],
                frequency,
                np.array(DAY_COUNTS)[self.day_counts[rows]],
                start=self.starts[rows],
                end_of_month=self.to_month_ends[rows],
                most_tests=size,
            )
        call_price, base_rate = (
            None if np.isnan(x[0]) else x
            for x in (self.numbers["call_price"][rows], common["base_rate"])
        )
        return ScheduledLoan(
            grid,
            covenants[:, 0],
            schedule,
            common["recovery"],
            covenant_steps=covenants[:, 1:],
            base_rate=base_rate,
            floating=False if floating is None else floating,
            floor=given("floor", _NO_FLOOR),
            amortisation=np.nan_to_num(self.numbers["amortisation"][rows]),
            instalments=self.instalments.padded(rows, size * ("instalments" in self.used), 0.0),
            waiver_probability=np.nan_to_num(self.numbers["waiver_probability"][rows]),
            call_price=call_price,
            refinancing_cost=None if call_price is None else given("refinancing_cost", 0),
            current_rate=given("current_margin_bp", _rate_at(grid, common["level"]), BASIS_POINTS),
            reporting_lag=given("reporting_lag_days", 0, calendar.DAYS_A_YEAR),
            certificate_age=self.numbers["certificate_age"][rows],
        )


def _rate_at(grid: Grid, level: np.ndarray) -> np.ndarray:
    """The dearer level owns a threshold."""
    thresholds, rates = np.asarray(grid.thresholds), np.asarray(grid.rates)
    sides = (thresholds > level[:, None]).sum(1), (thresholds >= level[:, None]).sum(1)
    return np.take_along_axis(rates, np.stack(sides, 1), 1).max(1)


def refuse_on_continuous_loans(columns: Columns, scheduled: np.ndarray) -> None:
    for name in OF_SCHEDULED_LOANS:
        stray = columns.filled(name) & ~scheduled
        if stray.any() and name in _HARMLESS_AT_ZERO:
            stray &= columns.peek(name) != 0
        cause = (
            "{} applies only to a loan that is tested on dates. Set tests_per_year, or empty this"
        )
        columns.refuse(name, stray, cause)


def read_scheduled(
    columns: Columns,
    scheduled: np.ndarray,
    maturity: np.ndarray,
    last_dates: np.ndarray,
    covenants: Lists,
    today: np.datetime64 | None,
) -> ScheduledTerms:
    numbers = {name: columns.numbers(name) for name in _NUMBERS}
    numbers["tests_per_year"] = _frequencies(columns)
    frequency = np.nan_to_num(numbers["tests_per_year"], nan=1)
    costly = scheduled & (numbers["refinancing_cost"] > 0) & ~columns.filled("call_price")
    columns.refuse("refinancing_cost", costly, "{} applies only to a loan with a call_price")

    day_counts = np.maximum(
        columns.words("day_count", _DAY_COUNTS, "ACT/360, ACT/365F or 30/360"), 0
    )
    to_month_ends = columns.words("end_of_month", YES_OR_NO, "yes or no") != 0
    starts, dated = columns.dates("start_date")[0], ~np.isnat(last_dates)
    for name in _OF_DATES:
        in_years = scheduled & columns.filled(name) & ~np.isnan(maturity) & ~dated
        columns.refuse(name, in_years, "{} applies only where the maturity is a date")

    counts, terms = count_regular(np.nan_to_num(maturity), frequency), np.maximum(maturity, 0)
    if today is not None:
        columns.refuse("start_date", starts > today, "{} is after the valuation date")
        starts = np.where(starts <= today, starts, calendar.LONG_AGO)
        rolls = last_dates[dated], (12 // frequency[dated]).astype(int), to_month_ends[dated]
        cycle = Cycle(*rolls, np.array(calendar.NO_DATE), np.array(0), np.array(0))
        counts[dated] = left = cycle.count_after(np.asarray(today))
        terms[dated] = cycle.term(np.asarray(today), starts[dated], left)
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
    lag = np.nan_to_num(numbers["reporting_lag_days"]) / calendar.DAYS_A_YEAR
    numbers["certificate_age"] = _certificate_age(
        columns, today, oldest_certificate(lag, frequency)
    )
    used = {
        name
        for name, values in numbers.items()
        if (values > 0 if name in _HARMLESS_AT_ZERO else ~np.isnan(values)).any()
    }
    used |= {"instalments"} if len(instalments.values) else set()
    used |= {"covenant_steps"} if covenants.lengths.max() > 1 else set()
    return ScheduledTerms(
        frozenset(used),
        numbers,
        instalments,
        counts,
        today,
        last_dates,
        starts,
        day_counts,
        to_month_ends,
    )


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
        return np.zeros(len(dates))
    age = np.where(given, calendar.years_between(dates, np.asarray(today)), 0)
    columns.refuse("certificate_date", age < 0, "{} is after the valuation date")
    cause = "{} is older than the reporting lag and two periods, so a later certificate is overdue"
    columns.refuse("certificate_date", age > oldest, cause)
    return age
