"""Loans on the finite-difference engine: a second method, and a base for loans with no formula."""

import math
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from psdjax.loans.closed_form import Valuation, live_terms, or_ended
from psdjax.loans.pricing import Method
from psdjax.loans.terms import PAR, Terms
from psdjax.numerics import fd
from psdjax.numerics.fd.stepping import step_back_unguarded

_REACH = 4.5  # standard deviations at maturity from today's level to a far end
_STRETCH = 1.3  # cells widen as the cosh of this from today's level to an end


class FiniteDifference(Method):
    """Crank-Nicolson in the logarithm of the ratio, with Richardson extrapolation.

    Attributes:
        cells: The number of cells on each side of today's level, in the coarser solve.
        steps: The number of time steps in it.
        tolerance: A price is NaN if extrapolation changed it by more than this, per 100. The
            error that is left is normally a hundred times smaller than that change.
    """

    cells: int = eqx.field(static=True, default=24)
    steps: int = eqx.field(static=True, default=24)
    tolerance: float = eqx.field(static=True, default=0.1)

    def __check_init__(self) -> None:
        if self.cells < 2 or self.steps < 3:
            raise ValueError(
                f"Use at least 2 cells and 3 steps, not {self.cells} and {self.steps}."
            )

    def price(self, terms: Terms) -> Float[Array, "*batch"]:
        live, going = live_terms(terms)
        ended = PAR * jnp.where(terms.in_breach, terms.recovery, 1)
        return jnp.where(live, _each(self._price_one, going), ended)

    def value(self, terms: Terms) -> Valuation:
        return or_ended(terms, lambda going: _each(self._value_one, going))

    def _price_one(self, terms: Terms) -> Array:
        trend = terms.drift - terms.volatility**2 / 2
        reach = _REACH * terms.volatility * jnp.sqrt(terms.maturity)
        covenant = jnp.log(terms.covenant / terms.level)
        bottom = jnp.maximum(covenant, jnp.minimum(trend * terms.maturity, 0) - 1.5 * reach)
        top = jnp.maximum(trend * terms.maturity, 0) + reach

        def side(end: Array) -> Array:
            stretch = _STRETCH * jnp.abs(end) / reach
            shares = jnp.linspace(0, 1, self.cells + 1, dtype=end.dtype)
            bend = jnp.arcsinh(jnp.sinh(jnp.asarray(_STRETCH, end.dtype)) / _STRETCH * 2 * stretch)
            return end * jnp.sinh(bend * shares) / jnp.sinh(bend)

        jumps = jnp.log(
            jnp.where(terms.thresholds > terms.covenant, terms.thresholds, terms.covenant / 2)
            / terms.level
        )
        equation = fd.Equation(
            drift=trend,
            volatility=terms.volatility,
            discount=terms.rate,
            flow=lambda x: terms.rates[0] + jnp.sum(jnp.where(x < jumps, jnp.diff(terms.rates), 0)),
            jumps=jumps,
        )
        nodes = jnp.concatenate([side(bottom)[:0:-1], side(top)])
        ends = fd.Value(terms.recovery), fd.Slope(0.0)
        found = step_back_unguarded(equation, nodes, 1.0, terms.maturity, ends, self.steps)
        trusted = PAR * found.errors[self.cells] <= self.tolerance
        return PAR * found.values[self.cells] * jnp.where(trusted, 1, jnp.nan)

    def _value_one(self, terms: Terms) -> Valuation:
        price, gradient = jax.value_and_grad(self._price_one)(terms)
        # Gamma from the pricing equation, with the mean of the two rates on a threshold.
        side = (1 + jnp.sign(terms.thresholds - terms.level)) / 2
        interest = PAR * (terms.rates[0] + jnp.sum(side * jnp.diff(terms.rates)))
        growth = terms.drift * terms.level * gradient.level
        diffusion = gradient.maturity + terms.rate * price - growth - interest
        gamma = 2 * diffusion / (terms.volatility * terms.level) ** 2
        return Valuation(price, gradient, gamma, gradient.rates.sum())


def _each(fn: Callable[[Terms], Any], terms: Terms) -> Any:
    shape = terms.level.shape
    flat = jax.tree.map(
        lambda x: x.reshape(*x.shape[: x.ndim - len(shape)], math.prod(shape)), terms
    )
    return jax.tree.map(lambda x: x.reshape(x.shape[:-1] + shape), jax.vmap(fn, -1, -1)(flat))
