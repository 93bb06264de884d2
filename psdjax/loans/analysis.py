"""Where a loan's value comes from, and how near it is to default."""

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Int

from psdjax.loans import closed_form
from psdjax.loans.contract import Borrower, Loan
from psdjax.loans.methods import Choice, Method, chosen
from psdjax.loans.results import Decomposition, GridKind, kind_of
from psdjax.loans.scheduled import analysis as scheduled
from psdjax.loans.scheduled.contract import ScheduledLoan
from psdjax.loans.scheduled.pricing import AnyLoan, inputs_of
from psdjax.loans.terms import PAR, Terms, checked_rate, lay_out
from psdjax.numerics.arrays.conversion import Numbers
from psdjax.numerics.arrays.declarations import NON_NEGATIVE, checked, replaced
from psdjax.numerics.runtime.failure import guarded
from psdjax.numerics.special import mean_decay


def decompose(
    loan: AnyLoan, borrower: Borrower, rate: Numbers, *, method: Choice = None
) -> Decomposition:
    """Split the price into a risk-free loan, the cost of default and the value of each term."""
    if isinstance(loan, ScheduledLoan):
        return scheduled.decompose(*inputs_of(loan, borrower, rate, method))
    return _decompose(loan, borrower, checked_rate(loan, borrower, rate), chosen(method))


@jax.jit
def _decompose(loan: Loan, borrower: Borrower, rate: Array, method: Method) -> Decomposition:
    terms = lay_out(loan, borrower, rate)
    return guarded(lambda terms: parts_of(terms, method.value(terms)), terms, ~terms.valid)


def parts_of(terms: Terms, valuation: closed_form.Valuation) -> Decomposition:
    """The price is linear in the rates, so its derivatives in them give the grid's value."""
    price, current, zero = valuation.price, terms.current_rate, jnp.zeros_like(valuation.price)

    def add_level(sums: tuple[Array, Array], level: tuple[Array, Array]) -> tuple[tuple, None]:
        step = level[0] - current
        worth = step * level[1]
        return (
            sums[0] + jnp.where(step > 0, worth, 0),
            sums[1] - jnp.where(step > 0, 0, worth),
        ), None

    (ups, downs), _ = lax.scan(add_level, (zero, zero), (terms.rates, valuation.gradient.rates))
    fixed = price - (ups - downs)
    annuity = terms.maturity * mean_decay(terms.rate * terms.maturity)[0]
    risk_free = PAR * (1 + (current - terms.rate) * annuity)
    grid = ups, downs, ups - downs
    return Decomposition(price, risk_free, risk_free - fixed, fixed, *grid, price, *[zero] * 4)


def default_probability(
    loan: AnyLoan,
    borrower: Borrower,
    horizon: Numbers | None = None,
    *,
    rate: Numbers | None = None,
) -> Float[Array, "*batch"]:
    """The probability that the ratio touches the covenant within `horizon` years.

    It is under the measure of the borrower's drift (Mjøs et al. 2011, equation 10). The horizon
    is the loan's maturity by default, and is not cut off there if it is longer.

    A `ScheduledLoan` defaults only on its dates, and not once it is prepaid. Whether it is depends
    on the `rate`, which a callable loan therefore needs.
    """
    years = None if horizon is None else checked(horizon, "horizon", NON_NEGATIVE)
    if isinstance(loan, ScheduledLoan):
        if rate is None and loan.call_price is not None:
            raise ValueError("Give rate=: it decides whether a callable loan is prepaid first.")
        inputs = inputs_of(loan, borrower, 0.0 if rate is None else rate, None)
        return scheduled.outlook(*inputs, years).default_probability
    if years is not None:
        loan = replaced(loan, maturity=years)
    return _default_probability(loan, borrower, checked_rate(loan, borrower, 0.0))


@jax.jit
def _default_probability(loan: Loan, borrower: Borrower, no_rate: Array) -> Array:
    terms = lay_out(loan, borrower, no_rate)
    return guarded(closed_form.default_probability, terms, ~terms.valid)


def distance_to_default(loan: AnyLoan, borrower: Borrower) -> Float[Array, "*batch"]:
    """(level - covenant) / volatility, as Mjøs et al. (2011) define it for their Table 6.

    It is in the unit of the ratio, and is not the logarithmic distance of Merton's model.
    """
    if isinstance(loan, ScheduledLoan):
        return scheduled.distance_to_default(*inputs_of(loan, borrower, 0.0, None))
    return _distance_to_default(loan, borrower, checked_rate(loan, borrower, 0.0))


@jax.jit
def _distance_to_default(loan: Loan, borrower: Borrower, no_rate: Array) -> Array:
    terms = lay_out(loan, borrower, no_rate)
    return guarded(lambda t: (t.level - t.covenant) / t.volatility, terms, ~terms.valid)


def grid_kind(loan: AnyLoan, borrower: Borrower) -> Int[Array, "*batch"]:
    """Each loan's `GridKind`: whether its rate can rise, fall, do both or do neither."""
    if isinstance(loan, ScheduledLoan):
        return scheduled.grid_kind(*inputs_of(loan, borrower, 0.0, None))
    return _grid_kind(loan, borrower, checked_rate(loan, borrower, 0.0))


@jax.jit
def _grid_kind(loan: Loan, borrower: Borrower, no_rate: Array) -> Array:
    terms = lay_out(loan, borrower, no_rate)
    kind = kind_of(*terms.levels, terms.covenant, terms.current_rate)
    return jnp.where(terms.valid, kind, jnp.int32(GridKind.INVALID))
