"""A borrower that is defined outside the package gets every figure."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.stats import multivariate_normal

import psdjax as psd
from psdjax.loans import AbstractBorrower, Step
from psdjax.numerics import declared
from tests.helpers import approx, bumped


class Steered(AbstractBorrower):
    """The logarithm of the ratio reverts to that of `target`."""

    level: jax.Array = declared(above=0)
    volatility: jax.Array = declared(above=0)
    target: jax.Array = declared(above=0)
    speed: jax.Array = declared(above=0, fit=(0.01, 3))

    def step(self, years):
        left = jnp.exp(-self.speed * years)
        deviation = self.volatility * jnp.sqrt(-jnp.expm1(-2 * self.speed * years) / 2 / self.speed)
        return Step((1 - left) * jnp.log(self.target / self.level), deviation, left)


INPUTS = {"level": 0.2, "volatility": 0.25, "target": 0.25, "speed": 0.5}
GRID, RATE = psd.Grid([0.27, 0.21], [0.06, 0.07, 0.08]), 0.04


def firm(**changes):
    return Steered(**INPUTS | changes)


def loan(maturity=5.0, **terms):
    return psd.ScheduledLoan(GRID, 0.15, psd.Schedule(maturity, 4), 0.6, **terms)


def test_its_price_is_that_of_its_simulation():
    found = psd.loans.simulated_price(loan(), firm(), RATE, jax.random.key(0), paths=400_000)
    assert abs(psd.price(loan(), firm(), RATE) - found.price) < 3 * found.standard_error < 0.1


def test_its_chance_of_default_is_that_of_a_multivariate_normal():
    times = np.array([0.25, 0.5, 0.75, 1.0])
    mean = np.log(0.25) + np.log(0.2 / 0.25) * np.exp(-0.5 * times)
    apart, together = abs(times[:, None] - times[None]), times[:, None] + times[None]
    covariance = 0.25**2 * (np.exp(-0.5 * apart) - np.exp(-0.5 * together))
    survives = multivariate_normal(-mean, covariance, seed=0).cdf(np.full(4, -np.log(0.15)))
    assert psd.loans.default_probability(loan(1.0), firm()) == approx(1 - survives, abs=3e-5)


def test_with_no_pull_it_is_the_usual_borrower():
    usual = psd.Borrower(0.2, drift=0.25**2 / 2, volatility=0.25)
    expected = psd.price(loan(), usual, RATE)
    assert psd.price(loan(), firm(speed=1e-9), RATE) == approx(expected, abs=1e-4)


@pytest.mark.slow
def test_it_has_a_greek_in_each_input():
    callable_loan = loan(call_price=100.0)
    found = psd.greeks(callable_loan, firm(), RATE)
    greeks = found.delta, found.vega, found.d_target, found.d_speed
    for (name, value), greek in zip(INPUTS.items(), greeks, strict=True):
        slope = bumped(lambda x, k=name: psd.price(callable_loan, firm(**{k: x}), RATE), value)
        assert greek == approx(slope, rel=1e-4)
    assert found.d_drift is None


@pytest.mark.slow
def test_its_implied_figures_give_back_their_inputs():
    def price(**changes):
        return psd.price(loan(), firm(**changes), RATE)

    volatility = psd.implied_volatility(loan(), firm(), RATE, price(volatility=0.3))
    assert volatility.value == approx(0.3, rel=1e-7)
    assert psd.loans.implied_level(loan(), firm(), RATE, price(level=0.18)).value == approx(0.18)


@pytest.mark.slow
def test_a_declared_input_can_be_fitted():
    levels = np.linspace(0.17, 0.3, 6)
    prices = psd.blockwise(psd.price)(loan(), firm(level=levels, speed=0.8), RATE)
    found = psd.calibrate.fit(loan(), firm(level=levels), RATE, prices, {"speed": None})
    assert found.parameters[0].value == approx(0.8, rel=1e-5)


def test_its_inputs_are_checked_and_the_closed_form_refuses_it():
    with pytest.raises(ValueError, match=r"speed\[1\] must be finite and above 0"):
        firm(speed=[0.5, -1.0])
    with pytest.raises(TypeError, match="Steered"):
        psd.price(psd.Loan(GRID, 0.15, 5.0, 0.6), firm(), RATE)
