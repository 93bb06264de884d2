"""Name a compiled program by everything that could change its code.

A program is looked up by this name without being traced. If two different programs had one name,
the result would be a wrong number with no warning. A user's code can change without psdjax knowing,
so a call that runs any of it gets no name at all.
"""

import contextlib
import enum
import functools
import hashlib
import os
import platform
import re
import sys
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import equinox as eqx
import jax
import numpy as np

import psdjax

# JAX's settings with these names do not change the compiled code, and are left out of the key.
_IRRELEVANT_SETTING = re.compile(r"_cache|traceback|jax_platform|default_device")
# A constant of a plain type can be named by its value. `_UNKNOWN` marks one that cannot be named.
_PLAIN, _UNKNOWN = int | float | str | enum.Enum | None, object()


def name_of_call(fn: Any, structure: Any, constants: Sequence[Any], layout: Any) -> str | None:
    """Return a name that is the same in every run, or None unless all the code is psdjax's own.

    Args:
        fn: The function that is called.
        structure: The definition of its arguments' pytree.
        constants: The leaves of that tree that are not arrays.
        layout: Anything else that shapes the program.
    """
    names = [
        x if isinstance(x, _PLAIN) else _psdjax_function_name(x) or _UNKNOWN for x in constants
    ]
    if (
        (function := _psdjax_function_name(fn))
        and _UNKNOWN not in names
        and _has_only_our_classes(structure)
    ):
        return f"{function} {structure} {names} {layout}"
    return None


def _psdjax_function_name(fn: Any) -> str | None:
    """Return the full name of one of psdjax's own functions, or None for anything else."""
    module, function = (str(getattr(fn, x, "")) for x in ("__module__", "__qualname__"))
    # A wrapper such as `jax.grad(fn)` copies the name of what it wraps, so the name is looked up.
    is_psdjax_function = _is_ours(module) and getattr(sys.modules.get(module), function, None) is fn
    return f"{module}.{function}" if is_psdjax_function else None


def _is_ours(module: str) -> bool:
    return module.startswith("psdjax.")


def _has_only_our_classes(structure: Any) -> bool:
    """Return whether every node of a pytree is a built-in or a psdjax class with no user's code."""
    if (node := structure.node_data()) is None:
        return True
    kind = node[0]
    is_ours = _is_ours(kind.__module__) and not getattr(kind, "holds_users_code", False)
    is_known = is_ours or kind.__module__ == "builtins"
    return is_known and all(map(_has_only_our_classes, structure.children()))


def key(name: str, devices: Sequence[Any]) -> str:
    """Return the key of a named program, for these devices and JAX's present settings."""
    hardware = [(x.id, x.device_kind, x.client.platform_version) for x in devices]
    settings = [x for x in jax.config.values.items() if not _IRRELEVANT_SETTING.search(x[0])]
    flags = os.environ.get("XLA_FLAGS")
    parts = name, hardware, sorted(settings), flags, _INSTALLATION, _processor()
    return hashlib.sha256(repr(parts).encode()).hexdigest()[:32]


def _installation() -> tuple[Any, ...]:
    """Return what identifies psdjax's source, and the libraries that trace it."""
    source = hashlib.sha256()
    for path in sorted(Path(psdjax.__file__).parent.rglob("*.py")):
        source.update(path.read_bytes())
    versions = jax.__version__, jax.lib.__version__, eqx.__version__, np.__version__
    return source.hexdigest(), platform.python_version(), versions


@functools.cache
def _processor() -> tuple[Any, ...]:
    """Return what identifies the processor's instruction set.

    The host's name is not used, since it would change with each container.
    """
    features = None
    with contextlib.suppress(OSError):  # Linux lists more features than NumPy looks for.
        listed = re.search(r"(?m)^(?:flags|Features)\s*:(.*)", Path("/proc/cpuinfo").read_text())
        features = listed and listed[1]
    return platform.machine(), features, np.show_config("dicts")["SIMD Extensions"]


# This is read on import, since an upgrade may change the files under a process that is running.
_INSTALLATION = _installation()
