"""Debt that is retired and replaced all the time, so that the firm always owes the same.

Today's bonds are then a share of all the debt that shrinks as time passes: exponentially in Leland
(1998), and in a straight line in Leland and Toft (1996). Their value follows from that of
perpetual claims at higher discount rates.
"""

from typing import Literal, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array

from psdjax.numerics.quadrature.laplace import euler_rule
from psdjax.perpetual.solver import AbstractOneRegimeSolver, Legs

Retirement = Literal["proportional", "even"]


class Bonds(NamedTuple):
    """Three claims on some bonds. Each is its value today, and its slope just above the boundary.

    They are scaled up as if these bonds were all of the firm's debt.
    """

    coupons: Array
    default: Array  # 1 paid at default, on the share of the bonds that is then outstanding
    principal: Array  # the repayments, for each unit of principal

    @classmethod
    def at_discount(cls, legs: Legs, discount: Array) -> "Bonds":
        """Return perpetual claims, whose `principal` is 1 a year until default."""
        default = jnp.stack([legs.default, legs.default_slope])
        annuity = jnp.stack([1 - legs.default, -legs.default_slope]) / discount
        return cls(jnp.stack([legs.coupons, legs.coupons_slope]), default, annuity)

    def value(self, recovered: Array, principal: Array) -> Array:
        return self.coupons + recovered * self.default + principal * self.principal


class Rolling(NamedTuple):
    outstanding: Bonds  # all that there are today
    newly_issued: Bonds
    error: Array  # as a share of the assets
    status: Array


def rolled_over(
    model: AbstractOneRegimeSolver, boundary: Array, maturity: Array, retirement: Retirement
) -> Rolling:
    """Value the bonds, if 1 / `maturity` of the debt is retired at par and replaced each year."""
    if retirement == "even":
        return _evenly(model, boundary, maturity)
    discount = model.rate + 1 / maturity
    legs = model.legs(boundary, discount)
    bonds = Bonds.at_discount(legs, discount)
    bonds = bonds._replace(principal=bonds.principal / maturity)
    return Rolling(bonds, bonds, legs.error, legs.status)


def _evenly(model: AbstractOneRegimeSolver, boundary: Array, maturity: Array) -> Rolling:
    """Value bonds that are each issued for `maturity` years, so that their lives are spread evenly.

    A perpetual claim at the discount rate + s, divided by s, is the Laplace transform of the same
    claim cut off at a horizon. Dividing by s again adds up the bonds of all horizons.
    """
    rule = euler_rule(18 if maturity.dtype.itemsize == 8 else 7)

    def transforms(s: Array) -> tuple[Bonds, Bonds, Array]:
        legs = model.legs(boundary, model.rate + s)
        perpetual = Bonds.at_discount(legs, model.rate + s)
        new = Bonds(perpetual.coupons / s, perpetual.default / s, perpetual.principal)
        return Bonds(*(x / (s * maturity) for x in new)), new, legs.status

    parts = (
        jnp.asarray(x, maturity.dtype) / maturity for x in (rule.points.real, rule.points.imag)
    )
    with jax.numpy_dtype_promotion("standard"):  # the closed form is taken at complex discounts
        outstanding, new, status = jax.vmap(transforms)(jax.lax.complex(*parts))

    def inverted(bonds: Bonds, row: int) -> Bonds:
        weights = jnp.asarray(rule.weights[row], maturity.dtype)[:, None] / maturity
        return Bonds(*((weights * x.real).sum(0) for x in bonds))

    assets = model.measure("assets", model.today)
    best, rougher = (inverted(outstanding, row).value(assets, assets)[0] for row in (0, 1))
    error = jnp.abs(best - rougher) / assets
    return Rolling(inverted(outstanding, 0), inverted(new, 0), error, status[0])
