"""A linear function whose transpose is written by hand, for speed.

In reverse mode JAX transposes a sum that is written out into a loop for each term, and stores all
that the terms were built from. `jax.custom_vjp` would mend that but forbid forward mode, and
`linear_call` cannot be batched. What a primitive of our own buys is both modes, to any order.
"""

from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir
from jaxtyping import Array

from psdjax.numerics.runtime.fusion import batch_first

_Map = Callable[[Sequence[Array], Sequence[Array]], Sequence[Array]]


def linear(
    fn: _Map, transposed: _Map, fixed: Sequence[Array], xs: Sequence[Array], like: Sequence[Array]
) -> list[Array]:
    """`fn(fixed, xs)`, which is linear in `xs`, and whose results are shaped `like` these.

    `transposed(fixed, cotangents)` gives those of `xs`. Neither closes over an array.
    """
    shapes = tuple(x.shape for x in like)
    return _linear_p.bind(*fixed, *xs, maps=(fn, transposed), held=len(fixed), shapes=shapes)


def _apply(*arrays: Array, maps: tuple[_Map, _Map], held: int, **_: Any) -> list[Array]:
    return list(maps[0](arrays[:held], arrays[held:]))


def _jvp(primals: Sequence[Array], tangents: Sequence[Any], **params: Any) -> Any:
    dots = [ad.instantiate_zeros(x) for x in tangents]
    return jax.jvp(lambda *x: _apply(*x, **params), tuple(primals), tuple(dots))


def _transpose(cotangents: Sequence[Any], *arrays: Any, maps: Any, held: int, **_: Any) -> Any:
    found = maps[1](arrays[:held], [ad.instantiate_zeros(x) for x in cotangents])
    pairs = zip(arrays[held:], found, strict=True)
    return [None] * held + [x if ad.is_undefined_primal(given) else None for given, x in pairs]


def _batch(
    arrays: Sequence[Array], axes: Sequence[int | None], *, maps: Any, held: int, shapes: Any
) -> tuple[Sequence[Array], list[int]]:
    aligned = [jnp.asarray(x) for x in batch_first(arrays, axes)]
    wider = tuple((len(aligned[0]), *shape) for shape in shapes)
    found = _linear_p.bind(*aligned, maps=tuple(map(jax.vmap, maps)), held=held, shapes=wider)
    return found, [0] * len(found)


_linear_p = Primitive("linear")
_linear_p.multiple_results = True
_linear_p.def_impl(_apply)
_linear_p.def_abstract_eval(
    lambda *arrays, shapes, **_: [jax.core.ShapedArray(x, arrays[-1].dtype) for x in shapes]
)
mlir.register_lowering(_linear_p, mlir.lower_fun(_apply))
ad.primitive_jvps[_linear_p] = _jvp
ad.primitive_transposes[_linear_p] = _transpose
batching.primitive_batchers[_linear_p] = _batch
