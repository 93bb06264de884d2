"""A second run of a desk's book, with psdjax's cache of programs and with JAX's own.

JAX's cache spares the compiling alone. psdjax's spares the tracing too.
"""

import os
import subprocess
import sys
import tempfile
from pathlib import Path

from benchmarks.startup import TODAY, desk_book
from benchmarks.timing import median_seconds, table

WAYS = {"psdjax": "psdjax's", "jax": "JAX's own"}


def run_command(way):
    from psdjax import cli
    from psdjax.numerics.runtime import compile_cache, devices

    if way == "jax":
        # A program with no name is left to JAX's cache.
        devices.compiled = lambda lower, options, _, where: compile_cache.compiled(
            lower, options, None, where
        )
    cli.main()


def main(tape=None):
    with tempfile.TemporaryDirectory() as folder:
        tape = tape or desk_book(Path(folder, "book.csv"))

        def second_run(way):
            command = [sys.executable, "-m", "benchmarks.cache", way, "price", tape, *TODAY]
            own = os.environ | {"XDG_CACHE_HOME": str(Path(folder, way))}
            return lambda: (
                subprocess.run(command, env=own, capture_output=True, check=True).returncode
            )

        seconds = median_seconds({way: second_run(way) for way in WAYS}, rounds=3)
    rows = [[WAYS[k], f"{t:.1f}", f"{t / seconds['psdjax']:.2f}"] for k, t in seconds.items()]
    table("A second run", ["cache", "seconds", "ratio"], rows)


if __name__ == "__main__":
    run_command(sys.argv.pop(1))
