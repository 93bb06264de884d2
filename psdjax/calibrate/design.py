"""Design the pricing grid that keeps a loan nearest par as its borrower's ratio moves.

The loan is repriced at a set of ratios that the borrower may have at a horizon. L-BFGS chooses the
thresholds and margins that minimise the mean square of those prices' distances from today's price.
The unknowns are transformed so that any values of them give a valid grid, and so the search needs
no constraints. The grid is then rounded to the steps in which the market quotes.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import lax
from jaxtyping import Array, Float

from psdjax import loans
from psdjax._status import Result, Status, first_failure, first_status
from psdjax.calibrate.terms import clean_price
from psdjax.loans import AbstractBorrower, Grid, Loan
from psdjax.loans.borrowers.abstract import first_barrier
from psdjax.loans.engines.choice import AnyLoan, Inputs
from psdjax.loans.market.units import PAR
from psdjax.numerics.arrays.conversion import Numbers
from psdjax.numerics.arrays.declarations import FINITE, POSITIVE, checked, replaced
from psdjax.numerics.runtime.derivatives import without_derivative
from psdjax.numerics.solvers.batches import solve_each

_SCENARIOS = 24  # The number of ratios at which the loan is repriced.
_REACH = 3.5  # Those ratios reach this many standard deviations from the mean at the horizon.
# The step in margin of the evenly spaced grid with which a design is compared.
_LADDER_STEP = 0.0025
_MOST_STEPS = 200


class GridDesign(Result):
    """A designed pricing grid, and how near par it keeps the loan.

    A deviation is the root mean square of the price less today's, per 100, over the ratios that the
    borrower may have at the horizon.

    Attributes:
        grid: The grid, rounded to the market's steps.
        price: The clean price under `grid`. An upfront fee of 100 less this price makes up for the
            rounding.
        deviation: The deviation under `grid`.
        exact_grid: The grid before rounding, under which the loan is at par.
        exact_deviation: The deviation under `exact_grid`.
        fixed_deviation: The deviation under the fixed margin at which the loan is at par.
        ladder_deviation: The deviation under a grid with evenly spaced thresholds and steps of 25
            bp, whose margins also put the loan at par.
        status: A `Status` code.
    """

    grid: Grid
    price: Float[Array, "*batch"]
    deviation: Float[Array, "*batch"]
    exact_grid: Grid
    exact_deviation: Float[Array, "*batch"]
    fixed_deviation: Float[Array, "*batch"]
    ladder_deviation: Float[Array, "*batch"]


def design_grid(
    loan: AnyLoan,
    borrower: AbstractBorrower,
    rate: Numbers,
    *,
    levels: int = 5,
    max_step: Numbers = 0.005,
    horizon: Numbers = 1.0,
    margin_step: Numbers = 0.00125,
    threshold_step: Numbers = 0.25,
    as_leverage: bool = True,
    base_rate: Numbers = 0.0,
) -> GridDesign:
    """Choose thresholds and margins, so that the loan is at par today and stays nearest par.

    The loan is repriced, with its maturity held, at the ratios that a borrower which survives may
    have after `horizon` years. The search has four starts, and the result has no derivatives.

    Args:
        loan: The loan for which to design a grid. Its own grid plays no part.
        borrower: The borrower, as for `price`.
        rate: The risk-free rate, as for `price`.
        levels: How many tiers the grid has, from 2 to 16. A worse tier never has a lower margin.
        max_step: The most by which the margin may rise from one tier to the next, as a decimal.
        horizon: The time over which the borrower's ratio moves, in years.
        margin_step: Margins are rounded to multiples of this: 12.5 bp by default.
        threshold_step: Thresholds are rounded to multiples of this, and are at least this far from
            each other.
        as_leverage: Whether thresholds are quoted, and so rounded, as one over the ratio.
        base_rate: The part of the grid's rates that is not margin, and is not rounded.

    Returns:
        A `GridDesign`.

    Example:
        >>> design = psd.calibrate.design_grid(loan, borrower, 0.04, levels=3)
        >>> bool(design.deviation < design.fixed_deviation)
        True
    """
    if not isinstance(levels, int) or not 2 <= levels <= 16:
        raise ValueError(f"levels must be an integer from 2 to 16, not {levels!r}.")
    if getattr(loan, "current_rate", None) is not None:
        raise ValueError("A new grid sets today's margin. Leave current_rate as None.")
    sizes = {
        "max_step": max_step,
        "horizon": horizon,
        "margin_step": margin_step,
        "threshold_step": threshold_step,
    }
    options = {name: checked(x, name, POSITIVE) for name, x in sizes.items()}
    options["base_rate"] = checked(base_rate, "base_rate", FINITE)
    inputs = {"loan": loan, "borrower": borrower, "rate": Inputs.of(loan, borrower, rate).rate}
    return _design_grid(inputs | options, levels, bool(as_leverage))


@functools.partial(jax.jit, static_argnums=(1, 2))
def _design_grid(inputs: dict[str, Any], levels: int, as_leverage: bool) -> GridDesign:
    design = functools.partial(_design, levels, as_leverage)
    reason = "A designed grid is rounded, and has no derivatives."
    return without_derivative(lambda inputs: solve_each(design, **inputs), inputs, reason)


def _scenarios(
    loan: AnyLoan, borrower: AbstractBorrower, horizon: Array, worst: Array
) -> tuple[Array, Array]:
    """Return the ratios at which to reprice the loan, and the probability of each.

    The ratios are Gauss-Legendre nodes in the logarithm of the ratio, all above `worst`. The
    probabilities are for `horizon` years from now, among the borrowers that survive, and sum to 1.
    """
    (mean, deviation), floor = borrower.moments(horizon), jnp.log(worst / borrower.level)
    low = jnp.maximum(floor, mean - _REACH * deviation)
    high = jnp.maximum(mean, floor) + _REACH * deviation
    points, weights = (x.astype(horizon.dtype) for x in np.polynomial.legendre.leggauss(_SCENARIOS))
    moves = low + (high - low) * (points + 1) / 2
    shares, means, deviations = borrower.mixture(horizon)
    scores = (moves[None] - means[:, None]) / deviations[:, None]
    probabilities = weights * ((shares / deviations) @ jnp.exp(-0.5 * scores**2))
    # A continuous loan's covenant is tested all the time. So each ratio is weighted by the
    # probability that a Brownian bridge to it has stayed above `worst`.
    if isinstance(loan, Loan):
        probabilities *= -jnp.expm1(2 * floor * (moves - floor) / deviation**2)
    return borrower.level * jnp.exp(moves), probabilities / probabilities.sum()


class _ThresholdRange(NamedTuple):
    """The range in which thresholds may lie, in the units in which they are quoted."""

    best: Array  # The end of the range at which the borrower is strongest.
    worst: Array  # The other end, which is the covenant if the loan has one.
    gap: Array  # The least distance between two thresholds.

    def thresholds(self, shares: Array) -> Array:
        """Return thresholds that divide the spare room in the proportions `shares`.

        There is one share more than there are thresholds: one for each end of the range, and one
        for each space between two thresholds. The shares sum to 1.
        """
        count, sign = shares.size - 1, jnp.sign(self.worst - self.best)
        steps = self.gap * np.arange(count, dtype=shares.dtype)
        return self.best + sign * (steps + self.spare(count) * jnp.cumsum(shares)[:-1])

    def spare(self, count: int) -> Array:
        """Return the room that is left once `count` thresholds have each taken the least gap."""
        return jnp.abs(self.worst - self.best) - count * self.gap


def _design(
    levels: int,
    as_leverage: bool,
    loan: AnyLoan,
    borrower: AbstractBorrower,
    rate: Any,
    max_step: Array,
    horizon: Array,
    margin_step: Array,
    threshold_step: Array,
    base_rate: Array,
) -> GridDesign:
    """Design the grid for one loan."""
    mean, deviation = borrower.moments(horizon)
    worst = first_barrier(
        loan.covenant, borrower, borrower.level * jnp.exp(mean - _REACH * deviation)
    )
    ratios, probabilities = _scenarios(loan, borrower, horizon, worst)
    # This is a batch of borrowers: the first has today's ratio, and the rest have the scenarios'.
    borrowers = replaced(borrower, level=jnp.append(borrower.level, ratios))

    def quoted(x: Array) -> Array:
        """Convert a ratio to the units in which thresholds are quoted, or convert it back."""
        return 1 / x if as_leverage else x

    def loan_with(grid: Grid) -> AnyLoan:
        return replaced(loan, grid=grid)

    def grid_of(thresholds: Array, first_rate: Array, steps: Array) -> Grid:
        return Grid(quoted(thresholds), first_rate + jnp.append(0, jnp.cumsum(steps)))

    def price_and_deviation(grid: Grid) -> tuple[Array, Array]:
        prices = clean_price(loan_with(grid), borrowers, rate)
        return prices[0], jnp.sqrt(probabilities @ (prices[1:] - prices[0]) ** 2)

    def at_par(grid: Grid) -> tuple[Grid, Array]:
        """Return the grid with all its rates shifted to put the loan at par, and a status."""
        spread = loans.par_spread(loan_with(grid), borrower, rate)
        return Grid(grid.thresholds, grid.rates + spread.value), spread.status

    best = quoted(jnp.maximum(ratios[-1], borrower.level))
    room = _ThresholdRange(jnp.maximum(best, threshold_step), quoted(worst), threshold_step)
    even_thresholds, zero_steps = (
        room.thresholds(jnp.full(levels, 1 / levels, best.dtype)),
        jnp.zeros(levels - 1, best.dtype),
    )
    # Two grids serve as benchmarks, each at par: a fixed margin, and an evenly spaced ladder.
    benchmarks, statuses = jax.vmap(
        lambda step: at_par(grid_of(even_thresholds, base_rate, zero_steps + step))
    )(jnp.stack([0 * max_step, 0 * max_step + _LADDER_STEP]))
    fixed = jax.tree.map(lambda x: x[0], benchmarks)
    # An annuity is the rise in price for each unit that is added to all margins. There is one for
    # each of the borrowers.
    annuities = jax.jvp(
        lambda x: clean_price(loan_with(Grid(fixed.thresholds, fixed.rates + x)), borrowers, rate),
        (0 * max_step,),
        (1 + 0 * max_step,),
    )[1]

    def grid_at(x: Any) -> Grid:
        """Return the grid for the search's unknowns, which may take any values.

        The softmax keeps the thresholds in order and in range. The squared sine keeps each step in
        margin between 0 and `max_step`. The first tier's rate is measured from the fixed rate at
        par, in points of price.
        """
        steps = max_step * jnp.sin(x["steps"]) ** 2
        return grid_of(
            room.thresholds(jax.nn.softmax(x["shares"])),
            fixed.rates[0] + x["first"] / annuities[0],
            steps,
        )

    def loss(x: Any) -> Array:
        """Return the mean square deviation from par, plus a penalty for missing par today.

        The deviation is estimated as if one more shift of all margins had restored par today. The
        penalty is the square of the change in today's price that this shift would make.
        """
        gaps = clean_price(loan_with(grid_at(x)), borrowers, rate) - PAR
        return probabilities @ (gaps - gaps[0] * annuities / annuities[0])[1:] ** 2 + gaps[0] ** 2

    def descend(shares: Array) -> tuple[Any, Array]:
        return _minimise(
            loss, {"shares": shares, "steps": zero_steps + np.pi / 4, "first": 0 * best}
        )

    solutions, losses = lax.map(descend, _starts(levels).astype(best.dtype))
    exact, status = at_par(grid_at(jax.tree.map(lambda x: x[jnp.nanargmin(losses)], solutions)))

    # Round the thresholds and the steps, restore par, and then round the first tier's margin. The
    # 1e-9 keeps floating-point error from moving a number that lies exactly on a boundary.
    thresholds = threshold_step * jnp.floor(quoted(exact.thresholds) / threshold_step + 0.5 + 1e-9)
    most_multiples = jnp.floor(max_step / margin_step + 1e-9)
    steps = margin_step * jnp.minimum(
        jnp.round(jnp.diff(exact.rates) / margin_step), most_multiples
    )
    rounded_at_par, rounded_status = at_par(grid_of(thresholds, base_rate, steps))
    first_rate = base_rate + margin_step * jnp.round(
        (rounded_at_par.rates[0] - base_rate) / margin_step
    )
    grid = grid_of(thresholds, first_rate, steps)

    candidates = jax.tree.map(lambda a, b, both: jnp.vstack([a, b, both]), grid, exact, benchmarks)
    prices, deviations = jax.vmap(price_and_deviation)(candidates)
    has_no_room = (room.spare(levels - 1) < 0) | ((room.best >= room.worst) == as_leverage)
    status = first_failure(
        *statuses, first_status({Status.NO_ROOM: has_no_room}), status, rounded_status
    )
    return GridDesign(
        status, grid, prices[0], deviations[0], exact, deviations[1], deviations[2], deviations[3]
    )


def _starts(levels: int) -> np.ndarray:
    """Return the search's four starts, as logarithms of the shares that place the thresholds.

    The first start spreads the thresholds evenly, and the others bunch them in three places.
    Several are needed because, if a threshold starts far from where it is wanted, its step in
    margin shrinks to zero, and its position then has no gradient.
    """
    bunched = ([place, *[0.1 / levels] * (levels - 2), 1 - place] for place in (0.25, 0.5, 0.8))
    return np.log([[1.0] * levels, *bunched])


def _minimise(loss: Callable[[Any], Array], start: Any) -> tuple[Any, Array]:
    """Minimise `loss` by L-BFGS, and return the point reached and the loss there.

    The search stops once ten steps in a row have gained next to nothing.
    """
    solver = optax.lbfgs(linesearch=optax.scale_by_backtracking_linesearch(20, store_grad=True))

    def step(state: tuple[Any, Any, Array, Array]) -> tuple[Any, Any, Array, Array]:
        x, solver_state, idle_steps, count = state
        value, gradient = optax.value_and_grad_from_state(loss)(x, state=solver_state)
        updates, solver_state = solver.update(
            gradient, solver_state, x, value=value, grad=gradient, value_fn=loss
        )
        gain = value - optax.tree.get(solver_state, "value")
        moved = jax.tree.map(lambda x, change: jnp.where(gain >= 0, x + change, x), x, updates)
        return moved, solver_state, jnp.where(gain > 1e-9 * value, 0, idle_steps + 1), count + 1

    with jax.numpy_dtype_promotion("standard"):  # optax mixes integer counts and floats.
        initial = start, solver.init(start), jnp.int32(0), jnp.int32(0)
        x, solver_state, *_ = lax.while_loop(
            lambda state: (state[2] < 10) & (state[3] < _MOST_STEPS), step, initial
        )
    return x, optax.tree.get(solver_state, "value")
