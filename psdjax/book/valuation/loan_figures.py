"""The programs that are compiled for a book. Each is written for one loan, and gives columns."""

from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array

from psdjax import perpetual
from psdjax._status import Status, failed
from psdjax.book.schema.fields import TERMS
from psdjax.book.schema.kinds import Term
from psdjax.book.schema.outputs import GREEK_COLUMNS, PILLAR_PREFIXES, TERM_GREEKS
from psdjax.loans import (
    AbstractBorrower,
    CashFlows,
    CreditLosses,
    Decomposition,
    Greeks,
    Revolver,
    ScheduledLoan,
    States,
    price,
)
from psdjax.loans.analytics.searches import Unknown, search
from psdjax.loans.analytics.yields import yields_at
from psdjax.loans.engines.case import AbstractCase
from psdjax.loans.engines.choice import AnyLoan, Inputs
from psdjax.loans.engines.scheduled.scheduled_case import within_default_level
from psdjax.loans.market.units import BASIS_POINTS
from psdjax.numerics.arrays.conversion import select
from psdjax.numerics.arrays.declarations import inputs_of, replaced
from psdjax.numerics.solvers.roots import implicit_root
from psdjax.perpetual.closed_form import chance_of_reaching


def figures(
    loan: AnyLoan,
    borrower: AbstractBorrower,
    rate: Any,
    revolver: Revolver | None,
    floats: Any,
    inverted: Any,
    default_level: Any = None,
) -> dict[str, Array]:
    """All that follows from the price's derivatives. For a continuous loan that has `prices` in it.

    It leaves out the details if `floats` is None, and the greeks if `inverted` is. A continuous
    loan's details need its `default_level`, which is 0 if it has none.
    """
    case, details = Inputs.of(loan, borrower, rate).case(), floats is not None
    moves = jnp.asarray(details and floats, borrower.level.dtype)
    parts, greeks, risk, outlook, undrawn, soon = case.analysis(moves, revolver)
    found = {"default_probability": outlook.default_probability}
    if parts is not None:
        if details:
            lite = case.without_covenant()
            barrier = jnp.maximum(lite.loan.covenant, default_level)
            lite = replaced(lite, loan=replaced(lite.loan, covenant=barrier))
            parts = replaced(parts, covenant_value=parts.price - lite.price())
        found |= _prices(case, parts, details)
    if undrawn is not None:
        found["revolver_value"] = undrawn
    if inverted is not None:
        found |= _in_tapes_units(greeks, loan, borrower, inverted)
    if details:
        found |= _named(outlook, "call_probability expected_life") | {
            "default_probability_1y": soon
        }
        found |= _named(risk, "cs01 dv01 spread_duration")
    return found


def prices(loan: AnyLoan, borrower: AbstractBorrower, rate: Any) -> dict[str, Array]:
    """The price of the loan and of its variants, and its yields."""
    case = Inputs.of(loan, borrower, rate).case()
    return _prices(case, case.decomposition(splits_grid=False), details=True)


def _prices(case: AbstractCase, parts: Decomposition, details: bool) -> dict[str, Array]:
    found = {
        "status": case.obstacle(),
        "distance_to_default": case.distance_to_default(),
        "grid_kind": case.grid_kind(),
        **_named(parts, "price fixed_rate_price grid_value risk_free_price"),
    }
    if not details:
        return found
    clean = parts.price - case.accrued_interest()
    yields: Any = yields_at(case, clean)
    quoted = {
        "yield": yields.to_maturity,
        "yield_to_worst": yields.to_worst,
        "discount_margin_bp": BASIS_POINTS * yields.discount_margin,
        "discount_margin_3y_bp": BASIS_POINTS * yields.discount_margin_3y,
    }
    return found | {
        "clean_price": clean,
        "accrued_interest": case.accrued_interest(),
        "price_error": parts.error,
        "margin_in_force_bp": BASIS_POINTS * case.margin_in_force(),
        **{name: jnp.where(failed(yields.status), jnp.nan, x) for name, x in quoted.items()},
        **_named(parts, "continuous_price testing_value terms_value call_value covenant_value"),
    }


def _named(result: Any, names: str) -> dict[str, Array]:
    return {name: getattr(result, name) for name in names.split()}


def _in_tapes_units(found: Greeks, loan: Any, borrower: Any, inverted: Any) -> dict[str, Array]:
    """The model's ratio is one over that of a tape whose measure is `inverted`."""
    own, level = {name: getattr(found, name) for name in GREEK_COLUMNS}, borrower.level
    of_inverse = {
        "delta": -(level**2) * found.delta,
        "gamma": level**3 * (level * found.gamma + 2 * found.delta),
        "d_covenant": -(loan.covenant**2) * found.d_covenant,
    }
    if (steps := found.d_covenant_steps) is not None:
        of_inverse["d_covenant"] += (loan.covenant**2 - loan.covenant_steps**2) @ steps
    own = select(inverted, own | of_inverse, own) | {"d_cash_flow": level * found.delta}
    terms = {name: TERMS[column] for name, column in TERM_GREEKS.items()}
    for name, term in (terms | {"d_default_level": Term("default_level", is_ratio=True)}).items():
        if (slope := found.others.get(term.argument)) is None:
            continue
        if term.is_ratio:
            slope = jnp.where(inverted, -(getattr(borrower, term.argument) ** 2) * slope, slope)
        own[name] = slope / term.per_unit
    if (later := found.others.get("call_steps")) is not None:
        own["d_call_price"] += later.sum()
    pillars = zip(PILLAR_PREFIXES[:2], (found.d_zero_rates, found.d_index_rates), strict=True)
    return own | {prefix: x for prefix, x in pillars if x is not None}


def solved(
    loan: AnyLoan, borrower: AbstractBorrower, rate: Any, target: Any, unknown: Any, counts: Any
) -> tuple[Array, Array]:
    """The `Unknown` that gives a clean price, and its status."""
    found = search(Inputs.of(loan, borrower, rate).case(), target, unknown, counts)
    return jnp.where(failed(found.status), jnp.nan, found.value), found.status


def implied(loan: AnyLoan, borrower: AbstractBorrower, rate: Any, target: Any) -> list[Any]:
    """`solved` for the three implied figures, each by code of its own."""
    return [solved(loan, borrower, rate, target, x, True) for x in IMPLIED]


IMPLIED = Unknown.VOLATILITY, Unknown.MARGIN, Unknown.FIXED_RATE


def rated_greeks(loan: AnyLoan, borrower: Any, rate: Any) -> dict[str, Array]:
    """With the ratings held, so that every ratio moves to keep its probability of default."""

    def chance(ratio: Array, motion: dict[str, Array]) -> Array:
        firm = perpetual.Firm(1.0, motion["drift"], motion["volatility"], 0.0, 0.0)
        return chance_of_reaching(ratio, firm, jnp.ones(()))

    def value(motion: dict[str, Array]) -> Array:
        def moved(ratios: Array) -> Array:
            safe = jnp.where(ratios > 1, ratios, borrower.level * jnp.exp(borrower.volatility))
            roots = jax.vmap(lambda ratio: implicit_root(chance, ratio, motion))(safe.ravel())
            return jnp.where(ratios > 1, roots.reshape(ratios.shape), ratios)

        names = {"covenant", "covenant_steps"} & {*inputs_of(loan)}
        covenants = {name: moved(getattr(loan, name)) for name in sorted(names)}
        grid = replaced(loan.grid, thresholds=moved(loan.grid.thresholds))
        own = replaced(borrower, level=moved(borrower.level), **motion)
        return price(replaced(loan, grid=grid, **covenants), own, rate)

    slopes = jax.grad(value)({"drift": borrower.drift, "volatility": borrower.volatility})
    return {"d_drift": slopes["drift"], "vega": slopes["volatility"]}


def without_call(loan: AnyLoan, borrower: AbstractBorrower, rate: Any) -> dict[str, Array]:
    """What the loan would be worth at today's margin for life, if it could not be prepaid."""
    case: Any = Inputs.of(loan, borrower, rate).case()
    parts = case.without_prepayment().decomposition(splits_grid=False)
    return {"risk_free": parts.risk_free_price, "fixed_rate": parts.fixed_rate_price}


def coupon(loan: AnyLoan, borrower: AbstractBorrower, rate: Any) -> Array:
    return Inputs.of(loan, borrower, rate).case().coupon()


def cash_flows(loan: AnyLoan, borrower: AbstractBorrower, rate: Any) -> CashFlows:
    return Inputs.of(loan, borrower, rate).case().cash_flows()


def states(loan: AnyLoan, borrower: AbstractBorrower, rate: Any) -> States:
    return Inputs.of(loan, borrower, rate).case().states()


def credit_losses(
    loan: AnyLoan, borrower: AbstractBorrower, rate: Any, premium: Any, yield_: Any, revolver: Any
) -> CreditLosses:
    return Inputs.of(loan, borrower, rate).case().credit_losses(premium, yield_, revolver)


def price_and_interest(
    loan: AnyLoan, borrower: AbstractBorrower, rate: Any, years: Any
) -> tuple[Array, Array]:
    """Of a loan whose inputs may be from two tapes: its price, and what it owes within `years`."""
    if isinstance(loan, ScheduledLoan):
        loan = within_default_level(loan, borrower)
    case = Inputs.of(loan, borrower, rate).case()
    is_running = case.obstacle() == Status.OK
    price = jnp.where(case.is_valid(), case.price(), jnp.nan)
    return price, jnp.where(is_running, case.promise().interest_by(years), 0)
