"""A new deal's expected return, and the margin and the price that meet a target."""

import jax
import numpy as np
import pytest
from scipy.optimize import brentq

import psdjax as psd
from psdjax.loans import expected_return, required_margin, required_price
from tests.helpers import approx, assert_close, bumped, inputs

pytestmark = pytest.mark.slow

RATE, PRICE = 0.065, 98.0  # the rate has the market's spread in it
DATES = psd.DatedSchedule("2026-09-30", "2030-02-15", tests_per_year=4)


def deal(margin=0.0, volatility=0.25, drift=0.02, **terms):
    grid = psd.Grid([0.22], [0.085 + margin, 0.09 + margin])
    usual = {"call_price": 101.0, "refinancing_cost": 2.0, "prepayment_rate": 0.15}
    loan = psd.ScheduledLoan(grid, 0.0, DATES, 0.6, **usual | terms)
    return loan, psd.Borrower(0.2, drift, volatility, default_level=0.11, hazard=0.01), RATE


def irr(flows, outlay):
    times, receipts = np.asarray(flows.times), np.asarray(flows.receipts)
    return brentq(lambda rate: receipts @ (1 + rate) ** -times - outlay, -0.5, 1, xtol=1e-14)


def test_it_is_the_internal_rate_of_return_of_the_expected_cash_flows():
    flows, outlay = psd.loans.cash_flows(*deal()), PRICE + psd.loans.accrued_interest(*deal())
    found = expected_return(*deal(), PRICE)
    assert (found.rate, found.multiple) == approx(
        [irr(flows, outlay), flows.receipts.sum() / outlay]
    )
    # At the model's own price, a flat rate is all that can be expected.
    fair = psd.price(*deal()) - psd.loans.accrued_interest(*deal())
    assert expected_return(*deal(), fair).rate == approx(np.expm1(RATE), abs=1e-10)


def test_with_no_call_a_risk_premium_is_only_a_faster_growth():
    no_call = {"call_price": None, "refinancing_cost": None}
    found = expected_return(*deal(**no_call), PRICE, risk_premium=0.03).rate
    assert found == approx(expected_return(*deal(drift=0.05, **no_call), PRICE).rate, abs=1e-6)
    assert found > expected_return(*deal(**no_call), PRICE).rate + 0.002


def test_the_required_terms_give_the_return_that_was_asked_for():
    targets, premium = np.array([0.05, 0.07, 0.085]), {"risk_premium": 0.02}
    prices = required_price(*deal(), target_return=targets, **premium)
    assert_close(expected_return(*deal(), prices, **premium).rate, targets, 1e-8)
    extras = required_margin(*deal(), PRICE, target_return=targets, **premium).value
    for extra, target in zip(extras, targets, strict=True):
        earned = expected_return(*deal(float(extra)), PRICE, **premium)
        assert earned.rate == approx(target, abs=1e-8)


def test_the_required_terms_give_the_oas_that_was_asked_for():
    loan, borrower, rate = inputs()
    price = required_price(loan, borrower, rate, target_oas=0.02)
    assert psd.loans.implied_spread(loan, borrower, rate, price).value == approx(0.02)
    extra = required_margin(*deal(), PRICE, target_oas=0.005).value
    assert psd.loans.implied_spread(*deal(float(extra)), PRICE).value == approx(0.005)


@pytest.mark.parametrize(
    "figure",
    [
        lambda x: expected_return(*deal(volatility=x), PRICE).rate,
        lambda x: required_price(*deal(volatility=x), target_return=0.07),
        lambda x: required_margin(*deal(volatility=x), PRICE, target_return=0.07).value,
    ],
)
def test_each_derivative_matches_a_bump(figure):
    assert jax.grad(figure)(0.25) == approx(bumped(figure, 0.25, 1e-3), rel=2e-3)


def test_a_failure_is_nan_with_a_status_and_wrong_arguments_are_refused():
    found = expected_return(*deal(), PRICE, risk_premium=np.array([0.02, 0.5]))
    assert found.status.tolist() == [psd.Status.OK, psd.Status.INVALID]
    assert np.isnan(found.rate).tolist() == np.isnan(found.multiple).tolist() == [False, True]
    for options, words in (
        ({}, "one of target_oas and target_return"),
        ({"target_oas": 0.02, "risk_premium": 0.01}, "takes no risk_premium"),
        ({"target_return": 0.08}, "needs a ScheduledLoan"),
    ):
        with pytest.raises(TypeError, match=words):
            required_price(*inputs(), **options)
    with pytest.raises(ValueError, match="write 9% as"):
        required_margin(*deal(), target_return=9.0)
