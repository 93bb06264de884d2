import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import psdjax as psd
from psdjax import Status, perpetual
from psdjax.perpetual import FixedCoupon, LinearCoupon, RatingCoupon, StepCoupon
from tests.helpers import approx, assert_close, bumped
from tests.perpetual.cases import RATE, STEPS, firm, headline


@pytest.mark.slow
@pytest.mark.parametrize(
    ("debt", "expected"),
    [
        (StepCoupon(**STEPS), [38.095660, 51.485066, 65.360178]),
        (StepCoupon([120, 80, 20], STEPS["coupons"]), [33.394599]),
        (LinearCoupon(6, 0.02), [26.931958, 73.436999, 36.565613]),
        (LinearCoupon(6, 0.02, floor=0), [28.042062, 65.001025, 49.141102]),
    ],
)
def test_figures_computed_apart_from_psdjax(debt, expected):
    claims = perpetual.value(debt, firm(), RATE)
    assert (claims.status, claims.error) == (Status.OK, 0)
    assert headline(claims)[: len(expected)] == approx(expected, abs=5e-7)


def test_lelands_base_case():
    # Leland (1994): a coupon of 6.50 is optimal, with default at 52.8 and leverage of 75%.
    base = firm(drift=0.06 - 1e-9, volatility=0.2, bankruptcy_loss=0.5)
    coupon = perpetual.optimal_coupon(base, RATE).value
    claims = perpetual.value(FixedCoupon(coupon), base, RATE)
    found = [coupon, claims.default_boundary, 100 * claims.leverage, 1e4 * claims.credit_spread]
    assert found == approx([6.50, 52.8, 75, 75], rel=0.005)


@pytest.mark.slow
@given(
    st.lists(st.floats(0, 9), min_size=4, max_size=4), st.floats(0.1, 0.5), st.floats(-0.03, 0.05)
)
def test_no_other_boundary_suits_the_shareholders_better(coupons, volatility, drift):
    debt, rich = (
        StepCoupon([90, 60, 30], coupons),
        firm(assets=400, volatility=volatility, drift=drift),
    )
    best = perpetual.value(debt, rich, RATE)
    others = perpetual.value(debt, rich, RATE, default=np.linspace(0.01, 200, 1000))
    assert best.status == Status.OK
    assert others.equity.max() <= best.equity + 1e-10
    assert best.debt + best.equity == approx(400 + best.tax_benefit - best.bankruptcy_cost)


def test_default_today_and_never():
    claims = perpetual.value(FixedCoupon([40.0, 0.0]), firm(), RATE)
    assert np.array(headline(claims))[1:].tolist() == [[0, 100], [75, 0]]
    assert claims.default_boundary[1] == 0
    assert perpetual.default_probability(
        FixedCoupon([40.0, 0.0]), firm(), RATE, 5
    ).value.tolist() == [1, 0]


def test_default_probability():
    found = perpetual.default_probability(FixedCoupon(4), firm(), RATE, [0, 2], default=100 / 1.5)
    assert found.value.tolist() == approx([0, 0.2702], abs=5e-5)


def test_obligations_add_and_measures_convert():
    whole = perpetual.value(StepCoupon(**STEPS), firm(), RATE)
    parts = [
        FixedCoupon(4),
        StepCoupon([120, 55], [0, 1, 3]),
        StepCoupon([80 * 0.04], [0, 1], on="cash_flow"),
    ]
    assert headline(perpetual.value(sum(parts), firm(), RATE)) == approx(headline(whole), rel=1e-12)


def test_default_on_a_shortfall_of_cash_flow():
    # Cash flow is 4% of assets. It covers 0.65 × 4 down to 65, unless the coupon steps up first.
    debt = StepCoupon([[50.0], [70.0], [80.0]], [[4, 6], [4, 6], [4, 4.5]])
    claims = perpetual.value(debt, firm(), RATE, default="cash_flow")
    assert claims.default_boundary.tolist() == approx([65, 70, 0.65 * 4.5 / 0.04], rel=1e-12)


def test_finite_maturity_against_leland_1998():
    coupon, principal, retired, x = 4.0, 60.0, 0.2, firm()
    (y,), (z,) = x.powers(jnp.float64(RATE))[:1], x.powers(jnp.float64(RATE + retired))[:1]
    riskless = (coupon + retired * principal) / (RATE + retired)
    boundary = (riskless * z - 0.35 * coupon * y / RATE) / (1 + 0.25 * y + 0.75 * z)
    debt = riskless + (0.75 * boundary - riskless) * (boundary / 100) ** z
    claims = perpetual.value(FixedCoupon(coupon), x, RATE, maturity=5, principal=principal)
    assert [claims.default_boundary, claims.debt] == approx([boundary, debt], rel=1e-11)


@pytest.mark.slow
def test_finite_maturity_at_par_and_in_the_limit():
    debt = StepCoupon(**STEPS)
    at_par = perpetual.value(debt, firm(), RATE, maturity=[5, 1e10])
    assert (at_par.status == Status.OK).all()
    again = perpetual.value(debt, firm(), RATE, maturity=[5, 1e10], principal=at_par.debt)
    assert_close(headline(again), headline(at_par), rtol=1e-10)
    assert np.array(headline(at_par))[:, 1] == approx([38.095660, 51.485066, 65.360178], abs=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize(
    "debt_at",
    [
        lambda h: StepCoupon(np.array([120.0, 80, 20]) + 30 * h, np.array([4.0, 5, 6, 8]) - 2 * h),
        lambda h: (
            LinearCoupon(6 + h, 0.02 + h / 50, floor=1 + h) + RatingCoupon([2 + h], [0, 1 + h])
        ),
    ],
)
def test_first_and_second_derivatives_match_bumps(debt_at):
    def at(h):
        moved = firm(assets=100 + 20 * h, drift=0.02 + h / 20, volatility=0.25 - h, tax=0.35 + h)
        return jnp.stack(headline(perpetual.value(debt_at(h), moved, RATE + h / 10)))

    slope = jax.jit(jax.jacrev(at))
    assert_close(slope(0.0), bumped(at, 0.0), rtol=1e-7)
    assert_close(jax.jit(jax.jacfwd(jax.jacrev(at)))(0.0), bumped(slope, 0.0), rtol=1e-6)


def test_failures_are_nan_with_a_status_and_spare_their_neighbours():
    def equity(coupon, volatility):
        firms = firm(drift=[0.02, 0.07, 0.02], volatility=volatility)
        claims = perpetual.value(FixedCoupon(coupon), firms, RATE)
        return claims.equity, claims.status

    slopes, status = jax.jit(jax.jacrev(equity, has_aux=True))(4.0, jnp.array([0.25, 0.25, -1]))
    assert status.tolist() == [Status.OK, Status.ILL_POSED, Status.INVALID]
    expected = bumped(lambda c: perpetual.value(FixedCoupon(c), firm(), RATE).equity, 4.0)
    assert_close(slopes, [expected, np.nan, np.nan], rtol=1e-8, may_be_nan=True)


def test_a_firm_that_would_live_on_below_its_boundary_is_not_called_dead():
    relief = StepCoupon([90, 60, 30], [40, 40, 0.1, 0.1])
    assert perpetual.value(relief, firm(assets=50), RATE).status == Status.SEVERAL_REGIONS


@pytest.mark.slow
def test_blockwise_and_broadcasting():
    firms = firm(volatility=np.linspace(0.1, 0.4, 5), assets=[[100], [150]])
    plain = perpetual.value(StepCoupon(**STEPS), firms, RATE)
    tuned = psd.blockwise(perpetual.value, block_size=4)(StepCoupon(**STEPS), firms, RATE)
    assert plain.debt.shape == (2, 5)
    assert_close(tuned.debt, plain.debt, rtol=1e-12)


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: firm(tax=1.0), "tax must be"),
        (lambda: StepCoupon([80, 120], [4, 5, 6]), "no higher than"),
        (lambda: StepCoupon([120, 80], [4, 5]), "need 3 coupons"),
        (lambda: RatingCoupon([0.5], [4, 5]), "at least 1"),
        (lambda: RatingCoupon([2], [5, 4]), "at least the one before"),
        (lambda: perpetual.value(FixedCoupon(4), firm(), RATE, principal=50), "has a maturity"),
        (lambda: perpetual.value(FixedCoupon(4), firm(), RATE, default="soon"), "default must be"),
        (lambda: perpetual.Coupon(lambda x: 1 if x < 2 else 0), "jnp.where"),
    ],
)
def test_nonsense_is_refused(build, message):
    with pytest.raises((ValueError, TypeError), match=message):
        build()


def test_a_shortfall_on_a_step_moves_with_it_beside_a_rating_coupon():
    def boundary(threshold):
        debt = RatingCoupon([1.5], [0.5, 1.0]) + StepCoupon([threshold], [1.0, 6.0])
        return perpetual.value(debt, firm(), RATE, default="cash_flow").default_boundary

    assert list(jax.jit(jax.value_and_grad(boundary))(70.0)) == approx([70, 1])
