import jax
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import psdjax as psd
from psdjax import Status, agency
from tests.agency.cases import BASE, REFERENCE, TERMS, by_shooting, model, random_terms
from tests.helpers import approx, bumped, fully_jit

FIGURES = {
    "payout_boundary": "W1",
    "distress_boundary": "W_tilde",
    "initial_promise": "W0",
    "initial_value": "b0",
    "monitoring_value": "M",
}


def figures(contract):
    return np.stack([getattr(contract, name) for name in FIGURES], axis=-1)


def eight(**changes):
    """A batch of the reference's size, which is compiled already."""
    return agency.Model(**{k: np.broadcast_to(v, 8) for k, v in (BASE | changes).items()})


def test_the_reference_models_with_and_without_monitoring_in_one_batch():
    contract = agency.solve(agency.Model(**TERMS))
    expected = REFERENCE[[*FIGURES.values()]].to_numpy()
    known = ~np.isnan(expected)
    assert figures(contract)[known] == pytest.approx(expected[known], rel=1e-8)
    assert contract.uses_monitoring.tolist() == REFERENCE["monitoring_used"].cast(bool).to_list()
    floor = TERMS["outside_option"]
    values = contract.value(floor + np.outer([0.1, 0.5], contract.payout_boundary - floor))
    assert pytest.approx(REFERENCE["b_at_10pct", "b_at_50pct"].to_numpy(), rel=1e-8) == values.T


@pytest.mark.slow
def test_a_thousand_random_models_converge_from_cold_and_agree_with_shooting():
    terms = random_terms(1000)
    contract = fully_jit(agency.solve)(agency.Model(**terms))
    assert not contract.status.any()
    assert 300 < contract.uses_monitoring.sum() < 700
    rows = [*range(15), *np.argsort(-contract.error * terms["rate"])[:5].tolist()]
    expected = [by_shooting(*(values[row] for values in terms.values())) for row in rows]
    assert figures(contract)[rows] == pytest.approx(np.array(expected), rel=1e-6)


@given(st.floats(0.001, 1000), st.floats(0, 10), st.floats(0, 60))
def test_monitoring_is_used_just_when_condition_4_holds_and_then_adds_value(rate, cost, salvage):
    rates = np.where(np.arange(8) > 0, rate, 0)
    both = agency.solve(eight(search_rate=rates, search_cost=cost, liquidation=salvage))
    assert not both.status.any()
    assert both.uses_monitoring[1] == (cost / rate < both.monitoring_value[0] - salvage)
    assert both.initial_value[1] >= both.initial_value[0] * (1 - 1e-9)
    assert both.distress_boundary[1] < both.initial_promise[1]


def test_the_threshold_is_u_shaped_in_the_search_rate():
    rates = np.array([0.03, 0.1, 0.23, 0.246, 0.26, 1, 5, 1000])
    s = agency.capital_structure(agency.solve(eight(search_rate=rates)))
    shares = np.asarray(s.distress_threshold / s.credit_limit)
    assert shares[[0, 3, 6, 7]] == pytest.approx([1, 0.7619, 0.857, 0.982], abs=5e-4)
    assert shares.argmin() == 3


def test_the_unit_of_money_does_not_matter():
    units = np.logspace(-9, 12, 8)
    in_money = ("cash_flow", "volatility", "liquidation", "search_cost", "monitoring_cost")
    scaled = figures(agency.solve(eight(**{name: BASE[name] * units for name in in_money})))
    assert scaled / units[:, None] == pytest.approx(np.tile(scaled[3], (8, 1)), rel=1e-11)


def test_the_value_beyond_both_ends():
    contract = agency.solve(eight())
    top = contract.payout_boundary
    below, floor, paying, beyond = contract.value(np.stack([0 * top - 1, 0 * top, top, top + 3]))
    assert np.isnan(below).all()
    assert [floor[0], paying[0] - beyond[0]] == approx([25, 3])
    assert 0.1 * paying[0] + 0.15 * top[0] == approx(10, rel=1e-10)


@pytest.mark.slow
def test_comparative_statics_match_bumps():
    # The last has no interior peak, so a new manager starts at the outside option.
    terms = {
        name: np.append(values[[0, 1, 2, 3, 4, 1, 2]], BASE[name]) for name, values in TERMS.items()
    }
    terms["volatility"][-1], terms["liquidation"][-1], terms["search_rate"][5:7] = 25, 80, 0.01
    terms["diversion"] *= 0.9
    terms["outside_option"] += 0.1
    statics = agency.comparative_statics(agency.Model(**terms))
    assert agency.solve(agency.Model(**terms)).initial_promise[-1] == 0.1

    for name in terms:

        def outputs(step, name=name):
            contract = agency.solve(agency.Model(**terms | {name: terms[name] * (1 + step)}))
            s = agency.capital_structure(contract)
            debts = [s.credit_limit, s.long_term_debt - s.cash_deposit, s.contingent_debt]
            return np.vstack([figures(contract).T, *debts])

        outputs_named = [*FIGURES, "credit_limit", "long_term_debt", "contingent_debt"]
        found = np.array([getattr(statics, key)[name] * terms[name] for key in outputs_named])
        assert found == pytest.approx(bumped(outputs, 0.0), rel=2e-6, abs=2e-6), name

    assert statics.total_debt["search_rate"][0] > 0 > statics.long_term_debt["search_rate"][0]


@pytest.mark.slow
def test_second_derivatives_and_a_failed_neighbour():
    def measure(rate, cost):
        contract = agency.solve(model(search_rate=rate, monitoring_cost=cost))
        return contract.distress_boundary + contract.value(3.0)

    slopes = jax.jit(jax.vmap(jax.value_and_grad(jax.jacfwd(measure))))
    rates, costs = np.array([0.2, 0.2]), np.array([20, 5.0])
    first, second = slopes(rates, costs)
    assert second[0] == approx(bumped(lambda h: slopes(rates + h, costs)[0][0], 0.0), rel=1e-5)
    assert np.isnan([first[1], second[1]]).all()


def test_too_few_cells_for_the_tolerance_is_a_status():
    contract = agency.solve(model(), method=psd.FiniteDifference(cells=16, tolerance=1e-13))
    assert contract.status == Status.INACCURATE
    assert np.isnan(contract.initial_value)


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({"manager_rate": 0.1}, "manager_rate must be above rate"),
        ({"liquidation": [25, 100]}, r"must be below cash_flow.* at \[1\] they are 10 and 10"),
        ({"outside_option": 60}, "must be below cash_flow"),
        ({"monitoring_cost": 9}, "monitoring_cost must be at least cash_flow"),
        ({"exit_rate": 0}, "exit_rate must be positive"),
        ({"diversion": 0}, "diversion must be above 0 and at most 1"),
        ({"volatility": np.nan}, "volatility must be positive"),
    ],
)
def test_an_inadmissible_model_is_refused_with_the_condition_that_it_breaks(changes, words):
    with pytest.raises(ValueError, match=words):
        model(**changes)
