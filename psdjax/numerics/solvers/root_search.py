"""The steps of the search for a function's lowest root, whichever loop runs them.

The search marches up the interval with the function's value and slope, halving any step in
which the two ends leave the number of roots in doubt, and then polishes the first bracket by
Newton's method. Every array has a place for each of many problems. They may be JAX's arrays, as
in `roots.py`, or NumPy's, as in `host_roots.py`.
"""

import itertools
from typing import Any, NamedTuple

from psdjax._status import Status, first_status
from psdjax.numerics.arrays.conversion import namespace, select

_REACH = 0.5  # of a tangent, as a share of the step: a cubic's is 1/3, and more is cautious
_LEAST_SLOPE = 30  # in units of the noise; with less, a root has not two good digits
_MAX_STEPS = 200


class Root(NamedTuple):
    """A `Status` code, and a root that means nothing where that code is a failure."""

    status: Any
    value: Any


class _Point(NamedTuple):
    x: Any
    value: Any
    slope: Any


class _March(NamedTuple):
    left: _Point
    trial: Any
    roots: Any
    steps: Any
    enough: Any  # roots, at which to stop


class _Polish(NamedTuple):
    low: Any  # the first bracket, the value at its low end, and a guess inside it
    high: Any
    low_value: Any
    x: Any
    slope: Any
    change: Any
    steps: Any


State = tuple[_March, _Polish]


class Search(NamedTuple):
    """A search from 0 to `cells`. A loop evaluates each `trial`, and then calls `advance`."""

    cells: int
    noise: float  # the rounding error in the function's value
    tolerance: float  # a step of Newton's method that is shorter than this is the last

    def start(self, skip: Any, counts: Any, guess: Any, steps_from_a_guess: int) -> State:
        """Return the first state. The first three arguments are those of `lowest_root`."""
        xp = namespace(guess)
        zero, has_guess = xp.zeros_like(guess), ~skip & ~xp.isnan(guess)
        left = _Point(xp.where(skip | has_guess, self.cells, zero), zero + xp.nan, zero)
        roots, enough = has_guess.astype(zero.dtype), zero + 1 + counts.astype(zero.dtype)
        end, steps = zero + self.cells, zero + _MAX_STEPS - steps_from_a_guess
        from_guess = _Polish(zero, end, zero - 1, guess, zero, end, steps)
        polish = select(has_guess, from_guess, _Polish(*[zero] * 7))
        return _March(left, zero, roots, zero, enough), polish

    def is_scanning(self, state: State) -> Any:
        march = state[0]
        has_room = (march.left.x < self.cells) & (march.steps < _MAX_STEPS)
        return has_room & (march.roots < march.enough)

    def is_unfinished(self, state: State) -> Any:
        is_polishing = (state[1].change > self.tolerance) & (state[1].steps < _MAX_STEPS)
        return self.is_scanning(state) | is_polishing

    def trial(self, state: State) -> Any:
        """Return the point at which the function is wanted next."""
        return namespace(state).where(self.is_scanning(state), state[0].trial, state[1].x)

    def advance(self, state: State, value: Any, slope: Any) -> State:
        """Return the next state, given the function's value and slope at the trial."""
        marched = _march(self.noise, self.tolerance, *state, value, slope)
        polished = state[0], _polish(self.noise, self.tolerance, state[1], value, slope)
        return select(self.is_scanning(state), marched, polished)

    def give_up(self, state: State, where: Any) -> State:
        """Return the state with the polishing of some problems ended, as `NOT_CONVERGED`."""
        march, polish = state
        return march, polish._replace(steps=namespace(where).where(where, _MAX_STEPS, polish.steps))

    def outcome(self, state: State, skip: Any) -> Root:
        xp, (march, polish) = namespace(state), state
        has_root = march.roots > 0
        is_stuck = (march.steps >= _MAX_STEPS) | xp.isnan(march.left.value)
        is_rough = (polish.steps >= _MAX_STEPS) | xp.isnan(polish.slope)
        outcomes = {
            Status.INVALID: skip,
            Status.NOT_CONVERGED: is_rough | (~has_root & is_stuck),
            Status.NO_ROOT: ~has_root,
            Status.INSENSITIVE: abs(polish.slope) < _LEAST_SLOPE * self.noise,
            Status.SEVERAL_ROOTS: march.roots > 1,
        }
        return Root(first_status(outcomes), polish.x)


def _march(
    noise: float, shortest: float, state: _March, polish: _Polish, value: Any, slope: Any
) -> tuple[_March, _Polish]:
    xp = namespace(value)
    value = xp.where(value == 0, 1e-3 * noise * xp.sign(slope), value)  # the sign just beyond
    left, right = state.left, _Point(state.trial, value, slope)
    width, first = right.x - left.x, xp.isnan(left.value)

    # By Descartes' rule, a cubic has no more roots than its Bézier points have changes of sign.
    inner = left.value + _REACH * width * left.slope, right.value - _REACH * width * right.slope
    signs = [value > 0 for value in (left.value, *inner, right.value)]
    changes = sum((a != b).astype(width.dtype) for a, b in itertools.pairwise(signs))
    settled = (changes < 2) | (width < shortest)
    accepted = first | (settled & ~xp.isnan(right.value))

    # A stretch that is zero to within rounding is a continuum of roots, and ends the march.
    flat = (xp.abs(right.value) <= noise) & (xp.abs(right.slope) < _LEAST_SLOPE * noise)
    crossed = (signs[0] != signs[-1]) & ~first
    roots = xp.where(accepted, xp.where(flat, 2, crossed.astype(width.dtype)), 0)
    guess = left.x + width * xp.where(crossed, _crossing(left, right), 1)
    bracket = polish._replace(
        low=left.x, high=right.x, low_value=left.value, x=guess, change=xp.ones_like(guess)
    )
    onwards = xp.minimum(right.x + xp.where(first, 1, 2 * width), xp.floor(right.x) + 1)
    marched = state._replace(
        left=select(accepted, right, left),
        trial=xp.where(accepted, onwards, left.x + width / 2),
        roots=state.roots + roots,
        steps=state.steps + 1,
    )
    return marched, select((roots > 0) & (state.roots == 0), bracket, polish)


def _crossing(left: _Point, right: _Point) -> Any:
    """Roughly where, from 0 to 1, the cubic through both points crosses zero."""
    xp = namespace(right.value)
    rise, width = right.value - left.value, right.x - left.x
    a = width * left.slope
    b, c = 3 * rise - 2 * a - width * right.slope, a + width * right.slope - 2 * rise
    t = xp.where(rise == 0, 0, -left.value / rise)
    for _ in range(2):
        better = t - (left.value + t * (a + t * (b + t * c))) / (a + t * (2 * b + 3 * t * c))
        t = xp.where((better > 0) & (better < 1), better, t)
    return t


def _polish(noise: float, shortest: float, state: _Polish, value: Any, slope: Any) -> _Polish:
    """One Newton step, or a bisection where Newton leaves the bracket or is slow."""
    xp = namespace(value)
    beyond = (value > 0) != (state.low_value > 0)
    low, high = xp.where(beyond, state.low, state.x), xp.where(beyond, state.x, state.high)
    newton = state.x - value / slope
    inside = (newton >= low) & (newton <= high)
    # XLA may round `value` differently for each use, so at a root no choice may hang on its sign.
    step = xp.abs(newton - state.x)
    quick = (inside & (step < 0.75 * state.change)) | (step < shortest)
    exact = xp.abs(value) <= noise
    x = xp.where(
        exact,
        xp.where(inside | quick, newton, state.x),
        xp.where(quick, newton, (low + high) / 2),
    )
    # Only a Newton step squares the error, so a short bisection step proves less.
    change = xp.where(exact, 0, xp.where(quick, xp.abs(x - state.x), xp.sqrt(high - low)))
    return _Polish(low, high, state.low_value, x, slope, change, state.steps + 1)
