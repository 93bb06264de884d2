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
"""Of a workbook, unpacked."""

_MOST_CELLS = 30_000_000
_STRICT = b"purl.oclc.org/ooxml/spreadsheetml"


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
            if _STRICT in archive.read("xl/workbook.xml"):
                raise TapeError(
                    'it is a Strict Open XML workbook. Save it as an ordinary "Excel Workbook"'
                )
            warnings.simplefilter("ignore")  # of styles and extensions that no table needs
            reader = _Reader(io.BytesIO(data), read_only=True, data_only=True)
            reader.read()
            sheet = _named(reader.wb, name) if name is not None else _likeliest(reader.wb, schema)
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
            _, first = layout.header_among(head, schema)
            fields = [_field_of(x, schema) for x in head[first]]
            # A sum of money keeps the sign that its format shows, if any sign in the file matters.
            is_signed = shows_currencies(vars(reader.wb)["_number_formats"])
            signed = {k for k, x in enumerate(fields, 1) if is_signed and x.kind is MONEY}
            were_typed = defaultdict[int, set[str]](set)
            if cells is None:
                by_column = enumerate(itertools.zip_longest(*head[first:], *rows), 1)
                columns = [
                    as_column(x[1:], place in signed, were_typed[place]) for place, x in by_column
                ]
            else:
                columns = _below(first + 1, len(head[first]), cells, sheet, signed, were_typed)
    except TapeError:
        raise
    except Exception as error:  # a damaged file can fail anywhere in zipfile, XML or openpyxl
        raise TapeError(f"the workbook is damaged or cut short ({type(error).__name__})") from None

    if reader.wb.epoch == MAC_EPOCH:
        for place in (k for k, field in enumerate(fields) if field.dated):
            columns[place] = from_1904(columns[place])
    _warn_of_hidden_rows(xml, first + 1, sheet.title)
    table = pl.DataFrame([x.alias(str(k)) for k, x in enumerate(columns)])
    names = head[first] + [None] * (len(columns) - len(head[first]))
    header = [None if x is None else str(x) for x in names]
    how = f"sheet {sheet.title!r}, its header on row {first + 1}"
    title = " ".join(str(cell) for row in head[:first] for cell in row if cell is not None)
    by_header = {name: were_typed[place] for place, name in enumerate(header, 1) if name}
    return Page(layout.named(table, header), how, title=title, were_typed=by_header)


def _field_of(header: object, schema: Schema) -> Field:
    name = schema.likely(header) if isinstance(header, str) else None
    return Field() if name is None else schema.fields[name]


def _warn_of_hidden_rows(xml: bytes, header_row: int, title: str) -> None:
    """A total on the sheet may leave out what a filter hides, and the user may mean to as well."""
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


class _Reader(ExcelReader):
    def read_strings(self) -> None:
        part = self.package.find(SHARED_STRINGS)
        if part is None or (found := plain_strings(self.archive.read(part.PartName[1:]))) is None:
            super().read_strings()
        else:
            self.shared_strings: Any = found


def _below(
    header: int,
    named: int,
    cells: pl.DataFrame,
    sheet: Any,
    signed: set[int],
    were_typed: dict[int, set[str]],
) -> list[pl.Series]:
    """The columns of `plain_cells` under that row: at least as many as are `named`."""
    last, width = cells.select(pl.col("row", "column").max()).row(0)
    _check_size(sheet, last, width)
    found = cells.filter(pl.col("row") > header).partition_by("column", as_dict=True)
    columns = {
        place: (x["row"] - header - 1, column_of(x, sheet, place in signed, were_typed[place]))
        for (place,), x in found.items()
    }

    def whole(rows: Any, values: pl.Series) -> pl.Series:
        return (
            values.clear(last - header).scatter(rows, values)
            if len(values) < last - header
            else values
        )

    nothing = pl.Series(dtype=pl.String).clear(last - header)
    return [
        whole(*columns[k]) if k in columns else nothing
        for k in range(1, max([named, *columns]) + 1)
    ]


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
