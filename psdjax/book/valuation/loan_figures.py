"""The result columns of one loan. `results` runs these functions over a book."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array

from psdjax import loans, perpetual
from psdjax._status import Status, first_status
from psdjax.book.schema.fields import BASIS_POINTS
from psdjax.loans import Borrower, Decomposition, Greeks, Loan, Revolver, ScheduledLoan, closed_form
from psdjax.loans.analysis import parts_of
from psdjax.loans.pricing import as_greeks
from psdjax.loans.scheduled import flows
from psdjax.loans.scheduled.implied import solve_for
from psdjax.loans.scheduled.pricing import AnyLoan, inputs_of
from psdjax.loans.terms import lay_out
from psdjax.numerics.arrays.conversion import select
from psdjax.numerics.arrays.declarations import replaced
from psdjax.numerics.solvers.roots import implicit_root
from psdjax.perpetual.closed_form import chance_of_reaching

PRICE_COLUMNS = (
    "price",
    "market_value",
    "fixed_rate_price",
    "grid_value",
    "risk_free_price",
    "default_probability",
    "distance_to_default",
    "grid_kind",
)
DETAIL_COLUMNS = (
    "clean_price",
    "accrued_interest",
    "price_error",
    "continuous_price",
    "testing_value",
    "terms_value",
    "call_value",
    "call_probability",
    "expected_life",
    "yield",
    "discount_margin_bp",
)
RISK_COLUMNS = (
    "margin_in_force_bp",
    "discount_margin_3y_bp",
    "yield_to_worst",
    "cs01",
    "dv01",
    "spread_duration",
)
MATCH_COLUMNS = {
    "spread": ("oas_bp", "model_price", "match_status"),
    "volatility": ("matched_volatility", "model_price", "match_status"),
    "current": ("matched_current", "model_price", "match_status"),
}
GREEK_COLUMNS = (
    "delta",
    "gamma",
    "vega",
    "rho",
    "theta",
    "d_drift",
    "d_covenant",
    "d_recovery",
    "d_margin",
)
IMPLIED_COLUMNS = ("implied_volatility", "implied_status", "par_spread_bp", "fair_fixed_rate")
PILLAR_PREFIXES = ("d_zero_rate_", "d_index_rate_", "d_quote_")
PNL_PREFIX = "pnl_"
_RESULTS = {
    *("status", "message", "revolver_value", "d_default_level"),
    *PRICE_COLUMNS + DETAIL_COLUMNS + RISK_COLUMNS + GREEK_COLUMNS + IMPLIED_COLUMNS,
    *(name for some in MATCH_COLUMNS.values() for name in some),
}


def is_result(name: str) -> bool:
    """Whether psdjax can write a column of this name."""
    return name in _RESULTS or name.startswith((*PILLAR_PREFIXES, PNL_PREFIX))


def continuous(
    loan: Loan, borrower: Borrower, rate: Any, details: bool, inverted: Any
) -> dict[str, Array]:
    """The prices, and from the same pass the greeks, unless `inverted` is None."""
    terms = lay_out(loan, borrower, rate)
    valuation = closed_form.value(terms)
    ended = {Status.IN_BREACH: terms.in_breach, Status.MATURED: loan.maturity == 0}
    found = _prices(loan, borrower, rate, details, parts_of(terms, valuation), ended)
    return (
        found
        if inverted is None
        else found | _in_measure(as_greeks(valuation), loan, borrower, inverted)
    )


def on_dates(loan: ScheduledLoan, borrower: Borrower, rate: Any, details: bool) -> dict[str, Array]:
    ended = {Status.MATURED: loan.schedule.count(jnp) == 0}
    return _prices(loan, borrower, rate, details, loans.decompose(loan, borrower, rate), ended)


def greeks_on_dates(
    loan: ScheduledLoan, borrower: Borrower, rate: Any, inverted: Any
) -> dict[str, Array]:
    return _in_measure(loans.greeks(loan, borrower, rate), loan, borrower, inverted)


def _prices(
    loan: AnyLoan,
    borrower: Borrower,
    rate: Any,
    details: bool,
    parts: Decomposition,
    ended: dict[Status, Array],
) -> dict[str, Array]:
    outlook = loans.outlook(loan, borrower, rate)
    found = {
        "status": first_status(ended),
        "default_probability": outlook.default_probability,
        "distance_to_default": loans.distance_to_default(loan, borrower),
        "grid_kind": loans.grid_kind(loan, borrower),
    }
    names = ["price", "fixed_rate_price", "grid_value", "risk_free_price"]
    if details:
        names += ["continuous_price", "testing_value", "terms_value", "call_value"]
        accrued = loans.accrued_interest(loan, borrower, rate)
        yields = loans.yields(loan, borrower, rate, parts.price - accrued)
        found |= {
            "clean_price": parts.price - accrued,
            "accrued_interest": accrued,
            "price_error": parts.error,
            "call_probability": outlook.call_probability,
            "expected_life": outlook.expected_life,
            "yield": yields.to_maturity,
            "discount_margin_bp": BASIS_POINTS * yields.discount_margin,
            "discount_margin_3y_bp": BASIS_POINTS * jnp.asarray(yields.discount_margin_3y),
            "yield_to_worst": jnp.asarray(yields.to_worst),
            "margin_in_force_bp": BASIS_POINTS * loans.margin_in_force(loan, borrower),
        }
    return found | {name: getattr(parts, name) for name in names}


def _in_measure(
    found: Greeks, loan: AnyLoan, borrower: Borrower, inverted: Any
) -> dict[str, Array]:
    """The greeks in the tape's measure, which for an inverted one is 1 / level."""
    level = borrower.level
    own = {name: getattr(found, name) for name in GREEK_COLUMNS}
    of_inverse = {
        "delta": -(level**2) * found.delta,
        "gamma": level**3 * (level * found.gamma + 2 * found.delta),
        "d_covenant": -(loan.covenant**2) * found.d_covenant,
    }
    if isinstance(loan, ScheduledLoan) and found.d_covenant_steps is not None:
        of_inverse["d_covenant"] += (
            loan.covenant**2 - loan.covenant_steps**2
        ) @ found.d_covenant_steps
    pillars = zip(PILLAR_PREFIXES[:2], (found.d_zero_rates, found.d_index_rates), strict=True)
    in_any_measure = {k: x for k, x in pillars if x is not None}
    return (
        select(inverted, own | of_inverse, own)
        | in_any_measure
        | {"d_cash_flow": level * found.delta}
    )


def rated_greeks(loan: AnyLoan, borrower: Borrower, rate: Any) -> dict[str, Array]:
    """With the ratings held, so that every ratio moves to keep its probability of default."""

    def chance(ratio: Array, motion: tuple[Array, Array]) -> Array:
        return chance_of_reaching(ratio, perpetual.Firm(1.0, *motion, 0.0, 0.0), jnp.ones(()))

    def price(motion: tuple[Array, Array]) -> Array:
        def moved(ratios: Array) -> Array:
            safe = jnp.where(
                ratios > 1, ratios, borrower.level * jnp.exp(borrower.volatility)
            ).ravel()
            roots = jax.vmap(lambda ratio: implicit_root(chance, ratio, motion))(safe)
            return jnp.where(ratios > 1, roots.reshape(ratios.shape), ratios)

        def ratios(loan: Any) -> list[Any]:
            steps = [loan.covenant_steps] if isinstance(loan, ScheduledLoan) else []
            return [loan.grid.thresholds, loan.covenant, *steps]

        contract = eqx.tree_at(ratios, loan, replace_fn=moved)
        return loans.price(contract, Borrower(moved(borrower.level), *motion), rate)

    d_drift, vega = jax.grad(price)((borrower.drift, borrower.volatility))
    return {"d_drift": d_drift, "vega": vega}


def implied(loan: Loan, borrower: Borrower, rate: Any, target: Any) -> dict[str, Array]:
    volatility = loans.implied_volatility(loan, borrower, rate, target)
    return {
        "implied_volatility": volatility.value,
        "implied_status": volatility.status,
        "par_spread_bp": BASIS_POINTS * loans.par_spread(loan, borrower, rate, target).value,
        "fair_fixed_rate": loans.fair_fixed_rate(loan, borrower, rate, target).value,
    }


def implied_on_dates(
    loan: ScheduledLoan, borrower: Borrower, rate: Any, target: Any, unknown: Any
) -> tuple[Array, Array]:
    """The value and the status."""
    found = solve_for(*inputs_of(loan, borrower, rate, None), target, unknown)
    return found.value, found.status


def implied_spread(loan: AnyLoan, borrower: Borrower, rate: Any, mark: Any) -> tuple[Array, Array]:
    found = loans.implied_spread(loan, borrower, rate, mark)
    return found.value, found.status


def implied_level(loan: AnyLoan, borrower: Borrower, rate: Any, mark: Any) -> tuple[Array, Array]:
    found = loans.implied_level(loan, borrower, rate, mark)
    return found.value, found.status


def risk(loan: AnyLoan, borrower: Borrower, rate: Any, floats: Any) -> dict[str, Array]:
    found = loans.rate_risk(loan, borrower, rate, base_moves=floats)
    return {
        "clean": found.price - loans.accrued_interest(loan, borrower, rate),
        **{name: getattr(found, name) for name in ("cs01", "dv01", "spread_duration")},
    }


def revolver(loan: AnyLoan, borrower: Borrower, rate: Any, undrawn: Revolver) -> Array:
    return loans.revolver_value(undrawn, loan, borrower, rate)


def without_call(loan: AnyLoan, borrower: Borrower, rate: Any) -> dict[str, Array]:
    """What the loan would be worth at today's margin for life, if it could not be prepaid."""
    parts = loans.decompose(replaced(loan, call_price=None, refinancing_cost=None), borrower, rate)
    return {"risk_free": parts.risk_free_price, "fixed_rate": parts.fixed_rate_price}


def coupon(loan: AnyLoan, borrower: Borrower, rate: Any) -> Array:
    """The whole rate that the loan pays today."""
    if isinstance(loan, Loan):
        return loan.grid.rates[flows.level_of(loan, borrower.level)]
    return flows.lay_out(loan, rate).floored[0] + flows.rate_in_force(loan, borrower.level)
