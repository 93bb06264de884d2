"""Give a CPU and an accelerator each its own form of a kernel.

A CPU wants short loops whose arrays stay in its cache, and gains by skipping work. An accelerator
wants few, wide kernels, and to skip work it must stop and ask the host. Where the device is not
known yet, as under a user's `jax.jit`, both forms are traced and the compiler keeps one.
"""

import contextlib
from collections.abc import Callable, Iterator
from typing import Any, TypeVar

import jax
from jax import lax

_Value = TypeVar("_Value")

_MOST_UNROLLED = 17  # rows; more would take long to compile

_platform = jax.make_user_context(default_value=None)  # which JAX's caches take into account
_is_hasty = jax.make_user_context(default_value=False)


def by_processor(
    *args: Any, cpu: Callable[..., _Value], accelerator: Callable[..., _Value]
) -> _Value:
    """One of two functions of `args`, which must agree to within rounding."""
    if _platform.value is None:
        # Within each form the processor is known, so any further choice is made as it is traced.
        cpu, accelerator = forms_for("cpu")(cpu), forms_for("accelerator")(accelerator)
        return lax.platform_dependent(*args, cpu=cpu, default=accelerator)
    return (cpu if _platform.value == "cpu" else accelerator)(*args)


def likely_platform() -> str:
    """Return the platform that is being traced for, if that is known, or else JAX's default."""
    return str(_platform.value or jax.default_backend())


def wants_cpu_loops() -> bool:
    """Return whether loops that are shaped for a CPU's vector units will repay their compiling."""
    return likely_platform() == "cpu" and not _is_hasty.value


def unoptimised(is_so: bool) -> contextlib.AbstractContextManager[Any]:
    """Within this, if `is_so`, programs are traced for a compiler that will not vectorise them."""
    context: contextlib.AbstractContextManager[Any] = _is_hasty(is_so)
    return context


@contextlib.contextmanager
def forms_for(platform: str) -> Iterator[str]:
    """Within this only that platform's forms are traced, whichever device then runs them.

    The outermost choice stands, and so a test can have a CPU run the accelerator's forms.
    """
    with _platform(chosen := _platform.value or platform):
        yield chosen


def scan(step: Callable[[Any, Any], Any], start: Any, rows: Any, *, reverse: bool = False) -> Any:
    """`lax.scan` over a few rows. An accelerator has it unrolled into one kernel."""

    def loop(unroll: int) -> Callable[[], Any]:
        return lambda: lax.scan(step, start, rows, reverse=reverse, unroll=unroll)

    return by_processor(cpu=loop(1), accelerator=loop(_MOST_UNROLLED))
