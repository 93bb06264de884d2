"""What the user says of how their tables are written."""

from collections.abc import Mapping, Sequence, Set
from typing import NamedTuple

from psdjax.book.tables import dates, numbers
from psdjax.book.tables.headers import Header, Schema, key
from psdjax.book.tables.layout import Page
from psdjax.book.tables.problems import TapeError


class Style(NamedTuple):
    """What the user says of how their tables are written, or what the whole of one has shown."""

    renames: Mapping[str, str] = {}
    decimal: numbers.Mark | None = None
    date_order: dates.Order | None = None
    marks: numbers.Marks | None = None
    headers: Mapping[str, Header] | None = None
    optional: frozenset[str] = frozenset()  # renames that another table has had a use for


def renames_for(page: Page, schema: Schema, style: Style) -> dict[str, str]:
    """The user's renames, in the headers that this table has."""
    moved = {key(old): new for old, new in page.with_units.items()}
    there = {key(header) for header in page.table.columns}
    renames = _right_way_round(style.renames, there | moved.keys(), schema)
    renames = {field: moved.get(key(header), header) for field, header in renames.items()}
    return {k: x for k, x in renames.items() if k not in style.optional or key(x) in there}


def _right_way_round(renames: Mapping[str, str], there: Set[str], schema: Schema) -> dict[str, str]:
    """Where both sides of a rename could be a field, the table shows which is its header."""
    return dict(
        (header, field)
        if key(header) not in there and key(field) in there and schema.usual(header)
        else (field, header)
        for field, header in renames.items()
    )


def checked_style(
    renames: Mapping[str, str] | None,
    decimal: object,
    date_order: object,
    schemas: Sequence[Schema],
) -> Style:
    """A rename may be given either way round, as long as only one side is a field."""

    def is_field(name: str) -> bool:
        return any(schema.usual(name) for schema in schemas)

    def is_own_name(name: str) -> bool:
        return any(name in x.fields and not x.fields[name].gentle for x in schemas)

    turned = {}
    for field, header in (renames or {}).items():
        if not is_field(field) or (is_own_name(header) and not is_own_name(field)):
            field, header = header, field
        if not is_field(field):
            raise TapeError(
                f"In --map, neither {header!r} nor {field!r} is a field. Write FIELD=HEADER."
            )
        turned[field] = header
    if len({*turned.values()}) < len(renames or {}):
        raise TapeError("--map gives one column to two fields, or two to one.")
    if decimal not in (None, "point", "comma") or date_order not in (None, "dmy", "mdy"):
        raise TapeError('decimal must be "point" or "comma", and date_order "dmy" or "mdy".')
    return Style(turned, decimal, date_order)
