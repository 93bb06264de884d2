"""Keep compiled code between runs."""

import contextlib
import functools
import sys
from collections.abc import Iterator

import jax

from psdjax.cli._console import say
from psdjax.numerics.runtime import cache_folder
from psdjax.numerics.runtime.compile_cache import before_compiling


@contextlib.contextmanager
def compilation_cache(scheduler: str | None = None) -> Iterator[None]:
    """A command runs inside this. With no folder to write to, it compiles everything."""
    if scheduler is not None:  # the workers price, so this process need not even open a GPU
        jax.config.update("jax_platforms", "cpu")
    jax.config.update("jax_traceback_in_locations_limit", 0)  # only a profiler reads them
    tell = functools.cache(_say_compiling)  # once
    if cache_folder.enable_cache() is None:
        tell()
        yield
        return
    before_compiling.append(tell)
    try:
        with cache_folder.mending():
            yield
    finally:
        before_compiling.remove(tell)
        cache_folder.prune()


def _say_compiling() -> None:
    if sys.stderr.isatty():
        say("Compiling for this kind of book, which takes some seconds. Later runs reuse it.")
