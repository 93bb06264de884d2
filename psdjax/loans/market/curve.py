"""A deterministic curve of interest rates, and functions that take a curve or one flat rate."""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from psdjax.numerics.arrays.conversion import Numbers
from psdjax.numerics.arrays.declarations import (
    POSITIVE,
    Checked,
    Range,
    checked_field,
    replaced,
    set_fields,
)

_RISING = Range(
    lambda x: (x > x[..., np.maximum(np.arange(x.shape[-1]) - 1, 0)]) | _is_first(x),
    "above the one before it",
)
DECIMAL = Range(lambda x: abs(x) <= 1, "a decimal from -1 to 1 (write 4.5% as 0.045)")
WIDEST_SPREAD = 10.0
"""The largest spread that a curve may have, which is 1,000% a year.

A loan that is marked below 10 per 100, months from maturity, has a spread of this order.
"""
_SPREAD = Range(lambda x: (x >= -1) & (x <= WIDEST_SPREAD), "a decimal from -1 to 10")


def _is_first(x: np.ndarray | Array) -> np.ndarray:
    """Return a mask that is true at the first entry of the last axis of `x`."""
    return np.broadcast_to(np.arange(x.shape[-1]) == 0, x.shape)


class Curve(Checked):
    """A curve of zero rates by tenor. A `ScheduledLoan` takes one in place of `rate`.

    Forward rates are flat between tenors, and zero rates are flat beyond the first and the last.

    Attributes:
        tenors: Shape `(..., P)`. The terms in years, rising.
        zero_rates: Shape `(..., P)`. The continuously compounded rates used for discounting.
        index_rates: Shape `(..., P)`. The zero rates whose forwards a floating loan pays. With
            None, those are `zero_rates`.
        spread: A rate that is added to `zero_rates` for discounting, but not for forwards.

    Example:
        >>> curve = psd.Curve(tenors=[1, 5], zero_rates=[0.035, 0.04])
        >>> print(f"{psd.price(scheduled_loan, borrower, curve):.2f}")
        104.98
    """

    tenors: Float[Array, "... pillars"] = checked_field(POSITIVE, _RISING, own_axes=1)
    zero_rates: Float[Array, "... pillars"] = checked_field(DECIMAL, own_axes=1)
    index_rates: Float[Array, "... pillars"] | None = checked_field(DECIMAL, own_axes=1)
    spread: Float[Array, "..."] | None = checked_field(_SPREAD)

    def __init__(
        self,
        tenors: Numbers,
        zero_rates: Numbers,
        index_rates: Numbers | None = None,
        *,
        spread: Numbers | None = None,
    ) -> None:
        set_fields(
            self, tenors=tenors, zero_rates=zero_rates, index_rates=index_rates, spread=spread
        )
        counts = {
            x.shape[-1] for x in (self.tenors, self.zero_rates, self.index_rates) if x is not None
        }
        if len(counts) > 1 or 0 in counts:
            raise ValueError("A curve needs at least one tenor, and one rate for each.")


Rates = Curve | Array
"""A curve, or one rate for all terms."""


def growth(rates: Rates, times: Array, *, index: bool = False) -> Array:
    """Return the logarithm of what 1 grows to by each of `times`, which are in years.

    This is minus the logarithm of the discount factor, with any spread. With `index=True` it is for
    the index that a floating loan pays, which has no spread. `rates` is one curve, not a batch.
    """
    if not isinstance(rates, Curve):
        return rates * times
    zeros = rates.index_rates if index and rates.index_rates is not None else rates.zero_rates
    # Each stretch between two tenors has one forward rate, and the last stretch has no end.
    starts, ends = jnp.append(0, rates.tenors), jnp.append(rates.tenors, jnp.inf)
    forwards_to_tenors = jnp.diff(rates.tenors * zeros, prepend=0) / jnp.diff(starts)
    forwards, time = jnp.append(forwards_to_tenors, zeros[-1])[:, None], times[None]
    starts, ends = starts[:, None], ends[:, None]
    years_in_each = jnp.where(time > starts, jnp.where(time > ends, ends, time) - starts, 0)
    total = (forwards * years_in_each).sum(0)
    return total if index or rates.spread is None else total + rates.spread * times


def with_spread(rates: Rates, spread: Array) -> Rates:
    """Return rates that discount at `spread` more. A curve's forward rates stay as they are."""
    if not isinstance(rates, Curve):
        return rates + spread
    return replaced(rates, spread=spread + (0 if rates.spread is None else rates.spread))


def without_spread(rates: Rates) -> Rates:
    """Return the risk-free rates alone. One flat rate is taken to be risk-free already."""
    return replaced(rates, spread=None) if isinstance(rates, Curve) else rates
