"""The capital structures that carry out the contract (Propositions 1 and 2)."""

import functools
from typing import Literal

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from psdjax._status import Result, Solution, Status, first_failure, first_status
from psdjax.agency.contract import Contract, check_contract, regions_of
from psdjax.numerics.arrays.conversion import Numbers, as_floats
from psdjax.numerics.solvers.batches import solve_each

Kind = Literal["contingent", "preferred"]


class CapitalStructure(Result):
    """Securities under which a manager who holds the share `diversion` of equity is honest.

    The firm is in distress while its draw on the credit line is at or above `distress_threshold`,
    and is liquidated at `credit_limit`. Amounts are faces, at a coupon rate of `model.rate`.

    Attributes:
        credit_limit: With preferred stock, that of both credit lines together.
        distress_threshold: With preferred stock, also the limit of the primary line.
        initial_balance: The draw when a new manager starts.
        interest_rate: On the credit line, outside distress.
        distress_rate: In distress: on the whole draw or, with preferred stock, on the secondary
            line only. A firm that never seeks reorganisation has no step.
        long_term_debt: Whose coupon is always due.
        cash_deposit: Held, and earning the rate, where the formula for that debt is negative.
        long_term_coupon: Paid on that debt; negative if it is earned on the deposit.
        contingent_debt: Whose coupon is skipped in distress, for good. 0 with preferred stock.
        contingent_coupon: That coupon.
        preferred_stock: Whose dividend is skipped likewise. 0 with contingent debt.
        preferred_dividend: That dividend.
        status: A `Status` code.
    """

    credit_limit: Float[Array, "*batch"]
    distress_threshold: Float[Array, "*batch"]
    initial_balance: Float[Array, "*batch"]
    interest_rate: Float[Array, "*batch"]
    distress_rate: Float[Array, "*batch"]
    long_term_debt: Float[Array, "*batch"]
    cash_deposit: Float[Array, "*batch"]
    long_term_coupon: Float[Array, "*batch"]
    contingent_debt: Float[Array, "*batch"]
    contingent_coupon: Float[Array, "*batch"]
    preferred_stock: Float[Array, "*batch"]
    preferred_dividend: Float[Array, "*batch"]
    kind: Kind = eqx.field(static=True)

    @property
    def secondary_limit(self) -> Float[Array, "*batch"]:
        """The part of the credit limit that lies in distress."""
        return self.credit_limit - self.distress_threshold

    def debt_service(self, balance: Numbers) -> Float[Array, "..."]:
        """All that the firm pays a year at this draw (Figure 2). It is NaN off the credit line."""
        return _debt_service(self, as_floats(balance, "balance"))


def capital_structure(contract: Contract, kind: Kind = "contingent") -> CapitalStructure:
    """The securities that carry out a contract.

    Args:
        contract: From `solve`.
        kind: `"contingent"` for contingent debt and a step-up (Proposition 1), or `"preferred"` for
            preferred stock and two credit lines (Proposition 2).

    Returns:
        A `CapitalStructure`, in money.

    Example:
        >>> print(f"{psd.agency.capital_structure(contract).credit_limit:.2f}")
        26.39
    """
    check_contract(contract)
    return _capital_structure(contract, checked_kind(kind))


def checked_kind(kind: Kind) -> Kind:
    if kind not in ("contingent", "preferred"):
        raise ValueError(f'kind must be "contingent" or "preferred", not {kind!r}.')
    return kind


@functools.partial(jax.jit, static_argnums=1)
def _capital_structure(contract: Contract, kind: Kind) -> CapitalStructure:
    return solve_each(functools.partial(structure_of, kind=kind), contract=contract)


def structure_of(contract: Contract, kind: Kind) -> CapitalStructure:
    model, regions = contract.model, regions_of(contract)
    limit, threshold = regions.balance(model.outside_option), regions.balance(regions.distress)
    step, zero = jnp.where(regions.searches, model.search_rate, 0), jnp.zeros_like(limit)
    contingent, preferred = step * limit, zero
    if kind == "preferred":
        contingent, preferred = zero, step * (limit - threshold)
    fixed = model.cash_flow - model.manager_rate * regions.payout / model.diversion
    coupon = fixed - contingent - preferred
    return CapitalStructure(
        status=contract.status,
        credit_limit=limit,
        distress_threshold=threshold,
        initial_balance=regions.balance(contract.initial_promise),
        interest_rate=model.manager_rate,
        distress_rate=model.manager_rate + step,
        long_term_debt=jnp.maximum(coupon, 0) / model.rate,
        cash_deposit=jnp.maximum(-coupon, 0) / model.rate,
        long_term_coupon=coupon,
        contingent_debt=contingent / model.rate,
        contingent_coupon=contingent,
        preferred_stock=preferred / model.rate,
        preferred_dividend=preferred,
        kind=kind,
    )


@jax.jit
def _debt_service(structure: CapitalStructure, balance: Array) -> Array:
    def one(s: CapitalStructure, balance: Array) -> Solution:
        stepped = balance - s.distress_threshold if s.kind == "preferred" else balance
        varying = jnp.where(
            balance < s.distress_threshold,
            s.contingent_coupon + s.preferred_dividend,
            (s.distress_rate - s.interest_rate) * stepped,
        )
        inside = (balance >= 0) & (balance <= s.credit_limit)
        status = first_failure(s.status, first_status({Status.OFF_THE_LINE: ~inside}))
        return Solution(status, s.long_term_coupon + s.interest_rate * balance + varying)

    return solve_each(one, s=structure, balance=balance).value
