"""Schedules, accruals, curves and yields against QuantLib."""

import datetime
import itertools

import jax
import numpy as np
import pytest
import QuantLib as ql
from hypothesis import assume, given, settings
from hypothesis import strategies as st

import psdjax as psd
from psdjax import loans
from psdjax.loans.market import business_days
from tests.helpers import approx, bumped

COUNTERS = {
    "ACT/360": ql.Actual360(),
    "ACT/365F": ql.Actual365Fixed(),
    "30/360": ql.Thirty360(ql.Thirty360.BondBasis),
    "ACT/ACT": ql.ActualActual(ql.ActualActual.ISDA),
    "30E/360": ql.Thirty360(ql.Thirty360.European),
    "30/360 US": ql.Thirty360(ql.Thirty360.USA),
}
CONVENTIONS = {
    "unadjusted": ql.Unadjusted,
    "following": ql.Following,
    "modified following": ql.ModifiedFollowing,
    "preceding": ql.Preceding,
    "modified preceding": ql.ModifiedPreceding,
}
CALENDARS = {
    "US": ql.UnitedStates(ql.UnitedStates.Settlement),
    "UK": ql.UnitedKingdom(),
    "TARGET": ql.TARGET(),
    "weekends": ql.WeekendsOnly(),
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


@pytest.mark.slow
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
    dates = their_schedule(date(start), date(maturity), frequency, end_of_month)
    assert_same_periods(ours, dates, today, day_count)


def assert_same_periods(ours, dates, today, day_count):
    periods = [(a, b) for a, b in itertools.pairwise(dates) if b > date(today)]
    counter, count = COUNTERS[day_count], int(ours.count(np))
    assert np.asarray(ours.times)[:count] == pytest.approx(
        [(b - date(today)) / 365 for _, b in periods]
    )
    assert np.asarray(ours.accruals)[:count] == pytest.approx(
        [counter.yearFraction(*x) for x in periods]
    )
    assert ours.accrued == approx(counter.yearFraction(periods[0][0], date(today)))


@pytest.mark.slow
@settings(max_examples=600)
@given(
    days_in(2025, 2027),
    days_in(2028, 2033),
    st.none() | days_in(2024, 2027),
    st.sampled_from([1, 2, 4, 12]),
    st.sampled_from([*COUNTERS]),
    st.booleans(),
    st.sampled_from([*CONVENTIONS]),
    st.sampled_from([*CALENDARS]),
)
def test_first_payments_last_stubs_and_business_days(
    today, maturity, first, frequency, day_count, end_of_month, convention, calendar
):
    period = datetime.timedelta(365 / frequency)
    start = min(today, first or today) - period / 2 - datetime.timedelta(7)
    assume((first is None or first < today + 2 * period) and maturity > today + period / 4)
    ours = psd.DatedSchedule(
        *(today, maturity, frequency, day_count),
        start=start,
        end_of_month=end_of_month,
        first_payment_date=first,
        business_day_convention=convention,
        calendar=calendar,
    )
    holidays = ql.NullCalendar() if convention == "unadjusted" else CALENDARS[calendar]
    dates = ql.Schedule(
        *(date(start), date(maturity), ql.Period(12 // frequency, ql.Months), holidays),
        *[CONVENTIONS[convention]] * 2,
        ql.DateGeneration.Forward if first else ql.DateGeneration.Backward,
        end_of_month,
        date(first) if first else ql.Date(),
    )
    assert_same_periods(ours, dates, today, day_count)


@pytest.mark.parametrize("calendar", CALENDARS)
def test_the_holidays_of_forty_years(calendar):
    days = np.arange("2022-01-01", "2062-01-01", dtype="datetime64[D]")
    rule = (np.array(x) for x in (1, business_days.CALENDARS.index(calendar)))
    is_open = business_days.adjusted(days, *rule) == days
    assert is_open.tolist() == [CALENDARS[calendar].isBusinessDay(date(x)) for x in days.tolist()]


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


@pytest.mark.slow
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


@pytest.mark.slow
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
        (("2026-12-20", "2031-06-30", 4, "BUS/252"), "day_count must be one of"),
    ],
)
def test_bad_dates_are_refused(arguments, words):
    with pytest.raises(ValueError, match=words):
        psd.DatedSchedule(*arguments)


@pytest.mark.parametrize(
    ("terms", "words"),
    [
        ({"first_payment_date": "2032-01-01"}, "not be after the maturity"),
        ({"first_payment_date": "2027-09-30"}, "at most two periods away"),
        ({"business_day_convention": "nearest"}, "business_day_convention must be one of"),
        ({"calendar": "Mars"}, "calendar must be one of"),
    ],
)
def test_bad_cycles_are_refused(terms, words):
    with pytest.raises(ValueError, match=words):
        psd.DatedSchedule("2026-12-20", "2031-06-30", 4, **terms)


@pytest.mark.slow
def test_yields_to_worst_and_to_three_years(today):
    counter = COUNTERS["30/360"]
    schedule = psd.DatedSchedule("2026-12-20", "2033-06-20", 2, "30/360")
    loan = psd.ScheduledLoan(psd.Grid([], [0.02]), 1, schedule, 0, base_rate=0.04, call_price=101)

    def their_yield(price, end, redemption):
        dates = their_schedule(today, end, 2)
        bond = ql.FixedRateBond(0, 100, dates, [0.06], counter, ql.Unadjusted, redemption)
        quote = ql.BondPrice(price, ql.BondPrice.Clean)
        return bond.bondYield(quote, counter, ql.Compounded, ql.Semiannual, today, 1e-14)

    *calls, last = [*their_schedule(today, ql.Date(20, 6, 2033), 2)][1:]
    prices = [92.0, 101.2, 104.0]
    worst = [
        min(their_yield(price, last, 100), *(their_yield(price, x, 101) for x in calls))
        for price in prices
    ]
    found = loans.yields(loan, SAFE, 0.04, prices)
    assert found.to_worst == approx(worst, abs=1e-10)
    # Three years of 365 days end a day before the sixth date.
    in_three = [their_yield(price, calls[5], 100) - 0.04 for price in prices]
    assert found.discount_margin_3y == approx(in_three, abs=3e-5)
    lost_at_once = loans.yields(loan, SAFE, 0.04, [160.0] * 3)
    assert lost_at_once.to_worst == approx([2 * (104 / 160 - 1)] * 3)


SWAPS = {"1W": 5.30, "1M": 5.31, "6M": 5.43, "12M": 5.36, "18M": 5.05, "2Y": 4.8, "7Y": 3.95}
TREASURIES = {"1M": 5.6, "3M": 5.61, "6M": 5.57, "1Y": 5.37, "2Y": 4.96, "5Y": 4.62, "30Y": 4.85}


def swap_helper(today, tenor, quote):
    return ql.OISRateHelper(
        2,
        tenor,
        quote,
        ql.Sofr(),
        paymentConvention=ql.ModifiedFollowing,
        pillar=ql.Pillar.MaturityDate,
    )


def treasury_helper(today, tenor, quote):
    if tenor <= ql.Period("6M"):
        rule = ql.NullCalendar(), ql.Unadjusted, False, ql.Actual365Fixed()
        return ql.DepositRateHelper(quote, tenor, 0, *rule)
    dates = their_schedule(today, today + tenor, 2)
    par = ql.QuoteHandle(ql.SimpleQuote(100))
    return ql.FixedRateBondHelper(par, 0, 100, dates, [quote], COUNTERS["30/360"], ql.Unadjusted)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("build", "helper", "quotes"),
    [
        (loans.swap_curve, swap_helper, SWAPS),
        (loans.treasury_curve, treasury_helper, TREASURIES),
    ],
    ids=["swaps", "treasuries"],
)
def test_curves_from_par_rates(today, build, helper, quotes):
    rates = np.array([*quotes.values()]) / 100
    helpers = [helper(today, ql.Period(x), rate) for x, rate in zip(quotes, rates, strict=True)]
    theirs = ql.PiecewiseLogLinearDiscount(today, helpers, ql.Actual365Fixed())
    tenors = [int(x[:-1]) * {"W": 7 / 365, "M": 1 / 12, "Y": 1}[x[-1]] for x in quotes]
    ours = build("2026-12-20", tenors, rates)
    assert ours.tenors == approx(theirs.times()[1:])
    assert np.exp(-ours.zero_rates * ours.tenors) == approx(theirs.data()[1:], abs=1e-10)

    def zeros(shift):
        return build("2026-12-20", tenors, rates + shift * np.arange(7.0)).zero_rates

    assert jax.jacrev(zeros)(0.0) == approx(bumped(zeros, 0.0), abs=1e-8)
    with pytest.raises(ValueError, match="Tenor 2 must end on a later day"):
        build("2026-12-20", [2, 1], [0.04, 0.04])
