import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest

import psdjax as psd
from tests.helpers import assert_close, assert_same, inputs, random_terms


def summary(x, weights, *, scale=1.0):
    return {"total": scale * x * weights.sum(), "each": x * weights, "positive": x > 0}


@pytest.mark.parametrize("size", [0, 1, 6, 7, 8, 112, 113, 224, 225, 300])
def test_any_function_over_any_size(size):
    x, weights = np.arange(size) - 3.0, np.random.default_rng(0).normal(size=(size, 3))
    found = psd.blockwise(summary, block_size=7)(x, weights, scale=2.0)
    assert [len(x) for x in found.values()] == [size] * 3
    if size == 0:
        return
    assert_close(found["total"], 2 * x * weights.sum(1), rtol=1e-13)
    assert_same(found["each"], x[:, None] * weights)
    assert_same(found["positive"], x > 0)


def test_the_size_of_a_book_causes_no_compilation(compilations):
    psd.blockwise(psd.price)(*inputs(random_terms(3)))
    compilations.clear()
    for size in (1, 2, 2239, 2241, 50_000):
        assert psd.blockwise(psd.price)(*inputs(random_terms(size))).shape == (size,)
    assert compilations == []


@pytest.mark.slow
def test_greeks_agree_with_the_plain_call():
    book = inputs(random_terms(5000))
    for tuned, plain in zip(
        *map(jax.tree.leaves, (psd.blockwise(psd.greeks)(*book), psd.greeks(*book))), strict=True
    ):
        assert_close(tuned, plain, rtol=1e-10, atol=1e-10)


def test_a_shared_grid_is_not_mistaken_for_the_book():
    levels = np.linspace(0.25, 0.6, 6)  # as many loans as thresholds
    book = inputs(level=levels, volatility=[[0.1], [0.2]], rate=pd.Series(levels / 10))
    assert_close(psd.blockwise(psd.price)(*book), psd.price(*book), rtol=1e-13)
    assert psd.blockwise(psd.price)(*inputs()) == psd.price(*inputs())


def test_under_transformations():
    x = jnp.arange(10.0)

    def total(shared):
        return psd.blockwise(lambda x: shared * x, block_size=4)(x).sum()

    assert jax.grad(total)(2.0) == 45
    assert jax.jit(total)(2.0) == 90
    assert_same(jax.vmap(total)(jnp.array([1.0, 2.0])), [45, 90])


@pytest.mark.parametrize(("x64", "dtype"), [(True, np.float64), (False, np.float32)])
def test_threads_follow_the_callers_precision(x64, dtype):
    with jax.enable_x64(x64):
        assert psd.blockwise(jnp.sin, block_size=4)(np.ones(100)).dtype == dtype


def test_mistakes_are_named():
    with pytest.raises(ValueError, match=r"do not broadcast.*\(3,\).*\(4,\)"):
        psd.blockwise(jnp.add)(np.ones(3), np.ones(4))
    with pytest.raises(ValueError, match="block_size"):
        psd.blockwise(jnp.add, block_size=0)
