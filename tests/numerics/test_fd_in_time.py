"""Time stepping with stopping, control and dependence on time; and controls over an interval."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import QuantLib as ql
from hypothesis import given
from hypothesis import strategies as st
from scipy import special

from benchmarks.puts import exactly, in_quantlib, on_the_engine, random_puts
from psdjax import Status
from psdjax.numerics import fd
from psdjax.numerics.fd import tridiagonal
from tests.helpers import approx, assert_close, bumped, fully_jit, python

slow = pytest.mark.slow
PUT = np.array([100.0, 100.0, 0.05, 0.0, 0.2, 1.0])


def value(put, nodes, steps, **options):
    return on_the_engine(put, nodes, steps, **options).value(jnp.log(put[0]))


@given(st.integers(0, 1000))
def test_the_tridiagonal_solver_and_its_transpose(seed):
    below, above, source, weights = np.random.default_rng(seed).uniform(-1, 1, (4, 7))
    below[0] = above[-1] = 0
    matrix = np.diag(np.full(7, 2.1)) + np.diag(below[1:], -1) + np.diag(above[:-1], 1)
    found, slopes = solved(below, above, source, weights)
    assert_close(found, np.linalg.solve(matrix, source), 1e-9)
    assert_close(slopes, np.linalg.solve(matrix.T, weights), 1e-9)


@jax.jit
def solved(below, above, source, weights):
    found, back = jax.vjp(lambda y: tridiagonal.solve(below, 0 * y + 2.1, above, y), source)
    return found, back(weights)[0]


@slow
def test_a_large_batch_does_not_hang_two_cores():
    code = """
import os
if hasattr(os, "sched_setaffinity"):
    os.sched_setaffinity(0, sorted(os.sched_getaffinity(0))[:2])
import jax, jax.numpy as jnp
from psdjax.numerics import fd
def one(rate):
    equation = fd.Equation(drift=0.0, volatility=1.0, discount=rate)
    return fd.step_back(equation, jnp.linspace(-5, 5, 401), terminal=1.0, horizon=1.0).values[0]
print(f"{jax.jit(jax.vmap(one))(jnp.ones(500))[0]:.3f}")"""
    assert python(code, timeout=300).stdout == "0.368\n"


@slow
def test_american_puts_against_quantlib():
    def solve(put, nodes, steps):
        found = on_the_engine(put, nodes, steps).value
        return found(jnp.log(put[0])), found.error(jnp.log(put[0]))

    puts = random_puts(24)
    exact = np.array([in_quantlib(put, exactly) for put in puts])
    found, errors = fully_jit(jax.vmap(lambda put: solve(put, 201, 100)))(puts)
    assert_close(found, exact, 0, atol=2e-4)
    assert (abs(found - exact) <= errors + 1e-7).all()
    refined, _ = fully_jit(jax.vmap(lambda put: solve(put, 801, 200)))(puts[:4])
    assert_close(refined, exact[:4], 0, atol=1e-5)


@slow
def test_even_nodes_in_the_spot_with_no_jumps_listed_and_the_boundary_through_time():
    def payoff(x):
        return jnp.maximum(100 - x, 0)

    stock = fd.Equation(drift=lambda x: 0.05 * x, volatility=lambda x: 0.2 * x, discount=0.05)
    nodes = np.linspace(0, 301, 201)
    found = fully_jit(
        lambda: fd.step_back(stock, nodes, terminal=payoff, stop=payoff, horizon=1.0, steps=100)
    )()
    spots = np.linspace(70, 130, 41)
    exact = [in_quantlib([x, *PUT[1:]], exactly) for x in spots]
    assert_close(found.value(spots), exact, 0, atol=2e-3)
    assert (found.times[0], found.upper.min()) == (0, np.inf)
    assert (np.diff(found.lower[:90]) > 0).all()
    assert (found.stops[0] == (nodes < found.lower[0])).all()
    # The excess over the payoff grows at a known rate with the squared distance from the boundary.
    for place in (0, 50):
        years = round(360 * float(1 - found.times[place])) / 360
        edge = float(found.lower[place])
        excess = in_quantlib([edge + 0.5, *PUT[1:5], years], exactly) - (99.5 - edge)
        assert (excess * 0.04 * edge**2 / 5) ** 0.5 == approx(0.5, abs=0.02)


@slow
def test_the_greeks_in_both_modes_against_quantlib_and_across_a_cell():
    def exact(x, place):
        return in_quantlib(np.where(np.arange(6) == place, x, PUT), exactly)

    steps = 0.5, 0.5, 1e-3, 1e-3, 1e-3, 1 / 360
    bumps = [bumped(lambda x, k=k: exact(x, k), PUT[k], step) for k, step in enumerate(steps)]
    reverse = fully_jit(jax.grad(lambda put: value(put, 201, 50)))
    errors = abs(reverse(PUT) / np.array(bumps) - 1)
    assert np.delete(errors, 1).max() < 1e-4
    assert errors[1] < 1e-3  # the strike's, whose kink is on a node
    assert_close(fully_jit(jax.jacfwd(lambda put: value(put, 201, 50)))(PUT), reverse(PUT), 1e-9)

    # A boundary that snapped to the nodes would move these in steps.
    rates = np.linspace(0.045, 0.055, 41)
    slopes = np.array([reverse(np.where(np.arange(6) == 2, x, PUT)) for x in rates])[:, [2, 4]]
    smooth = np.polynomial.Polynomial.fit
    for own in slopes.T:
        assert_close(own, smooth(rates, own, 4)(rates), 1e-4)


@slow
def test_a_second_derivative_moves_the_boundary_too():
    def vega(volatility):
        def solve(x):
            equation = fd.Equation(drift=0.05 - x * x / 2, volatility=x, discount=0.05)
            both = dict.fromkeys(("terminal", "stop"), lambda x: jnp.maximum(1 - jnp.exp(x), 0))
            return fd.step_back(equation, np.linspace(-1, 1, 51), horizon=1.0, **both).value(0.0)

        return jax.grad(solve)(volatility)

    both = fully_jit(lambda x: jax.jvp(vega, (x,), (1.0,)))
    assert both(0.2)[1] == approx(bumped(lambda x: both(x)[0], 0.2, 1e-6), rel=1e-3)


@slow
def test_stopping_on_dates_and_the_same_by_one_call_after_another():
    def fine(process):
        return ql.FdBlackScholesVanillaEngine(process, 3000, 3000, 2)

    exact = in_quantlib(PUT, fine, months=(3, 6, 9, 12))
    dates = [0.75, 0.25, 1.0, 0.5, 7.0]
    found = fully_jit(lambda: on_the_engine(PUT, 201, 96, stop_dates=dates))()
    assert found.value(np.log(100)) == approx(exact, abs=1e-4)
    assert found.times[np.isfinite(found.lower)].tolist() == [0.25, 0.5, 0.75]

    def chained():
        half = [*PUT[:5], 0.5]
        nodes = {"nodes": 201, "steps": 48, "stop_dates": [0.25, 0.5]}
        later = on_the_engine(half, **nodes)
        return on_the_engine(half, **nodes, terminal=later), later

    first, later = fully_jit(chained)()
    assert first.value(np.log(100)) == approx(exact, abs=3e-4)
    assert (first.errors >= later.errors).all()


@slow
def test_coefficients_and_ends_that_depend_on_time():
    # u = (1 + t) x² + t solves it with this flow.
    def exact(t, x):
        return (1 + t) * x * x + t

    def flow(t, x):
        return -(x * x + 1 + (1 + t) ** 3 + 2 * t * (1 + t) * x - t * exact(t, x))

    equation = fd.Equation(
        drift=fd.Timed(lambda t, x: t),
        volatility=fd.Timed(lambda t, x: 1 + t),
        discount=fd.Timed(lambda t, x: t),
        flow=fd.Timed(flow),
    )
    ends = fd.Value(fd.Timed(lambda t: exact(t, -1))), fd.Slope(fd.Timed(lambda t: 4 * (1 + t)))
    nodes = np.linspace(-1, 2, 31)
    found = jax.jit(
        lambda: fd.step_back(
            equation,
            nodes,
            terminal=lambda x: exact(1, x),
            horizon=1.0,
            lower=ends[0],
            upper=ends[1],
        )
    )()
    assert_close(found.values, exact(0, nodes), atol=2e-5)
    assert found.times is None


@slow
def test_a_payoff_that_depends_on_time_and_other_claims_under_the_policy():
    """With the discount moved into the payoff it is the same put, and the sum of its parts."""

    def payoff(t, x):
        return jnp.exp(-0.05 * t) * jnp.maximum(100 - jnp.exp(x), 0)

    def paid(share):
        return fd.Claim(
            terminal=lambda x: jnp.where(x < np.log(100), share(x), 0), stop=share, discount=0.05
        )

    equation = fd.Equation(drift=0.03, volatility=0.2, discount=0.0, jumps=[np.log(100)])
    nodes, own = np.log(100) + np.linspace(-1, 1, 201), {"horizon": 1.0, "steps": 50}
    claims = [paid(lambda x: 100 + 0 * x), paid(jnp.exp)]
    both = dict.fromkeys(("terminal", "stop"), fd.Timed(payoff))
    found = fully_jit(lambda: fd.step_back(equation, nodes, **both, **own, claims=claims))()
    cash, stock = (claim(np.log(100)) for claim in found.claims)
    assert found.value(np.log(100)) == approx(in_quantlib(PUT, exactly), abs=3e-4)
    assert cash - stock == approx(in_quantlib(PUT, exactly), abs=1e-3)
    delta = bumped(lambda x: in_quantlib([x, *PUT[1:]], exactly), 100.0, 0.5)
    assert stock == approx(-100 * delta, abs=0.02)  # as the value is homogeneous


@slow
@pytest.mark.parametrize(
    "controls", [[0.15, 0.25], fd.Interval(0.15, 0.25)], ids=["two", "interval"]
)
def test_a_butterfly_under_uncertain_volatility(controls):
    """Pooley, Forsyth and Vetzal (2003) give 2.2977 for the lower price."""

    def lowest(x):
        return -jnp.maximum(10 - abs(x - 100), 0)

    equation = fd.Equation(
        drift=lambda x, volatility: 0.1 * x,
        volatility=lambda x, volatility: volatility * x,
        discount=0.1,
        controls=controls,
        jumps=[90, 100, 110],
    )
    nodes = np.linspace(50, 170, 241)
    found = fully_jit(
        lambda: fd.step_back(equation, nodes, terminal=lowest, horizon=0.25, steps=50)
    )()
    assert -found.value(100.0) == approx(2.2977, abs=2e-4)
    assert found.policy[0, [60, 100, 140]].tolist() == approx([0.15, 0.25, 0.15], abs=1e-6)


@slow
def test_mertons_portfolio_with_a_horizon():
    """In the logarithm of wealth, with a relative risk aversion of 3."""

    def exact(premium, most):
        share = jnp.minimum(premium / (3 * 0.04), most)
        growth = 0.02 + share * premium - 1.5 * 0.04 * share**2
        return jnp.stack([-jnp.exp(-2 * growth * 5) / 2, share])

    def found(premium, most):
        equation = fd.Equation(
            drift=lambda x, share: 0.02 + share * premium - 0.02 * share**2,
            volatility=lambda x, share: 0.2 * share,
            discount=0.0,
            controls=fd.Interval(0.05, most),
        )
        nodes = np.linspace(-2.5, 2.5, 101)
        own = fd.step_back(equation, nodes, terminal=lambda x: -jnp.exp(-2 * x) / 2, horizon=5.0)
        return jnp.stack([own.value(0.0), own.policy[0, 50]])

    def with_slopes(fn):
        return lambda *x: (fn(*x), *jax.jacfwd(fn, (0, 1))(*x))

    compiled = fully_jit(with_slopes(found))
    for most in (2.0, 0.4):
        assert_close(compiled(0.06, most), with_slopes(exact)(0.06, most), 2e-4, atol=1e-5)


@slow
def test_stopping_and_control_over_a_long_horizon_reach_the_stationary_solution():
    equation = fd.Equation(
        drift=lambda x, risk: 0.02 * x,
        volatility=lambda x, risk: risk * x,
        discount=0.06,
        flow=lambda x, risk: (0.04 - 0.2 * (risk - 0.15) ** 2) * x - 4,
        controls=fd.Interval(0.15, 0.3),
    )
    nodes = fd.natural_nodes(lambda x: 0.02 * x, lambda x: 0.25 * x, 0.06, around=[100, 30])
    lasting = fully_jit(lambda: fd.solve(equation, nodes, lower=fd.Stop()))()
    nodes = np.geomspace(15, 3000, 201)
    found = fully_jit(
        lambda: fd.step_back(equation, nodes, terminal=0.0, stop=0.0, horizon=400.0, steps=48)
    )()
    assert (lasting.status, found.status) == (Status.OK, Status.OK)
    assert found.value(100.0) == approx(lasting.value(100.0), abs=1e-3)
    assert found.lower[0] == approx(lasting.lower, abs=0.01)
    assert found.policy[0, 40] == 0.3 > found.policy[0, 80] > 0.15


@slow
def test_a_stationary_control_in_an_interval_with_two_derivatives():
    """Steer towards 0 at a quadratic cost: u = -p (x² + 1), and the control is -p x / cost."""

    def exact(cost):
        p = cost * (jnp.sqrt(1 + 4 / cost) - 1) / 2
        return jnp.stack([-2 * p, -p / cost])

    def found(cost):
        equation = fd.Equation(
            drift=lambda x, c: c,
            volatility=1.0,
            discount=1.0,
            flow=lambda x, c: -x * x - cost * c * c,
            controls=fd.Interval(-9.0, 9.0),
        )
        own = fd.solve(equation, np.linspace(-8, 8, 33))
        return jnp.stack([own.value(1.0), own.policy[18]])

    def with_slopes(fn):
        return lambda x: (fn(x), jax.jacrev(fn)(x), jax.jacfwd(jax.jacfwd(fn))(x))

    assert_close(jax.jit(with_slopes(found))(0.5), with_slopes(exact)(0.5), 1e-6)


@slow
def test_an_interval_whose_ends_are_always_best_gives_what_those_two_do():
    def solve(controls):
        equation = fd.Equation(
            drift=lambda x, c: c,
            volatility=1.0,
            discount=1.0,
            flow=lambda x, c: -((x - 0.123) ** 2),
            controls=controls,
        )
        return fd.solve(equation, np.linspace(-9, 9, 61))

    listed, between = jax.jit(lambda: (solve([-1.0, 1.0]), solve(fd.Interval(-1.0, 1.0))))()
    assert between.value(1.0) == approx(listed.value(1.0), rel=1e-7)
    assert (between.policy == listed.policy).all()


@slow
def test_a_failure_is_its_own_and_a_horizon_of_nothing_gives_the_payoff():
    puts = np.array([PUT, PUT, PUT, PUT])
    puts[1, 2], puts[2, 5], puts[3, 5] = np.nan, -1, 0
    nodes = np.linspace(3.5, 5.5, 41)

    def one(put, strike):
        equation = fd.Equation(drift=0.03, volatility=put[4], discount=put[2])
        both = dict.fromkeys(("terminal", "stop"), lambda x: jnp.maximum(strike - jnp.exp(x), 0))
        found = fd.step_back(equation, nodes, horizon=put[5], **both)
        return found.values[18], found.status

    batch = jax.vmap(one, (0, None))
    slopes, statuses = jax.jit(jax.jacrev(batch, 1, has_aux=True))(puts, 100.0)
    assert statuses.tolist() == [Status.OK, Status.ILL_POSED, Status.ILL_POSED, Status.OK]
    assert_close(slopes, [1, np.nan, np.nan, 1], 0.05, may_be_nan=True)


@slow
def test_a_european_call_is_never_stopped():
    def payoff(x):
        return jnp.maximum(jnp.exp(x) - 1.03, 0)

    equation = fd.Equation(drift=0.03, volatility=0.2, discount=0.05)
    found = jax.jit(
        lambda: fd.step_back(
            equation, np.linspace(-1.2, 1.2, 97), terminal=payoff, stop=payoff, horizon=1.0
        )
    )()
    d = (np.log(1 / 1.03) + 0.03) / 0.2
    exact = special.ndtr(d + 0.2) - 1.03 * np.exp(-0.05) * special.ndtr(d)
    assert found.value(0.0) == approx(exact, abs=5e-6)
    assert (found.lower[0], found.upper[0]) == (-np.inf, np.inf)
