"""Loans in default or past due, and negative EBITDA."""

import polars as pl
import pytest

import psdjax as psd
from tests.book.inputs.reading import quietly, said
from tests.helpers import approx, tape

TODAY = {"valuation_date": "2026-09-30"}
DUE = {"maturity": "2026-06-30"}
RATED = {"measure": "rating", "covenant": None, "thresholds": None, "margins_bp": "300"}


@pytest.mark.slow
@pytest.mark.parametrize("dates", [None, "4"])
@pytest.mark.parametrize(
    "row",
    [
        DUE | {"Non-accrual": "Y"},
        DUE | {"Status": "Non-Accrual"},
        DUE | {"market_price": "61"},
        DUE | {"Fair Value": "4,000,000"},
        DUE | {"Defaulted": "yes"},
        {"Default Flag": "TRUE"},
        {"Default Date": "2026-05-01"},
        {"Status": "Defaulted"},
        {"S&P Rating": "SD"},
        {"Moody's Rating": "Ca", "Fitch Rating": "RD"},
    ],
    ids=str,
)
def test_a_loan_in_default_is_worth_its_recovery(row, dates):
    found = quietly(psd.book.price, tape(row | {"tests_per_year": dates}), greeks=True, **TODAY)
    assert found["status"].item() == "defaulted"
    figures = found["price", "default_probability", "d_recovery", "vega", "theta"].row(0)
    assert figures == approx([73, 1, 100, 0, 0], abs=1e-12)
    assert found["message"].item().startswith("in default: valued at its recovery; row 1, column")


@pytest.mark.slow
@pytest.mark.parametrize("rating", ["D", "SD", "Ca/D", "D/NR"])
def test_a_rating_of_default_as_the_measure(rating):
    rows = [RATED | {"current": rating, "tests_per_year": x} for x in (None, "4")]
    found = quietly(psd.book.price, tape(*rows))
    assert found["status", "price"].rows() == [("in_breach", 73), ("defaulted", 73)]


def test_past_due_in_breach_of_the_last_covenant():
    row = DUE | {"tests_per_year": "4", "current": "0.3", "covenant": "0.2|0.35"}
    assert psd.book.price(tape(row), **TODAY)["status", "price"].row(0) == ("defaulted", 73)


@pytest.mark.parametrize(
    "row", [{}, {"market_price": "99.5"}, {"Defaulted": "no"}, {"Status": "No longer in default"}]
)
def test_past_due_and_otherwise_sound_is_par_with_a_warning(row):
    with pytest.warns(UserWarning, match="Past maturity with a balance"):
        found = psd.book.price(tape(DUE | row), **TODAY)
    assert found["status", "price"].row(0) == ("matured", 100)


def test_a_loan_that_was_repaid_gets_no_warning():
    assert psd.book.check(tape(DUE | {"face": "0"}), **TODAY).warnings == []


def test_non_accrual_before_maturity_and_a_flag_that_cannot_be_read():
    found = psd.book.check(tape({"Non Accrual": "yes"}, {"Defaulted": "maybe"}), **TODAY)
    assert "is on non-accrual, so it earns no interest" in found.remarks["message"][0]
    assert said(found, "'Defaulted' is not yes or no in 1")


def test_an_internal_scale_on_which_d_is_no_default():
    found = psd.book.price(tape({"Rating": "D"}, {"Rating": "F"}))
    assert found["status"].to_list() == ["ok", "ok"]


def test_defaulted_loans_count_in_the_totals_and_move_only_with_recovery():
    book = tape({}, {"defaulted": "yes"})
    shocks = pl.DataFrame(
        {"scenario": ["a", "b"], "cash_flow": [5.0e-1, None], "recovery": [None, -0.1]}
    )
    assert psd.book.summarise(book).totals["loans", "defaulted"].row(0) == (2, 1)
    assert psd.book.price(book, scenarios=shocks)["pnl_a", "pnl_b"].row(1) == approx([0, -1e7])


@pytest.mark.parametrize("current", ["-8", "(2.5x)", "-0.01"])
@pytest.mark.parametrize(
    "own",
    [
        {
            "measure": "debt_to_cash_flow",
            "covenant": "5",
            "thresholds": "3",
            "margins_bp": "100|200",
        },
        {},
    ],
)
def test_negative_ebitda_is_in_breach(own, current):
    with pytest.warns(UserWarning, match="negative EBITDA"):
        found = psd.book.price(tape(own | {"current": current}), greeks=True)
    assert found["status", "price", "delta"].row(0) == ("in_breach", 73, 0)
    assert found["distance_to_default"].item() < 0
