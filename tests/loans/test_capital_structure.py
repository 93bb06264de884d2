"""The waterfall, against a direct integral, and its derivatives against bumps."""

import jax
import numpy as np
import pytest
import scipy.integrate
import scipy.stats
from hypothesis import given
from hypothesis import strategies as st

import psdjax as psd
from psdjax.loans.borrowers.capital_structure import layer_recovery
from tests.helpers import approx

FIRM = {"ebitda": 100.0, "total_debt": 600.0, "ev_multiple": 10.0, "default_ltv": 0.9}
FIRM |= {"debt_ahead": 150.0, "debt_through": 450.0}
FIRM |= {"firm_recovery": 0.52, "recovery_volatility": 0.47}
shares = st.floats(0.01, 0.99)


@given(shares, shares, shares, st.floats(0.05, 1.5))
def test_a_layers_recovery_is_the_mean_of_what_it_is_paid(ahead, width, mean, deviation):
    through = ahead + width * (1 - ahead)
    law = scipy.stats.lognorm(deviation, scale=mean * np.exp(-(deviation**2) / 2))
    paid = scipy.integrate.quad(law.sf, ahead, through, epsabs=1e-12)[0] / (through - ahead)
    assert layer_recovery(np.float64(ahead), through, mean, deviation) == approx(paid, abs=1e-8)


@given(shares, shares, st.floats(0, 1.5))
def test_two_layers_share_out_the_whole_and_the_senior_gets_more(split, mean, deviation):
    ends = np.array([0, split, 0]), np.array([split, 1, 1])
    senior, junior, whole = layer_recovery(*ends, mean, deviation)
    assert split * senior + (1 - split) * junior == approx(whole, abs=1e-12)
    assert 1 + 1e-12 >= senior >= junior - 1e-12


def test_moodys_law_gives_its_known_recoveries():
    top, rest = layer_recovery(np.array([0, 0.75]), np.array([0.75, 1]), 0.52, 0.47)
    assert (top, rest) == approx((0.63, 0.10), abs=0.02)


def test_the_enterprise_value_covers_from_nothing_to_all():
    firms = psd.loans.CapitalStructure(**FIRM | {"ebitda": [-5.0, 10.0, 30.0, 100.0]})
    assert firms.covered.tolist() == [0, 0, 0.5, 1]


def test_debts_that_are_out_of_order_are_refused_or_give_nan():
    with pytest.raises(ValueError, match="in order"):
        psd.loans.CapitalStructure(**FIRM | {"debt_ahead": 700.0})
    recovery = jax.jit(lambda x: psd.loans.CapitalStructure(**FIRM | {"debt_ahead": x}).recovery)
    assert np.isnan(recovery(np.array([0.0, 700.0]))).tolist() == [False, True]


@pytest.mark.slow
def test_a_price_is_differentiable_in_every_financial():
    def price(inputs):
        firm = psd.loans.CapitalStructure(**inputs)
        terms = psd.Grid([], [0.05]), None, psd.Schedule(5.0, 4), firm.recovery
        loan = psd.ScheduledLoan(*terms, base_rate=0.04)
        return psd.price(loan, firm.borrower(0.02, 0.22, hazard=0.01), 0.04)

    slopes, price = jax.jit(jax.grad(price))(FIRM), jax.jit(price)
    for name, value in FIRM.items():
        up, down = (price(FIRM | {name: value * (1 + x)}) for x in (1e-5, -1e-5))
        assert slopes[name] == approx((up - down) / (2e-5 * value), rel=1e-5), name
