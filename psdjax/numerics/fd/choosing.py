"""One implicit step back in time, by policy iteration (Howard 1960; Forsyth and Labahn 2007).

Choose what is best at each node against the current values, value that policy, and repeat. The
iterations are never differentiated. At the best policy a small change of policy is worth nothing
(the envelope theorem), so the values' derivatives are those of one linear solve.
"""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from psdjax.numerics.arrays.conversion import select
from psdjax.numerics.fd.barriers import Arms, BackwardStep, ExcessStencil
from psdjax.numerics.fd.problem import Far, Interval, Value
from psdjax.numerics.fd.search import best_shares
from psdjax.numerics.fd.stencil import Chain, Stencil
from psdjax.numerics.runtime.derivatives import partial_jvp, with_derivative
from psdjax.numerics.runtime.jaxprs import held, hoist

_SETTLED = 3e-7  # a share of the values. Each iteration squares the error, so far less is left.
_SPARE_ITERATIONS = 50  # beyond one for each node, by which a barrier may have to creep


class Moment(NamedTuple):
    """What one claim's equation is at one time, as far as that is known before any choice."""

    time: Array
    payoff: Array  # of stopping; 0 if nobody stops in this step
    pinned: Array  # at the ends whose value is given
    chains: Chain | None  # with a row for each control, if there is a list of them


def moment_of(stencil: Stencil, time: Array, may_stop: bool) -> Moment:
    controls, chains = stencil.equation.controls, None
    if controls is None:
        chains = stencil.chain(time)
    elif not isinstance(controls, Interval):
        listed = jnp.asarray(controls, stencil.nodes.dtype)
        everywhere = jnp.broadcast_to(listed, (len(stencil.nodes), *listed.shape))
        chains = jax.vmap(lambda own: stencil.chain(time, own), 1)(everywhere)
    payoff = stencil.sampled(stencil.claim.stop if may_stop else 0.0, time)
    return Moment(time, payoff, stencil.given(Value, time), chains)


class StepPolicy(NamedTuple):
    choices: (
        Array | None
    )  # at each node: a place in the list of controls, or a share of the interval
    arms: Arms | None


@dataclasses.dataclass(frozen=True)
class ClaimOverStep:
    """One claim over one step."""

    stencil: Stencil
    now: Moment
    years: Array
    later_payoff: Array
    later_excess: Array
    may_stop: bool

    def chain(self, choices: Array | None) -> Chain:
        controls, chains = self.stencil.equation.controls, self.now.chains
        if isinstance(controls, Interval):
            assert choices is not None
            return self.stencil.chain(self.now.time, controls.at(choices))
        assert chains is not None
        if choices is None:
            return chains
        is_chosen = jnp.arange(len(chains.flow), dtype=choices.dtype)[:, None] == choices[None]
        return Chain(*(jnp.where(is_chosen, x, 0).sum(0) for x in chains))

    def step(self, chain: Chain) -> BackwardStep:
        years = jnp.where(self.years > 0, self.years, 1)
        earning = chain.change(self.now.payoff) + (self.later_payoff - self.now.payoff) / years
        return BackwardStep(
            chain, self.stencil.meshes.widths, self.years, earning, self.later_excess
        )

    def rows(self, policy: StepPolicy) -> ExcessStencil:
        rows = self.step(self.chain(policy.choices)).rows(policy.arms)
        if not (is_pinned := self.stencil.at_ends(Value)).any():
            return rows
        zero, excess = jnp.zeros_like(rows.source), self.now.pinned - self.now.payoff
        if policy.arms is not None:
            excess = jnp.where(policy.arms.stops, 0, excess)
        return select(jnp.asarray(is_pinned), ExcessStencil(zero, zero, excess), rows)

    def best(self, excess: Array) -> StepPolicy:
        choices = self._choices(excess)
        if not self.may_stop:
            return StepPolicy(choices, None)
        step = self.step(self.chain(choices))
        arms, is_end = step.best(excess)[0], self.stencil.at_ends(object)
        at_end = Arms.none(excess)._replace(stops=self._stops_at_ends(step, excess))
        return StepPolicy(choices, select(jnp.asarray(is_end), at_end, arms))

    def _choices(self, excess: Array) -> Array | None:
        def score(chain: Chain) -> Array:
            return self.step(chain).best(excess)[1] if self.may_stop else chain.change(excess)

        if (controls := self.stencil.equation.controls) is None:
            return None
        if isinstance(controls, Interval):
            choices = best_shares(lambda shares: score(self.chain(shares)), excess)
        else:
            choices = jax.vmap(score)(self.now.chains).argmax(0).astype(jnp.int32)  # type: ignore[arg-type]
        # An end that is taken to be straight would take on any risk, so it follows its neighbour.
        follows = self.stencil.at_ends(Far | Value)
        return jnp.where(follows, self.stencil.meshes.inwards(choices), choices)

    def _stops_at_ends(self, step: BackwardStep, excess: Array) -> Array:
        stops = (self.years * step.earning < 0) & (step.rows().applied(excess) <= 0)
        # Where the state drifts out through a far end, its row is no chain and cannot be trusted.
        stops &= (step.chain.down + step.chain.up >= 0) | (excess <= 0)
        return jnp.where(self.stencil.at_ends(Value), self.now.pinned < self.now.payoff, stops)

    def solved(self, guess: Array) -> tuple[Array, Array]:
        """The holder's excess under the best policy, and whether that was found."""
        if not self.may_stop and self.stencil.equation.controls is None:
            return self.rows(StepPolicy(None, None)).solved(), jnp.array(True)
        excess, is_done = held(lambda: self._iterated(guess))
        like = jax.eval_shape(self.best, excess)
        (best, of_best), (rows, of_rows) = hoist(self.best, excess), hoist(self.rows, like)
        return with_derivative(_envelope(best, rows), excess, (of_best, of_rows)), is_done

    def _iterated(self, guess: Array) -> tuple[Array, Array]:
        tolerance, most = (
            2 * jnp.finfo(guess.dtype).eps ** 0.5 + _SETTLED,
            len(guess) + _SPARE_ITERATIONS,
        )
        sizes = abs(self.now.payoff) + abs(self.later_excess)
        sizes += 1e-3 * sizes.mean()

        def improve(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
            excess, count, _ = state
            found = self.rows(self.best(excess)).solved()
            moves = abs(found - excess) > tolerance * (sizes + abs(found))  # which NaN never does
            return found, count + 1, ~moves.any()

        first = guess, jnp.int32(0), jnp.array(False)
        found, _, is_done = lax.while_loop(lambda x: ~x[2] & (x[1] < most), improve, first)
        return found, is_done


def _envelope(
    best: Callable[..., StepPolicy], rows: Callable[..., ExcessStencil]
) -> Callable[..., Array]:
    def tangent(excess: Array, arrays: Any, dots: Any) -> Array:
        policy = best(excess, arrays[0])

        def applied(own: list[Array]) -> tuple[Array, ExcessStencil]:
            return (found := rows(policy, own)).applied(excess), found

        (_, found), (change, _) = partial_jvp(applied, arrays[1], dots[1])
        return found._replace(source=change).solved()

    return tangent
