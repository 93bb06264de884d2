"""The grid that keeps a loan nearest par as its borrower's ratio moves."""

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

_SCENARIOS = 24
_REACH = 3.5  # standard deviations at the horizon
_LADDER = 0.0025
_MOST_STEPS = 200


class GridDesign(Result):
    """A grid, and how near par it keeps the loan.

    A deviation is the root mean square of the price less today's, per 100, over the ratios that the
    borrower may have at the horizon.

    Attributes:
        grid: In market steps.
        price: The clean price under it. An upfront fee of 100 less this makes up for the rounding.
        deviation: Under it.
        exact_grid: Before rounding. Under it the loan is at par.
        exact_deviation: Under that.
        fixed_deviation: Under the fixed margin at which the loan is at par.
        ladder_deviation: Under evenly spaced thresholds and steps of 25 bp, likewise at par.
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
        loan: Its own grid plays no part.
        borrower: As for `price`.
        rate: Likewise.
        levels: How many tiers the grid has, from 2 to 16. A worse one never has a lower margin.
        max_step: The most by which the margin may rise from one tier to the next.
        horizon: In years.
        margin_step: Margins are rounded to multiples of this: 12.5 bp by default.
        threshold_step: Thresholds likewise. They are at least this far from each other.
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
    """Ratios above the worst, and their chances among the borrowers that survive."""
    (mean, deviation), floor = borrower.moments(horizon), jnp.log(worst / borrower.level)
    low = jnp.maximum(floor, mean - _REACH * deviation)
    high = jnp.maximum(mean, floor) + _REACH * deviation
    points, sizes = (x.astype(horizon.dtype) for x in np.polynomial.legendre.leggauss(_SCENARIOS))
    moves = low + (high - low) * (points + 1) / 2
    shares, means, deviations = borrower.mixture(horizon)
    scores = (moves[None] - means[:, None]) / deviations[:, None]
    chances = sizes * ((shares / deviations) @ jnp.exp(-0.5 * scores**2))
    if isinstance(loan, Loan):  # by Brownian bridge
        chances *= -jnp.expm1(2 * floor * (moves - floor) / deviation**2)
    return borrower.level * jnp.exp(moves), chances / chances.sum()


class _Room(NamedTuple):
    """Where thresholds may lie, as they are quoted, from the best side to the covenant's."""

    best: Array
    worst: Array
    gap: Array

    def spread(self, shares: Array) -> Array:
        """Thresholds that leave these shares of the spare room between them and at both ends."""
        count, sign = shares.size - 1, jnp.sign(self.worst - self.best)
        steps = self.gap * np.arange(count, dtype=shares.dtype)
        return self.best + sign * (steps + self.spare(count) * jnp.cumsum(shares)[:-1])

    def spare(self, count: int) -> Array:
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
    mean, deviation = borrower.moments(horizon)
    worst = first_barrier(
        loan.covenant, borrower, borrower.level * jnp.exp(mean - _REACH * deviation)
    )
    ratios, chances = _scenarios(loan, borrower, horizon, worst)
    tested = replaced(borrower, level=jnp.append(borrower.level, ratios))

    def quoted(x: Array) -> Array:
        return 1 / x if as_leverage else x

    def under(grid: Grid) -> AnyLoan:
        return replaced(loan, grid=grid)

    def grid_of(thresholds: Array, first: Array, steps: Array) -> Grid:
        return Grid(quoted(thresholds), first + jnp.append(0, jnp.cumsum(steps)))

    def judged(grid: Grid) -> tuple[Array, Array]:
        prices = clean_price(under(grid), tested, rate)
        return prices[0], jnp.sqrt(chances @ (prices[1:] - prices[0]) ** 2)

    def at_par(grid: Grid) -> tuple[Grid, Array]:
        spread = loans.par_spread(under(grid), borrower, rate)
        return Grid(grid.thresholds, grid.rates + spread.value), spread.status

    best = quoted(jnp.maximum(ratios[-1], borrower.level))
    room = _Room(jnp.maximum(best, threshold_step), quoted(worst), threshold_step)
    even, flat = (
        room.spread(jnp.full(levels, 1 / levels, best.dtype)),
        jnp.zeros(levels - 1, best.dtype),
    )
    rivals, statuses = jax.vmap(lambda step: at_par(grid_of(even, base_rate, flat + step)))(
        jnp.stack([0 * max_step, 0 * max_step + _LADDER])
    )
    fixed = jax.tree.map(lambda x: x[0], rivals)
    annuities = jax.jvp(
        lambda x: clean_price(under(Grid(fixed.thresholds, fixed.rates + x)), tested, rate),
        (0 * max_step,),
        (1 + 0 * max_step,),
    )[1]

    def grid_at(x: Any) -> Grid:
        steps = max_step * jnp.sin(x["steps"]) ** 2
        return grid_of(
            room.spread(jax.nn.softmax(x["shares"])),
            fixed.rates[0] + x["first"] / annuities[0],
            steps,
        )

    def loss(x: Any) -> Array:
        """As if one more shift of all margins had restored par; and the size of that shift."""
        gaps = clean_price(under(grid_at(x)), tested, rate) - PAR
        return chances @ (gaps - gaps[0] * annuities / annuities[0])[1:] ** 2 + gaps[0] ** 2

    def descend(shares: Array) -> tuple[Any, Array]:
        return _minimise(loss, {"shares": shares, "steps": flat + np.pi / 4, "first": 0 * best})

    ends, losses = lax.map(descend, _starts(levels).astype(best.dtype))
    exact, status = at_par(grid_at(jax.tree.map(lambda x: x[jnp.nanargmin(losses)], ends)))

    thresholds = threshold_step * jnp.floor(quoted(exact.thresholds) / threshold_step + 0.5 + 1e-9)
    most = jnp.floor(max_step / margin_step + 1e-9)
    steps = margin_step * jnp.minimum(jnp.round(jnp.diff(exact.rates) / margin_step), most)
    levelled, again = at_par(grid_of(thresholds, base_rate, steps))
    first = base_rate + margin_step * jnp.round((levelled.rates[0] - base_rate) / margin_step)
    grid = grid_of(thresholds, first, steps)

    candidates = jax.tree.map(lambda a, b, both: jnp.vstack([a, b, both]), grid, exact, rivals)
    prices, deviations = jax.vmap(judged)(candidates)
    cramped = (room.spare(levels - 1) < 0) | ((room.best >= room.worst) == as_leverage)
    status = first_failure(*statuses, first_status({Status.NO_ROOM: cramped}), status, again)
    return GridDesign(
        status, grid, prices[0], deviations[0], exact, deviations[1], deviations[2], deviations[3]
    )


def _starts(levels: int) -> np.ndarray:
    """Thresholds spread evenly, and bunched in three places.

    One that starts far from where it is wanted loses its step, and with it its gradient.
    """
    bunched = ([place, *[0.1 / levels] * (levels - 2), 1 - place] for place in (0.25, 0.5, 0.8))
    return np.log([[1.0] * levels, *bunched])


def _minimise(loss: Callable[[Any], Array], start: Any) -> tuple[Any, Array]:
    """By L-BFGS, until ten steps running have gained next to nothing."""
    solver = optax.lbfgs(linesearch=optax.scale_by_backtracking_linesearch(20, store_grad=True))

    def step(state: tuple[Any, Any, Array, Array]) -> tuple[Any, Any, Array, Array]:
        x, memory, idle, count = state
        value, gradient = optax.value_and_grad_from_state(loss)(x, state=memory)
        updates, memory = solver.update(
            gradient, memory, x, value=value, grad=gradient, value_fn=loss
        )
        gain = value - optax.tree.get(memory, "value")
        moved = jax.tree.map(lambda x, change: jnp.where(gain >= 0, x + change, x), x, updates)
        return moved, memory, jnp.where(gain > 1e-9 * value, 0, idle + 1), count + 1

    with jax.numpy_dtype_promotion("standard"):  # optax mixes counts and floats
        first = start, solver.init(start), jnp.int32(0), jnp.int32(0)
        x, memory, *_ = lax.while_loop(
            lambda state: (state[2] < 10) & (state[3] < _MOST_STEPS), step, first
        )
    return x, optax.tree.get(memory, "value")
