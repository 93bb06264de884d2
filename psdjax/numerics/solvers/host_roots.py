"""The search of `roots.py`, as a loop on the host over NumPy arrays.

It is for a function that is costly to compile, and has been compiled already for other work. The
search then adds no program of its own, and each round asks only for the problems that are still
unsettled. Its roots have no derivatives.
"""

from collections.abc import Callable
from typing import Any

import numpy as np

from psdjax.numerics.arrays.conversion import select
from psdjax.numerics.solvers.root_search import Root, Search

_STEPS_FROM_A_GUESS = 15  # the secant method takes half as many steps again as Newton's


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
    """Do as `find_root` does, for many functions at once.

    `fn` is given an array of two rows, with a column for each problem. Where an entry is NaN its
    result is not read, and so should not be worked out.

    A march needs each point's slope, which comes from a second point close by. Once a root is
    bracketed, the secant through the last two points serves as well and costs nothing.
    """
    epsilon = float(np.finfo(guess.dtype).eps)
    # An error shrinks to the power 1.6 in a secant's step, and is squared in one of Newton's.
    search = Search(cells, max(noise, 8 * epsilon), tolerance=4 * epsilon**0.62)
    bump = epsilon**0.25
    state = search.start(
        skip, np.broadcast_to(counts, skip.shape), guess * cells, _STEPS_FROM_A_GUESS
    )
    last_point, last_value, slope = np.full((3, *skip.shape), np.nan, guess.dtype)

    with np.errstate(all="ignore"):  # as on a device, a problem that fails gives NaN
        while (is_open := search.is_unfinished(state)).any():
            point = np.where(is_open, search.trial(state), np.nan)
            needs_bump = np.isnan(last_point)
            value, bumped = fn(
                span(np.stack([point, np.where(needs_bump, point + bump, np.nan)]) / cells)
            )
            rise = np.where(needs_bump, bumped - value, value - last_value)
            run = np.where(needs_bump, bump, point - last_point)
            # A rise that is lost in rounding says nothing: a bump then shows a flat function, and
            # a secant leaves the slope as it was.
            is_lost = abs(rise) < np.where(needs_bump, 16, 64) * epsilon
            slope = np.where(is_lost, np.where(needs_bump, 0, slope), rise / run).astype(
                guess.dtype
            )
            last_point, last_value = np.where(search.is_scanning(state), np.nan, point), value
            state = select(is_open, search.advance(state, value, slope), state)
            # From a guess the function should rise to a root within the range. Where its tangent
            # says otherwise, the caller's march will settle it sooner than halving would.
            is_astray = (slope < 0) | (point - value / slope > cells)
            state = search.give_up(state, is_open & ~np.isnan(guess) & is_astray)
        status, point = search.outcome(state, skip)
        return Root(status, span(point / cells))


def repeat_on_host(
    step: Callable[[Any, Any], Any], state: Any, rows: np.ndarray, needed: Any
) -> Any:
    """Apply `step(state, row)` for each row in turn, unless no problem is `needed`."""
    with np.errstate(all="ignore"):
        for row in rows if np.any(needed) else ():
            state = step(state, row)
    return state
