"""A firm's assets and their volatility, from its equity as a call on them (Merton 1974).

Money is in units of the discounted debt throughout, so no result depends on its unit.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from psdjax._status import Result, Solution, Status, first_failure, first_status
from psdjax.calibrate.series import Series, alongside, series, yearly
from psdjax.numerics.arrays.conversion import Numbers, as_argument
from psdjax.numerics.arrays.declarations import FINITE, NON_NEGATIVE, POSITIVE
from psdjax.numerics.runtime.jaxprs import held
from psdjax.numerics.solvers.batches import solve_each
from psdjax.numerics.solvers.roots import find_root, implicit_root, newton
from psdjax.numerics.special import LOG_SQRT_2PI, log_ratio, scaled_normal_cdf

_FEWEST_DATES = 10
_MOST_STEPS = 100


class Assets(Result):
    """A firm's assets today, in the money of its equity, and their volatility."""

    assets: Float[Array, "*batch"]
    volatility: Float[Array, "*batch"]


class AssetHistory(Assets):
    """The same from a history of equity.

    Attributes:
        path: The assets at each date. `assets` is the last.
        drift: Their growth rate in the real world, which is not the drift to price with.
    """

    path: Float[Array, "*batch dates"]
    drift: Float[Array, "*batch"]


class Likeliest(AssetHistory):
    """With the standard errors of `volatility` and of `drift`, from the likelihood's Hessian."""

    volatility_error: Float[Array, "*batch"]
    drift_error: Float[Array, "*batch"]


def from_equity(
    equity: Numbers, equity_volatility: Numbers, debt: Numbers, rate: Numbers, horizon: Numbers
) -> Assets:
    """Solve Merton's two equations, for the value of equity and for its volatility.

    Args:
        equity: Its market value, in money.
        equity_volatility: As a decimal a year.
        debt: In the same money.
        rate: The risk-free rate: a decimal a year, continuously compounded.
        horizon: The years until the debt falls due.

    Returns:
        `Assets`. A firm whose data make no sense has the status `INVALID`.

    Example:
        >>> print(f"{psd.calibrate.from_equity(3.0, 0.8, 10.0, 0.05, horizon=1.0).assets:.2f}")
        12.40
    """
    given = {"equity": equity, "equity_volatility": equity_volatility, "debt": debt}
    given |= {"rate": rate, "horizon": horizon}
    return _from_equity({name: as_argument(x, name) for name, x in given.items()})


def kmv(
    equity: Numbers,
    debt: Numbers,
    rate: Numbers,
    horizon: Numbers,
    *,
    periods_per_year: float | int = 252,
) -> AssetHistory:
    """The fixed point of the KMV iteration (Vassalou and Xing 2004).

    It is the volatility at which the assets that the equity implies have that very volatility.

    Args:
        equity: Shape `(..., dates)`. Its market value at ten or more evenly spaced dates.
        debt: One for each firm or, with as many axes as `equity`, one for each date.
        rate: The risk-free rate, likewise.
        horizon: The years until the debt falls due, likewise.
        periods_per_year: Of the dates.

    Returns:
        An `AssetHistory`.

    Example:
        >>> equity = [30, 30.4, 29.8, 30.1, 30.9, 30.5, 31.0, 30.2, 30.6, 31.1]
        >>> print(f"{psd.calibrate.kmv(equity, 70.0, 0.04, horizon=1.0).volatility:.3f}")
        0.092
    """
    return _from_history(_kmv, _histories(equity, debt, rate, horizon), yearly(periods_per_year))


def maximum_likelihood(
    equity: Numbers,
    debt: Numbers,
    rate: Numbers,
    horizon: Numbers,
    *,
    periods_per_year: float | int = 252,
) -> Likeliest:
    """Duan's (1994) estimate, given the first date's equity.

    It makes no correction for the firm's having survived.

    Args:
        equity: As for `kmv`, and so are `debt`, `rate`, `horizon` and `periods_per_year`.

    Returns:
        A `Likeliest`, which is an `AssetHistory` with standard errors.

    Example:
        >>> equity = [30, 30.4, 29.8, 30.1, 30.9, 30.5, 31.0, 30.2, 30.6, 31.1]
        >>> print(f"{psd.calibrate.maximum_likelihood(equity, 70.0, 0.04, 1.0).volatility:.3f}")
        0.087
    """
    return _from_history(_duan, _histories(equity, debt, rate, horizon), yearly(periods_per_year))


def _normal(z: Array) -> Array:
    return scaled_normal_cdf(z, jnp.exp(-0.5 * z * z - LOG_SQRT_2PI), jnp.ones_like(z))


def _unit(equity: Array, debt: Array, rate: Array, horizon: Array) -> tuple[Array, Array]:
    """The discounted debt, and whether the data make sense. No debt is as good as very little."""
    valid = POSITIVE.holds(equity) & NON_NEGATIVE.holds(debt) & FINITE.holds(rate)
    least = lax.stop_gradient(jnp.finfo(equity.dtype).eps * equity)
    return debt * jnp.exp(-rate * horizon) + least, (valid & POSITIVE.holds(horizon)).all()


@jax.jit
def _from_equity(inputs: dict[str, Array]) -> Assets:
    def one(
        equity: Array, equity_volatility: Array, debt: Array, rate: Array, horizon: Array
    ) -> Assets:
        unit, valid = _unit(equity, debt, rate, horizon)
        known = equity / unit, equity_volatility * jnp.sqrt(horizon)
        status, d2 = held(lambda: _distance(known, valid & POSITIVE.holds(equity_volatility)))
        s, log_assets, _ = _given(implicit_root(_miss, d2, known), known)
        return Assets(status, unit * jnp.exp(log_assets), s / jnp.sqrt(horizon))

    return solve_each(one, **inputs)


def _given(d2: Array, known: tuple[Array, Array]) -> tuple[Array, Array, Array]:
    """Given d₂, the second equation gives the assets' deviation s, and d₂ then gives the assets."""
    equity, deviation = known
    exposure = equity + _normal(d2)
    s = deviation * equity / exposure
    return s, s * (d2 + s / 2), exposure


def _miss(d2: Array, known: tuple[Array, Array]) -> Array:
    s, log_assets, exposure = _given(d2, known)
    return log_assets + log_ratio(_normal(d2 + s), exposure)


def _distance(known: tuple[Array, Array], valid: Array) -> tuple[Array, Array]:
    """A status and d₂. Newton's method from riskless debt settles all firms but the weakest."""
    e, v = known
    s = v * e / (1 + e)
    riskless = jnp.log1p(e) / s

    tolerance = jnp.finfo(e.dtype).eps ** 0.55 * (1 + riskless)
    d2, settled = newton(
        lambda x: jax.jvp(lambda x: _miss(x, known), (x,), (jnp.ones_like(x),)),
        riskless - s / 2,
        lambda _, step: ~(jnp.abs(step) > tolerance),
        most=12,
    )
    settled &= valid
    low, high = jnp.arcsinh(-jnp.sqrt(2 * jnp.log1p(1 / e)) - v), jnp.arcsinh(1 + 1.1 * riskless)
    root = find_root(
        lambda x: _miss(x, known),
        lambda share: jnp.sinh(low + share * (high - low)),
        skip=settled | ~valid,
    )
    return jnp.where(settled, Status.OK, root.status), jnp.where(settled, d2, root.value)


def _call(assets: Array, deviation: Array) -> tuple[Array, Array]:
    """Equity and its slope in the assets."""
    d1 = log_ratio(assets, jnp.ones_like(assets)) / deviation + deviation / 2
    density, one = jnp.exp(-0.5 * d1 * d1 - LOG_SQRT_2PI), jnp.ones_like(assets)
    slope = scaled_normal_cdf(d1, density, one)
    return assets * slope - scaled_normal_cdf(d1 - deviation, assets * density, one), slope


def _assets_behind(equity: Array, deviation: Array) -> Array:
    """Equity is convex in the assets, so Newton's method falls to the root from above, unaided."""
    tolerance = jnp.finfo(equity.dtype).eps ** 0.55

    def excess(assets: Array) -> tuple[Array, Array]:
        value, slope = _call(assets, deviation)
        return value - equity, slope

    def search() -> Array:
        return newton(
            excess, 1 + equity, lambda miss, _: ~(jnp.abs(miss) > tolerance * equity), _MOST_STEPS
        )[0]

    return implicit_root(
        lambda x, args: _call(x, args[1])[0] - args[0], held(search), (equity, deviation)
    )


class _History(NamedTuple):
    equity: Array
    unit: Array
    horizon: Array
    periods: Array
    valid: Array

    def path(self, volatility: Array) -> tuple[Array, Array]:
        """The assets in money, and the slope of equity in them."""
        deviation = jnp.broadcast_to(volatility * jnp.sqrt(self.horizon), self.equity.shape)
        assets = _assets_behind(self.equity / self.unit, deviation)
        return assets * self.unit, _call(assets, deviation)[1]

    def volatility_of(self, path: Array) -> Array:
        return jnp.sqrt(self.periods * _returns(path).var(ddof=1))

    def drift_and_path(self, volatility: Array) -> tuple[Array, Array]:
        path, _ = self.path(volatility)
        return self.periods * _returns(path).mean() + volatility**2 / 2, path

    def solve(self, miss: Callable[[Array], Array]) -> Solution:
        """From far below the volatility that riskless debt implies to above that of equity."""
        bounds = jnp.stack([*map(self.volatility_of, (self.equity, self.equity + self.unit))])
        low, high = lax.stop_gradient((bounds.min() / 10, 3 * bounds.max()))
        return find_root(
            miss, lambda share: low * (high / low) ** share, cells=2, skip=~(self.valid & (low > 0))
        )


def _returns(path: Array) -> Array:
    return log_ratio(path[1:], path[:-1])


def _histories(
    equity: Numbers, debt: Numbers, rate: Numbers, horizon: Numbers
) -> dict[str, Series]:
    history, others = (
        series(equity, "equity", least=_FEWEST_DATES),
        {"debt": debt, "rate": rate, "horizon": horizon},
    )
    return {"equity": history} | {name: alongside(history, x, name) for name, x in others.items()}


@functools.partial(jax.jit, static_argnums=0)
def _from_history(
    estimate: Callable[[_History], Any], inputs: dict[str, Series], periods: Array
) -> Any:
    def one(equity: Series, debt: Series, rate: Series, horizon: Series) -> Any:
        unit, valid = _unit(equity.values, debt.values, rate.values, horizon.values)
        return estimate(_History(equity.values, unit, horizon.values, periods, valid))

    return solve_each(one, **inputs)


def _kmv(history: _History) -> AssetHistory:
    root = history.solve(lambda x: jnp.log(history.volatility_of(history.path(x)[0]) / x))
    drift, path = history.drift_and_path(root.value)
    return AssetHistory(root.status, path[-1], root.value, path, drift)


def _duan(history: _History) -> Likeliest:
    count = history.equity.size - 1

    def likelihood(volatility: Array) -> Array:
        """Its logarithm for each date, at the likeliest drift, less a constant."""
        path, slope = history.path(volatility)
        jacobian = log_ratio((path * slope)[1:], history.equity[1:]).mean()
        misfit = history.periods * _returns(path).var() / (2 * volatility**2)
        return -jnp.log(volatility) - misfit - jacobian

    def slope_of(fn: Callable[[Array], Array]) -> Callable[[Array], Array]:
        return lambda x: jax.jvp(fn, (x,), (jnp.ones_like(x),))[1]

    root = history.solve(lambda x: jnp.arcsinh(x * slope_of(likelihood)(x)))
    volatility = root.value
    variance = -1 / (count * slope_of(slope_of(likelihood))(volatility))
    drift, carried, path = jax.jvp(
        history.drift_and_path, (volatility,), (jnp.ones_like(volatility),), has_aux=True
    )
    own = volatility**2 * history.periods / count
    status = first_failure(root.status, first_status({Status.NOT_CONVERGED: ~(variance > 0)}))
    errors = jnp.sqrt(variance), jnp.sqrt(own + carried**2 * variance)
    return Likeliest(status, path[-1], volatility, path, drift, *errors)
