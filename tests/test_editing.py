"""Replacing terms, stacking and indexing batches, tables of results, and sizes that share code."""

import math

import jax
import numpy as np
import pytest

import psdjax as psd
from tests.helpers import approx, assert_close

GRID = psd.Grid([0.3], [0.06, 0.07])
LOAN = psd.ScheduledLoan(GRID, 0.2, psd.Schedule(5.0, 4), 0.7)
WATCHED = psd.Loan(GRID, 0.2, 5.0, 0.7)
BORROWER = psd.Borrower(0.35, 0.02, 0.2)
FIRM = psd.perpetual.Firm(100.0, 0.01, 0.25, 0.25, 0.3)


def is_same(one, other):
    leaves = zip(jax.tree.leaves(one), jax.tree.leaves(other), strict=True)
    is_alike = jax.tree.structure(one) == jax.tree.structure(other)
    return is_alike and all(np.array_equal(*x) for x in leaves)


def test_replace_builds_what_the_constructor_would():
    longer = psd.ScheduledLoan(
        psd.Grid([], [0.05]), 0.2, psd.Schedule(12.0, 4), 0.5, call_price=101
    )
    edits = {"maturity": 12, "thresholds": [], "rates": [0.05], "recovery": 0.5, "call_price": 101}
    assert is_same(psd.replace(LOAN, **edits), longer)
    bond = psd.triggers.CouponStep(4.0, 60.0, 0.2).then(50.0, 0.1)
    expected = psd.triggers.CouponStep(4.0, 60.0, 0.3).then(50.0, 0.1)
    assert is_same(psd.replace(bond, fraction=0.3), expected)


@pytest.mark.parametrize(
    "thing",
    [
        *(LOAN, WATCHED, BORROWER, FIRM, psd.Curve([1, 5], [0.03, 0.04])),
        psd.loans.JumpingBorrower(0.35, 0.02, 0.2, 0.3, -0.25, hazard=0.01),
        psd.perpetual.StepCoupon([115.0], [4.5, 5.25]),
        psd.perpetual.Coupon(lambda x: 5 + 0 * x),
        psd.triggers.Prepayment(4.0, 60.0, 0.2, crunch_probability=0.1),
    ],
)
def test_replacing_nothing_changes_nothing_and_a_stack_gives_back_its_parts(thing):
    assert is_same(psd.replace(thing), thing)
    assert is_same(psd.stack([thing, thing])[1], thing)


def test_replace_checks_names_and_values():
    with pytest.raises(ValueError, match="recovery must be between 0 and 1"):
        psd.replace(LOAN, recovery=70)
    with pytest.raises(TypeError, match="ScheduledLoan has no colour"):
        psd.replace(LOAN, colour=1)
    dated = psd.replace(LOAN, schedule=psd.DatedSchedule("2026-01-15", "2030-06-30", 4))
    with pytest.raises(TypeError, match="Give a new one"):
        psd.replace(dated, maturity="2031-06-30")


def test_replace_can_be_differentiated():
    slope = jax.grad(lambda x: psd.price(psd.replace(WATCHED, maturity=x), BORROWER, 0.04))(5.0)
    assert slope == approx(-psd.greeks(WATCHED, BORROWER, 0.04).theta)


@pytest.mark.slow
@pytest.mark.parametrize(
    "dates",
    [
        lambda years: psd.Schedule(years, 4),
        lambda years: psd.DatedSchedule("2026-01-15", f"{2026 + years}-06-30", 4),
    ],
)
def test_each_loan_of_a_stack_keeps_its_price(dates):
    wide = {"thresholds": [0.4, 0.3, 0.25], "rates": [0.01, 0.02, 0.03, 0.04], "floating": True}
    called = {"call_price": math.inf, "call_steps": [101, 100], "call_until": [1, 2]}
    called |= {"covenant_steps": [0.21, 0.22], "breach_recovery": 0.9, "instalments": [0.1, 0.1]}
    loans = [
        psd.replace(LOAN, schedule=dates(3)),
        psd.replace(LOAN, schedule=dates(9), floor=0.045, **wide, **called),
    ]
    borrowers = [psd.replace(BORROWER, hazard=0.01), BORROWER]
    alone = [psd.price(*x, 0.04) for x in zip(loans, borrowers, strict=True)]
    assert_close(psd.price(psd.stack(loans), psd.stack(borrowers), 0.04), alone, atol=1e-8)


def test_what_cannot_be_stacked_is_named():
    with pytest.raises(TypeError, match="must be of one class"):
        psd.stack([LOAN, WATCHED])
    with pytest.raises(ValueError, match="tenors must be as long"):
        psd.stack([psd.Curve([1], [0.03]), psd.Curve([1, 2], [0.03, 0.04])])


def test_a_batch_is_indexed_as_an_array_is():
    borrowers = psd.Borrower([0.3, 0.35, 0.4], 0.02, [[0.2], [0.3]])
    greeks = psd.greeks(WATCHED, borrowers, 0.04)
    assert greeks[1, 2].d_rates.shape == (2,)
    assert greeks[1, 2].vega == approx(psd.greeks(WATCHED, borrowers[1, 2], 0.04).vega)
    assert borrowers[..., 1:].level.shape == (2, 2)
    assert [x.volatility.tolist() for x in borrowers[:, 0]] == [0.2, 0.3]
    with pytest.raises(IndexError):
        borrowers[2]
    with pytest.raises(TypeError, match="not a batch"):
        BORROWER[0]


def test_a_result_becomes_a_table():
    found = psd.implied_volatility(WATCHED, BORROWER, 0.04, price=[100.0, 500.0]).to_frame()
    assert found.select("index", "status").rows() == [(0, "ok"), (1, "no_root")]
    greeks = psd.greeks(WATCHED, BORROWER, 0.04)
    assert greeks.to_frame().select("vega", "d_rates").row(0) == (greeks.vega, [*greeks.d_rates])


@pytest.mark.slow
def test_cash_flows_get_a_row_for_each_date():
    flows = psd.loans.cash_flows(LOAN, psd.replace(BORROWER, level=[0.3, 0.4]), 0.04)
    assert_close(flows.to_frame().filter(index=1)["interest"], flows.interest[1])


def test_a_percentage_in_place_of_a_decimal_gets_a_warning():
    with pytest.warns(UserWarning, match="volatility is 20, which is 2,000% a year"):
        psd.Borrower(0.35, 0.02, 20)
    with pytest.warns(UserWarning, match="for 4%, give 0.04"):
        psd.price(WATCHED, BORROWER, rate=4)


@pytest.mark.slow
def test_a_loans_gradient_has_nothing_in_its_frequency():
    slopes = jax.grad(lambda loan: psd.price(loan, BORROWER, 0.04))(psd.replace(LOAN, maturity=4.9))
    assert slopes.schedule.tests_per_year == 0
    assert slopes.schedule.maturity != 0


def test_a_batch_of_a_similar_size_compiles_nothing(caplog):
    fifty = psd.price(WATCHED, psd.replace(BORROWER, level=np.linspace(0.3, 0.4, 50)), 0.04)
    with jax.log_compiles():
        more = psd.price(WATCHED, psd.replace(BORROWER, level=0.3), np.linspace(0.04, 0.05, 51))
    assert "Compiling" not in caplog.text
    assert (more.shape, more[0]) == ((51,), fifty[0])
