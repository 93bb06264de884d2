"""A borrower's financials, and the ratio, default level and recovery that follow from them.

The functions are written once, for NumPy's arrays and for JAX's. So a tape's columns are worked out
on the host with nothing to compile, and the same lines give their derivatives.
"""

import dataclasses
import math
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax.scipy.special import ndtr
from jaxtyping import Array, Float

from psdjax.loans.borrowers.geometric import Borrower
from psdjax.numerics.arrays.conversion import Numbers, is_traced, namespace
from psdjax.numerics.arrays.declarations import (
    FINITE,
    NON_NEGATIVE,
    POSITIVE,
    SHARE,
    Checked,
    checked_field,
    ranges_of,
    set_fields,
)

# SciPy has an `erfc` for arrays, but importing SciPy takes longer than reading a tape does.
_erfc = np.vectorize(math.erfc, otypes=[float])


def _normal_cdf(z: Any) -> Any:
    return _erfc(-z / math.sqrt(2)) / 2 if namespace(z) is np else ndtr(z)


def covered_share(value: Any, ahead: Any, through: Any) -> Any:
    """Return the share of the layer of debt from `ahead` to `through` that `value` pays."""
    xp = namespace(value, ahead, through)
    return xp.clip((value - ahead) / (through - ahead), 0, 1)


def layer_recovery(ahead: Any, through: Any, mean: Any, deviation: Any) -> Any:
    """Return the mean share of a layer that is paid, if the creditors share R times all the debt.

    `ahead` and `through` are the layer's ends, as shares of the total debt. R is lognormal: `mean`
    is its own mean, and `deviation` is the standard deviation of its logarithm. The layer is paid
    whatever R exceeds its lower end by, up to its upper end. That is a spread of two calls on R,
    each by Black's formula.
    """
    xp = namespace(ahead, through, mean, deviation)

    def call(strike: Any) -> Any:
        # Black's formula would divide by zero in these cases, in each of which the call is sure to
        # be exercised or sure not to be. The stand-ins keep NaN out of the derivatives.
        is_sure = (strike == 0) | (mean == 0) | (deviation < 1e-30)
        forward, safe_strike, safe_deviation = (
            xp.where(is_sure, 1, x) for x in (mean, strike, deviation)
        )
        d1 = xp.log(forward / safe_strike) / safe_deviation + safe_deviation / 2
        by_black = forward * _normal_cdf(d1) - safe_strike * _normal_cdf(d1 - safe_deviation)
        return xp.where(is_sure, xp.where(mean >= strike, mean - strike, 0), by_black)

    return (call(ahead) - call(through)) / (through - ahead)


class CapitalStructure(Checked):
    """A borrower's financials, and the layer of its debt in which one loan lies.

    Each property can be differentiated in every field. All money is in one unit of your choice.
    docs/models/capital-structure.md has the model.

    Attributes:
        ebitda: A year's earnings before interest, tax, depreciation and amortisation.
        total_debt: All of the borrower's debt.
        ev_multiple: Its enterprise value over its EBITDA, today.
        debt_ahead: The debt that ranks before the loan.
        debt_through: That debt, with the loan and all that ranks alongside it.
        default_ltv: The borrower defaults when its total debt is this share of its enterprise
            value.
        firm_recovery: The mean share of the total debt that all the creditors recover at default.
        recovery_volatility: The standard deviation of the logarithm of that share.

    Example:
        >>> second_lien = psd.loans.CapitalStructure(
        ...     ebitda=100, total_debt=600, ev_multiple=10, debt_ahead=450, debt_through=600,
        ...     default_ltv=0.9, firm_recovery=0.52, recovery_volatility=0.47,
        ... )  # fmt: skip
        >>> print(f"{second_lien.ltv:.0%}, {second_lien.recovery:.0%}")
        60%, 9%
        >>> firm = second_lien.borrower(drift=0.02, volatility=0.22)
    """

    ebitda: Float[Array, "..."] = checked_field(FINITE)
    total_debt: Float[Array, "..."] = checked_field(POSITIVE)
    ev_multiple: Float[Array, "..."] = checked_field(POSITIVE)
    debt_ahead: Float[Array, "..."] = checked_field(NON_NEGATIVE)
    debt_through: Float[Array, "..."] = checked_field(POSITIVE)
    default_ltv: Float[Array, "..."] = checked_field(POSITIVE)
    firm_recovery: Float[Array, "..."] = checked_field(SHARE)
    recovery_volatility: Float[Array, "..."] = checked_field(NON_NEGATIVE)

    def __init__(
        self,
        *,
        ebitda: Numbers,
        total_debt: Numbers,
        ev_multiple: Numbers,
        debt_ahead: Numbers = 0.0,
        debt_through: Numbers | None = None,
        default_ltv: Numbers = 1.0,
        firm_recovery: Numbers,
        recovery_volatility: Numbers = 0.0,
    ) -> None:
        through = total_debt if debt_through is None else debt_through
        set_fields(self, ebitda=ebitda, total_debt=total_debt, ev_multiple=ev_multiple)
        set_fields(self, debt_ahead=debt_ahead, debt_through=through, default_ltv=default_ltv)
        set_fields(self, firm_recovery=firm_recovery, recovery_volatility=recovery_volatility)

    def __check_init__(self) -> None:
        debts = self.debt_ahead, self.debt_through, self.total_debt
        if not is_traced(debts) and not np.all(self._is_in_order()):
            raise ValueError("The debts must be in order: debt_ahead < debt_through <= total_debt.")

    def _is_in_order(self) -> Array:
        return (self.debt_ahead < self.debt_through) & (self.debt_through <= self.total_debt)

    def _or_nan(self, value: Array) -> Array:
        """Return `value`, with NaN wherever inputs that were traced turn out to be out of range."""
        is_valid = self._is_in_order()
        for field in dataclasses.fields(self):
            for allowed in ranges_of(field):
                is_valid &= allowed.holds(getattr(self, field.name))
        return jnp.where(is_valid, value, jnp.nan)

    @property
    def leverage(self) -> Array:
        """The total debt over EBITDA."""
        return self._or_nan(self.total_debt / self.ebitda)

    @property
    def enterprise_value(self) -> Array:
        """EBITDA times the multiple, or 0 if EBITDA is negative."""
        return self._or_nan(self.ev_multiple * jnp.maximum(self.ebitda, 0))

    @property
    def ltv(self) -> Array:
        """The loan-to-value ratio: the debt through the loan, over the enterprise value."""
        return self.debt_through / self.enterprise_value

    @property
    def default_leverage(self) -> Array:
        """The leverage at which the borrower defaults, which a tape calls `default_level`."""
        return self._or_nan(self.ev_multiple * self.default_ltv)

    @property
    def recovery(self) -> Array:
        """The mean share of the loan that is paid at a future default."""
        layer = self.debt_ahead / self.total_debt, self.debt_through / self.total_debt
        return self._or_nan(layer_recovery(*layer, self.firm_recovery, self.recovery_volatility))

    @property
    def covered(self) -> Array:
        """The share of the loan that today's enterprise value covers: its worth in default."""
        share: Array = covered_share(self.enterprise_value, self.debt_ahead, self.debt_through)
        return share

    def borrower(
        self, drift: Numbers, volatility: Numbers, *, hazard: Numbers | None = None
    ) -> Borrower:
        """Return the `Borrower` with this leverage and default level. EBITDA must be positive."""
        level, default_level = 1 / self.leverage, 1 / self.default_leverage
        return Borrower(level, drift, volatility, default_level=default_level, hazard=hazard)
