"""The folder in which JAX keeps compiled code between runs.

JAX only warns of an entry that is damaged or half written. It never replaces one, and by default
never makes room. Both are seen to here.
"""

import contextlib
import re
import time
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import jax

MOST_BYTES = 2**28
"""Of all the entries together. The largest program takes about 3 MB."""

_ANY_ENTRY = re.compile(r".*-cache|psdjax_\w+-(?:export|\w+\.partial)")
_PSDJAXS_ENTRY = re.compile(r"(?:jit_)?psdjax_\w+-.*")
_BAD_ENTRY = re.compile(r"Error \w+ persistent compilation cache entry for '(.+?)'")
_LEAST_SECONDS = "jax_persistent_cache_min_compile_time_secs"
_ABANDONED = 3600  # seconds, after which nobody is still writing a partial entry

_folder: Path | None = None
_is_shared = False


def keep_in(path: Path, *, is_shared: bool = False) -> None:
    """For the rest of this process. What is in the folder is run, so it must be the user's own.

    In a folder that `is_shared` with the user's other programs, their entries are never removed
    to make room.
    """
    global _folder, _is_shared
    _folder, _is_shared = path, is_shared
    jax.config.update("jax_compilation_cache_dir", str(path))
    jax.config.update(_LEAST_SECONDS, 0.2)


@contextlib.contextmanager
def keeping_all() -> Iterator[None]:
    """Keep a program however soon it compiles, so that what is kept does not depend on timing."""
    least = jax.config.values[_LEAST_SECONDS]
    jax.config.update(_LEAST_SECONDS, 0.0)
    try:
        yield
    finally:
        jax.config.update(_LEAST_SECONDS, least)


def folder() -> Path | None:
    return _folder


def code_of(module: str) -> list[Path]:
    """JAX's entries for a module, which it names "jit_" and the function's name."""
    entries = _folder.glob("*-cache") if _folder else ()
    return [path for path in entries if path.name.startswith(f"{module}-")]


def remove(path: Path) -> None:
    with contextlib.suppress(OSError):  # another process may have been quicker
        path.unlink()


@contextlib.contextmanager
def mending() -> Iterator[None]:
    """Remove, in silence, an entry that JAX cannot read or could not finish writing."""
    show = warnings.showwarning

    def remove_or_show(message: Any, *details: Any, **others: Any) -> None:
        if (bad := _BAD_ENTRY.match(str(message))) is None:
            return show(message, *details, **others)
        for path in code_of(bad[1]):
            remove(path)

    with warnings.catch_warnings():
        warnings.filterwarnings("always", _BAD_ENTRY.pattern)
        warnings.showwarning = remove_or_show
        yield


def prune() -> None:
    """Remove the entries that were used longest ago, until the rest fit. Other files are safe."""
    found, entry = [], _PSDJAXS_ENTRY if _is_shared else _ANY_ENTRY
    for path in _folder.glob("*") if _folder else ():
        with contextlib.suppress(OSError):
            if entry.fullmatch(path.name):
                status = path.stat()
                found.append((max(status.st_atime, status.st_mtime), status.st_size, path))
    room = MOST_BYTES
    for used, size, path in sorted(found, reverse=True):
        room -= size
        if room < 0 or (path.suffix == ".partial" and time.time() - used > _ABANDONED):
            remove(path)
