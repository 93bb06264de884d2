"""A real GPU gives the numbers that the same machine's CPU gives.

Run them with `XLA_FLAGS= pytest -m gpu --dist load --maxprocesses 16 -rP`. The empty flags have
the code optimised as a user's is, and `-rP` shows the largest gap that each test found.
"""

import os
import subprocess
import sys

import jax
import numpy as np
import polars as pl
import polars.selectors as cs
import pytest
from polars.testing import assert_frame_equal

import psdjax as psd
from psdjax.numerics.arrays.conversion import in_precision
from tests.helpers import ROOT
from tests.loans import test_credit as credit
from tests.numerics import test_devices

pytestmark = pytest.mark.gpu

BOOKS = test_devices.BOOKS | {
    law.__name__: lambda law=law: credit.inputs(law, level=[0.2, 0.25, 0.3], **credit.UNCALLED)
    for law in (psd.loans.RevertingBorrower, psd.loans.JumpingBorrower)
}
TYPICAL = "examples/schedule.csv --valuation-date 2026-09-30 --set rate=3.7% --assumptions typical"
QUARTER = "--valuation-date 2026-09-30 --curve examples/curves.csv --curve-kind zero --match spread"
COMMANDS = {
    "a schedule of investments": f"price {TYPICAL} --match credit",
    "continuous loans": "price examples/book.csv --greeks --implied",
    "scenarios": "price examples/book.csv --scenarios examples/scenarios.csv",
    "every term": "price examples/credit.csv --valuation-date 2026-12-20 --greeks --curve "
    "examples/curve.csv",
    "explain": "explain examples/june.csv examples/september.csv --before-date 2026-06-30 "
    + QUARTER,
    "losses": "losses examples/book.csv --correlation 0.2 --paths 2000",
    "calibrate": "calibrate examples/book.csv --fit volatility:sector",
}


@pytest.fixture(autouse=True)
def a_gpu():
    if jax.default_backend() != "gpu":
        pytest.skip("needs a GPU")


def on_cpu_and_gpu(run):
    with jax.default_device(jax.devices("cpu")[0]):
        on_cpu = jax.tree.leaves(run())
    on_gpu = jax.tree.leaves(run())
    platforms = [{x.platform for y in z for x in y.devices()} for z in (on_cpu, on_gpu)]
    assert platforms == [{"cpu"}, {"gpu"}]
    return on_cpu, on_gpu


def largest_gap(expected, found):
    """Relative where a figure is over 1, and otherwise absolute. A NaN on one side is infinite."""
    expected, found = (np.hstack([np.ravel(x) for x in y]).astype(float) for y in (expected, found))
    assert np.isfinite(expected).any()
    is_same = (expected == found) | (np.isnan(expected) & np.isnan(found))
    expected, found = expected[~is_same], found[~is_same]
    gaps = np.nan_to_num(abs(found - expected) / np.maximum(abs(expected), 1), nan=np.inf)
    print(f"gap {gaps.max(initial=0):.1e}")
    return gaps.max(initial=0)


@pytest.mark.parametrize("name", test_devices.PRICERS)
def test_each_pricer_and_its_gradient(name):
    pricer, arguments = test_devices.PRICERS[name]
    both = jax.jit(jax.value_and_grad(lambda arguments: pricer(*arguments)))
    assert largest_gap(*on_cpu_and_gpu(lambda: both(jax.device_get(arguments())))) < 1e-8


@pytest.mark.parametrize("name", BOOKS)
def test_the_greeks_of_a_book(name):
    book = jax.device_get(BOOKS[name]())
    assert largest_gap(*on_cpu_and_gpu(lambda: psd.blockwise(psd.greeks)(*book))) < 1e-8


@pytest.mark.parametrize("name", BOOKS)
def test_prices_in_float32_are_good_to_a_hundredth(name):
    book = jax.device_get(BOOKS[name]())
    with jax.default_device(jax.devices("cpu")[0]):
        expected = np.asarray(psd.blockwise(psd.price)(*book))
    with in_precision("float32"):
        found = np.asarray(psd.blockwise(psd.price)(*book))
    assert found.dtype == np.float32
    assert largest_gap([expected], [found]) < 0.01 / 100


@pytest.mark.parametrize("name", COMMANDS)
def test_each_command_writes_the_same_table(name, tmp_path):
    def start(platform):
        words = [*COMMANDS[name].split(), "-o", tmp_path / f"{platform}.parquet"]
        environment = os.environ | {"JAX_PLATFORMS": platform}
        return subprocess.Popen([sys.executable, "-m", "psdjax", *words], cwd=ROOT, env=environment)

    assert [x.wait() for x in [start("cpu"), start("cuda")]] == [0, 0]
    on_cpu, on_gpu = (pl.read_parquet(tmp_path / f"{x}.parquet") for x in ("cpu", "cuda"))
    assert_frame_equal(on_cpu.drop(cs.float()), on_gpu.drop(cs.float()))
    assert largest_gap(*([x.select(cs.float()).to_numpy()] for x in (on_cpu, on_gpu))) < 1e-6
