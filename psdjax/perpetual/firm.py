"""The kinds of firm: what each earns, how that moves, and what tax and bankruptcy take."""

from collections.abc import Callable

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from psdjax.numerics.arrays.conversion import Numbers, as_floats, warn_if_percent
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
# The diagonal of a matrix of switching rates is ignored, so it may be negative.
_RATES = Range(
    lambda x: (x >= 0) | np.broadcast_to(np.eye(x.shape[-1], dtype=bool), x.shape), "zero or more"
)


def _as_cost(fn: Callable[[Array], Numbers] | None) -> Callable[[Array], Array] | None:
    return None if fn is None else as_formula(fn, "bankruptcy_cost")


class Firm(Checked):
    """A firm whose assets follow a geometric Brownian motion (Leland 1994).

    Attributes:
        assets: The value of the assets today: that of all future cash flow, after tax, with no
            debt.
        drift: The assets' growth rate under the pricing measure. They pay out rate − drift a year.
        volatility: The assets' volatility, as a decimal a year.
        tax: The share of each coupon that is saved in tax.
        bankruptcy_loss: The share of the assets that is lost at default.
        bankruptcy_cost: Money that is lost as well, as a function of the assets at default that
            uses `jax.numpy` (Manso et al. 2010, equation 6). It takes no more than is left.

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
    bankruptcy_cost: Callable[[Array], Array] | None = eqx.field()

    def __init__(
        self,
        assets: Numbers,
        drift: Numbers,
        volatility: Numbers,
        tax: Numbers,
        bankruptcy_loss: Numbers,
        bankruptcy_cost: Callable[[Array], Numbers] | None = None,
    ) -> None:
        self.bankruptcy_cost = _as_cost(bankruptcy_cost)
        set_fields(self, assets=assets, drift=drift, volatility=volatility)
        set_fields(self, tax=tax, bankruptcy_loss=bankruptcy_loss)
        warn_if_percent(self.volatility, "volatility", above=5.0)

    def powers(self, discount: Array) -> tuple[Array, Array]:
        """Return γ₁ and −γ₂ of Manso et al., at this discount rate.

        A claim that pays no flow is a combination of assets^−γ₁ and assets^−γ₂. So 1 paid when the
        assets first fall to a share s of today's is worth s^γ₁.
        """
        variance = self.volatility**2
        trend = self.drift - variance / 2
        # The powers are the sizes of the roots of a quadratic. The larger is found by adding terms
        # of one sign, and the smaller from their product, so that neither suffers cancellation.
        larger = jnp.sqrt(trend**2 + 2 * discount * variance) + jnp.where(trend > 0, trend, -trend)
        pair = larger / variance, 2 * discount / larger  # their product is 2 r / σ²
        return jnp.where(trend > 0, *pair), jnp.where(trend > 0, *pair[::-1])


class _Elastic(Checked):
    """The volatility function of `DiffusionFirm.constant_elasticity`."""

    volatility: Float[Array, "..."] = checked_field(POSITIVE)
    elasticity: Float[Array, "..."] = checked_field(
        Range(lambda x: (x >= 0.5) & (x <= 1), "between 0.5 and 1")
    )

    def __init__(self, volatility: Numbers, elasticity: Numbers) -> None:
        set_fields(self, volatility=volatility, elasticity=elasticity)

    def __call__(self, x: Array) -> Array:
        return self.volatility * x**self.elasticity


class _Constant(Checked):
    """The volatility function of `DiffusionFirm.mean_reverting`."""

    volatility: Float[Array, "..."] = checked_field(POSITIVE)

    def __init__(self, volatility: Numbers) -> None:
        set_fields(self, volatility=volatility)

    def __call__(self, x: Array) -> Array:
        return self.volatility


class _Growth(Checked):
    """The drift function of `DiffusionFirm.constant_elasticity`."""

    drift: Float[Array, "..."] = checked_field(FINITE)

    def __init__(self, drift: Numbers) -> None:
        set_fields(self, drift=drift)

    def __call__(self, x: Array) -> Array:
        return self.drift * x


class _Reversion(Checked):
    """The drift function of `DiffusionFirm.mean_reverting`."""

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
        drift: The function that gives the cash flow's drift, in money a year, under the pricing
            measure.
        volatility: The function that gives the cash flow's volatility, in money rather than as a
            share.
        tax: The share of each coupon that is saved in tax.
        bankruptcy_loss: The share of the assets that is lost at default.
        bankruptcy_cost: Money that is lost as well, as for a `Firm`.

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
    bankruptcy_cost: Callable[[Array], Array] | None = eqx.field()

    def __init__(
        self,
        cash_flow: Numbers,
        drift: Callable[[Array], Numbers],
        volatility: Callable[[Array], Numbers],
        tax: Numbers,
        bankruptcy_loss: Numbers,
        bankruptcy_cost: Callable[[Array], Numbers] | None = None,
    ) -> None:
        self.bankruptcy_cost = _as_cost(bankruptcy_cost)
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
        """Return a firm whose cash flow follows dx = speed (mean − x) dt + volatility dB.

        The cash flow can turn negative.
        """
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
        """Return a firm whose cash flow follows dx = drift x dt + volatility x^elasticity dB.

        The cash flow is absorbed at zero. The elasticity must be from ½ to 1.
        """
        volatility_function = _Elastic(volatility, elasticity)
        return cls(cash_flow, _Growth(drift), volatility_function, tax, bankruptcy_loss)


class RegimeFirm(Checked):
    """A firm whose cash flow grows and varies at rates that switch with the state of the economy.

    In regime i the cash flow x follows dx = drifts[i] x dt + volatilities[i] x dB. Coupons read
    the cash flow. Results have a last axis of regimes, which says in which one the economy is
    today. Each regime has its own default boundary, so a switch can bring on default at once. The
    lenders then get the firm's unlevered value in the new regime, less that regime's loss.

    Attributes:
        cash_flow: A year's cash flow at today's pace, after tax.
        drifts: The cash flow's growth rates under the pricing measure, with shape `(..., regimes)`.
        volatilities: The cash flow's volatilities, as shares of itself, with shape `(...,
            regimes)`.
        switching: The rates of switching, with shape `(..., regimes, regimes)`. Row i and column j
            is the rate a year, under the pricing measure, at which regime i gives way to regime j.
            The diagonal is ignored.
        tax: The share of each coupon that is saved in tax.
        bankruptcy_losses: The share of the assets that is lost at default in each regime, with
            shape `(..., regimes)`.
        bankruptcy_cost: Money that is lost as well, as for a `Firm`.

    Example:
        >>> cyclical = psd.perpetual.RegimeFirm(
        ...     5.0, drifts=[0.03, -0.02], volatilities=[0.2, 0.3], switching=[[0, 0.2], [0.5, 0]],
        ...     tax=0.25, bankruptcy_losses=[0.25, 0.5],
        ... )
        >>> print(psd.perpetual.value(consol, cyclical, rate=0.06).debt.round(1))
        [70.4 67.7]
    """

    cash_flow: Float[Array, "..."] = checked_field(POSITIVE)
    drifts: Float[Array, "... regimes"] = checked_field(FINITE, own_axes=1)
    volatilities: Float[Array, "... regimes"] = checked_field(POSITIVE, own_axes=1)
    switching: Float[Array, "... regimes regimes"] = checked_field(FINITE, _RATES, own_axes=2)
    tax: Float[Array, "..."] = checked_field(_TAX)
    bankruptcy_losses: Float[Array, "... regimes"] = checked_field(SHARE, own_axes=1)
    bankruptcy_cost: Callable[[Array], Array] | None = eqx.field()
    # The regime today. It is set only while the results for each regime are being worked out.
    _regime: Int[Array, "..."] | None = eqx.field()

    def __init__(
        self,
        cash_flow: Numbers,
        drifts: Numbers,
        volatilities: Numbers,
        switching: Numbers,
        tax: Numbers,
        bankruptcy_losses: Numbers,
        bankruptcy_cost: Callable[[Array], Numbers] | None = None,
    ) -> None:
        self.bankruptcy_cost, self._regime = _as_cost(bankruptcy_cost), None
        by_regime = {"volatilities": volatilities, "bankruptcy_losses": bankruptcy_losses}
        set_fields(self, cash_flow=cash_flow, drifts=drifts, tax=tax, **by_regime)
        count = self.drifts.shape[-1]
        for name in by_regime:
            if (length := getattr(self, name).shape[-1]) != count:
                raise ValueError(f"There are {count} drifts, but {length} {name}.")
        if (shape := as_floats(switching, "switching").shape)[-2:] != (count, count):
            raise ValueError(f"{count} regimes need switching of {count} by {count}, not {shape}.")
        set_fields(self, switching=switching)
        warn_if_percent(self.volatilities, "volatilities", above=5.0)


AnyFirm = Firm | DiffusionFirm | RegimeFirm


def lost_in_default(firm: AnyFirm, assets: Array) -> Array:
    """Return the money that bankruptcy takes from these assets, in the firm's regime."""
    if isinstance(firm, RegimeFirm):
        lost = firm.bankruptcy_losses[firm._regime] * assets
    else:
        lost = firm.bankruptcy_loss * assets
    if firm.bankruptcy_cost is None:
        return lost
    # The further cost can take no more than the proportional loss has left.
    cost, left = firm.bankruptcy_cost(assets), jnp.where(assets > lost, assets - lost, 0)
    return lost + jnp.where(cost > left, left, cost)
