"""Value debt that is retired and replaced all the time, so that the firm always owes the same.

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
    """The three claims that make up some bonds: their coupons, recovery and principal.

    Each field is a pair: the claim's value today, and its slope just above the default boundary.
    The claims are scaled up as if these bonds were all of the firm's debt.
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
        """Return the pair for the whole bonds, given the money recovered and the principal."""
        return self.coupons + recovered * self.default + principal * self.principal


class RolledOverDebt(NamedTuple):
    """The claims of all today's bonds, and of the bonds that are issued today."""

    outstanding: Bonds  # all the bonds that there are today
    newly_issued: Bonds
    error: Array  # the estimated error in the values, as a share of the assets
    status: Array


def rolled_over(
    model: AbstractOneRegimeSolver, boundary: Array, maturity: Array, retirement: Retirement
) -> RolledOverDebt:
    """Value the bonds, if 1 / `maturity` of the debt is retired at par and replaced each year."""
    if retirement == "even":
        return _retired_evenly(model, boundary, maturity)
    # Today's bonds shrink at the rate 1 / maturity, which acts as a further discount. Old and new
    # bonds are alike, since each has the same chance of being retired.
    discount = model.rate + 1 / maturity
    legs = model.legs(boundary, discount)
    bonds = Bonds.at_discount(legs, discount)
    bonds = bonds._replace(principal=bonds.principal / maturity)
    return RolledOverDebt(bonds, bonds, legs.error, legs.status)


def _retired_evenly(
    model: AbstractOneRegimeSolver, boundary: Array, maturity: Array
) -> RolledOverDebt:
    """Value bonds that are each issued for `maturity` years, so that their lives are spread evenly.

    A perpetual claim at the discount rate + s, divided by s, is the Laplace transform of the same
    claim cut off at a horizon. Dividing by s again adds up the bonds of all horizons.
    """
    # A higher order gives more digits but magnifies rounding, so float32 needs a lower one.
    rule = euler_rule(18 if maturity.dtype.itemsize == 8 else 7)

    def transforms(s: Array) -> tuple[Bonds, Bonds, Array]:
        """Return the transforms at `s` of all the bonds and of the new ones, and a status."""
        legs = model.legs(boundary, model.rate + s)
        perpetual = Bonds.at_discount(legs, model.rate + s)
        newly_issued = Bonds(perpetual.coupons / s, perpetual.default / s, perpetual.principal)
        return Bonds(*(x / (s * maturity) for x in newly_issued)), newly_issued, legs.status

    real_and_imaginary = (
        jnp.asarray(x, maturity.dtype) / maturity for x in (rule.points.real, rule.points.imag)
    )
    with jax.numpy_dtype_promotion("standard"):  # the closed form is taken at complex discounts
        outstanding, newly_issued, status = jax.vmap(transforms)(
            jax.lax.complex(*real_and_imaginary)
        )

    def inverted(bonds: Bonds, row: int) -> Bonds:
        """Invert the transforms. Row 0 of the weights is the best, and row 1 is rougher."""
        weights = jnp.asarray(rule.weights[row], maturity.dtype)[:, None] / maturity
        return Bonds(*((weights * x.real).sum(0) for x in bonds))

    # The gap between the two rows estimates the error. The assets stand in for the recovery and the
    # principal, to give it a scale.
    assets = model.measure("assets", model.today)
    best, rougher = (inverted(outstanding, row).value(assets, assets)[0] for row in (0, 1))
    error = jnp.abs(best - rougher) / assets
    return RolledOverDebt(inverted(outstanding, 0), inverted(newly_issued, 0), error, status[0])
