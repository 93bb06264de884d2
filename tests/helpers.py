import os
import subprocess
import sys
from pathlib import Path

import jax
import numpy as np
import polars as pl
import pytest

import psdjax as psd

ROOT = Path(__file__).parent.parent
REFERENCE = ROOT / "tests" / "data" / "loans.csv"
OPTIMISED = {"xla_backend_optimization_level": 3, "xla_llvm_disable_expensive_passes": False}
if "xla_cpu_use_fusion_emitters" in os.environ.get("XLA_FLAGS", ""):
    OPTIMISED["xla_cpu_use_fusion_emitters"] = True

PAPER = {
    "thresholds": [0.57, 0.50, 0.40, 0.33, 0.29, 0.24],
    "rates": [0.0892, 0.0917, 0.0942, 0.0967, 0.0992, 0.1017, 0.1042],
    "covenant": 0.22,
    "maturity": 6.0,
    "recovery": 0.73,
    "level": 0.24,
    "drift": 0.0583,
    "volatility": 0.1368,
    "rate": 0.0583,
}


def inputs(terms=PAPER, **changes):
    """The loan, the borrower and the rate: the paper's, but for `changes`."""
    t = {**terms, **changes}
    grid = psd.Grid(t["thresholds"], t["rates"])
    loan = psd.Loan(grid, t["covenant"], t["maturity"], t["recovery"])
    return loan, psd.Borrower(t["level"], t["drift"], t["volatility"]), t["rate"]


def random_terms(size, seed=0):
    random = np.random.default_rng(seed)
    covenant, rate = random.uniform(0.15, 0.35, size), random.uniform(0.01, 0.07, size)
    rungs = np.cumsum(random.uniform(0.05, 0.2, (size, 6)), axis=1)[:, ::-1]
    return {
        "thresholds": covenant[:, None] * np.exp(rungs),
        "rates": (rate + random.uniform(0, 0.03, size))[:, None] + 0.005 * np.arange(7),
        "covenant": covenant,
        "maturity": random.uniform(1, 9, size),
        "recovery": random.uniform(0.4, 1, size),
        "level": covenant * np.exp(random.uniform(0.05, 1, size)),
        "drift": random.uniform(-0.04, 0.06, size),
        "volatility": random.uniform(0.08, 0.5, size),
        "rate": rate,
    }


def approx(expected, **tolerances):
    """`pytest.approx`, which cannot take a JAX array itself."""
    return pytest.approx(np.asarray(expected).tolist(), **tolerances)


def assert_close(found, expected, rtol=1e-7, *, may_be_nan=False, **others):
    """NumPy's own holds NaN equal to NaN and passes an empty array, so it passes two failures."""
    assert np.size(found) > 0
    np.testing.assert_allclose(found, expected, rtol, equal_nan=may_be_nan, **others)  # noqa: TID251


def assert_same(found, expected, *, may_be_nan=False):
    assert_close(found, expected, may_be_nan=may_be_nan, rtol=0)


def fully_jit(fn):
    """With XLA's usual optimisations, which conftest.py turns off."""
    return jax.jit(fn, compiler_options=OPTIMISED)


def bumped(fn, x, step=1e-4):
    """The derivative by a five-point central difference."""
    return (8 * (fn(x + step) - fn(x - step)) - (fn(x + 2 * step) - fn(x - 2 * step))) / (12 * step)


def tape(*changes):
    """A tape of text, with the paper's loan in each row but for that row's changes."""
    base = psd.book.paper_loan().cast(pl.String).row(0, named=True)
    rows = [{**base, "loan_id": f"loan_{k}", **row} for k, row in enumerate(changes, 1)]
    return pl.DataFrame(rows, infer_schema_length=None)


def python(code, **options):
    return subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, **options)


with_conflicting_rows = pytest.mark.filterwarnings(
    "ignore:.*The loans of one borrower should share",
    "ignore:.*though another loan of their borrower is in default",
)
"""For tests that vary one borrower's figures from row to row."""
