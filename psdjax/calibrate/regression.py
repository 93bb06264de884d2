"""Nonlinear least squares in which each observation depends on only a few of the parameters.

The parameters are of a few kinds, such as volatility and recovery. Each kind has a parameter for
each group of observations, and each observation depends on one parameter of each kind.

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
"""A function from the parameters to the residuals and their slopes.

The slopes have a row for each observation and a column for each kind of parameter.
"""

_MOST_STEPS = 300
_TOLERANCE = 1e-9  # The search ends once no parameter moves by more than this share of its range.
# A parameter has no effect if, over its whole range, it would change the residuals by less than
# this.
_FLAT = 1e-7
_SINGULAR = 1e-10  # An eigenvalue of the scaled Hessian counts as zero if it is below this.


class Regression(NamedTuple):
    """A least-squares problem, with bounds on its parameters."""

    model: Model
    places: np.ndarray  # For each observation and each kind, the index of its parameter.
    low: np.ndarray  # `low` and `high` are the bounds of each parameter.
    high: np.ndarray
    huber: float | None  # The residual beyond which the loss is linear, or None for plain squares.

    def losses(self, residuals: np.ndarray) -> np.ndarray:
        """Return each observation's loss: half its squared residual, or else Huber's loss."""
        by_observation = (
            optax.losses.l2_loss(residuals) if self.huber is None else _huber(residuals, self.huber)
        )
        return np.asarray(by_observation)

    def scores(self, residuals: np.ndarray) -> np.ndarray:
        """Return the slope of each observation's loss in its residual."""
        return residuals if self.huber is None else np.clip(residuals, -self.huber, self.huber)

    def sum_by_parameter(self, by_entry: np.ndarray) -> np.ndarray:
        """Add up an array that is shaped like `places` into one total for each parameter."""
        return np.bincount(self.places.ravel(), by_entry.ravel(), len(self.low))

    def gram(self, slopes: np.ndarray, weights: np.ndarray) -> np.ndarray:
        """Return Jᵀ diag(weights) J, where J is the sparse Jacobian whose entries are `slopes`."""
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

    def is_held_by_bound(self, x: np.ndarray, gradient: np.ndarray) -> np.ndarray:
        """Return whether each parameter is on a bound, past which the loss would fall."""
        return ((x <= self.low) & (gradient > 0)) | ((x >= self.high) & (gradient < 0))


@jax.jit
def _huber(residuals: ArrayLike, scale: ArrayLike) -> jax.Array:
    return optax.losses.huber_loss(residuals, delta=scale)


class Minimum(NamedTuple):
    """The parameters `x` at which a search ended, with the residuals and their slopes there."""

    x: np.ndarray
    residuals: np.ndarray
    slopes: np.ndarray
    steps: int
    converged: bool


def minimise(problem: Regression, start: np.ndarray) -> Minimum:
    """Minimise the total loss within the bounds, by the Levenberg-Marquardt method.

    A step that lowers the loss is taken, and the damping then falls tenfold. Any other step is
    refused, and the damping rises tenfold.
    """
    x, (residuals, slopes), damping = start, problem.model(start), 1e-3
    loss, widths = problem.losses(residuals).sum(), problem.high - problem.low
    if not np.isfinite(loss):
        return Minimum(x, residuals, slopes, 0, False)
    for steps in range(1, _MOST_STEPS + 1):
        scores = problem.scores(residuals)
        # Huber's loss is handled by reweighting: a residual past the limit gets a weight below 1.
        weights = np.divide(scores, residuals, out=np.ones_like(scores), where=residuals != 0)
        gradient, hessian = (
            problem.sum_by_parameter(slopes * scores[:, None]),
            problem.gram(slopes, weights),
        )
        free = ~problem.is_held_by_bound(x, gradient) & _has_effect(problem, slopes)
        system, step = hessian[np.ix_(free, free)], np.zeros_like(x)
        # Marquardt's damping is in proportion to the Hessian's diagonal. A term in units of each
        # parameter's range is added, so that a parameter with little effect does not jump far.
        scale = np.diag(system) + 1e-3 * 2 * loss / len(residuals) / widths[free] ** 2
        step[free] = -np.linalg.solve(system + np.diag(damping * scale), gradient[free])
        trial = np.asarray(optax.projections.projection_box(x + step, problem.low, problem.high))
        if (abs(trial - x) <= _TOLERANCE * widths).all():
            return Minimum(x, residuals, slopes, steps, True)

        at_trial = problem.model(trial)
        trial_loss = problem.losses(at_trial[0]).sum()
        if not trial_loss < loss:
            damping *= 10
            continue
        settled = loss - trial_loss <= 1e-13 * loss
        x, (residuals, slopes), loss, damping = (
            trial,
            at_trial,
            trial_loss,
            max(damping / 10, 1e-10),
        )
        if settled:
            return Minimum(x, residuals, slopes, steps, True)
    return Minimum(x, residuals, slopes, _MOST_STEPS, False)


def _has_effect(problem: Regression, slopes: np.ndarray) -> np.ndarray:
    """Return whether each parameter has any effect on the residuals."""
    return np.sqrt(problem.sum_by_parameter(slopes**2)) * (problem.high - problem.low) > _FLAT


class Precision(NamedTuple):
    """How well the data determine each parameter."""

    errors: np.ndarray  # The standard errors, with NaN where there is none.
    at_bound: np.ndarray  # Whether a bound holds the parameter back.
    identified: np.ndarray  # Whether it has an effect that the other parameters cannot undo.


def precision(problem: Regression, minimum: Minimum) -> Precision:
    """Return each parameter's standard error, and whether it is at a bound or is identified.

    The errors come from the sandwich estimator, which combines the Gauss-Newton Hessian with each
    observation's own squared residual, adjusted for its statistical leverage. That holds for noise
    of unequal size, for any weights, and under Huber's loss.
    """
    slopes, scores = minimum.slopes, problem.scores(minimum.residuals)
    at_bound = problem.is_held_by_bound(
        minimum.x, problem.sum_by_parameter(slopes * scores[:, None])
    )
    # A loss has a curvature of 1 where it is quadratic, and of 0 where it is linear.
    loss_curvatures = (scores == minimum.residuals).astype(float)
    hessian, has_effect = (
        problem.gram(slopes, loss_curvatures),
        _has_effect(problem, slopes * loss_curvatures[:, None]),
    )
    free = has_effect & ~at_bound
    # The Hessian is scaled to a unit diagonal, and then inverted in the directions that are not
    # singular. A parameter that has a part in a singular direction is not identified.
    scale = np.where(free, 1 / np.sqrt(np.where(free, np.diag(hessian), 1)), 0)
    eigenvalues, directions = np.linalg.eigh(hessian * np.outer(scale, scale))
    is_nonzero = eigenvalues > _SINGULAR
    inverse = (
        (directions[:, is_nonzero] / eigenvalues[is_nonzero])
        @ directions[:, is_nonzero].T
        * np.outer(scale, scale)
    )
    identified = (at_bound & _has_effect(problem, slopes)) | (
        (directions[:, ~is_nonzero] ** 2).sum(1) < 1e-6
    )

    inverse_by_observation = inverse[problem.places[:, :, None], problem.places[:, None, :]]
    one_less_leverage = 1 - loss_curvatures * np.einsum(
        "nj,njk,nk->n", slopes, inverse_by_observation, slopes
    )
    # An observation with a leverage of 1 is fitted exactly, whatever its value. Its residual says
    # nothing about its noise, so a parameter that depends on it gets no standard error.
    exact = one_less_leverage < 1e-8
    noise = problem.gram(
        slopes, np.where(exact, 0, scores**2 / np.where(exact, 1, one_less_leverage))
    )
    errors = np.sqrt(np.maximum(np.einsum("ij,ji->i", inverse @ noise, inverse), 0))
    variance_from_exact = np.einsum(
        "ij,ji->i", inverse @ problem.gram(slopes, exact * 1.0), inverse
    )
    has_error = free & identified & (variance_from_exact <= 1e-6 * np.diag(inverse))
    return Precision(np.where(has_error, errors, np.nan), at_bound, identified)
