"""A borrower's financials, on the tape or in a table, and what its loans share."""

import numpy as np
import polars as pl
import pytest

import psdjax as psd
from psdjax.book import TapeError
from psdjax.book.inputs.part import Part
from psdjax.book.inputs.tape import read_tape
from psdjax.loans.borrowers.capital_structure import layer_recovery
from tests.book.inputs.reading import quietly, said, table
from tests.helpers import approx

TYPICAL = {"valuation_date": "2026-09-30", "fill": {"rate": "4%"}, "assumptions": "typical"}
FIRM = {"ebitda": "100", "total_debt": "600", "ev_multiple": "10", "debt_through": "450"}
LOANS = table(
    "borrower;description;margins_bp;maturity\n"
    "Acme Inc.;First lien term loan;400;5\nACME, Inc;Second lien term loan;800;6\n"
    "Birch;Unitranche, first out;300;5\nBirch;Unitranche, last out;700;5\nBirch;Revolver;500;4\n"
    "Cedar;Mezzanine note;1200;7"
)
BORROWERS = table(
    "Company;As of;LTM EBITDA;Multiple;First Lien;First Out;Second Lien;Mezzanine\n"
    "acme inc;2026-03-31;100;10x;400;;200;\nacme inc;2026-06-30;80;9x;400;;200;\n"
    "acme inc;2026-12-31;10;9x;400;;200;\nBirch;;50;12x;250;100;-;\nCedar;;20;8x;70;;;30"
)


def tape(*rows):
    loan = {"borrower": "Acme", "margins_bp": "400", "maturity": "5"}
    return pl.DataFrame([loan | row for row in rows], infer_schema_length=None)


def read(rows, **options):
    return quietly(read_tape, rows, **TYPICAL | options)


def check(rows, **options):
    return psd.book.check(rows, **TYPICAL | options)


def waterfall(ahead, through):
    return layer_recovery(np.array(ahead, float), np.array(through, float), 0.52, 0.47)


def test_the_inputs_follow_from_the_financials_and_are_written_out():
    written = Part.of(read(tape(FIRM))).table.row(0, named=True)
    expected = {"leverage": 6, "default_level": 9, "ltv": 0.45, "recovery": waterfall(0, 0.75)}
    assert {name: written[name] for name in expected} == approx(expected)
    assert {"current", "default_level", "recovery", "ltv"} <= {*written["derived"].split("|")}


def test_what_the_tape_gives_wins_and_then_what_is_set():
    own = {"borrower": "Other", "leverage": "5", "default_level": "8", "recovery": "0.3"}
    loans = read(tape(FIRM, FIRM | own), fill={"rate": 0.04, "recovery": 0.5, "leverage": 2}).loans
    assert loans.current.tolist() == [6, 5]
    assert loans.default_level.tolist() == [9, 8]
    assert loans.recovery.tolist() == [0.5, 0.3]
    assert loans.default_level_follows.tolist() == [True, False]


def test_each_lien_finds_its_layer_in_the_latest_row_of_the_table():
    loans = read(LOANS, borrowers=BORROWERS).loans
    assert loans.debt_ahead.tolist() == [0, 400, 0, 100, 0, 70]
    assert loans.debt_through.tolist() == [400, 600, 100, 250, 250, 100]
    assert loans.current.tolist() == [7.5, 7.5, 5, 5, 5, 5]
    assert loans.default_level == approx([8.1, 8.1, 10.8, 10.8, 10.8, 7.2])
    total = loans.total_debt
    assert loans.recovery == approx(waterfall(loans.debt_ahead / total, loans.debt_through / total))
    assert read(LOANS, borrowers=BORROWERS, valuation_date="2026-04-01").loans.current[0] == 6


def test_a_result_reads_back_alone_and_says_when_it_has_gone_stale():
    first = read(LOANS, borrowers=BORROWERS)
    stored = Part.of(first).table
    again = quietly(read_tape, stored, valuation_date="2026-09-30").loans
    assert not again.differs_from(first.loans, first.loans.columns()).any()
    assert said(psd.book.check(stored.with_columns(ebitda=40)), "Empty it to have it worked out")


def test_the_loans_of_one_borrower_share_what_only_one_row_gives():
    rows = tape(FIRM | {"volatility": "0.3", "hazard": "0.04"}, {"debt_ahead": "450"})
    loans = read(rows).loans
    for name in ("current", "default_level", "volatility", "hazard"):
        assert loans[name][0] == loans[name][1], name
    assert loans.recovery == approx(waterfall([0, 0.75], [0.75, 1]))


def test_typical_gives_one_borrower_one_credit_and_recoveries_in_the_order_of_the_liens():
    liens = "first lien", "second lien", "unsecured", "subordinated"
    ratings = None, "B2", "Caa1", None
    loans = read(
        tape(*({"lien": x, "rating": y} for x, y in zip(liens, ratings, strict=True)))
    ).loans
    assert (np.diff(loans.recovery) < 0).all()
    assert {*loans.current} == {4.8}
    assert {*loans["hazard"]} == {0.025}
    poorer = read(tape({}), fill={"rate": 0.04, "firm_recovery": 0.4}).loans
    assert poorer.recovery[0] < loans.recovery[0] - 0.1


def test_rows_that_disagree_about_an_input_are_named_and_priced():
    found = check(tape({"leverage": "4"}, {"leverage": "6"}))
    assert found.problems.is_empty()
    assert said(found, "should share its leverage, but 1 differ")
    assert "'6' is used, though the same borrower has 4.0 in row 1" in found.remarks["message"][0]


@pytest.mark.parametrize(
    ("wrong", "words"),
    [
        ({"debt_ahead": "700"}, "row 2, column debt_ahead: '700' must be less than the total debt"),
        ({"debt_through": "700"}, "row 2, column debt_through: '700' is more than the total debt"),
        ({"debt_ahead": "450"}, "column debt_through: '450' must be more than the debt ahead"),
        ({"ev_multiple": "-2"}, "row 2, column ev_multiple: '-2' must be positive"),
        ({"ebitda": "lots"}, "row 2, column ebitda: 'lots' is not a number"),
        ({"ebitda": "90"}, "row 2, column ebitda: '90' conflicts with 100.0 in row 1"),
        (
            {"first_lien_debt": "500", "second_lien_debt": "200"},
            "is less than the sum of the debts",
        ),
    ],
)
def test_financials_that_contradict_cost_only_that_borrowers_rows(wrong, words):
    problems = check(tape(FIRM, FIRM | wrong, FIRM | {"borrower": "Other"})).problems
    assert problems["row"].to_list() == [1, 2]
    assert all(words in x and ";" not in x for x in problems["message"])


@pytest.mark.parametrize(
    ("row", "words"),
    [
        ("Birch;;50;-3;250;100;;", "table of borrowers, row 2, column Multiple: '-3' must be"),
        ("Birch;;50;9;250;;;", "the loan is first out, but its borrower's debts by rank have none"),
        ("Birch;soon;50;9;250;100;;", "row 2, column As of: 'soon' is not a date"),
        (
            "Birch;;50;9;250;100;;\nBirch;;60;9;250;100;;",
            "other figures for the same date in row 3",
        ),
    ],
)
def test_a_bad_row_of_the_table_costs_only_its_borrower(row, words):
    rows = table(";".join(BORROWERS.columns) + f"\nCedar;;20;8x;70;;;30\n{row}")
    problems = check(LOANS, borrowers=rows).problems
    assert problems["row"].to_list() == [3, 4, 5]
    assert words in problems["message"][0]


@pytest.mark.parametrize(
    ("loans", "options", "words"),
    [
        (LOANS.drop("borrower", "description"), {}, "names each loan's borrower"),
        (LOANS, {"valuation_date": None}, "several dates, which needs --valuation-date"),
        (LOANS, {"borrowers": table("borrower;colour\nAcme;red")}, "no column that psdjax can use"),
    ],
)
def test_a_table_that_cannot_be_used_is_refused(loans, options, words):
    with pytest.raises(TapeError, match=words):
        read(loans, **{"borrowers": BORROWERS} | options)


def test_figures_that_a_tape_carries_only_for_its_readers_cost_nothing():
    notes = {"leverage": "4", "EBITDA": "n.m. (restated)", "Total Debt": "0", "LTV": "high"}
    assert check(tape(notes, notes | {"EBITDA": "12"})).problems.is_empty()


def test_a_firm_whose_value_runs_out_before_its_covenant_is_still_read():
    found = check(tape(FIRM | {"ev_multiple": "7", "covenant": "7.5"}))
    assert found.problems.is_empty()
    assert "is reached before the covenant" in found.remarks["message"][0]


@pytest.mark.parametrize(
    "rows",
    [
        [{"EV/EBITDA": "10.5", "hazard": "0.05"}, {"EV/EBITDA": "11.2"}],
        [{"EV/EBITDA": "0"}],
        [{"Total Debt": "500", "Sub Debt": "100"}],
        [{"First Lien Debt": "100"}, {"First Lien Debt": "200"}],
    ],
)
def test_a_tape_that_needs_no_financials_is_read_as_if_it_had_none(rows):
    own = {"leverage": "4", "covenant": "6", "recovery": "0.6", "drift": "0", "volatility": "0.2"}
    own |= {"rate": "0.04", "base_rate": "0.04", "tests_per_year": "4"}
    loans = quietly(read_tape, tape(*(own | row for row in rows))).loans
    assert loans.priced.all()
    assert np.isnan(loans["hazard"][-1])


def test_the_rest_of_the_debt_is_the_first_lien_if_that_is_not_stated():
    junior = {"lien": "2nd", "ebitda": "100", "total_debt": "600", "second_lien_debt": "150"}
    loans = read(tape(junior)).loans
    assert (loans.debt_ahead[0], loans.debt_through[0]) == (450, 600)
    in_doubt = {"lien": "subordinated", "total_debt": "600", "first_lien_debt": "300"}
    assert said(check(tape(in_doubt | {"subordinated_debt": "100"})), "fall short of the total")


def test_a_figure_of_the_table_stands_until_a_later_row_gives_another():
    rows = table(
        "borrower;date;ebitda;ev_multiple;first_lien_debt;second_lien_debt\n"
        "Acme;2024-03-31;100;10;400;200\nAcme;2024-06-30;;;300;\nAcme;2024-09-30;50;;;"
    )
    loans = read(tape({}), borrowers=rows).loans
    assert (loans.current[0], loans.ev_multiple[0]) == (6, 10)
    assert said(check(tape({}), borrowers=rows), "over 18 months old")


def test_debt_and_ebitda_in_two_units_get_a_warning():
    assert said(check(tape({"EBITDA ($m)": "100", "total_debt": "600"})), "are in one unit")


def test_a_tape_whose_only_borrower_is_wrong_says_why():
    problems = check(tape(FIRM | {"ev_multiple": "-10"})).problems
    assert "'-10' must be positive" in problems["message"][0]
