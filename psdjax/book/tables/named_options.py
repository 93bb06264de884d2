"""Read options that may be given several times, each under a name, as `--curve EUR=FILE` is."""

import os
import re
from collections.abc import Mapping
from typing import Any

from psdjax.book.tables.problems import TapeError, warn

UNNAMED = ""
"""The key of the entry that was given with no name."""

_NAMED = re.compile(r"(?s)\s*([\w€][\w€ /]{0,39}?)\s*=(.*)")


def by_name(option: Any, flag: str) -> dict[str, Any]:
    """Return an option's entries by their names.

    Args:
        option: None; one entry; a list of entries, in which text such as "EUR=1.08" has a name; or
            a mapping, in which the keys None and "default" stand for no name.
        flag: What messages call the option.
    """
    entries: dict[str, Any] = {}
    for name, value in _entries(option):
        if isinstance(value, str) and not value and name:
            raise TapeError(f"{flag} gives nothing after {name}=.")
        is_text = isinstance(value, str) and isinstance(entries.get(name), str)
        if name in entries and not (is_text and value == entries[name]):
            if name != UNNAMED:
                raise TapeError(f"{flag} gives {name} twice. Keep one.")
            warn(f"{flag} is given twice with no name before it, and only the last is used.")
        entries[name] = value
    return entries


def values_of(option: Any) -> list[Any]:
    """Return an option's entries without their names."""
    return [value for _, value in _entries(option)]


def _entries(option: Any) -> list[tuple[str, Any]]:
    """Return an option's entries as pairs of a name and a value, without those that are None."""
    if isinstance(option, Mapping):
        names = (UNNAMED if x in (None, "default") else str(x).strip() for x in option)
        entries = [*zip(names, option.values(), strict=True)]
    else:
        entries = [*map(_split, option if isinstance(option, list | tuple) else [option])]
    return [(name, value) for name, value in entries if value is not None]


def _split(entry: Any) -> tuple[str, Any]:
    """Return an entry's name and its value. The path of a file may itself have an equals sign."""
    if not isinstance(entry, str) or not (named := _NAMED.fullmatch(entry)):
        return UNNAMED, entry
    paths = entry, entry.rpartition(":")[0]  # The second is the workbook in FILE.xlsx:SHEET.
    if any(os.path.exists(os.path.expanduser(path)) for path in paths):
        return UNNAMED, entry
    return named[1], named[2].strip()
