"""Work out what a workbook's cells mean, from their values and their number formats.

A format can carry part of the meaning. It may show that 0.05 is a percentage, that 7 is the id 007,
or that an amount is in euros. Such cells are turned into text that says so, and that text is later
parsed like a text file's.
"""

import datetime
import decimal
import functools
import re
from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple

import polars as pl
from openpyxl.cell.read_only import ReadOnlyCell
from openpyxl.utils.datetime import from_excel
from openpyxl.utils.escape import unescape

from psdjax.book.tables.numbers import CURRENCY
from psdjax.book.tables.problems import as_text, only_where

_DAYS_FROM_1904_TO_1970 = 24_107
# Several currencies share the sign $ or kr. The Windows locale code in a format tells them apart.
_OF_LOCALE = {"1009": "C$", "C0C": "C$", "C09": "A$", "1409": "NZ$", "C04": "HK$", "1004": "S$"}
_OF_LOCALE |= {"41D": "SEK", "414": "NOK", "406": "DKK"}


class Amount(NamedTuple):
    """A number whose format shows a currency."""

    value: float
    sign: str

    def __str__(self) -> str:
        return f"{self.sign}{_unambiguous(repr(self.value))}"


class _Percentage(str):
    """A number that its format shows with a percent sign, spelled as it is shown."""


class _Format(NamedTuple):
    """What a number format adds to the meaning of a number."""

    is_percentage: bool  # Whether the number is shown multiplied by 100.
    has_percent_sign: bool  # The sign may be mere text after the number, which scales nothing.
    zero_filled: int  # The number of digits to which leading zeros fill the number, or 0.
    currency: str


def as_shown(value: Any, number_format: str | None) -> Any:
    """Return a cell's value. A percentage or a number with leading zeros becomes text."""
    if isinstance(value, str):
        return unescape(value) or None
    if isinstance(value, datetime.datetime) and value.time() == datetime.time():
        return value.date()
    if type(value) in (int, float):
        shown = _parsed_format(number_format)
        if shown.has_percent_sign:
            digits = decimal.Decimal(repr(value)).scaleb(2 * shown.is_percentage)
            return _Percentage(_unambiguous(f"{digits:f}") + "%")
        if shown.zero_filled and value == int(value):
            return f"{int(value):0{shown.zero_filled}d}"
        if shown.currency:
            return Amount(value, shown.currency)
    return value


@functools.lru_cache(1024)
def _parsed_format(number_format: str | None) -> _Format:
    """Return what a number format says about percentages, leading zeros and currency."""
    # A format has codes; text in quotes, after a backslash or in [$...]; and padding, which is
    # "_" or "*" and any one character, and shows nothing.
    pieces = re.findall(r'"[^"]*"|[\\_*].|\[[^]]*]|.', number_format or "")
    codes = "".join(x for x in pieces if len(x) == 1)
    texts = (re.sub(r'^\[\$|-[^]]*]$|["\\\]]', "", x) for x in pieces if re.match(r'["\\]|\[\$', x))
    text = "".join(texts) + re.sub(r"[^$€£¥]", "", codes)
    currency = re.search(rf"(?i)(?<![a-z])(?:{CURRENCY})(?![a-z])", text)
    locale = re.search(r"\[\$(?:\$|kr\.?)-0*(\w+)]", number_format or "")
    # The sign "kr" with no country is kept as it is. It is no known currency, so its cell is
    # refused, just as it would be in a text file.
    sign = _OF_LOCALE.get(locale[1].upper() if locale else "") or (
        currency[0] if currency else "kr" * ("kr" in text)
    )
    zero_filled = len(codes) * bool(re.fullmatch("00+", codes))
    return _Format("%" in codes, "%" in codes + text, zero_filled, sign)


def shows_currencies(number_formats: Iterable[str]) -> bool:
    """Return whether any of these formats has a currency that is more than a dollar sign."""
    return any(_parsed_format(x).currency not in ("", "$") for x in number_formats)


def from_1904(cells: pl.Series) -> pl.Series:
    """Return a column of dates with its serial numbers, counted from 1904, made into ISO dates.

    Some workbooks count days from 1904 and not from 1900. Only a number from 10,000 to 108,000,
    which is about 1931 to 2199, is taken for a date.
    """
    serials = as_text(cells).cast(pl.Float64, strict=False)
    is_serial = serials.is_between(10_000, 108_000).fill_null(False)
    if not is_serial.any():
        return cells
    days = only_where(is_serial, serials).floor().cast(pl.Int32) - _DAYS_FROM_1904_TO_1970
    return days.cast(pl.Date).cast(pl.String).fill_null(as_text(cells))


_LIKE_THOUSANDS = re.compile(r"-?[1-9]\d{0,2}\.\d{3}")


def _unambiguous(number: str) -> str:
    """Add a zero to a number such as 1.234, whose point could be read as a thousands separator."""
    return number + "0" * bool(_LIKE_THOUSANDS.fullmatch(number))


def as_column(cells: Sequence[Any], keeps_currencies: bool, were_typed: set[str]) -> pl.Series:
    """Return the cells as a column of one type if they are alike, and otherwise as text.

    Unless `keeps_currencies` is set, an `Amount` becomes a plain number. If the result is text, the
    text of each cell that was a number or a date is added to `were_typed`.
    """
    if not keeps_currencies:
        cells = [x.value if type(x) is Amount else x for x in cells]
    kinds = {type(cell) for cell in cells} - {type(None)}
    if kinds == {int} and all(abs(cell or 0) < 2**63 for cell in cells):
        return pl.Series(cells, dtype=pl.Int64)
    if kinds in ({float}, {int, float}):
        return pl.Series([None if x is None else float(x) for x in cells], dtype=pl.Float64)
    if kinds in ({datetime.date}, {bool}):
        return pl.Series(cells)
    text = [
        _unambiguous(repr(x)) if isinstance(x, float) else None if x is None else str(x)
        for x in cells
    ]
    if kinds - {str}:
        were_typed.update(y for x, y in zip(cells, text, strict=True) if y and type(x) is not str)
    return pl.Series(text, dtype=pl.String)


def column_of(
    cells: pl.DataFrame, sheet: Any, keeps_currencies: bool, were_typed: set[str]
) -> pl.Series:
    """Return what `as_column` would, for the cells of one column from `plain_cells`.

    For speed, a column of plain numbers is converted by polars alone. In any other column, each
    distinct cell is converted once in Python.
    """
    book, styles = sheet.parent, cells["style"].unique()
    formats = {x: ReadOnlyCell(sheet, 1, 1, 0, style_id=x).number_format for x in styles}
    meanings = [_parsed_format(x) for x in formats.values()]
    is_plain = not any(x in book._date_formats for x in styles) and not any(
        x.has_percent_sign or x.zero_filled or (x.currency and keeps_currencies) for x in meanings
    )
    if is_plain and (cells["kind"] == "n").all():
        is_whole = not cells["value"].str.contains_any([".", "e", "E"]).any()
        numbers = cells["value"].cast(pl.Int64 if is_whole else pl.Float64, strict=False)
        if not numbers.has_nulls() and numbers.is_finite().all():
            return numbers

    def read(kind: str, style: int, text: str) -> Any:
        """Return a cell's value as openpyxl would, given its type, style and text in the XML."""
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
    values = as_column(
        [as_shown(read(*x), formats[x[1]]) for x in distinct.iter_rows()],
        keeps_currencies,
        were_typed,
    )
    return given.join(distinct.with_columns(found=values), given.columns, maintain_order="left")[
        "found"
    ]
