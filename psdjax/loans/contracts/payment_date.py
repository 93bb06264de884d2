"""What happens on a payment date. Every engine and simulation follows this one text.

A date ends in one of a few ways: the loan goes on, it is prepaid, or it ends in a recovery.
Anything that is to be valued is a claim to an amount in each case. The lender's claim gives the
price; a claim to 1 at default gives the probability of default; and so on (`claims.py`).
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jaxtyping import Array


class Amounts(NamedTuple):
    """What a claim gets on a date, by what the loan does there. None is for an absent term."""

    going_on: Any
    prepaid: Any  # as the borrower chose to refinance
    defaulted: Any
    accelerated: Any = None  # after a breach that is not waived; if None, as `defaulted`
    sold: Any = None  # prepaid for another reason, such as the firm's sale; if None, as `prepaid`
    on_waiver: Any = None  # on top of whatever follows the waiver
    in_breach: Any = None  # on top of `going_on`, after a waiver


class Odds(NamedTuple):
    """Of what does not depend on the ratio. Each is a chance, or 0 or 1 on a simulated path."""

    waived: Any
    fails: Any = None
    sold: Any = None


OUTLASTS = Amounts(going_on=1.0, prepaid=0.0, defaulted=0.0)
"""Settling this gives the chance that the loan outlasts the date, and so gets what comes later."""


def settle(
    amounts: Amounts, odds: Odds, *, in_breach: Any, in_default: Any = None, prepays: Any = False
) -> Array:
    """What is received in one state.

    Default comes first, then the covenant, then prepayment for other reasons, and last the call.
    Each overrides those after it, so the text reads from the last to the first.
    """
    found = jnp.where(prepays, amounts.prepaid, _going_on(amounts, in_breach))
    if odds.sold is not None:
        sold = amounts.prepaid if amounts.sold is None else amounts.sold
        found = _unless(found, jnp.where(in_breach, 0, odds.sold), sold)
    if amounts.on_waiver is not None:
        found = found + jnp.where(in_breach, amounts.on_waiver, 0)
    accelerated = amounts.defaulted if amounts.accelerated is None else amounts.accelerated
    found = _unless(found, jnp.where(in_breach, 1 - odds.waived, 0), accelerated)
    if odds.fails is not None:
        found = _unless(found, odds.fails, amounts.defaulted)
    return found if in_default is None else jnp.where(in_default, amounts.defaulted, found)


def _unless(otherwise: Array, chance: Any, amount: Any) -> Array:
    return otherwise + chance * (amount - otherwise)


def _going_on(amounts: Amounts, in_breach: Any) -> Any:
    if amounts.in_breach is None:
        return amounts.going_on
    return amounts.going_on + jnp.where(in_breach, amounts.in_breach, 0)


def exercise_threshold(cost: Amounts, in_breach: Any) -> Array:
    """The borrower prepays if what the loan would cost it after this date is above this."""
    rounding = 64 * jnp.finfo(cost.prepaid.dtype).eps * cost.prepaid  # which is no reason to prepay
    return cost.prepaid + rounding - _going_on(cost, in_breach)
