import jax
import jax.flatten_util
import jax.numpy as jnp
import numpy as np
import polars as pl
import pytest

import psdjax as psd
from psdjax.book.inputs.tape import read_tape
from psdjax.book.valuation.contracts import groups_of
from tests.helpers import PAPER, REFERENCE, approx, assert_close, bumped, inputs

NAMES = {
    "level": "delta",
    "volatility": "vega",
    "rate": "rho",
    "drift": "d_drift",
    "covenant": "d_covenant",
    "recovery": "d_recovery",
    "thresholds": "d_thresholds",
    "rates": "d_rates",
}
CASES = {
    "ordinary": {"level": 0.31},
    "zero rate": {"level": 0.31, "rate": 0.0},
    "zero rate and trend": {"level": 0.31, "rate": 0.0, "drift": 0.125, "volatility": 0.5},
    "zero trend": {"level": 0.31, "drift": 0.125, "volatility": 0.5},
    "imaginary root": {"level": 0.31, "rate": -0.02, "drift": 0.01},
    "steps past the covenant": {"level": 0.31, "covenant": 0.295},
}


def arrays(**changes):
    return {name: jnp.asarray(x, float) for name, x in {**PAPER, **changes}.items()}


def price(terms):
    return psd.price(*inputs(terms))


gradient = jax.jit(jax.grad(price))
hessian = jax.jit(jax.hessian(price))


def by_bump(fn, terms, name):
    """The derivative in each element of one term, along the last axis."""
    units = np.eye(terms[name].size).reshape(-1, *terms[name].shape)
    slopes = [
        bumped(lambda h, e=e: fn({**terms, name: terms[name] + h * e}), 0, 2e-5) for e in units
    ]
    return np.stack(slopes, -1).reshape(np.shape(slopes[0]) + terms[name].shape)


@pytest.mark.parametrize("case", CASES)
def test_greeks_and_gradients_match_bumps(case):
    terms = arrays(**CASES[case])
    found, automatic = psd.greeks(*inputs(terms)), gradient(terms)
    for name in terms:
        greek = -found.theta if name == "maturity" else getattr(found, NAMES[name])
        assert_close(greek, by_bump(price, terms, name), rtol=1e-7, atol=1e-7)
        assert_close(automatic[name], greek, rtol=1e-12, atol=1e-12)
    parallel = bumped(lambda h: price({**terms, "rates": terms["rates"] + h}), 0)
    assert found.d_margin == approx(parallel, rel=1e-9)


@pytest.mark.slow
@pytest.mark.parametrize("case", CASES)
def test_the_whole_hessian_matches_bumps(case):
    terms = arrays(**CASES[case])
    found = hessian(terms)
    assert found["level"]["level"] == approx(psd.greeks(*inputs(terms)).gamma, rel=1e-9)
    for column in terms:
        expected = by_bump(lambda t: jax.flatten_util.ravel_pytree(gradient(t))[0], terms, column)
        rows = [found[row][column].reshape(-1, *terms[column].shape) for row in sorted(terms)]
        assert_close(np.concatenate(rows), expected, rtol=1e-6, atol=1e-5)


@pytest.mark.slow
def test_reverse_over_reverse_and_forward_mode():
    def at(level):
        return psd.price(*inputs(level=level))

    expected = psd.greeks(*inputs(level=0.31))
    assert jax.jacfwd(at)(0.31) == approx(expected.delta, rel=1e-12)
    assert jax.jit(jax.grad(jax.grad(at)))(0.31) == approx(expected.gamma, rel=1e-9)


def test_gamma_on_a_threshold_is_the_mean_of_both_sides():
    below, on, above = psd.greeks(*inputs(level=0.24 + np.array([-1e-12, 0, 1e-12]))).gamma
    assert abs(above - below) > 100
    assert on == approx((below + above) / 2, rel=1e-9)


@pytest.mark.slow
@pytest.mark.parametrize(
    "changes",
    [
        {"level": 0.22},
        {"level": 0.01},
        {"maturity": 0},
        {"maturity": 1e-300},
        {"maturity": 0, "rate": 0},
        {"covenant": 0.24, "level": 0.3},
        {"thresholds": [0.5, 0.4, 0, 0, 0, 0]},
        {"thresholds": [0.5, 0.4, 0.4, 0.4, 0.4, 0.4]},
        {"level": 1e6, "volatility": 0.002, "rate": -0.01},
    ],
)
def test_derivatives_are_finite_at_the_edges(changes):
    terms = arrays(**changes)
    everything = (psd.greeks(*inputs(terms)), gradient(terms), hessian(terms))
    assert all(np.isfinite(x).all() for x in jax.tree.leaves(everything))


def test_padding_changes_nothing():
    short = psd.greeks(*inputs(thresholds=[0.5, 0.3], rates=[0.08, 0.09, 0.1]))
    padded = psd.greeks(*inputs(thresholds=[0.5, 0.3, 0, 0, 0, 0], rates=[0.08, 0.09] + [0.1] * 5))
    assert_close(jax.tree.leaves(padded)[:10], jax.tree.leaves(short)[:10], 1e-13)
    assert_close(padded.d_rates, [*short.d_rates, 0, 0, 0, 0], rtol=1e-13)
    assert_close(padded.d_thresholds, [*short.d_thresholds, 0, 0, 0, 0], rtol=1e-13)


def test_theta_at_maturity_is_its_limit():
    at, near = psd.greeks(*inputs(level=0.31, maturity=[0, 1e-9])).theta
    assert at == approx(near, rel=1e-8)


def test_a_bad_element_is_nan_and_spares_its_neighbours():
    def prices(rate, volatility):
        return psd.price(*inputs(volatility=volatility, rate=rate))

    volatility, alone = jnp.array([0.1368, -1.0]), psd.greeks(*inputs())
    rho, vega = jax.jit(jax.jacrev(prices, (0, 1)))(0.0583, volatility)
    assert_close(rho, [alone.rho, np.nan], may_be_nan=True)
    assert_close(np.diag(vega), [alone.vega, np.nan], may_be_nan=True)


@pytest.mark.filterwarnings("ignore:psdjax was given float32")
def test_float32_is_within_a_cent_on_the_reference_loans():
    tape, expected = read_tape(REFERENCE), pl.read_csv(REFERENCE)["expected_price"]
    with jax.enable_x64(False):
        ((rows, loan, borrower, _),) = groups_of(tape.loans)
        found = psd.price(loan, borrower, tape.loans.rate[rows])
    assert found.dtype == np.float32
    assert_close(found, expected, rtol=0, atol=0.01)
