"""Split a loan's price into the values of its terms, and value an undrawn revolver beside it.

A scheduled loan is split by pricing variants of it with terms switched off (`variants.py`). A
continuous loan's price is linear in its grid's rates, so it is split by its derivatives instead.
"""

from collections.abc import Mapping
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from psdjax.loans.analytics.variants import Variant, continuous_price, varied
from psdjax.loans.borrowers.abstract import AbstractBorrower
from psdjax.loans.contracts.continuous_loan import NEVER_REACHED, Loan
from psdjax.loans.contracts.payoffs import Payoff
from psdjax.loans.contracts.revolver import Revolver, loss_at_default
from psdjax.loans.engines.case import Case
from psdjax.loans.engines.choice import AnyLoan, AnyMethod, Inputs, for_each
from psdjax.loans.market.units import PAR
from psdjax.loans.results import Decomposition
from psdjax.numerics.arrays.conversion import Numbers
from psdjax.numerics.special import mean_decay

VARIANTS = (
    Variant.FIXED_MARGIN,
    Variant.RISK_FREE,
    Variant.NO_COVENANT,
    Variant.NO_PREPAYMENT,
    Variant.PAPERS_LOAN,
    Variant.COARSE,
)
"""The variants that must be priced to split a scheduled loan's price.

Splitting the grid's value into step-ups and step-downs needs `Variant.NO_STEP_DOWNS` as well.
"""

# The price on coarser nodes is further from the truth than the price itself, so a multiple of the
# gap between the two bounds the error in the price. The two can agree by chance, so a least error
# is added. That least error is per 100, at the default refinement.
_ERROR_PER_GAP, _LEAST_ERROR = 1.5, 1e-4


def decompose(
    loan: AnyLoan, borrower: AbstractBorrower, rate: Numbers, *, method: AnyMethod = None
) -> Decomposition:
    """Split the price into a risk-free loan, the cost of default and the value of each term.

    Args:
        loan: A `Loan` or a `ScheduledLoan`.
        borrower: The ratio today, and how it moves.
        rate: The risk-free rate, continuously compounded, as a decimal a year; or a `Curve`.
        method: As for `price`.

    Returns:
        A `Decomposition`, whose parts are per 100 and add up to the price.

    Example:
        >>> print(f"{psd.loans.decompose(loan, borrower, rate=0.04).default_cost:.2f}")
        6.35
    """
    split = _decompose_continuous if isinstance(loan, Loan) else _decompose_scheduled
    return for_each(split, Inputs.of(loan, borrower, rate, method))


def _decompose_scheduled(case: Any) -> Decomposition:
    """Return a scheduled loan's `Decomposition`.

    The variants are priced in one loop, so that they all share the same compiled code.
    """
    variants = Variant.WHOLE, Variant.NO_STEP_DOWNS, *VARIANTS
    rows = lax.map(lambda variant: varied(case, variant).price(), np.array(variants, np.int32))
    prices = dict(zip(variants, rows, strict=True))
    parts = parts_from_variants(prices, continuous_price(case), case.engine.spacing.refinement)
    step_ups = prices[Variant.NO_STEP_DOWNS] - parts["fixed_rate_price"]
    error = lax.stop_gradient(jnp.where(case.standing.has_matured, 0, parts.pop("error")))
    step_downs = step_ups - parts["grid_value"]
    return Decomposition(**parts, step_ups=step_ups, step_downs=step_downs, error=error)


def parts_from_variants(
    prices: Mapping[Variant, Any], continuous: Any, refinement: float = 1.0
) -> dict[str, Any]:
    """Return the fields of a scheduled loan's `Decomposition`, except step-ups and step-downs.

    Args:
        prices: The price of `Variant.WHOLE` and of each of `VARIANTS`, in JAX's arrays or NumPy's.
        continuous: The loan's `continuous_price`.
        refinement: The refinement of the `Quadrature` that gave the prices.
    """
    price, fixed, risk_free = (
        prices[x] for x in (Variant.WHOLE, Variant.FIXED_MARGIN, Variant.RISK_FREE)
    )
    on_dates, never_prepaid = prices[Variant.PAPERS_LOAN], prices[Variant.NO_PREPAYMENT]
    return {
        "price": price,
        "risk_free_price": risk_free,
        "default_cost": risk_free - fixed,
        "fixed_rate_price": fixed,
        "grid_value": price - fixed,
        "continuous_price": continuous,
        "testing_value": on_dates - continuous,
        "terms_value": never_prepaid - on_dates,
        "call_value": price - never_prepaid,
        "error": _ERROR_PER_GAP * abs(prices[Variant.COARSE] - price)
        + _LEAST_ERROR / refinement**2,
        "covenant_value": price - prices[Variant.NO_COVENANT],
    }


def _decompose_continuous(case: Case) -> Decomposition:
    return parts_from_slopes(case, case.engine.sensitivities(case, with_greeks=True), 0.0)


def parts_from_slopes(case: Case, slopes: Any, default_level: Any) -> Decomposition:
    """Return the `Decomposition` of a continuous `Loan`, given the derivatives of its price.

    The price is linear in the grid's rates, and its derivative in a tier's rate is the value of an
    annuity that is paid while the ratio is in that tier. So no variant need be priced.

    Args:
        case: The loan, its borrower and its engine.
        slopes: The loan's `Sensitivities`, with greeks.
        default_level: The ratio at which the borrower would default with no covenant, or 0 if it
            never would. With None the covenant's value, which takes a second price, is left out.
    """
    loan, rate, price = case.contract.loan, case.contract.rates, slopes.price
    todays_margin, zero = case.standing.margin, jnp.zeros_like(price)

    def add_tier(sums: tuple[Array, Array], tier: tuple[Array, Array]) -> tuple[tuple, None]:
        step, annuity = tier[0] - todays_margin, tier[1]
        step_ups, step_downs = (jnp.where(x, step * annuity, 0) for x in (step > 0, step <= 0))
        return (sums[0] + step_ups, sums[1] - step_downs), None

    (step_ups, step_downs), _ = lax.scan(
        add_tier, (zero, zero), (loan.grid.rates, slopes.greeks.d_rates)
    )
    fixed = price - (step_ups - step_downs)
    # This is equation 9 of Mjøs et al. (2011), in a form that also holds at a rate of 0.
    risk_free = PAR * (
        1 + (todays_margin - rate) * loan.maturity * mean_decay(rate * loan.maturity)[0]
    )
    covenant_value = None
    if default_level is not None:
        never = NEVER_REACHED * jnp.minimum(loan.covenant, case.borrower.level)
        without_covenant = case.contract.with_terms(covenant=jnp.maximum(never, default_level))
        covenant_value = price - case.with_contract(without_covenant).price()
    # A `Loan` is its own continuous loan, so testing, other terms and the call add nothing.
    by_grid, by_terms = (step_ups, step_downs, step_ups - step_downs), (price, zero, zero, zero)
    return Decomposition(
        price, risk_free, risk_free - fixed, fixed, *by_grid, *by_terms, zero, covenant_value
    )


def revolver_value(
    revolver: Revolver, loan: AnyLoan, borrower: AbstractBorrower, rate: Numbers
) -> Float[Array, "*batch"]:
    """Return the value to the lender of an undrawn commitment beside a loan.

    Args:
        revolver: Its fees, and the share of it that is drawn at default.
        loan: A `Loan` or a `ScheduledLoan`.
        borrower: The ratio today, and how it moves.
        rate: The risk-free rate, continuously compounded, as a decimal a year; or a `Curve`.

    Returns:
        The value per 100 undrawn. It is that of the fees, including any that have accrued, less
        the loss on what is drawn at default.

    Example:
        >>> revolver = psd.loans.Revolver(fees=[0.005], drawn_at_default=0.6)
        >>> print(f"{psd.loans.revolver_value(revolver, loan, borrower, rate=0.04):.2f}")
        -1.29
    """
    if not isinstance(revolver, Revolver):
        raise TypeError(f"Expected a Revolver first, not {type(revolver).__name__}.")
    if (count := revolver.fees.shape[-1]) not in (1, tiers := loan.grid.rates.shape[-1]):
        raise ValueError(f"The grid has {tiers} tiers, so it needs 1 fee or {tiers}, not {count}.")
    return for_each(undrawn_value, Inputs.of(loan, borrower, rate), revolver=revolver)


def undrawn_value(case: Case, revolver: Revolver) -> Array:
    """Return the value of one loan's revolver, per 100 undrawn."""
    return case.values([to_undrawn(case, revolver)])[0]


def to_undrawn(case: Case, revolver: Revolver) -> Payoff:
    """Return the claim to the fees on 100 undrawn, less the loss on what is drawn at default."""
    return Payoff(
        on_default=lambda recovery: -PAR * loss_at_default(revolver, recovery),
        fees=PAR * revolver.fees_for(case.contract.loan.grid),
        is_discounted=True,
    )
