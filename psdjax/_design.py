"""Design a contract: choose some of its terms to maximise an objective, under constraints.

The free terms are flattened into one vector, and each entry is scaled to run from 0 to 1 between
its bounds. `numerics/solvers/programmes.py` then searches that unit cube.
"""

import dataclasses
import functools
import math
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, Float, Int

from psdjax._batches import OWN_AXES, named_leaves
from psdjax._editing import argument_of, replace
from psdjax._status import Result, Status, first_failure, first_status
from psdjax.numerics.arrays.conversion import Numbers, as_floats
from psdjax.numerics.arrays.declarations import FINITE, NON_NEGATIVE, Checked, checked
from psdjax.numerics.solvers.batches import for_batches_of_any_size, solve_each
from psdjax.numerics.solvers.programmes import maximise
from psdjax.numerics.solvers.user_functions import fingerprint_of


class Goal(NamedTuple):
    """What an objective of `psd.design` returns, if the design has constraints.

    Attributes:
        value: The number to make as large as possible.
        equal_to_zero: A number, or a list of numbers or arrays, all of which must be zero.
        at_least_zero: A number, or a list of numbers or arrays, none of which may be negative.

    Example:
        >>> def firm_value_with_safe_debt(debt, firm):
        ...     claims = psd.perpetual.value(debt, firm, rate=0.06)
        ...     return psd.Goal(claims.firm, at_least_zero=0.01 - claims.credit_spread)
        >>> best = psd.design(firm_value_with_safe_debt, consol, firm, free={"coupon": (1, 10)})
        >>> print(f"{best.contract.coupon:.2f}")
        4.39
    """

    value: Any
    equal_to_zero: Any = ()
    at_least_zero: Any = ()


class Optimum(Result):
    """The best contract that `psd.design` found.

    Attributes:
        contract: The contract, with its free terms at their best.
        value: The value of the objective for that contract.
        terms: The free terms alone, by name.
        shadow_prices: For each constraint, with the equalities first: how much the objective would
            gain for each unit that was added to it. It is 0 for one that does not bind.
        iterations: How many contracts the search valued on its way there.
        status: A `Status` code. `NO_ROOT` means that no terms were found that meet the constraints.
    """

    contract: Any
    value: Float[Array, "*batch"]
    terms: dict[str, Array]
    shadow_prices: Float[Array, "*batch constraints"] = eqx.field(metadata={OWN_AXES: 1})
    iterations: Int[Array, "*batch"]

    def _columns(self) -> dict[str, Any]:
        return self.terms | super()._columns()


class _Limits(eqx.Module):
    """The bounds of all the free terms, flattened and joined into one vector for each side."""

    low: Array = eqx.field(metadata={OWN_AXES: 1})
    high: Array = eqx.field(metadata={OWN_AXES: 1})


@dataclasses.dataclass(frozen=True)
class _Task:
    """Everything about a design except its arrays. One program is compiled for each task."""

    objective: Callable[..., Any]
    fingerprint: tuple[Any, ...]  # This changes if a global that the objective reads has changed.
    names: tuple[str, ...]  # The names of the free terms.
    starts: int
    max_iterations: int


def design(
    objective: Callable[..., Any],
    contract: Any,
    *inputs: Any,
    free: Mapping[str, tuple[Numbers, Numbers]],
    starts: int = 1,
    max_iterations: int = 200,
) -> Optimum:
    """Choose the free terms of a contract, so that an objective is as large as it can be.

    The search climbs by gradient from the contract's own terms, and so finds a local maximum of an
    objective that is smooth there. Its results have exact derivatives in the inputs, the other
    terms and the bounds, for as long as the same constraints bind. The leading axes of all of those
    broadcast, and each element of that batch is designed apart.

    Args:
        objective: `objective(contract, *inputs)` for one contract. It returns a number, or a
            `Goal` with constraints. To minimise something, return its negative.
        contract: Any loan, bond, coupon or firm; or a dict of numbers, from which the objective
            builds what it needs. A list in such a dict is a batch, and not one term.
        inputs: Further firms, borrowers or numbers for the objective.
        free: For each term that may change, its lowest and highest value. A term is named as for
            `psd.replace`, or by its path, such as `"clauses[1].trigger"`. A contract's own list,
            such as a grid's `rates`, is free in all its entries.
        starts: How many searches to make. Those after the first start from points that are spread
            between the bounds, and the best result is kept.
        max_iterations: The most contracts that one search may value.

    Returns:
        An `Optimum`.

    Example:
        >>> def firm_value(debt, firm):
        ...     return psd.perpetual.value(debt, firm, rate=0.06, maturity=10.0).firm
        >>> best = psd.design(firm_value, consol, firm, free={"coupon": (1, 10)})
        >>> print(f"{best.contract.coupon:.2f} {best.value:.2f}")
        7.38 117.22
    """
    if not callable(objective):
        raise TypeError("design takes the objective first: a function of the contract and inputs.")
    if not isinstance(contract, Checked | dict):
        raise TypeError(f"design takes a contract or a dict of numbers, not {contract!r:.40}.")
    if not free:
        raise ValueError('free must name a term and its bounds, such as {"coupon": (1, 10)}.')
    if not (isinstance(starts, int) and starts >= 1):
        raise ValueError(f"starts must be a whole number of at least 1, not {starts!r}.")
    if isinstance(contract, dict):
        contract = {name: _converted(x, name) for name, x in contract.items()}
    inputs = tuple(_converted(x, f"Input {place}") for place, x in enumerate(inputs, 1))
    limits = _limits_of(contract, free)

    # The objective is traced for one element, only to take its fingerprint. Without that, compiled
    # code would go on using the old value of any global that the objective reads.
    one_element = [
        jax.ShapeDtypeStruct(x.shape[x.ndim - (own_axes or 0) :], x.dtype)
        for _, x, own_axes in named_leaves((contract, inputs))
    ]
    traced = jax.make_jaxpr(lambda one_contract, others: objective(one_contract, *others))(
        *jax.tree.unflatten(jax.tree.structure((contract, inputs)), one_element)
    )
    task = _Task(objective, fingerprint_of(traced), tuple(free), starts, max_iterations)
    optimum: Optimum = _compiled(task)(contract, inputs, limits)
    return optimum


def _converted(given: Any, name: str) -> Any:
    """Return a module, or a list of them, as it is, and anything else as an array."""
    parts = given if isinstance(given, list | tuple) else [given]
    return given if all(isinstance(x, eqx.Module) for x in parts) else as_floats(given, name)


def _paths(contract: Any) -> list[str]:
    """Return the path to each of a contract's arrays, as `free` may name it."""
    if isinstance(contract, dict):
        each = (named_leaves(contract[key], key) for key in sorted(contract))
        return [path for leaves in each for path, _, _ in leaves]
    return [path.removeprefix(".") for path, _, _ in named_leaves(contract)]


def _is_path(contract: Any, name: str) -> bool:
    """Return whether `name` is a path to an array, and not an argument that `replace` takes."""
    return isinstance(contract, dict) or not name.isidentifier()


def _term(contract: Any, name: str) -> Array:
    """Return the current value of a free term. Raise unless it is an array of floats."""
    if not _is_path(contract, name):
        term = argument_of(contract, name)
    elif name in (paths := _paths(contract)):
        term = jax.tree.leaves(contract)[paths.index(name)]
    else:
        raise TypeError(f"The contract has no {name}. It has {', '.join(paths)}.")
    if isinstance(term, eqx.Module):
        inner = ", ".join(x for x in _paths(contract) if x.startswith(f"{name}."))
        raise TypeError(f"{name} is not a number. Name one of its terms: {inner}.")
    if not eqx.is_inexact_array(term):
        raise TypeError(f"To be free, {name} must be given a number to start from.")
    return term


def _with_terms(contract: Any, terms: dict[str, Array]) -> Any:
    """Return the contract with new values for some terms, which are given by path or by name."""
    by_path = {name: x for name, x in terms.items() if _is_path(contract, name)}
    leaves = map(by_path.get, _paths(contract), jax.tree.leaves(contract))
    contract = jax.tree.unflatten(jax.tree.structure(contract), leaves)
    by_name = {name: x for name, x in terms.items() if name not in by_path}
    return replace(contract, **by_name) if by_name else contract


def _limits_of(contract: Any, free: Mapping[str, tuple[Numbers, Numbers]]) -> _Limits:
    """Check the bounds in `free`, and return them with one entry for each free number."""
    own_axes = {id(x): count or 0 for _, x, count in named_leaves(contract)}
    pairs = []
    for name, bounds in free.items():
        term = _term(contract, name)
        if not isinstance(bounds, list | tuple) or len(bounds) != 2:
            raise ValueError(f"{name} needs a pair of bounds, (low, high), not {bounds!r:.40}.")
        term_shape = term.shape[term.ndim - own_axes.get(id(term), 0) :]
        low, high = (checked(x, f"A bound of {name}", FINITE) for x in bounds)
        # A bound that is one number serves for every entry of a term that is a list.
        pair = jnp.stack(jnp.broadcast_arrays(low, high, jnp.zeros(term_shape, low.dtype))[:2], -1)
        NON_NEGATIVE.check(
            pair[..., 1] - pair[..., 0], f"The high bound of {name} less its low one"
        )
        pairs.append(
            pair.reshape(*pair.shape[: pair.ndim - len(term_shape) - 1], math.prod(term_shape), 2)
        )
    batch = np.broadcast_shapes(*(pair.shape[:-2] for pair in pairs))
    whole = jnp.concatenate([jnp.broadcast_to(x, batch + x.shape[-2:]) for x in pairs], -2)
    return _Limits(whole[..., 0], whole[..., 1])


@functools.lru_cache(maxsize=32)
def _compiled(task: _Task) -> Callable[..., Any]:
    """Return the compiled function that carries out a task for a batch of contracts."""

    def for_each(contract: Any, inputs: tuple[Any, ...], limits: _Limits) -> Optimum:
        solve = functools.partial(_design_one, task)
        return solve_each(solve, contract=contract, inputs=inputs, limits=limits)

    return for_batches_of_any_size(jax.jit(for_each))


def _flattened(numbers: Any, like: Array) -> Array:
    """Return a number, or a list of numbers or arrays, as one vector of the dtype of `like`."""
    return jnp.asarray(ravel_pytree(numbers)[0], like.dtype)


def _design_one(task: _Task, contract: Any, inputs: tuple[Any, ...], limits: _Limits) -> Optimum:
    """Design one contract. The search runs over each free number's share of its range."""
    initial, unflatten = ravel_pytree([_term(contract, name) for name in task.names])
    widths = limits.high - limits.low

    def terms_at(shares: Array) -> dict[str, Array]:
        return dict(zip(task.names, unflatten(limits.low + shares * widths), strict=True))

    def goal_at(shares: Array) -> Goal:
        goal = task.objective(_with_terms(contract, terms_at(shares)), *inputs)
        goal = goal if isinstance(goal, Goal) else Goal(goal)
        if not eqx.is_array_like(goal.value) or jnp.shape(goal.value) != ():
            raise ValueError(
                "The objective must give one number for one contract. Take one field of a "
                "result, and for a firm with regimes one regime."
            )
        return Goal(*(_flattened(part, initial) for part in goal))

    from scipy.stats import qmc  # This is imported late, because it is slow to import.

    # The first search starts from the contract's own terms, and any others from Halton points.
    first_start = jnp.clip((initial - limits.low) / jnp.where(widths > 0, widths, 1), 0, 1)
    other_starts = qmc.Halton(initial.size, seed=0).random(task.starts - 1).astype(initial.dtype)
    best = maximise(
        lambda shares: jnp.concatenate(goal_at(shares)),
        jnp.vstack([first_start, other_starts]),
        equalities=jax.eval_shape(goal_at, first_start).equal_to_zero.size,
        max_iterations=task.max_iterations,
    )
    terms, (value,) = terms_at(best.point), goal_at(best.point).value
    is_valid = (widths >= 0).all() & jnp.isfinite(value)
    status = first_failure(best.status, first_status({Status.INVALID: ~is_valid}))
    designed = _with_terms(contract, terms)
    return Optimum(status, designed, value, terms, best.multipliers, best.iterations)
