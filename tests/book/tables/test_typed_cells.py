"""In a workbook, a user's numbers and dates are numbers and dates, and text stays text."""

import datetime

import openpyxl
import polars as pl
import pytest
from hypothesis import given
from hypothesis import strategies as st

import psdjax as psd
from psdjax.book.tables.typed_cells import Spelling, typed
from tests.book.inputs.reading import quietly
from tests.helpers import tape

DAY = datetime.datetime(2025, 3, 14)
# Each column as a text file has it, and then as the workbook should.
COLUMNS = {
    "loan_id": (["007", "12"], ["007", "12"]),
    "Employees": (["1,200", "35"], [1200, 35]),
    "Gain": (["(81,050.25)", "n/a"], [-81050.25, "n/a"]),
    "Share of NAV": (["1.5%", "0.25%"], [0.015, 0.0025]),
    "Revenue": (["€1,000", "$2.50"], [1000, 2.5]),
    "Cover": (["2.5x", "10x"], [2.5, 10]),
    "Signed on": (["3/14/2025", "3/4/2025"], [DAY, DAY.replace(day=4)]),
    "Loan #": (["1001", "1002"], ["1001", "1002"]),
    "Zip": (["10001", "94105"], ["10001", "94105"]),
    "Desk": (["02134", "10001"], ["02134", "10001"]),
    "Paper": (["12345E100", "594918104"], ["12345E100", "594918104"]),
    "Ledger": (["1234567890123456789", "1"], ["1234567890123456789", "1"]),
    "Footnotes": (["1,2,3", "1"], ["1,2,3", "1"]),
    "Remark": (["=1+1", "5"], ["=1+1", "5"]),
    "Fee": (["25 bp", "50 bp"], ["25 bp", "50 bp"]),
}


def first_sheet(source, folder, **options):
    quietly(psd.book.summarise, source, folder / "out.xlsx", valuation_date="2026-09-30", **options)
    sheet = openpyxl.load_workbook(folder / "out.xlsx").worksheets[0]
    return {head.value: cells for head, *cells in sheet.columns}


def written():
    own = {name: pl.Series(cells) for name, (cells, _) in COLUMNS.items()}
    return tape({"maturity": "2031-06-30"}, {"maturity": "4.5"}).with_columns(**own)


def test_a_text_files_cells_get_their_types_and_keep_their_looks(tmp_path):
    written().write_csv(tmp_path / "tape.csv")
    cells = first_sheet(tmp_path / "tape.csv", tmp_path)
    assert {x: [y.value for y in cells[x]] for x in COLUMNS} == {
        k: x for k, (_, x) in COLUMNS.items()
    }
    assert [x.value for x in cells["maturity"]] == [datetime.datetime(2031, 6, 30), 4.5]
    looks = [cells[x][0].number_format for x in ("Gain", "Share of NAV", "Revenue", "Signed on")]
    assert looks == ["#,##0.00;(#,##0.00)", "0.0%", '"€"#,##0', "yyyy-mm-dd"]
    again, first = (
        quietly(psd.book.price, tmp_path / x, valuation_date="2026-09-30")
        for x in ("out.xlsx", "tape.csv")
    )
    assert again["price"].equals(first["price"])


def test_text_in_a_table_that_has_types_stays_text_but_for_the_tapes_own_dates(tmp_path):
    cells = first_sheet(written(), tmp_path)
    assert {x: [y.value for y in cells[x]] for x in COLUMNS} == {
        k: x for k, (x, _) in COLUMNS.items()
    }
    assert cells["maturity"][0].is_date


def test_each_cell_of_a_workbook_comes_back_as_what_it_was(tmp_path):
    book, table = openpyxl.Workbook(), tape({}, {}, {})
    own = [("3.25", 0.085, DAY), (456, 0.09, "2025-03-15"), ("x", "7%", 3.25)]
    for row in [(*table.columns, "mixed", "share", "when"), *map(tuple.__add__, table.rows(), own)]:
        book.active.append(row)
    for row in (2, 3):
        book.active.cell(row, table.width + 2).number_format = "0.00%"
    book.save(tmp_path / "tape.xlsx")
    cells = first_sheet(tmp_path / "tape.xlsx", tmp_path)
    assert [
        *zip(*([x.value for x in cells[name]] for name in ("mixed", "share", "when")), strict=True)
    ] == own


def test_a_decimal_comma_is_kept_in_mind(tmp_path):
    table = tape({}, {}).select(pl.all().str.replace_all(".", ",", literal=True))
    table = table.with_columns(Umsatz=pl.Series(["1.234", "2.500"]), Quote2=pl.Series(["1,5", "2"]))
    table.write_csv(tmp_path / "tape.csv", separator=";")
    cells = first_sheet(tmp_path / "tape.csv", tmp_path)
    assert [x.value for name in ("Umsatz", "Quote2") for x in cells[name]] == [1234, 2500, 1.5, 2]


@pytest.mark.parametrize("cells", [["3/4/2025", "5/6/2025"], ["6/30/99", "6/30/98"]])
def test_a_date_that_could_be_another_stays_text(cells):
    assert typed(pl.Series("day", cells), Spelling(untyped=frozenset({"day"}))) == {}


@given(st.decimals(-(10**12), 10**12, places=2), st.sampled_from(["{}", "{:,}", "${:,}", "{}x"]))
def test_a_number_keeps_its_value_however_it_is_spelled(number, form):
    text = form.format(number)
    values = typed(pl.Series("amount", [text]), Spelling(untyped=frozenset({"amount"})))
    assert values[text].value == float(number)
