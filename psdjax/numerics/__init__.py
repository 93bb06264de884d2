"""Numerical building blocks. Nothing here knows any finance."""

from psdjax.numerics import fd
from psdjax.numerics.blocks import blockwise

__all__ = ["blockwise", "fd"]
