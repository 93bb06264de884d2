"""Rating agencies: their thresholds, and the credit cliff (Manso et al. 2004, sections 6 and 7)."""

import functools

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from psdjax._status import Solution, Status, first_failure, first_status
from psdjax.numerics.arrays.conversion import Numbers, as_floats
from psdjax.numerics.arrays.declarations import POSITIVE, Range, all_valid, checked
from psdjax.numerics.solvers.batches import solve_each
from psdjax.numerics.solvers.roots import find_root
from psdjax.perpetual.boundary import Departures
from psdjax.perpetual.closed_form import chance_of_reaching
from psdjax.perpetual.coupons import FixedCoupon, Obligation, RatingCoupon
from psdjax.perpetual.debt_and_equity import check_kinds, claims_of
from psdjax.perpetual.firm import AnyFirm, Firm, RegimeFirm

_PROBABILITY = Range(lambda x: (x >= 1e-30) & (x < 1), "above 0 and below 1")


def rating_ratios(default_probabilities: Numbers, firm: Firm, horizon: Numbers = 1.0) -> Solution:
    """Return the ratios of assets to the default boundary that give these default probabilities.

    An agency that rates by the probability of default within `horizon` changes its rating at
    them, so they are a `RatingCoupon`'s `ratios`. The probabilities broadcast against the firm:
    for a batch of firms, give the firm's fields a last axis of length 1.

    Args:
        default_probabilities: The probabilities at which the rating changes, from 0 to 1.
        firm: A `Firm`.
        horizon: The period over which default is counted, in years.

    Returns:
        A `Solution`, with a ratio for each probability.

    Example:
        >>> print(psd.perpetual.rating_ratios([0.001, 0.01], firm).value.round(2))
        [2.3  1.92]
    """
    if not isinstance(firm, Firm):
        raise TypeError("Rating ratios are constant only for a Firm, with geometric assets.")
    chances = checked(default_probabilities, "default_probabilities", _PROBABILITY)
    return _rating_ratios(chances, firm, checked(horizon, "horizon", POSITIVE))


@jax.jit
def _rating_ratios(chances: Array, firm: Firm, horizon: Array) -> Solution:
    def solve(chance: Array, firm: Firm, horizon: Array) -> Solution:
        def log_error(distance: Array) -> Array:
            """Return the log of the probability over its target, at this log of the ratio."""
            probability = chance_of_reaching(jnp.exp(distance), firm, horizon)
            return jnp.log(jnp.maximum(probability, 1e-36) / chance)

        trend = (firm.drift - firm.volatility**2 / 2) * horizon
        # Twelve standard deviations beyond any downward trend cover the least probability allowed.
        furthest = 12 * firm.volatility * jnp.sqrt(horizon) + jnp.maximum(-trend, 0)
        valid = all_valid(firm) & _PROBABILITY.holds(chance) & POSITIVE.holds(horizon)
        root = find_root(log_error, lambda share: share * furthest, cells=4, skip=~valid)
        return Solution(root.status, jnp.exp(root.value))

    return solve_each(solve, chance=chances, firm=firm, horizon=horizon)


def credit_cliff(
    debt: RatingCoupon,
    firm: AnyFirm,
    rate: Numbers,
    *,
    before: Obligation | None = None,
    rounds: int = 8,
) -> Solution:
    """Return the assets at default as a rating agency and the shareholders respond to each other.

    In each round the agency sets its thresholds from the last default boundary, and the
    shareholders choose their best boundary given those thresholds.

    Args:
        debt: A `RatingCoupon`.
        firm: A `Firm`.
        rate: The risk-free rate: a decimal a year, continuously compounded.
        before: The debt that it replaces. By default, a fixed coupon at `debt`'s best level.
        rounds: How many times they answer each other.

    Returns:
        A `Solution`, whose value has a last axis of `rounds + 1`: the old boundary, the one under
        an unresponsive agency that keeps its old thresholds, and so on up to that of an accurate
        agency, which `value` gives.

    Example:
        >>> rated = psd.perpetual.RatingCoupon(ratios=[2.0], coupons=[4.0, 6.0])
        >>> print(psd.perpetual.credit_cliff(rated, firm, 0.06, rounds=2).value.round(2))
        [23.79 29.95 31.39]
    """
    check_kinds(debt, firm)
    if not isinstance(debt, RatingCoupon):
        raise TypeError(f"debt must be a RatingCoupon, not {type(debt).__name__}.")
    if isinstance(firm, RegimeFirm):
        raise TypeError("A rating follows one default boundary, but a RegimeFirm has several.")
    before = FixedCoupon(debt.coupons[..., 0]) if before is None else before
    return _credit_cliff(debt, firm, as_floats(rate, "rate"), before, rounds)


@functools.partial(jax.jit, static_argnames="rounds")
def _credit_cliff(
    debt: RatingCoupon, firm: AnyFirm, rate: Array, before: Obligation, rounds: int
) -> Solution:
    def solve(debt: RatingCoupon, firm: AnyFirm, rate: Array, before: Obligation) -> Solution:
        def one_round(believed: tuple[Array, Array], _: None) -> tuple[tuple[Array, Array], Array]:
            """Play one round, given the assets at default that the agency expects, and a status."""
            claims = claims_of(debt.frozen(believed[0]), firm, rate, Departures())
            status = first_failure(believed[1], claims.status)
            return (claims.default_assets, status), claims.default_assets

        claims_before = claims_of(before, firm, rate, Departures())
        start = (
            claims_before.default_assets,
            first_status({Status.INVALID: ~all_valid(debt)}, claims_before.status),
        )
        (_, status), path = lax.scan(one_round, start, length=rounds)
        return Solution(status, jnp.append(claims_before.default_assets, path))

    return solve_each(solve, debt=debt, firm=firm, rate=rate, before=before)
