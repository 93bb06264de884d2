"""Paths of the firm under the contract, and what each security receives along them."""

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

_MOST_STEPS = 10**7
_MOST_VALUES = 10**8


class Paths(Result):
    """Simulated lives of a firm under one manager. A path stands still once it has ended.

    Attributes:
        times: In years, from 0.
        promise: The manager's promised value at each time. It ends at the outside option.
        balance: The draw on the credit line. It ends at what was then owed.
        dividends: Paid so far, on all shares.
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
    years: float
    paths: int
    records: int
    steps: int  # between two records
    kind: Kind
    pari_passu: bool


class _State(NamedTuple):
    promise: Array  # as it stood just before the end
    dividends: Array
    end: Array
    liquidated: Array
    payoffs: Holders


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
        contract: From `solve`.
        key: From `jax.random.key(seed)`.
        years: How long to simulate.
        paths: How many.
        balance: The draw at the start. By default, the initial one.
        steps_per_year: The least number of steps a year.
        records: How many even times to keep after 0. By default, every step.
        kind: The capital structure, as for `securities`.
        pari_passu: Likewise.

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
    def one(contract: Contract, balance: Array | None) -> Paths:
        promise, status = promise_at(contract, balance)
        keys = jax.random.split(key, plan.paths)
        found = jax.vmap(lambda key: _one_path(contract, promise, key, plan))(keys)
        times = jnp.linspace(0, plan.years, plan.records + 1)
        return Paths(status, times, *found)

    return without_derivative(
        lambda inputs: solve_each(one, **inputs),
        {"contract": contract, "balance": balance},
        "Simulated paths have no derivatives, since a path's ending jumps. Differentiate "
        "agency.securities or agency.probabilities instead.",
    )


def _one_path(contract: Contract, start: Array, key: Array, plan: _Plan) -> tuple[Any, ...]:
    model, regions = contract.model, regions_of(contract)
    structure, floor = structure_of(contract, plan.kind), model.outside_option
    dt = plan.years / (plan.records * plan.steps)
    variance = model.noise**2 * dt

    def advance(state: _State, step: Array) -> tuple[_State, None]:
        normal, uniforms = jax.random.split(jax.random.fold_in(key, step))
        shock = math.sqrt(dt) * jax.random.normal(normal, (), start.dtype)
        peak, dip, arrival = -jnp.log1p(-jax.random.uniform(uniforms, (3,), start.dtype))
        promise, hazard = state.promise, regions.hazard(state.promise)
        move = regions.drift(promise) * dt + model.noise * shock
        highest = promise + (move + jnp.sqrt(move**2 + 2 * variance * peak)) / 2
        lowest = promise + (move - jnp.sqrt(move**2 + 2 * variance * dip)) / 2
        paid = jnp.maximum(highest - regions.payout, 0)
        liquidated = lowest <= floor
        ends = liquidated | (arrival < hazard * dt)
        after = jnp.where(liquidated, floor, jnp.maximum(promise + move - paid, floor))

        dividend = paid / model.diversion
        flows = jax.tree.map(lambda x: x * dt, coupons(structure, contract, hazard > 0))
        # The surprise in the cash flow is drawn from the credit line, or repays it.
        surprise = model.volatility * shock
        flows = flows._replace(credit_line=flows.credit_line + surprise - dividend, equity=dividend)
        firm = jnp.where(liquidated, model.liquidation, contract.monitoring_value)
        final = recoveries(structure, firm, regions.balance(after), plan.pari_passu)
        time = (step.astype(start.dtype) + 1) * dt
        middle, late = jnp.exp(-model.rate * (time - dt / 2)), jnp.exp(-model.rate * time)
        payoffs = jax.tree.map(
            lambda total, flow, last: total + middle * flow + jnp.where(ends, late * last, 0),
            *(state.payoffs, flows, final),
        )
        new = _State(
            after, state.dividends + dividend, jnp.where(ends, time, jnp.inf), liquidated, payoffs
        )
        return select(jnp.isfinite(state.end), state, new), None

    def record(state: _State) -> tuple[Array, Array, Array]:
        promise = jnp.where(jnp.isfinite(state.end), floor, state.promise)
        return promise, regions.balance(state.promise), state.dividends

    def stretch(state: _State, index: Array) -> tuple[_State, tuple[Array, Array, Array]]:
        state = lax.scan(advance, state, index * plan.steps + jnp.arange(plan.steps))[0]
        return state, record(state)

    zero = jnp.zeros_like(start)
    first = _State(start, zero, zero + jnp.inf, jnp.array(False), Holders(*[zero] * 5))
    last, kept = lax.scan(stretch, first, jnp.arange(plan.records))
    history = jax.tree.map(jnp.append, record(first), kept)
    reorganised = jnp.isfinite(last.end) & ~last.liquidated
    return *history, last.end, last.liquidated, reorganised, last.payoffs._asdict()
