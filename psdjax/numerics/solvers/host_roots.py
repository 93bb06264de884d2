"""The root search of `roots.py`, run as a loop on the host over NumPy arrays.

It is for a function that is costly to compile, and has been compiled already for other work. The
search then adds no program of its own, and each round asks only for the problems that are still
unsettled. Its roots have no derivatives.
"""

from collections.abc import Callable
from typing import Any

import numpy as np

from psdjax.numerics.arrays.conversion import select
from psdjax.numerics.solvers.root_search import Root, Search

_STEPS_FROM_A_GUESS = 15  # The secant method takes half as many steps again as Newton's.


def find_roots_on_host(
    fn: Callable[[np.ndarray], np.ndarray],
    span: Callable[[np.ndarray], np.ndarray],
    *,
    cells: int,
    skip: np.ndarray,
    guess: np.ndarray,
    counts: Any = False,
    noise: float = 0.0,
) -> Root:
    """Return the lowest root of each of many functions. The options are those of `find_root`.

    The scan needs the slope at each point, and takes it from a second, bumped point close by. Once
    a root is bracketed, the secant through the last two points serves as well and costs nothing.

    So `fn` is given an array with a column for each problem and two rows: the points, and the
    bumped points. Where an entry is NaN its result is not read, and so should not be worked out.
    """
    epsilon = float(np.finfo(guess.dtype).eps)
    # A secant step raises the error to the power 1.6, where a Newton step squares it. So the last
    # step must be below about epsilon to the power 1/1.6, for a root that is accurate to rounding.
    search = Search(cells, max(noise, 8 * epsilon), tolerance=4 * epsilon**0.62)
    bump = epsilon**0.25
    state = search.start(
        skip, np.broadcast_to(counts, skip.shape), guess * cells, _STEPS_FROM_A_GUESS
    )
    last_point, last_value, slope = np.full((3, *skip.shape), np.nan, guess.dtype)

    with np.errstate(all="ignore"):  # A problem that fails gives NaN in silence, as on a device.
        while (is_unfinished := search.is_unfinished(state)).any():
            point = np.where(is_unfinished, search.trial(state), np.nan)
            needs_bump = np.isnan(last_point)
            value, bumped = fn(
                span(np.stack([point, np.where(needs_bump, point + bump, np.nan)]) / cells)
            )
            rise = np.where(needs_bump, bumped - value, value - last_value)
            run = np.where(needs_bump, bump, point - last_point)
            # A rise that is no larger than rounding says nothing about the slope. After a bump the
            # function is then taken to be flat, and after a secant the slope is left as it was.
            is_rounding = abs(rise) < np.where(needs_bump, 16, 64) * epsilon
            slope = np.where(is_rounding, np.where(needs_bump, 0, slope), rise / run).astype(
                guess.dtype
            )
            # While a problem is being scanned its last point is forgotten, so it is bumped again.
            last_point, last_value = np.where(search.is_scanning(state), np.nan, point), value
            state = select(is_unfinished, search.advance(state, value, slope), state)
            # From a guess the function should rise to a root within the range. Where its tangent
            # says otherwise the search gives up, since the caller's own scan will settle the matter
            # sooner than bisection would.
            is_bad_guess = (slope < 0) | (point - value / slope > cells)
            state = search.give_up(state, is_unfinished & ~np.isnan(guess) & is_bad_guess)
        status, point = search.outcome(state, skip)
        return Root(status, span(point / cells))


def repeat_on_host(
    step: Callable[[Any, Any], Any], state: Any, rows: np.ndarray, needed: Any
) -> Any:
    """Apply `step(state, row)` for each row in turn, and return the last state.

    If `needed` is false for every problem, no step is taken.
    """
    with np.errstate(all="ignore"):
        for row in rows if np.any(needed) else ():
            state = step(state, row)
    return state
