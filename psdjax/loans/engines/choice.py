"""The one place that chooses an engine for a loan, and runs it over a batch."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import jax

from psdjax._status import Result
from psdjax.loans.borrowers.abstract import AbstractBorrower
from psdjax.loans.contracts.continuous_loan import Loan
from psdjax.loans.contracts.scheduled_loan import ScheduledLoan
from psdjax.loans.engines.case import AbstractCase
from psdjax.loans.engines.continuous.continuous_case import ContinuousCase
from psdjax.loans.engines.continuous.methods import ClosedForm
from psdjax.loans.engines.scheduled.nodes import Quadrature
from psdjax.loans.engines.scheduled.scheduled_case import ScheduledCase
from psdjax.numerics import FiniteDifference
from psdjax.numerics.arrays.conversion import Numbers
from psdjax.numerics.solvers.batches import solve_each

AnyLoan = Loan | ScheduledLoan
AnyMethod = ClosedForm | FiniteDifference | Quadrature | None

_Result = TypeVar("_Result", bound=Result)


def _engine_for(loan: object) -> Any:
    return ScheduledCase if isinstance(loan, ScheduledLoan) else ContinuousCase


class Inputs(NamedTuple):
    """The arguments of a public function, once they are seen to fit together."""

    loan: Any
    borrower: AbstractBorrower
    rate: Any
    method: Any

    @classmethod
    def of(cls, loan: Any, borrower: Any, rate: Numbers = 0.0, method: Any = None) -> "Inputs":
        return cls(loan, borrower, *_engine_for(loan).checked(loan, borrower, rate, method))

    def case(self) -> AbstractCase:
        """For one loan, and not for a batch."""
        case: AbstractCase = _engine_for(self.loan)(*self)
        return case


@functools.partial(jax.jit, static_argnums=0)
def for_each(fn: Callable[..., Any], inputs: Inputs, **others: Any) -> Any:
    """`fn(case, **others)` over the batch. Compiled code is found by `fn`, so define it once."""
    return _engine_for(inputs.loan).over_batch(fn, inputs, **others)


@functools.partial(jax.jit, static_argnums=0)
def solve_for_each(solve: Callable[..., _Result], inputs: Inputs, **others: Any) -> _Result:
    """The same for a function that takes one loan at a time, and gives its own status."""

    def one(loan: Any, borrower: AbstractBorrower, rate: Any, **others: Any) -> _Result:
        return solve(Inputs(loan, borrower, rate, inputs.method).case(), **others)

    return solve_each(one, loan=inputs.loan, borrower=inputs.borrower, rate=inputs.rate, **others)
