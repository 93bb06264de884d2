"""The debt of Manso, Strulovici and Tchistyi with a maturity. docs/models/term.md has the model."""

from psdjax.term.financing import coupon_shift
from psdjax.term.maturing_debt import Claims, value
from psdjax.term.terms import IntegralEquation

__all__ = ["Claims", "IntegralEquation", "coupon_shift", "value"]
