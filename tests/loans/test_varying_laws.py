"""Borrowers whose step or hazard depends on their ratio, and laws that must be refused."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import psdjax as psd
from psdjax.loans import AbstractBorrower, Step
from psdjax.numerics import declared
from tests.helpers import approx, assert_close, bumped


class Cev(AbstractBorrower):
    """The ratio is the more volatile the lower it is, and the borrower the likelier to fail."""

    level: jax.Array = declared(above=0)
    volatility: jax.Array = declared(above=0)
    elasticity: jax.Array = declared()

    def step(self, years):
        volatility = self.volatility * (self.level / 0.2) ** -self.elasticity
        return Step((0.02 - volatility**2 / 2) * years, volatility * jnp.sqrt(years))


class Fragile(Cev):
    def hazard_at(self, ratio):
        return 0.02 * (ratio / 0.2) ** -(4 * self.elasticity)


class Learned(AbstractBorrower):
    level: jax.Array = declared(above=0)
    volatility: jax.Array = declared(above=0)
    network: eqx.nn.MLP

    def step(self, years):
        volatility = self.volatility * jnp.exp(self.network(jnp.log(self.level / 0.2)))
        return Step(-(volatility**2) / 2 * years, volatility * jnp.sqrt(years))


GRID, RATE = psd.Grid([0.27, 0.21], [0.06, 0.07, 0.08]), 0.04
INPUTS = {"level": 0.2, "volatility": 0.25, "elasticity": 0.5}


def loan(maturity=5.0, **terms):
    return psd.ScheduledLoan(GRID, 0.15, psd.Schedule(maturity, 4), 0.6, **terms)


def on_fine_cells(hazard):
    """Return the price of `loan()` to the borrower of `INPUTS`, with no code of psdjax's."""
    from scipy.special import ndtr

    bounds = np.log([0.15, 0.21, 0.27, 6.0])
    edges = np.unique(np.linspace(bounds[:-1], bounds[1:], 700))
    ratios = np.exp(np.append((edges[:-1] + edges[1:]) / 2, np.log(0.2)))
    volatility = 0.25 * (ratios / 0.2) ** -0.5
    centres = np.log(ratios) + (0.02 - volatility**2 / 2) / 4
    chances = np.diff(ndtr((edges[None] - centres[:, None]) / (volatility[:, None] / 2)))
    chances *= np.exp(-(hazard(ratios)[:, None] + hazard(ratios[:-1])[None]) / 8)
    coupons = np.select([ratios > 0.27, ratios > 0.21], [0.06, 0.07], 0.08) / 4
    values = np.ones(len(ratios))
    for _ in range(20):
        values = np.exp(-RATE / 4) * (coupons + 0.6 + chances @ (values[:-1] - 0.6))
    return 100 * values[-1]


@pytest.mark.parametrize(
    ("law", "hazard"), [(Cev, lambda x: 0 * x), (Fragile, lambda x: 0.02 * (x / 0.2) ** -2)]
)
@pytest.mark.slow
def test_the_price_is_that_on_fine_cells_and_that_of_the_simulation(law, hazard):
    price = psd.price(loan(), law(**INPUTS), RATE)
    assert price == approx(on_fine_cells(hazard), abs=3e-4)
    found = psd.loans.simulated_price(loan(), law(**INPUTS), RATE, jax.random.key(0), paths=400_000)
    assert abs(price - found.price) < 3 * found.standard_error < 0.1


@pytest.mark.slow
def test_with_no_elasticity_every_figure_is_the_usual_borrowers():
    terms = {"call_price": 100.0, "refinancing_cost": 1.0, "waiver_probability": 0.7}
    terms |= {"refinancing_dispersion": 1.0, "spread_volatility": 0.01, "breach_recovery": 0.9}
    called = loan(4.76, **terms)
    usual = psd.Borrower(0.2, 0.02, 0.25, default_level=0.11, hazard=0.03)
    own = Fragile(0.2, 0.25, 0.0, default_level=0.11, hazard=0.01)

    def figures(borrower):
        losses = psd.loans.credit_losses(called, borrower, RATE, yield_=0.07, risk_premium=0.04)
        parts = psd.loans.decompose(called, borrower, RATE)
        return [parts.price, parts.risk_free_price, losses.expected_loss]

    assert_close(figures(own), figures(usual), atol=2e-3)


@pytest.mark.slow
def test_each_greek_is_that_of_a_bump():
    callable_loan = loan(4.9, call_price=100.0)
    found = psd.greeks(callable_loan, Fragile(**INPUTS), RATE)

    def price(name, value):
        return psd.price(callable_loan, Fragile(**INPUTS | {name: value}), RATE)

    for name, greek in zip(INPUTS, (found.delta, found.vega, found.d_elasticity), strict=True):
        assert greek == approx(bumped(lambda x, k=name: price(k, x), INPUTS[name]), rel=1e-3)
    low, high = (price("level", 0.2 + x) for x in (-1e-3, 1e-3))
    assert found.gamma == approx((low + high - 2 * found.price) / 1e-6, rel=5e-3)


@pytest.mark.slow
def test_a_network_serves_a_whole_batch_and_has_a_gradient():
    network = eqx.nn.MLP("scalar", "scalar", 4, 1, jnp.tanh, key=jax.random.key(0))

    def total(network):
        return psd.price(loan(), Learned([0.18, 0.2, 0.25], 0.25, network), RATE).sum()

    def with_bias(bias):
        return eqx.tree_at(lambda x: x.layers[-1].bias, network, jnp.full(1, bias))

    bias = float(network.layers[-1].bias[0])
    slope = eqx.filter_grad(total)(network).layers[-1].bias[0]
    assert slope == approx(bumped(lambda x: total(with_bias(x)), bias), rel=1e-3)


def with_step(step):
    class Own(AbstractBorrower):
        level: jax.Array = declared(above=0)
        volatility: jax.Array = declared(above=0)

        def step(self, years):
            return Step(*step(self, years))

    return Own


def exactly_reverting(self, years):
    left = jnp.exp(-years)
    return (
        (left - 1) * jnp.log(self.level / 0.3),
        self.volatility * jnp.sqrt((1 - left**2) / 2),
        left,
    )


@pytest.mark.parametrize(
    ("step", "words"),
    [
        (lambda x, t: (0 * t, x.volatility * jnp.sqrt(t + t**2)), "variance .* changes with time"),
        (lambda x, t: (0 * t, x.volatility * t / x.level), "variance .* changes with time"),
        (lambda x, t: (0.01 * t**2, x.volatility * jnp.sqrt(t)), "mean .* changes with time"),
        (lambda x, t: (0 * t, 0 * t), "positive, finite deviation"),
        (lambda x, t: (0 * t, *exactly_reverting(x, t)[1:]), "not what its persistence says"),
    ],
)
def test_a_law_that_cannot_be_honoured_is_refused_with_its_cause(step, words):
    with pytest.raises(ValueError, match=words):
        with_step(step)(0.2, 0.25)


@pytest.mark.slow
def test_such_a_law_is_nan_where_its_inputs_are_traced():
    law = with_step(
        lambda x, t: (0 * t, x.volatility * jnp.sqrt(t + jnp.where(x.volatility > 0.2, t**2, 0)))
    )
    prices = jax.jit(lambda x: psd.price(loan(), law(0.2, x), RATE))(np.array([0.15, 0.25]))
    assert np.isnan(prices).tolist() == [False, True]


@pytest.mark.slow
def test_a_ratio_that_reverts_need_not_say_so():
    said, unsaid = map(with_step, (exactly_reverting, lambda x, t: exactly_reverting(x, t)[:2]))
    expected = psd.price(loan(), said(0.2, 0.25), RATE)
    assert psd.price(loan(), unsaid(0.2, 0.25), RATE) == approx(expected, abs=3e-4)


def test_terms_that_such_a_law_cannot_go_with_are_refused():
    with pytest.raises(ValueError, match="Leave out reporting_lag"):
        psd.price(loan(reporting_lag=0.1), Fragile(**INPUTS), RATE)
    dates = psd.DatedSchedule("2026-01-15", "2028-01-01", 4, first_payment_date="2026-03-31")
    with pytest.raises(ValueError, match="last stub"):
        psd.price(psd.ScheduledLoan(GRID, 0.15, dates, 0.6), Cev(**INPUTS), RATE)
    with pytest.raises(TypeError, match="define hazard_at"):
        type("Wrong", (Cev,), {"hazard": property(lambda self: self.level)})
