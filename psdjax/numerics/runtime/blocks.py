"""Run a function of one loan over a whole book, in blocks that stay in cache."""

import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple, ParamSpec, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.extend.core import find_top_trace
from jaxtyping import Array

from psdjax.numerics.arrays.conversion import broadcast_shapes, named_leaves
from psdjax.numerics.runtime.cache_keys import name_of_call
from psdjax.numerics.runtime.devices import BlockProgram, Haste, tuning, widened
from psdjax.numerics.runtime.repeated_rows import distinct_rows
from psdjax.numerics.runtime.residence import Copies, copies_of

_P = ParamSpec("_P")
_T = TypeVar("_T")

_BLOCK = 2240
_NARROWER_IF_UNEVEN, _NARROWEST = 4, 6


def blockwise(fn: Callable[_P, _T], *, block_size: int | None = None) -> Callable[_P, _T]:
    """The tuned way to apply `fn`, a function of one loan, to a book.

    Call it as in `psd.blockwise(psd.price)(loans, borrowers, rates)`.

    On a CPU it compiles once, whatever the size of the book, and holds temporaries for about one
    block a core. It uses every core, or every device that JAX sees, unless `jax.default_device`
    names one. Under `jit`, `grad` or `vmap` it is an ordinary loop over the blocks, wherever the
    caller's computation runs; so for each loan's derivatives, give it `jax.grad(fn)`.

    The leading axes of modules' fields broadcast to the shape of the book. A bare array's first
    axes are the book's too, and `fn` sees any that remain. Scalars and whatever is not an array
    are shared by all loans.

    Args:
        fn: Any function that `jax.vmap` can transform. Compiled code is found again by `fn`, so
            define it once rather than as a new lambda for each call.
        block_size: The number of loans that a core or a device computes together. On a CPU it is by
            default 2,240, or fewer if an argument has a smaller `preferred_block`; on an
            accelerator, up to 128 times that, as the book needs. On a CPU avoid powers of two,
            which put the same element of every temporary in one set of the cache.

    Returns:
        A function with the arguments of `fn`, whose results have the book's axes in front.

    Example:
        >>> borrowers = psd.Borrower([0.25, 0.3, 0.4], drift=0.02, volatility=0.25)
        >>> print(psd.blockwise(psd.price)(loan, borrowers, 0.04).round(2))
        [ 85.21  93.87 102.34]
    """
    if block_size is not None and (not isinstance(block_size, int) or block_size < 1):
        raise ValueError(f"block_size must be a positive integer, not {block_size!r}.")

    @functools.wraps(fn)
    def over_book(*args: _P.args, **kwargs: _P.kwargs) -> _T:
        book = OverBook(fn, args, kwargs, block_size=block_size)
        return book() if book.shape else fn(*args, **kwargs)

    return over_book


class OverBook:
    """One call of `blockwise`, which is being compiled and has not yet been run.

    A caller that makes several of these before it runs any has them compiled side by side.

    Args:
        fn: A function of one loan.
        args: Its arguments, for a whole book, as are `kwargs`.
        block_size: As for `blockwise`.
        haste: How much to favour a quick compilation over quick code.
        is_uneven: Whether some loans take far longer than others. A block takes as long as its
            slowest loan, so a CPU then gets narrower blocks.
        merges_repeats: Whether rows that are exactly alike are worked out only once. Finding them
            takes a few microseconds a row, so it is for loans that take far longer than that.
    """

    def __init__(
        self,
        fn: Callable[..., Any],
        args: tuple[Any, ...],
        kwargs: dict[str, Any] | None = None,
        *,
        block_size: int | None = None,
        haste: Haste = Haste.NONE,
        is_uneven: bool = False,
        merges_repeats: bool = False,
    ) -> None:
        kwargs = kwargs or {}
        self.call, self.shape, self.own, self.shared, self.copies = _split(fn, args, kwargs)
        preferred = [getattr(x, "preferred_block", _BLOCK) for x in (*args, *kwargs.values())]
        block = min(preferred, default=_BLOCK)
        if is_uneven and not tuning().has_own_memory:
            block = max(_NARROWEST, block // _NARROWER_IF_UNEVEN)
        self.size = block_size or widened(block, math.prod(self.shape))
        if self.shape and not is_tracing():
            self.program = BlockProgram(self.call, self.own, self.shared, self.size, haste)
        self.kinds = distinct_rows(self.own)[1] if merges_repeats and self.own else None

    def __call__(self) -> Any:
        """Return the results for the whole book, with its axes in front."""
        if is_tracing():
            results = lax.map(
                lambda own: self.call(own, self.shared), self.own, batch_size=self.size
            )
        elif self.kinds is not None:
            results = self.at_rows(np.arange(len(self.kinds)))
        else:
            results = self.program(self.own, self.copies)
        return jax.tree.map(lambda x: _on_device(x.reshape(self.shape + x.shape[1:])), results)

    def at_rows(self, rows: np.ndarray, *last: np.ndarray) -> Any:
        """Return the results, in NumPy, for some rows of a book that has one axis.

        Rows may be repeated. `last` has other values for the last few arguments, which must be
        plain arrays, with a place for each of `rows`.
        """
        kept = self.own[: len(self.own) - len(last)]
        firsts = places = np.arange(len(rows))
        if self.kinds is not None:
            firsts, places = distinct_rows([self.kinds[rows], *last])
        results = self.program([*(x[rows[firsts]] for x in kept), *(x[firsts] for x in last)])
        return jax.tree.map(lambda x: np.asarray(x)[places], results)


class _Call(NamedTuple):
    """All of a call but its arrays. It is hashable, and so keys the compiled code."""

    fn: Callable[..., Any]
    structure: Any
    constants: tuple[Any, ...]
    own_places: tuple[int, ...]
    shared_places: tuple[int, ...]

    @property
    def name(self) -> str | None:
        return name_of_call(self.fn, self.structure, self.constants, self[3:])

    def __call__(self, own: list[Array], shared: list[Array], /) -> Any:
        leaves = list(self.constants)
        for place, leaf in zip(self.own_places + self.shared_places, own + shared, strict=True):
            leaves[place] = leaf
        args, kwargs = jax.tree.unflatten(self.structure, leaves)
        return self.fn(*args, **kwargs)


def is_tracing() -> bool:
    """Whether a transformation is under way.

    `fn` may close over a tracer that no argument has, and only JAX's internals can tell that.
    """
    current = find_top_trace(())
    with jax.core.eval_context():
        return current is not find_top_trace(())


def _as_array(argument: Any) -> Any:
    """Floats, lists of numbers and tables' columns as arrays; anything else as it is."""
    numbers = isinstance(argument, list) and all(isinstance(x, int | float) for x in argument[:1])
    foreign = hasattr(argument, "__array__") and not isinstance(argument, jax.Array)
    return np.asarray(argument) if numbers or foreign or isinstance(argument, float) else argument


def _split(
    fn: Callable[..., Any], args: tuple[Any, ...], kwargs: dict[str, Any]
) -> tuple[_Call, tuple[int, ...], list[Any], list[Any], list[Copies | None]]:
    """The call; the book's shape; the arrays with a row a loan; those that all loans share; and
    what the devices have of the former."""
    arguments = ([_as_array(x) for x in args], {k: _as_array(x) for k, x in kwargs.items()})
    named = [*named_leaves(arguments[0], "args"), *named_leaves(arguments[1], "kwargs")]
    arrays = {
        place: (name, leaf, own)
        for place, (name, raw, own) in enumerate(named)
        if isinstance(leaf := _as_array(raw), jax.Array | np.ndarray)
    }
    rank = max([1, *(leaf.ndim - own for _, leaf, own in arrays.values() if own is not None)])
    leading = {
        place: leaf.shape[: rank if own is None else leaf.ndim - own]
        for place, (_, leaf, own) in arrays.items()
    }
    shape = broadcast_shapes({arrays[place][0]: axes for place, axes in leading.items()})

    xp = jnp if is_tracing() else np
    own_arrays, shared_arrays = {}, {}
    for place, (_, leaf, _) in arrays.items():
        if leading[place]:
            rest = leaf.shape[len(leading[place]) :]
            whole = xp.broadcast_to(xp.asarray(leaf), shape + rest)
            own_arrays[place] = whole.reshape(math.prod(shape), *rest)
        else:
            shared_arrays[place] = leaf
    constants = tuple(None if place in arrays else leaf for place, (_, leaf, _) in enumerate(named))
    call = _Call(fn, jax.tree.structure(arguments), constants, (*own_arrays,), (*shared_arrays,))
    # An array that is broadcast has other rows in a book of another shape.
    kept = (copies_of(named[place][1]) for place in own_arrays)
    copies = [None if x is None else x.setdefault(shape, {}) for x in kept]
    return call, shape, [*own_arrays.values()], [*shared_arrays.values()], copies


def _on_device(x: Array | np.ndarray) -> Array:
    return jax.device_put(x) if isinstance(x, np.ndarray) else x
