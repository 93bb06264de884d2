import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from psdjax import Status, perpetual, triggers
from psdjax.numerics import fd
from psdjax.triggers import AssetSale, CouponStep, Prepayment, at_trigger, issue, value
from tests.helpers import approx, bumped, fully_jit
from tests.triggers import paper
from tests.triggers.paper import BASE, RATE, firm


@jax.jit
def stage(coupon, end, equity_then, debt_then, start):
    """Equity and debt by finite differences, given their values at the assets `end`.

    With NaN for the equity then, the shareholders default when they like.
    """
    nodes = fd.natural_nodes(lambda x: 0.06 * x, lambda x: 0.25 * x, RATE, around=[150, 50])

    def solve(flow, nodes, lower):
        terms = {"drift": lambda x: 0.06 * x, "volatility": lambda x: 0.25 * x}
        return fd.solve(fd.Equation(**terms, discount=RATE, flow=flow), nodes, lower=lower)

    def dividends(x):
        return 0.01 * x - 0.65 * coupon

    free = jnp.isnan(equity_then)
    end = jnp.where(free, solve(dividends, nodes, fd.Stop()).lower, end)
    above = end * jnp.geomspace(1, 1e5, 97)
    equity = solve(dividends, above, fd.Value(jnp.where(free, 0, equity_then)))
    debt = solve(coupon, above, fd.Value(jnp.where(free, 0.4 * end, debt_then)))
    return equity.value(start), debt.value(start)


def by_finite_differences(coupon, par, assets, clauses):
    if not clauses:
        return stage(coupon, np.nan, np.nan, np.nan, assets)
    (kind, trigger, fraction), *later = clauses
    paid = 0 if kind is CouponStep else fraction * par
    sold = paid if kind is AssetSale else 0
    after = coupon * (1 + fraction if kind is CouponStep else 1 - fraction)
    equity, debt = by_finite_differences(after, par - paid, trigger - sold, later)
    return stage(coupon, trigger, float(equity - paid + sold), float(debt + paid), assets)


@pytest.mark.slow
@pytest.mark.parametrize(
    "clauses",
    [
        [(Prepayment, 120.0, 0.2)],
        [(AssetSale, 120.0, 0.2)],
        [(CouponStep, 120.0, 0.2)],
        [(CouponStep, 135.0, 0.1), (Prepayment, 120.0, 0.2), (AssetSale, 100.0, 0.15)],
    ],
)
def test_each_kind_of_trigger_and_a_chain_against_the_engine(clauses):
    (kind, *first), *later = clauses
    bond = kind(9.68, *first)
    for kind, *terms in later:
        bond = bond.then(*terms, kind=kind)
    found = value(bond, firm(), RATE)
    expected = by_finite_differences(9.68, float(found.debt), 150.0, clauses)
    assert [found.equity, found.debt] == approx(expected, rel=1e-7)
    assert found.firm == approx(150 + found.tax_benefit - found.bankruptcy_cost, rel=1e-14)


def test_against_the_papers_formulas_on_random_firms():
    firms, rate, _, _ = paper.random_firms(500, seed=0)
    terms = 0.5 * rate * firms["assets"], 0.8 * firms["assets"], 0.3
    found = fully_jit(value)(Prepayment(*terms), perpetual.Firm(**firms), rate)
    debt, equity, _ = paper.prepayment(firms | {"rate": rate}, firms["volatility"], *terms)
    assert np.stack([found.debt, found.equity]) == pytest.approx(np.stack([debt, equity]), 1e-12)


@pytest.mark.slow
def test_par_stays_fixed_unless_the_repayment_floats():
    sold = issue(Prepayment(0, 120, 0.2), firm(), RATE, 127.86398).bond
    calm = firm(volatility=0.1)
    assert value(sold, calm, RATE).equity == approx(59.57, abs=0.005)
    assert value(sold, calm, RATE, repayment="floating").equity == approx(59.43, abs=0.005)


def test_values_later_meet_those_on_either_side_of_each_trigger():
    bond = Prepayment(9.68, 120, 0.2, par=128).then(100, 0.15, kind=AssetSale)
    for index, (level, paid, sold) in enumerate([(120, 25.6, 0), (100, 15.36, 15.36)]):
        event = at_trigger(bond, firm(), RATE, index=index)
        before = value(bond, firm(assets=level * (1 + 1e-12)), RATE, fired=index)
        after = value(bond, firm(assets=level - sold), RATE, fired=index + 1)
        assert event.honoured
        assert [event.payment, event.before.debt - event.after.debt] == approx([paid, paid])
        assert event.after.equity - event.before.equity == approx(paid - sold, abs=1e-12)
        assert [event.before.debt, event.after.debt] == approx([before.debt, after.debt])


def test_a_sale_that_passes_the_next_trigger_fires_it_at_once():
    twice = value(AssetSale(9.68, 120, 0.2, par=128).then(110, 0.125), firm(), RATE)
    once = value(AssetSale(9.68, 120, 0.3, par=128), firm(), RATE)
    assert [twice.debt, twice.equity] == approx([once.debt, once.equity], rel=1e-13)


@pytest.mark.parametrize(
    ("bond", "default"),
    [
        (Prepayment(9.68, 30, 0.2, 128), "optimal"),  # under the boundary
        (Prepayment(9.68, 0, 0.2, 128), "optimal"),
        (Prepayment(9.68, 120, 0.0, 128), "optimal"),
        (Prepayment(9.68, 55, 0.2, 128), "optimal"),  # above only the later boundary
        (Prepayment(9.68, 80, 0.6, 128), 80.0),  # refused
        (Prepayment(9.68, 120, 0.2, 128, crunch_probability=1), 120.0),
        (AssetSale(9.68, 80, 0.9, 128), 80.0),  # more than the assets
        (AssetSale(9.68, 80, 0.5, 128), 80.0),  # leaves too little
        (CouponStep(9.68, 80, 1.0, 128), 80.0),
        (Prepayment(40, 120, 0.2, 400), "optimal"),  # today
    ],
)
def test_terms_outside_the_papers_formulas_end_in_default(bond, default):
    expected = perpetual.value(perpetual.FixedCoupon(bond.coupon), firm(), RATE, default=default)
    found = value(bond, firm(), RATE)
    assert found.status == Status.OK
    assert [found.debt, found.equity] == approx([expected.debt, expected.equity], rel=1e-13)


def test_a_refused_trigger_is_a_default():
    event = at_trigger(Prepayment(9.68, 80, 0.6, 128), firm(), RATE)
    assert not event.honoured
    assert [event.payment, event.before.equity, event.after.debt] == approx([0, 0, 32])


def test_repaying_everything_makes_the_bond_riskless():
    found, slope = jax.value_and_grad(lambda c: value(Prepayment(c, 120, 1), firm(), RATE).debt)(
        7.0
    )
    assert [found, slope] == approx([100, 1 / RATE])


def test_statuses_name_the_cause_and_spare_the_neighbours():
    def debt(trigger, fraction, crunch, loss):
        bond = Prepayment(9.68, trigger, fraction, crunch_probability=crunch)
        found = value(bond, firm(bankruptcy_loss=loss), RATE)
        return found.debt, found.status

    cases = {
        Status.OK: (120, 0.2, 0, 0.6),
        Status.PAST_TRIGGER: (160, 0.2, 0, 0.6),
        Status.NO_ISSUE_PRICE: (100, 0.5, 0, 0.6),
        Status.ABOVE_PAR: (149, 0.2, 0.01, 0),
        Status.INVALID: (120, 1.5, 0, 0.6),
    }
    columns = np.array([*cases.values()], float).T
    slopes, status = jax.jit(jax.vmap(jax.grad(debt, has_aux=True)))(*columns)
    assert status.tolist() == [*cases]
    assert np.isnan(slopes).tolist() == [False, True, True, True, True]


def test_a_firm_that_might_hold_on_for_the_trigger_gets_a_status():
    found = value(Prepayment(9.68, 40, 0.8, par=28), firm(assets=[41, 150]), RATE)
    assert found.status.tolist() == [Status.SEVERAL_REGIONS, Status.OK]


@pytest.mark.slow
def test_the_coupon_that_raises_an_amount_is_the_lower_root():
    found = issue(CouponStep(0, 120, 0.2), firm(volatility=[0.1, 0.25]), RATE, [127.864, 1000])
    assert found.bond.coupon[0] == approx(8.8518, abs=5e-5)
    assert found.claims.debt[0] == approx(127.864, rel=1e-13)
    assert found.status.tolist() == [Status.OK, Status.PAST_CAPACITY]


@given(st.floats(1, 20), st.floats(0, 150), st.floats(0, 1), st.floats(20, 250), st.floats(0.05, 1))
def test_the_shareholders_do_at_least_as_well_as_by_paying_or_by_defaulting(
    c, at, share, par, risk
):
    found = value(Prepayment(c, at, share, par), firm(volatility=risk), RATE)
    terms = BASE | {"rate": RATE}
    _, paying, after = paper.prepayment(terms, risk, c, np.float64(max(at, 1e-9)), share, par)
    best = max(paying if after >= share * par else 0, paper.defaulting(terms, risk, c, at))
    assert found.status == Status.SEVERAL_REGIONS or found.equity == approx(best, abs=1e-7)


@pytest.mark.slow
@pytest.mark.parametrize(
    "measure",
    [
        lambda x: value(AssetSale(x[0], x[1], x[2]), firm(volatility=x[3]), RATE).equity,
        lambda x: (
            issue(
                Prepayment(0, x[1], x[2], crunch_probability=x[3]), firm(), RATE, 13 * x[0]
            ).bond.coupon
        ),
    ],
    ids=["sale", "coupon"],
)
def test_derivatives_match_bumps(measure):
    x, measure = np.array([9.68, 120, 0.2, 0.25]), jax.jit(measure)
    expected = [bumped(lambda h, e=e: measure(x + h * e), 0.0) for e in np.eye(4)]
    assert jax.jit(jax.grad(measure))(x).tolist() == approx(expected, rel=1e-7)


def test_the_odds_of_a_trigger():
    company = firm(volatility=0.2)
    assert triggers.trigger_odds(company, 120).probability == approx(0.64)
    soon, late = triggers.trigger_odds(company, 120, [2, 1e4]).probability
    same = perpetual.default_probability(perpetual.FixedCoupon(1), company, RATE, 2, default=120)
    assert [soon, late] == approx([same.value, 0.64])


@pytest.mark.parametrize(
    ("call", "words"),
    [
        (lambda: Prepayment(9, 120, 20), "fraction must be between 0 and 1"),
        (lambda: Prepayment(9, 120, 0.2).then(130, 0.1), "no higher than the one before"),
        (lambda: AssetSale(9, 120, 0.2).then(99, 0.1, crunch_probability=0.1), "only to a Prep"),
        (lambda: Prepayment([9, 8], [120, 110, 100], 0.2), "do not broadcast"),
        (lambda: value(Prepayment(9, 120, 0.2), firm(), RATE, fired=1), "give par"),
        (lambda: value(Prepayment(9, 120, 0.2), firm(), RATE, repayment="par"), "fixed"),
        (lambda: issue(Prepayment(9, 120, 0.2, 100), firm(), RATE), "already issued"),
        (lambda: value(perpetual.FixedCoupon(9), firm(), RATE), "(?i)bond"),
    ],
)
def test_bad_terms_are_refused(call, words):
    with pytest.raises((ValueError, TypeError), match=words):
        call()
