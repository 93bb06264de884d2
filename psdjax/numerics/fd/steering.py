"""Stationary problems whose control is any number in an interval.

The idea: the best control at a state depends only on the value and its slope there. So a solution
is itself a policy: steer as is best against it. Under that policy nothing is left to steer, and the
problem is one that `policy.py` solves. Its solution is the next policy, and the errors square.
"""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from psdjax.numerics.fd.interpolant import Interpolant
from psdjax.numerics.fd.policy import Problem, cell_ends
from psdjax.numerics.fd.problem import Equation, Interval, clamp
from psdjax.numerics.fd.search import best_shares
from psdjax.numerics.fd.sweep import System
from psdjax.numerics.runtime.jaxprs import held

_HALVINGS = 30


def best_share(equation: Equation, guide: Interpolant, x: Array) -> Array:
    """Of the interval, at one state."""
    interval, inside = equation.controls, clamp(x, guide.nodes[0], guide.nodes[-1])
    assert isinstance(interval, Interval)
    value, slope = guide(inside), guide.slope(inside)

    def advantage(share: Array) -> Array:
        return -System.of(*equation.at(x, interval.at(share))).curvature(value, slope)

    return best_shares(advantage, x)


@dataclasses.dataclass(frozen=True, kw_only=True)
class _Steered(Equation):
    """An equation under a policy."""

    original: Equation
    share: Callable[[Array], Array]

    def at(self, x: Array, *control: Array) -> tuple[Array, ...]:
        assert isinstance(self.original.controls, Interval)
        return self.original.at(x, self.original.controls.at(self.share(x)))


def _under(problem: Problem, share: Callable[[Array], Array], kinks: Array) -> Problem:
    equation = problem.equation
    jumps = jnp.append(equation.jumps_within(problem.nodes), kinks)
    own = _Steered(drift=0, volatility=0, discount=0, jumps=jumps, original=equation, share=share)
    return problem._replace(equation=own)


def _kinks(share: Callable[[Array], Array], nodes: Array, most: int) -> Array:
    """Where the control meets an end of its interval, or leaps from one to the other.

    A node there keeps the scheme's order. Spare ones sit on the last node.
    """

    def regime(x: Array) -> Array:
        return jnp.sign(own := share(x)) + jnp.floor(own)

    def halve(_: Any, cell: tuple[Array, Array]) -> tuple[Array, Array]:
        middle = (cell[0] + cell[1]) / 2
        is_same = jax.vmap(regime)(middle) == before[at]
        return jnp.where(is_same, middle, cell[0]), jnp.where(is_same, cell[1], middle)

    before, after = cell_ends(jax.vmap(regime)(nodes)).T
    (at,) = jnp.nonzero(before != after, size=most, fill_value=0)
    found = lax.fori_loop(0, _HALVINGS, halve, (nodes[at], nodes[at + 1]))[0]
    return jnp.where(jnp.arange(most) < (before != after).sum(), found, nodes[-1])


def steered(
    problem: Problem, solve: Callable[[Problem], Any], most_kinks: int, most_iterations: int
) -> tuple[Any, Array, Array]:
    """What `solve` gives under the best policy; the iterations; and whether they converged."""
    equation, nodes = problem.equation, problem.nodes
    tolerance = jnp.finfo(nodes.dtype).eps ** 0.45

    def against(guide: Interpolant, is_first: Array | bool = False) -> Callable[[Array], Array]:
        return lambda x: jnp.where(is_first, 0.5, best_share(equation, guide, x))

    def improve(state: tuple[Any, ...]) -> tuple[Any, ...]:
        guide, _, count, _ = state
        kinks = _kinks(against(guide, count == 0), nodes, most_kinks)
        curve = solve(_under(problem, against(guide, count == 0), kinks)).value
        sizes = abs(curve(nodes))
        allowed = tolerance * (sizes + 1e-3 * sizes.mean()) + 0.01 * curve.error(nodes)
        moves = (abs(curve(nodes) - guide(nodes)) > allowed).any() | (count == 0)
        return curve, kinks, count + 1, ~moves

    def iterate() -> tuple[Any, ...]:
        spare = jnp.full(most_kinks, nodes[-1])
        like = jax.eval_shape(lambda: solve(_under(problem, jnp.ones_like, spare)).value)
        blank = jax.tree.map(lambda x: jnp.zeros(x.shape, x.dtype), like)
        first = blank, spare, jnp.int32(0), jnp.array(False)
        return lax.while_loop(lambda x: ~x[3] & (x[2] < most_iterations), improve, first)

    guide, kinks, count, is_done = held(iterate)

    # With the policy held, first derivatives are exact. One more round moves the policy with the
    # parameters, and so makes the second exact too.
    def again(guide: Interpolant, _: None) -> tuple[Interpolant, Any]:
        found = solve(_under(problem, against(guide), kinks))
        return found.value, found

    last = jax.tree.map(lambda x: x[-1], lax.scan(again, guide, length=2)[1])
    return last, count, is_done
