"""A firm whose cash flow switches between regimes."""

import jax
import numpy as np
import polars as pl
import pytest

import psdjax as psd
from psdjax import Status
from psdjax.perpetual import Firm, FixedCoupon, RatingCoupon, RegimeFirm, StepCoupon, Tranche, value
from tests.helpers import ROOT, approx, assert_close, bumped

RATE = 0.06
CYCLE = {
    "cash_flow": 5.0,
    "drifts": [0.03, -0.02],
    "volatilities": [0.2, 0.3],
    "switching": [[0, 0.2], [0.5, 0]],
    "tax": 0.25,
    "bankruptcy_losses": [0.25, 0.5],
}
STEPPING = StepCoupon([6.0], [4.5, 5.5])
REFERENCE = pl.read_csv(ROOT / "tests" / "data" / "regime_debt.csv", infer_schema=False)


def cyclical(**changes):
    return RegimeFirm(**CYCLE | changes)


def in_each_regime_for_ever():
    """Return the firms that the regimes would be if there were no switching."""
    drifts = np.array(CYCLE["drifts"])
    return Firm(
        5 / (RATE - drifts), drifts, CYCLE["volatilities"], 0.25, CYCLE["bankruptcy_losses"]
    )


@pytest.mark.slow
@pytest.mark.parametrize("row", REFERENCE.rows(named=True), ids=REFERENCE["coupons"].to_list())
def test_values_and_boundaries_agree_with_sums_of_powers(row):
    row = {name: np.array((x or "").replace("|", " ").split(), float) for name, x in row.items()}
    count = len(row["drifts"])
    terms = {name: row[name] for name in CYCLE} | {x: row[x].item() for x in ("cash_flow", "tax")}
    firm = RegimeFirm(**terms | {"switching": row["switching"].reshape(count, count)})
    claims = value(StepCoupon(row["thresholds"], row["coupons"]), firm, row["rate"].item())
    for name in ("debt", "equity", "default_boundary"):
        assert_close(getattr(claims, name), row[f"expected_{name}"], 0, atol=2e-6)
    assert (abs(claims.debt - row["expected_debt"]) <= claims.error + 1e-7).all()


@pytest.mark.slow
def test_with_no_switching_each_regime_is_a_firm_with_a_closed_form():
    debt, firm = StepCoupon([120.0], [4.5, 5.5], on="assets"), cyclical(switching=np.zeros((2, 2)))
    claims, expected = value(debt, firm, RATE), value(debt, in_each_regime_for_ever(), RATE)
    for name in ("debt", "equity", "assets", "default_assets", "tax_benefit", "credit_spread"):
        assert_close(getattr(claims, name), getattr(expected, name), 1e-6)
    horizons = np.array([1.0, 5.0, 30.0])
    chances = psd.perpetual.default_probability(debt, firm, RATE, horizons)
    exact = psd.perpetual.default_probability(
        debt, in_each_regime_for_ever(), RATE, horizons[:, None]
    )
    assert_close(chances.value, exact.value, 0, atol=1e-4)


@pytest.mark.slow
def test_a_batch_has_a_last_axis_of_regimes_and_a_failed_firm_spares_the_others():
    # The second firm is between its two boundaries, and the third outgrows the rate.
    boundaries = value(STEPPING, cyclical(), RATE).default_boundary
    drifts = [CYCLE["drifts"], CYCLE["drifts"], [0.1, 0.05]]
    firm = cyclical(cash_flow=[5.0, boundaries.mean(), 5.0], drifts=drifts)
    claims = value(STEPPING, firm, RATE)
    assert claims.status.tolist() == [[Status.OK] * 2] * 2 + [[Status.ILL_POSED] * 2]
    assert claims.debt[0, 0] > claims.debt[0, 1]
    failing = int(boundaries.argmax())
    assert claims.equity[1, failing] == 0 < claims.equity[1, 1 - failing]
    kept = 1 - CYCLE["bankruptcy_losses"][failing]
    assert claims.debt[1, failing] == approx(kept * claims.assets[1, failing])
    assert np.isnan(claims.debt[2]).all()


@pytest.mark.slow
def test_first_and_second_derivatives_match_bumps():
    def claims(leaving):
        found = value(STEPPING, cyclical(switching=[[0, leaving], [0.5, 0]]), RATE)
        return found.debt[0] + 10 * found.default_boundary[1]

    def with_curvature(x):
        (own, slope), (_, curvature) = jax.jvp(jax.value_and_grad(claims), (x,), (1.0,))
        return np.array([1, 0, 0.0]) * own + np.array([0, 1, 0.0]) * slope, curvature

    run = jax.jit(with_curvature)
    ((_, slope, _), curvature), by_bumps = run(0.2), bumped(lambda x: run(x)[0], 0.2, 5e-3)
    assert_close([slope, curvature], by_bumps[:2], 1e-4)


@pytest.mark.slow
def test_the_chance_of_default_agrees_with_a_simulation():
    firm, boundaries, paths, steps = cyclical(cash_flow=3.0), np.array([1.5, 1.5]), 100_000, 250
    chance = psd.perpetual.default_probability(STEPPING, firm, RATE, 5.0, default=1.5).value[0]
    random, step = np.random.default_rng(1), 5 / steps
    distance, regime = np.full(paths, np.log(3 / boundaries[0])), np.zeros(paths, int)
    survival = np.ones(paths)
    for _ in range(steps):
        drift, volatility = (np.array(CYCLE[x])[regime] for x in ("drifts", "volatilities"))
        move = (drift - volatility**2 / 2) * step + volatility * step**0.5 * random.normal(
            size=paths
        )
        crossing = 2 * np.maximum(distance, 0) * np.maximum(distance + move, 0)
        survival *= -np.expm1(-crossing / (volatility**2 * step))  # by Brownian bridge
        distance += move
        regime ^= random.random(paths) < np.array([0.2, 0.5])[regime] * step
    assert chance == approx(1 - survival.mean(), abs=4e-3)


@pytest.mark.slow
def test_the_optimal_coupon_and_the_coupon_that_raises_an_amount_are_by_regime():
    firm, alone = cyclical(switching=np.zeros((2, 2))), in_each_regime_for_ever()
    coupons = psd.perpetual.optimal_coupon(firm, RATE).value
    assert_close(coupons, psd.perpetual.optimal_coupon(alone, RATE).value, 1e-5)
    shifts = psd.perpetual.coupon_shift(FixedCoupon(0.0), firm, RATE, 30.0).value
    assert_close(
        shifts, psd.perpetual.coupon_shift(FixedCoupon(0.0), alone, RATE, 30.0).value, 1e-6
    )


@pytest.mark.slow
def test_tranches_add_up_when_a_switch_can_bring_on_default_deep_below_the_boundary():
    firm = cyclical(
        drifts=[0.04, -0.08], switching=[[0, 0.1], [0.1, 0]], bankruptcy_losses=[0.1] * 2
    )
    tranches = [Tranche(FixedCoupon(1.5), 22.0, 1), Tranche(FixedCoupon(3.5), 40.0, 2)]
    issues = psd.perpetual.value_tranches(tranches, firm, RATE)
    assert_close(sum(issues.values), issues.total.debt, 1e-7)
    assert (issues.credit_spreads[0] < issues.credit_spreads[1]).all()


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"volatilities": [0.2]}, "2 drifts, but 1 volatilities"),
        ({"switching": [0.2, 0.5]}, "switching of 2 by 2"),
        ({"switching": [[0, -0.2], [0.5, 0]]}, r"switching\[0, 1\] must be zero or more"),
    ],
)
def test_a_firm_that_is_not_consistent_is_refused(changes, message):
    with pytest.raises(ValueError, match=message):
        cyclical(**changes)


def test_what_needs_one_boundary_refuses_regimes():
    with pytest.raises(ValueError, match="has one for each regime"):
        value(RatingCoupon([2.0], [4.0, 5.0]), cyclical(), RATE)
    with pytest.raises(ValueError, match="cannot have a maturity"):
        value(STEPPING, cyclical(), RATE, maturity=5.0)
    with pytest.raises(TypeError, match="not a RegimeFirm"):
        psd.term.value(STEPPING, cyclical(), RATE, 5.0, 60.0)


@pytest.mark.slow
def test_a_boundary_of_cash_flow_does_not_depend_on_which_side_of_it_the_firm_is():
    debt = psd.perpetual.LinearCoupon(20.0, 0.1, on="assets")
    claims = value(debt, cyclical(cash_flow=[5.5, 7.0]), RATE, default="cash_flow")
    assert claims.default_boundary[0, 0] < 5.5 < claims.default_boundary[0, 1]
    assert_close(claims.default_boundary[0], claims.default_boundary[1], 1e-9)
