import re

import jax
import jax.numpy as jnp
import numpy as np

from psdjax.numerics.runtime.fusion import stored, together
from psdjax.numerics.runtime.jaxprs import pruned
from tests.helpers import approx, fully_jit


def pair(x):
    shared = jnp.exp(x) / (1 + x * x)
    return together((shared * x, shared - 1))


def test_no_bit_changes():
    x = np.array([-0.0, 0.0, np.inf, -np.inf, np.nan, 1e-300, -3.0])
    first, second = jax.jit(together)((x, x[::-1]))
    assert np.array_equal([first, second], [x, x[::-1]], equal_nan=True)
    assert np.signbit(first[:2]).tolist() == [True, False]


def test_derivatives_pass_through():
    bends = jax.vmap(jax.hessian(lambda x: pair(x)[0] - x * pair(x)[1] + x**3))(jnp.arange(3.0))
    assert bends.tolist() == approx([0, 6, 12], abs=1e-12)


def test_a_linear_map_through_them_can_be_transposed():
    def mapped(x):
        return together((stored(2 * x), 3 * x))

    assert jax.linear_transpose(mapped, 1.0)((10.0, 1.0)) == (23,)


def test_one_loop_gives_both_and_what_is_not_read_is_not_computed():
    compiled = fully_jit(pair).lower(np.ones(64)).compile().as_text()
    assert re.search(r"= \(f64.*, f64.*\) fusion\(", compiled)
    assert " sub " not in str(jax.make_jaxpr(lambda x: pruned(lambda x: pair(x)[0], x))(1.0))
