"""Simulate the firm under the contract, and what each security receives along each path."""

import functools
import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, PRNGKeyArray

from psdjax._status import Result
from psdjax.agency.contract import Contract, check_contract, promise_at, regions_of
from psdjax.agency.security_values import Holders, check_ranking, coupons, recoveries
from psdjax.agency.structure import Kind, structure_of
from psdjax.numerics.arrays.conversion import Numbers, as_floats, select
from psdjax.numerics.runtime.derivatives import without_derivative
from psdjax.numerics.solvers.batches import solve_each

# These limit the time steps on one path, and the points that are kept over all paths.
_MOST_STEPS = 10**7
_MOST_VALUES = 10**8


class Paths(Result):
    """Simulated lives of a firm under one manager. A path stands still once it has ended.

    Attributes:
        times: The times at which the paths are recorded, in years from 0.
        promise: The manager's promised value at each time. It ends at the outside option.
        balance: The draw on the credit line. It ends at what was then owed.
        dividends: The dividends paid so far, on all shares.
        end: When the path ended; infinity if it has not.
        liquidated: Whether it ended in liquidation.
        reorganised: Whether it ended in reorganisation.
        payoffs: For each security, the present value of what it has received on the path. Over
            enough years, the mean is its value.
        status: A `Status` code.
    """

    times: Float[Array, "*batch times"]
    promise: Float[Array, "*batch paths times"]
    balance: Float[Array, "*batch paths times"]
    dividends: Float[Array, "*batch paths times"]
    end: Float[Array, "*batch paths"]
    liquidated: Bool[Array, "*batch paths"]
    reorganised: Bool[Array, "*batch paths"]
    payoffs: dict[str, Float[Array, "*batch paths"]]


class _Plan(NamedTuple):
    """The settings of a simulation that are fixed when it is compiled."""

    years: float
    paths: int
    records: int
    steps: int  # the number of time steps between two records
    kind: Kind
    pari_passu: bool


class _State(NamedTuple):
    """The state of one path after a time step."""

    promise: Array  # once the path has ended, this is the promise just before dismissal
    dividends: Array  # the dividends paid so far
    end: Array  # the time at which the path ended; infinity if it has not
    liquidated: Array
    payoffs: Holders  # the present value of what each security has received so far


def simulate(
    contract: Contract,
    key: PRNGKeyArray,
    *,
    years: float | int,
    paths: int = 1,
    balance: Numbers | None = None,
    steps_per_year: int = 250,
    records: int | None = None,
    kind: Kind = "contingent",
    pari_passu: bool = False,
) -> Paths:
    """Simulate the firm. Every contract of a batch meets the same shocks.

    Both boundaries are watched between steps too, by Brownian bridge. What bias is left is of the
    order of a step, which should be short beside 1 / `search_rate`. Paths have no derivatives.

    Args:
        contract: The result of `solve`.
        key: A random key, from `jax.random.key(seed)`.
        years: How long to simulate.
        paths: The number of paths.
        balance: The draw at the start. By default, the initial one.
        steps_per_year: The least number of steps a year.
        records: How many evenly spaced times to keep after 0. By default, every step is kept.
        kind: The capital structure, as for `securities`.
        pari_passu: Whether long-term and contingent debt rank equally, as for `securities`.

    Returns:
        `Paths`.

    Example:
        >>> psd.agency.simulate(contract, jax.random.key(0), years=1, paths=3).promise.shape
        (3, 251)
    """
    check_contract(contract)
    check_ranking(kind, pari_passu)
    counts = {"paths": paths, "steps_per_year": steps_per_year, "records": records}
    for name, count in counts.items():
        if count is not None and not (isinstance(count, int) and count > 0):
            raise ValueError(f"{name} must be a positive integer, not {count!r}.")
    if not 0 < years * steps_per_year <= _MOST_STEPS:
        raise ValueError(f"years must be positive, and take at most {_MOST_STEPS:,} steps.")
    steps = math.ceil(years * steps_per_year)
    records = records or steps
    if paths * records * contract.status.size > _MOST_VALUES:
        raise ValueError(f"That would keep over {_MOST_VALUES:,} points. Ask for fewer records.")
    plan = _Plan(float(years), paths, records, math.ceil(steps / records), kind, pari_passu)
    return _simulate(
        contract, key, None if balance is None else as_floats(balance, "balance"), plan
    )


@functools.partial(jax.jit, static_argnums=3)
def _simulate(contract: Contract, key: Array, balance: Array | None, plan: _Plan) -> Paths:
    def simulate_one(contract: Contract, balance: Array | None) -> Paths:
        promise, status = promise_at(contract, balance)
        keys = jax.random.split(key, plan.paths)
        histories = jax.vmap(lambda key: _one_path(contract, promise, key, plan))(keys)
        times = jnp.linspace(0, plan.years, plan.records + 1)
        return Paths(status, times, *histories)

    return without_derivative(
        lambda inputs: solve_each(simulate_one, **inputs),
        {"contract": contract, "balance": balance},
        "Simulated paths have no derivatives, since a path's ending jumps. Differentiate "
        "agency.securities or agency.probabilities instead.",
    )


def _one_path(contract: Contract, start: Array, key: Array, plan: _Plan) -> tuple[Any, ...]:
    """Simulate one path from the promise `start`. Return the fields of `Paths` after `times`."""
    model, regions = contract.model, regions_of(contract)
    structure, floor = structure_of(contract, plan.kind), model.outside_option
    dt = plan.years / (plan.records * plan.steps)
    variance = model.noise**2 * dt

    def advance(state: _State, step: Array) -> tuple[_State, None]:
        """Take one time step. A path that has ended stays as it is."""
        normal, uniforms = jax.random.split(jax.random.fold_in(key, step))
        shock = math.sqrt(dt) * jax.random.normal(normal, (), start.dtype)
        # Three exponential draws decide the step's highest point, its lowest point, and whether a
        # reorganisation arrives in it.
        peak, dip, arrival = -jnp.log1p(-jax.random.uniform(uniforms, (3,), start.dtype))
        promise, hazard = state.promise, regions.hazard(state.promise)
        move = regions.drift(promise) * dt + model.noise * shock
        # These are the extremes of a Brownian bridge over the step. The manager is paid whatever
        # rises above the payout boundary, and the firm is liquidated if it touches the floor.
        highest = promise + (move + jnp.sqrt(move**2 + 2 * variance * peak)) / 2
        lowest = promise + (move - jnp.sqrt(move**2 + 2 * variance * dip)) / 2
        paid = jnp.maximum(highest - regions.payout, 0)
        liquidated = lowest <= floor
        ends = liquidated | (arrival < hazard * dt)
        next_promise = jnp.where(liquidated, floor, jnp.maximum(promise + move - paid, floor))

        dividend = paid / model.diversion
        flows = jax.tree.map(lambda x: x * dt, coupons(structure, contract, hazard > 0))
        # The surprise in the cash flow is drawn from the credit line, or repays it.
        surprise = model.volatility * shock
        flows = flows._replace(credit_line=flows.credit_line + surprise - dividend, equity=dividend)
        firm_value = jnp.where(liquidated, model.liquidation, contract.monitoring_value)
        recovered = recoveries(
            structure, firm_value, regions.balance(next_promise), plan.pari_passu
        )
        time = (step.astype(start.dtype) + 1) * dt
        # Flows are discounted from the middle of the step, and recoveries from its end.
        discount_at_middle, discount_at_end = (
            jnp.exp(-model.rate * (time - dt / 2)),
            jnp.exp(-model.rate * time),
        )
        payoffs = jax.tree.map(
            lambda total, flow, last: (
                total + discount_at_middle * flow + jnp.where(ends, discount_at_end * last, 0)
            ),
            *(state.payoffs, flows, recovered),
        )
        next_state = _State(
            next_promise,
            state.dividends + dividend,
            jnp.where(ends, time, jnp.inf),
            liquidated,
            payoffs,
        )
        return select(jnp.isfinite(state.end), state, next_state), None

    def record(state: _State) -> tuple[Array, Array, Array]:
        promise = jnp.where(jnp.isfinite(state.end), floor, state.promise)
        return promise, regions.balance(state.promise), state.dividends

    def advance_to_record(state: _State, index: Array) -> tuple[_State, tuple[Array, Array, Array]]:
        """Take the steps up to the next recorded time, and record the state there."""
        state = lax.scan(advance, state, index * plan.steps + jnp.arange(plan.steps))[0]
        return state, record(state)

    zero = jnp.zeros_like(start)
    first = _State(start, zero, zero + jnp.inf, jnp.array(False), Holders(*[zero] * 5))
    last, records = lax.scan(advance_to_record, first, jnp.arange(plan.records))
    history = jax.tree.map(jnp.append, record(first), records)
    reorganised = jnp.isfinite(last.end) & ~last.liquidated
    return *history, last.end, last.liquidated, reorganised, last.payoffs._asdict()
