"""The prepayment trigger that is best for the shareholders (section 5.4 and Table 3)."""

import dataclasses
import functools

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float

from psdjax._status import Result, Status, failed, first_failure, first_status
from psdjax.numerics.arrays.conversion import Numbers, as_floats, select
from psdjax.numerics.runtime.failure import guarded_solve
from psdjax.numerics.runtime.jaxprs import held
from psdjax.numerics.solvers.batches import for_batches_of_any_size, solve_each
from psdjax.numerics.solvers.optimum import best_start, minimise
from psdjax.numerics.solvers.roots import find_root
from psdjax.perpetual import Firm
from psdjax.perpetual.financing import leland_coupon
from psdjax.triggers.bond_values import check_bankruptcy, standing
from psdjax.triggers.bonds import Prepayment
from psdjax.triggers.par import Repayment, is_floating
from psdjax.triggers.risk import at_volatility, checked_risks, ordered
from psdjax.triggers.stages import Market

_COUPONS = np.array([-7, -4, -2, -1, 0, 1, 2, 3.5, 5.5])
_LEVELS = np.array([-4.5, -3, -2, -1, 0, 1, 2.5])
"""The coarse grid, in the logits that `TriggerProblem.terms` takes."""


class Design(Result):
    """The best trigger. Where straight debt is better, the fraction and the trigger are 0.

    Attributes:
        fraction: The share of par to repay: the paper's Δ.
        trigger: The assets at which to repay it: its V_T.
        coupon: The coupon that then raises `amount`.
        amount: The cash raised: the value of the best straight debt at the high risk.
        equity: The shareholders' value, on top of that cash.
        straight_equity: What it would be with straight debt, under which they take the high risk.
        reply_binds: Whether they are left indifferent between the two risks.
        payment_binds: Whether they are left indifferent between paying and defaulting.
        status: A `Status` code.
    """

    fraction: Float[Array, "*batch"]
    trigger: Float[Array, "*batch"]
    coupon: Float[Array, "*batch"]
    amount: Float[Array, "*batch"]
    equity: Float[Array, "*batch"]
    straight_equity: Float[Array, "*batch"]
    reply_binds: Bool[Array, "*batch"]
    payment_binds: Bool[Array, "*batch"]

    @property
    def uses_trigger(self) -> Bool[Array, "*batch"]:
        """Whether a trigger beats straight debt."""
        return self.fraction > 0

    @property
    def bond(self) -> Prepayment:
        """The bond with these terms. Every element must have been solved."""
        return Prepayment(self.coupon, self.trigger, self.fraction, self.amount)


def optimal_trigger(
    firm: Firm, rate: Numbers, low: Numbers, high: Numbers, *, repayment: Repayment = "fixed"
) -> Design:
    """The `Prepayment` that leaves the most equity, or the answer that straight debt does.

    The bond raises as much as the best straight debt would at the `high` volatility, and is priced
    at the `low` one. The shareholders must then prefer the low risk, and be willing to pay.
    Derivatives hold the binding constraints.

    Args:
        firm: A `perpetual.Firm`. Its own volatility plays no part.
        rate: The risk-free rate: a decimal a year, continuously compounded.
        low: The lower of the two volatilities, as a decimal a year.
        high: The higher.
        repayment: As for `value`. It decides what is repaid if they take the high risk after all.

    Returns:
        A `Design`.

    Example:
        >>> best = psd.triggers.optimal_trigger(firm, rate=0.06, low=0.1, high=0.25)
        >>> print(f"{best.fraction:.2f} at {best.trigger:.0f}")
        0.23 at 65
    """
    if not isinstance(firm, Firm):
        raise TypeError(f"Expected a perpetual.Firm, not {type(firm).__name__}.")
    check_bankruptcy(firm)
    risks = checked_risks(low, high)
    return _optimal_trigger(firm, as_floats(rate, "rate"), *risks, is_floating(repayment))


@dataclasses.dataclass(frozen=True)
class TriggerProblem:
    """The problem in two unbounded numbers, with the coupon eliminated in closed form.

    Given the coupon after the trigger, equation 3 is a quadratic in the fraction. So that coupon,
    as a share of the straight one that raises the amount, is the first number's logistic. The
    second's is the trigger's place between the default boundary and today's assets.
    """

    calm: Market
    wild: Market
    amount: Array
    straight: Array  # at the low risk, or the coupon that raises most if none raises the amount
    floating: bool

    @classmethod
    def of(cls, calm: Market, wild: Market, amount: Array, floating: bool) -> "TriggerProblem":
        def straight() -> Array:
            power, firm = calm.power, calm.firm
            recovered = (1 - firm.bankruptcy_loss) * calm.boundary(calm.rate)
            peak = ((1 + power) * (1 - recovered)) ** (-1 / power)
            peak *= firm.assets / calm.boundary(jnp.ones_like(power))
            root = find_root(lambda c: _consol(calm, c) / amount - 1, lambda share: share * peak)
            return jnp.where(failed(root.status), peak, root.value)

        return cls(calm, wild, amount, held(straight), floating)

    def terms(self, x: Array, y: Array) -> tuple[Array, Array, Array, Array]:
        """The fraction, the trigger, and the coupons before and after it."""
        market, assets = self.calm, self.calm.firm.assets
        after = self.straight * jax.nn.sigmoid(x)
        boundary = market.boundary(after)
        trigger = boundary + (assets - boundary) * jax.nn.sigmoid(y)
        fires = market.reach(assets, trigger)
        short, repaid = self.amount - _consol(market, after), self.amount * fires
        early = after / market.rate * (1 - fires)
        # The fraction and its complement, each free of cancellation where it is small.
        middle = short - repaid + early
        root = jnp.sqrt(middle**2 + 4 * repaid * early)
        fraction = 2 * short / (short + repaid + early + root)
        left = jnp.where(middle > 0, 2 * early / (jnp.abs(middle) + root), 1 - fraction)
        return fraction, trigger, after / left, after

    def log_cost(self, x: Array, y: Array) -> Array:
        """Of what the firm loses, beside debt that is never repaid and never defaults.

        At a low volatility it is tiny, so it is summed from its parts rather than subtracted.
        """
        (fraction, trigger, _, after), market = self.terms(x, y), self.calm
        tax, loss, boundary = market.firm.tax, market.firm.bankruptcy_loss, market.boundary(after)
        at_default = (tax * (1 - loss) + loss) * boundary * market.reach(trigger, boundary)
        at_trigger = tax * fraction * self.amount + at_default
        return jnp.log(at_trigger) + market.power * jnp.log(trigger / market.firm.assets)

    def programme(self, x: Array, y: Array) -> list[Array]:
        """The cost; then the gains from paying, and from the low risk over each other course."""
        calm, wild, assets = self.calm, self.wild, self.calm.firm.assets
        fraction, trigger, coupon, after = self.terms(x, y)
        par = self.amount
        if self.floating:  # equation 3, at the high risk
            fires = wild.reach(assets, trigger)
            unpaid = _consol(wild, after) + fraction * coupon / wild.rate * (1 - fires)
            par = unpaid / (1 - fraction * fires)

        # Today's equity is assets − burden + (its value at the trigger, less the same) × reach.
        riskless = trigger - calm.burden(coupon)
        kept = _equity(calm, after, trigger) - fraction * self.amount
        odds = (trigger / assets) ** (calm.power - wild.power)
        staying = (kept - riskless) * odds + riskless
        gains = (
            kept - calm.head_start(coupon, trigger),
            staying - (_equity(wild, after, trigger) - fraction * par),
            staying - wild.head_start(coupon, trigger),
        )
        scale = lax.stop_gradient(self.amount)
        return [self.log_cost(x, y) / (1 + calm.power), *(gain / scale for gain in gains)]

    def start(self) -> tuple[Array, Array]:
        grid = (jnp.asarray(axis, self.amount.dtype) for axis in (_COUPONS, _LEVELS))
        return best_start(self.programme, *grid)


def _consol(market: Market, coupon: Array) -> Array:
    """The value of straight debt, for a firm that is above its boundary."""
    boundary, perpetuity = market.boundary(coupon), coupon / market.rate
    lost = perpetuity - (1 - market.firm.bankruptcy_loss) * boundary
    return perpetuity - lost * market.reach(market.firm.assets, boundary)


def _equity(market: Market, coupon: Array, assets: Array) -> Array:
    """The value of equity under straight debt, likewise."""
    boundary, burden = market.boundary(coupon), market.burden(coupon)
    return assets - burden + (burden - boundary) * market.reach(assets, boundary)


@for_batches_of_any_size
@functools.partial(jax.jit, static_argnums=4)
def _optimal_trigger(firm: Firm, rate: Array, low: Array, high: Array, floating: bool) -> Design:
    def solve(firm: Firm, rate: Array, low: Array, high: Array) -> Design:
        calm, wild = at_volatility(firm, rate, low), at_volatility(firm, rate, high)
        status = first_failure(ordered(low, high), standing(calm))
        coupon = leland_coupon(wild.firm, rate)
        amount, straight = _consol(wild, coupon), _equity(wild, coupon, firm.assets)
        no = jnp.array(False)
        plain = Design(status, 0 * coupon, 0 * coupon, coupon, amount, straight, straight, no, no)

        def designed() -> Design:
            search = TriggerProblem.of(calm, wild, amount, floating)
            best = minimise(search.programme, *search.start(), skip=failed(status) | (amount == 0))
            cost = jnp.exp(search.log_cost(best.x, best.y))
            equity = firm.assets - (1 - firm.tax) * amount - cost
            found = first_failure(best.status, first_status({Status.NO_ROOT: equity <= straight}))
            terms = *search.terms(best.x, best.y)[:3], amount, equity, straight
            return Design(found, *terms, (best.multipliers[1:] > 0).any(), best.multipliers[0] > 0)

        best = guarded_solve(designed)  # so that a failed search spoils no derivative of `plain`
        return select(failed(best.status) & (best.status != Status.NOT_CONVERGED), plain, best)

    return solve_each(solve, firm=firm, rate=rate, low=low, high=high)
