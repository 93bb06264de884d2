"""Loans as plain inputs by name, so that one loan's can be taken from two tapes.

`Loans` keeps its arrays where the reader found them. Here they lie in one dict, each with a place
for every loan, and a version of some loans is such a dict.
"""

import dataclasses
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np

from psdjax.book.inputs.payment_dates import PaymentDates
from psdjax.book.inputs.rows import Loans, Tape
from psdjax.book.inputs.scheduled_terms import ScheduledTerms
from psdjax.book.inputs.side_tables.curves import Pillars
from psdjax.book.schema.fields import TERMS
from psdjax.book.tables.lists import Lists
from psdjax.loans.contracts.scheduled_loan import oldest_certificate
from psdjax.loans.market.dates import DAYS_A_YEAR, LONG_AGO, NO_DATE

Version = dict[str, Any]

# What a tape that lacks an input has for it.
_NUMBERS: dict[str, Any] = dict.fromkeys(("face", "current", "covenant", "maturity"), np.nan)
_NUMBERS |= dict.fromkeys(("drift", "volatility", "recovery", "default_level"), np.nan)
_NUMBERS |= {"rate": np.nan, "base_rate": np.nan, "liquidity_spread": 0.0, "curve": 0}
_NUMBERS |= dict.fromkeys(("lite", "in_default", "accelerated"), False)
_TERMS = (*TERMS, "tests_per_year", "certificate_age")
_DATES = {"starts": LONG_AGO, "first_payments": NO_DATE, "to_month_ends": True}
_DATES |= dict.fromkeys(("day_counts", "conventions", "calendars"), 0)
_OF_ROWS = ("inverted", "rated", "on_dates", "floating", "thresholds", "margins", "covenants")


def version_of(tape: Tape, loans: Loans, rows: np.ndarray, curve: int) -> Version:
    """Some rows of a tape, whose `loans` may have been matched. `curve` is its place among two."""
    size, terms = len(loans.invalid), loans.terms
    found = _NUMBERS | {name: loans.numbers[name] for name in _NUMBERS.keys() & loans.numbers}
    found |= {name: getattr(loans, name) for name in _OF_ROWS}
    found |= {"curve": curve, "today": tape.today, "maturities": tape.last_dates}
    found |= _DATES | dict.fromkeys(_TERMS, np.nan) | {"counts": 0, "laws": 0}
    found |= dict.fromkeys(("instalments", "calls"), Lists.singles(np.full(size, np.nan)))
    if terms is not None:
        found |= {name: x for name in _DATES if (x := getattr(terms.dates, name)) is not None}
        found |= {name: terms.numbers[name] for name in _TERMS}
        found |= {x: getattr(terms, x) for x in ("counts", "laws", "instalments", "calls")}
    whole = {k: x if isinstance(x, Lists) else np.broadcast_to(x, size) for k, x in found.items()}
    return taken(whole, rows)


def taken(version: Version, rows: np.ndarray) -> Version:
    return {k: x.sliced(rows) if isinstance(x, Lists) else x[rows] for k, x in version.items()}


def joined(versions: Sequence[Version]) -> Version:
    def end_to_end(parts: list[Any]) -> Any:
        if isinstance(parts[0], Lists):
            return Lists(*map(np.concatenate, zip(*parts, strict=True)))
        return np.concatenate(parts)

    return {name: end_to_end([x[name] for x in versions]) for name in versions[0]}


def differ(one: Version, other: Version, names: Iterable[str]) -> np.ndarray:
    """The loans in which any of these inputs differs by more than rounding."""

    def apart(a: np.ndarray, b: np.ndarray) -> np.ndarray:
        if a.dtype.kind == "f":
            return ~np.isclose(a, b, 1e-11, 1e-14, equal_nan=True)
        return np.asarray(a.astype(np.int64) != b.astype(np.int64))

    found = np.zeros(len(one["face"]), bool)
    for a, b in ((one[name], other[name]) for name in names):
        if isinstance(a, Lists):
            found |= a.lengths != b.lengths
            a, b = (x.sliced(np.arange(len(found)), 0, np.where(found, 0, np.inf)) for x in (a, b))
            found |= a.any(apart(a.values, b.values))
        else:
            found |= apart(a, b)
    return found


def moved(version: Version, to: Version, names: Iterable[str], where: np.ndarray) -> Version:
    """With these inputs taken from another version, in some of the loans."""
    rows, found = np.flatnonzero(where), dict(version)
    for name in names:
        if isinstance(own := version[name], Lists):
            found[name] = own.replaced(rows, to[name], rows)
        else:
            found[name] = np.where(where, to[name], own)
    return found


def dates_of(version: Version) -> PaymentDates:
    dates = {x.name: version[x.name] for x in dataclasses.fields(PaymentDates)}
    if np.isnat(dates["first_payments"]).all():
        dates["first_payments"] = None
    return PaymentDates(**dates)


def as_loans(version: Version, curves: Pillars | None, used: frozenset[str]) -> Loans:
    """Inputs from two tapes may not fit together, so lists and ages are cut to what is allowed."""
    everyone, counts = np.arange(len(version["face"])), version["counts"]
    covenants, calls = (
        version[name].sliced(everyone, 0, np.maximum(counts, 1)) for name in ("covenants", "calls")
    )
    numbers = {name: version[name] for name in _TERMS}
    lag = np.nan_to_num(numbers["reporting_lag_days"]) / DAYS_A_YEAR
    oldest = (1 - 1e-6) * oldest_certificate(lag, numbers["tests_per_year"])
    numbers["certificate_age"] = np.minimum(numbers["certificate_age"], oldest)
    instalments, dates = version["instalments"].sliced(everyone, 0, counts), dates_of(version)
    terms = ScheduledTerms(used, numbers, instalments, calls, counts, dates, version["laws"])
    nobody = np.zeros(len(everyone), bool)
    return Loans(
        curve=curves,
        invalid=nobody,
        not_loans=nobody,
        numbers={name: version[name] for name in _NUMBERS},
        **{name: version[name] for name in _OF_ROWS} | {"covenants": covenants},
        fees=None,
        terms=terms,
    )
