"""The kinds of number that tables hold, and what a column may declare beside its name."""

import enum
from typing import NamedTuple

from psdjax.book.tables import numbers
from psdjax.book.tables.headers import Field
from psdjax.loans.market.units import BASIS_POINTS
from psdjax.numerics.arrays.declarations import Range

AS_DECIMAL = " (write 5% as 0.05, or with its percent sign)"
RATIOS = (1e-12, 1e12)


class Scope(enum.Enum):
    """A kind of row to which a field is limited. No assumption is put into any other row."""

    SCHEDULED = "it is tested on dates"
    DATED = "its maturity is a date"
    FLOATING = "its rate floats"
    RATED = "its measure is a rating"
    UNDRAWN = "it has an undrawn amount"


def limited(fields: dict[str, Field], *scopes: Scope) -> dict[str, Field]:
    """Return these fields, each of which now applies only to rows of these kinds."""
    return {name: x._replace(applies=(*x.applies, *scopes)) for name, x in fields.items()}


class Term(NamedTuple):
    """Makes a column an argument of `ScheduledLoan`, or of its borrower.

    Attributes:
        argument: Its name there.
        absent: The argument's value for a loan whose cell is empty.
        per_unit: How many of the column's unit make one of the argument's.
        has_greek: Whether `--greeks` adds the derivative in it, as `d_` and the column's name.
        is_ratio: Whether it is in the row's measure, so that the model may see one over it.
    """

    argument: str
    absent: float = 0.0
    per_unit: float = 1.0
    has_greek: bool = False
    is_ratio: bool = False


class Shock(NamedTuple):
    """Lets a scenario move a column.

    Attributes:
        names: The headers that it may have there, separated by commas.
        allowed: The shocks that make sense.
        bare: The largest that is believed when nothing states its unit.
        example: How to write one.
        limits: Where the shocked input stops.
    """

    names: str
    allowed: Range
    bare: float
    example: str
    limits: tuple[float, float] | None = None


def between(low: float, high: float, note: str = "") -> Range:
    return Range(lambda x: (x >= low) & (x <= high), f"between {low:g} and {high:g}{note}")


def shift(low: float, high: float, example: str, bare: float | None = None) -> Shock:
    """A shock under the column's own name and in its unit, for an input that has these limits."""
    return Shock("", between(low - high, high - low), bare or high - low, example, (low, high))


def rate(aliases: str = "", most: float = 0.5) -> Field:
    """A decimal a year. Without a percent sign, it is believed up to `most`."""
    wording = f"be at most {most:g} unless it says its unit{AS_DECIMAL}"
    bare = Range(lambda x: abs(x) <= most, wording)
    return Field(aliases, numbers.DECIMAL, between(-1, 1, AS_DECIMAL), bare, unsure=0.1)


def share(aliases: str = "") -> Field:
    allowed = between(0, 1, " (write 70% as 0.7, or with its percent sign)")
    return Field(aliases, numbers.DECIMAL, allowed, unsure=1)


def margin(aliases: str = "", least: float = 10) -> Field:
    """In basis points. A bare number below `least` is more likely a decimal or a percentage."""
    wording = (
        f"be 0, or at least {least:g} basis points, or say its unit (write 1.75% as 175, 175 bp "
        "or 1.75%)"
    )
    bare = Range(lambda x: (x == 0) | (abs(x) >= least), wording)
    return Field(
        aliases, numbers.BASIS_POINTS, between(-BASIS_POINTS, BASIS_POINTS), bare, sure=2.5 * least
    )


def ratio(aliases: str = "") -> Field:
    allowed = Range(between(*RATIOS).holds, "positive (from 1e-12 to 1e12)")
    return Field(aliases, numbers.RATIO, allowed)


def signed_ratio(aliases: str) -> Field:
    wording = "positive (from 1e-12 to 1e12), or negative where EBITDA is"
    return Field(aliases, numbers.RATIO, Range(lambda x: between(*RATIOS).holds(abs(x)), wording))


def money(aliases: str = "") -> Field:
    return Field(aliases, numbers.MONEY, between(0, 1e18))


def text(hints: str = "", aliases: str = "") -> Field:
    return Field(aliases, hints=hints, gentle=True)


YEARS = Range(lambda x: abs(x) <= 200, "the years left, at most 200, or a date")
SHIFT_IN_MEASURE = shift(*RATIOS, "0.5 or -0.25x")
SHIFT_OF_SHARE = shift(0, 1, "-0.1 or -10%")
SHIFT_IN_BASIS_POINTS = shift(0, BASIS_POINTS, "25 or 25 bp")
