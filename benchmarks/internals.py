"""What each use of JAX's or Equinox's internals buys: a job's time without it, against with it.

Those that are there for correctness, and not for speed, have tests instead.
"""

import contextlib
import sys
import types
from unittest import mock

import jax
import numpy as np

import psdjax as psd
from benchmarks.loans import SIZE, synthetic_loans
from benchmarks.scheduled import scheduled_loans
from benchmarks.timing import median_seconds, table
from psdjax.numerics.arrays.conversion import select
from psdjax.numerics.quadrature import gaussian
from psdjax.numerics.runtime import (
    batched_loops,
    branches,
    fusion,
    jaxprs,
    rare_elements,
    transposes,
)


@contextlib.contextmanager
def replaced(module, name, plain):
    """Wherever psdjax has imported it."""
    own = getattr(module, name)
    with contextlib.ExitStack() as stack:
        for other in [x for k, x in sys.modules.items() if k.startswith("psdjax.")]:
            if vars(other).get(name) is own:
                stack.enter_context(mock.patch.object(other, name, plain))
        yield


def seconds(fn, book):
    jax.clear_caches()
    return median_seconds({"it": lambda: psd.blockwise(fn)(*book)}, rounds=9)["it"]


def for_all(rare, fn, args, otherwise):
    return select(rare, fn(args), otherwise)


def main():
    continuous, scheduled = synthetic_loans(SIZE), scheduled_loans(4800)
    marked = *synthetic_loans(100_000), np.random.default_rng(0).uniform(60, 120, 100_000)
    jobs = {
        "continuous price": (psd.price, continuous),
        "continuous greeks": (psd.greeks, continuous),
        "uneven implied volatilities": (psd.implied_volatility, marked),
        "scheduled greeks": (psd.greeks, scheduled),
    }
    by_jax = types.SimpleNamespace(bind=gaussian._smooth)
    plain = {
        "together": ("continuous greeks", fusion, "together", lambda arrays: arrays),
        "pruned": ("continuous price", jaxprs, "pruned", lambda fn, *args: fn(*args)),
        "where_rare": ("continuous price", rare_elements, "where_rare", for_all),
        "if_any": ("scheduled greeks", branches, "unvmap_any", lambda needed: needed),
        "stored": ("scheduled greeks", fusion, "stored", lambda x: x),
        "linear": ("scheduled greeks", transposes, "linear", lambda fn, _, *x: fn(*x[:2])),
        "iterate": ("uneven implied volatilities", batched_loops, "_NARROWEST", SIZE),
        "bilinear": ("scheduled greeks", gaussian, "_smooth_p", by_jax),
    }
    rows = []
    for name, (job, *change) in plain.items():
        with_it = seconds(*jobs[job])
        with replaced(*change):
            rows.append([name, job, f"{seconds(*jobs[job]) / with_it:.2f}"])
    table("Time without each, against with it", ["", "job", "ratio"], rows)
