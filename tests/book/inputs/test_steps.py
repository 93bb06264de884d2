"""Covenants and call prices by date, and credit terms that cannot apply. Nothing here is priced."""

import numpy as np
import polars as pl
import pytest
from hypothesis import given
from hypothesis import strategies as st

from psdjax.book.inputs.part import table_of
from psdjax.book.inputs.tape import read_tape
from psdjax.loans.contracts.scheduled_loan import NO_CALL as NC
from tests.book.inputs.reading import quietly

LOAN = {"leverage": "4", "covenant": "6", "margins_bp": "400", "base_rate": "4%", "rate": "4%"}
LOAN |= {"drift": "2%", "volatility": "25%", "recovery": "60%", "tests_per_year": "2"}
LOAN |= {"maturity": "2030-12-31"}  # so eight dates are left


def read(*rows, **options):
    table = pl.DataFrame([LOAN | row for row in rows], infer_schema_length=None)
    return quietly(read_tape, table, **{"valuation_date": "2026-12-31"} | options)


def by_date(tape, name):
    assert not tape.loans.invalid.any(), tape.problems.messages()[0]
    found = tape.loans.covenants if name == "covenant" else tape.loans.calls
    return found.padded(np.array([0]), 8)[0].tolist()


@pytest.mark.parametrize(
    "row",
    [
        {"covenant": "6|6|5.5|5"},
        {"covenant": "6|5.5|5", "covenant_until": "2027-12-31|2028-06-30"},
        {"covenant": "6|5.5|5", "covenant_until": "1|1.6"},
        {"covenant": "6|5.5|5", "covenant_until": "12m|9/30/28"},
        {"covenant": "6|5.5|5", "covenant_until": "1|1.5", "maturity": "4"},
        {"covenant": "6|5.5|5", "covenant_until": "2027-12-31|2028-08-01", "maturity": "4"},
        {"covenant": "7|6|5.5|5|4", "covenant_until": "2020-01-01|1|1.6|2040-01-01"},
        {"covenant": "6.00 to 1.00 through 12/31/27|5.50 to 1.00 through 6/30/28|5.00 to 1.00"},
        {"covenant": "6.0x until December 31, 2027, 5.5x thru June 30, 2028, then 5.0x"},
        {"covenant": "6:1 through 31 Dec 2027; 5.5:1 prior to 2028-12-31; 5:1 thereafter"},
        {"covenant": "6x, stepping down to 5.5x from 6/30/28 and then 5x after 6/30/28"},
        {"covenant": "9 through 6/30/99|6 through 12/31/27|5.5 through 6/30/28|5 through 12/31/30"},
        {"covenant": "6x for 1 year, 5.5x for 6 months, 5x"},
        {  # 31 December 2028 is a Sunday, and its test is still that of the agreement's date
            "covenant": "6|5.5|5|5.0",
            "covenant_until": "2027-12-31|2028-06-30|2028-12-31",
            "business_day_convention": "following",
        },
    ],
)
def test_ways_to_write_a_covenant_that_steps(row):
    assert by_date(read(row), "covenant") == [6, 6, 5.5, 5, 5, 5, 5, 5]


@pytest.mark.parametrize(
    "row",
    [
        {"call_price": "NC|NC|102|102|101|101|100"},
        {"call_price": "NC|102|101|100", "call_until": "1|2.01|3.01"},
        {"call_price": "nc|102|101|par", "call_until": "2027-12-31|2028-12-31|2029-12-31"},
        {"call_price": "NC1, 102, 101"},
        {"call_price": "NC1, 102, 101", "maturity": "4"},
        {"call_price": "NC1,102,101"},
        {"call_price": "NC-1/102/101/par"},
        {"call_price": "NC1|102|101|100"},
        {"call_price": "Non-call 12 months; 102%; 101%; par thereafter"},
        {"call_price": "NC2, 102, 101", "start_date": "2025-12-31"},
        {"call_price": "NC until 12/31/27, 102 until 12/31/28, 101 until 12/31/29"},
        {"call_price": "102 from 6/30/28, 101 from 6/30/29, par from 6/30/30"},
        {"call_price": "102|101|100", "Next Call Date": "2028-06-30"},
        {"call_price": "102|101|100", "call_until": "2.1|3.1", "First Call Date": "2028-01-15"},
    ],
)
def test_ways_to_write_call_protection(row):
    assert by_date(read(row), "call_price") == [NC, NC, 102, 102, 101, 101, 100, 100]


@pytest.mark.parametrize(
    ("text", "expected"),
    [("101 soft call for 6 months", [101, 100]), ("102, 101", [102, 102, 101, 101, 100])],
)
def test_par_follows_the_last_premium(text, expected):
    assert by_date(read({"call_price": text}), "call_price") == (expected + [100] * 8)[:8]


def test_a_decimal_comma_is_no_list():
    assert by_date(read({"call_price": "101,5"}, decimal="comma"), "call_price") == [101.5] * 8


@given(st.lists(st.integers(-400, 2000), min_size=1, max_size=6, unique=True).map(sorted))
def test_each_entry_holds_up_to_and_including_its_date(days):
    ends = np.datetime64("2026-12-31") + np.array(days, "timedelta64[D]")
    entries = 5 + np.arange(len(days) + 1)
    row = {"covenant": "|".join(map(str, entries)), "covenant_until": "|".join(map(str, ends))}
    dates = [np.datetime64(f"{y}-{x}") for y in range(2027, 2031) for x in ("06-30", "12-31")]
    assert by_date(read(row), "covenant") == [entries[(x > ends).sum()] for x in dates]


def test_an_output_reads_back_with_the_steps_that_were_filled_or_written():
    row = {"covenant": "6x through 12/31/27; 5x"}
    first = read(row, fill={"call_price": "NC1, 102"})
    again = quietly(read_tape, table_of(first), valuation_date="2026-12-31")
    for name in ("covenant", "call_price"):
        assert by_date(again, name) == by_date(first, name)
        assert len({*by_date(first, name)}) > 1


@pytest.mark.parametrize(
    ("row", "words"),
    [
        ({"covenant": "6|5", "covenant_until": "1|2"}, "has 2 entries, but needs 1"),
        ({"covenant": "6|5|4", "covenant_until": "2|1"}, "out of order"),
        ({"covenant": "6|5", "covenant_until": "soon"}, "not a list of dates or years"),
        ({"covenant": "6|5", "covenant_until": "03/04/2028"}, "could be"),
        ({"covenant": "6 through 6/30/28; 5", "covenant_until": "1"}, "Keep one"),
        ({"covenant": "6; 5.5 through 6/30/28; 5"}, "does not say when 6 ends"),
        ({"covenant": "6 through 6/31/28; 5"}, "is not a number"),
        ({"call_price": "make-whole"}, "no clear spread"),
        ({"call_price": "see agreement"}, "is not a number"),
        ({"call_price": "NC1, 1.02"}, "a price per 100"),
        ({"call_until": "1"}, "needs 0"),
        ({"call_price": "100", "Next Call Date": "tbd"}, "is not a date"),
        ({"default_level": "5"}, "is reached before the covenant"),
        ({"covenant": "8|6", "default_level": "7"}, "is reached before the covenant"),
        ({"covenant": None, "hazard": None}, "covenant: it is empty"),
        ({"covenant": None, "hazard": "1%", "breach_recovery": "0.9"}, "with a covenant"),
        ({"covenant": None, "default_level": "9", "waiver_fee_bp": "25"}, "with a covenant"),
        ({"hazard": "1%", "tests_per_year": None}, "tested on dates"),
        ({"hazard": "2"}, "unless it says its unit"),
        ({"rate_volatility_bp": "90"}, "with a floor"),
        ({"rate_volatility_bp": "90", "floor": "1%", "rate_type": "fixed"}, "floating rate"),
        ({"reversion": "0.2"}, "with a target"),
        ({"reversion": None, "target": "4"}, "with a reversion"),
        ({"jump_size": "-0.2"}, "with a jump_rate"),
        ({"jump_rate": "0.2"}, "needs a jump_size"),
        ({"jump_rate": "0.2", "jump_size": "-0.2", "reversion": "0.2", "target": "4"}, "not both"),
        ({"jump_rate": "0.2", "jump_size": "-0.9", "volatility": "1%"}, "too small beside"),
    ],
)
def test_a_term_that_cannot_apply_costs_its_row_alone(row, words):
    messages = read(row, {}).problems.messages()
    assert words in messages[0]
    assert messages[1] is None


def test_a_date_needs_a_valuation_date():
    tape = read({"covenant": "6 through 6/30/28; 5", "maturity": "4"}, valuation_date=None)
    assert "needs --valuation-date" in tape.problems.messages()[0]


def test_a_users_own_target_hazard_and_call_date_do_no_harm():
    row = {"Target": "12.5", "Hazard": "flood", "Next Call Date": "2028-01-01"}
    assert not read(row, row | {"tests_per_year": None}).loans.invalid.any()


def test_assumptions_reach_only_the_loans_that_can_have_them():
    rows = {}, {"covenant": "cov-lite"}, {"covenant": "10x through 6/30/28; 8x"}, {"floor": "1%"}
    tape = read(*rows, assumptions="typical")
    assert not tape.loans.invalid.any()

    def assumed(name):
        return tape.columns.table["assumed"].str.contains(name).to_list()

    assert assumed("default_level") == [True, True, False, True]
    assert assumed("waiver_fee_bp") == [True, False, True, True]
    assert assumed("rate_volatility_bp") == [False, False, False, True]
