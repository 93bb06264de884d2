import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import special

from psdjax import FiniteDifference, Status, perpetual
from psdjax.perpetual import (
    Coupon,
    DiffusionFirm,
    FixedCoupon,
    LinearCoupon,
    RatingCoupon,
    StepCoupon,
)
from tests.helpers import approx, assert_close, bumped
from tests.perpetual.cases import RATE, STEPS, firm, headline

pytestmark = pytest.mark.slow


def value(*args, **options):
    """`perpetual.value`, compiled quickly."""
    return jax.jit(lambda args: perpetual.value(*args, **options))(args)


ENGINE = FiniteDifference()
COSTS = {"tax": 0.2, "bankruptcy_loss": 0.3}
REVERTING = DiffusionFirm.mean_reverting(5, mean=5, speed=0.1, volatility=1.5, **COSTS)
ELASTIC = DiffusionFirm.constant_elasticity(5, drift=0.01, volatility=0.6, elasticity=0.5, **COSTS)
LOGISTIC = DiffusionFirm(5, lambda x: 0.02 * (6 - x) * x, lambda x: 0.3 * x, **COSTS)
LOG_REVERTING = DiffusionFirm(5, lambda x: 0.1 * jnp.log(6 / x) * x, lambda x: 0.3 * x, **COSTS)


# Computed apart from psdjax, by Riccati sweeps and by Chebyshev collocation, which agree to 1e-9.
@pytest.mark.parametrize(
    ("company", "debt", "expected"),
    [
        (
            REVERTING,
            StepCoupon([[4, 2]] * 2, [[5, 5, 5], [4.5, 5, 6]]),
            [
                [-0.47166601, 24.229824, 85.744379, 63.522227, 100],
                [-0.37822314, 27.784223, 80.867665, 64.145179, 100],
            ],
        ),
        (LOGISTIC, FixedCoupon(4), [1.09379136, 29.303611, 70.607621, 50.326405, 90.435100]),
        (
            LOG_REVERTING,
            StepCoupon([90, 80], [4.5, 5, 6], on="assets"),
            [1.54484031, 26.313762, 80.383401, 71.118978, 100.194433],
        ),
        (
            ELASTIC,
            StepCoupon([4, 2.5], [[4, 4, 4], [3.5, 4, 5]]),
            [
                [0.53980020, 74.146339, 61.635080, 13.495005, 125],
                [0.69338820, 77.041721, 57.278535, 17.334705, 125],
            ],
        ),
    ],
)
def test_general_diffusions(company, debt, expected):
    claims = perpetual.value(debt, company, 0.05)
    assert (claims.status == Status.OK).all()
    found = np.stack([*headline(claims), claims.default_assets, claims.assets], axis=-1)
    assert_close(found, expected, rtol=1e-6)


def test_the_engine_matches_the_closed_form_on_random_firms_and_coupons():
    random, size = np.random.default_rng(0), 300
    rate, money = random.uniform(0.02, 0.1, size), 10 ** random.uniform(-4, 8, size)
    firms = firm(
        assets=100 * money,
        drift=rate - random.uniform(0.005, 0.08, size),
        volatility=random.uniform(0.08, 0.6, size),
    )
    coupons = (money * rate)[:, None] * (
        random.uniform(5, 70, (size, 1)) + np.cumsum(random.uniform(-1, 12, (size, 4)), 1)
    )
    debt = StepCoupon(
        money[:, None] * np.sort(random.uniform(10, 200, (size, 3)))[:, ::-1], coupons
    )
    debt += LinearCoupon(20 * rate * money, random.uniform(0, 0.3, size) * rate, floor=0)
    exact, found = (perpetual.value(debt, firms, rate, method=m) for m in (None, ENGINE))
    assert (found.status == Status.OK).all()
    assert_close(headline(found), headline(exact), rtol=1e-6)
    assert (abs(found.debt - exact.debt) <= found.error + 1e-10 * exact.debt).all()


def test_any_function_with_its_jumps_found_and_differentiated():
    def claims(h, as_function):
        threshold, slope = 80 + 10 * h, 0.02 + h / 100
        debt = StepCoupon([threshold], [0, 1]) + LinearCoupon(6, slope, floor=2)
        if as_function:
            debt = Coupon(lambda x: jnp.where(x < threshold, 1, 0) + jnp.clip(6 - slope * x, 2))
        found = jnp.stack(headline(perpetual.value(debt, firm(volatility=0.25 + h), RATE)))
        return found, found

    found, exact = (
        jax.jit(jax.jacrev(lambda h, f=f: claims(h, f), has_aux=True))(0.0) for f in (True, False)
    )
    assert_close(found, exact, rtol=1e-6)


def test_a_jump_that_cannot_be_found_is_reported():
    debt = Coupon(lambda x: 6.0 - jnp.floor(jnp.tanh(x / 150) * 4))
    claims = value(debt, firm(), RATE)
    assert claims.status == Status.INACCURATE
    assert np.isnan(claims.debt)


def test_derivatives_in_what_the_functions_close_over_and_in_asset_thresholds():
    def at(h):
        company = DiffusionFirm(
            5 + h, lambda x: (0.1 + h / 5) * jnp.log(6 / x) * x, lambda x: (0.3 - h) * x, **COSTS
        )
        debt = StepCoupon([90 + 20 * h, 80], [4.5, 5, 6 + h], on="assets")
        found = jnp.stack(headline(perpetual.value(debt, company, 0.05 + h / 50)))
        return found, found

    both = jax.jit(jax.jacrev(at, has_aux=True))
    assert_close(both(0.0)[0], bumped(lambda h: both(h)[1], 0.0, 2e-3), rtol=2e-5)


def test_a_general_performance_measure_is_a_fixed_point():
    measure = Coupon(lambda x, boundary: jnp.where(x < 1.6 * boundary, 6.0, 4.0), circular=True)
    exact = value(RatingCoupon([1.6], [4, 6]), firm(), RATE)
    found = value(measure, firm(), RATE)
    assert found.status == Status.OK
    assert headline(found) == approx(headline(exact), rel=1e-6)


@pytest.mark.parametrize("variant", [{"maturity": 5.0}, {"default": "cash_flow"}])
def test_variants_under_a_diffusion_that_is_geometric(variant):
    company = DiffusionFirm.constant_elasticity(
        6, drift=0.02, volatility=0.25, elasticity=1, tax=0.35, bankruptcy_loss=0.25
    )
    debt = StepCoupon(**STEPS, on="assets")
    found, exact = (value(debt, x, RATE, **variant) for x in (company, firm(assets=150)))
    assert [found.default_assets, found.equity, found.debt] == approx(headline(exact), rel=1e-6)


def test_default_probability_of_a_reverting_cash_flow():
    # To its own mean, an Ornstein-Uhlenbeck process is a Brownian motion on another clock.
    company = DiffusionFirm.mean_reverting(5, mean=2, speed=0.1, volatility=1.5, **COSTS)
    years = np.array([0.01, 1, 5, 30])
    found = perpetual.default_probability(FixedCoupon(3), company, 0.05, years, default=2.0)
    exact = 2 * special.ndtr(-3 / (1.5 * np.sqrt(np.expm1(0.2 * years) / 0.2)))
    assert_close(found.value, exact, atol=1e-6)


def test_growth_above_the_rate_no_debt_and_default_today():
    company = DiffusionFirm.constant_elasticity(
        5, drift=[0.06, 0.01], volatility=0.6, elasticity=0.5, **COSTS
    )
    solve = jax.jit(perpetual.value)
    never = solve(StepCoupon([4, 2.5], [[0, 0, 0]] * 2), company, 0.05)
    assert never.status.tolist() == [Status.ILL_POSED, Status.OK]
    assert [x[1] for x in headline(never)] == approx([-np.inf, 125, 0], abs=1e-7)
    today = solve(StepCoupon([4, 2.5], [[50, 50, 50]] * 2), company, 0.05)
    assert [today.equity[1], today.debt[1]] == approx([0, 0.7 * 125], abs=1e-7)


def test_a_function_is_read_again_when_a_global_has_changed():
    settings = {"coupon": 4.0}

    def coupon(x):
        return settings["coupon"]

    first = jax.tree.structure(Coupon(coupon))
    assert first == jax.tree.structure(Coupon(coupon))
    settings["coupon"] = 5.0
    assert first != jax.tree.structure(Coupon(coupon))
