import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from psdjax.numerics.runtime.jaxprs import pruned
from psdjax.numerics.runtime.rare_elements import where_rare
from tests.helpers import assert_close


def costly(x):
    return jnp.sin(x), jnp.stack([jnp.exp(x), x**3])


def mixed(x, is_rare):
    return where_rare(is_rare, costly, x, (x, jnp.stack([x, -x])))


whole, by_element = jax.jit(mixed), jax.jit(jax.vmap(jax.vmap(mixed, 0, -1), 0, -2))


@given(st.sampled_from([0, 0.01, 0.3, 1]), st.integers(0, 99))
def test_any_share_of_a_batch_with_or_without_vmap(share, seed):
    x, draws = np.random.default_rng(seed).random((2, 7, 11))
    is_rare = draws < share
    expected = [np.where(is_rare, a, b) for a, b in zip(costly(x), (x, [x, -x]), strict=True)]
    for found in (whole(x, is_rare), by_element(x, is_rare)):
        assert_close(found[0], expected[0], rtol=1e-14)
        assert_close(found[1], expected[1], rtol=1e-14)


@pytest.mark.parametrize("outer", [jax.grad, jax.jacfwd])
def test_derivatives_to_the_second(outer):
    x, is_rare = np.array([0.3, 0.7]), np.array([True, False])
    bends = jax.vmap(outer(jax.grad(lambda x, flag: mixed(x, flag)[0] ** 2)))(x, is_rare)
    assert_close(bends, [2 * np.cos(0.6), 2], rtol=1e-13)


def test_what_is_not_read_is_not_computed():
    first = jax.jit(lambda *x: pruned(lambda *x: mixed(*x)[0], *x))
    text = first.lower(np.ones(40), np.ones(40, bool)).as_text()
    assert ("sine" in text, "exponential" in text) == (True, False)
