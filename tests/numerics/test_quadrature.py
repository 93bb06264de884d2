"""The kernels of the quadrature, in both processors' forms, against their plain definitions."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import optimize, stats

from psdjax.numerics.quadrature import gaussian
from psdjax.numerics.quadrature.crossings import crossings
from psdjax.numerics.quadrature.jumps import on_nodes
from psdjax.numerics.quadrature.ramps import REACH, ramp
from psdjax.numerics.runtime.processors import forms_for
from tests.helpers import assert_close


@pytest.fixture(params=["cpu", "gpu"], scope="module", autouse=True)
def forms(request):
    with forms_for(request.param):
        yield


def at_every_node(places, jumps, count):
    distances = np.arange(count, dtype=float)[None] - places[:, None]
    weights = ramp(jnp.clip(distances, -REACH, REACH))
    return jumps @ jnp.where(abs(distances) < REACH, weights, 1.0 * (distances > 0).astype(float))


@pytest.mark.slow
@pytest.mark.parametrize(("steps", "count"), [(3, 31), (21, 80), (37, 208)])
def test_steps_and_their_derivatives_to_the_second(steps, count):
    draw = np.random.default_rng(0)
    places = np.append(draw.uniform(-9, count + 9, steps - 2), [17.0, -1e6])
    jumps, tests = draw.normal(size=(2, steps)), draw.normal(size=(2, count))
    places, jumps = jnp.asarray(places), jnp.asarray(jumps)

    def figures(fn):
        def total(*x):
            return (jnp.asarray(fn(*x, count)) ** 2 * tests).sum()

        at, forward, reverse = (places, jumps), jax.jacfwd(total, (0, 1)), jax.grad(total, (0, 1))
        bend = jax.grad(lambda *x: reverse(*x)[0][: steps - 2].sum(), (0, 1))
        return jnp.asarray(fn(*at, count)), forward(*at), reverse(*at), bend(*at)

    found, expected = (jax.jit(functools.partial(figures, x))() for x in (on_nodes, at_every_node))
    for own, plain in zip(jax.tree.leaves(found), jax.tree.leaves(expected), strict=True):
        assert_close(own, plain, atol=1e-8)


NODES = np.arange(150.0)  # three words


@jax.jit
def of_a_wave(phase, level, low, high):
    values = jnp.sin(NODES / 12 + phase)
    above, places = crossings(values, *(jnp.full(1, x) for x in (level, low, high)), pairs=2)
    return above[0], places[:, 0]


@pytest.mark.parametrize("lowest", [20.3, 20.45, 20.55, 20.7])
@pytest.mark.parametrize("sign", [1, -1])
def test_a_crossing_near_a_tangent_and_its_derivative(lowest, sign):
    """The level is passed on each side of one node, and the curve turns within a cell."""
    reach = min(lowest % 1, -lowest % 1) + 0.01

    def edges(level):
        values, ends = sign * (NODES - lowest) ** 2, (jnp.full(1, x) for x in (2.0, 140.0))
        return crossings(jnp.asarray(values), sign * level[None], *ends, pairs=1)[1][:, 0]

    places, slopes = jax.jit(lambda x: jax.jvp(edges, (x,), (1.0,)))(reach**2)
    assert_close(places, [lowest - reach, lowest + reach], atol=1e-12)
    assert_close(slopes, [-0.5 / reach, 0.5 / reach], atol=1e-9)


@given(st.floats(0, 6), st.floats(-0.9, 0.9), st.integers(2, 70), st.integers(71, 147))
def test_crossings_of_a_wave(phase, level, low, high):
    def gap(x):
        return np.sin(x / 12 + phase) - level

    level += 1e-7  # so that it crosses on no node
    cells = [k for k in range(low, high) if (gap(k) > 0) != (gap(k + 1) > 0)]
    expected = [optimize.brentq(gap, k, k + 1) for k in cells]
    above, places = of_a_wave(phase, level, float(low), float(high))
    assert above == (gap(low) > 0)
    assert_close(places, expected + [high] * (4 - len(expected)), atol=1e-6)


def test_a_crossing_moves_as_its_root_does():
    def first(level):
        return of_a_wave(0.0, level, 2.0, 100.0)[1][0]

    assert_close(jax.grad(first)(0.6), 12 / 0.8, rtol=1e-6)
    assert_close(jax.hessian(first)(0.6), 12 * 0.6 / 0.8**3, rtol=1e-4)


@pytest.mark.parametrize(("dtype", "tolerance"), [(np.float64, 1e-12), (np.float32, 2e-5)])
def test_the_mean_at_any_places(dtype, tolerance):
    values, places = np.cos(NODES[None, :46] / 5), np.linspace(3, 42, 14)
    expected = values @ stats.norm.pdf(NODES[:46, None], places[None], 1.85)
    found = jax.jit(gaussian.smoothed_at)(*(np.asarray(x, dtype) for x in (values, places, 1.85)))
    assert_close(found, expected, atol=tolerance)
