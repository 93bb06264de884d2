"""The folder in which JAX and psdjax keep compiled code between runs.

JAX only warns of an entry that is damaged or half written. It never replaces one, and by default
never makes room. Both are seen to here.
"""

import contextlib
import os
import re
import tempfile
import time
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import jax
import platformdirs
from jax.experimental.compilation_cache import compilation_cache

MOST_BYTES = 2**28
"""Of all the entries together. The largest program takes about 3 MB."""

_ANY_ENTRY = re.compile(r".*-cache|psdjax_\w+-.*")
_PSDJAXS_ENTRY = re.compile(r"(?:jit_)?psdjax_\w+-.*")
_BAD_ENTRY = re.compile(r"Error \w+ persistent compilation cache entry for '(.+?)'")
_ABANDONED = 3600  # seconds, after which nobody is still writing a partial entry

_folder: Path | None = None
_is_shared = False  # with the user's other programs, whose entries are never removed to make room


def enable_cache(folder: str | os.PathLike[str] | None = None) -> Path | None:
    """Keep compiled code on disk, so that later processes do not compile it again.

    The command line does this by itself. Call it once, before anything is priced. It sets JAX's own
    `jax_compilation_cache_dir`, and the Dask workers to which a book is sent use the cache too.

    Args:
        folder: Where to keep the code. What is in it is run, so it must be your own. By default it
            is the folder that JAX has been told, or else that of the command line.

    Returns:
        The folder; or None if it cannot be written, in which case nothing changes.

    Example:
        >>> psd.enable_cache().is_dir()
        True
    """
    global _folder, _is_shared
    chosen = folder or jax.config.values["jax_compilation_cache_dir"]
    if "://" in str(chosen):  # a bucket, which is left to JAX
        return None
    try:
        usual = None if chosen else platformdirs.user_cache_path("psdjax", appauthor=False)
        path = Path(usual or chosen).expanduser().absolute()
        path.mkdir(mode=0o700, parents=True, exist_ok=True)
        tempfile.TemporaryFile(dir=path).close()
    except (OSError, RuntimeError):  # the second is for a user with no home folder
        return None
    if path != _folder:
        _folder, _is_shared = path, usual is None
        jax.config.update("jax_compilation_cache_dir", str(path))
        jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.2)
        compilation_cache.reset_cache()  # or JAX would keep to the folder that it saw first
        prune()
    return path


def folder() -> Path | None:
    """Return the folder of the cache, or None if it has not been turned on."""
    return _folder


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
        for path in _folder.glob("*-cache") if _folder else ():
            if path.name.startswith(f"{bad[1]}-"):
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
