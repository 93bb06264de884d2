import jax
import jax.numpy as jnp
import numpy as np
import pytest

from psdjax.numerics.runtime.failure import guarded
from tests.helpers import assert_close

OWN = jnp.array([4.0, -1.0, 9.0])


def root(shared, own=OWN):
    inputs = (jnp.broadcast_to(shared, own.shape), own)
    return guarded(lambda x: x[0] ** 3 * jnp.sqrt(x[1]), inputs, own < 0)


@pytest.mark.slow
@pytest.mark.parametrize("outer", [jax.jacfwd, jax.jacrev])
@pytest.mark.parametrize("inner", [jax.jacfwd, jax.jacrev])
def test_a_failure_is_nan_to_every_order_and_spares_its_neighbours(outer, inner):
    assert_close(root(1.0), [2, np.nan, 3], may_be_nan=True)
    assert_close(inner(root)(1.0), [6, np.nan, 9], may_be_nan=True)
    assert_close(outer(inner(root))(1.0), [12, np.nan, 18], may_be_nan=True)


def test_a_failure_that_is_left_out_leaves_a_finite_gradient():
    assert jax.grad(lambda shared: jnp.nansum(root(shared)))(1.0) == 15
    assert np.isnan(jax.grad(lambda shared: root(shared).sum())(1.0))


def test_under_vmap():
    gradients = jax.vmap(jax.grad(root, 1), (None, 0))(1.0, OWN)
    assert_close(gradients, [1 / 4, np.nan, 1 / 6], may_be_nan=True)
