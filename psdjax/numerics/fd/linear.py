"""Time stepping where nothing is chosen and nothing depends on time: Crank-Nicolson, extrapolated.

The box scheme of the stationary solver rings when a time step is short beside a cell, so here
each node has one unknown.
"""

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, ArrayLike

from psdjax._status import Status, first_status
from psdjax.numerics.fd import hats, tridiagonal
from psdjax.numerics.fd.evolution import Evolution, through_halves
from psdjax.numerics.fd.problem import (
    Coefficient,
    Equation,
    Far,
    Fixed,
    Slope,
    Value,
    evaluate,
    given_at,
)

DAMPED_STEPS = 2  # each taken as two implicit half steps (Rannacher 1984)


def step_back_unguarded(
    equation: Equation,
    nodes: Array,
    terminal: Coefficient,
    horizon: ArrayLike,
    conditions: tuple[Fixed, Fixed],
    steps: int,
) -> Evolution:
    """`step_back` with nothing to choose, for a caller that marks failures itself."""
    coarse = _march(equation, nodes, terminal, horizon, conditions, steps)
    fine = _march(equation, hats.halved(nodes), terminal, horizon, conditions, 2 * steps)
    correction = (fine[::2] - coarse) / 3
    sound = (
        jnp.isfinite(correction).all() & (jnp.diff(nodes) > 0).all() & (jnp.asarray(horizon) >= 0)
    )
    status = first_status({Status.ILL_POSED: ~sound})
    values, errors = fine[::2] + correction, lax.stop_gradient(jnp.abs(correction))
    return Evolution(status, values, errors, through_halves(nodes, fine, correction, errors))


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


def _march(
    equation: Equation,
    nodes: Array,
    terminal: Coefficient,
    horizon: ArrayLike,
    conditions: tuple[Fixed, Fixed],
    steps: int,
) -> Array:
    widths, jumps = jnp.diff(nodes), equation.jumps_within(nodes)
    mass = hats.masses(nodes)

    def averaged(coefficient: Coefficient) -> Array:
        return hats.integrals(lambda x: evaluate(coefficient, x), nodes, jumps) / mass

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
            flow = flow.at[end].add(outwards * spread[end] * given_at(condition) / mass[end])
        elif isinstance(condition, Far):
            inwards = -outwards * drift[end] / widths[end]
        else:
            assert isinstance(condition, Value)
            inwards, discount = jnp.zeros_like(inwards), discount.at[end].set(0)
            flow, values = flow.at[end].set(0), values.at[end].set(given_at(condition))
        below, above = (
            (below, above.at[0].set(inwards)) if end == 0 else (below.at[-1].set(inwards), above)
        )

    # A Crank-Nicolson step is an implicit half step, continued as far again in a straight line.
    half = jnp.asarray(horizon) / (2 * steps)
    matrix = (-half * below, 1 + half * (below + above + discount), -half * above)

    def advance(values: Array, further: Array) -> tuple[Array, None]:
        middle = tridiagonal.solve(*matrix, values + half * flow)
        return middle + further * (middle - values), None

    further = jnp.arange(steps + DAMPED_STEPS) >= 2 * DAMPED_STEPS
    return lax.scan(advance, values, further.astype(values.dtype))[0]
