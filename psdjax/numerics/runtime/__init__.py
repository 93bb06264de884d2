"""How computations are run: in blocks, on devices, and through the compile cache.

Every use of JAX's or Equinox's internals is in this folder, with a note of why it is needed, so a
new version of either library can break only this folder. Ruff refuses those imports anywhere else.
"""
