import polars as pl
import pytest

import psdjax as psd
from psdjax.book.inputs.tape import read_tape
from tests.helpers import tape


@pytest.mark.slow
@pytest.mark.parametrize(
    ("column", "cell", "cause"),
    [
        ("volatility", "-0.2", "'-0.2' must be positive"),
        ("volatility", "25", "write 25% as 0.25"),
        ("rate", "4.5", "write 5% as 0.05"),
        ("rate", "-60%", "times the maturity must be at least -3"),
        ("recovery", "73", "between 0 and 1"),
        ("covenant", None, "it is empty"),
        ("covenant", "  ", "it is empty"),
        ("current", "0", "must be positive"),
        ("drift", "five", "'five' is not a number"),
        ("drift", "N/A", "it is empty"),
        ("drift", "inf", "is not a number"),
        ("drift", "{}" + "x" * 500, "xx...' is not a number"),
        ("maturity", "2030-06-30", "needs --valuation-date"),
        ("maturity", "47664", "needs --valuation-date"),
        ("maturity", "2030", "years left"),
        ("maturity", "03/04/2030", "3 April 2030 or 4 March 2030"),
        ("base_rate", "0.75", "unless it says its unit"),
        ("current", "1,250", "--decimal"),
        ("volatility", "3.5x", "a unit that this column cannot have"),
        ("margins_bp", "|".join(["0.0175"] * 7), "write 1.75% as 175"),
        ("margins_bp", "|".join(["1.75"] * 7), "or say its unit"),
        ("face", "-5", "between 0 and"),
        ("market_price", "par", "is not a number"),
        ("measure", "ltv", "must be debt_to_cash_flow, cash_flow_to_debt or rating"),
        ("thresholds", "0.5|0.57|0.4|0.33|0.29|0.24", "out of order"),
        ("thresholds", "0.5|0.5|0.4|0.33|0.29|0.24", "out of order"),
        ("thresholds", "0.57|0.5|0.4|0.33|0.29|0", "must all be positive"),
        ("thresholds", "0.57||0.4|0.33|0.29|0.24", "not a list of numbers"),
        ("thresholds", "|".join(["1"] * 100), "the limit is 64"),
        ("margins_bp", "175|200|225|250|275|300", "has 6 margins, but needs 7"),
        ("margins_bp", None, "has 0 margins"),
        ("grid", "A", "Keep one"),
    ],
    ids=lambda x: str(x)[:20],
)
def test_a_bad_row_is_named_and_the_rest_are_priced(column, cell, cause):
    book = psd.book.price(tape({}, {column: cell}, {}))
    assert book["status"].to_list() == ["ok", "invalid", "ok"]
    assert book["message"][1].startswith(f"row 2, column {column}: ")
    assert cause in book["message"][1]
    assert "; row" not in book["message"][1] or column == "grid"
    assert book["price"][1] is None
    assert book["price"][0] == book["price"][2] == pytest.approx(95.73032075891)
    kept = book[column][1]
    assert kept == cell or "empty" in cause or cell in ("-60%", "47664") or kept == float(cell)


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


def test_usual_headers_and_the_units_that_they_state():
    changes = {"volatility": "13.68", "recovery": "27%", "face": "100", "maturity": "72"}
    names = {
        "volatility": "Vol (%)",
        "recovery": "LGD",
        "face": "Notional ($m)",
        "maturity": "Maturity (months)",
        "current": "EBITDA / Debt",
        "margins_bp": "Spread, bps",
        "rate": "RiskFreeRate",
        "drift": "g",
    }
    usual = tape(changes).drop("measure").rename(names)
    book, clean = psd.book.price(usual, headers={"drift": "G"}), psd.book.price(tape({}))
    assert book["market_value"][0] == clean["market_value"][0]
    assert psd.book.price(book, headers={"g": "drift"}).equals(book)


def test_two_columns_for_one_field_need_a_choice():
    both = tape({"LGD": "0.5"})
    with pytest.raises(psd.book.TapeError, match=r'both mean recovery.*--map "lgd=LGD"'):
        psd.book.check(both)
    assert read_tape(both, headers={"lgd": "LGD"}).loans.recovery[0] == 0.5
    for headers, words in (
        ({"rate": "r"}, "lacks"),
        ({"rat": "r"}, "neither"),
        ({"tenor": "r"}, "not given"),
    ):
        with pytest.raises(psd.book.TapeError, match=words):
            psd.book.check(tape({}), headers=headers)


def test_a_header_and_a_measure_must_agree():
    (message,) = psd.book.check(tape({}).rename({"current": "Debt/EBITDA"})).problems["message"]
    assert "'cash_flow_to_debt' is not what column Debt/EBITDA holds" in message


def test_a_small_number_among_percentages_is_not_taken_for_a_decimal():
    found = psd.book.check(tape({"rate": "4.5"}, {"rate": "3"}, {"rate": "0.25"}))
    assert "most of this column looks like percentages" in found.problems["message"][2]


def test_one_clear_date_settles_the_order_of_all():
    rows = {"maturity": "03/04/2030"}, {"maturity": "30/06/2030"}
    for table, order in ((tape(*rows), None), (tape(rows[0]), "dmy")):
        book = psd.book.price(table, valuation_date="2026-12-20", date_order=order)
        assert (book["maturity"][0], book["status"][0]) == ("2030-04-03", "ok")


def test_a_thin_margin_is_believed_beside_wider_ones_or_with_its_unit():
    rows = [{"thresholds": "0.3", "margins_bp": x} for x in ("6.25|50", "2 bp|4bp", "0|0.05%")]
    assert read_tape(tape(*rows)).loans.margins.values.tolist() == [6.25, 50, 2, 4, 0, 5]
    assert psd.book.check(tape(*rows)).problems.is_empty()


def test_grids_that_many_rows_share_are_read_once():
    few = tape({}, {"thresholds": None, "margins_bp": "200"}).drop("loan_id")
    once, often = read_tape(few).loans, read_tape(pl.concat([few] * 3000)).loans
    for name in ("thresholds", "margins"):
        assert [x.tolist() for x in getattr(often, name)] == [
            x.tolist() * 3000 for x in getattr(once, name)
        ]


def test_repeated_ids_get_a_warning():
    with pytest.warns(UserWarning, match="'a' is repeated"):
        assert not read_tape(tape(*[{"loan_id": x} for x in "aba"])).problems.invalid.any()
