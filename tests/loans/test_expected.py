"""Expected cash flows, states, and credit losses in the real world."""

import jax
import matplotlib.pyplot as plt
import numpy as np
import pytest
from scipy import integrate, special

import psdjax as psd
from psdjax import loans
from tests.helpers import PAPER, approx, assert_close, bumped
from tests.helpers import inputs as continuous
from tests.loans.dense import dense_losses
from tests.loans.test_credit import LAWS, TERMS, UNCALLED, dated, each_law, inputs

pytestmark = pytest.mark.slow


def sudden(**terms):
    """Three years of quarters, in which only the hazard can end the loan."""
    loan = psd.ScheduledLoan(psd.Grid([], [0.08]), None, psd.Schedule(3.0, 4), 0.6, **terms)
    return loan, psd.Borrower(0.3, 0.02, 0.25, hazard=0.05), 0.04


def test_the_receipts_add_up_to_the_price_and_the_balance_rolls_forward():
    case = inputs(calls=[np.inf, 100.0, 100.0], amortisation=0.05, level=[0.16, 0.21, 0.25, 0.4])
    flows = loans.cash_flows(*case)
    assert_close((flows.receipts * flows.discount_factor).sum(1), psd.price(*case), 1e-12)
    grown = flows.balance * (1 + TERMS["pik"] * np.diff(flows.times, prepend=0))
    left = grown - flows.principal - flows.prepayment - flows.recovery - flows.loss
    assert_close(left[:, :-1], flows.balance[:, 1:], atol=1e-5)
    assert min(x.min() for x in jax.tree.leaves(flows)) > -1e-5
    assert (flows.fees.sum(1) > 1e-4).all()


def test_each_receipt_where_default_is_sudden():
    flows = loans.cash_flows(*sudden(amortisation=0.1))
    times = np.arange(1, 13) / 4
    balances, before, after = (
        100 - 10 * (times - 0.25),
        *np.exp(-0.05 * np.array([times - 0.25, times])),
    )
    expected = {
        "times": times,
        "balance": balances * before,
        "interest": 0.02 * balances * before,
        "principal": -np.diff(balances, append=0) * after,
        "recovery": 0.6 * balances * (before - after),
        "loss": 0.4 * balances * (before - after),
        "discount_factor": np.exp(-0.04 * times),
    }
    for name, values in expected.items():
        assert_close(getattr(flows, name)[:12], values, 1e-9)
    assert not flows.receipts[12:].any()


def test_the_states_against_a_simulation():
    case = inputs(**UNCALLED, level=0.22)
    found, random, paths = jax.device_get(loans.states(*case)), np.random.default_rng(0), 400_000
    assert_close(found.tiers.sum(1) + found.in_breach + found.repaid + found.in_default, 1, 1e-6)
    ratio, state = np.full(paths, 0.22), np.zeros(paths, int)  # 3 is breach, 4 repaid, 5 default
    for date, years in enumerate(np.diff(found.times[:13], prepend=0)):
        ratio *= np.exp(random.normal((0.01 - 0.25**2 / 2) * years, 0.25 * years**0.5, paths))
        in_breach, draws = ratio <= 0.2, random.random((3, paths))
        fails = (ratio <= 0.14) | (draws[0] > np.exp(-0.01 * years)) | in_breach & (draws[1] > 0.8)
        repays = (date == 12) | ~in_breach & (draws[2] > 0.9**years)
        now = np.select([fails, repays, in_breach, ratio <= 0.3], [5, 4, 3, 1], 0)
        state = np.where(state >= 4, state, now)
        own = [
            *found.tiers[date],
            found.in_breach[date],
            found.repaid[date],
            found.in_default[date],
        ]
        assert own == approx(np.bincount(state, minlength=6) / paths, abs=3e-3)


def test_the_plot_of_states_has_a_full_column_for_each_date():
    plt.switch_backend("agg")
    axes = psd.report.plot_states(*inputs(**UNCALLED, level=0.22))
    heights = np.array([[bar.get_height() for bar in layer] for layer in axes.containers])
    assert heights.sum(0).tolist() == approx(np.ones(13), abs=1e-6)
    endings = ["In breach", "Repaid", "Failed", "Breach not waived"]
    assert [x.get_label() for x in axes.containers][-4:] == endings
    plt.close("all")


def test_a_continuous_loan_has_no_dates():
    for fn in (loans.cash_flows, loans.states):
        with pytest.raises(TypeError, match="need a ScheduledLoan"):
            fn(*continuous())


def test_the_loss_is_pd_times_lgd_times_exposure():
    revolver = loans.Revolver([0.005], drawn_at_default=0.5)
    found = loans.credit_losses(*sudden(), risk_premium=0.04, yield_=[0.0, 0.08], revolver=revolver)
    soon, ever = -np.expm1(-0.05 * np.array([1, 3]))
    assert_close(found.default_probability_1y, soon, 1e-9)
    assert_close(found.default_probability, ever, 1e-9)
    assert found.expected_loss_1y[0] == approx(soon * 0.4 * 100, rel=1e-9)
    assert found.expected_loss[0] == approx(ever * 0.4 * 100, rel=1e-9)
    dates = np.arange(1, 13)
    chances = np.exp(-0.05 * (dates - 1) / 4) - np.exp(-0.05 * dates / 4)
    assert found.expected_loss[1] == approx(40 * chances @ 1.02**-dates, rel=1e-9)
    assert_close(found.undrawn_loss, 0.5 * found.expected_loss, 1e-12)


@each_law
def test_losses_with_the_call_as_priced_against_brute_force(kind):
    for schedule, premium, changes in (
        (dated(30, 7, 9), 0.05, {}),
        (dated(80, 7, 85), -0.1, {"refinancing_cost": 0.0}),
        (dated(5, 7, 30), 0.08, {"reporting_lag": 0.125, "volatility": 0.12, "level": 0.21}),
        (dated(60, 0, 2), 0.3, {"calls": [100.0] * 3, "level": 0.205, "refinancing_cost": 0.0}),
    ):
        case = inputs(kind, schedule, roomy=True, **changes)
        found = loans.credit_losses(*case, risk_premium=premium, yield_=0.07)
        own = {"times": np.asarray(schedule.times)[: schedule.count(np)], "yield": 0.07}
        chance, loss = dense_losses(TERMS | LAWS[kind] | changes | own | {"risk_premium": premium})
        assert found.default_probability == approx(chance, abs=1e-4)
        assert found.expected_loss == approx(loss, abs=2e-3)


def test_a_premium_holds_its_digits_up_to_its_bound_and_is_refused_past_it():
    changes = {"volatility": 0.05, "maturity": 6.0, "drift": -0.08, "level": 0.23}
    bound = 2.5 * 0.05 * (25 / 4) ** 0.5 / 6
    found = loans.credit_losses(
        *inputs(**changes), risk_premium=np.array([0.99, -0.99, 1.01]) * bound, yield_=0.07
    )
    for place, share in enumerate((0.99, -0.99)):
        expected = dense_losses(TERMS | changes | {"risk_premium": share * bound, "yield": 0.07})
        assert found.default_probability[place] == approx(expected[0], abs=2e-4)
    assert np.isnan(found.default_probability[2])


def test_the_losses_derivative_against_a_bump():
    def loss(premium):
        return loans.credit_losses(*inputs(), risk_premium=premium, yield_=0.07).expected_loss

    assert jax.jacfwd(loss)(0.03) == approx(bumped(loss, 0.03, 1e-3), rel=1e-3)


def test_a_continuous_loans_loss_against_the_density_of_its_default():
    found = loans.credit_losses(*continuous(), risk_premium=0.03, yield_=0.1)
    sigma, distance = PAPER["volatility"], np.log(PAPER["level"] / PAPER["covenant"])
    trend = PAPER["drift"] + 0.03 - sigma**2 / 2

    def density(t, rate):
        z = (distance + trend * t) / (sigma * t**0.5)
        return (
            distance
            / (sigma * t**1.5)
            * np.exp(-z * z / 2 - rate * t)
            / special.gamma(0.5)
            / 2**0.5
        )

    for years, chance, loss in (
        (1, found.default_probability_1y, found.expected_loss_1y),
        (6, found.default_probability, found.expected_loss),
    ):
        assert chance == approx(integrate.quad(density, 0, years, (0,))[0], rel=1e-7)
        assert loss == approx(27 * integrate.quad(density, 0, years, (0.1,))[0], rel=1e-7)
