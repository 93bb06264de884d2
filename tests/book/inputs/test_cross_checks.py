"""Columns that are passed over, and figures that other columns show to be mistaken."""

import pytest

import psdjax as psd
from psdjax.book.inputs.tape import read_tape
from tests.book.inputs.reading import said, table
from tests.helpers import tape


def checked(*rows, without=(), **options):
    return psd.book.check(tape(*rows).drop(without), valuation_date="2026-09-30", **options)


@pytest.mark.parametrize(
    "header", ["Principal Amount", "Par Amt", "Outstanding Par", "UPB", "Notional Amount"]
)
def test_usual_names_for_the_face(header):
    assert read_tape(tape({header: "2,500,000"}).drop("face")).loans.face.tolist() == [2.5e6]


@pytest.mark.parametrize("header", ["Price", "PX_LAST", "Bid", "Mid Px", "Evaluated Price"])
def test_usual_names_for_the_mark(header):
    assert read_tape(tape({header: "85.5"})).loans.mark.tolist() == [85.5]


def test_a_floor_and_payment_in_kind_under_a_filings_names():
    row = {"tests_per_year": "4", "floor_rate": "5%", "pik_rate": "2%", "pik_included": "no"}
    terms = read_tape(tape(row)).loans.terms
    assert (terms["floor"].tolist(), terms["pik_bp"].tolist()) == ([0.05], [200])


@pytest.mark.parametrize(
    ("header", "cell"),
    [
        ("Next Call Date", "2027-05-15"),
        ("NonCallEnd", "2027-05-15"),
        ("rate_cap", "7%"),
        ("PIK Toggle", "Y"),
        ("Make-Whole Provision", "T+50"),
        ("CSA", "10 bp"),
        ("Amendment Fee", "2%"),
        ("Step-Down", "25 bp at 4x"),
    ],
)
def test_an_unused_column_that_may_hold_a_term(header, cell):
    assert said(checked({header: cell}), f"Column {header!r} is not used")
    assert checked({header: None}, {header: "N/A"}).warnings == []


@pytest.mark.parametrize("header", ["Market Cap", "Covenant Headroom", "Analyst", "Recall"])
def test_a_column_that_holds_none(header):
    assert checked({header: "12"}).warnings == []


@pytest.mark.parametrize("column", [{"Holding Size": "25"}, {"Encours": "2,500,000"}])
def test_a_face_of_100_beside_money(column):
    assert said(checked(column, without="face"), "each loan counts as 100")
    assert checked(column).warnings == []


def test_a_target_of_par_beside_prices():
    with pytest.warns(UserWarning, match="target par, though column 'Broker Valuation'"):
        psd.book.price(tape({"Broker Valuation": "85.5"}), implied=True)


def test_a_risk_free_rate_that_is_the_coupon():
    row = {"thresholds": None, "margins_bp": "450", "base_rate": "0.0436"}
    assert said(checked(row | {"rate": "0.0886"}), "equals the base rate plus the margin")
    assert checked(row | {"rate": "0.042"}).warnings == []


@pytest.mark.parametrize(
    ("row", "words"),
    [
        ({"maturity": "60"}, "If it is in months"),
        ({"maturity": "7", "Expiry Date of Loan": "2029-03-31"}, "maturity disagrees with column"),
        ({"maturity": "2029-03-31", "Months Remaining": "60"}, "maturity disagrees with column"),
        ({"maturity": "7", "Closing Date": "2023-01-15"}, "looks like the whole term"),
        ({"maturity": "2027-03-31", "Closing Date": "2028-01-15"}, "maturity is before column"),
    ],
)
def test_a_doubtful_maturity(row, words):
    assert said(checked(row), words)


def test_a_maturity_that_agrees():
    row = {"maturity": "2.47", "Expiry Date of Loan": "2029-03-20", "Closing Date": "2023-01-15"}
    assert checked(row).warnings == []


def test_a_curve_that_is_plausible_only_in_percent():
    row = {"tests_per_year": "4", "rate": None, "base_rate": "0.002"}
    found = checked(row, curve=table("tenor;zero_rate\n1Y;0.12\n10Y;0.25"))
    assert any("percent" in x for x in found.warnings)


def test_a_sign_that_is_not_the_rows_currency():
    found = checked({"face": "£ 8.8", "currency": "USD"})
    assert said(found, "sign of another currency")
