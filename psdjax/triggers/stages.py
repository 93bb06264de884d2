"""Value one bond of known par, backwards from its last trigger to today.

The triggers cut the bond's life into stages. Within a stage the bond is Leland's consol, so
equations 3-8, D.1-3, E.1-3 and F.1-3 of Bhanot and Mello (2006) are all this one recursion. The
paper assumes that every trigger is honoured. Here the shareholders choose, in each stage, between
honouring the next trigger and defaulting at or before it.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array

from psdjax._status import Status, first_status
from psdjax.numerics.arrays.conversion import select
from psdjax.perpetual import Claims, Firm
from psdjax.triggers.bonds import Bond


class Market(NamedTuple):
    """A firm and a risk-free rate, with the formulas for a consol that follow from them."""

    firm: Firm
    rate: Array
    power: Array  # the paper's X: 1 paid when the assets fall to a share s is worth s^X

    @classmethod
    def of(cls, firm: Firm, rate: Array) -> "Market":
        return cls(firm, rate, firm.powers(rate)[0])

    def after_tax_perpetuity(self, coupon: Array) -> Array:
        """Return what a coupon paid for ever costs the shareholders, after tax."""
        return (1 - self.firm.tax) * coupon / self.rate

    def boundary(self, coupon: Array) -> Array:
        """Return the assets at which shareholders default on a consol (footnote 4, corrected)."""
        return self.after_tax_perpetuity(coupon) * self.power / (1 + self.power)

    def hitting_value(self, start: Array, end: Array) -> Array:
        """Return the value of 1 paid when the assets first fall from `start` to `end`.

        `end` must be no higher than `start`. An `end` of 0 is never reached, and gives 0.
        """
        falls = (end > 0) & (start > 0)
        ratio = jnp.where(falls, end, 1) / jnp.where(falls, start, 1)
        return jnp.where(falls, ratio**self.power, 0)

    def equity_to_hold_on(self, coupon: Array, level: Array) -> Array:
        """Return the least equity at assets of `level` that is worth holding on for.

        With any less, the shareholders do better to default on the way down, at the boundary of a
        consol with this coupon. The result is 0 if that boundary is not above `level`.
        """
        boundary = self.boundary(coupon)
        boundary_comes_first = (boundary > level) & (level > 0)
        distance = jnp.log(
            jnp.where(boundary_comes_first, boundary, 1) / jnp.where(boundary_comes_first, level, 1)
        )
        # This is the consol's formula for equity, continued below its boundary. The cap on the
        # exponent prevents overflow at a very low volatility.
        growth = jnp.expm1(jnp.minimum(self.power * distance, 40)) / self.power
        return jnp.where(boundary_comes_first, boundary * growth + level - boundary, 0)


class Stage(NamedTuple):
    """The part of a bond's life from one trigger, or from today, to the next trigger."""

    coupon: Array
    par: Array
    start: Array  # the assets at the start of the stage
    end: Array  # the assets at which the next trigger fires; 0 if there is none
    payment: Array  # the principal that is due when that trigger fires
    injection: Array  # the part of the payment that is the shareholders' own money
    crunch: Array  # the probability that they cannot raise that money


def stages_of(bond: Bond, assets: Array, par: Array, fired: int = 0) -> list[Stage]:
    """Return the stages that remain, once the first `fired` triggers are past.

    `assets` are those at the start of the first stage that remains. `par` is the principal at
    issue. The last stage is a plain consol, with no trigger ahead of it.
    """
    stages, coupon, zero = [], bond.coupon, jnp.zeros_like(assets)
    for index, clause in enumerate(bond.clauses):
        payment = clause.repaid * par
        if index >= fired:
            # A sale can take the assets straight past the next trigger.
            end = jnp.where(clause.trigger < assets, clause.trigger, assets)
            injection = payment if clause.funding == "equity" else zero
            crunch = zero if clause.crunch_probability is None else clause.crunch_probability
            stages.append(Stage(coupon, par, assets, end, payment, injection, crunch))
            assets = jnp.maximum(end - (payment - injection), 0)
        coupon, par = coupon * (1 - clause.repaid + clause.step), par - payment
    return [*stages, Stage(coupon, par, assets, zero, zero, zero, zero)]


class StageValues(NamedTuple):
    """The values at the start of a stage, from which every claim on the firm follows."""

    coupons: Array  # the value of all the coupons that will be paid
    repayments: Array  # the value of the principal that will be repaid at triggers
    forfeit: Array  # the value of the assets that the shareholders give up at default
    boundary: Array  # the assets at default, if no cash crunch comes first
    honoured: Array  # the number of triggers that are honoured before default
    status: Array

    def debt(self, firm: Firm) -> Array:
        return self.coupons + self.repayments + (1 - firm.bankruptcy_loss) * self.forfeit

    def equity(self, firm: Firm, assets: Array) -> Array:
        return assets - (1 - firm.tax) * self.coupons - self.repayments - self.forfeit


def indifference_gap(size: Array) -> Array:
    """Return the gap within which two amounts of about this `size` count as equal.

    Shareholders who are indifferent to within this gap do as they promised, so that rounding does
    not decide their choice.
    """
    return jnp.finfo(size.dtype).eps ** 0.6 * size


def value_stages(stages: list[Stage], market: Market, honoured: Array | None = None) -> StageValues:
    """Return the values at the start of the first of these stages.

    If `honoured` is given, the shareholders honour exactly that many triggers. Otherwise they
    honour as many as suits them.
    """
    firm, stage = market.firm, stages[0]
    # First value the course in which they do not honour the next trigger. They default at the
    # consol's boundary or at the trigger, whichever comes first, or at once if that is behind them.
    consol_boundary = market.boundary(stage.coupon)
    boundary = jnp.where(consol_boundary > stage.end, consol_boundary, stage.end)
    assets_at_default = jnp.where(boundary < stage.start, boundary, stage.start)
    default = market.hitting_value(stage.start, assets_at_default)
    perpetuity, zero_count = stage.coupon / market.rate, jnp.int32(0)
    refusing = StageValues(
        perpetuity * (1 - default),
        0 * default,
        assets_at_default * default,
        boundary,
        zero_count,
        zero_count,
    )
    if len(stages) == 1:
        return refusing

    # Then value the course in which they honour it. A cash crunch forces default at the trigger all
    # the same, and it is reported if the lenders would then recover more than par.
    after = value_stages(stages[1:], market, None if honoured is None else honoured - 1)
    at_trigger = market.hitting_value(stage.start, stage.end)
    past_trigger = at_trigger * (1 - stage.crunch)
    recovers_above_par = (stage.crunch > 0) & ((1 - firm.bankruptcy_loss) * stage.end > stage.par)
    paying = StageValues(
        coupons=perpetuity * (1 - at_trigger) + past_trigger * after.coupons,
        repayments=past_trigger * (stage.payment + after.repayments),
        forfeit=at_trigger * stage.crunch * stage.end + past_trigger * after.forfeit,
        boundary=after.boundary,
        honoured=after.honoured + 1,
        status=first_status({Status.ABOVE_PAR: recovers_above_par}, after.status),
    )
    if honoured is not None:
        return select(honoured > 0, paying, refusing)

    # They honour the trigger if the firm survives it, if their equity after it covers what they
    # must put in, and if what is left makes it worth holding on until the trigger.
    assets_after = stages[1].start
    net_equity = after.equity(firm, assets_after) - stage.injection
    survives = (stage.end > 0) & ((after.honoured > 0) | (assets_after > after.boundary))
    willing = survives & (net_equity >= -indifference_gap(stage.end))
    equity_needed = jnp.where(
        stage.start > stage.end, market.equity_to_hold_on(stage.coupon, stage.end), 0
    )
    pays = willing & (
        (1 - stage.crunch) * net_equity >= equity_needed - indifference_gap(stage.end)
    )
    # A firm that is under its boundary but near the trigger might hold on for the relief that the
    # trigger brings. One boundary cannot describe that, so the status reports it.
    might_hold_on = (
        willing & (net_equity > indifference_gap(stage.end)) & (stage.start <= consol_boundary)
    )
    is_in_doubt = might_hold_on | (after.status == Status.SEVERAL_REGIONS)
    refusing = refusing._replace(status=first_status({Status.SEVERAL_REGIONS: is_in_doubt}))
    return select(pays, paying, refusing)


def as_claims(values: StageValues, stage: Stage, market: Market, status: Array) -> Claims:
    """Return the claims on the firm, given the values at the start of this stage."""
    firm, assets = market.firm, stage.start
    debt, alive = values.debt(firm), (values.honoured > 0) | (assets > values.boundary)
    equity = jnp.where(alive, values.equity(firm, assets), 0)
    worthless = debt == 0
    spread = stage.coupon / jnp.where(worthless, 1, debt) - market.rate
    return Claims(
        status=status,
        debt=debt,
        equity=equity,
        firm=debt + equity,
        default_boundary=values.boundary,
        tax_benefit=firm.tax * values.coupons,
        bankruptcy_cost=firm.bankruptcy_loss * values.forfeit,
        assets=assets,
        default_assets=values.boundary,
        credit_spread=jnp.where(worthless, 0, spread),
        error=jnp.zeros_like(debt),
    )
