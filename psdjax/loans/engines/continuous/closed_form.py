"""The price of a grid loan and all its derivatives, in one pass over the barriers.

The model is that of Mjøs, Myklebust and Persson (2011), equation (5). In place of their
equation (6), interest is a sum of annuities, each paid while the loan is alive and the ratio is
above one barrier. docs/models/continuous.md has the formulas and the symbols.

Whatever a caller leaves unused is never computed: `price` and the search for an implied
volatility call the same function as `greeks`, and JAX prunes it.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax.custom_derivatives import SymbolicZero
from jaxtyping import Array, Float

from psdjax.loans.engines.continuous.flat_terms import FlatTerms
from psdjax.loans.engines.continuous.occupation import (
    Occupation,
    by_closed_form,
    by_series,
    motion_of,
    needs_series,
)
from psdjax.loans.market.units import PAR
from psdjax.numerics.arrays.conversion import select
from psdjax.numerics.runtime.fusion import together
from psdjax.numerics.runtime.jaxprs import pruned
from psdjax.numerics.runtime.processors import scan
from psdjax.numerics.runtime.rare_elements import where_rare
from psdjax.numerics.special import first_passage, log_ratio, mean_decay, mills_ratio, mirror_scale


class PriceWithSlopes(NamedTuple):
    """A price per 100, its derivative in each term, twice in the level, and in all rates."""

    price: Float[Array, "*batch"]
    gradient: FlatTerms
    gamma: Float[Array, "*batch"]
    d_margin: Float[Array, "*batch"]


class _Scaled(NamedTuple):
    """A loan with time in maturities and distance in standard deviations at maturity."""

    per_deviation: Array
    D: Array  # the distance to the covenant
    M: Array  # the drift
    R: Array  # the risk-free rate


class _Annuity(NamedTuple):
    """An annuity of 1 a maturity, paid above a barrier at distance X while the loan is alive."""

    value: Array
    d_volatility: Array  # per unit of its logarithm
    d_maturity: Array  # of maturity * value
    d_level: Array  # X and D together
    d_covenant: Array  # D alone
    d_drift: Array
    d_rate: Array
    flow: Array  # the second derivative in the level, plus 2 M d_level


def _scale(terms: FlatTerms) -> _Scaled:
    deviation = terms.volatility * jnp.sqrt(terms.maturity)
    per_deviation = 1 / deviation
    return _Scaled(
        per_deviation,
        D=log_ratio(terms.level, terms.covenant) * per_deviation,
        M=terms.drift * terms.maturity * per_deviation - 0.5 * deviation,
        R=terms.rate * terms.maturity,
    )


def _above_barrier(
    occupation: Callable[..., Occupation], terms: FlatTerms, scaled: _Scaled
) -> Callable[[Array, Array, Array], tuple[_Annuity, Array, Array]]:
    """A function of a tier's lowest ratio, its rate, and the rate below it.

    It gives the tier's annuity, the step in the rate, and their product's derivative in the ratio.
    """
    per_deviation, D, M, R = scaled
    motion, deviation = motion_of(M, R), 1 / per_deviation
    discount, image_scale = jnp.exp(-R), mirror_scale(D, M, R)
    riskless, riskless_d_rate = mean_decay(R)

    def above_barrier(threshold: Array, rate: Array, rate_below: Array) -> Any:
        active = threshold > terms.covenant
        barrier = jnp.where(active, threshold, terms.covenant)
        X, step = together((log_ratio(terms.level, barrier) * per_deviation, rate - rate_below))
        # Above a barrier, count the time below it and subtract that from the riskless annuity.
        above = (X > 0).astype(X.dtype)
        side = 1 - 2 * above
        own = occupation(jnp.zeros_like(X), -side * X, motion._replace(M=side * M), discount)
        image = occupation(D, jnp.where(active, D - X, 0), motion, image_scale)

        tails, terminal = side * own.value - image.value, side * own.terminal - image.terminal
        d_barrier = own.density - image.density
        d_covenant = 2 * (image.density + M * image.value)
        d_drift = own.d_drift - image.d_drift + 2 * D * image.value
        annuity = _Annuity(
            value=above * riskless + tails,
            d_volatility=-X * d_barrier - D * d_covenant - (M + deviation) * d_drift,
            d_maturity=above * discount + terminal,
            d_level=d_barrier + d_covenant,
            d_covenant=d_covenant,
            d_drift=d_drift,
            d_rate=above * riskless_d_rate + side * own.d_rate - image.d_rate,
            # From the pricing equation. On the barrier it jumps by 2; take the mean of the sides.
            flow=2 * (terminal + R * tails) - (X == 0).astype(X.dtype),
        )
        d_threshold = jnp.where(active, -step * d_barrier * per_deviation / barrier, 0)
        annuity, d_threshold = together((annuity, d_threshold))
        return annuity, step, d_threshold

    return above_barrier


def _rate_in_default(terms: FlatTerms) -> Array:
    """The worst tier's barrier is the covenant. Below it the lender earns the risk-free rate on
    the recovery: a payment at default is one today, less the interest on it until then."""
    return terms.recovery * terms.rate


def _in_closed_form(terms: FlatTerms, scaled: _Scaled) -> tuple[_Annuity, Array, Array]:
    """The annuities summed, each weighted by the step in the rate at its barrier.

    Also returns the value of each, and the weighted derivative of each in its barrier. All work
    by tier is inside the scan, where loans are contiguous even under `vmap`.
    """
    above_barrier = _above_barrier(by_closed_form, terms, scaled)

    def add_barrier(carry: tuple, tier: tuple[Array, Array]) -> tuple[tuple, tuple]:
        annuity, step, d_threshold = above_barrier(*tier, carry[1])
        total = jax.tree.map(lambda sum_, x: sum_ + step * x, carry[0], annuity)
        return (total, tier[1]), (annuity.value, d_threshold)

    start = _Annuity(*[jnp.zeros_like(scaled.M)] * len(_Annuity._fields)), _rate_in_default(terms)
    (total, _), (values, d_thresholds) = scan(add_barrier, start, terms.tiers, reverse=True)
    return total, values, d_thresholds[:-1]


def _in_series(loans: tuple[FlatTerms, _Scaled]) -> tuple[_Annuity, Array, Array]:
    """The same for a few loans, with their tiers side by side so as to fill each loop."""
    terms, above_barrier = loans[0], _above_barrier(by_series, *loans)
    below = jnp.concatenate([terms.rates[1:], _rate_in_default(terms)[None]])
    annuities, steps, d_thresholds = jax.vmap(above_barrier)(*terms.tiers, below)
    return jax.tree.map(lambda x: (steps * x).sum(0), annuities), annuities.value, d_thresholds[:-1]


def _annuities_at_any_rate(terms: FlatTerms, scaled: _Scaled) -> tuple[_Annuity, Array, Array]:
    """In closed form, and by series for the few loans that need it."""
    rare = needs_series(scaled.M, scaled.R, terms.maturity)
    ordinary, low = (
        scaled._replace(R=R) for R in (jnp.where(rare, 1, scaled.R), jnp.where(rare, scaled.R, 0))
    )
    return where_rare(rare, _in_series, (terms, low), _in_closed_form(terms, ordinary))


def _value_live(
    terms: FlatTerms, annuities_of: Callable[..., Any] = _annuities_at_any_rate
) -> PriceWithSlopes:
    """The valuation of loans that are above their covenant and have time left."""
    T, loss = terms.maturity, 1 - terms.recovery
    per_deviation, D, M, R = scaled = _scale(terms)
    interest, annuities, d_thresholds = annuities_of(terms, scaled)
    defaulted, image, gaussian = first_passage(D, M, R)
    repaid = jnp.exp(-R) - defaulted
    price = terms.recovery + loss * repaid + T * interest.value

    principal_d_level = 2 * loss * (gaussian + M * image)
    principal_d_drift = 2 * loss * D * image
    principal_d_volatility = -D * principal_d_level - (M + 1 / per_deviation) * principal_d_drift
    erosion = loss * D * gaussian
    d_level = T * interest.d_level + principal_d_level
    gradient = FlatTerms(
        thresholds=T[None] * d_thresholds,
        rates=T[None] * jnp.diff(annuities, axis=0, prepend=0),
        covenant=-(T * interest.d_covenant + principal_d_level) * per_deviation / terms.covenant,
        maturity=interest.d_maturity - terms.rate * loss * repaid - erosion / T,
        recovery=defaulted + R * (mean_decay(R)[0] - annuities[-1]),
        level=d_level * per_deviation / terms.level,
        drift=(T * interest.d_drift + principal_d_drift) * T * per_deviation,
        volatility=(T * interest.d_volatility + principal_d_volatility) / terms.volatility,
        rate=T * (T * interest.d_rate - loss * repaid - terms.recovery * annuities[-1]),
    )
    curvature = T * interest.flow - 2 * (erosion + M * d_level)
    gamma = (curvature * per_deviation - d_level) * per_deviation / terms.level**2
    return jax.tree.map(
        lambda x: PAR * x, PriceWithSlopes(price, gradient, gamma, T * annuities[-1])
    )


def live_terms(terms: FlatTerms) -> tuple[Array, FlatTerms]:
    """Which loans are live, and terms on which the formulas are finite for the others too."""
    live = ~(terms.in_breach | terms.matured)
    return live, terms._replace(
        level=jnp.where(live, terms.level, 2 * terms.covenant),
        maturity=jnp.where(live, terms.maturity, 1),
    )


def default_probability(terms: FlatTerms) -> Float[Array, "*batch"]:
    """The probability of default by maturity, for any valid loan."""
    live, going = live_terms(terms)
    _, D, M, _ = _scale(going)
    probability, _, _ = first_passage(D, M, jnp.zeros_like(D))
    return jnp.where(live, jnp.minimum(probability, 1), terms.in_breach.astype(D.dtype))


def expected_life(terms: FlatTerms) -> Float[Array, "*batch"]:
    """The mean time to default or maturity, for any valid loan."""
    live, going = live_terms(terms)
    _, D, M, _ = _scale(going)
    probability, image, gaussian = first_passage(D, M, jnp.zeros_like(D))
    # E[τ; τ < 1] is D / M times the difference of that probability's two parts.
    slow = jnp.abs(M) < jnp.finfo(M.dtype).eps ** 0.25
    mills = mills_ratio(D)
    slope = D * mills - 1
    third = 2 * slope + D * (mills + D * slope)
    limit = -2 * gaussian * (slope + third * M * M / 6)
    early = D * jnp.where(slow, limit, (2 * image - probability) / jnp.where(slow, 1, M))
    return jnp.where(live, going.maturity * (1 - probability + early), 0)


def value(terms: FlatTerms) -> PriceWithSlopes:
    """The valuation of any valid loan: live, in breach or matured."""
    return or_ended(terms, _value_live)


def price_without_series(terms: FlatTerms) -> Float[Array, "*batch"]:
    """Return the price, or NaN for a loan whose rate is so near zero that it needs the series.

    The series is most of the formula's code. So a caller that can price those few loans afterwards
    saves compiling it for a book that has none.
    """
    _, going = live_terms(terms)
    _, _, M, R = _scale(going)
    price = or_ended(terms, lambda going: _value_live(going, _in_closed_form)).price
    return jnp.where(needs_series(M, R, going.maturity), jnp.nan, price)


def or_ended(
    terms: FlatTerms, value_live: Callable[[FlatTerms], PriceWithSlopes]
) -> PriceWithSlopes:
    """A method's valuation of the loans that are live, and the plain one of the others."""
    (live, going), breach = live_terms(terms), terms.in_breach
    valuation = value_live(going)
    nothing = jax.tree.map(jnp.zeros_like, valuation)
    ended = nothing._replace(
        price=PAR * jnp.where(breach, terms.recovery, 1),
        gradient=nothing.gradient._replace(
            recovery=PAR * breach.astype(terms.recovery.dtype),
            maturity=PAR * jnp.where(breach, 0, terms.current_rate - terms.rate),
        ),
    )
    return select(live, valuation, ended)


@jax.custom_jvp
@jax.jit
def price(terms: FlatTerms) -> Float[Array, "*batch"]:
    """`value(terms).price`, differentiated by its own gradient rather than step by step."""
    return pruned(lambda terms: value(terms).price, terms)


def _price_jvp(primals: tuple[FlatTerms], tangents: tuple[FlatTerms]) -> tuple[Array, Array]:
    valuation = value(*primals)
    total = jnp.zeros_like(valuation.price)
    for partial, tangent in zip(valuation.gradient, *tangents, strict=True):
        if not isinstance(tangent, SymbolicZero):
            total += jnp.sum(partial * tangent, axis=range(partial.ndim - total.ndim))
    return valuation.price, total


price.defjvp(_price_jvp, symbolic_zeros=True)
