import jax
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import special

import psdjax as psd
from psdjax import Status, loans
from tests.helpers import approx, bumped, fully_jit
from tests.loans.dense import dense_price

TERMS = {
    "thresholds": [0.45, 0.36, 0.3],
    "rates": [0.02, 0.0225, 0.0275, 0.035],
    "covenant": 0.24,
    "maturity": 3.1,
    "tests_per_year": 4,
    "recovery": 0.6,
    "base_rate": 0.03,
    "floor": 0.035,
    "amortisation": 0.08,
    "waiver_probability": 0.3,
    "call_price": 100.5,
    "refinancing_cost": 0.75,
    "reporting_lag": 0.0,
    "certificate_age": 0.0,
    "level": 0.33,
    "drift": 0.02,
    "volatility": 0.22,
    "rate": 0.035,
}
UNCALLED = {"call_price": None, "refinancing_cost": None}


def inputs(most_tests=24, **changes):
    t = TERMS | changes
    grid = psd.Grid(t.pop("thresholds"), t.pop("rates"))
    schedule = psd.Schedule(t.pop("maturity"), t.pop("tests_per_year"), most_tests=most_tests)
    borrower, rate = (
        psd.Borrower(t.pop("level"), t.pop("drift"), t.pop("volatility")),
        t.pop("rate"),
    )
    return psd.ScheduledLoan(grid, schedule=schedule, **t), borrower, rate


PRICE = fully_jit(psd.price)


@pytest.mark.slow
@settings(max_examples=25)
@given(
    st.fixed_dictionaries(
        {
            "maturity": st.floats(0.01, 2),
            "tests_per_year": st.sampled_from([1, 4, 12]),
            "level": st.floats(0.2, 0.6).filter(lambda x: abs(x - 0.24) > 0.003),
            "volatility": st.floats(0.03, 0.8),
            "recovery": st.floats(0, 1),
            "waiver_probability": st.floats(0, 1),
            "call_price": st.floats(99, 103),
            "refinancing_cost": st.floats(0, 2),
            "reporting_lag": st.sampled_from([0, 0.125, 0.2]),
            "certificate_age": st.sampled_from([0, 0.15]),
        }
    )
)
def test_against_brute_force_with_stubs_lags_waivers_and_calls(changes):
    assert PRICE(*inputs(**changes)) == approx(dense_price(TERMS | changes), abs=1e-3)


@pytest.mark.slow
def test_against_simulation_on_a_curve_with_dates_steps_and_instalments():
    loan = psd.ScheduledLoan(
        psd.Grid(TERMS["thresholds"], TERMS["rates"]),
        0.22,
        psd.DatedSchedule("2026-12-20", "2030-06-30", [4, 2], "30/360"),
        0.5,
        covenant_steps=[0.22, 0.25, 0.27],
        instalments=[0.05, 0, 0.3],
        floating=True,
        floor=0.03,
        waiver_probability=0.2,
        current_rate=0.04,
        reporting_lag=0.12,
        certificate_age=0.22,
    )
    case = loan, psd.Borrower(0.33, 0.02, 0.22), psd.Curve([1, 3, 5], [0.02, 0.03, 0.045])
    estimate = fully_jit(lambda: loans.simulated_price(*case, jax.random.key(0), paths=10**6))()
    assert (abs(psd.price(*case) - estimate.price) < 3 * estimate.standard_error).all()
    assert (estimate.standard_error < 0.015).all()


@pytest.mark.slow
def test_ever_more_frequent_tests_approach_the_closed_form():
    grid, borrower = psd.Grid([0.3], [0.06, 0.08]), psd.Borrower(0.28, 0.02, 0.25)
    counts = np.array([8, 32, 128, 512])
    found = psd.price(psd.ScheduledLoan(grid, 0.22, psd.Schedule(1, counts), 0.6), borrower, 0.04)
    gaps = np.asarray(found - psd.price(psd.Loan(grid, 0.22, 1, 0.6), borrower, 0.04))
    assert np.all(np.diff(gaps[:-1] / gaps[1:], append=2) > 0)  # towards one over the count's root
    assert gaps[-2] / gaps[-1] > 1.9
    # Broadie, Glasserman and Kou (1997): testing on dates is like a lower covenant.
    lower = 0.22 * np.exp(-0.5826 * 0.25 / 512**0.5)
    assert found[-1] == approx(psd.price(psd.Loan(grid, lower, 1, 0.6), borrower, 0.04), abs=0.005)


@pytest.mark.slow
@pytest.mark.parametrize("changes", [UNCALLED, {}], ids=["no call", "call"])
def test_every_greek_matches_a_bump(changes):
    found = psd.greeks(*inputs(**changes))

    def slope(name, direction=1.0, step=1e-5):
        def price(h):
            return PRICE(*inputs(**changes | {name: np.add(TERMS[name], h * direction)}))

        return bumped(price, 0.0, step)

    expected = {
        "delta": slope("level"),
        "vega": slope("volatility"),
        "rho": slope("rate"),
        "theta": -slope("maturity"),
        "d_drift": slope("drift"),
        "d_covenant": slope("covenant"),
        "d_recovery": slope("recovery"),
        "d_margin": slope("rates"),
        "d_thresholds": [slope("thresholds", e) for e in np.eye(3)],
        "d_rates": [slope("rates", e) for e in np.eye(4)],
        "gamma": bumped(lambda x: psd.greeks(*inputs(**changes, level=x)).delta, 0.33, 1e-5),
    }
    for name, value in expected.items():
        assert getattr(found, name).tolist() == approx(value, rel=1e-5, abs=1e-5), name

    # They are smooth on the scale of the nodes too: a step of 1% is a sixth of a node.
    levels = 0.33 * 1.01 ** np.arange(-8, 9)
    gammas = np.array([psd.greeks(*inputs(**changes, level=x)).gamma for x in levels])
    assert abs(np.diff(gammas, 5)).max() < 2e-3 * abs(gammas).max()


@pytest.mark.slow
def test_pillars_and_second_derivatives_match_bumps():
    loan, borrower, _ = inputs(**UNCALLED, floating=True, floor=0.01)
    zeros, direction = np.array([0.02, 0.03, 0.035]), np.array([1.0, -2, 0.5])

    def curve(h, k):
        return psd.Curve([0.5, 2, 3], zeros + h * direction, zeros + 0.002 + k * direction)

    found = psd.greeks(loan, borrower, curve(0, 0))
    by_zero = bumped(lambda h: psd.price(loan, borrower, curve(h, 0)), 0.0)
    by_index = bumped(lambda k: psd.price(loan, borrower, curve(0, k)), 0.0)
    assert [found.d_zero_rates @ direction, found.d_index_rates @ direction] == approx(
        [by_zero, by_index]
    )

    @jax.jit
    @jax.value_and_grad
    def vega(volatility):
        return jax.grad(lambda x: psd.price(*inputs(**UNCALLED, volatility=x)))(volatility)

    assert vega(0.22)[1] == approx(bumped(lambda x: vega(x)[0], 0.22, 1e-5), rel=1e-5)


@pytest.mark.slow
def test_the_parts_are_the_prices_of_their_own_loans():
    parts = loans.decompose(*inputs())
    bullet = UNCALLED | {"amortisation": 0.0, "waiver_probability": 0.0}
    grid = psd.Grid(TERMS["thresholds"], np.add(TERMS["rates"], 0.035))
    continuous = psd.price(psd.Loan(grid, 0.24, 3.1, 0.6), *inputs()[1:])
    expected = {
        "continuous_price": continuous,
        "testing_value": PRICE(*inputs(**bullet)) - continuous,
        "terms_value": PRICE(*inputs(**UNCALLED)) - PRICE(*inputs(**bullet)),
        "call_value": PRICE(*inputs()) - PRICE(*inputs(**UNCALLED)),
        "fixed_rate_price": PRICE(*inputs(rates=[0.0275] * 4)),
        "risk_free_price": PRICE(*inputs(rates=[0.0275] * 4, waiver_probability=1.0)),
        "step_ups": PRICE(*inputs(rates=[0.0275] * 3 + [0.035])) - parts.fixed_rate_price,
    }
    assert [getattr(parts, name) for name in expected] == approx([*expected.values()], abs=1e-4)
    assert abs(parts.price - dense_price(TERMS)) < parts.error + 1e-4 < 1e-3


def test_the_outlook_of_one_test_and_of_a_certain_call():
    once = loans.outlook(*inputs(maturity=0.2, level=0.26))
    score = (np.log(0.24 / 0.26) - (0.02 - 0.22**2 / 2) * 0.2) / (0.22 * 0.2**0.5)
    assert [once.default_probability, once.expected_life] == approx(
        [0.7 * special.ndtr(score), 0.2], abs=1e-6
    )
    soon = loans.outlook(*inputs(level=2.0, rates=[0.2] * 4))
    assert [soon.call_probability, soon.expected_life] == approx([1, 0.1])
    safe = loans.outlook(*inputs(level=20.0, call_price=200.0, maturity=2.0))
    assert [safe.call_probability, safe.expected_life] == approx([0, 2 - 0.08 * 2 * 1.75 / 2])


@pytest.mark.slow
def test_a_revolver_is_its_fees_less_its_loss():
    revolver, plain = (
        loans.Revolver([0.002, 0.003, 0.004, 0.005], 0.7),
        UNCALLED | {"amortisation": 0.0},
    )
    continuous = (
        psd.Loan(psd.Grid(TERMS["thresholds"], TERMS["rates"]), 0.24, 3.1, 0.6),
        *inputs()[1:],
    )
    for case in (inputs(**plain), continuous):
        slopes = psd.greeks(*case)
        expected = slopes.d_rates @ revolver.fees - 0.7 * 0.4 * slopes.d_recovery
        assert loans.revolver_value(revolver, *case) == approx(expected, rel=1e-9)


@pytest.mark.slow
def test_implied_figures_reprice_the_loan():
    def case(**changes):
        return inputs(**UNCALLED | changes)

    volatility = psd.implied_volatility(*case(), price=97.0).value
    spread, fixed = (
        loans.par_spread(*case(), 97.0).value,
        loans.fair_fixed_rate(*case(), 97.0).value,
    )
    repriced = [
        PRICE(*case(volatility=volatility)),
        PRICE(*case(rates=np.add(TERMS["rates"], spread))),
        PRICE(*case(rates=[float(fixed) - 0.035] * 4)),
    ]
    assert repriced == approx([97] * 3, abs=1e-9)
    assert psd.implied_volatility(*case(), price=150.0).status == Status.NO_ROOT
    assert psd.implied_volatility(*case(maturity=0.0), price=100.0).status == Status.MATURED


@pytest.mark.slow
@pytest.mark.parametrize("drift", [0.0242, 0.0242001, 0.02421, 0.0243, -0.1])
def test_a_continuous_loans_expected_life_is_its_annuity_at_a_zero_rate(drift):
    case = psd.Loan(psd.Grid([], [0.05]), 0.24, 3.1, 0.6), psd.Borrower(0.33, drift, 0.22), 0.0
    assert loans.outlook(*case).expected_life == approx(psd.greeks(*case).d_margin / 100, rel=1e-10)


def test_traced_terms_that_make_no_sense_are_nan_and_spare_their_neighbours():
    def price(maturity, amortisation):
        return psd.price(*inputs(**UNCALLED, maturity=maturity, amortisation=amortisation))

    found = jax.jit(jax.vmap(price))(np.array([3.1, 0, 7, 3.1]), np.array([0.08, 0.08, 0, 0.5]))
    assert found.tolist() == approx([PRICE(*inputs(**UNCALLED)), 100, np.nan, np.nan], nan_ok=True)


@pytest.mark.slow
def test_float32_is_good_to_a_cent():
    expected = PRICE(*inputs())
    with jax.enable_x64(False), pytest.MonkeyPatch.context() as patch:
        patch.setattr("psdjax.numerics.arrays.conversion._warn_float32", lambda: None)
        assert float(psd.price(*inputs())) == pytest.approx(float(expected), abs=0.01)


@pytest.mark.parametrize(
    ("call", "words"),
    [
        (
            lambda: inputs(amortisation=[0.1, 0.4]),
            r"Loan \[1\]: amortisation .* more than the balance",
        ),
        (lambda: inputs(instalments=[0.01] * 14), "instalment falls after maturity"),
        (lambda: inputs(covenant_steps=[0.24] * 12 + [0.3]), "covenant step falls after maturity"),
        (lambda: inputs(call_price=None), "only to a loan with a call_price"),
        (lambda: inputs(call_price=1.01), "a price per 100"),
        (lambda: inputs(base_rate=None), "floor applies to the base rate"),
        (lambda: inputs(certificate_age=0.9), "overdue"),
        (lambda: psd.Schedule(100, 12), "1,200 dates, and the limit is 512"),
        (lambda: psd.Curve([2, 1], [0.01, 0.02]), "above the one before"),
        (lambda: psd.Curve([1, 2], [4.5, 4.6]), "write 4.5% as 0.045"),
        (lambda: psd.price(*inputs(), method=psd.FiniteDifference()), "must be Quadrature"),
        (lambda: loans.default_probability(*inputs()[:2]), "Give rate="),
        (lambda: loans.simulated_price(*inputs(), jax.random.key(0)), "Remove the call_price"),
        (
            lambda: psd.price(
                psd.Loan(inputs()[0].grid, 0.2, 1, 0), inputs()[1], psd.Curve([1], [0])
            ),
            "A Curve needs a ScheduledLoan",
        ),
    ],
)
def test_a_term_that_cannot_apply_is_refused(call, words):
    with pytest.raises((ValueError, TypeError), match=words):
        call()
