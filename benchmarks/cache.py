"""A second run of a desk's book, with `jax.export` in front of JAX's cache and without.

JAX's cache spares the compiling alone. The export spares the tracing too.
"""

import os
import subprocess
import sys
import tempfile
from pathlib import Path

from benchmarks.startup import TODAY, desk_book
from benchmarks.timing import median_seconds, table

WAYS = {"export": "JAX's, behind jax.export (psdjax)", "jax": "JAX's alone"}


def run_command(way):
    from psdjax import cli
    from psdjax.numerics.runtime import devices

    if way == "jax":
        devices.compiled = lambda call, *_: call.compile()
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
    rows = [[WAYS[k], f"{t:.1f}", f"{t / seconds['export']:.2f}"] for k, t in seconds.items()]
    table("A second run", ["cache", "seconds", "ratio"], rows)


if __name__ == "__main__":
    run_command(sys.argv.pop(1))
