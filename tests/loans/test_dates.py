"""Schedules, accruals, curves and yields against QuantLib."""

import datetime
import itertools

import numpy as np
import pytest
import QuantLib as ql
from hypothesis import assume, given, settings
from hypothesis import strategies as st

import psdjax as psd
from psdjax import loans
from tests.helpers import approx

COUNTERS = {
    "ACT/360": ql.Actual360(),
    "ACT/365F": ql.Actual365Fixed(),
    "30/360": ql.Thirty360(ql.Thirty360.BondBasis),
}
SAFE = psd.Borrower(1e6, 0.0, 0.1)


def date(day):
    return ql.Date(day.day, day.month, day.year)


def their_schedule(start, maturity, frequency, end_of_month=True):
    rule = ql.Unadjusted, ql.Unadjusted, ql.DateGeneration.Backward, end_of_month
    return ql.Schedule(
        start, maturity, ql.Period(12 // frequency, ql.Months), ql.NullCalendar(), *rule
    )


def days_in(first, last):
    """Any day of these years, and often one at the end of a month."""
    late = st.builds(
        lambda year, month, back: datetime.date(year, month, 1) - datetime.timedelta(back),
        st.integers(first + 1, last),
        st.integers(1, 12),
        st.integers(1, 3),
    )
    return late | st.dates(datetime.date(first, 1, 1), datetime.date(last, 12, 31))


@settings(max_examples=300)
@given(
    days_in(2026, 2027),
    days_in(2027, 2033),
    st.integers(0, 500),
    st.sampled_from([1, 2, 4, 12]),
    st.sampled_from([*COUNTERS]),
    st.booleans(),
)
def test_rolls_stubs_and_day_counts(today, maturity, age, frequency, day_count, end_of_month):
    assume(maturity > today)
    start = today - datetime.timedelta(age)
    ours = psd.DatedSchedule(
        today, maturity, frequency, day_count, start=start, end_of_month=end_of_month
    )
    dates = list(their_schedule(date(start), date(maturity), frequency, end_of_month))
    periods = [(a, b) for a, b in itertools.pairwise(dates) if b > date(today)]
    counter, count = COUNTERS[day_count], int(ours.count(np))
    assert np.asarray(ours.times)[:count] == pytest.approx(
        [(b - date(today)) / 365 for _, b in periods]
    )
    assert np.asarray(ours.accruals)[:count] == pytest.approx(
        [counter.yearFraction(*x) for x in periods]
    )
    assert ours.accrued == approx(counter.yearFraction(periods[0][0], date(today)))


@pytest.fixture
def today():
    settings = ql.Settings.instance()
    before, settings.evaluationDate = settings.evaluationDate, ql.Date(20, 12, 2026)
    yield settings.evaluationDate
    settings.evaluationDate = before


def their_curve(today, tenors, zeros):
    dates = [today + round(365 * tenor) for tenor in (0, *tenors)]
    discounts = [1, *np.exp(-np.multiply(tenors, zeros))]
    return ql.YieldTermStructureHandle(ql.DiscountCurve(dates, discounts, ql.Actual365Fixed()))


def test_a_riskless_amortising_floater_on_two_curves(today):
    tenors, zeros, forwards = (
        [0.2, 1, 3, 6],
        [0.03, 0.032, 0.037, 0.041],
        [0.033, 0.036, 0.04, 0.043],
    )
    index = ql.IborIndex(
        *("synthetic", ql.Period(3, ql.Months), 0, ql.USDCurrency(), ql.NullCalendar()),
        *(ql.Unadjusted, True, ql.Actual360(), their_curve(today, tenors, forwards)),
    )
    index.addFixing(ql.Date(30, 11, 2026), 0.0345, True)
    dates = their_schedule(ql.Date(30, 11, 2026), ql.Date(28, 2, 2031), 4)
    balances = (100 - 2.5 * np.arange(len(dates) - 1)).tolist()
    bond = ql.AmortizingFloatingRateBond(
        0, balances, dates, index, ql.Actual360(), ql.Unadjusted, 0, [1], [0.02]
    )
    bond.setPricingEngine(ql.DiscountingBondEngine(their_curve(today, tenors, zeros)))

    schedule = psd.DatedSchedule("2026-12-20", "2031-02-28", 4)
    terms = {"base_rate": 0.0345, "floating": True, "amortisation": 0.1}
    case = (
        psd.ScheduledLoan(psd.Grid([], [0.02]), 1, schedule, 0, **terms),
        SAFE,
        psd.Curve(tenors, zeros, forwards),
    )
    assert psd.price(*case) == approx(bond.dirtyPrice(), abs=1e-10)
    assert loans.accrued_interest(*case) == approx(bond.accruedAmount(), abs=1e-12)


def test_a_riskless_bonds_price_and_yield(today):
    dates, counter = (
        their_schedule(ql.Date(15, 10, 2026), ql.Date(15, 8, 2033), 2),
        COUNTERS["30/360"],
    )
    bond = ql.FixedRateBond(0, 100, dates, [0.06], counter, ql.Unadjusted)
    bond.setPricingEngine(ql.DiscountingBondEngine(their_curve(today, [10], [0.04])))
    schedule = psd.DatedSchedule("2026-12-20", "2033-08-15", 2, "30/360", start="2026-10-15")
    case = psd.ScheduledLoan(psd.Grid([], [0.02]), 1, schedule, 0, base_rate=0.04), SAFE, 0.04
    assert psd.price(*case) - loans.accrued_interest(*case) == approx(bond.cleanPrice(), abs=1e-10)

    quote = ql.BondPrice(97.0, ql.BondPrice.Clean)
    expected = bond.bondYield(quote, counter, ql.SimpleThenCompounded, ql.Semiannual, today, 1e-14)
    found = loans.yields(*case, 97.0)
    assert [found.to_maturity, found.discount_margin] == approx(
        [expected, expected - 0.04], abs=1e-10
    )


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        (("2026-12-20", "2031", 4), "maturity must be a date"),
        (("2026-12-20", 5.0, 4), "maturity must be a date"),
        (("20/12/2026", "2031-06-30", 4), "valuation_date must be a date"),
        (("2026-12-20", "2031-06-30", 5), "1, 2, 3, 4, 6 or 12"),
        (("2026-12-20", "2031-06-30", 4, "ACT/ACT"), "day_count must be one of"),
    ],
)
def test_bad_dates_are_refused(arguments, words):
    with pytest.raises(ValueError, match=words):
        psd.DatedSchedule(*arguments)
