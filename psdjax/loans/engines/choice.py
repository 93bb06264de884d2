"""The one place that chooses a contract and an engine for a loan, and runs them over a batch."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import jax

from psdjax._status import Result, Status, first_status
from psdjax.loans.borrowers.abstract import AbstractBorrower
from psdjax.loans.contracts.continuous_contract import ContinuousContract
from psdjax.loans.contracts.continuous_loan import Loan
from psdjax.loans.contracts.scheduled_contract import ScheduledContract
from psdjax.loans.contracts.scheduled_loan import ScheduledLoan
from psdjax.loans.engines.case import AbstractEngine, Case
from psdjax.loans.engines.continuous.engine import ClosedForm, continuous_engine
from psdjax.loans.engines.scheduled.engine import Quadrature, scheduled_engine
from psdjax.loans.market.curve import Curve
from psdjax.numerics import FiniteDifference
from psdjax.numerics.arrays.conversion import Numbers, as_floats, common_dtype
from psdjax.numerics.solvers.batches import for_batches_of_any_size, solve_each, solve_each_in

AnyLoan = Loan | ScheduledLoan
AnyMethod = ClosedForm | FiniteDifference | Quadrature | None

_Result = TypeVar("_Result", bound=Result)


class Inputs(NamedTuple):
    """The arguments of a public function, after a check that they fit together."""

    loan: Any
    borrower: AbstractBorrower
    rate: Any
    engine: AbstractEngine

    @classmethod
    def of(cls, loan: Any, borrower: Any, rate: Numbers = 0.0, method: Any = None) -> "Inputs":
        """Check a user's arguments, and return them with the engine for the loan and `method`."""
        rate = rate if isinstance(rate, Curve) else as_floats(rate, "rate")
        choose = scheduled_engine if isinstance(loan, ScheduledLoan) else continuous_engine
        return cls(loan, borrower, rate, choose(loan, borrower, rate, method))

    def case(self, *, was_checked: bool = False) -> Case:
        """Return the case of one loan. It does not take a batch."""
        is_scheduled = isinstance(self.loan, ScheduledLoan)
        contract = ScheduledContract.laid_out if is_scheduled else ContinuousContract
        return Case(contract(self.loan, self.rate), self.borrower, self.engine, was_checked)


class _Answer(Result):
    """Any value with a `Status`, so that an element that is not valid can be set to NaN."""

    value: Any


@for_batches_of_any_size
@functools.partial(jax.jit, static_argnums=0)
def for_each(fn: Callable[..., Any], inputs: Inputs, **others: Any) -> Any:
    """Return `fn(case, **others)` for each loan of a batch, and NaN for one that is not valid.

    The compiled code is cached by the identity of `fn`. So define `fn` once, at the top of a
    module: a new lambda on each call would be compiled each time.
    """

    def for_one(loan: Any, borrower: AbstractBorrower, rate: Any, **others: Any) -> _Answer:
        case = Inputs(loan, borrower, rate, inputs.engine).case()
        return _Answer(first_status({Status.INVALID: ~case.is_valid()}), fn(case, **others))

    loan, borrower, rate, _ = inputs
    # A continuous loan keeps the precision that it was given in.
    dtype = common_dtype((loan, borrower)) if isinstance(loan, Loan) else float
    arguments = {"loan": loan, "borrower": borrower, "rate": rate, **others}
    return solve_each_in(dtype, for_one, arguments).value


@for_batches_of_any_size
@functools.partial(jax.jit, static_argnums=0)
def solve_for_each(solve: Callable[..., _Result], inputs: Inputs, **others: Any) -> _Result:
    """Return `solve(case, **others)` for each loan of a batch, as `for_each` does.

    The result of `solve` has a status of its own, so `solve` must check that the case is valid.
    """

    def for_one(loan: Any, borrower: AbstractBorrower, rate: Any, **others: Any) -> _Result:
        return solve(Inputs(loan, borrower, rate, inputs.engine).case(), **others)

    loan, borrower, rate, _ = inputs
    return solve_each(for_one, loan=loan, borrower=borrower, rate=rate, **others)
