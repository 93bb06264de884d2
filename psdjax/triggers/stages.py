"""One bond of known par, valued backwards from its last trigger to today.

Between triggers the bond is Leland's consol, so equations 3-8, D.1-3, E.1-3 and F.1-3 of Bhanot and
Mello (2006) are all this one recursion. The paper assumes that every trigger is honoured; here the
shareholders choose.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array

from psdjax._status import Status, first_status
from psdjax.numerics.arrays.conversion import select
from psdjax.perpetual import Claims, Firm
from psdjax.triggers.bonds import Bond


class Market(NamedTuple):
    """A firm and a rate."""

    firm: Firm
    rate: Array
    power: Array  # the paper's X: 1 paid when the assets fall to a share s is worth s^X

    @classmethod
    def of(cls, firm: Firm, rate: Array) -> "Market":
        return cls(firm, rate, firm.powers(rate)[0])

    def burden(self, coupon: Array) -> Array:
        """What a coupon paid for ever costs the shareholders."""
        return (1 - self.firm.tax) * coupon / self.rate

    def boundary(self, coupon: Array) -> Array:
        """Where the shareholders default on a consol (footnote 4, corrected)."""
        return self.burden(coupon) * self.power / (1 + self.power)

    def reach(self, start: Array, end: Array) -> Array:
        """The value of 1 paid when the assets fall from `start` to `end`, no higher."""
        falls = (end > 0) & (start > 0)
        ratio = jnp.where(falls, end, 1) / jnp.where(falls, start, 1)
        return jnp.where(falls, ratio**self.power, 0)

    def head_start(self, coupon: Array, level: Array) -> Array:
        """What equity at `level` must be worth for it to pay not to default on the way there."""
        boundary = self.boundary(coupon)
        sooner = (boundary > level) & (level > 0)
        distance = jnp.log(jnp.where(sooner, boundary, 1) / jnp.where(sooner, level, 1))
        growth = jnp.expm1(jnp.minimum(self.power * distance, 40)) / self.power
        return jnp.where(sooner, boundary * growth + level - boundary, 0)


class Stage(NamedTuple):
    """The life of a bond from one trigger to the next."""

    coupon: Array
    par: Array
    start: Array  # the assets at its start
    end: Array  # and where the next trigger fires; 0 if there is none
    payment: Array  # due then
    injection: Array  # the part of the payment that is the shareholders' own money
    crunch: Array


def lay_out(bond: Bond, assets: Array, par: Array, fired: int = 0) -> list[Stage]:
    """The stages that remain, once the first `fired` triggers are past."""
    stages, coupon, zero = [], bond.coupon, jnp.zeros_like(assets)
    for place, clause in enumerate(bond.clauses):
        payment = clause.repaid * par
        if place >= fired:
            # A sale can take the assets straight past the next trigger.
            end = jnp.where(clause.trigger < assets, clause.trigger, assets)
            injection = payment if clause.funding == "equity" else zero
            crunch = zero if clause.crunch_probability is None else clause.crunch_probability
            stages.append(Stage(coupon, par, assets, end, payment, injection, crunch))
            assets = jnp.maximum(end - (payment - injection), 0)
        coupon, par = coupon * (1 - clause.repaid + clause.step), par - payment
    return [*stages, Stage(coupon, par, assets, zero, zero, zero, zero)]


class Prospects(NamedTuple):
    """The values at the start of a stage, from which every claim follows."""

    coupons: Array
    repayments: Array
    forfeit: Array  # the assets that the shareholders give up at default
    boundary: Array  # the assets then, if no crunch comes first
    honoured: Array  # the number of triggers that are honoured before it
    status: Array

    def debt(self, firm: Firm) -> Array:
        return self.coupons + self.repayments + (1 - firm.bankruptcy_loss) * self.forfeit

    def equity(self, firm: Firm, assets: Array) -> Array:
        return assets - (1 - firm.tax) * self.coupons - self.repayments - self.forfeit


def tie(size: Array) -> Array:
    """The difference within which the shareholders are indifferent, and do as they promised."""
    return jnp.finfo(size.dtype).eps ** 0.6 * size


def outlook(stages: list[Stage], market: Market, honoured: Array | None = None) -> Prospects:
    """The values if the shareholders honour that many triggers, or else as many as suits them."""
    firm, stage = market.firm, stages[0]
    due = market.boundary(stage.coupon)
    boundary = jnp.where(due > stage.end, due, stage.end)
    left = jnp.where(boundary < stage.start, boundary, stage.start)
    default = market.reach(stage.start, left)
    perpetuity, none = stage.coupon / market.rate, jnp.int32(0)
    refusing = Prospects(
        perpetuity * (1 - default), 0 * default, left * default, boundary, none, none
    )
    if len(stages) == 1:
        return refusing

    after = outlook(stages[1:], market, None if honoured is None else honoured - 1)
    fires = market.reach(stage.start, stage.end)
    goes_on = fires * (1 - stage.crunch)
    overpaid = (stage.crunch > 0) & ((1 - firm.bankruptcy_loss) * stage.end > stage.par)
    paying = Prospects(
        coupons=perpetuity * (1 - fires) + goes_on * after.coupons,
        repayments=goes_on * (stage.payment + after.repayments),
        forfeit=fires * stage.crunch * stage.end + goes_on * after.forfeit,
        boundary=after.boundary,
        honoured=after.honoured + 1,
        status=first_status({Status.ABOVE_PAR: overpaid}, after.status),
    )
    if honoured is not None:
        return select(honoured > 0, paying, refusing)

    rest = stages[1].start
    kept = after.equity(firm, rest) - stage.injection
    survives = (stage.end > 0) & ((after.honoured > 0) | (rest > after.boundary))
    willing = survives & (kept >= -tie(stage.end))
    needed = jnp.where(stage.start > stage.end, market.head_start(stage.coupon, stage.end), 0)
    pays = willing & ((1 - stage.crunch) * kept >= needed - tie(stage.end))
    # Under its boundary but near the trigger, a firm might hold on for the relief that it brings.
    hopeful = willing & (kept > tie(stage.end)) & (stage.start <= due)
    doubt = hopeful | (after.status == Status.SEVERAL_REGIONS)
    refusing = refusing._replace(status=first_status({Status.SEVERAL_REGIONS: doubt}))
    return select(pays, paying, refusing)


def as_claims(found: Prospects, stage: Stage, market: Market, status: Array) -> Claims:
    firm, assets = market.firm, stage.start
    debt, alive = found.debt(firm), (found.honoured > 0) | (assets > found.boundary)
    equity = jnp.where(alive, found.equity(firm, assets), 0)
    worthless = debt == 0
    spread = stage.coupon / jnp.where(worthless, 1, debt) - market.rate
    return Claims(
        status=status,
        debt=debt,
        equity=equity,
        firm=debt + equity,
        default_boundary=found.boundary,
        tax_benefit=firm.tax * found.coupons,
        bankruptcy_cost=firm.bankruptcy_loss * found.forfeit,
        assets=assets,
        default_assets=found.boundary,
        credit_spread=jnp.where(worthless, 0, spread),
        error=jnp.zeros_like(debt),
    )
