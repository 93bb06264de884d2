"""Keep compiled code between runs."""

import contextlib
import tempfile

import jax
import platformdirs


def use_compilation_cache() -> None:
    """Cache in the user's cache folder, unless JAX has been told another or it is not writable."""
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)
    if jax.config.values["jax_compilation_cache_dir"] is not None:
        return
    with contextlib.suppress(OSError, RuntimeError):  # the second: no home folder
        folder = platformdirs.user_cache_path("psdjax", appauthor=False)
        folder.mkdir(mode=0o700, parents=True, exist_ok=True)
        tempfile.TemporaryFile(dir=folder).close()
        jax.config.update("jax_compilation_cache_dir", str(folder))
