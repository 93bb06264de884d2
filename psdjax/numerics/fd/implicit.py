"""Time stepping with stopping, control, or coefficients that depend on time.

Only fully implicit steps keep the scheme monotone whatever their length, and Crank-Nicolson can
converge to the wrong answer here (Pooley, Forsyth and Vetzal 2003). They are only first order, so
the problem is solved several times, with more steps and with more nodes, and the results are
extrapolated. Each solve converges to the viscosity solution, and so then does their blend.

A boundary leaves the horizon as the square root of time, so the steps grow as the square.
"""

import dataclasses
import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array

from psdjax._status import Status, first_status
from psdjax.numerics.arrays.conversion import select
from psdjax.numerics.fd import hats
from psdjax.numerics.fd.barriers import Arms
from psdjax.numerics.fd.choosing import ClaimOverStep, StepPolicy, moment_of
from psdjax.numerics.fd.evolution import Evolution, through_halves
from psdjax.numerics.fd.interpolant import Interpolant
from psdjax.numerics.fd.problem import Claim, Equation, Interval, at_time, evaluate
from psdjax.numerics.fd.stencil import Meshes, Stencil

_PARTS = (1, 2, 3)  # into which each step is cut, in the three solves on each mesh
_LEAST_STEPS = 4  # between two dates


@dataclasses.dataclass(frozen=True)
class EvolvingProblem:
    equation: Equation
    claims: tuple[Claim, ...]  # the holder's first
    horizon: Array
    may_stop: bool
    dates: Array | None  # on which alone it may

    @property
    def stops_always(self) -> bool:
        return self.may_stop and self.dates is None


class _Ticks(NamedTuple):
    """The steps of some solves, end to end."""

    later: Array
    time: Array
    is_date: Array  # on which the holder may stop, if it may only on some
    is_first: Array


class _Evolved(NamedTuple):
    """The claims today, by each solve; and the rest after each step."""

    today: Any
    ends: Array | None  # for each mesh, the lower boundary and the upper
    stops: Array | None
    choices: Array | None
    is_done: Array


def _ticks(problem: EvolvingProblem, steps: int, parts: int) -> _Ticks:
    horizon, dates = problem.horizon, problem.dates
    edges, is_date = jnp.stack([horizon, 0 * horizon]), jnp.zeros(1, bool)
    if dates is not None:
        dates = jnp.sort(dates)[::-1]
        edges = jnp.concatenate([edges[:1], jnp.clip(dates, 0, horizon), edges[1:]])
        is_date = jnp.append((dates >= 0) & (dates < horizon), False)
        steps = max(math.ceil(steps / len(is_date)), _LEAST_STEPS)
    shares = (np.arange(steps * parts + 1) / (steps * parts)).astype(horizon.dtype)[None] ** 2
    times = edges[:-1, None] * (1 - shares) + edges[1:, None] * shares
    is_date = (is_date[:, None] & (shares[:, 1:] == 1)).ravel()
    return _Ticks(
        times[:, :-1].ravel(), times[:, 1:].ravel(), is_date, jnp.arange(is_date.size) == 0
    )


def _terminals(problem: EvolvingProblem, stencils: Sequence[Stencil]) -> Array:
    """With the holder's last chance to stop taken at each state, before any average."""
    horizon, holder = problem.horizon, problem.claims[0]
    may_stop = problem.dates is None or (problem.dates == horizon).any()

    def terminal(claim: Claim, x: Array) -> Array:
        kept, stopped = (evaluate(at_time(c, horizon), x) for c in (claim.terminal, claim.stop))
        if not problem.may_stop:
            return kept
        own = [evaluate(at_time(c, horizon), x) for c in (holder.terminal, holder.stop)]
        return jnp.where(may_stop & (own[1] > own[0]), stopped, kept)

    found = [x.averaged(lambda at, x=x: terminal(x.claim, at), horizon) for x in stencils]
    if problem.stops_always:  # the average of a concave payoff is below it
        payoff = stencils[0].sampled(holder.stop, horizon)
        found[0] = jnp.where(found[0] < payoff, payoff, found[0])
    return jnp.stack(found)


def _boundaries(nodes: Array, arms: Arms) -> Array:
    """The lowest barrier that has the holder stop below it, and the highest above."""
    widths, found = jnp.diff(nodes), []
    is_inner = np.pad(np.ones(len(nodes) - 4, bool), 2)  # an end may stop only for being an end
    for side, width in ((-1, jnp.append(0, widths)), (1, jnp.append(widths, 0))):
        # One that stops everywhere stops as soon as it is among the nodes.
        otherwise = jnp.where(arms.stops.all(), nodes[(side - 1) // 2], side * jnp.inf)
        is_there = (arms.side == side) & is_inner
        outwards = jnp.where(is_there, side * nodes + arms.share * width, -jnp.inf)
        found.append(jnp.where(is_there.any(), side * outwards.max(), otherwise))
    return jnp.stack(found)


def _on_date(nodes: Array, time: Array, payoffs: Array, values: Array) -> tuple[Array, Arms]:
    """The claims on one mesh just before the holder chooses, and where it stops."""
    gaps = payoffs[0] - values[0]
    stops, (share, gain) = gaps > 0, hats.positive_part(nodes, gaps)
    # Today no step follows to smooth them, and so the values are taken as they are.
    share = jnp.where(time > 0, share, stops.astype(gaps.dtype))
    gain = jnp.where(time > 0, gain, jnp.maximum(gaps, 0))
    others = values[1:] + share[None] * (payoffs[1:] - values[1:])
    arms = Arms.none(nodes)._replace(stops=stops)
    for side, beside in ((1, jnp.append(gaps[1:], 0)), (-1, jnp.append(0, gaps[:-1]))):
        is_first = ~stops & (beside > 0)
        own = gaps / jnp.where(is_first, gaps - beside, 1)
        arms = select(is_first, Arms(stops, jnp.full_like(gaps, side), own), arms)
    return jnp.vstack([(values[0] + gain)[None], others]), arms


def _march(problem: EvolvingProblem, meshes: Meshes, ticks: _Ticks) -> _Evolved:
    stencils = [Stencil(problem.equation, claim, meshes) for claim in problem.claims]
    terminals, always = _terminals(problem, stencils), problem.stops_always
    at_horizon = [moment_of(x, problem.horizon, always) for x in stencils]

    def back(carry: tuple[Array, Array], tick: _Ticks) -> tuple[tuple[Array, Array], _Evolved]:
        later, pace = jnp.where(tick.is_first, terminals, carry[0]), carry[1]
        stages, years = [], tick.later - tick.time
        for stencil, now, values in zip(stencils, at_horizon, later, strict=True):
            payoff = now.payoff
            if stencil.is_timed:
                payoff = moment_of(stencil, tick.later, always).payoff
                now = moment_of(stencil, tick.time, always)
            stages.append(ClaimOverStep(stencil, now, years, payoff, values - payoff, always))

        holder, *others = stages
        excess, is_done = holder.solved(
            holder.later_excess + jnp.where(tick.is_first, 0, pace * years)
        )
        choices, arms = holder.best(excess)
        if arms is not None:
            arms = holder.step(holder.chain(choices)).smoothed(excess, arms.stops)
            arms = arms._replace(side=jnp.where(holder.stencil.at_ends(object), 0, arms.side))
        excesses = [excess, *(x.rows(StepPolicy(choices, arms)).solved() for x in others)]
        values = jnp.stack([x.now.payoff + own for x, own in zip(stages, excesses, strict=True)])
        if problem.dates is not None:
            payoffs = jnp.stack([x.sampled(x.claim.stop, tick.time) for x in stencils])
            parts = zip(meshes.each, meshes.split(payoffs), meshes.split(values), strict=True)
            each = (_on_date(nodes, tick.time, *own) for nodes, *own in parts)
            chosen = jax.tree.map(lambda *x: jnp.concatenate(x, -1), *each)
            values, arms = jax.tree.map(
                lambda *x: jnp.where(tick.is_date, *x), chosen, (values, Arms.none(excess))
            )
        pace = lax.stop_gradient((excess - holder.later_excess) / jnp.where(years > 0, years, 1))
        ends = stops = None
        if arms is not None:
            on_each = map(Arms, *map(meshes.split, arms))
            ends, stops = jnp.stack([*map(_boundaries, meshes.each, on_each)]), arms.stops
        return (values, pace), _Evolved(values, ends, stops, choices, is_done)

    found = lax.scan(back, (terminals, jnp.zeros_like(meshes.nodes)), ticks)[1]
    return found._replace(today=_in_time(found.today)[:, 0])


def _limit(solves: Array, parts: Sequence[int] = _PARTS) -> Array:
    """The polynomial in the step's length through these solves, at no length."""
    weights = [math.prod(m / (m - n) for n in parts if n != m) for m in parts]
    return sum((w * x for w, x in zip(weights, solves, strict=True)), jnp.zeros_like(solves[0]))


def _in_time(after_each: Array) -> Array:
    """With a row for each solve, and then one for each time that they all share, from today on."""
    count, starts = len(after_each) // sum(_PARTS), np.cumsum([0, *_PARTS[:-1]])
    rows = (after_each[count * k : count * (k + n)] for k, n in zip(starts, _PARTS, strict=True))
    return jnp.stack([x[::-n] for x, n in zip(rows, _PARTS, strict=True)])


def _curves(meshes: Meshes, today: Array) -> tuple[list[Interpolant], Array]:
    """Each claim's value, from that of every solve; and its errors at the nodes."""
    coarse, fine = meshes.split(today)
    in_time = abs(_limit(fine) - _limit(fine[1:], _PARTS[1:]))[:, ::2]
    correction = (_limit(fine)[:, ::2] - _limit(coarse)) / 3
    errors = lax.stop_gradient(abs(correction) + in_time)
    parts = zip(_limit(fine), correction, errors, strict=True)
    return [through_halves(meshes.each[0], *x) for x in parts], errors


def _policy(problem: EvolvingProblem, meshes: Meshes, found: _Evolved) -> dict[str, Array]:
    """What can be extrapolated is, and the rest is from the finest solve."""
    chosen, controls = {}, problem.equation.controls
    if found.ends is not None and found.stops is not None:
        ends = _in_time(found.ends)
        is_there = jnp.isfinite(ends).all((0, 2), keepdims=True)
        coarse, fine = _limit(jnp.where(is_there, ends, 0)).swapaxes(0, 1)
        both = jnp.where(is_there[0, :, 0], fine + (fine - coarse) / 3, ends[-1, :, 1])
        chosen["lower"], chosen["upper"] = both.T
        chosen["stops"] = meshes.split(_in_time(found.stops)[-1])[1][:, ::2]
    if found.choices is not None:
        coarse, fine = meshes.split(_in_time(found.choices))
        if isinstance(controls, Interval):
            shares = (4 * _limit(fine[..., ::2]) - _limit(coarse)) / 3
            chosen["policy"] = controls.at(jnp.clip(shares, 0, 1))
        else:
            chosen["policy"] = jnp.asarray(controls, meshes.nodes.dtype)[fine[-1, :, ::2]]
    return chosen


def step_back_choosing(problem: EvolvingProblem, nodes: Array, steps: int) -> Evolution:
    """`step_back`, for a caller that marks failures itself: only the status shows them."""
    each = [_ticks(problem, steps, parts) for parts in _PARTS]
    meshes = Meshes.of((nodes, hats.halved(nodes)), problem.equation.jumps_within(nodes))
    found = _march(problem, meshes, jax.tree.map(lambda *x: jnp.concatenate(x), *each))
    curves, errors = _curves(meshes, found.today)
    chosen: dict[str, Any] = _policy(problem, meshes, found)

    is_sound = jnp.isfinite(errors).all() & (jnp.diff(nodes) > 0).all() & (problem.horizon >= 0)
    is_sound &= problem.dates is None or ~jnp.isnan(problem.dates).any()
    controls = problem.equation.controls
    is_valid = not isinstance(controls, Interval) or jnp.asarray(controls.low) <= controls.high
    return Evolution(
        first_status(
            {
                Status.INVALID: ~jnp.asarray(is_valid),
                Status.ILL_POSED: ~is_sound,
                Status.NOT_CONVERGED: ~found.is_done.all(),
            }
        ),
        curves[0].values[::2],
        errors[0],
        curves[0],
        times=each[0].time[::-1] if chosen else None,
        claims=tuple(curves[1:]),
        **chosen,
    )
