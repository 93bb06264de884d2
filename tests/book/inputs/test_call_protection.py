"""Soft calls, make-wholes and exit fees, as agreements and tapes write them."""

import numpy as np
import pytest

from psdjax.book.inputs.tape import read_tape
from psdjax.loans.contracts.scheduled_loan import NO_CALL as NC
from tests.book.inputs.reading import TYPICAL, quietly, table
from tests.book.inputs.test_steps import read


def protection(**cells):
    """Return a loan's call price on each date, whether it is soft, and its make-whole's spread."""
    tape = read(cells)
    assert tape.problems.messages()[0] is None
    calls = tape.loans.calls.padded(np.array([0]), 12)[0]
    spread = tape.loans["make_whole_bp"][0]
    return calls.tolist(), bool(tape.loans.soft_call[0]), None if np.isnan(spread) else spread


def prices(text):
    return protection(call_price=text)[0]


@pytest.mark.parametrize(
    "text",
    [
        "101 soft call for 6 months",
        "101 Soft Call (6 months)",
        "101 soft-call 6m",
        "Soft call at 101 for 6 months",
        "6 months 101 soft call",
        "6-month soft call at 101",
        "101 for 6 months soft call",
        "1% soft call for 6 months",
        "101% soft call protection for 6 mos, then par",
    ],
)
def test_a_soft_call(text):
    assert protection(call_price=text) == (prices("101 for 6 months"), True, None)
    assert prices(text)[0] == 101 > prices(text)[-1]


@pytest.mark.parametrize(
    ("text", "plain"),
    [
        ("MW T+50", "NC"),
        ("make-whole T+50", "NC"),
        ("Make Whole Call at Treasuries + 50 bps", "NC"),
        ("MWC @ T+0.50% to maturity", "NC"),
        ("T+50 make-whole for 1 year", "NC1"),
        ("MW T+50, 102, 101", "NC1, 102, 101"),
        ("MW T+50/102/101", "NC1, 102, 101"),
        ("MW (T+50) for 18 months; 101", "NC 18m, 101"),
        ("NC2 (MW T+50), 102, 101", "NC2, 102, 101"),
        ("NC1 with make-whole at T+50, then 102, 101", "NC1, 102, 101"),
        ("NC1, MW T+50, 102, 101", "NC1, 102, 101"),
        ("MW T+50; NC2; 102; 101", "NC2, 102, 101"),
        ("NC2, 102, 101, MW T+50", "NC2, 102, 101"),
        ("18 months make-whole at T+50, then 101.", "NC 18m, 101"),
        ("NC (MW T+50) before 6/30/28, 102", "NC before 6/30/28, 102"),
        ("MW T+50 until 6/30/28, then 102, 101", "NC until 6/30/28, then 102, 101"),
    ],
)
def test_a_make_whole(text, plain):
    assert protection(call_price=text) == (prices(plain), False, 50)
    assert prices(text)[0] == NC


@pytest.mark.parametrize("cell", ["50", "50 bp", "T+50", "MW T+50", "0.5%"])
def test_a_make_whole_in_a_column_of_its_own(cell):
    with_calls = protection(call_price="NC1, 102", make_whole_bp=cell)
    assert with_calls == (prices("NC1, 102"), False, 50)
    assert protection(call_price=None, make_whole_bp=cell) == ([NC] * 12, False, 50)


@pytest.mark.parametrize(
    ("cells", "plain"),
    [
        ({"call_price": "MW T+50"}, "100"),
        ({"call_price": "MW T+50, 102, 101"}, "102|101|100"),
        ({"call_price": None, "make_whole_bp": "50"}, "100"),
    ],
)
def test_a_make_whole_lasts_up_to_the_next_call_date(cells, plain):
    date = {"Next Call Date": "2028-03-31"}
    assert protection(**cells, **date) == (protection(call_price=plain, **date)[0], False, 50)


def test_typical_assumes_the_same_however_a_make_whole_is_written():
    tape = table(
        "margin; maturity; call_price; make_whole_bp\n400; 5; MW T+50;\n400; 5; ; 50\n400; 5"
    )
    loans = quietly(read_tape, tape, **TYPICAL).loans
    assert loans.calls.first().tolist() == [NC, NC, 100]
    assert loans["refinancing_dispersion"].tolist() == [2.25] * 3


def test_an_exit_fee_in_money_is_not_taken_for_basis_points():
    fees = (read({"Exit Fee": x}).loans["exit_fee_bp"][0] for x in ("2%", "2", "25,000"))
    assert np.nan_to_num([*fees]).tolist() == [200, 200, 0]


def test_a_hard_call_and_the_column_for_the_kind():
    assert protection(call_price="102, 101 hard call") == (prices("102, 101"), False, None)
    assert prices("10% hard call for 1 year") == prices("110 for 1 year")
    assert protection(call_price="101", call_kind="Soft") == ([101] * 12, True, None)


@pytest.mark.parametrize(
    ("row", "words"),
    [
        ({"call_price": "101 soft call"}, "how long its premium lasts"),
        ({"call_price": "101 soft call."}, "how long its premium lasts"),
        ({"call_price": "101 soft call, then par"}, "how long its premium lasts"),
        ({"call_price": "soft call 12"}, "is not a number"),
        ({"call_price": "MW T+50 2%"}, "is not a number"),
        ({"call_price": "NC1, then MW T+50, then 102"}, "is not a number"),
        ({"call_price": "NC1, MW T+50 for 1 year, 102"}, "is not a number"),
        ({"call_price": "102, 101, MW T+50"}, "is not a number"),
        ({"call_price": "make-whole plus 3% for 12 months, then 102"}, "is not a number"),
        ({"call_price": "MW T+0.5"}, "no clear spread"),
        ({"call_price": "MW T+50, MW T+25, 101"}, "is not a number"),
        ({"call_price": "MW T+50", "make_whole_bp": "25"}, "not the spread that call_price says"),
        ({"call_price": "101 soft call for 6m", "call_kind": "hard"}, "not the kind"),
        ({"call_price": "101", "call_kind": "firm"}, "hard or soft"),
        ({"call_price": "soft call, see section 2.11"}, "soft call, see section 2.11"),
        ({"call_price": None, "refinancing_dispersion": "1"}, "with a call_price"),
        ({"call_price": "100", "refinancing_dispersion": "-1"}, "from 0 to 20"),
        ({"spread_reversion": "0.3"}, "with a spread_volatility_bp"),
        ({"spread_volatility_bp": "0.01"}, "say its unit"),
        ({"spread_volatility_bp": "900"}, "between 0 and 500"),
        ({"prepayment_sensitivity": "0.1"}, "with a prepayment_rate"),
        ({"exit_fee_bp": "100", "tests_per_year": None}, "tested on dates"),
    ],
)
def test_a_fault_costs_its_row_alone(row, words):
    messages = read(row, {}).problems.messages()
    assert words in messages[0]
    assert messages[1] is None


@pytest.mark.parametrize(
    ("row", "words"),
    [
        ({"call_price": "101", "call_kind": "soft"}, "last for life"),
        ({"call_price": "100", "make_whole_bp": "50"}, "is never paid"),
        ({"call_price": "102 hard call for 1 year, 101 soft call for 6m"}, "taken to be hard"),
    ],
)
def test_a_doubt_gets_a_remark(row, words):
    assert words in read(row).columns.remarks.messages()[0]
