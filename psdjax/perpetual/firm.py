"""The firm: what it earns, how that moves, and what tax and bankruptcy take."""

from collections.abc import Callable

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Float

from psdjax.numerics.arrays.conversion import Numbers, warn_if_percent
from psdjax.numerics.arrays.declarations import (
    FINITE,
    NON_NEGATIVE,
    POSITIVE,
    SHARE,
    Checked,
    Range,
    checked_field,
    set_fields,
)
from psdjax.numerics.solvers.user_functions import as_formula

_TAX = Range(lambda x: (x >= 0) & (x < 1), "at least 0 and below 1")


class Firm(Checked):
    """A firm whose assets follow a geometric Brownian motion (Leland 1994).

    Attributes:
        assets: Their value today: that of all future cash flow, after tax, with no debt.
        drift: Their growth rate under the pricing measure. They pay out rate − drift a year.
        volatility: Their volatility.
        tax: The share of each coupon that is saved in tax.
        bankruptcy_loss: The share of the assets that is lost at default.

    Example:
        >>> firm = psd.perpetual.Firm(100.0, 0.02, 0.25, tax=0.35, bankruptcy_loss=0.25)
        >>> print(f"{psd.perpetual.value(consol, firm, rate=0.06).debt:.2f}")
        69.39
    """

    assets: Float[Array, "..."] = checked_field(POSITIVE)
    drift: Float[Array, "..."] = checked_field(FINITE)
    volatility: Float[Array, "..."] = checked_field(POSITIVE)
    tax: Float[Array, "..."] = checked_field(_TAX)
    bankruptcy_loss: Float[Array, "..."] = checked_field(SHARE)

    def __init__(
        self,
        assets: Numbers,
        drift: Numbers,
        volatility: Numbers,
        tax: Numbers,
        bankruptcy_loss: Numbers,
    ) -> None:
        set_fields(self, assets=assets, drift=drift, volatility=volatility)
        set_fields(self, tax=tax, bankruptcy_loss=bankruptcy_loss)
        warn_if_percent(self.volatility, "volatility", above=5.0)

    def powers(self, discount: Array) -> tuple[Array, Array]:
        """γ₁ and −γ₂ of Manso et al.: claims with no flow are assets^−γ₁ and assets^−γ₂."""
        variance = self.volatility**2
        trend = self.drift - variance / 2
        larger = jnp.sqrt(trend**2 + 2 * discount * variance) + jnp.where(trend > 0, trend, -trend)
        pair = larger / variance, 2 * discount / larger  # their product is 2 r / σ²
        return jnp.where(trend > 0, *pair), jnp.where(trend > 0, *pair[::-1])


class _Elastic(Checked):
    volatility: Float[Array, "..."] = checked_field(POSITIVE)
    elasticity: Float[Array, "..."] = checked_field(
        Range(lambda x: (x >= 0.5) & (x <= 1), "between 0.5 and 1")
    )

    def __init__(self, volatility: Numbers, elasticity: Numbers) -> None:
        set_fields(self, volatility=volatility, elasticity=elasticity)

    def __call__(self, x: Array) -> Array:
        return self.volatility * x**self.elasticity


class _Constant(Checked):
    volatility: Float[Array, "..."] = checked_field(POSITIVE)

    def __init__(self, volatility: Numbers) -> None:
        set_fields(self, volatility=volatility)

    def __call__(self, x: Array) -> Array:
        return self.volatility


class _Growth(Checked):
    drift: Float[Array, "..."] = checked_field(FINITE)

    def __init__(self, drift: Numbers) -> None:
        set_fields(self, drift=drift)

    def __call__(self, x: Array) -> Array:
        return self.drift * x


class _Reversion(Checked):
    mean: Float[Array, "..."] = checked_field(FINITE)
    speed: Float[Array, "..."] = checked_field(NON_NEGATIVE)

    def __init__(self, mean: Numbers, speed: Numbers) -> None:
        set_fields(self, mean=mean, speed=speed)

    def __call__(self, x: Array) -> Array:
        return self.speed * (self.mean - x)


class DiffusionFirm(Checked):
    """A firm whose cash flow x follows dx = drift(x) dt + volatility(x) dB (Manso et al. 2010).

    Its assets are the value of that cash flow, which is solved for. The two functions take one
    number and use `jax.numpy`. They may close over traced parameters, or be `equinox` modules.

    Attributes:
        cash_flow: A year's cash flow at today's pace, after tax.
        drift: In money a year, under the pricing measure.
        volatility: In money.
        tax: The share of each coupon that is saved in tax.
        bankruptcy_loss: The share of the assets that is lost at default.

    Example:
        >>> reverting = psd.perpetual.DiffusionFirm(
        ...     5.0, lambda x: 0.1 * (5 - x), lambda x: 1.5, tax=0.2, bankruptcy_loss=0.3
        ... )
    """

    cash_flow: Float[Array, "..."] = checked_field(FINITE)
    drift: Callable[[Array], Array] = eqx.field()
    volatility: Callable[[Array], Array] = eqx.field()
    tax: Float[Array, "..."] = checked_field(_TAX)
    bankruptcy_loss: Float[Array, "..."] = checked_field(SHARE)

    def __init__(
        self,
        cash_flow: Numbers,
        drift: Callable[[Array], Numbers],
        volatility: Callable[[Array], Numbers],
        tax: Numbers,
        bankruptcy_loss: Numbers,
    ) -> None:
        self.drift, self.volatility = (
            as_formula(drift, "drift"),
            as_formula(volatility, "volatility"),
        )
        set_fields(self, cash_flow=cash_flow, tax=tax, bankruptcy_loss=bankruptcy_loss)

    @classmethod
    def mean_reverting(
        cls,
        cash_flow: Numbers,
        *,
        mean: Numbers,
        speed: Numbers,
        volatility: Numbers,
        tax: Numbers,
        bankruptcy_loss: Numbers,
    ) -> "DiffusionFirm":
        """dx = speed (mean − x) dt + volatility dB. The cash flow can turn negative."""
        return cls(cash_flow, _Reversion(mean, speed), _Constant(volatility), tax, bankruptcy_loss)

    @classmethod
    def constant_elasticity(
        cls,
        cash_flow: Numbers,
        *,
        drift: Numbers,
        volatility: Numbers,
        elasticity: Numbers,
        tax: Numbers,
        bankruptcy_loss: Numbers,
    ) -> "DiffusionFirm":
        """dx = drift x dt + volatility x^elasticity dB, absorbed at zero; elasticity ½ to 1."""
        spread = _Elastic(volatility, elasticity)
        return cls(cash_flow, _Growth(drift), spread, tax, bankruptcy_loss)


AnyFirm = Firm | DiffusionFirm
