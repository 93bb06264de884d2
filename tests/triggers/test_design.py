import jax
import numpy as np
import pytest

from psdjax import Status, perpetual, triggers
from psdjax.triggers import AssetSale, CouponStep, Prepayment, choose_risk, optimal_trigger, value
from tests.helpers import approx, bumped
from tests.triggers import paper
from tests.triggers.paper import BASE, RATE, firm

pytestmark = pytest.mark.slow


def test_a_table_of_volatility_pairs_with_par_fixed():
    rows = jax.vmap(lambda low: optimal_trigger(firm(), RATE, low, np.array([0.15, 0.25, 0.35])))
    table = rows(np.array([0.1, 0.2]))
    solved = table.status == Status.OK
    assert table.status[1, 0] == Status.UNORDERED
    assert table.fraction[solved].tolist() == approx(
        [0.0775, 0.146, 0.2302, 0.2097, 0.2741], abs=5e-5
    )
    assert table.trigger[solved].tolist() == approx([108.58, 89.53, 79.13, 91.41, 79.94], abs=5e-3)


@pytest.mark.parametrize("repayment", ["fixed", "floating"])
def test_no_dense_grid_does_better_and_the_design_is_what_it_claims(repayment):
    firms, rate, low, high = paper.random_firms(60, seed=1)
    company = perpetual.Firm(**firms)
    best = optimal_trigger(company, rate, low, high, repayment=repayment)
    assert not best.status.any()
    assert 0 < best.uses_trigger.sum() < 60
    for k in range(60):
        one = {name: x[k] for name, x in firms.items()} | {"rate": rate[k]}
        terms = low[k], high[k], float(best.amount[k]), repayment == "floating"
        assert paper.best_on_a_grid(one, *terms, points=100) <= best.equity[k] * (1 + 1e-12)

    calm, wild = (
        value(best.bond, perpetual.Firm(**firms | {"volatility": x}), rate, repayment=repayment)
        for x in (low, high)
    )
    uses = best.uses_trigger
    assert np.where(uses, calm.debt, wild.debt).tolist() == approx(best.amount, rel=1e-10)
    assert np.where(uses, calm.equity, wild.equity).tolist() == approx(best.equity, rel=1e-10)
    assert ((abs(wild.equity / calm.equity - 1) < 1e-10) == best.reply_binds).all()
    assert (wild.equity <= calm.equity * (1 + 1e-10))[uses].all()


def test_derivatives_of_the_optimum_match_bumps_whatever_binds():
    @jax.jit
    def design(x):
        best = optimal_trigger(perpetual.Firm(*x[:5]), *x[5:])
        return jax.numpy.stack([best.fraction, best.trigger, best.equity]), best

    jacobian = jax.jit(jax.jacrev(design, has_aux=True))
    cases = {
        (True, True): [*BASE.values(), RATE, 0.1, 0.25],
        (False, True): [*BASE.values(), RATE, 0.1, 0.15],
        (False, False): [*BASE.values(), RATE, 0.4, 0.45],  # straight debt
    }
    for binds, x in cases.items():
        found, best = jacobian(x := np.array(x, float))
        expected = [bumped(lambda h, x=x, e=e: design(x + h * e)[0], 0.0) for e in np.eye(8)]
        assert (best.reply_binds, best.payment_binds) == binds
        assert np.asarray(found) == pytest.approx(np.transpose(expected), rel=1e-6, abs=1e-7)


def test_without_tax_there_is_no_debt_to_design():
    firms, *rest = paper.random_firms(60, seed=1)
    best = optimal_trigger(perpetual.Firm(**firms | {"tax": np.zeros(60)}), *rest)
    assert not np.any([best.status, best.fraction, best.amount])
    assert best.equity.tolist() == approx(firms["assets"])


def test_a_coupon_step_can_deter_risk_and_the_agency_cost_is_what_commitment_would_add():
    steps = CouponStep(0, 120, [0.2, 0.1, 0.2])
    choice = choose_risk(steps, firm(), RATE, 0.1, 0.25, amount=[127.864, 127.864, 500])
    assert choice.volatility[:2].tolist() == [0.1, 0.25]
    assert choice.status.tolist() == [Status.OK, Status.OK, Status.PAST_CAPACITY]
    assert choice.low.claims.equity[0] == approx(66.73, abs=0.005)
    gain = choice.low.claims.firm[1] - choice.high.claims.firm[1]
    assert choice.agency_cost[:2].tolist() == approx([0, gain])
    assert gain > 0


def test_both_equilibria_are_reported():
    choice = choose_risk(AssetSale(0, 120, 0.2), firm(), RATE, 0.1, 0.25, amount=127.86398)
    assert choice.status == Status.SEVERAL_ROOTS
    assert [choice.low.bond.coupon, choice.high.bond.coupon] == approx([8.9525, 10.4541], abs=5e-5)


@pytest.mark.parametrize(
    ("par", "repayment", "expected"), [(127.864, "fixed", 0.20473), (None, "floating", 0.19654)]
)
def test_the_volatility_at_which_equity_is_lowest(par, repayment, expected):
    bond = Prepayment(9.68, 120, [0.2, 0], par)
    found = triggers.worst_volatility(bond, firm(), RATE, repayment=repayment)
    assert found.value[0] == approx(expected, abs=5e-6)
    assert found.status.tolist() == [Status.OK, Status.NO_ROOT]


def test_the_lowest_equity_has_its_derivative_at_a_corner_too():
    @jax.jit
    @jax.value_and_grad
    def worst(fraction):
        return triggers.worst_volatility(Prepayment(9.68, 95, fraction, 128), firm(), RATE).value

    for fraction, corner in ((0.1, False), (0.3, True)):
        volatility, slope = worst(fraction)
        assert slope == approx(bumped(lambda x: worst(x)[0], fraction, 1e-5), rel=1e-6)
        around = firm(volatility=volatility * np.array([0.999, 1, 1.001]))
        claims = value(Prepayment(9.68, 95, fraction, 128), around, RATE)
        assert claims.equity.argmin() == 1
        assert (claims.default_boundary[0] == 95) == corner
