"""Read numbers as people write them: with signs, units, currencies and either decimal mark.

Text such as 1,234 has two readings, depending on the decimal mark. So `parse` keeps both, and
`read` chooses between them by what the rest of the column and the rest of the table show. Each
number is converted to its column's own unit, which a `Kind` defines.
"""

import functools
import re
from collections import Counter
from collections.abc import Iterable, Mapping
from typing import Literal, NamedTuple

import numpy as np
import polars as pl

from psdjax.book.tables.problems import as_text, only_where

Mark = Literal["point", "comma"]

# A cell that holds one of these counts as empty.
_NOTHING = ["", "-", "--", "–", "—", "n/a", "#n/a", "na", "n.a.", "nan", "nil", "none", "null"]
_NOTHING += ["*", "**", "***", "****", "*****"]  # Asterisks stand for a withheld figure.
_LONGEST_NOTHING = max(len(x.encode()) for x in _NOTHING)
# Each unit's name, with a pattern for the ways to spell it in lower case.
_UNITS = {
    "%": r"%|pct|per ?cent|percentage points?|pp",
    "bp": r"bps?|basis points?",
    "x": r"x|×|times|x? ?(?::|to) ?1(?:[.,]0+)?x?",
    "years": r"y|yrs?|years?",
    "months": r"mo|mos|mths?|months?",
    "weeks": r"w|wks?|weeks?",
    "days": r"d|days?",
    "k": r"k|'?000s?|thousands?",
    "m": r"m|mm|mn|millions?",
    "bn": r"bn|billions?",
}
CURRENCY = r"(?:us|c|ca|a|au|nz|hk|s)?\$|[€£¥]|usd|eur|gbp|jpy|chf|cad|aud|nzd|hkd|sgd|sek|nok|dkk"
UNIT = "|".join(_UNITS.values())
# This matches one number with all that may surround it. Accounts write a negative number as (5) or
# 5-, and a currency may come before or after the digits.
_NUMBER = re.compile(
    rf"(?P<open>\()?(?P<before>[-+])? ?(?P<money>{CURRENCY})? ?(?P<inner>\()?(?P<sign>[-+])?"
    r"(?P<digits>[\d.,](?:[\d.,]|[ '](?=\d{3}))*)(?:e(?P<power>[-+]?\d{1,3}))?"
    rf" ?(?P<unit>{UNIT})? ?(?P<also>{CURRENCY})?(?P<after>[-)])?",
    re.ASCII,
)
# This matches digits that are valid with a decimal point. They may be ungrouped, grouped in threes
# by commas, grouped in the Indian way (12,34,567), or grouped by spaces or apostrophes.
_WITH_POINT = re.compile(
    r"(\d*|[1-9]\d{0,2}(?:,\d{3})+|[1-9]\d?(?:,\d\d)+,\d{3}|[1-9]\d{0,2}(?:[ ']\d{3})+)(\.\d*)?"
)
# Swapping points and commas lets the same pattern test for a decimal comma.
_SWAPPED = str.maketrans(".,", ",.")
# Unicode's full-width forms lie 0xFEE0 above their ASCII characters.
_NARROW = {code + 0xFEE0: code for code in range(0x21, 0x7F)} | str.maketrans("￥￡\u3000", "¥£ ")
_TYPESET = _NARROW | str.maketrans("−–’", "--'")


class Kind(NamedTuple):
    """What a column measures, given as the worth of each unit in which it may be written.

    Attributes:
        powers: For each unit, the power of ten that converts it to the column's own unit.
        divisors: For units that are not a power of ten, such as months, what to divide by.
        large: Whether values in the thousands are to be expected, and so thousands separators.
        money: Whether a cell may have a currency.
    """

    powers: Mapping[str, int]
    divisors: Mapping[str, float] = {}
    large: bool = False
    money: bool = False

    def understood(self, unit: str) -> str:
        """Return what a unit means in such a column: "m" is months in a time, and not millions."""
        return "months" if unit == "m" and "months" in self.divisors else unit

    def takes(self, unit: str) -> bool:
        """Return whether such a column may be written in this unit. It may always have none."""
        return not unit or unit in self.powers or unit in self.divisors


DECIMAL = Kind({"%": -2, "bp": -4})
BASIS_POINTS = Kind({"bp": 0, "%": 2, "decimals": 4}, large=True)
RATIO = Kind({"x": 0, "%": -2})
MONEY = Kind({"k": 3, "m": 6, "bn": 9}, large=True, money=True)
PER_100 = Kind({"%": 0, "bp": -2, "decimals": 2}, money=True)
YEARS = Kind({"years": 0}, {"months": 12})
DAYS = Kind({"days": 0})
COUNT = Kind({})


class Number(NamedTuple):
    """A number that has been parsed from text, before its decimal mark is settled.

    Attributes:
        point: Its sign and digits, in the form that `float` takes, if the decimal mark is a point.
            It is None if the text cannot be read so.
        comma: The same, if the decimal mark is a comma.
        power: The exponent that follows an "e", or 0.
        unit: The name of the unit that follows it, or "".
        money: Whether it has a currency.
    """

    point: str | None
    comma: str | None
    power: int
    unit: str
    money: bool

    @property
    def shows(self) -> Mark | None:
        """The only decimal mark with which this number can be read, or None if both fit."""
        return "comma" if self.point is None else "point" if self.comma is None else None


def narrow(text: str) -> str:
    """Return text with ASCII in place of the full-width characters of East Asian keyboards."""
    return text.translate(_NARROW)


def tidy(text: str) -> str:
    """Return text in lower case, with single spaces and with ASCII for typographic signs."""
    return " ".join(text.translate(_TYPESET).lower().split())


def unit_of(text: str) -> str:
    """Return the name of the unit that this text spells. The text must match `UNIT`."""
    return next(name for name, spelling in _UNITS.items() if re.fullmatch(spelling, text))


@functools.lru_cache(2**15)  # A column may be tried for more than one field.
def parse(text: str) -> Number | None:
    """Return the number that this text spells, or None if it is not a number."""
    match = _NUMBER.fullmatch(tidy(text))
    if match is None or not match["digits"].strip(".,"):
        return None
    # A closing bracket counts as a minus sign, and needs exactly one opening bracket.
    brackets = [x for x in match.group("open", "inner") if x]
    signs = [x for x in match.group("before", "sign", "after") if x]
    if len(signs) > 1 or len(brackets) != (match["after"] == ")"):
        return None

    def reading(digits: str) -> str | None:
        """Return the signed digits without separators, or None if a decimal point does not fit."""
        plain = _WITH_POINT.fullmatch(digits)
        sign = "-" if signs and signs != ["+"] else ""
        return plain and sign + re.sub(r"\D", "", plain[1]) + (plain[2] or "")

    point, comma = reading(match["digits"]), reading(match["digits"].translate(_SWAPPED))
    if point is None and comma is None:
        return None
    unit = unit_of(match["unit"]) if match["unit"] else ""
    return Number(
        point, comma, int(match["power"] or 0), unit, bool(match["money"] or match["also"])
    )


def usual_mark(numbers: Iterable[Number | None], share: float) -> tuple[Mark | None, bool]:
    """Return the usual decimal mark of these numbers, and whether any of them shows a comma.

    Only numbers that can be read with just one mark count. The usual mark is the one that more than
    `share` of those have, and is None if neither is so common.
    """
    counts = Counter(number.shows for number in numbers if number and number.shows)
    usual = [mark for mark, count in counts.items() if count > share * counts.total()]
    return (usual[0] if usual else None), "comma" in counts


class Marks(NamedTuple):
    """What is known of a table's decimal mark."""

    usual: Mark | None = "point"  # It is None if the table does not show one clearly.
    stated: bool = False  # Whether it is certain, as when the user has stated it.


class Parsed(NamedTuple):
    """Some cells as numbers, in their column's own unit.

    Attributes:
        values: The numbers, with NaN where a cell is empty or wrong.
        bare: Whether nothing stated the unit, for each cell or for all of them.
        faults: Why each cell is wrong, if there is more to say than that it is not a number.
        plain: Each number respelled with a decimal point and no separators, for the output. It is
            None if the cells needed no respelling.
    """

    values: np.ndarray
    bare: np.ndarray | bool
    faults: pl.Series | None = None
    plain: pl.Series | None = None


def blanked(cells: pl.Series) -> pl.Series:
    """Return the cells as trimmed text, with null for blanks and for words such as "n/a"."""
    text = as_text(cells)
    if text.null_count() == len(text):
        return text
    # Only a short cell can be one of those words, and most columns have none.
    text = text.str.strip_chars()
    short = text.filter(text.str.len_bytes() <= _LONGEST_NOTHING).unique()
    if not (nothing := [x for x in short.to_list() if x.lower() in _NOTHING]):
        return text
    return only_where(~text.is_in(nothing), text)


def is_empty(cells: pl.Series) -> np.ndarray:
    """Return a mask of the cells that are null, NaN, blank or a word such as "n/a"."""
    if cells.dtype.is_float():
        return cells.is_nan().fill_null(True).to_numpy()
    return (cells if cells.dtype.is_numeric() else blanked(cells)).is_null().to_numpy()


def read(cells: pl.Series, kind: Kind, unit: str, marks: Marks) -> Parsed:
    """Return a column's cells as numbers of this kind.

    `unit` is the unit of any cell that states none, and `marks` is the table's decimal mark.
    """
    needs_no_scaling = not kind.powers.get(unit) and unit not in kind.divisors
    if cells.dtype.is_numeric() and needs_no_scaling:
        return Parsed(_finite(cells.cast(pl.Float64)), not unit)
    if cells.dtype.is_numeric():
        marks = Marks("point", stated=True)
    text = as_text(cells)
    # Most columns hold plain numbers, which polars converts quickly. The cells are tried as they
    # stand, and then with the words for an empty cell removed.
    if marks.usual == "point" and needs_no_scaling:
        for attempt in (lambda: text, lambda: blanked(text)):
            cleaned = attempt()
            if (
                numbers := cleaned.cast(pl.Float64, strict=False)
            ).null_count() == cleaned.null_count():
                return Parsed(_finite(numbers), not unit)

    text = blanked(text)
    # Otherwise each distinct spelling is parsed once in Python, and joined back to its rows.
    by_spelling = {spelling: parse(spelling) for spelling in text.drop_nulls().unique()}
    column_mark = marks.usual if marks.stated else usual_mark(by_spelling.values(), 0.5)[0]
    table = pl.DataFrame(
        [
            (x, *_interpreted(x, number, kind, unit, column_mark, marks))
            for x, number in by_spelling.items()
        ],
        {
            "text": pl.String,
            "value": pl.Float64,
            "bare": pl.Boolean,
            "fault": pl.String,
            "plain": pl.String,
        },
        orient="row",
    )
    table = text.to_frame("text").join(table, "text", "left", maintain_order="left")
    bare = table["bare"].fill_null(False).to_numpy()
    return Parsed(_finite(table["value"]), bare, table["fault"], table["plain"])


def _finite(numbers: pl.Series) -> np.ndarray:
    """Return the numbers as an array, with NaN in place of infinities."""
    values = numbers.to_numpy()
    return np.where(np.isinf(values), np.nan, values) if np.isinf(values).any() else values


def _interpreted(
    text: str, number: Number | None, kind: Kind, unit: str, column_mark: Mark | None, marks: Marks
) -> tuple[float | None, bool, str | None, str | None]:
    """Return one cell's entries in `Parsed`: its value, bareness, fault and plain spelling.

    `column_mark` is the decimal mark that the cell's own column shows, and `marks` is the table's.
    """

    def wrong(cause: str | None) -> tuple[None, bool, str | None, None]:
        return None, False, cause, None

    if number is None:
        formula = "is a formula with no saved value. Open the file in a spreadsheet and save it"
        return wrong(formula if text.startswith("=") else None)
    written_unit = kind.understood(number.unit or unit)
    if not kind.takes(written_unit) or (number.money and not kind.money):
        return wrong("is in a unit that this column cannot have")
    if number.shows and column_mark and number.shows != column_mark:
        return wrong(f"has a decimal {number.shows}, where the others have a decimal {column_mark}")

    digits = number.point or number.comma
    if number.point and number.comma and number.point != number.comma:
        # The cell is ambiguous, as 1,234 is. `as_fraction` is the mark that makes its separator a
        # decimal one. Where thousands are not expected, the separator is taken for a thousands
        # separator only if the mark was stated.
        as_fraction: Mark = "point" if "." in number.point else "comma"
        mark = column_mark or marks.usual or (None if kind.large else as_fraction)
        if mark is None or (mark != as_fraction and not marks.stated and not kind.large):
            return wrong(
                f"could be {number.point} or {number.comma}. Say which with --decimal point or "
                "--decimal comma"
            )
        digits = number.point if mark == "point" else number.comma
    # Changing the exponent, unlike dividing, gives exactly the float that the plain spelling would:
    # 1.1% is the same number as 0.011.
    value = float(f"{digits}e{number.power + kind.powers.get(written_unit, 0)}")
    plain = f"{digits}{f'e{number.power}' if number.power else ''}{number.unit}"
    return value / kind.divisors.get(written_unit, 1), not written_unit, None, plain
