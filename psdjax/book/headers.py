"""Find the columns that a reader wants among the headers that a table has."""

import difflib
import re
import warnings
from collections.abc import Collection, Sequence

from psdjax.book.problems import TapeError


def plain(header: str) -> str:
    return re.sub(r"[\s_-]+", "_", header.strip().lower())


def match_headers(
    headers: Sequence[str], *, required: Collection[str], optional: Collection[str]
) -> dict[str, str]:
    """The header of each wanted column that is there, whatever its case and spacing."""
    found: dict[str, str] = {}
    others: dict[str, str] = {}
    for header in headers:
        name = plain(header)
        if name in found:
            raise TapeError(f"Columns {found[name]!r} and {header!r} both mean {name}. Keep one.")
        (found if name in required or name in optional else others)[name] = header

    def nearest(name: str, cutoff: float) -> str | None:
        close = difflib.get_close_matches(name, others, n=1, cutoff=cutoff)
        shortened = [other for other in others if len(other) > 2 and name.startswith(other)]
        return next((others[other] for other in close + shortened * (name in required)), None)

    missing = [
        name + (f" (the nearest header is {near!r})" if (near := nearest(name, 0.6)) else "")
        for name in required
        if name not in found
    ]
    if len(missing) == len(required) > 0:
        raise TapeError(
            f"The first row must be the header, with {', '.join(required)}; "
            f"but it begins {', '.join(headers)[:40]!r}."
        )
    if missing:
        raise TapeError(f"Missing column{'s' * (len(missing) > 1)}: {', '.join(missing)}.")
    for name in optional:
        if name not in found and (near := nearest(name, 0.8)):
            warnings.warn(f"Column {near!r} is not used. Did you mean {name}?", stacklevel=4)
    return found
