"""The prices and greeks of scheduled loans."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from psdjax._status import Result, Status, first_status
from psdjax.loans.contract import Borrower, Loan
from psdjax.loans.curve import Curve, Rates
from psdjax.loans.results import Greeks
from psdjax.loans.scheduled import flows
from psdjax.loans.scheduled.contract import ScheduledLoan, is_valid
from psdjax.loans.scheduled.flows import Claim, Timeline
from psdjax.loans.scheduled.induction import Induction, Quadrature
from psdjax.loans.terms import PAR
from psdjax.numerics.arrays.conversion import as_floats, batch_shape
from psdjax.numerics.arrays.declarations import FINITE, all_valid, replaced
from psdjax.numerics.solvers.batches import solve_each

AnyLoan = Loan | ScheduledLoan


def inputs_of(
    loan: ScheduledLoan, borrower: object, rate: object, method: object
) -> tuple[ScheduledLoan, Borrower, Rates, Quadrature]:
    """The arguments of a public function, once they are seen to fit together."""
    if not isinstance(borrower, Borrower):
        raise TypeError(f"Expected a Borrower after the loan, not {type(borrower).__name__}.")
    if not isinstance(method, Quadrature | None):
        raise TypeError(f"A ScheduledLoan's method must be Quadrature(), not {method!r:.40}.")
    rates = rate if isinstance(rate, Curve) else as_floats(rate, "rate")
    batch_shape(loan=loan, borrower=borrower, rate=rates)
    return loan, borrower, rates, method or Quadrature()


class Case(NamedTuple):
    """One loan, with all that values it."""

    loan: ScheduledLoan
    borrower: Borrower
    rates: Rates
    method: Quadrature
    line: Timeline

    @classmethod
    def of(
        cls,
        loan: ScheduledLoan,
        borrower: Borrower,
        rates: Rates,
        method: Quadrature,
        ageing: Array | float = 0.0,
    ) -> "Case":
        return cls(loan, borrower, rates, method, flows.lay_out(loan, rates, ageing))

    def with_terms(self, **terms: Any) -> "Case":
        """With other values for fields of the loan, which are not checked."""
        return Case.of(replaced(self.loan, **terms), self.borrower, self.rates, self.method)

    def with_spread(self, spread: Array) -> "Case":
        """Discounted at this much more. The forward rates are as they were."""
        times = jnp.where(self.line.live, self.line.periods.times, 0)
        discounts = self.line.discounts * jnp.exp(-spread * times)
        return self._replace(line=self.line._replace(discounts=discounts))

    @property
    def status(self) -> Array:
        sound = all_valid(self.rates) if isinstance(self.rates, Curve) else FINITE.holds(self.rates)
        return first_status(
            {Status.INVALID: ~(is_valid(self.loan) & all_valid(self.borrower) & sound)}
        )

    @property
    def matured(self) -> Array:
        return ~self.line.live[0]

    def claims(self, others: Sequence[Claim] = ()) -> list[Claim]:
        """The borrower's cost if a call makes it matter, then `others` or else the lender's."""
        lender = flows.lenders(self.loan, self.line, self.borrower.level)
        decides = self.loan.call_price if others else self.loan.refinancing_cost
        cost = [] if decides is None else [flows.borrowers(self.loan, self.line, lender)]
        return [*cost, *(others or [lender])]

    def induction(self, others: Sequence[Claim] = ()) -> Induction:
        return Induction(self.loan, self.line, self.borrower, self.claims(others), self.method)

    def worth(self, others: Sequence[Claim] = ()) -> Float[Array, " claims"]:
        """The values of `others`, or else of the lender's claim, per 1 of balance."""
        induction = self.induction(others)
        return induction.today(induction.first_test(), self.borrower.level)[-max(len(others), 1) :]

    def per_100(self, value: Array) -> Array:
        return PAR * jnp.where(self.matured, 1, value)

    def price(self) -> Array:
        return self.per_100(self.worth()[0])

    @property
    def accrued_interest(self) -> Array:
        return flows.accrued_interest(self.loan, self.line, self.borrower.level)


class _Found(Result):
    value: Any


def each(fn: Callable[..., Any], inputs: tuple[Any, ...], **others: Any) -> Any:
    """`fn(case, **others)` for each loan of `inputs_of`'s batch; NaN for one that is not valid."""

    def one(loan: ScheduledLoan, borrower: Borrower, rate: Rates, **others: Any) -> _Found:
        case = Case.of(loan, borrower, rate, inputs[3])
        return _Found(case.status, fn(case, **others))

    return solve_each(one, loan=inputs[0], borrower=inputs[1], rate=inputs[2], **others).value


@jax.jit
def price(*inputs: Any) -> Array:
    return each(Case.price, inputs)


@jax.jit
def greeks(*inputs: Any) -> Greeks:
    return each(_greeks_of, inputs)


def _greeks_of(case: Case) -> Greeks:
    names = ["grid", "covenant", "covenant_steps", "recovery"]
    names += ["current_rate"] * (case.loan.current_rate is not None)

    def value(terms: dict[str, Any], borrower: Borrower, rates: Rates, ageing: Array) -> Any:
        moved = Case.of(case.with_terms(**terms).loan, borrower, rates, case.method, ageing)
        induction = moved.induction()
        test = induction.first_test()
        return moved.per_100(induction.today(test, borrower.level)[-1]), test

    level, terms = case.borrower.level, {name: getattr(case.loan, name) for name in names}
    (found, test), (in_terms, in_borrower, in_rates, theta) = jax.value_and_grad(
        value, range(4), has_aux=True
    )(terms, case.borrower, case.rates, jnp.zeros_like(level))

    # The level enters only the first step.
    induction, one = case.induction(), jnp.ones_like(level)

    def slope(ratio: Array) -> Array:
        return jax.jvp(lambda x: case.per_100(induction.today(test, x)[-1]), (ratio,), (one,))[1]

    on_curve = isinstance(in_rates, Curve)
    return Greeks(
        price=found,
        delta=in_borrower.level,
        gamma=jax.jvp(slope, (level,), (one,))[1],
        vega=in_borrower.volatility,
        rho=in_rates.zero_rates.sum() if on_curve else in_rates,
        theta=theta,
        d_drift=in_borrower.drift,
        d_covenant=in_terms["covenant"] + in_terms["covenant_steps"].sum(),
        d_recovery=in_terms["recovery"],
        d_margin=in_terms["grid"].rates.sum() + in_terms.get("current_rate", 0),
        d_thresholds=in_terms["grid"].thresholds,
        d_rates=in_terms["grid"].rates,
        d_covenant_steps=in_terms["covenant_steps"],
        d_zero_rates=in_rates.zero_rates if on_curve else None,
        d_index_rates=in_rates.index_rates if on_curve else None,
    )
