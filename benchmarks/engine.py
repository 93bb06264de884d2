"""The finite-difference engine against SciPy and QuantLib, on problems with a known answer."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import QuantLib as ql
from scipy import integrate

import psdjax as psd
from benchmarks.loans import synthetic_loans
from benchmarks.timing import median_seconds, table
from psdjax import perpetual
from psdjax.numerics import fd

SIZE = 1000
SAMPLE = 50  # the rivals solve one problem at a time, so a sample times them
BLOCK = 125


def equity(terms, cells, max_iterations=40):
    """Leland's shareholders, with assets of 1: their value, and where they default."""
    rate, drift, volatility, coupon = terms
    equation = fd.Equation(
        drift=lambda x: drift * x,
        volatility=lambda x: volatility * x,
        discount=rate,
        flow=lambda x: (rate - drift) * x - coupon,
    )
    around = [1.0, coupon / rate]
    nodes = fd.natural_nodes(equation.drift, equation.volatility, rate, around=around, cells=cells)
    found = fd.solve(equation, nodes, lower=fd.Stop(), max_iterations=max_iterations)
    return found.value(1.0), found.lower


def all_claims(terms):
    rate, drift, volatility, coupon = terms
    firm = perpetual.DiffusionFirm.constant_elasticity(
        rate - drift, drift=drift, volatility=volatility, elasticity=1, tax=0, bankruptcy_loss=0.3
    )
    claims = perpetual.value(perpetual.FixedCoupon(coupon), firm, rate)
    return claims.equity, claims.default_assets


def gradient(solve):
    """Of the equity, in all four parameters."""
    return jax.grad(lambda terms: solve(terms)[0])


def by_collocation(rate, drift, volatility, coupon):
    """In the logarithm of assets above the boundary, which is the unknown parameter."""
    scale, trend = 2 / volatility**2, drift - volatility**2 / 2
    y = np.linspace(0, 1, 30) ** 1.5 * (4 + 8 / np.sqrt((scale * trend) ** 2 + 4 * scale * rate))

    def slopes(y, u, boundary):
        flow = (rate - drift) * boundary[0] * np.exp(y) - coupon
        return np.stack([u[1], scale * (rate * u[0] - trend * u[1] - flow)])

    def ends(low, high, boundary):
        curvature = slopes(y[-1], high, boundary)[1]
        return np.array([low[0], low[1], (curvature - high[1]) * np.exp(-y[-1])])

    start = 0.6 * coupon / rate
    guess = start * np.stack([np.expm1(y), np.exp(y)])
    found = integrate.solve_bvp(slopes, ends, y, guess, [start], tol=2e-6)
    return found.sol(-np.log(found.p[0]))[0], found.p[0]


def by_shooting(rate, drift, volatility, coupon):
    """One Riccati sweep down the logarithm of assets, to where it pastes smoothly."""
    scale, trend = 2 / volatility**2, drift - volatility**2 / 2
    gap = np.sqrt((scale * trend) ** 2 + 4 * scale * rate)
    power, top = -(scale * trend + gap) / 2, 1 + 16 / gap

    def slopes(y, state):  # u' = R u + S, and today's value is P u + Q
        R, S, P, _ = state
        flow, below = (rate - drift) * np.exp(y) - coupon, float(y < 0)
        return [
            scale * (rate - trend * R) - R * R,
            -scale * (trend * S + flow) - R * S,
            -below * P * R,
            -below * P * S,
        ]

    def pastes(y, state):
        return state[1]

    pastes.terminal = True
    state = [power, np.exp(top) * (1 - power) + power * coupon / rate, 1, 0]
    for span in ((top, 0), (-1e-300, -20)):
        found = integrate.solve_ivp(
            slopes, span, state, "DOP853", events=pastes, rtol=3e-9, atol=3e-11
        )
        state = found.y[:, -1]
    return state[3], np.exp(found.t[-1])


def free_boundaries():
    random = np.random.default_rng(0)
    rate = random.uniform(0.04, 0.08, SIZE)
    drift, volatility = rate - random.uniform(0.02, 0.06, SIZE), random.uniform(0.15, 0.4, SIZE)
    coupon = rate * random.uniform(0.3, 0.8, SIZE)
    terms = np.stack([rate, drift, volatility, coupon], axis=1)
    claims = perpetual.value(
        perpetual.FixedCoupon(coupon), perpetual.Firm(1, drift, volatility, 0, 0), rate
    )
    exact = np.array([claims.equity, claims.default_boundary])

    def tuned(fn):
        return lambda: psd.blockwise(fn, block_size=BLOCK)(terms)

    own = {
        "fd.solve, 32 cells": functools.partial(equity, cells=32),
        "fd.solve, 64 cells": functools.partial(equity, cells=64),
        "perpetual.value, all claims": all_claims,
    }
    solvers = {
        "SciPy solve_bvp": lambda: np.array([by_collocation(*row) for row in terms[:SAMPLE]]).T,
        "SciPy shooting": lambda: np.array([by_shooting(*row) for row in terms[:SAMPLE]]).T,
        **{name: tuned(solve) for name, solve in own.items()},
    }
    gradients = {name: tuned(gradient(solve)) for name, solve in own.items()}
    seconds = median_seconds(solvers | {(name,): run for name, run in gradients.items()}, rounds=15)
    found = {name: np.array(run()) for name, run in solvers.items()}
    each = {name: seconds[name] / x.shape[1] for name, x in found.items()}
    rival = min(each["SciPy solve_bvp"], each["SciPy shooting"])
    rows = [
        [
            name,
            f"{1e6 * each[name]:,.0f}",
            f"{rival / each[name]:.1f}",
            f"{abs(x / exact[:, : x.shape[1]] - 1).max():.0e}",
            f"{seconds[name,] / seconds[name]:.1f}" if name in gradients else "",
        ]
        for name, x in found.items()
    ]
    header = [
        "",
        "µs a problem",
        "throughput against SciPy's best",
        "worst relative error",
        "gradient against solve",
    ]
    table(f"{SIZE:,} free-boundary problems", header, rows)

    def working_memory(limit):
        compiled = (
            jax.jit(gradient(lambda x: equity(x, 32, limit))).lower(jnp.asarray(terms[0])).compile()
        )
        return compiled.memory_analysis().temp_size_in_bytes

    few, many = working_memory(5), working_memory(5000)
    print(
        f"\nA gradient's working memory: {few:,} bytes at 5 iterations at most, {many:,} at 5,000"
    )


def by_quantlib(covenant, days, recovery, level, drift, volatility, rate):
    today, count = ql.Settings.instance().evaluationDate, ql.Actual365Fixed()
    payout, riskless = (
        ql.YieldTermStructureHandle(ql.FlatForward(today, x, count)) for x in (rate - drift, rate)
    )
    flat = ql.BlackVolTermStructureHandle(
        ql.BlackConstantVol(today, ql.NullCalendar(), volatility, count)
    )
    process = ql.BlackScholesMertonProcess(
        ql.QuoteHandle(ql.SimpleQuote(level)), payout, riskless, flat
    )
    payoff, exercise = (
        ql.CashOrNothingPayoff(ql.Option.Call, covenant, 100),
        ql.EuropeanExercise(today + int(days)),
    )
    option = ql.BarrierOption(ql.Barrier.DownOut, covenant, 100 * recovery, payoff, exercise)
    option.setPricingEngine(ql.FdBlackScholesBarrierEngine(process, 200, 400))
    return option.NPV()


def time_stepping():
    loan, borrower, rate = synthetic_loans(10 * SIZE)
    days = np.round(365 * np.asarray(loan.maturity))
    loan = psd.Loan(psd.Grid([], [0.0]), loan.covenant, days / 365, loan.recovery)
    rows = np.stack([loan.covenant, days, loan.recovery, *jax.tree.leaves(borrower), rate], axis=1)

    def own(method):
        return lambda: psd.blockwise(psd.price, block_size=BLOCK)(
            loan, borrower, rate, method=method
        )

    solvers = {
        "QuantLib, 400 nodes and 200 steps": lambda: np.array(
            [by_quantlib(*x) for x in rows[:SAMPLE].tolist()]
        ),
        "FiniteDifference()": own(psd.FiniteDifference()),
        "FiniteDifference(cells=24, steps=12)": own(psd.FiniteDifference(24, 12, tolerance=0.01)),
    }
    seconds, exact = median_seconds(solvers, rounds=5), psd.price(loan, borrower, rate)
    found = {name: run() for name, run in solvers.items()}
    each = {name: seconds[name] / len(x) for name, x in found.items()}
    rival = next(iter(each.values()))
    table(
        f"{len(rows):,} zero-coupon loans by time stepping",
        ["", "µs a loan", "throughput against QuantLib", "worst error per 100"],
        [
            [
                k,
                f"{1e6 * each[k]:,.0f}",
                f"{rival / each[k]:.0f}",
                f"{abs(x - exact[: len(x)]).max():.0e}",
            ]
            for k, x in found.items()
        ],
    )


def main():
    free_boundaries()
    time_stepping()
