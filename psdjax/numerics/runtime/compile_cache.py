"""Find psdjax's own compiled functions again in a later run, without tracing them.

JAX's cache knows a program by its lowered form, so a hit still costs the tracing and lowering.
`jax.export` stores that form. Here it is filed under the function's name, its arguments' types and
all else that could change it. docs/reference/benchmarks.md has what that saves.
"""

import contextlib
import dataclasses
import functools
import hashlib
import os
import pickle
import platform
import re
import secrets
import time
import zlib
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import equinox as eqx
import jax
import numpy as np

import psdjax
from psdjax.numerics.runtime import cache_folder


class Call(NamedTuple):
    """`jitted(static, *arrays)`, and the `jax.jit` with options that made `jitted`."""

    jitted: Any
    static: Any
    arrays: tuple[Any, ...]
    jit: Callable[..., Any]

    def compile(self) -> Any:
        return self.jitted.lower(self.static, *self.arrays).compile()


class _Entry(NamedTuple):
    key: str  # so that a sound entry under another's name is not taken
    export: bytes
    # A tree's definition may hold objects that mean something only in one process, as Equinox's
    # mark of a missing field does. An example of the tree gives the definition afresh in any.
    example_result: Any
    digests: dict[str, bytes | None]  # of JAX's entries of machine code, which JAX does not check


_loaded: dict[Path, Any] = {}

before_compiling: list[Callable[[], object]] = []
"""Each of these is called when a program is not in the cache, so that a user can be told."""


def compiled(call: Call, name: str | None, devices: Sequence[Any]) -> Any:
    """`call.compile()`, or what it gave in an earlier run. A program with no name is not kept."""
    if (folder := cache_folder.folder()) is None or name is None:
        return call.compile()
    key = _key(name, devices)
    path = folder / f"{key}-export"
    if path not in _loaded:
        with cache_folder.mending(), cache_folder.keeping_all():
            _loaded[path] = _from_folder(call, key, path)
    return _loaded[path]


def _from_folder(call: Call, key: str, path: Path) -> Any:
    try:
        entry = _read(path, key)
        _remove_unknown_code(key, entry.digests)
        program = _compile(entry, call)
    except Exception:  # whatever is wrong with an entry, starting again mends it
        _remove_unknown_code(key, {})
        for tell in before_compiling:
            tell()
        try:
            entry = _export(call, key)
        except NotImplementedError:  # a call back to Python cannot be stored
            return call.compile()
        program = _compile(entry, call)
        cache_folder.remove(path)
    with contextlib.suppress(Exception):  # the disk may be full, or the result have no pickle
        if (digests := _digests(key)) != entry.digests or not path.exists():
            _write(path, entry._replace(digests=digests))
            cache_folder.prune()
        for used in (path, *map(path.with_name, digests)):  # few file systems note every read
            os.utime(used, ns=(time.time_ns(), used.stat().st_mtime_ns))
    return program


def _export(call: Call, key: str) -> _Entry:
    exported = jax.export.export(call.jitted)(call.static, *call.arrays)
    results: Any = exported.out_tree
    leaves = list(range(results.num_leaves))
    flat = dataclasses.replace(exported, out_tree=jax.tree.structure(leaves))
    return _Entry(key, bytes(flat.serialize()), results.unflatten(leaves), {})


def _compile(entry: _Entry, call: Call) -> Any:
    exported = jax.export.deserialize(bytearray(entry.export))

    def run(*arrays: Any) -> Any:
        return jax.tree.unflatten(jax.tree.structure(entry.example_result), exported.call(*arrays))

    run.__name__ = entry.key  # by which JAX names its own entry
    return call.jit(run).lower(*call.arrays).compile()


def _read(path: Path, key: str) -> _Entry:
    if not path.is_file():
        raise FileNotFoundError(path)
    entry = pickle.loads(zlib.decompress(path.read_bytes()))  # zlib checks for damage
    if entry.key != key:
        raise KeyError(key)
    return entry


def _write(path: Path, entry: _Entry) -> None:
    partial = path.with_name(f"{entry.key}-{secrets.token_hex(8)}.partial")
    try:
        partial.write_bytes(zlib.compress(pickle.dumps(entry), 1))
        partial.replace(path)
    finally:
        cache_folder.remove(partial)


def _digests(key: str) -> dict[str, bytes | None]:
    return {path.name: _digest(path) for path in cache_folder.code_of(f"jit_{key}")}


def _digest(path: Path) -> bytes | None:
    with contextlib.suppress(OSError):
        return hashlib.sha256(path.read_bytes()).digest() if path.is_file() else None
    return None


def _remove_unknown_code(key: str, digests: dict[str, bytes | None]) -> None:
    for path in cache_folder.code_of(f"jit_{key}"):
        if _digest(path) != digests.get(path.name, b""):
            cache_folder.remove(path)


def _key(name: str, devices: Sequence[Any]) -> str:
    hardware = [(x.id, x.device_kind, x.client.platform_version) for x in devices]
    settings = sorted(x for x in jax.config.values.items() if "_cache" not in x[0])
    parts = name, hardware, settings, os.environ.get("XLA_FLAGS"), _installation(), _processor()
    return f"psdjax_{hashlib.sha256(repr(parts).encode()).hexdigest()[:32]}"


@functools.cache
def _installation() -> tuple[Any, ...]:
    """psdjax's source, and the libraries that trace it."""
    source = hashlib.sha256()
    for path in sorted(Path(psdjax.__file__).parent.rglob("*.py")):
        source.update(path.read_bytes())
    versions = jax.__version__, jax.lib.__version__, eqx.__version__, np.__version__
    return source.hexdigest(), platform.python_version(), versions


@functools.cache
def _processor() -> tuple[Any, ...]:
    """Its instructions, any of which XLA may use. A host's name changes with each container."""
    features = None
    with contextlib.suppress(OSError):  # Linux lists more of them than NumPy looks for
        listed = re.search(r"(?m)^(?:flags|Features)\s*:(.*)", Path("/proc/cpuinfo").read_text())
        features = listed and listed[1]
    return platform.machine(), features, np.show_config("dicts")["SIMD Extensions"]
