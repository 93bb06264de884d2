"""Stationary problems with regimes, shocks, claims and unknown constants."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import integrate, linalg, optimize

from psdjax import Status
from psdjax.numerics import fd
from psdjax.numerics.solvers.dense import solve_small
from tests.helpers import approx, assert_close, bumped

LINE = np.linspace(-8, 8, 33)
RATE, DRIFT, VOLATILITY = 0.06, 0.01, 0.25
DOWN, UP = np.sort(np.roots([VOLATILITY**2 / 2, DRIFT - VOLATILITY**2 / 2, -RATE]))


def brownian(**changes):
    return fd.Equation(**{"drift": 0.0, "volatility": 1.0, "discount": 0.5, **changes})


def geometric(volatility=VOLATILITY, **changes):
    law = {"drift": lambda x, *_: DRIFT * x, "volatility": lambda x, *_: volatility * x}
    return fd.Equation(**law | {"discount": RATE} | changes)


def with_two_derivatives(fn):
    """Return a function that gives `fn`, and its first and second derivatives, from one program."""

    def with_slope(x):
        return jax.jvp(fn, (x,), (1.0,))

    def all_three(x):
        (value, slope), (_, curvature) = jax.jvp(with_slope, (x,), (1.0,))
        return value, slope, curvature

    return jax.jit(all_three)


def assert_derivatives_match_bumps(all_three, x, step, rtol=1e-5):
    _, slope, curvature = all_three(x)
    assert_close(slope, bumped(lambda x: all_three(x)[0], x, step), rtol, atol=1e-7)
    assert_close(curvature, bumped(lambda x: all_three(x)[1], x, step), 10 * rtol, atol=1e-6)


@pytest.mark.slow
def test_two_regimes_between_fixed_ends_agree_with_the_matrix_exponential():
    drifts, volatilities, flows = np.array([[0.3, -0.2], [0.7, 1.4], [1.0, -2.0]])
    generator = np.array([[-2.0, 2.0], [0.5, -0.5]])
    equations = [
        brownian(drift=a, volatility=b, flow=c)
        for a, b, c in zip(drifts, volatilities, flows, strict=True)
    ]
    ends = {"lower": [fd.Value(1.0), fd.Value(3.0)], "upper": fd.Slope(0.5)}
    nodes, x = np.linspace(0, 2, 25), np.array([0.3, 1.234, 2.0])
    solution = jax.jit(lambda: fd.solve(equations, nodes, switching=generator, **ends))()

    # The values, the slopes and a constant 1 follow a linear system of first order.
    scale, system = 2 / volatilities[:, None] ** 2, np.zeros((5, 5))
    system[:2, 2:4] = np.eye(2)
    system[2:4] = scale * np.c_[0.5 * np.eye(2) - generator, -np.diag(drifts), -flows]
    across = linalg.expm(2 * system)[2:4]
    slopes = np.linalg.solve(across[:, 2:4], 0.5 - across @ [1, 3, 0, 0, 1])
    expected = np.array([linalg.expm(y * system) @ [1, 3, *slopes, 1] for y in x])
    for regime in (0, 1):
        curve = solution[regime].value
        assert (abs(curve(x) - expected[:, regime]) <= curve.error(x)).all()
        assert_close(curve(x), expected[:, regime], 1e-7)


@pytest.mark.slow
def test_regimes_that_are_alike_give_one_regimes_policy_and_derivatives():
    """The boundaries and the switches of control tie here, which is the hardest case for them."""

    def shareholders(coupon, regimes):
        equation = geometric(
            controls=[0.15, 0.35],
            flow=lambda x, risk: (0.05 - 0.02 * (risk - 0.15)) * x - coupon,
        )
        equation = fd.Equation(**vars(equation) | {"volatility": lambda x, risk: risk * x})
        nodes = fd.natural_nodes(lambda x: DRIFT * x, lambda x: x / 4, RATE, around=[100, 30])
        options = {"lower": fd.Stop(), "max_switches": 2}
        if regimes:
            solution = fd.solve([equation] * 2, nodes, switching=[[0, 0.7], [0.2, 0]], **options)[1]
        else:
            solution = fd.solve(equation, nodes, **options)
        return jnp.stack([solution.value(100.0), solution.lower, solution.switches[0]])

    one, two = (
        jax.jit(lambda c, k=k: jax.jvp(lambda c: shareholders(c, k), (c,), (1.0,)))(4.0)
        for k in (False, True)
    )
    assert_close(np.array(two), np.array(one), 2e-5)


@pytest.mark.slow
def test_a_claim_follows_the_holders_boundary_and_is_exact_on_both_sides_of_it():
    x = np.array([20.0, 36.0, 37.5, 100.0])

    def claims(coupon):
        debt = fd.Claim(flow=coupon, stop=lambda x: 0.6 * x)
        wait = fd.Claim(stop=1.0, discount=0.2, upper=fd.Value(0.0))
        equation = geometric(flow=lambda x: (RATE - DRIFT) * x - coupon)
        solution = fd.solve(
            equation, np.geomspace(5, 1e6, 65), lower=fd.Stop(), claims=[debt, wait]
        )
        return jnp.stack([claim(x) for claim in solution.claims])

    def exactly(coupon):
        boundary = coupon / RATE * DOWN / (DOWN - 1)
        faster = np.roots([VOLATILITY**2 / 2, DRIFT - VOLATILITY**2 / 2, -0.2]).min()
        ratio = jnp.maximum(x / boundary, 1)
        debt = coupon / RATE + (0.6 * jnp.minimum(x, boundary) - coupon / RATE) * ratio**DOWN
        return jnp.stack([debt, ratio**faster])

    found, expected = (np.array(with_two_derivatives(fn)(4.2)) for fn in (claims, exactly))
    assert_close(found[:2], expected[:2], 1e-5, atol=1e-6)
    assert_close(found[2], expected[2], 1e-3, atol=1e-6)


@pytest.mark.slow
def test_a_shock_that_overshoots_an_end_agrees_with_a_fine_plain_scheme():
    def value(fall):
        shock = fd.Poisson(0.8, lambda x, size: x + size, jnp.array([-fall, 0.25]), [0.7, 0.3])
        equation = brownian(drift=0.2, flow=lambda x: x, shocks=[shock])
        ends = {"lower": fd.Value(lambda x: 1 + 3 * x), "upper": fd.Slope(0.5)}
        return fd.solve(equation, np.linspace(0, 2, 20), **ends).value(1.0)

    def plainly(cells):
        x, h = np.linspace(0, 2, cells + 1, retstep=True)
        matrix, right = -1.3 * np.eye(cells + 1), -x
        moves = [(1, 0.5 / h**2 + 0.1 / h), (-1, 0.5 / h**2 - 0.1 / h), (0, -1 / h**2)]
        moves += [(round(-0.6 / h), 0.8 * 0.7), (round(0.25 / h), 0.8 * 0.3)]
        for row in range(1, cells):
            for move, rate in moves:
                to = row + move
                if to < 0:
                    right[row] -= rate * (1 + 3 * to * h)
                else:
                    matrix[row, min(to, cells)] += rate
                    right[row] -= rate * 0.5 * max(to - cells, 0) * h
        matrix[0, 0], right[0] = 1, 1
        matrix[-1, -3:], right[-1] = np.array([0.5, -2, 1.5]) / h, 0.5
        return np.linalg.solve(matrix, right)[cells // 2]

    all_three = with_two_derivatives(value)
    assert all_three(0.6)[0] == approx((4 * plainly(800) - plainly(400)) / 3, abs=1e-7)
    assert_derivatives_match_bumps(all_three, 0.6, 1e-2, rtol=1e-4)


@pytest.mark.slow
def test_default_under_exponential_crashes_agrees_with_the_closed_form():
    """Hilberink and Rogers (2002). The logarithm of the assets falls by 1 / 4 on average."""
    points, weights = np.polynomial.legendre.leggauss(12)
    survivors = ((points + 1) / 2) ** 2  # a share of the assets, with the density 4 × share³
    chances = weights * (points + 1) / 2 * 4 * survivors**3

    def shareholders(rate):
        crash = fd.Poisson(rate, lambda x, share: share * x, survivors, chances)
        equation = geometric(flow=lambda x: (RATE - DRIFT + rate / 5) * x - 4, shocks=[crash])
        solution = fd.solve(equation, np.geomspace(2, 1e5, 41), lower=fd.Stop())
        return jnp.stack([solution.lower, solution.value(100.0)])

    def exactly(rate):
        diffusion = [VOLATILITY**2 / 2, DRIFT - VOLATILITY**2 / 2, -RATE - rate]
        a, b = -np.sort(np.roots(np.polyadd(np.polymul(diffusion, [1, 4]), [4 * rate])))[:2]
        boundary = 4 / RATE * a * b / 4 * 5 / ((a + 1) * (b + 1))
        sizes = np.linalg.solve([[1, 1], [a, b]], [4 / RATE - boundary, boundary])
        return np.array([boundary, 100 - 4 / RATE + sizes @ (boundary / 100) ** np.array([a, b])])

    value, slope = jax.jit(lambda x: jax.jvp(shareholders, (x,), (1.0,)))(0.3)
    assert_close(value, exactly(0.3), 2e-3)  # which is the error of twelve sizes
    assert_close(slope, bumped(exactly, 0.3), 2e-2)


@pytest.mark.slow
def test_goldstein_ju_and_lelands_upward_refinancing():
    """When the assets have grown enough, the debt is called at par and all starts again, larger."""
    kept, issue_cost, loss = 0.65, 0.01, 0.3

    def refinancing(coupon):
        def restart(at_issue):
            growth = at_issue["equity"] + (1 - issue_cost) * at_issue["debt"]
            return fd.Stop(lambda x: growth * x / 100 - at_issue["debt"])

        def debt(at_issue):
            def paid(x):
                return jnp.where(x < 100, (1 - loss) * kept * x, at_issue["debt"])

            return [fd.Claim(flow=coupon, stop=paid)]

        solution = fd.solve(
            geometric(flow=lambda x: kept * ((RATE - DRIFT) * x - coupon)),
            np.geomspace(5, 2000, 41),
            lower=fd.Stop(),
            upper=restart,
            claims=debt,
            unknowns={"debt": 40.0, "equity": 37.0},
            conditions=lambda s, x: [s.value(100.0) - x["equity"], s.claims[0](100.0) - x["debt"]],
        )
        return jnp.stack([*solution.unknowns.values(), solution.lower, solution.upper])

    def closed_form(point, coupon=3.0):
        debt, equity, low, high = point
        x, powers = np.array([low, high, 100]), np.array([DOWN, UP])
        basis, growth = (x[:, None] / 100) ** powers, (equity + (1 - issue_cost) * debt) / 100

        def through(particular, at_ends):
            sizes = np.linalg.solve(basis[:2], at_ends - particular[:2])
            return particular[2] + sizes.sum(), (basis * powers)[:2] @ sizes / x[:2]

        lent, _ = through(np.full(3, coupon / RATE), [(1 - loss) * kept * low, debt])
        owned, slopes = through(kept * (x - coupon / RATE), [0, growth * high - debt])
        return [lent - debt, owned - equity, *(kept + slopes - [0, growth])]

    all_three = with_two_derivatives(refinancing)
    assert_close(
        all_three(3.0)[0], optimize.fsolve(closed_form, [40, 37, 25, 200], xtol=1e-12), 1e-6
    )
    assert_derivatives_match_bumps(all_three, 3.0, 2e-2, rtol=1e-4)


def payout_boundary(volatility, guess=20.0):
    """DeMarzo and Sannikov (2006): the agent is paid where the value has no curvature."""
    return fd.solve(
        fd.Equation(drift=lambda w: 0.15 * w, volatility=volatility, discount=0.1, flow=10.0),
        lambda top: jnp.linspace(0, top, 33),
        lower=fd.Value(25.0),
        upper=fd.Slope(-1.0),
        unknowns=guess,
        conditions=lambda solution, top: solution.value.curvature(top),
    )


@pytest.mark.slow
def test_demarzo_and_sannikovs_payout_boundary():
    def at_zero(top, volatility=12.5):
        def ode(w, b):
            return b[1], (0.1 * b[0] - 0.15 * w * b[1] - 10) * 2 / volatility**2

        start = (10 - 0.15 * top) / 0.1, -1
        return integrate.solve_ivp(ode, (top, 0), start, rtol=1e-12, atol=1e-12).y[0, -1] - 25

    all_three = with_two_derivatives(lambda x: payout_boundary(x).unknowns)
    assert all_three(12.5)[0] == approx(optimize.brentq(at_zero, 10, 60), rel=1e-7)
    assert_derivatives_match_bumps(all_three, 12.5, 0.1)
    in_reverse = jax.jit(jax.grad(lambda x: payout_boundary(x).unknowns))(12.5)
    assert in_reverse == approx(all_three(12.5)[1], rel=1e-9)


@pytest.mark.slow
def test_conditions_that_cannot_be_met_fail_and_spare_their_neighbours():
    def solve(target):
        return fd.solve(
            lambda flow: brownian(flow=flow**2),
            LINE,
            unknowns=3.0,
            conditions=lambda solution, _: solution.value(0.0) - target,
        )

    solutions = jax.jit(jax.vmap(solve))(jnp.array([8.0, -1.0]))
    assert solutions.status.tolist() == [Status.OK, Status.NOT_CONVERGED]
    assert_close(solutions.unknowns, [2, np.nan], may_be_nan=True)


@pytest.mark.slow
def test_growth_is_weighed_over_all_regimes_and_a_negative_rate_is_invalid():
    def solve(leaving):
        equations = [
            fd.Equation(
                drift=lambda x, g=g: g * x,
                volatility=lambda x: x / 5,
                discount=RATE,
                flow=lambda x: x,
            )
            for g in (0.1, -0.1)
        ]
        nodes = np.geomspace(0.1, 10, 9)
        solution = fd.solve(equations, nodes, switching=[[0, leaving], [0.2, 0]])[0]
        return solution.status, solution.value(1.0)

    statuses, values = jax.jit(jax.vmap(solve))(jnp.array([0.5, 0.05, -0.5]))
    assert statuses.tolist() == [Status.OK, Status.ILL_POSED, Status.INVALID]
    multiple = np.linalg.solve([[0.46, -0.5], [-0.2, 0.36]], [1, 1])[0]
    assert_close(values, [multiple, np.nan, np.nan], 1e-6, may_be_nan=True)


@pytest.mark.slow
def test_a_users_own_root_finder_may_call_lapack_around_a_stopping_problem():
    def coupon_for(equity):
        def miss(coupon):
            equation = geometric(flow=lambda x: (RATE - DRIFT) * x - coupon[0])
            solution = fd.solve(equation, np.geomspace(1, 1e4, 33), lower=fd.Stop())
            return jnp.stack([solution.value(100.0) - equity, coupon[1] - coupon[0]])

        def newton(fn, x):
            return jax.lax.fori_loop(
                0, 6, lambda _, x: x - jnp.linalg.solve(jax.jacfwd(fn)(x), fn(x)), x
            )

        def linear(fn, y):
            return jnp.linalg.solve(jax.jacfwd(fn)(y), y)

        return jax.lax.custom_root(miss, jnp.ones(2), newton, linear)[0]

    coupon, slope = jax.jit(jax.value_and_grad(coupon_for))(50.0)
    boundary = coupon / RATE * DOWN / (DOWN - 1)
    assert slope == approx(-RATE / (1 - (100 / boundary) ** DOWN), rel=1e-5)


def test_a_small_system_is_solved_with_pivots_and_differentiated_in_reverse():
    matrix = np.random.default_rng(0).normal(size=(5, 5)) * (1 - np.eye(5))
    value, gradient = jax.value_and_grad(lambda y: solve_small(jnp.array(matrix), y)[2])(
        jnp.ones(5)
    )
    assert_close(gradient, np.linalg.inv(matrix)[2], 1e-12)
    assert value == approx(gradient.sum(), rel=1e-12)


PAIR = {"equation": [brownian()] * 2, "switching": np.ones((2, 2))}


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"equation": [brownian()] * 2}, "both a list of equations and switching"),
        (PAIR | {"switching": np.ones((3, 3))}, r"must have shape \(2, 2\)"),
        (PAIR | {"lower": [fd.Far()] * 3}, "lower must be one, or a list of 2"),
        (PAIR | {"lower": [fd.Far(), fd.Stop()]}, "same kind of condition"),
        (PAIR | {"equation": [brownian(), brownian(controls=[0, 1])]}, "same number of controls"),
        (PAIR | {"equation": [brownian(controls=fd.Interval(0, 1))] * 2}, "a list of choices"),
        ({"unknowns": 1.0}, "give both, or neither"),
        ({"lower": fd.Value}, "function only of unknowns"),
        ({"unknowns": [1.0, 2.0], "conditions": lambda *_: 0.0}, "2 unknowns need as many"),
    ],
)
def test_a_system_that_is_badly_posed_is_refused_with_the_cause(arguments, message):
    with pytest.raises((ValueError, TypeError), match=message):
        jax.eval_shape(lambda: fd.solve(**{"equation": brownian(), "nodes": LINE} | arguments))


def test_time_stepping_refuses_shocks_rather_than_leave_them_out():
    with pytest.raises(ValueError, match="does not take Poisson shocks"):
        fd.step_back(brownian(shocks=[fd.Poisson(1.0, abs)]), LINE, terminal=0.0, horizon=1.0)


@pytest.mark.slow
def test_a_claim_that_outgrows_its_own_discount_has_no_value():
    def solve(discount):
        equation = geometric(flow=lambda x: (RATE - DRIFT) * x - 4)
        claims = [fd.Claim(flow=lambda x: x, discount=discount)]
        return fd.solve(equation, np.geomspace(5, 1e6, 33), lower=fd.Stop(), claims=claims).status

    statuses = jax.jit(jax.vmap(solve))(jnp.array([0.03, DRIFT / 2, 0.0]))
    assert statuses.tolist() == [Status.OK, Status.ILL_POSED, Status.ILL_POSED]
