"""Numerical building blocks. Nothing here knows any finance."""

from psdjax.numerics import fd
from psdjax.numerics.blocks import blockwise
from psdjax.numerics.fd.settings import FiniteDifference

__all__ = ["FiniteDifference", "blockwise", "fd"]
