import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import assume, given
from hypothesis import strategies as st
from merton.calibration import jmr_iterative, vassalou_xing
from scipy import optimize, stats

from psdjax import Status, calibrate
from tests.calibrate.firms import HORIZON, RATE, call, histories
from tests.helpers import approx, assert_close, bumped

EQUITY, DEBT, VOLATILITY = histories(400)
BOTH = pytest.mark.parametrize("estimate", [calibrate.kmv, calibrate.maximum_likelihood])


def test_the_textbook_example():
    found = calibrate.from_equity(3.0, 0.8, 10.0, 0.05, 1.0)
    assert [found.assets, found.volatility] == approx([12.395387, 0.212305], abs=5e-7)
    peer = jmr_iterative(equity=3.0, equity_vol=0.8, debt=10.0, rf=0.05, T=1.0)
    assert [found.assets, found.volatility] == approx([peer.asset_value, peer.asset_vol], rel=1e-6)


@given(st.floats(0, 2), st.floats(0.01, 1.5), st.floats(0.1, 20), st.integers(-9, 12))
def test_from_equity_undoes_the_call_in_any_unit_of_money(debt, volatility, horizon, power):
    equity, slope = call(1.0, volatility, max(debt, 1e-30), horizon=horizon)
    assume(equity > 1e-5)
    money = 10.0**power
    found = calibrate.from_equity(
        float(equity * money), float(volatility * slope / equity), debt * money, RATE, horizon
    )
    assert [found.assets / money, found.volatility] == approx([1, volatility], rel=1e-8)


def test_one_bad_firm_stops_no_other():
    found = calibrate.from_equity([3, -3, 3, 3], [0.8, 0.8, 0, 0.8], [10, 10, 10, np.nan], 0.05, 1)
    assert found.status.tolist() == [Status.OK, *[Status.INVALID] * 3]
    assert np.isnan(found.assets).tolist() == [False, True, True, True]


def test_the_derivatives_of_from_equity():
    def both(h):
        found = calibrate.from_equity(3 + h, 0.8 - h, 10 + 2 * h, 0.05 + h, 1 + h)
        return jnp.stack([found.assets, found.volatility])

    assert jax.jit(jax.jacrev(both))(0.0).tolist() == approx(bumped(both, 0.0), rel=1e-8)


@pytest.mark.slow
def test_kmv_agrees_with_its_own_iteration_and_with_the_package_merton():
    found = calibrate.kmv(EQUITY, DEBT, RATE, HORIZON)
    assert not found.status.any()
    path, volatility = np.asarray(found.path), np.asarray(found.volatility)
    assert_close(call(path, volatility[:, None], DEBT[:, None])[0], EQUITY, rtol=1e-10)
    assert_close(np.diff(np.log(path)).std(1, ddof=1) * 252**0.5, volatility, 1e-10)
    for k in range(3):
        peer = vassalou_xing(equity=EQUITY[k], debt=DEBT[k], rf=RATE, T=HORIZON)
        assert volatility[k] == approx(peer.asset_vol, rel=1e-5)
        assert found.assets[k] == approx(np.ravel(peer.asset_value)[-1], rel=1e-5)


@pytest.mark.slow
def test_the_likeliest_values_and_their_errors_against_duans_formula():
    k = DEBT.argmax()

    def likelihood(volatility, drift):
        assets = optimize.newton(
            lambda x: call(x, volatility, DEBT[k])[0] - EQUITY[k], EQUITY[k] + DEBT[k], tol=1e-12
        )
        step = stats.norm((drift - volatility**2 / 2) / 252, volatility / 252**0.5)
        jacobian = (assets * call(assets, volatility, DEBT[k])[1])[1:]
        return (step.logpdf(np.diff(np.log(assets))) - np.log(jacobian)).sum()

    found = calibrate.maximum_likelihood(EQUITY, DEBT, RATE, HORIZON)
    best = np.array([found.volatility[k], found.drift[k]])

    def gradient(x):
        return np.array([bumped(lambda h, e=e: likelihood(*x + h * e), 0, 1e-3) for e in np.eye(2)])

    hessian = np.array([bumped(lambda h, e=e: gradient(best + h * e), 0, 1e-3) for e in np.eye(2)])
    assert np.linalg.solve(hessian, gradient(best)).tolist() == approx([0, 0], abs=1e-7)
    errors = np.sqrt(np.diag(np.linalg.inv(-hessian)))
    assert [found.volatility_error[k], found.drift_error[k]] == approx(errors, rel=1e-5)


@pytest.mark.slow
def test_the_likelihoods_intervals_cover_as_they_claim():
    found = calibrate.maximum_likelihood(EQUITY, DEBT, RATE, HORIZON)
    assert not found.status.any()
    assert 0.92 < np.mean(abs(found.volatility - VOLATILITY) < 1.96 * found.volatility_error) < 0.98
    assert 0.92 < np.mean(abs(found.drift - 0.05) < 1.96 * found.drift_error) < 0.98


@pytest.mark.slow
@BOTH
def test_a_history_in_another_unit_and_with_bad_firms(estimate):
    spoiled = EQUITY * 1e9
    spoiled[0, 7], spoiled[1, 7], spoiled[2] = np.nan, 0, 5
    found, clean = (
        estimate(spoiled, DEBT * 1e9, RATE, HORIZON),
        estimate(EQUITY, DEBT, RATE, HORIZON),
    )
    assert found.status[:4].tolist() == [*[Status.INVALID] * 3, Status.OK]
    assert_close(found.volatility[3:], clean.volatility[3:], rtol=1e-10)
    assert_close(found.path[3:], clean.path[3:] * 1e9, rtol=1e-10)


@pytest.mark.slow
@BOTH
def test_the_derivatives_of_an_estimate_from_a_history(estimate):
    @jax.jit
    def figure(h):
        found = estimate(EQUITY[0] + h * np.arange(253.0), DEBT[0] + 50 * h, RATE + h, HORIZON + h)
        return found.volatility + found.drift + found.assets / 100

    both = jax.jit(jax.value_and_grad(figure))
    assert both(0.0)[1] == approx(bumped(lambda h: both(h)[0], 0.0), rel=1e-7)


def test_histories_of_the_wrong_shape():
    with pytest.raises(ValueError, match="equity needs 10 or more dates"):
        calibrate.kmv([1.0, 2.0], 1.0, RATE, HORIZON)
    with pytest.raises(ValueError, match="debt has 5 dates, where the history has 253"):
        calibrate.kmv(EQUITY[0], np.ones(5), RATE, HORIZON)


def test_volatility_from_returns():
    returns = np.array([[0.1, -0.1, 0.0], [0.1, -0.1, 0.0], [0.1, -2, 0.0]])
    found = calibrate.volatility_from_returns(returns, [0.4, 1.2, 0.4])
    assert found.status.tolist() == [Status.OK, Status.INVALID, Status.INVALID]
    assert found.value[0] == approx(0.1 * 12**0.5 * 0.6)

    def estimate(h):
        return calibrate.volatility_from_returns(returns[0] * (1 + h), 0.4 + h * np.ones(3)).value

    assert jax.jit(jax.grad(estimate))(0.0) == approx(bumped(estimate, 0.0))


def test_drift_from_payout():
    found = calibrate.drift_from_payout([[1, 3], [0, 0], [1, 1]], [[4, 4], [-1, 2], [-1, 2]], 0.06)
    assert found.status.tolist() == [Status.OK, Status.OK, Status.INVALID]
    assert found.value[:2].tolist() == approx([0.03, 0.06])


def test_weak_and_wild_firms():
    random = np.random.default_rng(0)
    debt, volatility, horizon = np.exp(random.uniform([-1, -5, -3], [1.5, 0.7, 3.4], (4000, 3))).T
    equity, slope = call(1.0, volatility, debt, horizon=horizon)
    kept = equity > 1e-6
    own = (volatility * slope)[kept] / equity[kept]
    found = calibrate.from_equity(equity[kept], own, debt[kept], RATE, horizon[kept])
    assert_close(found.assets, 1, rtol=1e-9)
    assert_close(found.volatility, volatility[kept], rtol=1e-9)
