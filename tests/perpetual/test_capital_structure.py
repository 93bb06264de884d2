"""Seniority, costs of bankruptcy, and debt that is retired evenly."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import optimize
from scipy.stats import norm

import psdjax as psd
from psdjax.perpetual import (
    Firm,
    FixedCoupon,
    StepCoupon,
    Tranche,
    TrancheClaims,
    value,
    value_tranches,
)
from tests.helpers import approx, assert_close, bumped

RATE = 0.06
FIRM = Firm(100.0, 0.02, 0.25, tax=0.35, bankruptcy_loss=0.25)


def at_default(firm, boundary):
    """Return the value of 1 that is paid at default."""
    return (boundary / firm.assets) ** firm.powers(jnp.array(RATE))[0]


@given(st.lists(st.floats(1, 40), min_size=3, max_size=3))
def test_each_tranche_is_its_coupons_and_its_place_in_the_queue(principals):
    coupons, ranks = [2.0, 1.0, 2.0], [2, 1, 2]
    tranches = [*map(Tranche, map(FixedCoupon, coupons), principals, ranks)]
    issues = value_tranches(tranches, FIRM, RATE)
    assert isinstance(issues, TrancheClaims)
    boundary = value(FixedCoupon(5.0), FIRM, RATE).default_boundary
    senior = min(0.75 * boundary, principals[1])
    rest = (0.75 * boundary - senior) / (principals[0] + principals[2])
    paid, default = (
        np.array([rest * principals[0], senior, rest * principals[2]]),
        at_default(FIRM, boundary),
    )
    assert_close(issues.values, np.array(coupons) / RATE * (1 - default) + paid * default, 1e-10)
    assert sum(issues.values) == approx(issues.total.debt)


def test_a_step_up_on_the_senior_issue_costs_the_junior_one():
    senior = Tranche(StepCoupon([70.0], [[3.0, 3.0], [3.0, 4.0]]), 45.0, rank=1)
    issues = value_tranches([senior, Tranche(FixedCoupon(2.0), 25.0, rank=2)], FIRM, RATE)
    gains = np.diff(np.array([*issues.values, issues.total.equity]))[:, 0]
    assert np.sign(gains).tolist() == [1, -1, -1]
    assert issues.to_frame()["value_1"].to_list() == issues.values[1].tolist()


def test_a_bankruptcy_cost_is_taken_after_the_share_and_never_beyond_the_assets():
    plain = value(FixedCoupon(5.0), FIRM, RATE)
    boundary, default = plain.default_boundary, at_default(FIRM, plain.default_boundary)
    for cost, lost in ((jnp.sqrt, boundary**0.5), (lambda _: 1e3, 0.75 * boundary)):
        claims = value(FixedCoupon(5.0), psd.replace(FIRM, bankruptcy_cost=cost), RATE)
        assert claims.debt == approx(plain.debt - lost * default, rel=1e-12)
        assert claims.equity == approx(plain.equity, rel=1e-12)


@pytest.mark.slow
def test_a_cost_in_proportion_is_the_same_as_a_share_for_every_model_that_takes_one():
    costly = Firm(100.0, 0.02, 0.25, 0.35, 0.0, bankruptcy_cost=lambda assets: 0.25 * assets)
    for figure in (
        lambda firm: value(FixedCoupon(5.0), firm, RATE, maturity=5.0).debt,
        lambda firm: psd.perpetual.optimal_coupon(firm, RATE).value,
        lambda firm: (
            psd.term.value(
                FixedCoupon(5.0), firm, RATE, 5.0, 70.0, method=psd.FiniteDifference()
            ).debt
        ),
    ):
        assert figure(costly) == approx(figure(FIRM), rel=1e-7)
    with pytest.raises(ValueError, match="no bankruptcy_cost"):
        psd.triggers.optimal_trigger(costly, RATE, 0.1, 0.3)


def leland_toft(coupon, principal, years, volatility, rate=0.075, payout=0.07, tax=0.35, loss=0.5):
    """Return the boundary, the debt and a new bond: Leland and Toft (1996), equations 3 to 11."""
    deviation = volatility * np.sqrt(years)
    a = (rate - payout - volatility**2 / 2) / volatility**2
    z = np.sqrt((a * volatility**2) ** 2 + 2 * rate * volatility**2) / volatility**2
    x, n, N, discount = a + z, norm.pdf, norm.cdf, np.exp(-rate * years)
    A = 2 * a * discount * N(a * deviation) - 2 * z * N(z * deviation) + z - a
    A += 2 / deviation * (discount * n(a * deviation) - n(z * deviation))
    B = -(2 * z + 2 / (z * deviation**2)) * N(z * deviation) - 2 / deviation * n(z * deviation)
    B += z - a + 1 / (z * deviation**2)
    owed = coupon / rate * (A / (rate * years) - B) - A * principal / (rate * years)
    boundary = (owed - tax * coupon * x / rate) / (1 + loss * x - (1 - loss) * B)

    b, ratio = np.log(100 / boundary), 100 / boundary
    q1, q2, h1, h2 = (-b / deviation + k * deviation for k in (-z, z, -a, a))
    F = N(h1) + ratio ** (-2 * a) * N(h2)
    G = ratio ** (z - a) * N(q1) + ratio ** (-z - a) * N(q2)
    J = (ratio ** (-z - a) * N(q2) * q2 - ratio ** (z - a) * N(q1) * q1) / (z * deviation)
    alive = (1 - discount - G + discount * F) / (rate * years)
    excess, lost = principal - coupon / rate, (1 - loss) * boundary - coupon / rate
    new = coupon / rate + discount * excess * (1 - F) + lost * G
    return boundary, coupon / rate + excess * alive + lost * J, new


def evenly(coupon, years, volatility, principal=None):
    firm = Firm(100.0, 0.005, volatility, 0.35, 0.5)
    terms = {"maturity": years, "principal": principal, "retirement": "even"}
    return value(FixedCoupon(coupon), firm, 0.075, **terms)


@pytest.mark.slow
def test_debt_that_is_retired_evenly_agrees_with_leland_and_tofts_formula():
    years, volatility = np.meshgrid([0.5, 2.0, 5.0, 20.0, 100.0], [0.08, 0.2, 0.5])
    claims = evenly(3.15, years, volatility, principal=40.0)
    boundary, debt, _ = leland_toft(3.15, 40.0, years, volatility)
    assert_close(claims.default_boundary, boundary, 1e-8)
    assert_close(claims.debt, debt, 1e-8)


@pytest.mark.slow
def test_without_a_principal_new_bonds_sell_at_par_and_derivatives_match_bumps():
    principal = optimize.brentq(lambda x: leland_toft(3.15, x, 5.0, 0.2)[2] - x, 20, 45)
    debt = jax.jit(jax.value_and_grad(lambda years: evenly(3.15, years, 0.2).debt))
    assert debt(5.0)[0] == approx(leland_toft(3.15, principal, 5.0, 0.2)[1], rel=1e-8)
    assert debt(5.0)[1] == approx(bumped(lambda x: debt(x)[0], 5.0, 0.05), rel=1e-4)


def test_even_retirement_needs_a_maturity_and_a_closed_form():
    with pytest.raises(ValueError, match="needs the maturity"):
        value(FixedCoupon(5.0), FIRM, RATE, retirement="even")
    with pytest.raises(ValueError, match="needs the closed form"):
        value(psd.perpetual.Coupon(jnp.sqrt), FIRM, RATE, maturity=5.0, retirement="even")
