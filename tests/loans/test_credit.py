"""The credit model: default, breach, steps, prepayment, the floor, and a ratio's other laws."""

import datetime
import math

import jax
import numpy as np
import pytest
import QuantLib as ql
from hypothesis import given, settings
from hypothesis import strategies as st

import psdjax as psd
from psdjax import Status, loans
from tests.helpers import approx, bumped
from tests.loans.dense import dense_price

TODAY = datetime.date(2026, 12, 20)
OF_LOAN = {
    "covenant": 0.2,
    "recovery": 0.55,
    "base_rate": 0.03,
    "floor": 0.025,
    "rate_volatility": 0.01,
    "amortisation": 0.0,
    "pik": 0.01,
    "waiver_probability": 0.8,
    "breach_recovery": 0.9,
    "waiver_fee": 0.0025,
    "breach_margin": 0.02,
    "prepayment_rate": 0.1,
    "refinancing_cost": 1.0,
    "reporting_lag": 0.0,
    "certificate_age": 0.0,
}
OF_BORROWER = {"level": 0.25, "drift": 0.01, "volatility": 0.25, "default_level": 0.14}
OF_BORROWER |= {"hazard": 0.01}
TERMS = OF_LOAN | OF_BORROWER | {"thresholds": [0.3, 0.18], "rates": [0.02, 0.025, 0.035]}
TERMS |= {"calls": [math.inf, 101.0, 100.0], "maturity": 3.1, "tests_per_year": 4, "rate": 0.03}
UNCALLED = {"calls": [None], "refinancing_cost": None}
LAWS = {
    psd.Borrower: {},
    loans.RevertingBorrower: {"reversion": 0.4, "target": 0.22},
    loans.JumpingBorrower: {"jump_rate": 0.3, "jump_size": -0.25, "jump_volatility": 0.15},
}
each_law = pytest.mark.parametrize("kind", LAWS, ids=lambda kind: kind.__name__)


def inputs(kind=psd.Borrower, schedule=None, **changes):
    t = TERMS | LAWS[kind] | changes
    loan = psd.ScheduledLoan(
        psd.Grid(t["thresholds"], t["rates"]),
        schedule=schedule or psd.Schedule(t["maturity"], t["tests_per_year"]),
        call_price=t["calls"][0],
        call_steps=t["calls"][1:] or None,
        **{name: t[name] for name in OF_LOAN},
    )
    borrower = kind(**{name: t[name] for name in OF_BORROWER | LAWS[kind]})
    return loan, borrower.with_most_room() if t.get("roomy") else borrower, t["rate"]


def dated(first_days, whole_periods, stub_days):
    first = np.datetime64(TODAY + datetime.timedelta(first_days))
    eve = np.datetime64(first, "M") + np.timedelta64(3 * whole_periods, "M")
    maturity = eve + (first - np.datetime64(first, "M")) + np.timedelta64(stub_days, "D")
    return psd.DatedSchedule(TODAY, maturity, 4, "ACT/365F", start=TODAY, first_payment_date=first)


@pytest.mark.slow
@each_law
@settings(max_examples=25)
@given(
    st.sampled_from([1, 5, 30, 80]),
    st.sampled_from([2, 2, 3, 7]),
    st.sampled_from([1, 9, 30, 72, 85]),
    st.fixed_dictionaries(
        {
            "level": st.floats(0.15, 0.35).filter(
                lambda x: min(abs(x - 0.2), abs(x - 0.18), abs(x - 0.3)) > 0.003
            ),
            "volatility": st.floats(0.12, 0.5),
            "waiver_probability": st.sampled_from([0.0, 0.8, 1.0]),
            "breach_recovery": st.sampled_from([0.55, 0.9, 1.0]),
            "default_level": st.sampled_from([0.1, 0.14, 0.19]),
            "refinancing_cost": st.sampled_from([0.0, 0.1, 1.0]),
            "reporting_lag": st.sampled_from([0.0, 0.125]),
            "jump_volatility": st.sampled_from([0.0, 0.15, 0.3]),
        }
    ),
)
def test_every_term_against_brute_force(optimised, kind, first, whole, stub, changes):
    if kind is not loans.JumpingBorrower:
        del changes["jump_volatility"]
    case = inputs(kind, dated(first, whole, stub), roomy=True, **changes)
    times = np.asarray(case[0].schedule.times)[: case[0].schedule.count(np)]
    expected = dense_price(TERMS | LAWS[kind] | changes | {"times": times})
    assert psd.price(*case) == approx(expected, abs=2e-3)


@pytest.mark.slow
@each_law
def test_a_stub_straight_after_the_first_date(kind):
    for first, stub in ((1, 40), (60, 2)):
        changes = {"calls": [100.0] * 3, "level": 0.205, "refinancing_cost": 0.0}
        case = inputs(kind, dated(first, 0, stub), roomy=True, **changes)
        times = np.array([first, first + stub]) / 365
        expected = dense_price(TERMS | LAWS[kind] | changes | {"times": times})
        assert psd.price(*case) == approx(expected, abs=1e-3)


@pytest.mark.slow
@each_law
def test_every_term_but_the_call_against_simulation(kind):
    case = inputs(kind, **UNCALLED)
    estimate = loans.simulated_price(*case, jax.random.key(1), paths=400_000)
    assert abs(psd.price(*case) - estimate.price) < 3 * estimate.standard_error < 0.08


@pytest.mark.slow
@each_law
def test_each_greek_against_a_bump(kind):
    found = psd.greeks(*inputs(kind))
    slopes = found.others | {"level": found.delta, "volatility": found.vega, "rate": found.rho}
    slopes |= {"drift": found.d_drift, "covenant": found.d_covenant, "maturity": -found.theta}
    slopes |= {"recovery": found.d_recovery}
    terms = TERMS | LAWS[kind]
    for name in [x for x in slopes if isinstance(terms.get(x), float) and terms[x]]:
        expected = bumped(lambda x, k=name: psd.price(*inputs(kind, **{k: x})), terms[name], 1e-5)
        assert slopes[name] == approx(expected, rel=1e-4, abs=1e-4), name
    curvature = bumped(lambda x: psd.greeks(*inputs(kind, level=x)).delta, terms["level"], 1e-5)
    assert found.gamma == approx(curvature, rel=1e-3)
    later = bumped(lambda x: psd.price(*inputs(kind, calls=[math.inf, 101.0, x])), 100.0)
    assert found.d_call_price == 0 < found.d_call_steps[1] == approx(later, rel=1e-4)


def risky_bond(hazard):
    schedule = psd.DatedSchedule(TODAY, "2031-12-20", 2, "ACT/365F")
    loan = psd.ScheduledLoan(psd.Grid([], [0.07]), None, schedule, 0.4)
    return loan, psd.Borrower(0.25, 0.0, 0.3, hazard=hazard), 0.04


@pytest.mark.parametrize("hazard", [0.002, 0.06])
def test_a_hazard_alone_against_quantlibs_risky_bond(hazard):
    """QuantLib pays the recovery in mid-period, with no coupon. psdjax pays both at its end."""
    today, days = ql.Date(20, 12, 2026), ql.Actual365Fixed()
    ql.Settings.instance().evaluationDate = today
    dates = ql.MakeSchedule(today, ql.Date(20, 12, 2031), ql.Period(6, ql.Months))
    bond = ql.FixedRateBond(
        0, 100, dates, [0.07], days, ql.Unadjusted, paymentCalendar=ql.NullCalendar()
    )
    failure = ql.FlatHazardRate(today, ql.QuoteHandle(ql.SimpleQuote(hazard)), days)
    curve = ql.FlatForward(today, 0.04, days)
    handles = ql.DefaultProbabilityTermStructureHandle(failure), ql.YieldTermStructureHandle(curve)
    bond.setPricingEngine(ql.RiskyBondEngine(handles[0], 0.4, handles[1]))
    timing = 0
    for start, end in zip([*dates], [*dates][1:], strict=False):
        paid = curve.discount(end) * (40 + 7 * days.yearFraction(start, end))
        earlier = 40 * curve.discount(start + (end - start) // 2)
        timing += failure.defaultProbability(start, end) * (paid - earlier)
    assert psd.price(*risky_bond(hazard)) == approx(bond.NPV() + timing, abs=1e-9)


@pytest.mark.slow
def test_the_implied_hazard_and_its_probabilities():
    price = psd.price(*risky_bond(0.03))
    found = loans.implied_hazard(*risky_bond(None), [price, 150.0])
    assert found.value[0] == approx(0.03)
    assert [*found.status] == [Status.OK, Status.NO_ROOT]
    assert loans.default_probability(*risky_bond(0.03)[:2], 1.0) == approx(-np.expm1(-0.03))


@pytest.mark.slow
def test_the_implied_volatility_beside_jumps():
    price = psd.price(*inputs(loans.JumpingBorrower, volatility=0.1, rates=[0.02] * 3, **UNCALLED))
    case = inputs(loans.JumpingBorrower, rates=[0.02] * 3, **UNCALLED)
    assert psd.implied_volatility(*case, price).value == approx(0.1, abs=1e-4)


@pytest.mark.slow
def test_steps_by_years_are_those_by_date():
    def price(**steps):
        loan = psd.ScheduledLoan(psd.Grid([], [0.06]), 0.17, psd.Schedule(2.0, 4), 0.6, **steps)
        return psd.price(loan, psd.Borrower(0.25, 0.0, 0.3), 0.04)

    calls = {"call_price": math.inf, "call_steps": [101.0, 100.0], "call_until": [0.5, 0.8]}
    by_years = price(covenant_steps=[0.2, 0.3], covenant_until=[0.5, 9.0], **calls)
    calls = {"call_price": math.inf, "call_steps": [math.inf, 101.0, 100.0]}
    assert by_years == approx(price(covenant_steps=[0.17, 0.2], **calls), abs=1e-12)


@pytest.mark.slow
def test_a_covenant_is_worth_having_where_a_breach_recovers_more():
    case = inputs(rates=[0.015] * 3, **UNCALLED)
    parts = loans.decompose(*case)
    lite = psd.price(*inputs(rates=[0.015] * 3, covenant=0.0, **UNCALLED))
    assert 0 < parts.covenant_value == approx(parts.price - lite, abs=1e-4)
    total = parts.continuous_price + parts.testing_value + parts.terms_value + parts.call_value
    assert total == approx(parts.price)


def test_a_waiver_does_not_excuse_default():
    case = inputs(level=0.05, maturity=0.25, waiver_probability=0.9, pik=0.0, **UNCALLED)
    assert psd.price(*case) == approx(np.exp(-0.0075) * (55 + 6.5 / 4))


@pytest.mark.parametrize(
    ("kind", "changes", "words"),
    [
        (psd.Borrower, {"covenant": 0.1}, "below the borrower's default_level"),
        (
            psd.Borrower,
            {"covenant": None},
            "breach_recovery applies only to a loan with a covenant",
        ),
        (psd.Borrower, {"floor": None}, "rate_volatility applies only to a loan with a floor"),
        (psd.Borrower, {"hazard": -0.1}, "hazard must be zero or more"),
        (psd.Borrower, {"maturity": 0.5}, "a call step falls after maturity"),
        (loans.RevertingBorrower, {"reversion": -1.0}, "reversion must be a rate a year"),
        (loans.JumpingBorrower, {"volatility": 0.01}, "too small beside the jumps"),
    ],
)
def test_terms_that_make_no_sense_are_refused(kind, changes, words):
    with pytest.raises(ValueError, match=words):
        psd.price(*inputs(kind, **changes))


def test_a_continuous_loan_refuses_a_borrower_that_it_cannot_value():
    loan = psd.Loan(psd.Grid([], [0.06]), 0.2, 5.0, 0.6)
    for kind in LAWS:
        with pytest.raises(TypeError, match="ScheduledLoan"):
            psd.price(loan, *inputs(kind)[1:])
