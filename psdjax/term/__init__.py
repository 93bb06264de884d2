"""The debt of Manso, Strulovici and Tchistyi with a maturity. docs/models/term.md has the model."""

from psdjax.term.claims import Claims, value
from psdjax.term.financing import coupon_shift

__all__ = ["Claims", "coupon_shift", "value"]
