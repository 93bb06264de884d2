import jax
import jax.numpy as jnp
import numpy as np
import pytest

import psdjax as psd
from psdjax import Status, loans
from tests.helpers import PAPER, approx, assert_close, assert_same, bumped, inputs, random_terms

# Far from its covenant, with steep steps: a little volatility earns more than it risks.
HUMPED = {**PAPER, "level": 0.6, "drift": 0.02, "rates": 0.07 + 0.02 * np.arange(7)}


@pytest.mark.slow
def test_against_a_dense_scan_of_volatilities():
    terms, dense = random_terms(300), np.geomspace(0.001, 5, 1500)
    table = np.asarray(psd.price(*inputs(terms, volatility=dense[:, None])))
    targets = np.stack([np.full(300, 100.0), table.max(0) - 0.003, table[900] + 0.01])
    found = psd.implied_volatility(*inputs(terms), price=targets)

    crossings = np.diff(table[:, None] > targets, axis=0)
    count = crossings.sum(0)
    expected = np.choose(np.minimum(count, 2), [Status.NO_ROOT, Status.OK, Status.SEVERAL_ROOTS])
    assert len(np.unique(expected)) == 3
    assert_same(found.status, expected)
    lowest = np.where(count > 0, dense[crossings.argmax(0)], np.nan)
    assert_close(found.value, lowest, rtol=0.006, may_be_nan=True)
    back = psd.price(*inputs(terms, volatility=np.nan_to_num(found.value, nan=0.2)))
    assert_close(back[count > 0], targets[count > 0], rtol=0, atol=1e-10)


@pytest.mark.slow
def test_two_roots_either_side_of_a_peak():
    dense = np.linspace(0.05, 0.3, 20001)
    prices = psd.price(*inputs(HUMPED, volatility=dense))
    peak = dense[prices.argmax()]
    found = psd.implied_volatility(*inputs(HUMPED), price=prices.max() + np.array([-1e-6, 1e-6]))
    assert found.status.tolist() == [Status.SEVERAL_ROOTS, Status.NO_ROOT]
    assert peak - 1e-3 < found.value[0] < peak
    assert "lowest" in found.message[0]


@pytest.mark.parametrize("volatility", [0.002, 0.1368, 2.5])
def test_round_trip(volatility):
    case = inputs(level=0.31, drift=-0.06 if volatility < 0.01 else 0.0583, volatility=volatility)
    found = psd.implied_volatility(*case, price=psd.price(*case))
    assert found.value == approx(volatility, rel=1e-9)


@pytest.mark.parametrize(
    ("changes", "target", "status"),
    [
        ({}, 150.0, Status.NO_ROOT),
        ({}, 50.0, Status.NO_ROOT),
        ({}, np.nan, Status.INVALID),
        ({"level": 0.2}, 73.0, Status.IN_BREACH),
        ({"maturity": 0.0}, 100.0, Status.MATURED),
        ({"rates": [0.0583] * 7, "recovery": 1.0}, 100.0, Status.INSENSITIVE),
    ],
)
def test_failures_say_why_and_are_nan(changes, target, status):
    found = psd.implied_volatility(*inputs(**changes), price=target)
    assert found.status == status
    assert found.message == status.message != ""
    assert np.isnan(found.value)


@pytest.mark.slow
def test_par_spread_and_fair_fixed_rate_reprice_the_loan():
    terms = random_terms(20)
    spread = np.asarray(loans.par_spread(*inputs(terms), price=98.5).value)[:, None]
    fixed = np.asarray(loans.fair_fixed_rate(*inputs(terms), price=98.5).value)[:, None]
    assert_close(psd.price(*inputs(terms, rates=terms["rates"] + spread)), 98.5, 1e-13)
    assert_close(psd.price(*inputs(terms, thresholds=[], rates=fixed)), 98.5, 1e-13)
    assert loans.par_spread(*inputs(level=0.2)).status == Status.IN_BREACH


@pytest.mark.slow
@pytest.mark.parametrize("solve", [psd.implied_volatility, loans.par_spread, loans.fair_fixed_rate])
def test_derivatives_through_the_root_match_bumps(solve):
    random = np.random.default_rng(0)
    direction = {name: random.uniform(-0.2, 0.2, np.shape(x)) for name, x in PAPER.items()}

    def at(h):
        moved = {k: np.array(x) + h * direction[k] for k, x in {**PAPER, "level": 0.26}.items()}
        return solve(*inputs(moved), price=100 + 5 * h).value

    slope = jax.jit(jax.grad(at))
    assert slope(0.0) == approx(bumped(at, 0.0), rel=1e-7)
    assert jax.jit(jax.jacfwd(jax.grad(at)))(0.0) == approx(bumped(slope, 0.0), rel=1e-6)


@pytest.mark.slow
def test_a_failure_has_nan_derivatives_and_spares_its_neighbours():
    def volatilities(rate, targets):
        return psd.implied_volatility(*inputs(rate=rate), price=targets).value

    slopes = jax.jit(jax.jacrev(volatilities))(0.0583, jnp.array([100.0, 150.0]))
    expected = bumped(lambda rate: volatilities(rate, 100.0), 0.0583)
    assert_close(slopes, [expected, np.nan], rtol=1e-7, may_be_nan=True)


@pytest.mark.filterwarnings("ignore:psdjax was given float32")
def test_float32():
    with jax.enable_x64(False):
        found = psd.implied_volatility(*inputs())
        assert found.status == Status.OK
        assert float(found.value) == approx(0.11869, abs=1e-5)
