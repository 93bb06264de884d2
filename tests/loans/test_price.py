import jax
import numpy as np
import pytest
import QuantLib as ql
from hypothesis import given
from hypothesis import strategies as st

import psdjax as psd
from psdjax import loans
from tests.helpers import PAPER, approx, assert_same, fully_jit, inputs, random_terms
from tests.loans import exact


def log_uniform(low, high):
    return st.floats(np.log(low), np.log(high)).map(np.exp)


@st.composite
def hard_terms(draw):
    volatility = draw(log_uniform(0.002, 2.5))
    rate = draw(st.floats(-0.059, 0.4) | log_uniform(1e-10, 1e-2) | st.just(0.0))
    # Where m² + 2r is zero, the formula's root turns imaginary.
    critical = volatility**2 / 2 + volatility * np.sqrt(2 * abs(rate))
    return {
        **PAPER,
        "level": 0.22 * np.exp(draw(log_uniform(1e-6, 4))),
        "drift": draw(st.floats(-0.1, 0.1) | st.sampled_from([volatility**2 / 2, critical])),
        "volatility": volatility,
        "maturity": draw(log_uniform(1 / 365, 50)),
        "recovery": draw(st.floats(0, 1)),
        "rate": rate if abs(rate) > 1e-20 else 0.0,
    }


OPTIMISED = fully_jit(lambda *args: (psd.price(*args), psd.greeks(*args)))


@pytest.mark.slow
@given(hard_terms())
def test_against_the_textbook_formula_at_120_digits(terms):
    terms |= {"thresholds": [0.4, 0.25], "rates": [0.05, 0.06, 0.08]}
    (price, found), expected = OPTIMISED(*inputs(terms)), exact.textbook_greeks(terms)
    assert price == approx(expected["price"], rel=0, abs=2e-10)
    for name, value in expected.items():
        assert getattr(found, name) == approx(value, rel=1e-7, abs=1e-7), name


@pytest.mark.parametrize("rate", [0.0583, 0.0, 4.99e-4, 5.01e-4, -0.007, -0.3])
@pytest.mark.parametrize("drift", [0.0583, 0.00935712, -0.04])
def test_against_quadrature(rate, drift):
    terms = {**PAPER, "level": 0.31, "rate": rate, "drift": drift}
    assert psd.price(*inputs(terms)) == approx(exact.quadrature(**terms), rel=0, abs=1e-9)


class QuantLibLoan:
    """A grid loan as a strip of QuantLib's down-and-out digitals, and a rebate paid at the hit."""

    def __init__(self, terms):
        self.terms, self.today = terms, ql.Settings.instance().evaluationDate

    def process(self, years):
        """Time is rescaled so that every option runs for one year of QuantLib's calendar."""
        t, days = self.terms, ql.Actual365Fixed()

        def curve(rate):
            return ql.YieldTermStructureHandle(ql.FlatForward(self.today, rate * years, days))

        flat = ql.BlackConstantVol(
            self.today, ql.NullCalendar(), t["volatility"] * years**0.5, days
        )
        return ql.BlackScholesMertonProcess(
            ql.QuoteHandle(ql.SimpleQuote(t["level"])),
            curve(t["rate"] - t["drift"]),
            curve(t["rate"]),
            ql.BlackVolTermStructureHandle(flat),
        )

    def digital(self, strike, years):
        payoff = ql.CashOrNothingPayoff(ql.Option.Call, strike, 1.0)
        exercise = ql.AmericanExercise(self.today, self.today + 365, True)
        option = ql.BarrierOption(ql.Barrier.DownOut, self.terms["covenant"], 0, payoff, exercise)
        option.setPricingEngine(ql.AnalyticBinaryBarrierEngine(self.process(years)))
        return option.NPV()

    def rebate(self):
        covenant = self.terms["covenant"]
        worthless = ql.PlainVanillaPayoff(ql.Option.Put, covenant / 2)
        exercise = ql.EuropeanExercise(self.today + 365)
        option = ql.BarrierOption(ql.Barrier.DownOut, covenant, 1.0, worthless, exercise)
        option.setPricingEngine(ql.AnalyticBarrierEngine(self.process(self.terms["maturity"])))
        return option.NPV()

    def price(self):
        t = self.terms
        nodes, weights = np.polynomial.legendre.leggauss(200)
        roots = (nodes + 1) / 2 * np.sqrt(t["maturity"])
        interest = sum(
            step * weight * root * np.sqrt(t["maturity"]) * self.digital(strike, root**2)
            for strike, step in zip(
                [*t["thresholds"], t["covenant"]], -np.diff(t["rates"], append=0), strict=True
            )
            for root, weight in zip(roots, weights, strict=True)
        )
        principal = self.digital(t["covenant"], t["maturity"]) + t["recovery"] * self.rebate()
        return 100 * (interest + principal)


@pytest.mark.parametrize("seed", range(5))
def test_against_quantlib(seed):
    terms = {name: values[0] for name, values in random_terms(1, seed).items()}
    peer = QuantLibLoan(terms)
    assert psd.price(*inputs(terms)) == approx(peer.price(), rel=0, abs=1e-8)
    survival = peer.digital(terms["covenant"], 2.5) * np.exp(2.5 * terms["rate"])
    found = loans.default_probability(*inputs(terms)[:2], horizon=2.5)
    assert found == approx(1 - survival, abs=1e-12)


@given(hard_terms(), log_uniform(1e-3, 1e3))
def test_the_unit_of_the_ratio_does_not_matter(terms, unit):
    scaled = {name: unit * np.array(terms[name]) for name in ("thresholds", "covenant", "level")}
    assert psd.price(*inputs(terms, **scaled)) == approx(psd.price(*inputs(terms)), abs=1e-7)


@given(hard_terms())
def test_a_loan_at_the_risk_free_rate_with_full_recovery_is_worth_par(terms):
    riskless = inputs(terms, rates=[terms["rate"]] * 7, recovery=1.0)
    assert psd.price(*riskless) == approx(100, abs=1e-10)


@given(hard_terms())
def test_a_grid_lies_between_its_best_and_worst_rates(terms):
    low, high = (psd.price(*inputs(terms, rates=[c] * 7)) for c in (0.0892, 0.1042))
    assert low - 1e-10 <= psd.price(*inputs(terms)) <= high + 1e-10


def test_ended_loans():
    ended = inputs(level=[0.22, 0.1, 0.3, 0.2], maturity=[6, 6, 0, 0])
    assert_same(psd.price(*ended), [73, 73, 100, 73])


def test_a_rare_row_leaves_its_neighbours_bit_for_bit():
    terms = random_terms(50)
    with_rare = psd.price(*inputs(terms, rate=np.append(0, terms["rate"][1:])))
    assert_same(with_rare[1:], psd.price(*inputs(terms))[1:])


def test_vmap_keeps_the_series_behind_a_branch():
    assert "cond[" in str(jax.make_jaxpr(jax.vmap(psd.price))(*inputs(random_terms(3))))


def test_the_closed_form_is_the_default_method():
    assert psd.price(*inputs(), method=psd.ClosedForm()) == psd.price(*inputs())
