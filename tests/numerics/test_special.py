import jax
import jax.numpy as jnp
import mpmath as mp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from psdjax.numerics.special import exp_by_series, log_ratio, mean_decay, mills_ratio
from tests.helpers import approx, assert_close


@pytest.mark.parametrize(("dtype", "tolerance"), [(np.float64, 2e-15), (np.float32, 6e-7)])
def test_mills_ratio(dtype, tolerance):
    z = np.concatenate([np.linspace(0, 12, 200), np.geomspace(12, 1e6, 50)]).astype(dtype)
    with mp.workdps(40):
        exact = [float(mp.ncdf(-mp.mpf(float(x))) / mp.npdf(float(x))) for x in z]
    assert_close(mills_ratio(jnp.asarray(z)), exact, rtol=tolerance)


@given(st.floats(1e-200, 1e200), st.floats(-60, 60))
def test_log_ratio_is_accurate_near_one_and_far_from_it(b, distance):
    a = b * np.exp(distance)
    with mp.workdps(50):
        exact = float(mp.log(mp.mpf(a) / mp.mpf(b)))
    assert log_ratio(jnp.float64(a), jnp.float64(b)) == pytest.approx(exact, rel=1e-15, abs=0)


def test_log_ratio_derivatives():
    assert list(jax.grad(log_ratio, (0, 1))(jnp.float64(2), jnp.float64(5))) == approx(
        (0.5, -0.2), rel=1e-14
    )


@pytest.mark.parametrize("x", [0.0, 1e-12, -0.2499, 0.2499, 0.2501, -3.0, 40.0])
def test_mean_decay(x):
    exact = [mp.quad(lambda t, k=k: (-t) ** k * mp.exp(-x * t), [0, 1]) for k in (0, 1)]
    assert_close(mean_decay(jnp.float64(x)), np.array(exact, float), rtol=1e-14)


def test_the_exponential_by_series():
    x = np.append(np.linspace(-708, 709, 200_001), [0, 1e-300, -709, -1e300, -np.inf, np.nan])
    found = jax.jit(exp_by_series)(x)
    assert_close(found, np.where(x < -708, 0, np.exp(x)), rtol=4.5e-16, may_be_nan=True)
    assert_close(jax.hessian(exp_by_series)(0.3), np.exp(0.3), rtol=1e-15)
