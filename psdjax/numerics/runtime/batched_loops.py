"""Iterate many small problems at once, paying only for those that have not finished.

A `while_loop` under `vmap` steps every element until the slowest is done, and one hard problem
in a thousand sets the price of all. Here the batch is the last axis of every array, a lane a
problem, and the unfinished lanes are gathered into a narrow batch that is stepped by itself.
`custom_vmap` buys the same for the axes that `vmap` adds.
"""

import functools
import math
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import lax
from jax.custom_batching import custom_vmap
from jaxtyping import Array

_State = TypeVar("_State")

_NARROWEST = 16  # lanes; a block of scheduled loans has about a hundred
_WIDE = 1024  # lanes, from which a second width is worth its compilation


def over_elements(fn: Callable[[Any], Any], inputs: Any, shape: tuple[int, ...]) -> Any:
    """`fn(inputs)`, with the batch axes, and those that `vmap` adds, merged into one last axis.

    Every array in `inputs` ends in the axes `shape`. `fn` returns arrays with one lane axis, must
    treat lanes alike and apart, and is never differentiated.
    """

    @custom_vmap
    def merged(inputs: Any) -> Any:
        return fn(inputs)

    @merged.def_vmap
    def merge_another(size: int, batched: list[Any], inputs: Any) -> tuple[Any, Any]:
        def last(x: Array, has_axis: bool) -> Array:
            x = x if has_axis else jnp.broadcast_to(x, (size, *x.shape))
            return jnp.moveaxis(x, 0, -2)

        moved = jax.tree.map(last, inputs, batched[0])
        results = over_elements(fn, moved, jax.tree.leaves(moved)[0].shape[-2:])
        return results, jax.tree.map(lambda _: True, results)

    flat = jax.tree.map(
        lambda x: x.reshape(*x.shape[: x.ndim - len(shape)], math.prod(shape)), inputs
    )
    return jax.tree.map(lambda x: x.reshape(shape), merged(flat))


def iterate(
    step: Callable[[_State, Any], _State],
    unfinished: Callable[[_State], Array],
    state: _State,
    args: Any,
    *,
    alike: bool = False,
) -> _State:
    """Apply `step(state, args)` to each lane for as long as `unfinished(state)` holds for it.

    `alike` says that nearly all lanes take about as many steps, and so can take them at full width.
    """
    lanes = unfinished(state).size
    at_once = alike and lanes >= _WIDE
    width = min(lanes, max(_NARROWEST, lanes // (16 if at_once else 4)))

    def run(state: _State, args: Any, leave: Array | int) -> _State:
        def advance(state: _State) -> _State:
            return jax.tree.map(
                functools.partial(jnp.where, unfinished(state)), step(state, args), state
            )

        return lax.while_loop(lambda state: unfinished(state).sum() > leave, advance, state)

    if width == lanes:
        return run(state, args, 0)

    def run_some(state: _State) -> _State:
        waiting = unfinished(state)
        # Spare places repeat lane 0, which is harmless: its copies all come out the same.
        (chosen,) = jnp.nonzero(waiting, size=width, fill_value=0)
        some, their_args = jax.tree.map(lambda x: x[..., chosen], (state, args))
        some = run(some, their_args, jnp.where(waiting.sum() > width, width // 2, 0))
        return jax.tree.map(lambda all_, new: all_.at[..., chosen].set(new), state, some)

    state = run(state, args, lanes // 4) if at_once else state
    return lax.while_loop(lambda state: unfinished(state).any(), run_some, state)
