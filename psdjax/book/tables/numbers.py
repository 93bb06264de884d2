"""Numbers as people write them: with signs, units, currencies, and either decimal mark."""

import functools
import re
from collections import Counter
from collections.abc import Iterable, Mapping
from typing import Literal, NamedTuple

import numpy as np
import polars as pl

from psdjax.book.tables.problems import as_text, only_where

Mark = Literal["point", "comma"]

_NOTHING = ["", "-", "--", "–", "—", "n/a", "#n/a", "na", "n.a.", "nan", "nil", "none", "null"]
_NOTHING += ["*", "**", "***", "****", "*****"]  # as a figure that is withheld is shown
_LONGEST_NOTHING = max(len(x.encode()) for x in _NOTHING)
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
_NUMBER = re.compile(
    rf"(?P<open>\()?(?P<before>[-+])? ?(?P<money>{CURRENCY})? ?(?P<inner>\()?(?P<sign>[-+])?"
    r"(?P<digits>[\d.,](?:[\d.,]|[ '](?=\d{3}))*)(?:e(?P<power>[-+]?\d{1,3}))?"
    rf" ?(?P<unit>{UNIT})? ?(?P<also>{CURRENCY})?(?P<after>[-)])?",
    re.ASCII,
)
_WITH_POINT = re.compile(
    r"(\d*|[1-9]\d{0,2}(?:,\d{3})+|[1-9]\d?(?:,\d\d)+,\d{3}|[1-9]\d{0,2}(?:[ ']\d{3})+)(\.\d*)?"
)
_SWAPPED = str.maketrans(".,", ",.")
_NARROW = {code + 0xFEE0: code for code in range(0x21, 0x7F)} | str.maketrans("￥￡\u3000", "¥£ ")
_TYPESET = _NARROW | str.maketrans("−–’", "--'")


class Kind(NamedTuple):
    """What a column measures: the worth of each unit that it may be written in."""

    powers: Mapping[str, int]  # of ten
    divisors: Mapping[str, float] = {}
    large: bool = False  # whether thousands are to be expected
    money: bool = False

    def understood(self, unit: str) -> str:
        return "months" if unit == "m" and "months" in self.divisors else unit

    def takes(self, unit: str) -> bool:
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
    """Its digits as each decimal mark would have them, or None where that mark cannot be meant."""

    point: str | None
    comma: str | None
    power: int
    unit: str
    money: bool

    @property
    def shows(self) -> Mark | None:
        return "comma" if self.point is None else "point" if self.comma is None else None


def narrow(text: str) -> str:
    """With ASCII for the full-width digits, letters and signs of East Asian keyboards."""
    return text.translate(_NARROW)


def tidy(text: str) -> str:
    return " ".join(text.translate(_TYPESET).lower().split())


def unit_of(text: str) -> str:
    return next(name for name, spelling in _UNITS.items() if re.fullmatch(spelling, text))


@functools.lru_cache(2**15)  # a column may be tried for more than one field
def parse(text: str) -> Number | None:
    """None for all that is not a number."""
    found = _NUMBER.fullmatch(tidy(text))
    if found is None or not found["digits"].strip(".,"):
        return None
    opened = [x for x in found.group("open", "inner") if x]
    signs = [x for x in found.group("before", "sign", "after") if x]
    if len(signs) > 1 or len(opened) != (found["after"] == ")"):
        return None

    def reading(digits: str) -> str | None:
        plain = _WITH_POINT.fullmatch(digits)
        sign = "-" if signs and signs != ["+"] else ""
        return plain and sign + re.sub(r"\D", "", plain[1]) + (plain[2] or "")

    point, comma = reading(found["digits"]), reading(found["digits"].translate(_SWAPPED))
    if point is None and comma is None:
        return None
    unit = unit_of(found["unit"]) if found["unit"] else ""
    return Number(
        point, comma, int(found["power"] or 0), unit, bool(found["money"] or found["also"])
    )


def usual_mark(numbers: Iterable[Number | None], share: float) -> tuple[Mark | None, bool]:
    """The mark of over this share of the numbers that show one; and whether any is a comma."""
    counts = Counter(number.shows for number in numbers if number and number.shows)
    usual = [mark for mark, count in counts.items() if count > share * counts.total()]
    return (usual[0] if usual else None), "comma" in counts


class Marks(NamedTuple):
    """What is known of a table's decimal mark."""

    usual: Mark | None = "point"
    stated: bool = False


class Parsed(NamedTuple):
    """Some cells as numbers, in their column's own unit."""

    values: np.ndarray  # NaN where a cell is empty or wrong
    bare: np.ndarray | bool  # where nothing said what the unit is
    faults: pl.Series | None = None  # why a cell is wrong, if there is more to say than that
    plain: pl.Series | None = None  # each number as any reader takes it, if any was not so written


def blanked(cells: pl.Series) -> pl.Series:
    """As trimmed text, and null where a cell says that there is nothing."""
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
    if cells.dtype.is_float():
        return cells.is_nan().fill_null(True).to_numpy()
    return (cells if cells.dtype.is_numeric() else blanked(cells)).is_null().to_numpy()


def read(cells: pl.Series, kind: Kind, unit: str, marks: Marks) -> Parsed:
    """`unit` is that of a cell that has none of its own."""
    as_given = not kind.powers.get(unit) and unit not in kind.divisors
    if cells.dtype.is_numeric() and as_given:
        return Parsed(_finite(cells.cast(pl.Float64)), not unit)
    if cells.dtype.is_numeric():
        marks = Marks("point", stated=True)
    text = as_text(cells)
    if marks.usual == "point" and as_given:
        for attempt in (lambda: text, lambda: blanked(text)):
            cleaned = attempt()
            if (
                numbers := cleaned.cast(pl.Float64, strict=False)
            ).null_count() == cleaned.null_count():
                return Parsed(_finite(numbers), not unit)

    text = blanked(text)
    found = {spelling: parse(spelling) for spelling in text.drop_nulls().unique()}
    own = marks.usual if marks.stated else usual_mark(found.values(), 0.5)[0]
    table = pl.DataFrame(
        [(x, *_meaning(x, number, kind, unit, own, marks)) for x, number in found.items()],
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
    values = numbers.to_numpy()
    return np.where(np.isinf(values), np.nan, values) if np.isinf(values).any() else values


def _meaning(
    text: str, number: Number | None, kind: Kind, unit: str, own: Mark | None, marks: Marks
) -> tuple[float | None, bool, str | None, str | None]:
    """A row of `Parsed`, given the marks that the column itself and the whole table show."""

    def wrong(cause: str | None) -> tuple[None, bool, str | None, None]:
        return None, False, cause, None

    if number is None:
        formula = "is a formula with no saved value. Open the file in a spreadsheet and save it"
        return wrong(formula if text.startswith("=") else None)
    written = kind.understood(number.unit or unit)
    if not kind.takes(written) or (number.money and not kind.money):
        return wrong("is in a unit that this column cannot have")
    if number.shows and own and number.shows != own:
        return wrong(f"has a decimal {number.shows}, where the others have a decimal {own}")

    digits = number.point or number.comma
    if number.point and number.comma and number.point != number.comma:
        as_fraction: Mark = "point" if "." in number.point else "comma"
        mark = own or marks.usual or (None if kind.large else as_fraction)
        if mark is None or (mark != as_fraction and not marks.stated and not kind.large):
            return wrong(
                f"could be {number.point} or {number.comma}. Say which with --decimal point or "
                "--decimal comma"
            )
        digits = number.point if mark == "point" else number.comma
    # Moving the exponent, unlike dividing, gives the very float that the plain spelling would.
    value = float(f"{digits}e{number.power + kind.powers.get(written, 0)}")
    plain = f"{digits}{f'e{number.power}' if number.power else ''}{number.unit}"
    return value / kind.divisors.get(written, 1), not written, None, plain
