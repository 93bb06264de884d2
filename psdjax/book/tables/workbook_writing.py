"""Write an XLSX workbook. Text stays text whatever it begins with, and numbers keep every digit."""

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
from openpyxl.styles import Font
from openpyxl.utils import get_column_letter

from psdjax.book.tables import layout
from psdjax.book.tables.problems import as_text

_UNSAFE = re.compile(r"[\x00-\x08\x0b-\x1f\ufffe\uffff]|_(?=x[0-9A-Fa-f]{4}_)")
_NARROWEST, _WIDEST = 12, 70


def write_workbook(
    sheets: Mapping[str, pl.DataFrame],
    file: BinaryIO,
    formats: Callable[[list[str]], Mapping[str, str]],
) -> None:
    """`formats` is given a table's columns, and gives the number formats of some."""
    tables = {name: _native(table) for name, table in sheets.items()}
    book = openpyxl.Workbook(write_only=True)
    for name, table in tables.items():
        _fill(book.create_sheet(name), table, formats(table.columns))
    book.save(file)


def _native(table: pl.DataFrame) -> pl.DataFrame:
    native = (
        x if x.dtype.is_numeric() or x.dtype in (pl.Date, pl.Boolean) else as_text(x) for x in table
    )
    layout.check_cells(found := pl.DataFrame([*native]))
    return found


def _width(column: pl.Series, shown: str | None) -> int:
    """A number that is wider than its column shows as ####."""
    longest: Any = 0
    if column.dtype == pl.String:
        longest = column.str.len_chars().max()
    elif shown is not None:
        largest: Any = column.filter(column.is_finite()).abs().max()
        longest = len(f"{-(largest or 0) * (100 if '%' in shown else 1):,.4f}")
    return int(min(max(len(column.name) + 4, (longest or 0) + 1, _NARROWEST), _WIDEST))


def _fill(sheet: Any, table: pl.DataFrame, formats: Mapping[str, str]) -> None:
    sheet.freeze_panes = "A2"
    shown = [formats.get(x.name) if x.dtype.is_float() else None for x in table]
    for place, (column, own) in enumerate(zip(table, shown, strict=True), 1):
        sheet.column_dimensions[get_column_letter(place)].width = _width(column, own)

    def style(**settings: Any) -> Any:
        """Looking one up for every cell would take most of the time."""
        model: Any = WriteOnlyCell(sheet)
        for name, value in settings.items():
            setattr(model, name, value)
        return model._style

    def cell(value: Any, look: Any) -> Any:
        if isinstance(value, bool | datetime.date | None):
            return value
        if isinstance(value, float) and math.isnan(value):
            return None
        exact = isinstance(value, float) and math.isfinite(value)
        exact = exact or (isinstance(value, int | decimal.Decimal) and abs(float(value)) < 1e15)
        # openpyxl would round a number to 16 digits, and take "=1" for a formula.
        made: Any = WriteOnlyCell(sheet)
        made._value = _UNSAFE.sub(lambda x: f"_x{ord(x[0]):04X}_", str(value))
        made.data_type, made._style = "n" if exact else "s", look
        if not exact and made._value.startswith(("=", "+", "-", "@")):
            made._style = copy.copy(look)
            made.quotePrefix = True
        return made

    bold = style(font=Font(name="Calibri", size=11, bold=True))
    looks = [x and style(number_format=x) for x in shown]
    sheet.append([cell(name, bold) for name in table.columns])
    for row in table.iter_rows():
        sheet.append([*map(cell, row, looks)])
