"""Keep compiled code between runs."""

import contextlib
import functools
import sys
import tempfile
from collections.abc import Iterator
from pathlib import Path

import jax
import platformdirs

from psdjax.cli._console import say
from psdjax.numerics.runtime import cache_folder
from psdjax.numerics.runtime.compile_cache import before_compiling


@contextlib.contextmanager
def compilation_cache() -> Iterator[None]:
    """A command runs inside this. With no folder to write to, it compiles everything."""
    jax.config.update("jax_traceback_in_locations_limit", 0)  # only a profiler reads them
    tell = functools.cache(_say_compiling)  # once
    if (folder := _folder()) is None:
        tell()
        yield
        return
    cache_folder.keep_in(folder, is_shared=bool(jax.config.values["jax_compilation_cache_dir"]))
    before_compiling.append(tell)
    try:
        with cache_folder.mending():
            yield
    finally:
        before_compiling.remove(tell)
        cache_folder.prune()


def _say_compiling() -> None:
    if sys.stderr.isatty():
        say("Compiling for this kind of book, in a minute or so. Later runs reuse the result.")


def _folder() -> Path | None:
    """The user's cache folder, or the one that JAX has been told; None if it is not writable."""
    chosen = jax.config.values["jax_compilation_cache_dir"]
    if chosen and "://" in chosen:  # a bucket, which is left to JAX
        return None
    with contextlib.suppress(OSError, RuntimeError):  # the second: no home folder
        folder = Path(chosen or platformdirs.user_cache_path("psdjax", appauthor=False))
        folder.mkdir(mode=0o700, parents=True, exist_ok=True)
        tempfile.TemporaryFile(dir=folder).close()
        return folder
    return None
