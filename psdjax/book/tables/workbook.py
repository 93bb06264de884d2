"""Read an XLSX workbook.

openpyxl is slower than the readers built on calamine, but it tells an error such as #REF! from an
empty cell, and gives each cell's format, which says what is a percentage or has leading zeros.
"""

import datetime
import decimal
import io
import itertools
import re
import warnings
import zipfile
from collections.abc import Iterator, Sequence
from typing import Any

import openpyxl
import polars as pl
from openpyxl.utils.escape import unescape

from psdjax.book.tables import layout
from psdjax.book.tables.headers import Schema
from psdjax.book.tables.layout import Page
from psdjax.book.tables.problems import TapeError
from psdjax.book.tables.uncalculated import Formulas, uncalculated

MOST_BYTES = 2**29
"""Of a workbook, unpacked."""

_MOST_CELLS = 30_000_000


def read_workbook(data: bytes, name: str | None, schema: Schema) -> Page:
    """The sheet of that name, or else the only one that has the schema's header."""
    try:
        with zipfile.ZipFile(io.BytesIO(data)) as archive, warnings.catch_warnings():
            if (size := sum(part.file_size for part in archive.infolist())) > MOST_BYTES:
                raise TapeError(
                    f"it unpacks to {size / 2**20:,.0f} MiB, and the limit is "
                    f"{MOST_BYTES >> 20} MiB. "
                    "Save the table as CSV"
                )
            if "xl/workbook.xml" not in archive.namelist():
                raise TapeError(
                    "it is an archive, but not an XLSX workbook. Save it as XLSX or CSV"
                )
            warnings.simplefilter("ignore")  # of styles and extensions that no table needs
            book = openpyxl.load_workbook(io.BytesIO(data), read_only=True, data_only=True)
            sheet = _named(book, name) if name is not None else _likeliest(book, schema)
            rows = [*_rows(sheet, uncalculated(archive, sheet._worksheet_path))]
    except TapeError:
        raise
    except Exception as error:  # a damaged file can fail anywhere in zipfile, XML or openpyxl
        raise TapeError(f"the workbook is damaged or cut short ({type(error).__name__})") from None

    if not any(rows):
        raise TapeError(f"its sheet {sheet.title!r} is empty")
    _, first = layout.header_among(rows, schema)
    columns = [*itertools.zip_longest(*rows[first:])]
    table = pl.DataFrame([_column(cells[1:]).alias(str(k)) for k, cells in enumerate(columns)])
    header = [None if cells[0] is None else str(cells[0]) for cells in columns]
    how = f"sheet {sheet.title!r}, its header on row {first + 1}"
    title = " ".join(str(cell) for row in rows[:first] for cell in row if cell is not None)
    return Page(layout.named(table, header), how, title=title)


def _named(book: Any, name: str) -> Any:
    for sheet in book.worksheets:
        if sheet.title.strip().casefold() == name.strip().casefold():
            return sheet
    raise TapeError(f"it has no sheet {name!r}, only {', '.join(map(repr, book.sheetnames))}")


def _likeliest(book: Any, schema: Schema) -> Any:
    sheets = [sheet for sheet in book.worksheets if sheet.sheet_state == "visible"]
    if {layout.OWN_SHEET, layout.EXTRA_SHEETS[-1]} <= {*book.sheetnames}:  # psdjax wrote it
        sheets = [x for x in sheets if x.title not in layout.EXTRA_SHEETS] or sheets
    heads = [[*itertools.islice(_rows(sheet, {}), layout.HEADER_ROWS)] or [[]] for sheet in sheets]
    scores, places = zip(*(layout.header_among(head, schema) for head in heads), strict=True)
    rivals = [k for k, score in enumerate(scores) if score >= 0.6 * max(scores)]
    # A tape has some of a small table's headers too, among many others.
    narrow = [k for k in rivals if 3 * scores[k] > len(heads[k][places[k]])]
    rivals = narrow if narrow and len(schema.fields) <= 3 else rivals
    if len(rivals) > 1:
        names = ", ".join(repr(sheets[k].title) for k in rivals)
        cause = "could each be" if max(scores) else "do not look like"
        raise TapeError(
            f"its sheets {names} {cause} the {schema.title}. Name one, as in FILE.xlsx:SHEET"
        )
    return sheets[rivals[0]]


def _rows(sheet: Any, formulas: Formulas) -> Iterator[list[Any]]:
    sheet.reset_dimensions()  # which files often misstate
    widest = 0
    for count, cells in enumerate(sheet.iter_rows(), 1):
        row = [_value(cell, formulas.get((count, k))) for k, cell in enumerate(cells, 1)]
        while row and row[-1] is None:
            row.pop()
        layout.check_width(widest := max(widest, len(row)))
        if count > layout.SHEET_ROWS + 1 or (row and count * widest > _MOST_CELLS):
            raise TapeError(
                f"its sheet {sheet.title!r} spans over {_MOST_CELLS:,} cells. Save it as CSV"
            )
        yield row


def _value(cell: Any, formula: str | None) -> Any:
    """`formula` is the cell's, if it has not been calculated."""
    value = cell.value
    if formula is not None:
        return formula
    if isinstance(value, str):
        return unescape(value) or None
    if isinstance(value, datetime.datetime) and value.time() == datetime.time():
        return value.date()
    if type(value) in (int, float) and (shown := cell.number_format) != "General":
        shown = re.sub(r'"[^"]*"|\\.', "", shown or "")
        if "%" in shown:
            return _unmistakable(f"{decimal.Decimal(repr(value)).scaleb(2):f}") + "%"
        if re.fullmatch("00+", shown) and value == int(value):
            return f"{int(value):0{len(shown)}d}"
    return value


def _unmistakable(number: str) -> str:
    """Among text, 1.234 could be taken for a thousand."""
    return number + "0" * bool(re.fullmatch(r"-?[1-9]\d{0,2}\.\d{3}", number))


def _column(cells: Sequence[Any]) -> pl.Series:
    kinds = {type(cell) for cell in cells} - {type(None)}
    if kinds == {int} and all(abs(cell or 0) < 2**63 for cell in cells):
        return pl.Series(cells, dtype=pl.Int64)
    if kinds in ({float}, {int, float}):
        return pl.Series([None if x is None else float(x) for x in cells], dtype=pl.Float64)
    if kinds in ({datetime.date}, {bool}):
        return pl.Series(cells)
    text = (
        _unmistakable(repr(x)) if isinstance(x, float) else None if x is None else str(x)
        for x in cells
    )
    return pl.Series([*text], dtype=pl.String)
