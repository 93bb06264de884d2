"""Every pricer really compiles for an H100. None is needed, and nothing is run.

docs/reference/benchmarks.md says what to install.
"""

import importlib.util

import jax
import numpy as np
import pytest

from benchmarks import gpu, h100
from tests.numerics.test_devices import PRICERS

pytestmark = [
    pytest.mark.h100,
    pytest.mark.skipif(
        importlib.util.find_spec("jax_cuda13_plugin") is None, reason="needs XLA's plugin for CUDA"
    ),
]

MOST_LAUNCHES = {
    "price, continuous": 8,
    "greeks, continuous": 16,
    "scheduled, 24 dates": 100,
    "callable at a cost": 520,
    "callable, with a moving spread": 150,
}


@pytest.mark.parametrize("name", PRICERS)
def test_each_pricer_and_its_gradient_compile(name):
    pricer, arguments = PRICERS[name]
    program = h100.compiled(jax.value_and_grad(lambda x: pricer(*x)), arguments())
    assert "kind=kLoop" in program.as_text()
    assert "callback" not in program.as_text()


@pytest.mark.parametrize("name", MOST_LAUNCHES)
def test_a_block_takes_few_launches(name):
    fn, book, _ = gpu.cases()[name]
    assert 0 < h100.work(h100.compiled(fn, *book))[0] <= MOST_LAUNCHES[name]


def test_the_count_of_a_plain_loop():
    def doubled(x):
        return jax.lax.fori_loop(0, 10, lambda _, x: 2 * x + 1, x)

    launches, moved = h100.work(h100.compiled(doubled, np.ones(2**20)))
    assert 10 <= launches <= 23  # the arithmetic, the counter, and perhaps some copies
    assert 10 <= moved // (2 * 8 * 2**20) <= 12
