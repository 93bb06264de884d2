"""Choose between the integral equation and finite differences."""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from psdjax._status import Result, Status
from psdjax.numerics import FiniteDifference
from psdjax.numerics.arrays.conversion import is_traced
from psdjax.numerics.arrays.declarations import replaced
from psdjax.numerics.runtime.branches import if_any
from psdjax.perpetual.coupons import Obligation
from psdjax.perpetual.debt_and_equity import check_kinds
from psdjax.perpetual.firm import AnyFirm, Firm, RegimeFirm
from psdjax.term.differences import MaturingDebtProblem, by_finite_differences
from psdjax.term.integral import by_integral_equation, riskless_by_integral
from psdjax.term.terms import IntegralEquation, Terms, Valuation

_Result = TypeVar("_Result", bound=Result)


@jax.jit
def valued(debt: Obligation, firm: AnyFirm, rate: Array, terms: Terms) -> Valuation:
    """Value one firm's claims, by the method that `terms` names."""
    is_integral = isinstance(terms.method, IntegralEquation)
    return (by_integral_equation if is_integral else by_finite_differences)(debt, firm, rate, terms)


def riskless(debt: Obligation, firm: AnyFirm, rate: Array, terms: Terms) -> Array:
    """Return what the debt would be worth if the firm never defaulted."""
    if isinstance(terms.method, IntegralEquation):
        return riskless_by_integral(debt, firm, rate, terms)
    return MaturingDebtProblem.of(debt, firm, rate, terms).riskless()


def by_best_method(
    solve: Callable[..., _Result], debt: Obligation, firm: AnyFirm, terms: Terms, *others: Any
) -> _Result:
    """Return `solve(debt, firm, terms, *others)` for a batch, picking a method if none is named.

    The integral equation is tried wherever it may apply. Finite differences then take the firms on
    which it failed. Outside a trace, they are not even compiled if there are no such firms.
    """
    check_kinds(debt, firm)
    if isinstance(firm, RegimeFirm):
        raise TypeError("psd.term takes a Firm or a DiffusionFirm, and not a RegimeFirm.")
    if debt.is_circular:
        raise ValueError(
            "This coupon depends on the default boundary, which moves as maturity nears. Give its "
            "thresholds outright, as RatingCoupon.frozen does."
        )
    has_equation = isinstance(firm, Firm) and firm.bankruptcy_cost is None and debt.has_formula
    if isinstance(terms.method, IntegralEquation) and not has_equation:
        raise ValueError(
            "The integral equation needs a Firm with no bankruptcy_cost, and fixed, step or linear "
            "coupons. Leave the method out."
        )

    def solved_by(method: Any) -> _Result:
        return solve(debt, firm, replaced(terms, method=method), *others)

    if terms.method is not None or not has_equation:
        return solved_by(terms.method or FiniteDifference())
    first = solved_by(IntegralEquation())
    status = first.status if is_traced(first.status) else np.asarray(first.status)
    needs_fallback = (status == Status.SEVERAL_REGIONS) | (status == Status.NOT_CONVERGED)
    needs_fallback |= status == Status.INACCURATE

    def with_fallback(first: _Result) -> _Result:
        def chosen(second: Array, first: Array) -> Array:
            own_axes = (None,) * (first.ndim - needs_fallback.ndim)
            return jnp.where(needs_fallback[(..., *own_axes)], second, first)

        result: _Result = jax.tree.map(chosen, solved_by(FiniteDifference()), first)
        return result

    if is_traced(needs_fallback):
        return if_any(needs_fallback.any(), with_fallback, first)
    return with_fallback(first) if needs_fallback.any() else first
