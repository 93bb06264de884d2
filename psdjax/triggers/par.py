"""The par of a bond that is issued at its value, and the coupon that makes that a given amount.

The value depends on par, and jumps where par grows too large for the shareholders to pay. So each
number of honoured triggers is tried in turn, and kept if it is what the shareholders then choose.
"""

from collections.abc import Callable
from typing import Literal

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from psdjax._status import Solution, Status, failed, first_failure, first_status
from psdjax.numerics.runtime.jaxprs import held, hoist
from psdjax.numerics.solvers.roots import find_root, implicit_root
from psdjax.triggers.bonds import Bond, with_terms, without_crunch
from psdjax.triggers.stages import Market, Prospects, lay_out, outlook

Repayment = Literal["fixed", "floating"]


def is_floating(repayment: str) -> bool:
    if repayment not in ("fixed", "floating"):
        raise ValueError(f'repayment must be "fixed" or "floating", not {repayment!r}.')
    return repayment == "floating"


def today(bond: Bond, market: Market, par: Array, honoured: Array | None = None) -> Prospects:
    return outlook(lay_out(bond, market.firm.assets, par), market, honoured)


def par_of(bond: Bond, market: Market, floating: bool) -> Solution:
    """The par on which repayments are based."""
    if bond.par is not None and not floating:
        return Solution(jnp.int32(Status.OK), bond.par)
    return _lowest_consistent(
        bond,
        residual=lambda par, honoured: par - _worth(bond, market, floating, par, honoured),
        solve=lambda honoured: _own_par(bond, market, floating, honoured),
        choose=lambda par, _: today(bond, market, par).honoured,
        otherwise=Status.NO_ISSUE_PRICE,
    )


def raising(bond: Bond, market: Market, floating: bool, amount: Array) -> tuple[Bond, Array]:
    """The bond with the lowest coupon at which it is worth `amount`, its par set; and a status."""
    crunches = any(clause.crunch_probability is not None for clause in bond.clauses)

    def terms(coupon: Array, honoured: Array) -> tuple[Bond, Market, Array]:
        tried = with_terms(bond, coupon, None)
        par = _own_par(tried, market, True, honoured) if floating and crunches else amount
        return tried, market, par

    def excess(coupon: Array, honoured: Array) -> Array:
        return today(*terms(coupon, honoured), honoured).debt(market.firm) / amount - 1

    def solve(honoured: Array) -> Array:
        root = find_root(
            lambda coupon: excess(coupon, honoured),
            lambda share: market.rate * amount * jnp.expm1(6 * share) / 4,
            cells=10,
        )
        return jnp.where(failed(root.status), jnp.nan, root.value)

    coupon = _lowest_consistent(
        bond,
        residual=excess,
        solve=solve,
        choose=lambda coupon, honoured: today(*terms(coupon, honoured)).honoured,
        otherwise=Status.PAST_CAPACITY,
    )
    return with_terms(bond, coupon.value, amount), first_failure(coupon.status)


def _worth(bond: Bond, market: Market, floating: bool, par: Array, honoured: Array) -> Array:
    priced = without_crunch(bond) if floating else bond  # equation D.1 leaves a crunch out of par
    return today(priced, market, par, honoured).debt(market.firm)


def _own_par(bond: Bond, market: Market, floating: bool, honoured: Array) -> Array:
    """The par that the bond is worth, if that many triggers are honoured (equations 3 and F.1)."""

    def worth(par: Array) -> Array:
        return _worth(bond, market, floating, par, honoured)

    if all(clause.funding != "assets" for clause in bond.clauses):
        zero = jnp.zeros_like(bond.coupon)
        intercept, slope = jax.jvp(worth, (zero,), (jnp.ones_like(zero),))
        return intercept / (1 - slope)

    coupons = [stage.coupon for stage in lay_out(bond, market.firm.assets, bond.coupon)]
    most = lax.stop_gradient(jnp.stack(coupons).max() / market.rate + market.firm.assets)
    root = find_root(lambda par: (par - worth(par)) / most, lambda share: most * (share - 1e-3))
    return jnp.where(failed(root.status), jnp.nan, root.value)


def _lowest_consistent(
    bond: Bond,
    *,
    residual: Callable[[Array, Array], Array],
    solve: Callable[[Array], Array],
    choose: Callable[[Array, Array], Array],
    otherwise: Status,
) -> Solution:
    """The lowest root of `residual(x, honoured)` at which `choose(x, honoured)` is `honoured`."""
    choices = jnp.arange(len(bond.clauses) + 1, dtype=jnp.int32)
    roots = held(lambda: jax.vmap(solve)(choices))
    consistent = (held(lambda: jax.vmap(choose)(roots, choices)) == choices) & jnp.isfinite(roots)
    best = jnp.argmin(jnp.where(consistent, roots, jnp.inf))
    root, honoured = roots[best], choices[best]
    pure, arrays = hoist(lambda x: residual(x, honoured), root)
    outcomes = {otherwise: ~consistent.any(), Status.SEVERAL_ROOTS: consistent.sum() > 1}
    return Solution(first_status(outcomes), implicit_root(pure, root, arrays))
