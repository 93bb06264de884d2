import datetime
import zipfile

import openpyxl
import polars as pl
import pytest
import xlsxwriter
from hypothesis import given, settings
from hypothesis import strategies as st

import psdjax as psd
from psdjax.book.inputs.tape import read_tape
from psdjax.book.schema.fields import TAPE
from psdjax.book.tables import workbook
from psdjax.book.tables.sources import read_table

LOAN = psd.book.paper_loan().row(0, named=True)


@pytest.fixture
def path(tmp_path):
    return tmp_path / "book.xlsx"


def save(path, **sheets):
    """With xlsxwriter. A cell may be a value and its format."""
    with xlsxwriter.Workbook(path) as book:
        for name, rows in sheets.items():
            sheet = book.add_worksheet(name)
            for r, row in enumerate(rows):
                for c, cell in enumerate(row):
                    value, shown = cell if isinstance(cell, tuple) else (cell, "General")
                    sheet.write(r, c, value, book.add_format({"num_format": shown}))


def test_a_desks_workbook(path):
    loan = LOAN | {
        "loan_id": (42, "00000"),
        "volatility": (0.1368, "0.0%"),
        "maturity": (datetime.date(2032, 12, 18), "dd/mm/yyyy"),
        "thresholds": None,
        "margins_bp": None,
        "grid": "A",
    }
    fixed = loan | {"loan_id": "007", "margins_bp": (0.0325, "0.00%"), "grid": None, "maturity": 6}
    rows = [
        [None, *x] for x in (loan.keys(), loan.values(), [], fixed.values(), ["Total", "=C4+C6"])
    ]
    grids = [["Grid", "Bound", "Margin"], ["A", "> 0.3x", (0.02, "0%")], [None, "≤ 0.3x", "250 bp"]]
    curve = [["Tenor", "Rate (%)"], [1, 3], [10, 4]]
    save(
        path,
        Cover=[["Loan book"]],
        Loans=[["Loans at year end"], [], *rows],
        Grids=grids,
        Curve=curve,
    )

    with pytest.warns(UserWarning, match="as totals"):
        tape = read_tape(path, valuation_date="20 Dec 2026")
    assert not tape.problems.invalid.any()
    assert tape.columns["loan_id"].to_list() == ["00042", "007"]
    assert [*tape.loans.maturity, *tape.loans.volatility] == [6, 6, 0.1368, 0.1368]
    assert tape.loans.margins.values.tolist() == [200, 250, 325]
    for names in (
        {"sheet": "loans", "grids": "Grids", "curve": "Curve"},
        {"grids": f"{path}:Grids", "curve": path},
    ):
        found = psd.book.check(path, valuation_date="2026-12-20", **names)
        assert (found.source[:34], found.problems.height) == (
            "sheet 'Loans', its header on row 3",
            0,
        )


def test_an_error_or_an_uncalculated_formula_is_not_an_empty_cell(path):
    book = openpyxl.Workbook()
    for row in ([*LOAN, "market_price"], [*LOAN.values(), "#REF!"], [*LOAN.values(), "=1+98"]):
        book.active.append(row)
    book.save(path)
    first, second = psd.book.check(path).problems["message"]
    assert "'#REF!' is not a number" in first
    assert "'=1+98' is a formula with no saved value" in second
    save(path, Loans=[[*LOAN, "market_price"], [*LOAN.values(), "=1+98"]])
    assert "no saved value" in psd.book.check(path).problems["message"][0]


def test_a_sheet_is_never_guessed(path):
    save(path, Q3=[LOAN.keys(), LOAN.values()], Q4=[LOAN.keys(), LOAN.values()])
    with pytest.raises(psd.book.TapeError, match="'Q3', 'Q4' could each be the tape"):
        psd.book.check(path)
    with pytest.raises(psd.book.TapeError, match="no sheet 'Q1', only 'Q3', 'Q4'"):
        psd.book.check(path, sheet="Q1")
    assert psd.book.check(f"{path}:Q4").rows == 1


def test_a_damaged_or_oversized_workbook_gets_one_line(path, monkeypatch):
    save(path, Loans=[LOAN.keys(), LOAN.values()])
    whole = path.read_bytes()
    with zipfile.ZipFile(path, "a", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("xl/filler.xml", bytes(2**21))
    monkeypatch.setattr(workbook, "MOST_BYTES", 2**20)
    with pytest.raises(psd.book.TapeError, match="unpacks to 2 MiB, and the limit is 1 MiB"):
        psd.book.check(path)
    path.write_bytes(whole[: len(whole) // 2])
    with pytest.raises(psd.book.TapeError, match="damaged or cut short"):
        psd.book.check(path)


@settings(max_examples=25)
@given(
    st.lists(
        st.text("=+-@'\t\r\n\x1b<>&r a1.é", min_size=1)
        | st.sampled_from(["_x0041_", "#N/A", "007"]),
        min_size=1,
    ),
    st.floats(allow_nan=False, allow_infinity=False),
)
def test_text_and_digits_survive_a_workbook(tmp_path_factory, texts, number):
    path = tmp_path_factory.getbasetemp() / "round_trip.xlsx"
    psd.book.write(pl.DataFrame({"=text": texts, "number": number}), path)
    assert read_table(path, TAPE).table.rows() == [(text, number) for text in texts]
    assert {cell.data_type for cell in openpyxl.load_workbook(path).active["A"]} == {"s"}


def test_what_a_sheet_cannot_hold_is_refused(path):
    for cells, words in (([0] * 2**20, "a sheet holds"), (["x" * 40_000], "limit is 32,767")):
        with pytest.raises(psd.book.TapeError, match=words):
            psd.book.write(pl.DataFrame({"cells": cells}), path)
    assert not any(path.parent.iterdir())
