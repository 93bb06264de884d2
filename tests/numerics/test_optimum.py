import jax
import jax.numpy as jnp
import numpy as np

from psdjax import Status
from psdjax.numerics.solvers.optimum import minimise
from tests.helpers import approx


def test_the_nearest_point_of_a_half_disc_whatever_binds():
    def nearest(target, floor=0.0):
        def programme(x, y):
            return [(x - target[0]) ** 2 + (y - target[1]) ** 2, 1 - x * x - y * y, y - floor]

        best = minimise(programme, jnp.array(0.1), jnp.array(0.4))
        return jnp.stack([best.x, best.y]), best

    targets = np.array([[0.3, 0.2], [0.3, -1], [3, 4], [3, -1], [0, 0]])
    slopes, best = jax.jit(jax.vmap(jax.jacrev(nearest, has_aux=True)))(targets, np.eye(5)[4] * 2)
    assert best.status.tolist() == [Status.OK] * 4 + [Status.NO_ROOT]
    assert [*best.x[:4], *best.y[:4]] == approx([0.3, 0.3, 0.6, 1, 0.2, 0, 0.8, 0], abs=1e-12)
    expected = [
        np.eye(2),
        np.diag([1, 0]),
        np.outer([-0.8, 0.6], [-0.8, 0.6]) / 5,
        np.zeros((2, 2)),
    ]
    assert slopes[:4].ravel().tolist() == approx(np.ravel(expected), abs=1e-12)
