"""Least squares in which each observation depends on one parameter of each of a few kinds.

The Jacobian then has a few entries a row, and the normal equations are sums by group. So
Levenberg-Marquardt needs one pass over the data a step, and fewer passes than optax's L-BFGS
(docs/reference/benchmarks.md). It also leaves the Hessian, from which the standard errors come.
"""

import itertools
from collections.abc import Callable
from typing import NamedTuple

import jax
import numpy as np
import optax
from jaxtyping import ArrayLike

Model = Callable[[np.ndarray], tuple[np.ndarray, np.ndarray]]
"""From the parameters to the residuals, and their derivatives: a column for each kind."""

_MOST_STEPS = 300
_TOLERANCE = 1e-9  # of a step, as a share of its parameter's range
_FLAT = 1e-7  # the change in a residual over a parameter's whole range, below which it has none
_SINGULAR = 1e-10


class Regression(NamedTuple):
    model: Model
    places: np.ndarray  # each observation's parameter of each kind
    low: np.ndarray
    high: np.ndarray
    huber: float | None  # the residual beyond which the loss is linear

    def losses(self, residuals: np.ndarray) -> np.ndarray:
        found = (
            optax.losses.l2_loss(residuals) if self.huber is None else _huber(residuals, self.huber)
        )
        return np.asarray(found)

    def pulls(self, residuals: np.ndarray) -> np.ndarray:
        """The slope of each loss."""
        return residuals if self.huber is None else np.clip(residuals, -self.huber, self.huber)

    def total(self, by_entry: np.ndarray) -> np.ndarray:
        return np.bincount(self.places.ravel(), by_entry.ravel(), len(self.low))

    def gram(self, slopes: np.ndarray, weights: np.ndarray) -> np.ndarray:
        """Jᵀ diag(weights) J."""
        size, kinds = len(self.low), range(self.places.shape[1])
        sums = (
            np.bincount(
                self.places[:, j] * size + self.places[:, k],
                weights * slopes[:, j] * slopes[:, k],
                size**2,
            )
            for j, k in itertools.product(kinds, kinds)
        )
        return np.reshape(sum(sums, np.zeros(size**2)), (size, size))

    def pressed(self, x: np.ndarray, gradient: np.ndarray) -> np.ndarray:
        """Which parameters a bound holds back."""
        return ((x <= self.low) & (gradient > 0)) | ((x >= self.high) & (gradient < 0))


@jax.jit
def _huber(residuals: ArrayLike, scale: ArrayLike) -> jax.Array:
    return optax.losses.huber_loss(residuals, delta=scale)


class Minimum(NamedTuple):
    x: np.ndarray
    residuals: np.ndarray
    slopes: np.ndarray
    steps: int
    converged: bool


def minimise(problem: Regression, start: np.ndarray) -> Minimum:
    x, (residuals, slopes), damping = start, problem.model(start), 1e-3
    loss, widths = problem.losses(residuals).sum(), problem.high - problem.low
    if not np.isfinite(loss):
        return Minimum(x, residuals, slopes, 0, False)
    for steps in range(1, _MOST_STEPS + 1):
        pulls = problem.pulls(residuals)
        weights = np.divide(pulls, residuals, out=np.ones_like(pulls), where=residuals != 0)
        gradient, hessian = problem.total(slopes * pulls[:, None]), problem.gram(slopes, weights)
        free = ~problem.pressed(x, gradient) & _matters(problem, slopes)
        system, step = hessian[np.ix_(free, free)], np.zeros_like(x)
        # Damping is in units of each range too, so that a weak parameter does not leap.
        scale = np.diag(system) + 1e-3 * 2 * loss / len(residuals) / widths[free] ** 2
        step[free] = -np.linalg.solve(system + np.diag(damping * scale), gradient[free])
        trial = np.asarray(optax.projections.projection_box(x + step, problem.low, problem.high))
        if (abs(trial - x) <= _TOLERANCE * widths).all():
            return Minimum(x, residuals, slopes, steps, True)

        found = problem.model(trial)
        new = problem.losses(found[0]).sum()
        if not new < loss:
            damping *= 10
            continue
        settled = loss - new <= 1e-13 * loss
        x, (residuals, slopes), loss, damping = trial, found, new, max(damping / 10, 1e-10)
        if settled:
            return Minimum(x, residuals, slopes, steps, True)
    return Minimum(x, residuals, slopes, _MOST_STEPS, False)


def _matters(problem: Regression, slopes: np.ndarray) -> np.ndarray:
    return np.sqrt(problem.total(slopes**2)) * (problem.high - problem.low) > _FLAT


class Precision(NamedTuple):
    errors: np.ndarray  # NaN where there is none
    at_bound: np.ndarray
    identified: np.ndarray


def precision(problem: Regression, found: Minimum) -> Precision:
    """The sandwich of the Gauss-Newton Hessian and the residuals' own sizes, adjusted for leverage.

    It holds for noise of unequal size, for any weights, and under Huber's loss.
    """
    slopes, pulls = found.slopes, problem.pulls(found.residuals)
    at_bound = problem.pressed(found.x, problem.total(slopes * pulls[:, None]))
    curving = (pulls == found.residuals).astype(float)
    hessian, matters = problem.gram(slopes, curving), _matters(problem, slopes * curving[:, None])
    free = matters & ~at_bound
    scale = np.where(free, 1 / np.sqrt(np.where(free, np.diag(hessian), 1)), 0)
    sizes, directions = np.linalg.eigh(hessian * np.outer(scale, scale))
    firm = sizes > _SINGULAR
    inverse = (directions[:, firm] / sizes[firm]) @ directions[:, firm].T * np.outer(scale, scale)
    identified = (at_bound & _matters(problem, slopes)) | (
        (directions[:, ~firm] ** 2).sum(1) < 1e-6
    )

    between = inverse[problem.places[:, :, None], problem.places[:, None, :]]
    spare = 1 - curving * np.einsum("nj,njk,nk->n", slopes, between, slopes)
    exact = spare < 1e-8  # an observation that some parameter fits whatever it is
    noise = problem.gram(slopes, np.where(exact, 0, pulls**2 / np.where(exact, 1, spare)))
    errors = np.sqrt(np.maximum(np.einsum("ij,ji->i", inverse @ noise, inverse), 0))
    unknowable = np.einsum("ij,ji->i", inverse @ problem.gram(slopes, exact * 1.0), inverse)
    known = free & identified & (unknowable <= 1e-6 * np.diag(inverse))
    return Precision(np.where(known, errors, np.nan), at_bound, identified)
