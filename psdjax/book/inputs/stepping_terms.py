"""Covenants and call prices that step: from entries and the times they end, to an entry a date.

Those times are held as years from today, which on ACT/365F are dates too.
"""

import datetime
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import polars as pl

from psdjax.book.inputs.published import step_text
from psdjax.book.tables import dates, lists
from psdjax.book.tables.columns import Columns
from psdjax.book.tables.lists import Lists
from psdjax.book.tables.problems import as_text
from psdjax.loans.contracts.schedule import SIZES
from psdjax.loans.contracts.scheduled_loan import NO_CALL
from psdjax.loans.market.dates import DAY, DAYS_A_YEAR, months_after, years_between

_UNTIL = {"covenant": "covenant_until", "call_price": "call_until"}
_WORDS = {step_text.NON_CALL: f"{NO_CALL:g}%", step_text.PAR: "100%"}

DatesUpTo = Callable[[np.ndarray, np.ndarray], np.ndarray]
"""For each of some rows and times, how many of the loan's dates fall by then."""


class _Clock(NamedTuple):
    today: np.datetime64 | None
    order: dates.Order | None

    def years_to(self, text: str) -> float:
        """Raises `ValueError` with the cause, if this is not one date that can be counted to."""
        date, fault = dates.meaning(text, self.order)
        if date is None:
            raise ValueError(f"has the date {text}, which {fault or 'cannot be read'}")
        if self.today is None:
            raise ValueError("has a date, which needs --valuation-date")
        today: Any = self.today.item()
        if date.year > today.year + 50 and str(date.year) not in text:  # as 6/30/99 is 1999
            date = date.replace(year=date.year - 100)
        return (date - today).days / DAYS_A_YEAR


def read_ends(columns: Columns, name: str, today: np.datetime64 | None) -> Lists:
    """When each entry of a column but the last ends. An agreement's words become a plain list."""
    until, nothing = _UNTIL[name], Lists.none(len(columns.nowhere))
    text = columns[name].cast(pl.String) if columns[name].dtype == pl.Categorical else columns[name]
    worded: Any = (
        text.filter(text.str.contains("(?i)[a-z,;/]")).unique() if text.dtype == pl.String else []
    )
    written = {x: y for x in worded if (y := step_text.parse(x, is_call=name == "call_price"))}
    if not written and until not in columns:
        return nothing

    items = as_text(lists.split(columns[until])[0]).drop_nulls().unique()
    days = [*items, *(x.last_date for steps in written.values() for x in steps if x.last_date)]
    clock = _Clock(today, columns.date_order or dates.order_shown(days))
    ends = _listed(columns, until, clock) if until in columns else nothing
    if written:
        own = _written(columns, name, [written.get(x, ()) for x in text], clock)
        cause = f"{{}} is given, but {name} says itself when it steps. Keep one"
        columns.refuse(until, (own.lengths > 0) & (ends.lengths > 0), cause)
        ends = ends.overlaid(own)
        plain = {k: "|".join(_WORDS.get(x.entry, x.entry) for x in y) for k, y in written.items()}
        columns.read_as(name, text.replace_strict(plain, default=None, return_dtype=pl.String))
    return ends


def _listed(columns: Columns, until: str, clock: _Clock) -> Lists:
    items, lengths = lists.split(columns[until])
    years, causes = {}, {}
    for item in filter(dates.readings, (texts := as_text(items)).drop_nulls().unique()):
        try:
            years[item] = clock.years_to(item)
        except ValueError as error:
            years[item], causes[item] = 0.0, str(error)
    for item, cause in causes.items():
        rows = Lists(np.zeros(0), lengths).any((texts == item).fill_null(False).to_numpy())
        columns.refuse(until, rows, "{} {}", pl.repeat(cause, len(rows), eager=True))

    def as_years(items: pl.Series) -> np.ndarray:
        of_dates = as_text(items).replace_strict(years, default=None, return_dtype=pl.Float64)
        return of_dates.fill_null(pl.Series(columns.parse(until, items).values)).to_numpy()

    words = ~columns.nowhere, as_years
    ends, _ = columns.lists(until, longest=SIZES[-1], words=words, of_words="dates or years")
    _refuse_disorder(columns, until, ends)
    return ends


def _refuse_disorder(columns: Columns, name: str, ends: Lists) -> None:
    wrong = ends.any_pair(ends.values[1:] <= ends.values[:-1])
    columns.refuse(name, wrong, "{} is out of order: each step must end after the one before")


def _written(
    columns: Columns, name: str, by_row: list[tuple[step_text.WrittenStep, ...]], clock: _Clock
) -> Lists:
    """Lengths of time count from the `start_date`, or from today if there is none."""
    starts = np.full(len(by_row), clock.today, "datetime64[D]")
    counts_on = np.array([bool(x) and x[0].months is not None for x in by_row], bool)
    if counts_on.any():
        given = columns.dates("start_date", among=counts_on)[0]
        starts = np.where(np.isnat(given), starts, given)
        columns.remark(
            name,
            counts_on & np.isnat(given),
            "{} is counted from today",
            warning=f"Column {columns[name].name!r:.60} is counted from today in {{count}} of the "
            "loans. For one that is older, give its start_date, or dates in place of years.",
        )
    in_years = ~np.isnan(columns.peek("maturity")) & (abs(columns.peek("maturity")) <= 200)
    found, causes, known = [], [], dict[Any, tuple[list[float], str | None]]()
    for case in zip(by_row, starts.tolist(), in_years, strict=True):
        if case not in known:
            try:
                known[case] = _ends(*case, clock), None
            except ValueError as error:
                known[case] = [], str(error)
        found.append(known[case][0])
        causes.append(known[case][1])
    faults = pl.Series(causes, dtype=pl.String)
    columns.refuse(name, faults.is_not_null().to_numpy(), "{} {}", faults)
    _refuse_disorder(columns, name, ends := Lists.of(found))
    return ends


def _ends(
    steps: tuple[step_text.WrittenStep, ...],
    start: datetime.date | None,
    in_years: bool,
    clock: _Clock,
) -> list[float]:
    if not any(map(step_text.has_end, steps)):
        return []
    found: list[Any] = []
    today: Any = clock.today
    months, origin = 0.0, np.datetime64(start, "D")
    for step in steps[:-1]:
        if step.last_date is not None:
            found.append(clock.years_to(step.last_date) + step.days_off / DAYS_A_YEAR)
            origin, months = today + round(found[-1] * DAYS_A_YEAR) * DAY, 0.0
            continue
        if step.months is None:
            raise ValueError(f"does not say when {step.entry} ends")
        if (months := months + step.months) > 2400:
            raise ValueError("has a step that lasts over 200 years")
        if clock.today is None:
            found.append(months / 12)
        elif in_years:
            found.append(_from_today(today, np.array([origin]), 0)[0] + months / 12)
        else:
            found.append(_from_today(today, np.array([origin]), round(months))[0])
    return [float(x) for x in found]


def _from_today(today: np.datetime64, days: np.ndarray, months: object) -> np.ndarray:
    later = months_after(days, months)
    return years_between(np.asarray(today), later)


def read_calls(
    columns: Columns, scheduled: np.ndarray, today: np.datetime64 | None
) -> tuple[Lists, Lists]:
    """The call prices, with `NO_CALL` for a non-call period; and when each but the last ends."""
    ends = read_ends(columns, "call_price", today)
    if columns.has_lists("call_price"):
        prices, _ = columns.lists("call_price", longest=SIZES[-1])
    else:
        prices = Lists.singles(columns.numbers("call_price"))
    check_counts(columns, "call_price", prices, ends)
    usable = scheduled & (prices.lengths > 0) & (today is not None) & columns.sound
    columns.ignore("next_call_date", ~usable)
    if not columns.filled("next_call_date").any():
        return prices, ends

    assert today is not None
    first, _ = columns.dates("next_call_date")
    rows = np.flatnonzero(~np.isnat(first))
    lengths, a_day = prices.lengths[rows], 1 / DAYS_A_YEAR
    columns.remark(
        "call_price",
        ~np.isnat(first) & (prices.lengths > 1) & (ends.lengths == 0),
        "{} is taken to step on each anniversary of the next call date",
    )
    places = np.arange(lengths.max(initial=1))
    yearly = _from_today(today, first[rows, None], 12 * places) - a_day
    stated = np.hstack([yearly[:, :1], ends.padded(rows, len(places) - 1)])
    times = np.where(ends.lengths[rows, None] > 0, np.maximum(stated, yearly[:, :1]), yearly)
    entries = np.hstack([np.full((len(rows), 1), NO_CALL), prices.padded(rows, len(places))])
    picks, kept = np.arange(len(rows)), np.arange(len(places) + 1) <= lengths[:, None]
    return (
        prices.replaced(rows, Lists(entries[kept], lengths + 1), picks),
        ends.replaced(rows, Lists(times[kept[:, 1:]], lengths), picks),
    )


def warn_of_idle_call_dates(columns: Columns, scheduled: np.ndarray, has_today: bool) -> None:
    """Many tapes have this column as a matter of course, so it is no fault where it is no use."""
    columns.remark(
        "next_call_date",
        columns.filled("next_call_date") & ~(scheduled & columns.filled("call_price") & has_today),
        "{} is not used",
        warning=f"Column {columns['next_call_date'].name!r:.60} is not used in {{count}} of the "
        "loans. It needs a call_price, tests_per_year and --valuation-date.",
    )


def check_counts(columns: Columns, name: str, entries: Lists, ends: Lists) -> None:
    columns.refuse(
        _UNTIL[name],
        (ends.lengths > 0) & (ends.lengths != entries.lengths - 1) & columns.sound,
        f"{{}} has {{}} entries, but needs {{}}: one for each {name} but the last",
        ends.lengths,
        np.maximum(entries.lengths - 1, 0),
    )


def by_date(
    entries: Lists, ends: Lists, sound: np.ndarray, counts: np.ndarray, dates_up_to: DatesUpTo
) -> Lists:
    """With each entry that has an end repeated for the dates on which it holds, if any."""
    timed = sound & (ends.lengths > 0)
    if not timed.any():
        return entries
    rows, wanted = entries.rows(), timed[ends.rows()]
    is_last = np.append(rows[1:] != rows[:-1], True)
    passed = counts[rows]
    passed[timed[rows] & ~is_last] = dates_up_to(ends.rows()[wanted], ends.values[wanted])
    repeats = passed - np.where(np.roll(is_last, 1), 0, np.roll(passed, 1))
    # The last carries on by itself, and stands for a loan that has no dates left.
    repeats = np.where(is_last, (repeats > 0) | (counts[rows] == 0), repeats)
    repeats = np.where(timed[rows], repeats, 1)
    lengths = np.bincount(rows, repeats, len(timed)).astype(np.int64)
    return Lists(np.repeat(entries.values, repeats), lengths)
