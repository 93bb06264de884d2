"""What a borrower's financials do to a book's prices, greeks, scenarios and pages."""

import numpy as np
import polars as pl
import pytest
from scipy.stats import multivariate_normal, norm

import psdjax as psd
from tests.book.inputs.reading import quietly
from tests.helpers import approx, assert_close

pytestmark = pytest.mark.slow

BORROWER_DEFAULT = "borrower_default_probability_1y"
FINANCIALS = {"ebitda": 100.0, "total_debt": 550.0, "ev_multiple": 10.0, "default_ltv": 0.9}
FINANCIALS |= {"debt_ahead": 100.0, "debt_through": 400.0}
FINANCIALS |= {"firm_recovery": 0.52, "recovery_volatility": 0.47}
LOAN = {"margins_bp": 450.0, "base_rate": 0.04, "rate": 0.04, "maturity": 5.0, "face": 1000.0}
LOAN |= {"drift": 0.02, "volatility": 0.25, "tests_per_year": 4, "hazard": 0.01} | FINANCIALS
CONTINUOUS = {"tests_per_year": None, "hazard": None}
KINDS = [
    {},
    {"covenant": 7.0, "waiver_probability": 0.8, "breach_recovery": 0.9},
    {"covenant": 9.5},
    CONTINUOUS,
    CONTINUOUS | {"covenant": 8.5},
    {"non_accrual": "yes", "ev_multiple": 3.0},
]


def tape(*rows):
    rows = [LOAN | {"loan_id": f"L{k}"} | row for k, row in enumerate(rows)]
    return pl.DataFrame(rows, infer_schema_length=None)


def priced(rows, **options):
    return quietly(psd.book.price, rows, **options)


def test_the_price_is_that_of_the_inputs_which_the_financials_give():
    firm = psd.loans.CapitalStructure(**FINANCIALS)
    terms = psd.Grid([], [0.045]), None, psd.Schedule(5.0, 4), firm.recovery
    loan = psd.ScheduledLoan(*terms, base_rate=0.04)
    expected = psd.price(loan, firm.borrower(0.02, 0.25, hazard=0.01), 0.04)
    usual, rich, poor = priced(tape({}, {"ev_multiple": 14.0}, {"ev_multiple": 4.0}))["price"]
    assert usual == approx(expected, abs=1e-9)
    assert rich > usual > poor + 20


@pytest.mark.parametrize("name", FINANCIALS)
def test_each_greek_is_that_of_a_bump(name):
    rows, step = tape(*KINDS), 1e-5
    greeks = priced(rows, greeks=True)[f"d_{name}"]
    up, down = (priced(rows.with_columns(pl.col(name) * (1 + x)))["price"] for x in (step, -step))
    assert_close(greeks, (up - down) / (2 * step * rows[name]), rtol=1e-4, atol=1e-7)
    assert greeks[0] != 0


@pytest.mark.parametrize(
    ("name", "shock", "edit"),
    [
        ("ebitda", "-20%", lambda x: 0.8 * x),
        ("ev_multiple", "-2x", lambda x: x - 2),
        ("ev_multiple", "2", lambda x: x + 2),
        ("total_debt", "10%", lambda x: 1.1 * x),
        ("debt_ahead", "150", lambda x: x + 150),
        ("debt_through", "-0.25", lambda x: 0.75 * x),
        ("default_ltv", "-10%", lambda x: x - 0.1),
        ("firm_recovery", "-0.1", lambda x: x - 0.1),
        ("recovery_volatility", "0.2", lambda x: x + 0.2),
    ],
)
def test_a_scenario_is_the_same_as_editing_the_rows(name, shock, edit):
    rows = tape(*KINDS)
    found = priced(rows, scenarios=pl.DataFrame({"scenario": ["it"], name: [shock]}))
    edited = priced(rows.with_columns(edit(pl.col(name)).alias(name)))
    assert_close(found["pnl_it"], edited["market_value"] - found["market_value"], atol=1e-7)
    assert abs(found["pnl_it"][0]) > 0.1


def test_explain_puts_every_financial_under_credit():
    before = tape(*[kind for kind in KINDS for _ in FINANCIALS])
    turn = pl.int_range(pl.len()) % len(FINANCIALS)
    after = before.with_columns(
        pl.col(name) * pl.when(turn == k).then(0.9).otherwise(1)
        for k, name in enumerate(FINANCIALS)
    )
    dates = {"before_date": "2026-09-30", "valuation_date": "2026-09-30"}
    parts = quietly(psd.book.explain, before, after, **dates).loans
    assert_close(parts["credit"], parts["change"], atol=1e-9)
    assert (parts["credit"][: len(FINANCIALS)] != 0).all()


def test_a_loan_on_non_accrual_earns_nothing():
    bare = dict.fromkeys(FINANCIALS) | {"leverage": 5.0, "recovery": 0.4}
    rows = tape({"ev_multiple": 2.5}, bare).with_columns(non_accrual=pl.lit("yes"), maturity=4.9)
    found = priced(rows)
    assert found["price"].to_list() == approx([50, 40])
    assert found["accrued_interest"].to_list() == [0, 0]
    assert found[BORROWER_DEFAULT].to_list() == [1, 1]
    assert quietly(psd.book.cash_flows, rows)["interest"].sum() == 0
    totals = quietly(psd.book.summarise, rows, greeks=True).totals
    assert totals["d_cash_flow"][0] == approx(1000 * 250 / 300)
    dates = {"before_date": "2026-03-31", "valuation_date": "2026-09-30"}
    parts = quietly(psd.book.explain, rows, rows.with_columns(maturity=4.4), **dates).totals
    assert parts.select("interest_received", "change").row(0) == (0, 0)


def test_the_borrowers_chance_of_failure_owes_nothing_to_the_loan():
    terms = [{}, KINDS[1], {"maturity": 0.3}, {"call_price": 100.0, "amortisation": 0.1}]
    terms += [{"tests_per_year": 1, "pik_bp": 300, "floor": 0.05, "prepayment_rate": 0.5}]
    found = priced(tape(*terms).with_columns(borrower=pl.lit("Acme")))[BORROWER_DEFAULT]
    times = np.arange(1, 5) / 4
    law = multivariate_normal(
        -(0.02 - 0.25**2 / 2) * times, 0.25**2 * np.minimum.outer(times, times), abseps=1e-7
    )
    survives = law.cdf(np.full(4, np.log(9 / 5.5)), rng=np.random.default_rng(0))
    assert_close(found, 1 - survives * np.exp(-0.01), atol=1e-5)
    assert np.ptp(found.to_numpy()) < 1e-12


def test_a_borrower_that_is_watched_at_all_times_has_the_first_passage_formula():
    distance, trend = np.log(9 / 5.5) / 0.25, 0.02 / 0.25 - 0.25 / 2
    chance = norm.cdf(-distance - trend) + np.exp(-2 * trend * distance) * norm.cdf(
        trend - distance
    )
    no_level = CONTINUOUS | {"covenant": 8.5, "default_ltv": None}
    found = priced(tape(*KINDS[3:5], no_level))[BORROWER_DEFAULT]
    assert found.to_list() == [approx(chance), approx(chance), None]


def test_a_breach_is_told_from_a_failure():
    alike = {"covenant": 7.0, "waiver_probability": 0.8}
    rows = tape(*KINDS, alike)
    found = priced(rows)
    failure, breach = found["failure_probability"], found["breach_probability"]
    assert_close(failure + breach, found["default_probability"], atol=1e-12)
    assert (breach > 0).to_list() == [False, True, False, False, True, False, True]
    assert breach[1] == approx(breach[-1])
    # What is lost after a breach, and nowhere else, counts the breaches.
    lost = quietly(psd.book.cash_flows, rows[1].with_columns(recovery=1.0))["loss"].sum()
    assert lost / (0.1 * 1000) == approx(breach[1])
    states = quietly(psd.book.show, rows, "L1").states
    assert states["accelerated"][-1] == approx(breach[1], abs=1e-6)


def test_the_report_counts_breaches_and_shows_non_accruals_and_ltv(tmp_path):
    past = {"covenant": 5.0, "waiver_probability": 0.8}
    small = {"loan_id": "Stopped", "face": 1.0, "non_accrual": "yes"}
    quietly(psd.report.write, tape(*[past] * 3, *[{}] * 10, small), tmp_path / "book.html")
    page = (tmp_path / "book.html").read_text()
    assert "3 in breach" in page
    risks = page.split('id="risks"')[1].split("</section>")[0]
    assert all(x in risks for x in ("Stopped", "on non-accrual", "40%", "unwaived breach"))
    assert "Loan-to-value" in page


def test_more_debt_raises_a_leverage_that_the_tape_gives_too():
    shock = pl.DataFrame({"scenario": ["more"], "total_debt": ["20%"]})
    found = priced(tape({}, {"leverage": 5.49}), scenarios=shock, greeks=True)
    for name in ("pnl_more", "d_ebitda", "d_total_debt"):
        assert found[name][1] == approx(found[name][0], rel=0.03)
