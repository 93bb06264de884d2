"""What happens on a payment date. Every engine and simulation follows this one text.

A date ends in one of three ways: the loan goes on, the borrower prepays, or it defaults. Anything
that is to be valued is a claim to an amount in each case. The lender's claim gives the price; a
claim to 1 at default gives the probability of default; and so on (`claims.py`).
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jaxtyping import Array


class Amounts(NamedTuple):
    """What a claim gets on a date, by what the loan does there."""

    going_on: Any
    prepaid: Any
    defaulted: Any


OUTLASTS = Amounts(going_on=1.0, prepaid=0.0, defaulted=0.0)
"""Settling this gives the chance that the loan outlasts the date, and so gets what comes later."""


def settle(amounts: Amounts, *, in_breach: Any, waived: Any, prepays: Any = False) -> Array:
    """What is received in one state. `waived` is a chance, or 0 or 1 on a simulated path.

    The covenant is tested first. A borrower that passes, or whose breach is waived, may prepay.
    """
    defaults = jnp.where(in_breach, 1 - waived, 0)
    otherwise = jnp.where(prepays, amounts.prepaid, amounts.going_on)
    return otherwise + defaults * (amounts.defaulted - otherwise)


def call_hurdle(cost: Amounts) -> Array:
    """The borrower prepays if what the loan would cost it after this date is above this."""
    rounding = 64 * jnp.finfo(cost.prepaid.dtype).eps * cost.prepaid  # which is no reason to prepay
    return cost.prepaid + rounding - cost.going_on
