import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import assume, example, given
from hypothesis import strategies as st

from psdjax import Status
from psdjax.numerics.solvers.host_roots import find_roots_on_host
from psdjax.numerics.solvers.roots import implicit_root, lowest_root
from tests.helpers import assert_close, assert_same


def cubic(x, roots):
    a, b, c = x - roots[0], x - roots[1], x - roots[2]
    return a * b * c, a * b + b * c + a * c


def search(fn, args, shape=()):
    return lowest_root(fn, args, cells=8, noise=1e-14, skip=jnp.zeros(shape, bool))


solve = jax.jit(lambda roots: search(cubic, roots, roots.shape[1:]))


@example([1.0, 0.5, -1.0])
@example([1.0, 1.5, 9.0])
@given(st.lists(st.floats(-2, 10), min_size=3, max_size=3))
def test_finds_the_lowest_root_of_a_cubic_and_tells_how_many(roots):
    assume(np.diff(np.sort([0, 8, *roots])).min() > 1e-3)
    inside = sorted(root for root in roots if 0 < root < 8)
    x, status = solve(jnp.array(roots))
    assert status == [Status.NO_ROOT, Status.OK, Status.SEVERAL_ROOTS][min(len(inside), 2)]
    assert not inside or x == pytest.approx(inside[0], abs=1e-9)


@given(st.lists(st.floats(-2, 10), min_size=3, max_size=3))
def test_the_host_finds_the_same_root_with_no_slope_and_asks_nothing_of_a_skipped_one(roots):
    assume(np.diff(np.sort([0, 8, *roots])).min() > 0.05)
    inside = sorted(root for root in roots if 0 < root < 8)

    def values(x):
        assert np.isnan(x[:, 1]).all()
        return cubic(x, roots)[0]

    settings = {"skip": np.array([False, True]), "guess": np.full(2, np.nan), "counts": True}
    status, x = find_roots_on_host(values, lambda share: 8 * share, cells=8, **settings)
    assert status[0] == [Status.NO_ROOT, Status.OK, Status.SEVERAL_ROOTS][min(len(inside), 2)]
    assert not inside or x[0] == pytest.approx(inside[0], abs=1e-9)


@pytest.mark.slow
def test_lanes_do_not_affect_each_other():
    roots = jnp.asarray(np.random.default_rng(0).uniform(-2, 10, (3, 30, 21)))
    together = solve(roots)
    nested = jax.vmap(jax.vmap(solve, 1), 1)(roots)
    alone = jax.lax.map(solve, roots.reshape(3, -1).T)
    for other in (nested, alone):
        assert_same(other[1].ravel(), together[1].ravel())
        assert_close(other[0].ravel(), together[0].ravel(), rtol=1e-12)


@pytest.mark.parametrize(
    ("value", "expected"), [(0.0, Status.INSENSITIVE), (np.nan, Status.NOT_CONVERGED)]
)
def test_a_constant_has_no_answer(value, expected):
    assert search(lambda x, c: (c, 0 * x), jnp.float64(value))[1] == expected


def test_derivatives_come_from_the_equation():
    def square_root(a):
        root, _ = search(lambda x, a: (x * x - a, 2 * x), a)
        return implicit_root(lambda x, a: x * x - a, root, a)

    assert jax.grad(square_root)(jnp.float64(4.41)) == pytest.approx(0.5 / 2.1, rel=1e-13)
    assert jax.hessian(square_root)(jnp.float64(4.41)) == pytest.approx(-0.25 / 2.1**3, rel=1e-13)


@pytest.mark.slow
def test_a_hessian_through_a_loop_keeps_the_rule():
    def total(scale):
        def root(a):
            return implicit_root(lambda x, a: x * x - a, jnp.sqrt(a), a)

        return jax.lax.map(root, scale * jnp.array([1.0, 4.0, 9.0]), batch_size=2).sum()

    assert jax.hessian(total)(1.0) == pytest.approx(-6 / 4, rel=1e-14)
    assert jax.grad(jax.grad(total))(1.0) == pytest.approx(-6 / 4, rel=1e-14)


def test_from_a_guess_there_is_no_march():
    def rising(x, level):
        return x**3 + x - level, 3 * x**2 + 1

    levels, skip = jnp.array([10.0, 10.0, -1.0]), jnp.zeros(3, bool)
    guess = jnp.array([2.5, jnp.nan, 2.5])
    x, status = lowest_root(rising, levels, cells=8, noise=1e-14, skip=skip, guess=guess)
    assert status.tolist() == [Status.OK, Status.OK, Status.NOT_CONVERGED]
    assert_close(x[:2], 2, rtol=1e-13)
