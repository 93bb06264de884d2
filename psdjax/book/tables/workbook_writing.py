"""Write an XLSX workbook.

Text stays text even if it looks like a formula, and numbers keep every digit.
"""

import copy
import datetime
import decimal
import math
import re
from collections.abc import Callable, Mapping
from typing import Any, BinaryIO

import openpyxl
import polars as pl
from openpyxl.cell import WriteOnlyCell
from openpyxl.styles import Alignment, Border, Font, Side
from openpyxl.utils import get_column_letter
from openpyxl.worksheet.page import PageMargins
from openpyxl.worksheet.properties import PageSetupProperties

from psdjax.book.tables import layout
from psdjax.book.tables.problems import as_text
from psdjax.book.tables.sheets import Handout, Sheet
from psdjax.book.tables.typed_cells import Spelling, Typed, typed

# These characters are escaped as _xHHHH_: those that XML cannot carry, and an underscore that would
# be mistaken for the start of such an escape.
_UNSAFE = re.compile(r"[\x00-\x08\x0b-\x1f\ufffe\uffff]|_(?=x[0-9A-Fa-f]{4}_)")
_NARROWEST, _WIDEST, _WIDEST_PRINTED = 12, 70, 28  # These widths of columns are in characters.
_LONGEST_TITLE = 120  # A page's header holds 255 characters, and an ampersand takes two.
_HEADER_HEIGHT = 46  # This is in points, and leaves room for three lines.
_BOLD = Font(name="Calibri", size=11, bold=True)
_RULE, _FAINT = Side("thin"), Side("hair", "BBBBBB")


def write_workbook(
    sheets: Mapping[str, Sheet],
    file: BinaryIO,
    formats: Callable[[list[str]], Mapping[str, str]],
    spelling: Spelling,
) -> None:
    """Write the sheets in their order. The workbook opens on the first `Handout`, if it has one.

    Args:
        sheets: The tables, by the names of their sheets.
        file: Where to write.
        formats: A function from a table's column names to the number formats of some of them.
        spelling: Which of the first sheet's text holds the user's numbers and dates.
    """
    tables = [_with_sheet_types(x.table if isinstance(x, Handout) else x) for x in sheets.values()]
    handouts = [place for place, x in enumerate(sheets.values()) if isinstance(x, Handout)]
    book = openpyxl.Workbook(write_only=True)
    for place, ((name, given), table) in enumerate(zip(sheets.items(), tables, strict=True)):
        sheet = book.create_sheet(name)
        sheet.sheet_view.tabSelected = place == min(handouts, default=0)
        if isinstance(given, Handout):
            _fill_handout(sheet, given._replace(table=table))
        else:
            _fill(sheet, table, formats(table.columns), spelling if place == 0 else Spelling())
    book.active = min(handouts, default=0)
    book.save(file)


def _with_sheet_types(table: pl.DataFrame) -> pl.DataFrame:
    """Return the table with every column but numbers, dates and booleans turned into text."""
    native = (
        x if x.dtype.is_numeric() or x.dtype in (pl.Date, pl.Boolean) else as_text(x) for x in table
    )
    layout.check_cells(converted := pl.DataFrame([*native]))
    return converted


def _width_needed(column: pl.Series, number_format: str | None) -> int:
    """Return a column's width in characters. A number that does not fit would show as ####."""
    longest: Any = len("2031-06-30") * (column.dtype == pl.Date)
    if column.dtype == pl.String:
        longest = column.str.len_chars().max()
    elif number_format is not None and column.dtype.is_numeric():
        largest: Any = column.filter(column.is_finite()).abs().max()
        decimals = number_format.partition(";")[0].partition(".")[2].count("0")
        longest = len(f"({(largest or 0) * (100 if '%' in number_format else 1):,.{decimals}f})")
    return int(longest or 0) + 1


class _CellMaker:
    """A maker of the cells of one sheet, which reuses their styles."""

    def __init__(self, sheet: Any) -> None:
        self.sheet, self._looks = sheet, dict[object, Any]()

    def look(self, **settings: Any) -> Any:
        """Return a style. Each is made once, since looking one up for every cell is slow."""
        if (key := tuple(settings.items())) not in self._looks:
            model: Any = WriteOnlyCell(self.sheet)
            for name, value in settings.items():
                setattr(model, name, value)
            self._looks[key] = model._style
        return self._looks[key]

    def cell(self, value: Any, look: Any) -> Any:
        """Return a cell with this value and the style `look`, or the value if that is enough."""
        if isinstance(value, Typed):
            value, look = value.value, self.look(number_format=value.number_format)
        if isinstance(value, float) and math.isnan(value):
            value = None
        if isinstance(value, bool | datetime.date | None):
            if look is None:
                return value
            cell: Any = WriteOnlyCell(self.sheet)
            cell.value, cell._style = value, look
            return cell
        is_number = isinstance(value, float) and math.isfinite(value)
        is_number = is_number or (
            isinstance(value, int | decimal.Decimal) and abs(float(value)) < 1e15
        )
        # The value and its type are set directly, because openpyxl would round a number to 16
        # digits and take "=1" for a formula.
        cell = WriteOnlyCell(self.sheet)
        cell._value = _UNSAFE.sub(lambda x: f"_x{ord(x[0]):04X}_", str(value))
        cell.data_type, cell._style = "n" if is_number else "s", look
        if not is_number and cell._value.startswith(("=", "+", "-", "@")):
            # This flag keeps the text from becoming a formula when someone edits the cell.
            cell._style = copy.copy(look)
            cell.quotePrefix = True
        return cell


def _fill(sheet: Any, table: pl.DataFrame, formats: Mapping[str, str], spelling: Spelling) -> None:
    """Fill a sheet that is for programs and analysts, with a header and then the table's rows."""
    sheet.freeze_panes, cells = "A2", _CellMaker(sheet)
    number_formats = [formats.get(x.name) if x.dtype.is_float() else None for x in table]
    for place, (column, number_format) in enumerate(zip(table, number_formats, strict=True), 1):
        width = max(len(column.name) + 4, _width_needed(column, number_format) + 1, _NARROWEST)
        sheet.column_dimensions[get_column_letter(place)].width = min(width, _WIDEST)
    looks = [x and cells.look(number_format=x) for x in number_formats]
    texts = ((k, x) for k, x in enumerate(table) if x.dtype == pl.String)
    retyped = {place: values for place, x in texts if (values := typed(x, spelling))}
    sheet.append([cells.cell(name, cells.look(font=_BOLD)) for name in table.columns])
    for written in table.iter_rows():
        row = [*written]
        for place, values in retyped.items():
            row[place] = values.get(row[place], row[place])
        sheet.append(
            [None if x is None else cells.cell(x, look) for x, look in zip(row, looks, strict=True)]
        )


def _fill_handout(sheet: Any, handout: Handout) -> None:
    """Fill a sheet that prints one page wide, with its title and its header on every page."""
    table, cells = handout.table, _CellMaker(sheet)
    sheet.freeze_panes, sheet.print_title_rows = "A2", "1:1"
    sheet.sheet_view.showGridLines = False
    sheet.sheet_properties.pageSetUpPr = PageSetupProperties(fitToPage=True)
    sheet.page_setup.orientation, sheet.page_setup.fitToHeight = "landscape", 0
    sheet.page_setup.fitToWidth = 1
    sheet.page_margins = PageMargins(
        left=0.4, right=0.4, top=0.7, bottom=0.6, header=0.35, footer=0.3
    )
    # In a page's header, an ampersand begins a code unless it is doubled.
    title = "".join(x for x in handout.title[:_LONGEST_TITLE] if x.isprintable())
    sheet.oddHeader.left.text = title.replace("&", "&&")
    sheet.oddFooter.right.text = "Page &P of &N"

    number_formats = [handout.formats.get(name, "General") for name in table.columns]
    for place, (column, spec) in enumerate(zip(table, number_formats, strict=True), 1):
        width = max(_width_needed(column, spec), *(len(word) + 2 for word in column.name.split()))
        sheet.column_dimensions[get_column_letter(place)].width = min(width + 1, _WIDEST_PRINTED)
    alignments = [
        Alignment(
            "left" if x.dtype == pl.String else "right",
            "top",
            wrap_text=x.dtype == pl.String,
            indent=x.dtype == pl.String and k > 0,
        )
        for k, x in enumerate(table)
    ]
    head_alignments = (
        Alignment(x.horizontal, "bottom", wrap_text=True, indent=x.indent) for x in alignments
    )
    sheet.row_dimensions[1].height = _HEADER_HEIGHT
    sheet.append(
        [
            cells.cell(
                name, cells.look(font=_BOLD, border=Border(bottom=_RULE), alignment=alignment)
            )
            for name, alignment in zip(table.columns, head_alignments, strict=True)
        ]
    )
    body, foot = (
        [
            cells.look(number_format=x, alignment=y, **rules)
            for x, y in zip(number_formats, alignments, strict=True)
        ]
        for rules in (
            {"border": Border(bottom=_FAINT)},
            {"border": Border(top=_RULE), "font": _BOLD},
        )
    )
    for place, row in enumerate(table.iter_rows(), 1):
        is_total = handout.ends_with_total and place == table.height
        sheet.append([*map(cells.cell, row, foot if is_total else body)])
