"""Iterate many small problems at once, paying only for those that have not finished.

A `while_loop` under `vmap` steps every element until the slowest is done, so one hard problem in a
thousand sets the cost of all. Here the batch is the last axis of every array, with one element for
each problem. The unfinished elements are gathered into a narrow batch, which is stepped by itself.
`custom_vmap` merges the axes that `vmap` adds into that last axis, so that they gain in the same
way.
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

# The narrow batch has at least this many elements. For comparison, a block of scheduled loans has
# about a hundred.
_NARROWEST = 16
# From this many elements, it is worth compiling the step at full width as well as narrow.
_WIDE = 1024


def over_elements(fn: Callable[[Any], Any], inputs: Any, shape: tuple[int, ...]) -> Any:
    """Return `fn(inputs)`, with all the batch's axes merged into one last axis while `fn` runs.

    The axes that `vmap` adds are merged too. Every array in `inputs` ends in the axes `shape`. `fn`
    must treat all elements in the same way and independently, and return arrays whose only axis is
    the merged one. It is never differentiated. The results are given the shape `shape`.
    """

    @custom_vmap
    def merged(inputs: Any) -> Any:
        return fn(inputs)

    @merged.def_vmap
    def merge_another(size: int, batched: list[Any], inputs: Any) -> tuple[Any, Any]:
        def beside_last_axis(x: Array, has_axis: bool) -> Array:
            x = x if has_axis else jnp.broadcast_to(x, (size, *x.shape))
            return jnp.moveaxis(x, 0, -2)

        moved = jax.tree.map(beside_last_axis, inputs, batched[0])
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
    """Apply `step(state, args)` to each batch element for as long as `unfinished(state)` holds.

    The batch is the last axis of every array in `state` and `args`. Pass `alike` if nearly all the
    elements take about the same number of steps. A wide batch is then stepped whole until only a
    quarter of it is unfinished, and only those elements are gathered.
    """
    size = unfinished(state).size
    starts_whole = alike and size >= _WIDE
    width = min(size, max(_NARROWEST, size // (16 if starts_whole else 4)))

    def run(state: _State, args: Any, most_left: Array | int) -> _State:
        """Step the unfinished elements until no more than `most_left` of them remain."""

        def advance(state: _State) -> _State:
            return jax.tree.map(
                functools.partial(jnp.where, unfinished(state)), step(state, args), state
            )

        return lax.while_loop(lambda state: unfinished(state).sum() > most_left, advance, state)

    if width == size:
        return run(state, args, 0)

    def run_narrow_batch(state: _State) -> _State:
        waiting = unfinished(state)
        # Spare places repeat element 0, which is harmless: its copies all come out the same.
        (chosen,) = jnp.nonzero(waiting, size=width, fill_value=0)
        narrow_state, narrow_args = jax.tree.map(lambda x: x[..., chosen], (state, args))
        # If other elements are waiting, stop when half of these are done, and refill the batch.
        narrow_state = run(
            narrow_state, narrow_args, jnp.where(waiting.sum() > width, width // 2, 0)
        )
        return jax.tree.map(lambda whole, new: whole.at[..., chosen].set(new), state, narrow_state)

    state = run(state, args, size // 4) if starts_whole else state
    return lax.while_loop(lambda state: unfinished(state).any(), run_narrow_batch, state)
