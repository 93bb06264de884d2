"""Calls that follow the market, against brute force, simulation, QuantLib and their limits.

Every loan here has all of the terms, and its values switch some off. So the tests share programs.
"""

import functools
import math

import jax
import numpy as np
import pytest
import QuantLib as ql
from hypothesis import given, settings
from hypothesis import strategies as st

import psdjax as psd
from psdjax import loans
from tests.helpers import approx, assert_close
from tests.loans.two_factors import NO_CALL, NO_MAKE_WHOLE, Figures, brute_force, simulate

pytestmark = pytest.mark.slow

TODAY = "2026-12-20"
LOAN = {
    "covenant": 0.2,
    "recovery": 0.55,
    "breach_recovery": 0.85,
    "waiver_probability": 0.7,
    "waiver_fee": 0.0025,
    "breach_margin": 0.02,
    "floating": True,
    "base_rate": 0.039,
    "floor": 0.037,
    "csa": 0.001,
    "amortisation": 0.05,
    "reporting_lag": 0.0,
    "certificate_age": 0.0,
    "call_price": math.inf,
    "call_steps": [101.0, 100.0],
    "call_until": [0.7, 1.4],
    "refinancing_cost": 0.75,
    "prepayment_rate": 0.12,
    "spread_volatility": 0.012,
    "spread_reversion": 0.3,
    "refinancing_dispersion": 1.0,
    "prepayment_sensitivity": 0.08,
    "soft_call": False,
    "make_whole_spread": 0.005,
    "exit_fee": 0.005,
}
BORROWER = {"level": 0.28, "drift": 0.02, "volatility": 0.25, "default_level": 0.14, "hazard": 0.01}
CURVE = {"tenors": [1.0, 3.0], "zero_rates": [0.035, 0.039], "spread": 0.012}
GRID = {"thresholds": [0.34, 0.25], "rates": [0.035, 0.0425, 0.05]}
DATES = {"first_payment_date": "2027-02-15", "maturity": "2030-02-15", "day_count": "ACT/360"}
TERMS = LOAN | BORROWER | CURVE | GRID | DATES

NO_PROTECTION = {"call_price": 100.0, "call_steps": [100.0, 100.0]}
NO_DISPERSION = {"refinancing_dispersion": 0.0}
TOMORROW = {"first_payment_date": "2026-12-21", "maturity": "2029-12-21"}
CASES = {
    "every term": {},
    "soft call": {"soft_call": True, "call_price": 102.0},
    "soft call after a make-whole": {"soft_call": True},
    "no make-whole": {"make_whole_spread": NO_MAKE_WHOLE, "exit_fee": 0.02},
    "make-whole at its least": {"make_whole_spread": 0.2},
    "fixed rate": {"floating": False, "spread_volatility": 0.025, "spread_reversion": 0.0},
    "near default": {"level": 0.19, "prepayment_sensitivity": 0.3, "spread_reversion": 2.0},
    "first date tomorrow": TOMORROW | NO_PROTECTION | {"level": 0.251},
    "last stub of 3 days": {"maturity": "2029-02-18", "level": 0.23},
    "last stub of 9 days, called": {"maturity": "2028-02-24", "call_steps": [100.0, 99.0]},
    "first ratio known": NO_PROTECTION | {"reporting_lag": 0.2},
    "first ratio known, in breach": TOMORROW | {"reporting_lag": 0.3, "level": 0.19},
    "no dispersion": NO_DISPERSION,
    "no dispersion or cost": NO_DISPERSION | NO_PROTECTION | {"refinancing_cost": 0.0},
    "no dispersion, first date tomorrow": NO_DISPERSION | TOMORROW | NO_PROTECTION,
    "no dispersion, last stub": NO_DISPERSION | {"maturity": "2029-02-18"},
    "no dispersion, first ratio known": NO_DISPERSION | NO_PROTECTION | {"reporting_lag": 0.2},
}

PRICE, OUTLOOK = jax.jit(psd.price), jax.jit(loans.outlook)
CASH_FLOWS, STATES = jax.jit(loans.cash_flows), jax.jit(loans.states)


def inputs(**changes):
    """Return the loan, the borrower and the curve of `TERMS`, but for `changes`."""
    terms = TERMS | changes

    def chosen(names):
        return {name: terms[name] for name in names}

    schedule = psd.DatedSchedule(TODAY, tests_per_year=4, most_tests=24, **chosen(DATES))
    switches = {name: float(terms[name]) for name in ("floating", "soft_call")}
    loan = psd.ScheduledLoan(psd.Grid(**chosen(GRID)), schedule=schedule, **chosen(LOAN) | switches)
    return loan, psd.Borrower(**chosen(BORROWER)), psd.Curve(**chosen(CURVE))


def figures(**changes):
    case = inputs(**changes)
    outlook = OUTLOOK(*case)
    found = PRICE(*case), outlook.default_probability, outlook.call_probability
    return Figures(*map(float, found))


def dated_terms(**changes):
    """Return the terms as the second method takes them. Other tests check the dates themselves."""
    schedule = inputs(**changes)[0].schedule
    names, count = ("times", "accruals"), schedule.count(np)
    return TERMS | changes | {name: np.asarray(getattr(schedule, name))[:count] for name in names}


def assert_agrees(changes, expected):
    """With no dispersion the call has an edge, which the nodes of the spread resolve less well."""
    found, slack = figures(**changes), 1 if (TERMS | changes)["refinancing_dispersion"] else 4
    assert found.price == approx(expected.price, abs=slack * 5e-3)
    assert found[1:] == approx(expected[1:], abs=slack * 2e-3)


@functools.cache
def solved(name):
    return brute_force(dated_terms(**CASES[name]))


@pytest.mark.parametrize("name", CASES)
def test_against_brute_force(name):
    assert_agrees(CASES[name], solved(name)[0])


@pytest.mark.parametrize("name", CASES)
def test_against_simulation(name):
    means, errors = simulate(dated_terms(**CASES[name]), solved(name)[1])
    assert_close(np.subtract(figures(**CASES[name]), means) / errors, 0, atol=4)


def by_tree(coupon, volatility, reversion, steps=1000):
    """Return QuantLib's price of a five-year bond, callable at par on each quarterly date."""
    today, days = ql.DateParser.parseISO(TODAY), ql.Actual365Fixed()
    ql.Settings.instance().evaluationDate = today
    dates = ql.MakeSchedule(today, today + ql.Period(5, ql.Years), ql.Period(3, ql.Months))
    at_par, calls = ql.BondPrice(100.0, ql.BondPrice.Clean), ql.CallabilitySchedule()
    for date in [*dates][1:-1]:
        calls.append(ql.Callability(at_par, ql.Callability.Call, date))
    bond = ql.CallableFixedRateBond(0, 100, dates, [coupon], days, ql.Unadjusted, 100, today, calls)
    curve = ql.YieldTermStructureHandle(ql.FlatForward(today, 0.05, days))
    model = ql.HullWhite(curve, reversion, volatility)
    bond.setPricingEngine(ql.TreeCallableFixedRateBondEngine(model, steps))
    return bond.dirtyPrice()


def riskless_bond(coupon, volatility, reversion):
    """Return the changes to `TERMS` that make the bond of `by_tree`."""
    absent = ["covenant", "default_level", "hazard", "base_rate", "floor", "csa", "amortisation"]
    absent += ["refinancing_cost", "refinancing_dispersion", "prepayment_rate", "exit_fee"]
    return {
        **dict.fromkeys(absent, 0.0),
        **NO_PROTECTION,
        "first_payment_date": "2027-03-20",
        "maturity": "2031-12-20",
        "day_count": "ACT/365F",
        "floating": False,
        "rates": [coupon] * 3,
        "zero_rates": [0.04, 0.04],
        "spread": 0.01,
        "spread_volatility": volatility,
        "spread_reversion": reversion,
    }


BONDS = [
    (0.05, 0.01, 0.03),
    (0.05, 0.01, 1e-4),
    (0.04, 0.02, 1e-4),
    (0.06, 0.015, 0.1),
    (0.05, 0.005, 0.5),
    (0.045, 0.03, 1.0),
    (0.06, 0.05, 1e-4),
]


@pytest.mark.parametrize("bond", BONDS, ids=str)
def test_a_riskless_bond_against_quantlibs_hull_white_tree(bond):
    """The borrower has no dispersion, so the tolerance is that of the brute force with none."""
    assert PRICE(*inputs(**riskless_bond(*bond))) == approx(by_tree(*bond), abs=2e-2)


@pytest.mark.parametrize(
    ("volatility", "cost", "dispersion"), [(0.02, 1.0, 1.0), (0.02, 2.0, 0.25), (0.05, 1.0, 1.0)]
)
def test_a_riskless_bond_with_a_drawn_cost_against_brute_force(volatility, cost, dispersion):
    """No ratio blurs this bond's call, so it is the hardest case for the nodes of the spread."""
    changes = riskless_bond(0.06, volatility, 0.0)
    changes |= {"refinancing_cost": cost, "refinancing_dispersion": dispersion}
    assert_agrees(changes, brute_force(dated_terms(**changes), 24, 321)[0])


@pytest.mark.parametrize("reversion", [0.0, 0.3, 5.0])
@pytest.mark.parametrize("volatility", [0.005, 0.02, 0.05])
def test_the_spread_does_not_move_a_loan_whose_repayment_ignores_its_value(volatility, reversion):
    fixed = {"call_price": NO_CALL, "call_steps": [NO_CALL] * 2, "prepayment_sensitivity": 0.0}
    moving = figures(**fixed, spread_volatility=volatility, spread_reversion=reversion)
    assert moving == approx(figures(**fixed, spread_volatility=0.0), abs=2e-4)


@pytest.mark.parametrize("name", ["every term", "first ratio known", "last stub of 3 days"])
def test_zero_volatility_is_no_volatility(name):
    absent = inputs(**CASES[name], spread_volatility=None, spread_reversion=None)
    assert PRICE(*inputs(**CASES[name], spread_volatility=0.0)) == approx(PRICE(*absent), abs=2e-4)


@pytest.mark.parametrize("name", CASES)
def test_discounted_cash_flows_add_up_to_the_price(name):
    case = inputs(**CASES[name])
    flows = CASH_FLOWS(*case)
    assert flows.receipts @ flows.discount_factor == approx(PRICE(*case), abs=1e-8)


@pytest.mark.parametrize("name", CASES)
def test_states_add_up_to_one_and_end_as_the_outlook_does(name):
    states = jax.tree.map(np.asarray, STATES(*inputs(**CASES[name])))
    total = states.tiers.sum(-1) + states.in_breach + states.repaid + states.in_default
    assert_close(total, 1, atol=1e-6)
    assert states.in_default[-1] == approx(figures(**CASES[name]).default_probability, abs=1e-6)


ANY_MARKET = {
    "level": st.floats(0.15, 0.5),
    "volatility": st.floats(0.1, 0.5),
    "spread": st.floats(-0.01, 0.08),
    "spread_reversion": st.floats(0, 5),
    "floating": st.booleans(),
}
ANY_PREPAYMENT = {
    "spread_volatility": st.floats(0, 0.05),
    "refinancing_cost": st.floats(0, 3),
    "refinancing_dispersion": st.floats(0, 5),
    "prepayment_rate": st.floats(0, 0.9),
    "prepayment_sensitivity": st.floats(0, 1),
    "soft_call": st.booleans(),
}


@settings(max_examples=25)
@given(st.fixed_dictionaries(ANY_MARKET | ANY_PREPAYMENT))
def test_default_and_prepayment_exclude_each_other(changes):
    found = figures(**changes)
    assert min(found[1:]) >= 0
    assert sum(found[1:]) <= 1 + 1e-6


@settings(max_examples=25)
@given(st.fixed_dictionaries(ANY_MARKET), st.floats(0, 0.025), st.floats(0.005, 0.025))
def test_a_more_volatile_spread_never_helps_the_lender_against_a_free_call(changes, low, rise):
    free = NO_DISPERSION | {"refinancing_cost": 0.0, "prepayment_sensitivity": 0.0} | changes
    calm, wild = (PRICE(*inputs(**free, spread_volatility=x)) for x in (low, low + rise))
    assert wild <= calm + 2e-4
