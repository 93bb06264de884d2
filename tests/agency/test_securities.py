import jax
import numpy as np
import pytest

from psdjax import Status, agency
from tests.agency.cases import REFERENCE, TERMS, random_terms
from tests.helpers import approx, bumped, fully_jit


@pytest.fixture(scope="module")
def contract():
    return agency.solve(agency.Model(**TERMS))


def assert_columns(**found):
    for column, values in found.items():
        assert np.asarray(values) == pytest.approx(REFERENCE[column].to_numpy(), 1e-7), column


def test_both_capital_structures(contract):
    one, two = (agency.capital_structure(contract, kind) for kind in ("contingent", "preferred"))
    assert_columns(credit_limit=one.credit_limit, distress_threshold=one.distress_threshold)
    assert_columns(x_d=one.long_term_coupon, D=one.long_term_debt - one.cash_deposit)
    assert_columns(x_cd=one.contingent_coupon, D_cd=one.contingent_debt)
    assert_columns(pref_dividend=two.preferred_dividend, pref_x_d=two.long_term_coupon)
    assert_columns(A_bar=two.distress_threshold, B_bar=two.secondary_limit)
    assert (np.minimum(one.long_term_debt, one.cash_deposit) == 0).all()


@pytest.mark.parametrize("kind", ["contingent", "preferred"])
def test_the_debt_service_gives_the_promise_its_drift(contract, kind):
    structure, t = agency.capital_structure(contract, kind), TERMS
    balance = np.outer([0, 0.3, 0.7, 0.95, 1.1], structure.credit_limit)
    promise = np.asarray(contract.payout_boundary) - t["diversion"] * balance
    distressed = promise < np.asarray(contract.distress_boundary)
    drift = t["manager_rate"] * promise + distressed * t["search_rate"] * (
        promise - t["outside_option"]
    )
    found = t["diversion"] * (t["cash_flow"] - np.asarray(structure.debt_service(balance)))
    assert found[:-1] == pytest.approx(drift[:-1], rel=1e-12)
    assert np.isnan(found[-1]).all()


def test_the_reference_values_by_seniority_and_pari_passu(contract):
    structure = agency.capital_structure(contract)
    draws = np.stack([structure.initial_balance, 0.9 * structure.credit_limit])
    ranked, equal = (agency.securities(contract, draws, pari_passu=x) for x in (False, True))
    for row, place in enumerate(["W0", "10pct"]):
        found = {
            "V_d": ranked.long_term_debt - ranked.cash_deposit,
            "V_cd": ranked.contingent_debt,
            "V_cl": ranked.credit_line,
            "V_e": ranked.equity,
            "V_d_pari": equal.long_term_debt - equal.cash_deposit,
            "V_cd_pari": equal.contingent_debt,
        }
        assert_columns(**{f"{name}_at_{place}": x[row] for name, x in found.items()})


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["contingent", "preferred"])
def test_the_securities_add_up_at_every_balance(kind):
    terms = random_terms(200, seed=1)
    contract = agency.solve(agency.Model(**terms))
    draws = np.outer([0, 0.2, 0.6, 0.9, 1, 1.01], agency.capital_structure(contract).credit_limit)
    found = agency.securities(contract, draws, kind=kind)
    assert (np.asarray(found.status) == np.array([0] * 5 + [Status.OFF_THE_LINE])[:, None]).all()
    expected = found.investors + terms["diversion"] * np.asarray(found.dividends)
    assert np.asarray(found.total[:-1]) == pytest.approx(np.asarray(expected[:-1]), rel=1e-7)
    assert (found.equity - found.dividends)[:-1].max() > 1  # shares do recover something


@pytest.mark.slow
def test_derivatives_match_bumps():
    @jax.jit
    def values(step):
        terms = {k: x[2] * (1 + step * (i % 3 - 0.5)) for i, (k, x) in enumerate(TERMS.items())}
        contract = agency.solve(agency.Model(**terms))
        found, chances = agency.securities(contract, 45 + step), agency.probabilities(contract)
        parts = [found.contingent_debt, found.credit_line, found.equity, chances.liquidation]
        return jax.numpy.stack(parts)

    assert jax.jit(jax.jacrev(values))(0.0).tolist() == approx(bumped(values, 0.0), rel=1e-6)


def test_one_ending_is_certain_and_a_long_horizon_comes_to_the_same(contract):
    draws = 0.9 * agency.capital_structure(contract).credit_limit
    ever = agency.probabilities(contract, draws)
    assert (ever.liquidation + ever.reorganisation).tolist() == approx(np.ones(8), rel=1e-8)
    assert ever.reorganisation[4:].tolist() == [0] * 4
    late = agency.probabilities(contract, draws, horizon=1e5)
    assert late.liquidation.tolist() == approx(ever.liquidation, abs=2e-5)


@pytest.mark.slow
def test_simulation_agrees_with_the_values_and_the_probabilities(contract):
    some = jax.tree.map(lambda x: x[np.array([1, 2])], contract)
    draws = 0.7 * agency.capital_structure(some).credit_limit
    plan = {"years": 120, "paths": 3000, "steps_per_year": 20, "records": 32}
    paths = fully_jit(lambda c: agency.simulate(c, jax.random.key(0), balance=draws, **plan))(some)
    unpaid = np.exp(-120 * np.asarray(some.model.rate))  # the discount on all that comes later
    values, chances = agency.securities(some, draws), agency.probabilities(some, draws, horizon=5)
    samples = [(payoff, getattr(values, name)) for name, payoff in paths.payoffs.items()]
    samples += [(paths.liquidated & (paths.end <= 5), chances.liquidation)]
    samples += [(paths.reorganised & (paths.end <= 5), chances.reorganisation)]
    for sample, expected in jax.tree.map(lambda x: np.asarray(x, float), samples):
        allowed = 3.5 * sample.std(1) / 3000**0.5 + (unpaid + 1e-5) * expected
        assert (abs(sample.mean(1) - expected) <= allowed).all()
    assert paths.balance.shape == (2, 3000, 33)
    assert (paths.promise.max((1, 2)) <= some.payout_boundary).all()


def test_paths_refuse_to_be_differentiated(contract):
    def final(balance):
        return agency.simulate(contract, jax.random.key(0), years=1, balance=balance).balance.sum()

    with pytest.raises(TypeError, match="no derivatives"):
        jax.eval_shape(jax.grad(final), 1.0)
