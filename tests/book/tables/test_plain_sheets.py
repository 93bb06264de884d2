"""The quick reading of a sheet against openpyxl's, cell for cell."""

import datetime
import io
import zipfile

import openpyxl
import pytest
import xlsxwriter
from hypothesis import given, settings
from hypothesis import strategies as st
from polars.testing import assert_frame_equal

from psdjax.book.schema.fields import TAPE
from psdjax.book.tables import workbook
from psdjax.book.tables.plain_sheets import plain_cells
from psdjax.book.tables.problems import TapeError

SHEET = "xl/worksheets/sheet1.xml"
HEADER = ["loan_id", "volatility", "maturity"]

VALUES = st.one_of(
    st.none(),
    st.integers(-(10**6), 10**6),
    st.floats(-1e300, 1e300),
    st.booleans(),
    st.dates(datetime.date(1901, 1, 1)),
    st.text(" a1<>&\"'é\n_%", max_size=5),
    st.sampled_from(["#REF!", "_x000D_", "<c r=", 1.234, 10**19]),
)
FORMATS = st.sampled_from(["General", "0.0%", "00000", "dd/mm/yyyy", '0"%"', "[h]:mm", "#,##0.00"])
ROWS = st.lists(st.lists(st.tuples(VALUES, FORMATS), max_size=4), max_size=4)


def by_xlsxwriter(rows, **options):
    with xlsxwriter.Workbook(file := io.BytesIO(), options) as book:
        sheet = book.add_worksheet()
        sheet.write_row(1, 0, HEADER)
        for r, row in enumerate(rows, 2):
            for c, (value, shown) in enumerate(row):
                sheet.write(r, c, value, book.add_format({"num_format": shown}))
    return file.getvalue()


def by_openpyxl(rows):
    book = openpyxl.Workbook()
    book.active.append(HEADER)
    for r, row in enumerate(rows, 2):
        for c, (value, shown) in enumerate(row, 1):
            book.active.cell(r, c, value).number_format = shown
    book.save(file := io.BytesIO())
    return file.getvalue()


WRITERS = by_xlsxwriter, lambda x: by_xlsxwriter(x, constant_memory=True), by_openpyxl


def read(data):
    """Without the blank rows at the end, or else the error."""
    try:
        table = workbook.read_workbook(data, None, TAPE).table
    except TapeError as error:
        return str(error)
    filled = [k for k, row in enumerate(table.rows(), 1) if any(x is not None for x in row)]
    return table.head(max(filled, default=0))


def assert_read_alike(data):
    quickly = read(data)
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(workbook, "plain_cells", lambda *_: None)
        patch.setattr(workbook, "plain_strings", lambda *_: None)
        slowly = read(data)
    if isinstance(slowly, str):
        assert quickly == slowly
    else:
        assert_frame_equal(quickly, slowly, check_exact=True)


def sheet_of(data):
    return zipfile.ZipFile(io.BytesIO(data)).read(SHEET)


@given(ROWS, st.sampled_from(WRITERS))
@settings(max_examples=60)
def test_any_cells_are_read_as_openpyxl_reads_them(rows, write):
    data = write(rows)
    assert plain_cells(sheet_of(data), False) is not None
    assert_read_alike(data)


@pytest.mark.parametrize(
    ("old", "new", "is_plain"),
    [
        ("<v>7</v>", "<f>3+4</f><v>7</v>", True),
        ("<v>7</v>", "<v>&#55;</v>", True),
        ("<v>7</v>", "<v>seven</v>", True),
        ("<v>7</v>", "<f>3+4</f>", False),
        ("<v>7</v>", "<f>3+4</f><v>0</v>", False),  # xlsxwriter asks for a calculation
        ("<v>7</v>", "<v><![CDATA[7]]></v>", False),
        ("<v>7</v>", "<!-- <c r='A1'> --><v>7</v>", False),
        ('<c r="B3"', "<c", False),
        ('<c r="B3"', '<c r="A3"', False),
        ('<c r="B3"', '<c r="B9"', False),
        ('<row r="3"', '<row r="7"', False),
        ("</row></sheetData>", "</sheetData>", False),
        ("</worksheet>", "", False),
    ],
)
def test_whatever_is_not_plain_is_left_to_openpyxl(old, new, is_plain):
    source = zipfile.ZipFile(io.BytesIO(by_xlsxwriter([[("a", ""), (7, ""), (5, "")]])))
    assert source.read(SHEET).count(old.encode()) == 1
    with zipfile.ZipFile(file := io.BytesIO(), "w") as edited:
        for name in source.namelist():
            edited.writestr(name, source.read(name).replace(old.encode(), new.encode()))
    assert (plain_cells(sheet_of(file.getvalue()), True) is not None) == is_plain
    assert_read_alike(file.getvalue())
