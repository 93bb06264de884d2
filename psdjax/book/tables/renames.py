"""Which of several tables each `--map` is for.

Tables share names: `margin` is a field of the grids and a usual header of the tape. So a rename
goes to the table that has its header.
"""

import dataclasses
import os
from collections.abc import Mapping, Sequence

from psdjax.book.tables.headers import Schema, bare_name, key
from psdjax.book.tables.problems import TapeError, held_warnings
from psdjax.book.tables.sources import File, Source, read_table
from psdjax.book.tables.style import Style, renames_for


def shared_out(
    style: Style, main: Schema, others: Sequence[tuple[Schema, Source]]
) -> tuple[Style, dict[str, Style]]:
    """The main table's style, and each other's by its title. A source is None if not given."""
    given = [(schema, source) for schema, source in others if source is not None]
    theirs: dict[str, dict[str, str]] = {schema.title: {} for schema, _ in others}
    own, optional = {}, set()
    for field, header in style.renames.items():
        able = [(schema, source) for schema, source in given if schema.usual(field)]
        takers = [x for x, source in able if _has_use(x, source, field, style.renames, main)]
        if not takers and not main.usual(field):
            if not able:
                raise TapeError(f"--map names {field!r}, a field of a table that is not given.")
            takers = [able[0][0]]  # whose reader says that it lacks the header
        for schema in takers:
            theirs[schema.title][field] = header
        if main.usual(field) and not any(_owns(schema, field, main) for schema in takers):
            own[field] = header
            optional |= {field} if takers else set()
    styles = {title: style._replace(renames=renames) for title, renames in theirs.items()}
    return style._replace(renames=own, optional=frozenset(optional)), styles


def _owns(schema: Schema, field: str, main: Schema) -> bool:
    """Whether this is a field's own name in that table, and at most another name in the main."""
    names = {key(field), bare_name(field)}
    return bool(names & {*map(key, schema.fields)}) and not names & {*map(key, main.fields)}


def _has_use(
    schema: Schema, source: Source, field: str, renames: Mapping[str, str], main: Schema
) -> bool:
    is_file = isinstance(source, File) and os.path.isfile(source.path)
    if not (is_file or hasattr(source, "collect") or hasattr(source, "columns")):
        return _owns(schema, field, main)  # a pipe can be read only once
    try:
        with held_warnings():  # which its reader gives
            page = read_table(source, dataclasses.replace(schema, renames=renames))
    except TapeError:
        return _owns(schema, field, main)
    (header,) = renames_for(page, schema, Style({field: renames[field]})).values()
    others = [x for x in page.table.columns if key(x) != key(header)]
    if len(others) == page.table.width:
        return False
    name, _ = schema.usual(field) or ("", "")
    is_missing = not any((schema.usual(x) or [""])[0] == name for x in others)
    return is_missing or _owns(schema, field, main) or not main.usual(field)
