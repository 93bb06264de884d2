import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import assume, given
from hypothesis import strategies as st

from psdjax import Status, perpetual
from psdjax.perpetual import FixedCoupon, RatingCoupon, StepCoupon, value
from tests.helpers import approx, assert_close, bumped
from tests.perpetual.cases import RATE, STEPS, firm

MARKET = {
    "cash_flow": 5,
    "volatility": 0.2,
    "low_drift": 0.0,
    "high_drift": 0.02,
    "rate": 0.05,
    "amount": 50,
    "bankruptcy_loss": 0.5,
}
CUTOFFS = [0.0005, 0.0015, 0.004, 0.0125, 0.04, 0.12]


def figure_3():
    untaxed = firm(tax=0)
    return RatingCoupon(
        perpetual.rating_ratios(CUTOFFS, untaxed).value, np.linspace(6.4, 7.4, 7)
    ), untaxed


def test_rating_ratios_have_their_default_probabilities():
    rated, untaxed = figure_3()
    found = perpetual.default_probability(
        FixedCoupon(1), untaxed, RATE, 1, default=100 / rated.ratios
    )
    assert_close(found.value, CUTOFFS, rtol=1e-11)


@pytest.mark.slow
def test_the_credit_cliff_climbs_from_the_unresponsive_agency_to_the_accurate_one():
    rated, untaxed = figure_3()
    path = perpetual.credit_cliff(rated, untaxed, RATE, rounds=12).value
    assert path[:4].tolist() == approx([58.560, 63.884, 64.337, 64.372], abs=5e-4)
    assert value(rated.frozen(path[0]), untaxed, RATE).default_boundary == approx(path[1])
    assert value(rated, untaxed, RATE).default_boundary == approx(path[-1], rel=1e-11)


def test_the_optimal_coupon_is_the_top_of_the_firms_value():
    best = perpetual.optimal_coupon(firm(tax=[0.35, 0]), RATE).value
    assert bumped(lambda c: value(FixedCoupon(c), firm(), RATE).firm, best[0]) == approx(
        0, abs=1e-8
    )
    assert best[1] == 0


@pytest.mark.slow
def test_the_optimal_coupon_under_a_diffusion():
    company = perpetual.DiffusionFirm.constant_elasticity(
        4, drift=0.02, volatility=0.25, elasticity=1, tax=0.35, bankruptcy_loss=0.25
    )
    found = jax.jit(perpetual.optimal_coupon)(company, RATE)
    assert found.value == approx(perpetual.optimal_coupon(firm(), RATE).value, rel=1e-6)


@pytest.mark.slow
def test_a_shift_takes_the_lower_root_and_knows_the_debt_capacity():
    debt, shifts = StepCoupon(**STEPS), np.linspace(-5, 15, 20001)
    curve = value(debt.shifted(shifts), firm(), RATE).debt
    amounts = np.array([5, 60, 80, curve.max() - 1e-4, curve.max() + 1e-4])
    found = perpetual.coupon_shift(debt, firm(), RATE, amounts)
    assert found.status.tolist() == [Status.OK] * 4 + [Status.PAST_CAPACITY]
    assert (found.value[:4] < shifts[curve.argmax()]).all()
    assert_close(value(debt.shifted(found.value[:4]), firm(), RATE).debt, amounts[:4], 1e-12)


rises = st.lists(st.floats(0.05, 1), min_size=2, max_size=2)
firms = st.builds(
    dict,
    volatility=st.floats(0.15, 0.4),
    drift=st.floats(-0.01, 0.04),
    tax=st.floats(0, 0.4),
    bankruptcy_loss=st.floats(0.1, 0.6),
)


@pytest.mark.slow
@pytest.mark.parametrize(
    "kind",
    [lambda c: StepCoupon([130, 70], c), lambda c: RatingCoupon([2.5, 1.4], c)],
    ids=["theorem 2", "theorem 3"],
)
@given(terms=firms, base=st.floats(0.5, 3), steep=rises, share=st.floats(0, 0.9))
def test_more_risk_compensating_debt_is_less_efficient(kind, terms, base, steep, share):
    company = firm(**terms)
    steps = np.cumsum([0, *steep])
    found = perpetual.compare(kind(base + steps), kind(base + share * steps), company, RATE)
    assume(value(kind(base + steps - 0.01), company, RATE).debt < found.first.debt)  # Condition 1
    assert found.second.debt == approx(found.first.debt, rel=1e-11)
    assert found.equity_loss > 0
    assert found.first.default_boundary > found.second.default_boundary


@pytest.mark.slow
def test_screening_with_weight_on_the_market_and_its_derivatives():
    def contract(h):
        menu = perpetual.screening(**{**MARKET, "amount": 50 + 10 * h}, market_weight=0.1 + h)
        return jnp.stack([menu.fixed.coupon, menu.sensitive.intercept, menu.sensitive.slope]), menu

    slopes, menu = jax.jit(jax.jacrev(contract, has_aux=True))(0.0)
    assert_close(slopes, bumped(lambda h: contract(h)[0], 0.0), rtol=1e-7)
    assert menu.low_slack == approx(0, abs=1e-10)
    assert menu.high_slack > 0
    assert menu.sensitive.slope > 0.00506  # steeper than when the manager ignores the market


@pytest.mark.parametrize(
    ("changes", "status"),
    [
        ({"market_weight": 1.0, "bankruptcy_loss": 0}, Status.NO_EQUILIBRIUM),
        ({"amount": 90}, Status.PAST_CAPACITY),
        ({"high_drift": 0.06}, Status.ILL_POSED),
    ],
)
def test_screening_that_fails(changes, status):
    menu = perpetual.screening(**{**MARKET, **changes})
    assert menu.status == status
    assert np.isnan(menu.fixed.coupon)


@pytest.mark.slow
def test_theorem_4():
    least = (500 / 3 - 100) / (500 / 3 - 50)  # condition (18), on φ
    weights = 1 - least + np.array([-1e-6, 1e-6])
    menu = perpetual.screening(
        **{**MARKET, "bankruptcy_loss": 0}, market_weight=weights, contract="deterrent"
    )
    assert menu.status.tolist() == [Status.OK, Status.NO_EQUILIBRIUM]
    assert [menu.sensitive.intercept[0], menu.sensitive.slope[0]] == approx(
        [54.317433, 0.14490486], rel=1e-7
    )
