"""Debt that matures."""

import jax
import jax.numpy as jnp
import numpy as np
import polars as pl
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.special import ndtr

import psdjax as psd
from psdjax import Status, perpetual, term
from tests.helpers import ROOT, approx, assert_close, bumped, fully_jit

slow = pytest.mark.slow
USUAL = {"assets": 100.0, "drift": 0.005, "volatility": 0.25, "tax": 0.25, "bankruptcy_loss": 0.3}
USUAL |= {"rate": 0.06, "maturity": 7.0, "principal": 70.0}
USUAL |= {"thresholds": [115.0, 85.0, 65.0], "coupons": [4.6, 5.3, 6.0, 6.7]}


def case(t):
    firm = perpetual.Firm(*(t[x] for x in [*USUAL][:5]))
    debt = perpetual.StepCoupon(t["thresholds"], t["coupons"])
    return debt, firm, t["rate"], t["maturity"], t["principal"]


def terms(**changes):
    return {k: np.asarray(x, float) for k, x in (USUAL | changes).items()}


compiled = fully_jit(lambda t: term.value(*case(t)))


@slow
def test_the_reference():
    for row in pl.read_csv(ROOT / "tests/data/term_debt.csv", infer_schema=False).rows(named=True):
        coupons, thresholds = ((row[x] or "").split("|") for x in ("coupons", "thresholds"))
        lists = {"coupons": (coupons + coupons[-1:] * 3)[:4]}
        lists["thresholds"] = [*filter(None, thresholds), 3, 2, 1][:3]
        found = compiled(terms(**{k: row[k] for k in USUAL} | lists))
        assert found.debt == approx(float(row["expected_debt"]), abs=1e-3)
        assert found.equity == approx(float(row["expected_equity"]), abs=2e-4)
        assert found.default_boundary == approx(float(row["expected_default_boundary"]), abs=0.02)


@slow
def test_a_long_maturity_tends_to_perpetual_debt():
    for assets in (100.0, 41.9, 20.0):  # the second is just above the boundary
        own = terms(maturity=300.0, assets=assets)
        found, lasting = compiled(own), perpetual.value(*case(own)[:3])
        for name in ("debt", "equity", "default_boundary", "credit_spread"):
            assert getattr(found, name) == approx(getattr(lasting, name), abs=5e-3), name


@slow
@settings(max_examples=20)
@given(st.floats(0.1, 0.6), st.floats(0.1, 20), st.floats(40, 130), st.floats(0, 0.08))
def test_no_coupon_and_no_payout_is_mertons_formula(volatility, maturity, principal, rate):
    changes = {"volatility": volatility, "maturity": maturity, "principal": principal}
    found = compiled(terms(**changes, rate=rate, drift=rate, coupons=np.zeros(4)))
    spread, owed = volatility * maturity**0.5, principal * np.exp(-rate * maturity)
    d = np.log(100 / owed) / spread - spread / 2
    debt = owed * ndtr(d) + 70 * ndtr(-d - spread)
    assert found.equity == approx(100 * ndtr(d + spread) - owed * ndtr(d), abs=1e-3)
    assert found.debt == approx(debt, abs=1e-3)
    assert found.default_probability == approx(ndtr(-d), abs=2e-5)
    assert found.credit_spread == approx(np.log(owed / debt) / maturity, abs=1e-5)
    assert not found.boundaries.any()


@slow
def test_the_chance_of_default_and_the_debt_against_a_simulation_of_the_boundary():
    found, random, paths = compiled(terms()), np.random.default_rng(0), 100_000
    times = 7 * (1 - np.linspace(1, 0, 401) ** 2)
    edges = np.log(np.interp(times, [*found.times, 7], [*found.boundaries, 70]))
    logs, alive, paid = np.full(paths, np.log(100)), np.ones(paths), np.zeros(paths)
    for k, years in enumerate(np.diff(times)):
        later = logs + random.normal((0.005 - 0.25**2 / 2) * years, 0.25 * years**0.5, paths)
        room = np.maximum(logs - edges[k], 0) * np.maximum(later - edges[k + 1], 0)
        stays = -np.expm1(-2 * room / (0.25**2 * years))
        tiers = (np.exp(logs)[:, None] <= np.array(USUAL["thresholds"])).sum(1)
        flows = np.array(USUAL["coupons"])[tiers] * years * (1 + stays) / 2
        flows += (1 - stays) * 0.7 * np.exp(edges[k : k + 2].mean())
        paid += alive * flows * np.exp(-0.06 * (times[k] + years / 2))
        logs, alive = later, alive * stays
    assert found.default_probability == approx(1 - alive.mean(), abs=4e-3)
    assert found.debt == approx((paid + alive * 70 * np.exp(-0.42)).mean(), abs=0.15)


@slow
def test_each_derivative_against_a_bump():
    def figures(t):
        found = term.value(*case(t))
        return jnp.stack([found.equity, found.debt, 100 * found.default_probability])

    def plainly(t):
        found = compiled(t)
        return np.array([found.equity, found.debt, 100 * found.default_probability])

    slopes = fully_jit(jax.jacrev(figures))(terms())
    for name, x in terms().items():
        size = x + (0.03 if name == "drift" else 0)
        bump = bumped(
            lambda k, name=name, x=x, size=size: plainly(terms(**{name: x + k * size})), 0, 0.02
        )
        found = np.dot(slopes[name], size)
        assert_close(found[0], bump[0], 3e-4, atol=1e-3, err_msg=name)
        # The other two feel the boundary, and so the mesh. The chance is in per cent.
        assert_close(found[1], bump[1], 5e-3, atol=0.02, err_msg=name)
        assert_close(found[2], bump[2], 0, atol=0.2, err_msg=name)


@slow
def test_a_diffusion_firm_with_a_coupon_of_ones_own_agrees():
    firm = perpetual.DiffusionFirm.constant_elasticity(
        5.5, drift=0.005, volatility=0.25, elasticity=1, tax=0.25, bankruptcy_loss=0.3
    )
    debt = perpetual.Coupon(
        lambda x: jnp.where(x > 115, 4.6, 5.3) + jnp.where(x > 85, 0, 0.7), on="assets"
    )
    found = fully_jit(lambda: term.value(debt, firm, 0.06, 7.0, 70.0))()
    expected = compiled(terms(coupons=[4.6, 5.3, 6.0, 6.0]))
    assert [found.debt, found.equity] == approx([expected.debt, expected.equity], abs=2e-3)
    assert found.default_boundary == approx(0.055 * expected.default_boundary, rel=1e-4)


@slow
def test_the_shift_issues_the_debt_at_par_or_says_that_none_can():
    shift = fully_jit(lambda t: term.coupon_shift(*case(t)))
    found = shift(terms(principal=60.0))
    coupons = np.array(USUAL["coupons"]) + found.value
    assert compiled(terms(principal=60.0, coupons=coupons)).debt == approx(60, abs=1e-5)
    assert shift(terms(principal=99.0)).status == Status.PAST_CAPACITY


@slow
def test_failures_say_so():
    assert compiled(terms(drift=0.07)).status == Status.ILL_POSED
    assert compiled(terms(maturity=-1.0)).status == Status.INVALID
    assert np.isnan(compiled(terms(maturity=-1.0)).debt)


def test_mistakes_are_named():
    debt, firm, *others = case(USUAL)
    with pytest.raises(ValueError, match="depends on the default boundary"):
        term.value(perpetual.RatingCoupon([2.0], [4.0, 5.0]), firm, *others)
    with pytest.raises(ValueError, match="maturity"):
        term.value(debt, firm, rate=0.06, maturity=0.0, principal=70.0)
    with pytest.raises(TypeError, match="FiniteDifference"):
        term.coupon_shift(debt, firm, *others, method=psd.Quadrature())
