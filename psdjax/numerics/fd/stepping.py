"""Time stepping backwards: Crank-Nicolson on three-point differences, extrapolated.

The box scheme of the stationary solver rings when a time step is short beside a cell, so here
each node has one unknown. Flows and payoffs are integrated against each node's hat function, in
pieces between their jumps, which keeps second order and gives a jump's position its derivative.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import lax
from jax.lax.linalg import tridiagonal_solve
from jaxtyping import Array, ArrayLike, Float

from psdjax._status import Result, Status, first_status
from psdjax.numerics.arrays.conversion import Numbers
from psdjax.numerics.fd.problem import (
    Coefficient,
    Equation,
    Far,
    Fixed,
    Slope,
    Value,
    checked_nodes,
    clamp,
    evaluate,
)
from psdjax.numerics.runtime.failure import guarded_solve

_DAMPED_STEPS = 2  # each taken as two implicit half steps (Rannacher 1984)


class Evolution(Result):
    """Today's value at each node.

    Attributes:
        values: Extrapolated from the nodes and steps given, and from twice as many of both.
        errors: The size of that correction, which is normally well above the error that is left.
        status: A `Status` code.
    """

    values: Float[Array, "*batch nodes"]
    errors: Float[Array, "*batch nodes"]


def step_back(
    equation: Equation,
    nodes: Numbers,
    *,
    terminal: Coefficient,
    horizon: ArrayLike,
    lower: Fixed = Far(),  # noqa: B008 (frozen)
    upper: Fixed = Far(),  # noqa: B008
    steps: int = 16,
) -> Evolution:
    """The value today of the equation's flow until `horizon`, and of `terminal` then.

    Args:
        equation: Without controls. Its `jumps` include those of `terminal`.
        nodes: Strictly rising states. Put one where you want the value.
        terminal: The payoff at the horizon, as a function of the state.
        horizon: Years from today.
        lower: The condition at the first node: `Value`, `Slope` or `Far`.
        upper: The condition at the last.
        steps: The number of time steps of the coarser solve.

    Returns:
        An `Evolution`.

    Example:
        >>> equation = fd.Equation(drift=0.0, volatility=1.0, discount=0.5, flow=1.0)
        >>> nodes = jax.numpy.linspace(-5, 5, 21)
        >>> found = fd.step_back(equation, nodes, terminal=lambda x: 0 * x, horizon=2.0)
        >>> print(f"{found.values[10]:.3f}")  # 2 (1 − 1/e)
        1.264
    """
    if (
        equation.controls is not None
        or not isinstance(lower, Fixed)
        or not isinstance(upper, Fixed)
    ):
        raise ValueError("Time stepping takes no controls, and ends that are Value, Slope or Far.")
    if steps <= _DAMPED_STEPS:
        raise ValueError(f"steps must be more than {_DAMPED_STEPS}, not {steps}.")
    return guarded_solve(
        lambda: step_back_unguarded(
            equation, checked_nodes(nodes), terminal, horizon, (lower, upper), steps
        )
    )


def step_back_unguarded(
    equation: Equation,
    nodes: Array,
    terminal: Coefficient,
    horizon: ArrayLike,
    conditions: tuple[Fixed, Fixed],
    steps: int,
) -> Evolution:
    """`step_back`, for a caller that marks failures itself: only the status shows them."""
    halved = jnp.stack([nodes[:-1], (nodes[:-1] + nodes[1:]) / 2], axis=1).ravel()
    coarse = _march(equation, nodes, terminal, horizon, conditions, steps)
    fine = _march(equation, jnp.append(halved, nodes[-1]), terminal, horizon, conditions, 2 * steps)
    correction = (fine[::2] - coarse) / 3
    sound = (
        jnp.isfinite(correction).all() & (jnp.diff(nodes) > 0).all() & (jnp.asarray(horizon) >= 0)
    )
    status = first_status({Status.ILL_POSED: ~sound})
    return Evolution(status, fine[::2] + correction, lax.stop_gradient(jnp.abs(correction)))


def cubic_through(nodes: Array, found: Evolution, x: Array, bend: Array) -> tuple[Array, Array]:
    """The value at x and its error, from four nodes that are on its side of the node `bend`."""
    cell, edge = jnp.sum(nodes[1:-1] <= x), jnp.sum(nodes < bend)
    first = jnp.where(x < bend, jnp.minimum(cell - 1, edge - 3), jnp.maximum(cell - 1, edge))
    near = jnp.clip(first, 0, nodes.size - 4) + jnp.arange(4)
    points, differences, terms, basis = nodes[near], found.values[near], [], jnp.ones_like(x)
    for order in range(1, 5):  # Newton's form
        terms.append(differences[0] * basis)
        differences = jnp.diff(differences) / (points[order:] - points[:-order])
        basis *= x - points[order - 1]
    return jnp.stack(terms).sum(), found.errors[near].max() + jnp.abs(terms[-1])


def _onto_nodes(from_left_end: Array, from_right_end: Array) -> Array:
    """Add what each cell gives to its two nodes."""
    return jnp.pad(from_left_end, (0, 1)) + jnp.pad(from_right_end, (1, 0))


def _hat_integrals(fn: Callable[[Array], Array], nodes: Array, jumps: Array) -> Array:
    left, right = nodes[:-1, None], nodes[1:, None]
    jumps = jnp.sort(jumps)[None]
    inner = jnp.where(jumps < left, left, jnp.where(jumps >= right, right, jumps))
    edges = jnp.concatenate([left, inner, right], axis=1)
    middles, widths = (edges[:, 1:] + edges[:, :-1]) / 2, jnp.diff(edges, axis=1)
    share = (middles - left) / (right - left)
    # A piece with no width still has a derivative: sample it on its node's side of the jump.
    hair = lax.stop_gradient(right - left) * jnp.finfo(nodes.dtype).eps ** 0.5
    aside = clamp(middles + jnp.where(share < 0.5, -hair, hair), nodes[0], nodes[-1])
    pieces = jax.vmap(jax.vmap(fn))(jnp.where(widths < hair, aside, middles)) * widths
    return _onto_nodes((pieces * (1 - share)).sum(1), (pieces * share).sum(1))


def _march(
    equation: Equation,
    nodes: Array,
    terminal: Coefficient,
    horizon: ArrayLike,
    conditions: tuple[Fixed, Fixed],
    steps: int,
) -> Array:
    widths, jumps = jnp.diff(nodes), equation.jumps_within(nodes)
    mass = _onto_nodes(widths, widths) / 2

    def averaged(coefficient: Coefficient) -> Array:
        return _hat_integrals(lambda x: evaluate(coefficient, x), nodes, jumps) / mass

    # du/dτ = below u[i - 1] + centre u[i] + above u[i + 1] + flow
    drift, volatility, *_ = jax.vmap(equation.at)(nodes)
    # The drift is taken at the middle of each cell, so it may jump at a node.
    carried = jax.vmap(equation.at)((nodes[:-1] + nodes[1:]) / 2)[0] / 2
    discount = averaged(equation.discount)
    spread, flow, values = volatility**2 / 2, averaged(equation.flow), averaged(terminal)
    below = jnp.pad((spread[1:] / widths - carried) / mass[1:], (1, 0))
    above = jnp.pad((spread[:-1] / widths + carried) / mass[:-1], (0, 1))
    for end, outwards, condition in zip((0, -1), (-1, 1), conditions, strict=True):
        inwards = above[0] if end == 0 else below[-1]
        if isinstance(condition, Slope):
            flow = flow.at[end].add(outwards * spread[end] * condition.slope / mass[end])
        elif isinstance(condition, Far):
            inwards = -outwards * drift[end] / widths[end]
        else:
            assert isinstance(condition, Value)
            inwards, discount = jnp.zeros_like(inwards), discount.at[end].set(0)
            flow, values = flow.at[end].set(0), values.at[end].set(condition.value)
        below, above = (
            (below, above.at[0].set(inwards)) if end == 0 else (below.at[-1].set(inwards), above)
        )

    # A Crank-Nicolson step is an implicit half step, continued as far again in a straight line.
    half = jnp.asarray(horizon) / (2 * steps)
    matrix = (-half * below, 1 + half * (below + above + discount), -half * above)

    def advance(values: Array, further: Array) -> tuple[Array, None]:
        middle = tridiagonal_solve(*matrix, (values + half * flow)[:, None])[:, 0]
        return middle + further * (middle - values), None

    further = jnp.arange(steps + _DAMPED_STEPS) >= 2 * _DAMPED_STEPS
    return lax.scan(advance, values, further.astype(values.dtype))[0]
