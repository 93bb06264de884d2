"""Reading a loan's closing, and the history of a spread, without pricing anything."""

import numpy as np
import pytest

import psdjax as psd
from psdjax.book import TapeError
from psdjax.book.inputs.carrying import STATUSES
from psdjax.book.inputs.tape import read_tape
from tests.book.inputs.reading import quietly, said, table
from tests.book.quarters import SEPTEMBER, loans
from tests.helpers import approx

CLOSED = {"closing_date": "2025-02-15", "issue_price": "98", "closing_leverage": "3.9"}
FROM_CLOSING = {"valuation_date": SEPTEMBER, "carry": "origination"}


def tape(*rows):
    return loans(*({"borrower": None} | CLOSED | row for row in rows))


def read(*rows, **options):
    return quietly(read_tape, tape(*rows), **FROM_CLOSING | options)


def test_each_way_to_write_an_issue_discount():
    spellings = ["2", "2%", "200 bp", "98", "98%", "0.02", "0.5", "0", "100"]
    found = read(*({"issue_price": None, "oid": x} for x in spellings)).loans.closing_price
    assert found.tolist() == approx([98] * 6 + [99.5, 100, 100])


@pytest.mark.parametrize(
    ("cell", "words"), [("60", "a price from 80 to 100"), ("25", "must say its unit")]
)
def test_a_doubtful_issue_discount_is_refused_between_two_good_ones(cell, words):
    rows = tape(*({"issue_price": None, "oid": x} for x in ("2", cell, "98")))
    [(row, message)] = psd.book.check(rows, **FROM_CLOSING).problems.rows()
    assert row == 2
    assert words in message


@pytest.mark.parametrize(
    ("cells", "words"),
    [
        ({"issue_price": None, "oid": "0.98"}, "column oid: '0.98' must say its unit"),
        ({"issue_price": None, "oid": "150"}, "write basis points as 200 bp"),
        ({"oid": "1%"}, "gives a price of 99.0, but issue_price is 98.0"),
        ({"issue_price": "0.98"}, "it is per 100"),
        ({"closing_date": "2026-10-01"}, "is after the valuation date"),
        ({"closing_date": "last year"}, "is not a date"),
        ({"closing_leverage": "-1"}, "must be positive"),
    ],
)
def test_a_bad_closing_costs_its_row_only_where_it_is_needed(cells, words):
    rows = tape(cells, cells | {"market_price": "99"})
    (row, message), *others = psd.book.check(rows, **FROM_CLOSING).problems.rows()
    assert (row, words in message, others) == (1, True, [])
    assert psd.book.check(rows, valuation_date=SEPTEMBER).problems.is_empty()


def test_why_a_loan_is_not_calibrated():
    rows = [{}, {"market_price": "99"}, {"defaulted": "yes"}, {"closing_date": None}]
    rows += [{"issue_price": None}, {"closing_date": "2023-01-01"}, {"closing_date": "2024-03-01"}]
    curve = table("date;1Y;5Y\n2024-01-02;5%;4%\n2026-09-30;4%;4%")
    spreads = table("date;spread\n2022-01-01;400\n2026-09-30;450").with_columns(loan_id=None)
    spreads = spreads.cast(str).vstack(table("date;spread;loan_id\n2025-01-01;400;loan_7"))
    codes = read(*rows, curve=curve, curve_kind="zero", spread_shift=spreads).loans.carry
    expected = "carried has_price in_default no_closing no_closing no_history no_history"
    assert [STATUSES[x] for x in codes] == expected.split()


def test_each_move_that_is_left_out_is_named():
    found = psd.book.check(tape({"closing_leverage": None}), **FROM_CLOSING)
    for words in ("The borrower's move", "The move in interest rates", "The market's move"):
        assert said(found, words)
    today = psd.book.check(
        tape({"closing_date": SEPTEMBER, "closing_leverage": None}), **FROM_CLOSING
    )
    assert today.warnings == []


def test_a_real_ratio_at_closing_is_not_set_against_an_assumed_one_today():
    found = read({"leverage": None}, {}, fill={"leverage": "5.5"})
    assert found.at_closing.current.tolist() == [5.5, 3.9]
    assert "today's ratio is only assumed" in found.columns.remarks.messages()[0]


@pytest.mark.parametrize(
    "history",
    [
        "date;spread\n2026-09-30;520\n2025-01-31;500\n2025-02-28;510\n2026-12-31;900",
        "Date;Discount margin (%)\n1/31/2025;5\n9/30/2026;5.2",
        "observation_date;SYNTHETIC01\n2025-02-14;5.00\n2025-02-15;.\n2026-09-30;5.20",
        "date;oas\n2025-02-15;0.05\n2026-09-30;0.052",
        "date;lien;spread\n2025-01-01;;1\n2025-01-01;first lien;500\n2026-09-30;first lien;520",
    ],
)
def test_each_layout_of_a_history_gives_the_move_since_closing(history):
    assert read({}, spread_shift=table(history)).loans.spread_shift == approx([0.002])


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"valuation_date": None}, "needs --valuation-date"),
        ({"carry_date": SEPTEMBER}, "does not apply to origination"),
        ({"spread_shift": table("date;BB;B\n2025-01-01;300;400")}, "one column of an index's"),
        ({"spread_shift": table("date;spread\n2027-01-01;300")}, "after the valuation date"),
        ({"spread_shift": table("date;spread\n2025-01-01;300\n2025-01-01;310")}, "rows 1 and 2"),
        ({"spread_shift": table("date;spread\n2025-01-01;300\n2025-02-01;wide")}, "row 2, column"),
        ({"spread_shift": table("date;change\n2025-01-01;20")}, "a history by date has the index"),
        ({"curve": table("date;1Y;5Y\n2025-01-02;5%;high\n2026-09-30;4%;4%")}, "row 1, column 5Y"),
    ],
)
def test_bad_options_are_refused(options, words):
    with pytest.raises(TapeError, match=words):
        read({}, **options)


def test_the_unit_of_todays_row_of_a_curve_holds_for_a_day_of_low_rates_too():
    curve = table("date;1Y;5Y\n2025-01-02;0.1;0.25\n2026-09-30;4.0;4.1")
    (then,) = read({}, curve=curve, curve_kind="zero").at_closing.curves.each
    assert then.zero_rates == approx(np.array([0.001, 0.0025]))


def test_the_multiple_and_the_recovery_of_the_closing_day_are_used_or_else_asked_for():
    sized = {"default_level": None, "recovery": None, "ev_multiple": "10", "default_ltv": "0.9"}
    sized |= {"total_debt": "100", "debt_ahead": "20", "debt_through": "80", "firm_recovery": "0.5"}
    rows = sized, sized | {"closing_ev_multiple": "12", "closing_recovery": "70%"}
    then = read(*rows).at_closing
    assert [*then.default_level, *then.recovery] == approx([9, 10.8, 0.5, 0.7])
    found = psd.book.check(tape(*rows), **FROM_CLOSING)
    assert said(found, "1 of the loans. It needs a closing_ev_multiple")
    assert said(found, "1 of the loans. It needs a closing_recovery")


def test_a_tapes_own_columns_are_not_taken_for_a_life_or_for_a_history():
    rows = tape(
        {"Assumed Life": "long", "month": "March"}, {"Assumed Life": "0"}, {"Assumed Life": "2"}
    )
    found = quietly(read_tape, rows, **FROM_CLOSING, spread_shift=table("month;shift\nMarch;25"))
    assert found.loans.assumed_life.tolist() == [np.inf, np.inf, 2]
    assert (found.loans.invalid.any(), found.loans.spread_shift[0]) == (False, 0.0025)
    assert read({"assumed_life": "long"}).loans.invalid.all()


def test_no_list_by_date_is_longer_at_closing_than_the_dates_that_were_then_left():
    lists = {"amortisation": "0.01|0.02"}
    then = read(*(lists | {"maturity": x} for x in ("3.4", "-0.1", SEPTEMBER))).at_closing
    assert then.dates_left.tolist() == [21, 7, 7]
    assert (then.covenants.lengths.tolist(), then.instalments.lengths[0]) == ([14, 7, 7], 9)
