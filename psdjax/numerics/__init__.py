"""Numerical building blocks. Nothing here knows any finance."""

from psdjax.numerics import fd
from psdjax.numerics.arrays.declarations import declared
from psdjax.numerics.fd.settings import FiniteDifference
from psdjax.numerics.runtime.blocks import blockwise
from psdjax.numerics.runtime.cache_folder import enable_cache
from psdjax.numerics.runtime.residence import kept_on_devices

__all__ = ["FiniteDifference", "blockwise", "declared", "enable_cache", "fd", "kept_on_devices"]
