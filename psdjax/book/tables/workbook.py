"""Read an XLSX workbook: choose its sheet, and find the table there.

openpyxl tells an error such as #REF! from an empty cell, and gives each cell's format, which says
what is a percentage or has leading zeros. It is slow, so where it can, `plain_sheets.py` reads the
cells below the header.
"""

import io
import itertools
import re
import warnings
import zipfile
from collections import defaultdict
from collections.abc import Iterator
from typing import Any

import polars as pl
from openpyxl.reader.excel import ExcelReader
from openpyxl.utils.datetime import MAC_EPOCH
from openpyxl.xml.constants import SHARED_STRINGS

from psdjax.book.tables import layout
from psdjax.book.tables.cell_values import (
    as_column,
    as_shown,
    column_of,
    from_1904,
    shows_currencies,
)
from psdjax.book.tables.headers import Field, Schema
from psdjax.book.tables.layout import Page
from psdjax.book.tables.numbers import MONEY
from psdjax.book.tables.plain_sheets import plain_cells, plain_strings
from psdjax.book.tables.problems import TapeError, warn
from psdjax.book.tables.uncalculated import Formulas, asks_to_be_calculated, uncalculated

MOST_BYTES = 2**29
"""The largest size, in bytes, that a workbook may have when it is unpacked."""

_MOST_CELLS = 30_000_000
# This namespace marks a workbook in the Strict Open XML format, which is not read.
_STRICT = b"purl.oclc.org/ooxml/spreadsheetml"


def read_workbook(data: bytes, name: str | None, schema: Schema) -> Page:
    """Return the table on the sheet `name`, or else on the only sheet with the schema's header."""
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
            if _STRICT in archive.read("xl/workbook.xml"):
                raise TapeError(
                    'it is a Strict Open XML workbook. Save it as an ordinary "Excel Workbook"'
                )
            # openpyxl warns of styles and extensions that no table needs.
            warnings.simplefilter("ignore")
            reader = _QuickStringsReader(io.BytesIO(data), read_only=True, data_only=True)
            reader.read()
            sheet = (
                _sheet_named(reader.wb, name)
                if name is not None
                else _likeliest_sheet(reader.wb, schema)
            )
            xml = archive.read(sheet._worksheet_path)
            cells = plain_cells(xml, asks_to_be_calculated(archive))
            rows = _rows(
                sheet, uncalculated(archive, sheet._worksheet_path) if cells is None else {}
            )
            head = [*itertools.islice(rows, layout.HEADER_ROWS)]
            while not any(head) and (row := next(rows, None)) is not None:
                head.append(row)
            if not any(head):
                raise TapeError(f"its sheet {sheet.title!r} is empty")
            _, header_row = layout.header_among(head, schema)
            fields = [_field_of(x, schema) for x in head[header_row]]
            # An amount of money keeps the currency that its format shows, but only if some format
            # in the file has a currency other than a plain dollar sign.
            has_currencies = shows_currencies(vars(reader.wb)["_number_formats"])
            with_currency = {
                k for k, x in enumerate(fields, 1) if has_currencies and x.kind is MONEY
            }
            were_typed = defaultdict[int, set[str]](set)
            if cells is None:
                by_column = enumerate(itertools.zip_longest(*head[header_row:], *rows), 1)
                columns = [
                    as_column(x[1:], place in with_currency, were_typed[place])
                    for place, x in by_column
                ]
            else:
                columns = _columns_below(
                    header_row + 1, len(head[header_row]), cells, sheet, with_currency, were_typed
                )
    except TapeError:
        raise
    except Exception as error:  # A damaged file can fail anywhere in zipfile, XML or openpyxl.
        raise TapeError(f"the workbook is damaged or cut short ({type(error).__name__})") from None

    # Such a workbook counts days from 1904, and `dates.py` reads serial numbers from 1900.
    if reader.wb.epoch == MAC_EPOCH:
        for place in (k for k, field in enumerate(fields) if field.dated):
            columns[place] = from_1904(columns[place])
    _warn_of_hidden_rows(xml, header_row + 1, sheet.title)
    table = pl.DataFrame([x.alias(str(k)) for k, x in enumerate(columns)])
    names = head[header_row] + [None] * (len(columns) - len(head[header_row]))
    header = [None if x is None else str(x) for x in names]
    how = f"sheet {sheet.title!r}, its header on row {header_row + 1}"
    title = " ".join(str(cell) for row in head[:header_row] for cell in row if cell is not None)
    by_header = {name: were_typed[place] for place, name in enumerate(header, 1) if name}
    return Page(layout.named(table, header), how, title=title, were_typed=by_header)


def _field_of(header: object, schema: Schema) -> Field:
    """Return the field that a header is likely to mean, or a blank `Field` if there is none."""
    name = schema.likely(header) if isinstance(header, str) else None
    return Field() if name is None else schema.fields[name]


def _warn_of_hidden_rows(xml: bytes, header_row: int, title: str) -> None:
    """Warn if the sheet has hidden rows below its header, since they are read with the rest.

    A total on the sheet may leave out what a filter hides, and the user may mean to as well.
    """
    if b"hidden=" not in xml:
        return
    tags = re.findall(rb"""<(?:\w+:)?row\b[^>]*\bhidden=["'](?:1|true)["'][^>]*>""", xml)
    numbers = (re.search(rb"""\br=["'](\d+)""", tag) for tag in tags if not tag.endswith(b"/>"))
    if count := sum(x is None or int(x[1]) > header_row for x in numbers):
        warn(
            f"The sheet {title!r:.40} has hidden rows, {{count}} in all, which are read with the "
            "rest. Delete any that should not count.",
            count,
        )


class _QuickStringsReader(ExcelReader):
    """openpyxl's reader, but with the shared strings read by `plain_strings` where possible."""

    def read_strings(self) -> None:
        part = self.package.find(SHARED_STRINGS)
        if part is None or (strings := plain_strings(self.archive.read(part.PartName[1:]))) is None:
            super().read_strings()
        else:
            self.shared_strings: Any = strings


def _columns_below(
    header_row: int,
    header_width: int,
    cells: pl.DataFrame,
    sheet: Any,
    with_currency: set[int],
    were_typed: dict[int, set[str]],
) -> list[pl.Series]:
    """Return the columns under the header, given the sheet's cells from `plain_cells`.

    There are at least `header_width` columns. Those in `with_currency` keep the currency that their
    format shows. Rows and columns are counted from 1.
    """
    last, width = cells.select(pl.col("row", "column").max()).row(0)
    _check_size(sheet, last, width)
    by_column = cells.filter(pl.col("row") > header_row).partition_by("column", as_dict=True)
    columns = {
        place: (
            x["row"] - header_row - 1,
            column_of(x, sheet, place in with_currency, were_typed[place]),
        )
        for (place,), x in by_column.items()
    }

    def with_gaps(rows: Any, values: pl.Series) -> pl.Series:
        return (
            values.clear(last - header_row).scatter(rows, values)
            if len(values) < last - header_row
            else values
        )

    nothing = pl.Series(dtype=pl.String).clear(last - header_row)
    return [
        with_gaps(*columns[k]) if k in columns else nothing
        for k in range(1, max([header_width, *columns]) + 1)
    ]


def _sheet_named(book: Any, name: str) -> Any:
    for sheet in book.worksheets:
        if sheet.title.strip().casefold() == name.strip().casefold():
            return sheet
    raise TapeError(f"it has no sheet {name!r}, only {', '.join(map(repr, book.sheetnames))}")


def _likeliest_sheet(book: Any, schema: Schema) -> Any:
    """Return the one visible sheet whose header fits the schema, or raise `TapeError`."""
    sheets = [sheet for sheet in book.worksheets if sheet.sheet_state == "visible"]
    if {layout.OWN_SHEET, layout.EXTRA_SHEETS[-1]} <= {*book.sheetnames}:  # psdjax wrote the file.
        sheets = [x for x in sheets if x.title not in layout.EXTRA_SHEETS] or sheets
    heads = [[*itertools.islice(_rows(sheet, {}), layout.HEADER_ROWS)] or [[]] for sheet in sheets]
    scores, places = zip(*(layout.header_among(head, schema) for head in heads), strict=True)
    # A sheet is a rival to the best if its header names at least 60% as many fields.
    rivals = [k for k, score in enumerate(scores) if score >= 0.6 * max(scores)]
    # A tape has some of a small table's headers too, among many others. So for a small table,
    # prefer the sheets on which its fields make up more than a third of the header.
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
    """Yield each row's values without its trailing blanks, with `formulas` in their cells."""
    sheet.reset_dimensions()  # Files often misstate their dimensions.
    widest = 0
    for count, cells in enumerate(sheet.iter_rows(), 1):
        row = [
            formulas.get((count, k)) or as_shown(cell.value, cell.number_format)
            for k, cell in enumerate(cells, 1)
        ]
        while row and row[-1] is None:
            row.pop()
        widest = max(widest, len(row))
        _check_size(sheet, count, widest if row else 0)
        yield row


def _check_size(sheet: Any, rows: int, columns: int) -> None:
    layout.check_width(columns)
    if rows > layout.SHEET_ROWS + 1 or rows * columns > _MOST_CELLS:
        raise TapeError(
            f"its sheet {sheet.title!r} spans over {_MOST_CELLS:,} cells. Save it as CSV"
        )
