import polars as pl
import pytest

import psdjax as psd
from tests.helpers import tape


@pytest.mark.parametrize(
    ("column", "cell", "cause"),
    [
        ("volatility", "-0.2", "'-0.2' must be positive"),
        ("volatility", "25", "write 25% as 0.25"),
        ("rate", "4.5", "write 5% as 0.05"),
        ("rate", "-0.6", "times the maturity must be at least -3"),
        ("recovery", "73", "between 0 and 1"),
        ("covenant", None, "it is empty"),
        ("covenant", "  ", "it is empty"),
        ("current", "0", "must be positive"),
        ("drift", "five", "'five' is not a number"),
        ("drift", "nan", "is not a number"),
        ("drift", "inf", "is not a number"),
        ("drift", "{}" + "x" * 500, "xx...' is not a number"),
        ("maturity", "2030-06-30", "needs --valuation-date"),
        ("maturity", "47664", "years left"),
        ("face", "-5", "between 0 and"),
        ("market_price", "par", "is not a number"),
        ("measure", "leverage", "must be debt_to_cash_flow, cash_flow_to_debt or rating"),
        ("thresholds", "0.5|0.57|0.4|0.33|0.29|0.24", "out of order"),
        ("thresholds", "0.5|0.5|0.4|0.33|0.29|0.24", "out of order"),
        ("thresholds", "0.57|0.5|0.4|0.33|0.29|0", "must all be positive"),
        ("thresholds", "0.57||0.4|0.33|0.29|0.24", "not a list of numbers"),
        ("thresholds", "|".join(["1"] * 100_000), "the limit is 64"),
        ("margins_bp", "175|200|225|250|275|300", "has 6 margins, but needs 7"),
        ("margins_bp", None, "has 0 margins"),
        ("grid", "A", "cannot be priced"),
    ],
    ids=lambda x: str(x)[:20],
)
def test_a_bad_row_is_named_and_the_rest_are_priced(column, cell, cause):
    book = psd.book.price(tape({}, {column: cell}, {}))
    assert book["status"].to_list() == ["ok", "invalid", "ok"]
    assert book["message"][1].startswith(f"row 2, column {column}: ")
    assert cause in book["message"][1]
    assert "; row" not in book["message"][1]
    assert book["price"][1] is None
    assert book["price"][0] == book["price"][2] == pytest.approx(95.73032075891)
    assert book[column][1] == cell or book[column][1] == float(cell)


def test_every_fault_of_a_row_is_reported():
    (message,) = psd.book.price(tape({"measure": "debt_to_cash_flow", "rate": ""}))["message"]
    assert "column rate: it is empty" in message
    assert "must rise" in message


def test_a_missing_column_is_named_with_the_nearest_spelling():
    with pytest.raises(psd.book.TapeError, match=r"drift, volatility \(.*'volatilty'"):
        psd.book.price(tape({}).rename({"volatility": "volatilty"}).drop("drift"))


def test_headers_in_any_case_and_padded_cells():
    loose = tape({"rate": " 0.0583 ", "thresholds": "0.57 | 0.5|0.4|0.33|0.29|0.24 "})
    book = psd.book.price(loose.rename({"base_rate": " Base Rate"}))
    assert book["price"][0] == pytest.approx(95.73032075891)
    with pytest.raises(psd.book.TapeError, match="both mean rate"):
        psd.book.price(tape({"Rate": "0.01"}))


def test_a_default_that_may_be_a_mistake_is_announced():
    with pytest.warns(UserWarning, match="Did you mean market_price"):
        psd.book.price(tape({"market_prce": "97"}))
    with pytest.warns(UserWarning, match="face is empty in 1"):
        book = psd.book.price(tape({}, {"face": None}))
    assert book["market_value"][1] == pytest.approx(book["price"][1])


def test_columns_of_one_number_or_of_nothing():
    fixed = tape({}).with_columns(thresholds=None, margins_bp=200, loan_id=7)
    one_step = fixed.with_columns(thresholds=0.3, margins_bp=pl.lit([200, 200]))
    first, second = psd.book.price(fixed), psd.book.price(one_step)
    assert first["price"][0] == pytest.approx(second["price"][0], rel=1e-14)
    assert first["loan_id"][0] == "7"
