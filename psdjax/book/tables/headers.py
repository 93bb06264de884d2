"""Find the fields that a reader wants among the headers that a table has."""

import dataclasses
import difflib
import functools
import re
from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from typing import Any, NamedTuple

from psdjax.book.tables import numbers
from psdjax.book.tables.problems import TapeError, warn
from psdjax.numerics.arrays.declarations import FINITE, Range

_UNIT = re.compile(
    rf"(?P<name>.+?)(?:[ _,]*[(\[]|[ _,]+|(?=%))(?:in )?(?:(?P<money>{numbers.CURRENCY}) ?)?"
    rf"(?P<unit>{numbers.UNIT})?(?: p\.?a\.?)?[)\]]?"
)
_LONGEST = 200
_MOST_BY_HINTS = 4  # so that a sheet of prices is no rival to the sheet that has the table

FOOTNOTES = r"(?:\s*(?:\((?:\d{1,2}|[a-zA-Z]|[a-z]{2})(?:, ?\w{1,2})*\)|[*†‡¹²³⁴⁵⁶⁷⁸⁹⁰⁽⁾]))+\s*$"
"""Marks such as (3), (c) or *, at the end of a header or a cell."""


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
        hints: Names that may well be this field, likeliest first. They never clash with another.
        gentle: Whether a table may have this name for a purpose of its own, so that a second such
            column, or one in the wrong unit, passes through and is not refused.
        wins_beside: A header that shows the table to be a result, in which this field's own name
            is preferred to any other that the field has.
        meaning: What it is, for the manual.
        needs: Another field, without which this one means nothing in a row.
        applies: The kinds of row that can have it. This and the rest are for the reader's caller.
        part: The part of a change in value that a move in it falls under.
        term: How the model takes it.
        shock: How a scenario may move it.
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
    hints: str = ""
    gentle: bool = False
    wins_beside: str = ""
    meaning: str = ""
    needs: str = ""
    applies: tuple[Any, ...] = ()
    part: str = "terms"
    term: Any = None
    shock: Any = None


class Header(NamedTuple):
    text: str
    unit: str = ""
    guessed_for: tuple[float, float] | None = (
        None  # the sizes that suggest a unit it does not state
    )


class Guess(NamedTuple):
    field: str
    rank: int  # the lower, the likelier
    header: Header


def _readings(header: str) -> Iterator[tuple[str, str]]:
    """The key of its name, and its unit: taken whole, and then with a unit at its end."""
    if "%" not in numbers.narrow(header):
        yield key(header), ""
    parts = _UNIT.fullmatch(numbers.tidy(header[:_LONGEST]))
    if parts and (parts["unit"] or parts["money"]):
        yield key(parts["name"]), numbers.unit_of(parts["unit"]) if parts["unit"] else ""


def stated_unit(header: str) -> str:
    """The unit at the end of a header, or nothing."""
    parts = _UNIT.fullmatch(numbers.tidy(header[:_LONGEST]))
    return numbers.unit_of(parts["unit"]) if parts and parts["unit"] else ""


def bare_name(header: str) -> str:
    """The key of a header without its unit."""
    return [key(header), *(name for name, _ in _readings(header))][-1]


@functools.lru_cache(2**12)
def key(name: str) -> str:
    """What is left of a name without its case, spacing and punctuation."""
    return re.sub(r"[\W_]", "", numbers.narrow(name).casefold())


@dataclasses.dataclass(frozen=True)
class Schema:
    """A kind of table.

    Attributes:
        title: What messages call it.
        fields: By their own names.
        core: The fields that every true row fills, unlike a totals row or a footnote.
        renames: The user's own header for a field. The field may have a unit, as in "rate (%)".
        decimal_comma: Whether the user says that its numbers have one.
        is_header: Recognises a row of cells as the header of the table in some other layout.
    """

    title: str
    fields: Mapping[str, Field]
    core: Collection[str]
    renames: Mapping[str, str] = dataclasses.field(default_factory=dict)
    decimal_comma: bool = False
    is_header: Callable[[Sequence[str]], bool] | None = None

    @functools.cached_property
    def _names(self) -> dict[str, str]:
        spellings = (
            (name, [name, *field.aliases.split(",")]) for name, field in self.fields.items()
        )
        return {key(spelling): name for name, some in spellings for spelling in some if spelling}

    @functools.cached_property
    def _hints(self) -> dict[str, list[tuple[str, int]]]:
        found: dict[str, list[tuple[str, int]]] = {}
        for name, field in self.fields.items():
            for rank, hint in enumerate(filter(None, map(key, field.hints.split(","))), 1):
                found.setdefault(hint, []).append((name, rank))
        return found

    def usual(self, header: str) -> tuple[str, str] | None:
        """The field that a header normally means, and the unit that it states."""
        return next(
            ((self._names[x], unit) for x, unit in _readings(header) if x in self._names), None
        )

    def guesses(self, header: str) -> list[Guess]:
        """The fields that a header may be: by a hint, or by a usual name with a footnote mark."""
        bare = re.sub(
            r"(?<=[a-z])-\d\d?$", "", re.sub(FOOTNOTES, "", numbers.narrow(header[:_LONGEST]))
        )
        readings = [*_readings(header), *(_readings(bare) if bare != header else ())]
        found = [(*hint, unit) for x, unit in readings for hint in self._hints.get(x, ())]
        found += [(self._names[x], 0, unit) for x, unit in readings if x in self._names]
        guesses = []
        for name, rank, unit in found:
            kind = self.fields[name].kind
            if not unit or (kind is not None and kind.takes(unit := kind.understood(unit))):
                guesses.append(Guess(name, rank, Header(header, unit)))
        return guesses

    @functools.cached_property
    def _renamed(self) -> dict[str, tuple[str, str]]:
        found = ((header, self.usual(field)) for field, header in self.renames.items())
        return {_loosely(header): meaning for header, meaning in found if meaning}

    def meaning(self, header: str) -> tuple[str, str] | None:
        """`usual`, with the user's own names first."""
        if renamed := self._renamed.get(_loosely(header)):
            return renamed[0], renamed[1] or stated_unit(header)
        usual, taken = self.usual(header), {self.place(name) for name, _ in self._renamed.values()}
        return None if usual is None or self.place(usual[0]) in taken else usual

    def place(self, name: str) -> str:
        return self.fields[name].stands_for or name

    def score(self, cells: Sequence[object]) -> int:
        """How many fields a row would name, were it the header."""
        texts = [x for x in cells if isinstance(x, str)]
        named = {found[0] for x in texts if (found := self.meaning(x))}
        sure = sum(not self.fields[name].gentle for name in named)
        if sure >= _MOST_BY_HINTS:
            return sure
        if self.is_header and self.is_header([str(x) for x in cells if x not in (None, "")]):
            return _MOST_BY_HINTS
        named |= {guess.field for x in texts for guess in self.guesses(x)[:1]}
        return min(len(named), _MOST_BY_HINTS)

    def likely(self, header: str) -> str | None:
        """The field that a header means, or else the first that it may be."""
        found = self.meaning(header) or next(iter(self.guesses(header)), None)
        return found and found[0]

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
        for header in sorted(headers, key=lambda x: (key(x) in self._hints, x not in self.fields)):
            if (meaning := self.meaning(header)) is None:
                continue
            name, unit = meaning
            place, field = self.place(name), self.fields[name]
            if place in places:
                # A second name changes no price; and "Rate" beside "Risk free" is something else.
                is_other = key(header) in self._hints and key(header) != key(places[place])
                is_other |= places[place] == name and field.wins_beside in {*headers} - {""}
                if place == "loan_id" or field.gentle or is_other:
                    continue
                raise TapeError(
                    f"Columns {places[place]!r} and {header!r} both mean {place}. Remove one, or "
                    f'choose with --map "{name}={header}".'
                )
            unit = unit if field.kind is None else field.kind.understood(unit)
            if field.kind is not None and not field.kind.takes(unit):
                if field.gentle or re.search(r"\([dwxy]\)$", header):  # a footnote, and no unit
                    continue
                raise TapeError(f"Column {header!r} is in {unit}, which {name} cannot be.")
            places[place], found[name] = header, Header(header, unit)
        return found

    def guess(
        self, headers: Sequence[str], found: Mapping[str, Header], fits: Callable[[Guess], bool]
    ) -> dict[str, Header]:
        """The likeliest of the other headers for each field that `match` did not find."""
        used, there = {x.text for x in found.values()}, {self.place(name) for name in found}
        rivals: dict[str, list[Guess]] = {}
        for header in headers:
            guesses = [] if header in used else self.guesses(header)
            open_ones = (x for x in guesses if self.place(x.field) not in there)
            if guess := next(filter(fits, open_ones), None):
                rivals.setdefault(self.place(guess.field), []).append(guess)
        chosen = {}
        for guesses in rivals.values():
            best, *others = sorted(guesses, key=lambda x: x.rank)
            chosen[best.field] = best.header
            if others and self.fields[best.field].kind is not None:
                warn(
                    f"Column {best.header.text!r:.60} is taken as {best.field}, and not "
                    f"{others[0].header.text!r:.60}. To change that, give "
                    f'--map "{best.field}=HEADER".'
                )
        return chosen

    def require(
        self, names: Sequence[str], found: Mapping[str, Header], headers: Sequence[str], offer: str
    ) -> None:
        """Refuse a table that lacks one of these fields, and warn of near misses."""
        there, used = (
            {self.place(name) for name in found},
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
                f'{self.title} has another header for one, give --map "FIELD=HEADER".{offer}'
            )
        for name, field in self.fields.items():
            if field.gentle and field.kind is None and not field.dated:
                continue
            if self.place(name) not in there and (near := nearest(name, 0.85)):
                warn(f"Column {near!r} is not used. Did you mean {name}?")


def _loosely(header: str) -> str:
    return " ".join(header.casefold().split())
