"""Problems with a horizon. This chooses between the linear scheme and the monotone one."""

import dataclasses
from collections.abc import Sequence

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, ArrayLike

from psdjax.numerics.arrays.conversion import Numbers
from psdjax.numerics.arrays.declarations import replaced
from psdjax.numerics.fd.evolution import Evolution
from psdjax.numerics.fd.implicit import EvolvingProblem, step_back_choosing
from psdjax.numerics.fd.interpolant import Interpolant
from psdjax.numerics.fd.linear import DAMPED_STEPS, step_back_unguarded
from psdjax.numerics.fd.problem import (
    Claim,
    Coefficient,
    Equation,
    Far,
    Fixed,
    Timed,
    at_time,
    check_controls,
    checked_nodes,
    evaluate,
)
from psdjax.numerics.runtime.failure import guarded_solve
from psdjax.numerics.runtime.jaxprs import branch_tests
from psdjax.numerics.solvers.user_functions import find_breaks

_MOST_KINKS = 12


def step_back(
    equation: Equation,
    nodes: Numbers,
    *,
    terminal: Coefficient | Evolution,
    horizon: ArrayLike,
    lower: Fixed = Far(),  # noqa: B008 (frozen)
    upper: Fixed = Far(),  # noqa: B008
    steps: int = 16,
    stop: Coefficient | None = None,
    stop_dates: Numbers | None = None,
    claims: Sequence[Claim] = (),
) -> Evolution:
    """The value today of the equation's flow until `horizon`, and of `terminal` then.

    The holder picks the best of the equation's `controls` at each state and time, and may stop.
    Any coefficient, `stop`, and an end's value or slope may be `Timed`.

    Args:
        equation: Its `jumps` include those of `terminal`.
        nodes: Strictly rising states.
        terminal: The payoff at the horizon, as a function of the state; or the result of a call for
            the time after it.
        horizon: Years from today.
        lower: The condition at the first node: `Value`, `Slope` or `Far`.
        upper: The condition at the last.
        steps: The number of time steps of the coarsest solve.
        stop: What the holder gets on stopping, as a function of the state.
        stop_dates: Years from today on which alone it may stop. By default it may at any time.
        claims: Further `Claim`s, to be valued under the holder's policy.

    Returns:
        An `Evolution`.

    Example:
        >>> law = {"drift": lambda x: 0.05 * x, "volatility": lambda x: 0.2 * x}
        >>> stock = fd.Equation(**law, discount=0.05)
        >>> nodes = jax.numpy.geomspace(40, 250, 101)
        >>> put = lambda x: jax.numpy.maximum(100 - x, 0)
        >>> found = fd.step_back(stock, nodes, terminal=put, stop=put, horizon=1.0)
        >>> print(f"{found.value(100.0):.3f} {found.lower[0]:.1f}")  # American
        6.090 80.9
    """
    ends = [lower, upper, *(end for claim in claims for end in (claim.lower, claim.upper))]
    if not all(isinstance(end, Fixed) for end in ends):
        raise ValueError(
            "Time stepping takes ends that are Value, Slope or Far. To stop, give stop=."
        )
    if steps <= DAMPED_STEPS:
        raise ValueError(f"steps must be more than {DAMPED_STEPS}, not {steps}.")
    if stop is None and stop_dates is not None:
        raise ValueError("stop_dates needs stop, the payoff on those dates.")
    if equation.shocks:
        raise ValueError("step_back does not take Poisson shocks. Only solve does.")
    check_controls(equation)
    last = terminal.value if isinstance(terminal, Evolution) else terminal
    given = [*vars(equation).values(), last, *(x for end in ends for x in vars(end).values())]
    is_linear = stop is None and equation.controls is None and not claims
    is_linear &= not any(isinstance(x, Timed) for x in given)

    def solve() -> Evolution:
        states = checked_nodes(nodes)
        if is_linear:
            return _after(
                last, step_back_unguarded(equation, states, last, horizon, (lower, upper), steps)
            )
        own = Claim(terminal=last, flow=equation.flow, lower=lower, upper=upper)
        own = own if stop is None else dataclasses.replace(own, stop=stop)
        years = jnp.asarray(horizon, states.dtype)
        dates = None if stop_dates is None else jnp.asarray(stop_dates, states.dtype).ravel()
        whole = _with_kinks(equation, own, stop is not None, states, years)
        problem = EvolvingProblem(whole, (own, *claims), years, stop is not None, dates)
        return _after(last, step_back_choosing(problem, states, steps))

    return guarded_solve(solve)


def _with_kinks(
    equation: Equation, own: Claim, may_stop: bool, nodes: Array, horizon: Array
) -> Equation:
    """If no jumps are listed: with those that the comparisons in the last payoff make."""

    def payoff(x: Array) -> Array:
        last, stopped = (evaluate(at_time(c, horizon), x) for c in (own.terminal, own.stop))
        return jnp.maximum(last, stopped) if may_stop and own.stop is not own.terminal else last

    if jnp.size(jnp.asarray(equation.jumps)) or isinstance(own.terminal, Interpolant):
        return equation
    if jax.eval_shape(branch_tests(payoff, nodes[0]), nodes[0]).size > _MOST_KINKS:
        return equation
    return dataclasses.replace(equation, jumps=find_breaks(payoff, nodes))


def _after(terminal: Coefficient, found: Evolution) -> Evolution:
    """With the error of an earlier call's result added, as it stood at each state."""
    if not isinstance(terminal, Interpolant):
        return found
    inherited = lax.stop_gradient(terminal.error(found.value.nodes))
    value = replaced(found.value, errors=found.value.errors + inherited)
    return replaced(found, errors=found.errors + inherited[::2], value=value)
