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
from benchmarks.puts import by_integral_equation, exactly, in_quantlib, random_puts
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


INTEGRAL, DIFFERENCES = term.IntegralEquation(), psd.FiniteDifference()
compiled, on_the_engine = (
    fully_jit(lambda t, x=x: term.value(*case(t), method=x)) for x in (INTEGRAL, DIFFERENCES)
)
by_each_method = pytest.mark.parametrize(
    "compiled", [compiled, on_the_engine], ids=["integral", "differences"]
)


@slow
@by_each_method
def test_the_reference(compiled):
    for row in pl.read_csv(ROOT / "tests/data/term_debt.csv", infer_schema=False).rows(named=True):
        coupons, thresholds = ((row[x] or "").split("|") for x in ("coupons", "thresholds"))
        lists = {"coupons": (coupons + coupons[-1:] * 3)[:4]}
        lists["thresholds"] = [*filter(None, thresholds), 3, 2, 1][:3]
        found = compiled(terms(**{k: row[k] for k in USUAL} | lists))
        assert found.debt == approx(float(row["expected_debt"]), abs=1e-3)
        assert found.equity == approx(float(row["expected_equity"]), abs=2e-4)
        assert found.default_boundary == approx(float(row["expected_default_boundary"]), abs=0.02)


@slow
@by_each_method
def test_a_long_maturity_tends_to_perpetual_debt(compiled):
    for assets in (100.0, 41.9, 20.0):  # the second is just above the boundary
        own = terms(maturity=300.0, assets=assets)
        found, lasting = compiled(own), perpetual.value(*case(own)[:3])
        for name in ("debt", "equity", "default_boundary", "credit_spread"):
            assert getattr(found, name) == approx(getattr(lasting, name), abs=5e-3), name


@slow
@by_each_method
@settings(max_examples=20)
@given(st.floats(0.1, 0.6), st.floats(0.1, 20), st.floats(40, 130), st.floats(0, 0.08))
def test_no_coupon_and_no_payout_is_mertons_formula(
    compiled, volatility, maturity, principal, rate
):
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
@pytest.mark.parametrize("method", [INTEGRAL, DIFFERENCES], ids=["integral", "differences"])
def test_each_derivative_against_a_bump(method):
    def figures(t):
        found = term.value(*case(t), method=method)
        return jnp.stack([found.equity, found.debt, 100 * found.default_probability])

    def plainly(t):
        found = (compiled if method is INTEGRAL else on_the_engine)(t)
        return np.array([found.equity, found.debt, 100 * found.default_probability])

    slopes = fully_jit(jax.jacrev(figures))(terms())
    for name, x in terms().items():
        size = x + (0.03 if name == "drift" else 0)
        bump = bumped(
            lambda k, name=name, x=x, size=size: plainly(terms(**{name: x + k * size})), 0, 0.02
        )
        found = np.dot(slopes[name], size)
        assert_close(found[0], bump[0], 3e-4, atol=1e-3, err_msg=name)
        if method is INTEGRAL:
            assert_close(found[1], bump[1], 1e-3, atol=1e-3, err_msg=name)
            assert_close(found[2], bump[2], 1e-3, atol=0.03, err_msg=name)
        # On the engine the other two feel the mesh. The chance is in per cent.
        assert_close(found[1], bump[1], 5e-3, atol=0.02, err_msg=name)
        assert_close(found[2], bump[2], 0, atol=0.2, err_msg=name)


@slow
def test_second_derivatives_are_smooth_and_agree_with_a_wide_bump():
    def debt(volatility, shift, steps):
        coupons = shift + steps * np.array([0, 0.7, 1.4, 2.1])
        own = terms() | {"volatility": volatility, "coupons": coupons}
        return term.value(*case(own), method=INTEGRAL).debt

    with_curvature = jax.jit(
        lambda x, *rest: jax.jvp(jax.value_and_grad(lambda x: debt(x, *rest)), (x,), (1.0,))
    )
    for steps in (0.0, 1.0):  # with steps, the boundary crosses the threshold at 65
        for shift in (4.40, 4.45, 4.50, 4.55):
            (low, _), _ = with_curvature(0.24, shift, steps)
            (high, _), _ = with_curvature(0.26, shift, steps)
            (middle, _), (_, curvature) = with_curvature(0.25, shift, steps)
            assert curvature == approx((low - 2 * middle + high) / 0.01**2, rel=0.05)


@slow
def test_a_linear_coupon_with_a_floor_agrees_with_the_engine():
    debt, (_, firm, *others) = perpetual.LinearCoupon(7.0, 0.03, floor=3.5), case(USUAL)
    one, other = (term.value(debt, firm, *others, method=x) for x in (INTEGRAL, DIFFERENCES))
    for name in ("debt", "equity", "default_probability", "credit_spread", "times"):
        assert getattr(one, name) == approx(getattr(other, name), abs=2e-3), name
    assert one.boundaries[:-4] == approx(other.boundaries[:-4], abs=0.05)


@slow
def test_an_american_put_against_quantlib():
    puts = random_puts(20)
    expected = [in_quantlib(put, exactly) for put in puts]
    assert_close(jax.jit(jax.vmap(by_integral_equation))(puts), expected, 0, atol=1e-5)


@slow
def test_the_engine_takes_the_firms_that_the_integral_equation_cannot():
    # The second coupon falls in distress, and the third firm has no principal to repay.
    coupons = np.array([USUAL["coupons"], [6.0, 5.5, 5.0, 4.5], USUAL["coupons"]])
    batch = terms(coupons=coupons, principal=[70.0, 70.0, 0.0])
    alone, engine = (term.value(*case(batch), method=x) for x in (INTEGRAL, DIFFERENCES))
    assert alone.status[:2].tolist() == [Status.OK, Status.SEVERAL_REGIONS]
    expected = np.where(alone.status == Status.OK, alone.debt, engine.debt)
    assert_close(term.value(*case(batch)).debt, expected, 1e-12)

    def total(volatility):
        debts = term.value(*case(batch | {"volatility": volatility})).debt
        return debts.sum(), debts

    slope, debts = jax.jit(jax.grad(total, has_aux=True))(0.25)
    assert_close(debts, expected, 1e-9)
    assert slope == approx(bumped(lambda x: total(x)[0], 0.25, 5e-3), rel=5e-3)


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
@pytest.mark.parametrize(("method", "compiled"), [(None, compiled), (DIFFERENCES, on_the_engine)])
def test_the_shift_issues_the_debt_at_par_or_says_that_none_can(method, compiled):
    def shift(t):
        return term.coupon_shift(*case(t), method=method)

    found = shift(terms(principal=60.0))
    coupons = np.array(USUAL["coupons"]) + found.value
    assert compiled(terms(principal=60.0, coupons=coupons)).debt == approx(60, abs=1e-5)
    assert shift(terms(principal=99.0)).status == Status.PAST_CAPACITY


@slow
@by_each_method
def test_failures_say_so(compiled):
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
    with pytest.raises(ValueError, match="The integral equation needs"):
        term.value(perpetual.Coupon(jnp.sqrt), firm, *others, method=INTEGRAL)
