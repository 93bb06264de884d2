"""Loans on the finite-difference engine: a second method beside the formula."""

import functools
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from psdjax.loans.engines.continuous.closed_form import PriceWithSlopes, live_terms, or_ended
from psdjax.loans.engines.continuous.flat_terms import FlatTerms
from psdjax.loans.market.units import PAR
from psdjax.numerics import FiniteDifference, fd
from psdjax.numerics.fd.linear import step_back_unguarded

_REACH = 4.5  # standard deviations at maturity from today's level to a far end
_STRETCH = 3.4  # cells are about this many times wider at that distance than at today's level


def price(terms: FlatTerms, settings: FiniteDifference) -> Float[Array, "*batch"]:
    live, going = live_terms(terms)
    ended = PAR * jnp.where(terms.in_breach, terms.recovery, 1)
    return jnp.where(live, _each(functools.partial(_price_one, settings), going), ended)


def value(terms: FlatTerms, settings: FiniteDifference) -> PriceWithSlopes:
    return or_ended(terms, lambda going: _each(functools.partial(_value_one, settings), going))


def _price_one(settings: FiniteDifference, terms: FlatTerms) -> Array:
    """In the logarithm of the ratio, with today's level on the middle node."""
    cells = (settings.cells or 48) // 2
    trend = terms.drift - terms.volatility**2 / 2
    reach = _REACH * terms.volatility * jnp.sqrt(terms.maturity)
    covenant = jnp.log(terms.covenant / terms.level)
    bottom = jnp.maximum(covenant, jnp.minimum(trend * terms.maturity, 0) - 1.5 * reach)
    top = jnp.maximum(trend * terms.maturity, 0) + reach

    def side(end: Array) -> Array:
        shares = jnp.linspace(0, 1, cells + 1, dtype=end.dtype)
        bend = jnp.arcsinh(_STRETCH * jnp.abs(end) / reach)
        return end * jnp.sinh(bend * shares) / jnp.sinh(bend)

    reachable = jnp.where(terms.thresholds > terms.covenant, terms.thresholds, terms.covenant / 2)
    jumps = jnp.log(reachable / terms.level)
    equation = fd.Equation(
        drift=trend,
        volatility=terms.volatility,
        discount=terms.rate,
        flow=lambda x: terms.rates[0] + jnp.sum(jnp.where(x < jumps, jnp.diff(terms.rates), 0)),
        jumps=jumps,
    )
    nodes = jnp.concatenate([side(bottom)[:0:-1], side(top)])
    ends = fd.Value(terms.recovery), fd.Slope(0.0)
    found = step_back_unguarded(equation, nodes, 1.0, terms.maturity, ends, settings.steps or 24)
    trusted = found.errors[cells] <= (settings.tolerance or 1e-3)
    return PAR * found.values[cells] * jnp.where(trusted, 1, jnp.nan)


def _value_one(settings: FiniteDifference, terms: FlatTerms) -> PriceWithSlopes:
    price, gradient = jax.value_and_grad(_price_one, 1)(settings, terms)
    # Gamma from the pricing equation, with the mean of the two rates on a threshold.
    side = (1 + jnp.sign(terms.thresholds - terms.level)) / 2
    interest = PAR * (terms.rates[0] + jnp.sum(side * jnp.diff(terms.rates)))
    growth = terms.drift * terms.level * gradient.level
    diffusion = gradient.maturity + terms.rate * price - growth - interest
    gamma = 2 * diffusion / (terms.volatility * terms.level) ** 2
    return PriceWithSlopes(price, gradient, gamma, gradient.rates.sum())


def _each(fn: Callable[[FlatTerms], Any], terms: FlatTerms) -> Any:
    shape = terms.level.shape
    flat = jax.tree.map(
        lambda x: x.reshape(*x.shape[: x.ndim - len(shape)], math.prod(shape)), terms
    )
    return jax.tree.map(lambda x: x.reshape(x.shape[:-1] + shape), jax.vmap(fn, -1, -1)(flat))
