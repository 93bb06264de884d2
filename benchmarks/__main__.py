"""Run every benchmark, or those named: python -m benchmarks [NAME ...]"""

import importlib
import os
import platform
import sys

import jax

NAMES = ["loans", "scheduled", "books", "engine", "triggers", "agency", "calibration"]

if unknown := set(sys.argv[1:]) - set(NAMES):
    sys.exit(f"No benchmark is named {', '.join(unknown)}. There are: {', '.join(NAMES)}.")
jax.config.update("jax_enable_x64", True)
print(f"{platform.machine()}, {os.cpu_count()} cores, JAX {jax.__version__}, float64")
for name in sys.argv[1:] or NAMES:
    importlib.import_module(f"benchmarks.{name}").main()
