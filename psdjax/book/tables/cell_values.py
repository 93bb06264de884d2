"""What a workbook's cells hold, by their values and their formats."""

import datetime
import decimal
import functools
import re
from collections.abc import Sequence
from typing import Any

import polars as pl
from openpyxl.cell.read_only import ReadOnlyCell
from openpyxl.utils.datetime import from_excel
from openpyxl.utils.escape import unescape


def as_shown(value: Any, number_format: str | None) -> Any:
    """A percentage and a number with leading zeros become text, and a midnight a date."""
    if isinstance(value, str):
        return unescape(value) or None
    if isinstance(value, datetime.datetime) and value.time() == datetime.time():
        return value.date()
    if type(value) in (int, float):
        is_percentage, digits = _meaning(number_format)
        if is_percentage:
            return _unmistakable(f"{decimal.Decimal(repr(value)).scaleb(2):f}") + "%"
        if digits and value == int(value):
            return f"{int(value):0{digits}d}"
    return value


@functools.lru_cache(1024)
def _meaning(number_format: str | None) -> tuple[bool, int]:
    """Whether it shows a percentage; and to how many digits it fills with zeros, if it does."""
    shown = re.sub(r'"[^"]*"|\\.', "", number_format or "")
    return "%" in shown, len(shown) * bool(re.fullmatch("00+", shown))


_LIKE_THOUSANDS = re.compile(r"-?[1-9]\d{0,2}\.\d{3}")


def _unmistakable(number: str) -> str:
    """Among text, 1.234 could be taken for a thousand."""
    return number + "0" * bool(_LIKE_THOUSANDS.fullmatch(number))


def as_column(cells: Sequence[Any]) -> pl.Series:
    """Of one type if the cells are, and otherwise of text."""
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


def column_of(cells: pl.DataFrame, sheet: Any) -> pl.Series:
    """`as_column` for some of `plain_cells`. Python sees a value once, and a plain number never."""
    book, styles = sheet.parent, cells["style"].unique()
    formats = {x: ReadOnlyCell(sheet, 1, 1, 0, style_id=x).number_format for x in styles}
    is_plain = not any(any(_meaning(formats[x])) or x in book._date_formats for x in styles)
    if is_plain and (cells["kind"] == "n").all():
        is_whole = not cells["value"].str.contains_any([".", "e", "E"]).any()
        numbers = cells["value"].cast(pl.Int64 if is_whole else pl.Float64, strict=False)
        if not numbers.has_nulls() and numbers.is_finite().all():
            return numbers

    def read(kind: str, style: int, text: str) -> Any:
        """As openpyxl would."""
        if kind != "n":
            return (
                sheet._shared_strings[int(text)]
                if kind == "s"
                else bool(int(text))
                if kind == "b"
                else text
            )
        number = float(text) if "." in text or "e" in text or "E" in text else int(text)
        if style not in book._date_formats:
            return number
        try:
            return from_excel(number, book.epoch, timedelta=style in book._timedelta_formats)
        except (OverflowError, ValueError):
            return "#VALUE!"

    given = cells.select("kind", "style", "value")
    distinct = given.unique()
    found = as_column([as_shown(read(*x), formats[x[1]]) for x in distinct.iter_rows()])
    return given.join(distinct.with_columns(found=found), given.columns, maintain_order="left")[
        "found"
    ]
