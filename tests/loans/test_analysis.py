import jax
import numpy as np
import pytest

import psdjax as psd
from psdjax import loans
from psdjax.loans import GridKind
from tests.helpers import PAPER, approx, assert_close, bumped, inputs, random_terms


def test_the_papers_example_at_its_printed_volatility():
    parts = loans.decompose(*inputs())
    found = [parts.price, parts.fixed_rate_price, parts.step_downs, parts.risk_free_price]
    assert_close(found, [95.7303, 96.9426, 1.2123, 123.2390], rtol=0, atol=5e-5)
    assert parts.step_ups == 0
    assert psd.price(*inputs(volatility=0.42 * 0.38)) == approx(91.5919, abs=5e-5)
    assert psd.price(*inputs(volatility=0.16)) == approx(91.529, abs=5e-4)
    assert psd.implied_volatility(*inputs()).value == approx(0.11869, abs=5e-6)


def test_the_papers_printed_figures_follow_from_an_unrounded_volatility():
    parts = loans.decompose(*inputs(volatility=0.38 * 0.361))
    found = [parts.price, parts.fixed_rate_price, parts.step_downs, parts.default_cost]
    assert_close(found, [95.65, 96.86, 1.21, 26.38], rtol=0, atol=0.005)


@pytest.mark.slow
def test_each_part_is_the_price_of_its_own_loan():
    terms = random_terms(40)
    parts = loans.decompose(*inputs(terms))
    place = (terms["thresholds"] >= terms["level"][:, None]).sum(1)
    today = np.take_along_axis(terms["rates"], place[:, None], 1)
    fixed = psd.price(*inputs(terms, thresholds=[], rates=today))
    floored = psd.price(*inputs(terms, rates=np.maximum(terms["rates"], today)))
    safe = psd.price(*inputs(terms, thresholds=[], rates=today, covenant=1e-30))
    assert_close(parts.fixed_rate_price, fixed, rtol=1e-13)
    assert_close(parts.step_ups, floored - fixed, atol=1e-11)
    assert_close(parts.risk_free_price, safe, rtol=1e-13)
    total = parts.risk_free_price - parts.default_cost + parts.step_ups - parts.step_downs
    assert_close(total, psd.price(*inputs(terms)), rtol=1e-13)


@pytest.mark.slow
@pytest.mark.parametrize(
    "figure",
    [
        lambda loan, borrower, rate: loans.decompose(loan, borrower, rate).step_ups,
        lambda loan, borrower, _: loans.default_probability(loan, borrower, 2.0),
        lambda loan, borrower, _: loans.distance_to_default(loan, borrower),
    ],
)
def test_derivatives_match_bumps(figure):
    def at(h):
        return figure(*inputs(level=0.31 + h, volatility=0.2 + 2 * h, drift=h, rate=0.05 - h))

    assert jax.jit(jax.grad(at))(0.0) == approx(bumped(at, 0.0), rel=1e-8)


def test_default_probability_from_now_to_for_ever():
    loan, borrower, _ = inputs()
    now, at_maturity, ever = loans.default_probability(loan, borrower, [0, 6, 1e5])
    assert now == 0
    assert at_maturity == approx(loans.default_probability(loan, borrower), rel=1e-14)
    assert ever == approx((0.22 / 0.24) ** (2 * 0.0583 / 0.1368**2 - 1), rel=1e-13)
    assert loans.default_probability(*inputs(level=0.2)[:2]) == 1


def test_distance_to_default():
    assert loans.distance_to_default(*inputs()[:2]) == approx(0.02 / 0.1368)


@pytest.mark.parametrize(
    ("changes", "kind"),
    [
        ({}, GridKind.DECREASING),
        ({"level": 0.2401}, GridKind.BOTH),
        ({"level": 0.57}, GridKind.BOTH),
        ({"level": 0.58}, GridKind.INCREASING),
        ({"level": 0.31, "covenant": 0.29}, GridKind.DECREASING),
        ({"level": 0.7, "covenant": 0.6}, GridKind.FIXED),
        ({"rates": [0.1] * 7}, GridKind.FIXED),
        ({"thresholds": [], "rates": [0.1]}, GridKind.FIXED),
        ({"level": 0.57, "rates": PAPER["rates"][::-1]}, GridKind.DECREASING),
    ],
)
def test_grid_kind(changes, kind):
    assert loans.grid_kind(*inputs(**changes)[:2]) == kind
