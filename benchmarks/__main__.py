"""Run every benchmark, or those named: python -m benchmarks [NAME ...]"""

import importlib
import os
import platform
import sys

import jax

NAMES = [
    "loans",
    "scheduled",
    "calls",
    "market",
    "credit",
    "books",
    "files",
    "quarter",
    "startup",
    "cache",
    "notebook",
    "internals",
    "scale",
    "devices",
    "gpu",
    "engine",
    "american",
    "triggers",
    "agency",
    "calibration",
]


def main(names):
    if unknown := set(names) - set(NAMES):
        sys.exit(f"No benchmark is named {', '.join(unknown)}. There are: {', '.join(NAMES)}.")
    jax.config.update("jax_enable_x64", True)
    print(f"{platform.machine()}, {os.cpu_count()} cores, JAX {jax.__version__}, {jax.devices()}")
    for name in names or NAMES:
        importlib.import_module(f"benchmarks.{name}").main()


main(sys.argv[1:])
