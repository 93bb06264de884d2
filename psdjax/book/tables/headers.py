"""Find the fields that a reader wants among the headers that a table has."""

import dataclasses
import difflib
import functools
import re
from collections.abc import Collection, Iterable, Mapping, Sequence
from typing import NamedTuple

from psdjax.book.tables import numbers
from psdjax.book.tables.problems import TapeError, warn
from psdjax.numerics.checks import FINITE, Range

_UNIT = re.compile(
    rf"(?P<name>.+?)(?:[ _,]*[(\[]|[ _,]+|(?=%))(?:in )?(?:(?P<money>{numbers.CURRENCY}) ?)?"
    rf"(?P<unit>{numbers.UNIT})?(?: p\.?a\.?)?[)\]]?"
)
_LONGEST = 200


class Field(NamedTuple):
    """A column that a reader knows.

    Attributes:
        aliases: Its other usual names, separated by commas.
        kind: What it measures, if it holds numbers.
        allowed: The values that make sense.
        bare: Those that are believed when nothing states their unit.
        unsure: The size from which a bare value is not believed either, if most others are not.
        sure: The size from which an entry of a list vouches for any others of 1 or more.
        in_lists: Whether a cell is normally a list.
        dated: Whether a cell may be a date.
        stands_for: The field whose place it takes.
    """

    aliases: str = ""
    kind: numbers.Kind | None = None
    allowed: Range = FINITE
    bare: Range | None = None
    unsure: float | None = None
    sure: float | None = None
    in_lists: bool = False
    dated: bool = False
    stands_for: str | None = None


class Header(NamedTuple):
    text: str
    unit: str = ""


def key(name: str) -> str:
    """What is left of a name without its case, spacing and punctuation."""
    return re.sub(r"[\W_]", "", name.casefold())


@dataclasses.dataclass(frozen=True)
class Schema:
    """A kind of table.

    Attributes:
        title: What messages call it.
        fields: By their own names.
        core: The fields that every true row fills, unlike a totals row or a footnote.
        renames: The user's own header for a field. The field may have a unit, as in "rate (%)".
        decimal_comma: Whether the user says that its numbers have one.
    """

    title: str
    fields: Mapping[str, Field]
    core: Collection[str]
    renames: Mapping[str, str] = dataclasses.field(default_factory=dict)
    decimal_comma: bool = False

    @functools.cached_property
    def _names(self) -> dict[str, str]:
        spellings = (
            (name, [name, *field.aliases.split(",")]) for name, field in self.fields.items()
        )
        return {key(spelling): name for name, some in spellings for spelling in some if spelling}

    def usual(self, header: str) -> tuple[str, str] | None:
        """The field that a header normally means, and the unit that it states."""
        if name := self._names.get(key(header)) if "%" not in header else None:
            return name, ""
        parts = _UNIT.fullmatch(numbers.tidy(header[:_LONGEST]))
        if (
            parts
            and (parts["unit"] or parts["money"])
            and (name := self._names.get(key(parts["name"])))
        ):
            unit = numbers.unit_of(parts["unit"]) if parts["unit"] else ""
            return name, unit
        return None

    @functools.cached_property
    def _renamed(self) -> dict[str, tuple[str, str]]:
        found = ((header, self.usual(field)) for field, header in self.renames.items())
        return {_loosely(header): meaning for header, meaning in found if meaning}

    def meaning(self, header: str) -> tuple[str, str] | None:
        """`usual`, with the user's own names first."""
        if renamed := self._renamed.get(_loosely(header)):
            own = _UNIT.fullmatch(numbers.tidy(header[:_LONGEST]))
            return renamed[0], renamed[1] or (
                numbers.unit_of(own["unit"]) if own and own["unit"] else ""
            )
        usual, taken = self.usual(header), {self._place(name) for name, _ in self._renamed.values()}
        return None if usual is None or self._place(usual[0]) in taken else usual

    def _place(self, name: str) -> str:
        return self.fields[name].stands_for or name

    def score(self, cells: Iterable[object]) -> int:
        """How many fields a row would name, were it the header."""
        return len({found[0] for x in cells if isinstance(x, str) and (found := self.meaning(x))})

    def match(self, headers: Sequence[str]) -> dict[str, Header]:
        """The header of each field that is there."""
        if absent := [
            x
            for x in self.renames.values()
            if _loosely(x) in self._renamed.keys() - map(_loosely, headers)
        ]:
            raise TapeError(f"--map names the column {absent[0]!r}, which the {self.title} lacks.")
        found: dict[str, Header] = {}
        places: dict[str, str] = {}
        for header in sorted(headers, key=lambda header: header not in self.fields):
            if (meaning := self.meaning(header)) is None:
                continue
            name, unit = meaning
            place, kind = self._place(name), self.fields[name].kind
            if place in places:
                if place == "loan_id":  # a second name changes no price
                    continue
                raise TapeError(
                    f"Columns {places[place]!r} and {header!r} both mean {place}. Remove one, or "
                    f'choose with --map "{name}={header}".'
                )
            unit = unit if kind is None else kind.understood(unit)
            if kind is not None and not kind.takes(unit):
                raise TapeError(f"Column {header!r} is in {unit}, which {name} cannot be.")
            places[place], found[name] = header, Header(header, unit)
        return found

    def require(
        self, names: Sequence[str], found: Mapping[str, Header], headers: Sequence[str]
    ) -> None:
        """Refuse a table that lacks one of these fields, and warn of near misses."""
        there, used = (
            {self._place(name) for name in found},
            {header.text for header in found.values()},
        )
        others = {key(header): header for header in headers if header not in used}

        def nearest(name: str, cutoff: float) -> str | None:
            close = difflib.get_close_matches(key(name), others, n=1, cutoff=cutoff)
            close += [
                k
                for k, x in others.items()
                if self.usual(re.sub(r"\(.*\)|\.\d+$", "", x)) == (name, "")
            ]
            return others[close[0]] if close else None

        if not found:
            raise TapeError(
                f"The {self.title} needs a header with {', '.join(names)}; "
                f"but it begins {', '.join(headers)[:40]!r}."
            )
        missing = [
            name + (f" (the nearest header is {near!r})" if (near := nearest(name, 0.6)) else "")
            for name in names
            if name not in there
        ]
        if missing:
            raise TapeError(
                f"Missing column{'s' * (len(missing) > 1)}: {', '.join(missing)}. If the "
                f'{self.title} has another header for one, give --map "FIELD=HEADER".'
            )
        for name in self.fields:
            if self._place(name) not in there and (near := nearest(name, 0.85)):
                warn(f"Column {near!r} is not used. Did you mean {name}?")


def _loosely(header: str) -> str:
    return " ".join(header.casefold().split())
