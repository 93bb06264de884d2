"""A tape of candidate deals."""

import openpyxl
import polars as pl
import pytest
from scipy.optimize import brentq

import psdjax as psd
from psdjax.book import TapeError
from tests.book.quarters import CONTINUOUS, SEPTEMBER, loans
from tests.helpers import approx, assert_close

TERMS = {"borrower": None, "current_margin_bp": None, "oid": "2%", "leverage": "3.8"}
ROWS = [{}, {"leverage": "4.6"}, {"oid": None, "market_price": "99"}, {"oid": None}]
TODAY = {"valuation_date": SEPTEMBER}


def candidates(*rows):
    return loans(*(TERMS | row for row in rows))


@pytest.mark.slow
def test_the_returns_are_those_of_the_tapes_own_cash_flows_and_match():
    tape = candidates(*ROWS)
    found, flows = psd.book.deals(tape, **TODAY), psd.book.cash_flows(tape, **TODAY)
    assert found["deal_price"].to_list() == [98, 98, 99, 100]
    marked = tape.with_columns(market_price=found["deal_price"])
    matched = psd.book.price(marked, match="spread", **TODAY)
    assert_close(found["oas_bp"], matched["oas_bp"], 1e-9)
    own = flows.filter(row=2)
    receipts = own["interest", "fees", "principal", "prepayment", "recovery"].sum_horizontal() / 1e4
    outlay = 98 + matched["accrued_interest"][1]
    irr = brentq(lambda x: (receipts * (1 + x) ** -own["time"]).sum() - outlay, -0.5, 1, xtol=1e-13)
    expected = [irr, receipts.sum() / outlay, own["loss"].sum() / 1e4]
    assert found["expected_return", "expected_multiple", "expected_loss"].row(1) == approx(expected)
    # A yield compounds each quarter on ACT/360, and a return each year on ACT/365F.
    assert_close(found["promised_return"], (1 + matched["yield"] * 365 / 1440) ** 4 - 1, 1e-3)
    assert found["expected_return"][1] < found["expected_return"][0]


@pytest.mark.slow
@pytest.mark.parametrize(
    ("target", "column", "wanted"),
    [
        ({"target_oas_bp": "350 bp"}, "oas_bp", 350),
        ({"target_return": "8%"}, "expected_return", 0.08),
    ],
)
def test_a_tape_that_is_edited_to_the_required_terms_meets_the_target(target, column, wanted):
    tape = candidates(*ROWS)
    found = psd.book.deals(tape, **target | TODAY)
    at_price = tape.drop("oid").with_columns(issue_price=found["required_issue_price"])
    assert_close(psd.book.deals(at_price, **TODAY)[column], [wanted] * 4, 1e-7)
    grids = [f"{450 + x}|{475 + x}|{500 + x}" for x in found["margin_change_bp"]]
    at_margin = psd.book.deals(found.with_columns(margins_bp=pl.Series(grids)), **target | TODAY)
    assert_close(at_margin[column], [wanted] * 4, 1e-7)
    assert at_margin.columns == found.columns


@pytest.mark.slow
def test_a_rows_own_target_wins_and_a_bad_row_costs_only_itself(command, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    rows = [
        {},
        {"target_oas_bp": "350"},
        CONTINUOUS,
        {"target_oas_bp": "350", "target_return": "8%"},
    ]
    candidates(*rows).write_csv("deals.csv")
    line = ["deal", "deals.csv", "--valuation-date", SEPTEMBER, "--target-return", "8%"]
    result = command([*line, "-o", "out.xlsx"])
    assert result.exit_code == 1
    assert "row 3: a deal needs payment dates" in result.stderr
    assert "row 4, column target_return: '8%' is given beside a target OAS" in result.stderr
    header, *cells = openpyxl.load_workbook("out.xlsx").active.values
    prices = [row[header.index("required_issue_price")] for row in cells]
    for row, target in enumerate(({"target_return": 0.08}, {"target_oas_bp": 350})):
        alone = psd.book.deals(candidates({}), **target | TODAY)
        assert prices[row] == approx(alone["required_issue_price"][0])
    assert prices[2:] == [None, None]


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"target_oas_bp": 400, "target_return": 0.08}, "Give one of"),
        ({"target_return": 9}, "In --target-return: '9' must be between"),
        ({"target_oas_bp": 0.04}, "In --target-oas: '0.04' must be 0, or at least 10 basis points"),
        ({"carry": "origination"}, "--carry does not apply"),
        ({"risk_premium": 3}, "risk_premium must be"),
    ],
)
def test_bad_options_are_refused(options, words):
    with pytest.raises(TapeError, match=words):
        psd.book.deals(candidates({}), **options | TODAY)
