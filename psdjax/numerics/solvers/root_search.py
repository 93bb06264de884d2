"""The steps of the search for a function's lowest root, whichever loop runs them.

The search has two stages. The scan moves up the interval, using the function's value and slope, and
halves any step whose two ends leave the number of roots between them in doubt. The polish then
refines the first bracket that the scan found, by Newton's method with bisection as a safeguard.

The unknown x is measured in cells, so that the interval runs from 0 to `cells`. Every array has one
entry for each of many independent problems. The arrays may be JAX's, as in `roots.py`, or NumPy's,
as in `host_roots.py`.
"""

import itertools
from typing import Any, NamedTuple

from psdjax._status import Status, first_status
from psdjax.numerics.arrays.conversion import namespace, select

# The scan follows the tangent at each end of a step for this share of the step, to see whether the
# function may cross zero in between. For a cubic 1/3 is enough, and more is cautious.
_TANGENT_REACH = 0.5
# A root counts as insensitive if the slope there is less than this many times the noise. With so
# small a slope, the root would not have two good digits.
_LEAST_SLOPE = 30
_MAX_STEPS = 200  # The scan and the polish may each take this many steps.


class Root(NamedTuple):
    """A `Status` code, and a root that means nothing where that code is a failure."""

    status: Any
    value: Any


class _Point(NamedTuple):
    """A point, with the function's value and slope there."""

    x: Any
    value: Any
    slope: Any


class _RootScan(NamedTuple):
    """The state of the scan, which looks for brackets from the low end of the interval upwards."""

    left: _Point  # The last point accepted. Its value is NaN until the function has given one.
    trial: Any  # The next x at which to evaluate the function.
    roots: Any  # How many roots have been passed so far.
    steps: Any
    roots_wanted: Any  # The scan stops once it has passed this many roots.


class _Polish(NamedTuple):
    """The state of the polish, which narrows the first bracket down to its root."""

    low: Any  # `low` and `high` are the ends of the bracket.
    high: Any
    low_value: Any  # This has the sign of the function at `low`. Only that sign is used.
    x: Any  # The current estimate of the root.
    slope: Any  # The function's slope at the last point evaluated.
    change: Any  # The size of the last step. The polish ends once this is within the tolerance.
    steps: Any


State = tuple[_RootScan, _Polish]


class Search(NamedTuple):
    """A search for the lowest root between 0 and `cells`.

    The caller runs the loop. It takes a state from `start`. For as long as `is_unfinished` holds,
    it evaluates the function at `trial` and passes the result to `advance`. It then reads
    `outcome`.
    """

    cells: int
    noise: float  # The rounding error in the function's value.
    tolerance: float  # A step of Newton's method that is shorter than this is the last.

    def start(self, skip: Any, counts: Any, guess: Any, steps_from_a_guess: int) -> State:
        """Return the first state.

        `skip`, `counts` and `guess` are as for `roots.lowest_root`. A problem that has a guess is
        not scanned, and its polish is allowed only `steps_from_a_guess` steps.
        """
        xp = namespace(guess)
        zero, has_guess = xp.zeros_like(guess), ~skip & ~xp.isnan(guess)
        # A problem that needs no scan starts at the top of the interval, so its scan is over.
        left = _Point(xp.where(skip | has_guess, self.cells, zero), zero + xp.nan, zero)
        roots, roots_wanted = has_guess.astype(zero.dtype), zero + 1 + counts.astype(zero.dtype)
        end, steps = zero + self.cells, zero + _MAX_STEPS - steps_from_a_guess
        # With a guess, the bracket is the whole interval. The caller vouches that the function
        # rises through its root, so the value at the low end is taken to be negative.
        from_guess = _Polish(zero, end, zero - 1, guess, zero, end, steps)
        polish = select(has_guess, from_guess, _Polish(*[zero] * 7))
        return _RootScan(left, zero, roots, zero, roots_wanted), polish

    def is_scanning(self, state: State) -> Any:
        """Return whether each problem is still in the first stage, the scan."""
        scan = state[0]
        has_room = (scan.left.x < self.cells) & (scan.steps < _MAX_STEPS)
        return has_room & (scan.roots < scan.roots_wanted)

    def is_unfinished(self, state: State) -> Any:
        """Return whether each problem needs another evaluation of its function."""
        is_polishing = (state[1].change > self.tolerance) & (state[1].steps < _MAX_STEPS)
        return self.is_scanning(state) | is_polishing

    def trial(self, state: State) -> Any:
        """Return the point at which the function is wanted next."""
        return namespace(state).where(self.is_scanning(state), state[0].trial, state[1].x)

    def advance(self, state: State, value: Any, slope: Any) -> State:
        """Return the next state, given the function's value and slope at the trial."""
        scanned = _scan_step(self.noise, self.tolerance, *state, value, slope)
        polished = state[0], _polish_step(self.noise, self.tolerance, state[1], value, slope)
        return select(self.is_scanning(state), scanned, polished)

    def give_up(self, state: State, where: Any) -> State:
        """Return the state with the polish ended, as `NOT_CONVERGED`, wherever `where` holds."""
        scan, polish = state
        return scan, polish._replace(steps=namespace(where).where(where, _MAX_STEPS, polish.steps))

    def outcome(self, state: State, skip: Any) -> Root:
        """Return the status and the root of each problem. A skipped problem is `INVALID`."""
        xp, (scan, polish) = namespace(state), state
        has_root = scan.roots > 0
        scan_failed = (scan.steps >= _MAX_STEPS) | xp.isnan(scan.left.value)
        polish_failed = (polish.steps >= _MAX_STEPS) | xp.isnan(polish.slope)
        outcomes = {
            Status.INVALID: skip,
            Status.NOT_CONVERGED: polish_failed | (~has_root & scan_failed),
            Status.NO_ROOT: ~has_root,
            Status.INSENSITIVE: abs(polish.slope) < _LEAST_SLOPE * self.noise,
            Status.SEVERAL_ROOTS: scan.roots > 1,
        }
        return Root(first_status(outcomes), polish.x)


def _scan_step(
    noise: float, shortest: float, state: _RootScan, polish: _Polish, value: Any, slope: Any
) -> tuple[_RootScan, _Polish]:
    """Take one step of the scan, given the function's value and slope at the trial point.

    The trial is accepted if it is clear whether a root lies between it and the last point, or if
    the step is already shorter than `shortest`. Otherwise the step is halved. When the first root
    is passed, the state of the polish is set to its bracket.
    """
    xp = namespace(value)
    # An exact zero has no sign, so it is given the sign that the function has just beyond it.
    value = xp.where(value == 0, 1e-3 * noise * xp.sign(slope), value)
    left, right = state.left, _Point(state.trial, value, slope)
    width, is_first = right.x - left.x, xp.isnan(left.value)

    # By Descartes' rule, a cubic has no more roots than its Bézier points have changes of sign.
    control_values = (
        left.value + _TANGENT_REACH * width * left.slope,
        right.value - _TANGENT_REACH * width * right.slope,
    )
    signs = [value > 0 for value in (left.value, *control_values, right.value)]
    sign_changes = sum((a != b).astype(width.dtype) for a, b in itertools.pairwise(signs))
    is_clear = (sign_changes < 2) | (width < shortest)
    accepted = is_first | (is_clear & ~xp.isnan(right.value))

    # A stretch that is zero to within rounding is a continuum of roots, and ends the scan.
    is_flat = (xp.abs(right.value) <= noise) & (xp.abs(right.slope) < _LEAST_SLOPE * noise)
    crossed = (signs[0] != signs[-1]) & ~is_first
    new_roots = xp.where(accepted, xp.where(is_flat, 2, crossed.astype(width.dtype)), 0)
    guess = left.x + width * xp.where(crossed, _crossing(left, right), 1)
    bracket = polish._replace(
        low=left.x, high=right.x, low_value=left.value, x=guess, change=xp.ones_like(guess)
    )
    # After a success the step doubles, but it never goes past the next whole number, since the
    # function may turn once in every cell.
    next_trial = xp.minimum(right.x + xp.where(is_first, 1, 2 * width), xp.floor(right.x) + 1)
    scanned = state._replace(
        left=select(accepted, right, left),
        trial=xp.where(accepted, next_trial, left.x + width / 2),
        roots=state.roots + new_roots,
        steps=state.steps + 1,
    )
    return scanned, select((new_roots > 0) & (state.roots == 0), bracket, polish)


def _crossing(left: _Point, right: _Point) -> Any:
    """Return roughly where the cubic with both points' values and slopes crosses zero.

    The result is a share of the way from `left` to `right`.
    """
    xp = namespace(right.value)
    rise, width = right.value - left.value, right.x - left.x
    # The cubic is left.value + a t + b t² + c t³, for t from 0 to 1.
    a = width * left.slope
    b, c = 3 * rise - 2 * a - width * right.slope, a + width * right.slope - 2 * rise
    # Start where the chord crosses zero, and take two Newton steps on the cubic.
    t = xp.where(rise == 0, 0, -left.value / rise)
    for _ in range(2):
        better = t - (left.value + t * (a + t * (b + t * c))) / (a + t * (2 * b + 3 * t * c))
        t = xp.where((better > 0) & (better < 1), better, t)
    return t


def _polish_step(noise: float, shortest: float, state: _Polish, value: Any, slope: Any) -> _Polish:
    """Take one Newton step, or bisect where Newton's method leaves the bracket or is slow."""
    xp = namespace(value)
    is_past_root = (value > 0) != (state.low_value > 0)
    low, high = (
        xp.where(is_past_root, state.low, state.x),
        xp.where(is_past_root, state.x, state.high),
    )
    newton = state.x - value / slope
    is_inside = (newton >= low) & (newton <= high)
    # XLA may round `value` differently for each use, so at a root no choice may hang on its sign.
    step = xp.abs(newton - state.x)
    takes_newton = (is_inside & (step < 0.75 * state.change)) | (step < shortest)
    is_within_noise = xp.abs(value) <= noise
    x = xp.where(
        is_within_noise,
        xp.where(is_inside | takes_newton, newton, state.x),
        xp.where(takes_newton, newton, (low + high) / 2),
    )
    # A Newton step squares the error, so a short one shows that the root is accurate. A bisection
    # does not. Its change is therefore the square root of the bracket's width, so that the bracket
    # must shrink to the square of the tolerance.
    change = xp.where(
        is_within_noise, 0, xp.where(takes_newton, xp.abs(x - state.x), xp.sqrt(high - low))
    )
    return _Polish(low, high, state.low_value, x, slope, change, state.steps + 1)
