import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import optimize, special

from psdjax import Status
from psdjax.numerics import fd
from psdjax.numerics.fd import policy, sweep
from tests.helpers import approx, assert_close, bumped

LINE = np.linspace(-8, 8, 49)


def brownian(**changes):
    """Its solutions are exp(x) and exp(-x)."""
    return fd.Equation(**{"drift": 0.0, "volatility": 1.0, "discount": 0.5, **changes})


def step_flow(jump):
    return brownian(flow=lambda x: jnp.where(x < jump, 1.0, 0.0), jumps=[jump])


def step_value(x, jump):
    return np.where(x < jump, 2 - np.exp(x - jump), np.exp(jump - x))


def test_each_kind_of_fixed_end():
    x = np.linspace(0, 2, 23)
    found = fd.solve(brownian(), np.linspace(0, 2, 17), lower=fd.Slope(0.0), upper=fd.Value(1.0))
    assert_close(found.value(x), np.cosh(x) / np.cosh(2), rtol=1e-9)
    assert_close(found.value.slope(x), np.sinh(x) / np.cosh(2), atol=1e-8)
    assert np.isnan(found.value(2.1))


@pytest.mark.slow
def test_a_jump_anywhere_is_exact_in_value_and_derivative_and_the_error_is_honest():
    def at(jump):
        curve = fd.solve(step_flow(jump), 2 * LINE / 1.5).value
        return curve(0.0), curve.error(0.0)

    jumps = np.append(np.linspace(0.01, 1.3, 30), (2 * LINE / 1.5)[26])  # the last is on a node
    (value, error), slope = jax.jit(jax.vmap(jax.value_and_grad(at, has_aux=True)))(jumps)
    assert (abs(value - step_value(0, jumps)) <= error).all()
    assert error.max() < 1e-6
    assert_close(slope, np.exp(-jumps), rtol=1e-7)


def test_the_scheme_is_second_order_across_a_jump_before_extrapolation(monkeypatch):
    monkeypatch.setattr(policy, "extrapolate", lambda passes: (passes[row], passes[row]))
    errors = []
    for parts in (2, 4):
        row = sweep._PARTS.index(parts)
        errors.append(fd.solve(step_flow(0.4), 1.5 * LINE).value(0.0) - step_value(0, 0.4))
    assert errors[0] / errors[1] == approx(4, rel=0.01)


def perpetual_option(terms, call):
    volatility, strike = terms
    equation = fd.Equation(
        drift=lambda x: 0.01 * x, volatility=lambda x: volatility * x, discount=0.05
    )
    nodes = fd.natural_nodes(equation.drift, equation.volatility, 0.05, around=[1.0, strike])
    stop = fd.Stop(lambda x: x - strike if call else strike - x)
    found = fd.solve(equation, nodes, **{"upper" if call else "lower": stop})
    return jnp.stack([found.upper if call else found.lower, found.value(1.0)])


def perpetual_option_formula(terms, call):
    volatility, strike = terms
    a = 0.5 - 0.01 / volatility**2
    power = a + (1 if call else -1) * jnp.sqrt(a * a + 0.1 / volatility**2)
    boundary = strike * power / (power - 1)
    return jnp.stack([boundary, jnp.abs(boundary - strike) * boundary**-power])


@pytest.mark.slow
@pytest.mark.parametrize(("call", "mode"), [(False, jax.jacrev), (True, jax.jacfwd)])
def test_stopping_on_either_side_with_derivatives(call, mode):
    terms = jnp.array([0.25, 1.1])
    for transform in (lambda f: f, mode):
        found = jax.jit(transform(lambda t: perpetual_option(t, call)))(terms)
        assert_close(found, transform(perpetual_option_formula)(terms, call), 2e-7)


def test_stopping_on_both_sides():
    # With flow 1 - x² the value is -2 - 2x² + k cosh(x), flat and zero at the boundaries.
    boundary = optimize.brentq(lambda b: 2 * b / np.tanh(b) - 1 - b * b, 0.5, 3, xtol=1e-14)
    equation = brownian(flow=lambda x: 1 - x * x)
    found = fd.solve(equation, LINE / 2, lower=fd.Stop(), upper=fd.Stop())
    assert found.status == Status.OK
    assert [found.lower, found.upper] == approx([-boundary, boundary], rel=1e-9)
    assert found.value(0.0) == approx(-2 + 4 * boundary / np.sinh(boundary), rel=1e-9)


def test_a_holder_who_never_stops():
    found = fd.solve(brownian(flow=1.0), LINE, lower=fd.Stop())
    assert (found.status, found.lower) == (Status.OK, -np.inf)
    assert found.value(0.0) == approx(2, rel=1e-12)


@pytest.mark.slow
def test_control_switches_between_nodes_and_has_derivatives():
    # Steer at speed 1 towards `target`, at a cost of the squared distance from it.
    def solved(target):
        equation = fd.Equation(
            drift=lambda x, c: c,
            volatility=1.0,
            discount=1.0,
            flow=lambda x, c: -((x - target) ** 2),
            controls=[-1.0, 1.0],
        )
        found = fd.solve(equation, np.linspace(-9, 9, 61), max_switches=2)
        return jnp.stack([found.switches[0], found.value(1.0)]), found

    def exact(target):
        y, power = 1 - target, 1 - np.sqrt(3)
        return np.array([target, -(y * y - 2 * y + 3) - 2 / power * np.exp(power * y)])

    slopes, found = jax.jit(jax.jacrev(solved, has_aux=True))(0.123)
    assert found.status == Status.OK
    assert found.choices[:2].tolist() == [1, 0]
    assert [found.switches[0], found.value(1.0)] == approx(exact(0.123), rel=1e-6)
    assert found.switches[1] == np.inf
    assert_close(slopes, bumped(exact, 0.123), rtol=1e-5)


@pytest.mark.slow
def test_stopping_and_control_together():
    # Shareholders default at b, and below s they gamble, which costs a tenth of the cash flow.
    def solved(coupon):
        equation = fd.Equation(
            drift=lambda x, risk: 0.02 * x,
            volatility=lambda x, risk: risk * x,
            discount=0.06,
            flow=lambda x, risk: (0.04 - 0.02 * (risk - 0.15)) * x - coupon,
            controls=[0.15, 0.35],
        )
        nodes = fd.natural_nodes(lambda x: 0.02 * x, lambda x: 0.25 * x, 0.06, around=[100, 30])
        found = fd.solve(equation, nodes, lower=fd.Stop())
        points = jnp.stack([found.lower, found.switches[0]])
        return points, points

    def conditions(unknowns):
        b, s, *weights = unknowns
        wild, calm = (np.sort(np.roots([v / 2, 0.02 - v / 2, -0.06])) for v in (0.35**2, 0.15**2))

        def derivatives(x, share, powers, weights):
            terms = np.array(weights) * (x / s) ** powers
            value = share * x - 4 / 0.06 + terms.sum()
            return np.array([value, share * x + terms @ powers, terms @ (powers * (powers - 1))])

        gap = derivatives(s, 0.9, wild, weights[:2]) - derivatives(s, 1, calm[:1], weights[2:])
        return [*derivatives(b, 0.9, wild, weights[:2])[:2], *gap]

    exact = optimize.fsolve(conditions, [35, 90, 10, 1, 3], xtol=1e-12)[:2]
    slopes, points = jax.jit(jax.jacfwd(solved, has_aux=True))(4.0)
    assert_close(points, exact, rtol=1e-6)
    assert_close(slopes, exact / 4, rtol=1e-5)  # both scale with the coupon


@pytest.mark.slow
@pytest.mark.parametrize(
    ("equation", "options", "status"),
    [
        (brownian(drift=lambda x: 0.6 * x, flow=lambda x: x), {}, Status.ILL_POSED),
        (brownian(volatility=0.0), {}, Status.ILL_POSED),
        (brownian(discount=-0.1), {}, Status.ILL_POSED),
        (
            brownian(discount=0.0, flow=1.0),
            {"lower": fd.Slope(0.0), "upper": fd.Slope(0.0)},
            Status.ILL_POSED,
        ),
        (
            brownian(flow=lambda x: x),
            {"lower": fd.Stop(), "max_iterations": 1},
            Status.NOT_CONVERGED,
        ),
        (
            brownian(flow=lambda x: (x * x - 16) * (x + 7.5) / 10),
            {"lower": fd.Stop()},
            Status.SEVERAL_REGIONS,
        ),
    ],
)
def test_failures_say_so(equation, options, status):
    found = jax.jit(lambda: fd.solve(equation, LINE, **options))()
    assert found.status == status
    assert np.isnan(found.value(0.0))


def test_a_failed_problem_spares_its_neighbours_derivatives():
    def values(flow):
        def one(volatility):
            return fd.solve(brownian(volatility=volatility, flow=flow), LINE).value.values[9]

        return jax.vmap(one)(jnp.array([1.0, 0.0]))

    assert_close(jax.jit(jax.jacrev(values))(1.0), [2, np.nan], may_be_nan=True)


def test_the_error_estimate_sees_ends_that_are_too_near():
    curve = fd.solve(step_flow(0.0), np.linspace(-2, 3, 41)).value
    assert curve.error(0.0) > abs(curve(0.0) - 1) / 10 > 1e-4


@pytest.mark.slow
def test_time_stepping_prices_a_call_at_second_order_and_extrapolates():
    def call(strike, cells):
        equation = fd.Equation(
            drift=0.05 - 0.02, volatility=0.2, discount=0.05, jumps=[jnp.log(strike)]
        )
        found = fd.step_back(
            equation,
            np.linspace(-1.2, 1.2, cells + 1),
            terminal=lambda x: jnp.maximum(jnp.exp(x) - strike, 0),
            horizon=1.0,
            steps=cells // 2,
        )
        return found.values[cells // 2], found.errors[cells // 2]

    d = (np.log(1 / 1.03) + 0.03) / 0.2
    exact = special.ndtr(d + 0.2) - 1.03 * np.exp(-0.05) * special.ndtr(d)
    (_, rough_error), (value, error) = call(1.03, 48), call(1.03, 96)
    assert rough_error / error == approx(4, rel=0.1)
    assert abs(value - exact) < 1e-6 < error
    slope = jax.grad(lambda strike: call(strike, 96)[0])(1.03)
    assert slope == approx(-np.exp(-0.05) * special.ndtr(d), rel=1e-4)


def test_a_long_horizon_reaches_the_stationary_value():
    ends, nodes = {"lower": fd.Slope(0.3), "upper": fd.Value(1.0)}, np.linspace(-1, 2, 49)
    equation = brownian(drift=lambda x: -x, flow=step_flow(0.4).flow, jumps=[0.4])
    found = fd.step_back(equation, nodes, terminal=0.0, horizon=60.0, steps=600, **ends)
    assert_close(found.values, fd.solve(equation, nodes, **ends).value(nodes), atol=2e-5)


def test_mistakes_are_named():
    with pytest.raises(ValueError, match=r"Use jax\.vmap"):
        fd.solve(brownian(volatility=np.ones(3)), LINE)
    stopping = fd.Claim(terminal=0.0)
    object.__setattr__(stopping, "lower", fd.Stop())  # past the tests' own check of types
    with pytest.raises(ValueError, match="To stop, give stop="):
        fd.step_back(brownian(), LINE, terminal=0.0, horizon=1.0, claims=[stopping])
    with pytest.raises(ValueError, match="stop_dates needs stop"):
        fd.step_back(brownian(), LINE, terminal=0.0, horizon=1.0, stop_dates=[0.5])
    with pytest.raises(TypeError, match="cannot depend on time"):
        fd.solve(brownian(flow=fd.Timed(lambda t, x: t)), LINE)
    assert (
        fd.step_back(brownian(), LINE[::-1], terminal=1.0, horizon=1.0).status == Status.ILL_POSED
    )
