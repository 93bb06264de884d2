"""How computations are run: blocks, devices and the compile cache.

Every use of JAX's or Equinox's internals is in this folder, beside what it buys, so a new version
of either can break only this. Ruff refuses those imports anywhere else.
"""
