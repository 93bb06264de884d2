"""Differentiable pricing of performance-sensitive debt, in JAX.

Names load on first use, so that the command line can start without JAX, and the models without
a table library.
"""

import importlib
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from psdjax import agency as agency
    from psdjax import book as book
    from psdjax import calibrate as calibrate
    from psdjax import loans as loans
    from psdjax import numerics as numerics
    from psdjax import perpetual as perpetual
    from psdjax import replicate as replicate
    from psdjax import report as report
    from psdjax import term as term
    from psdjax import triggers as triggers
    from psdjax._design import Goal as Goal
    from psdjax._design import Optimum as Optimum
    from psdjax._design import design as design
    from psdjax._editing import replace as replace
    from psdjax._editing import stack as stack
    from psdjax._status import Solution as Solution
    from psdjax._status import Status as Status
    from psdjax.loans import Borrower as Borrower
    from psdjax.loans import ClosedForm as ClosedForm
    from psdjax.loans import Curve as Curve
    from psdjax.loans import DatedSchedule as DatedSchedule
    from psdjax.loans import Greeks as Greeks
    from psdjax.loans import Grid as Grid
    from psdjax.loans import Loan as Loan
    from psdjax.loans import Quadrature as Quadrature
    from psdjax.loans import Schedule as Schedule
    from psdjax.loans import ScheduledLoan as ScheduledLoan
    from psdjax.loans import greeks as greeks
    from psdjax.loans import implied_volatility as implied_volatility
    from psdjax.loans import price as price
    from psdjax.numerics import FiniteDifference as FiniteDifference
    from psdjax.numerics import blockwise as blockwise
    from psdjax.numerics import enable_cache as enable_cache

__version__ = "0.1.0"

_PACKAGES = (
    "agency",
    "book",
    "calibrate",
    "loans",
    "numerics",
    "perpetual",
    "replicate",
    "report",
    "term",
    "triggers",
)
# For each top-level name, this gives the module of psdjax from which it is loaded on first use.
_HOMES = {
    "Borrower": "loans",
    "ClosedForm": "loans",
    "Curve": "loans",
    "DatedSchedule": "loans",
    "FiniteDifference": "numerics",
    "Goal": "_design",
    "Greeks": "loans",
    "Grid": "loans",
    "Loan": "loans",
    "Optimum": "_design",
    "Quadrature": "loans",
    "Schedule": "loans",
    "ScheduledLoan": "loans",
    "Solution": "_status",
    "Status": "_status",
    "blockwise": "numerics",
    "design": "_design",
    "enable_cache": "numerics",
    "greeks": "loans",
    "implied_volatility": "loans",
    "price": "loans",
    "replace": "_editing",
    "stack": "_editing",
}

__all__ = [*_HOMES, *_PACKAGES]

if not TYPE_CHECKING:

    def __getattr__(name: str) -> object:
        if name in _PACKAGES:
            return importlib.import_module(f"psdjax.{name}")
        if name in _HOMES:
            globals()[name] = getattr(importlib.import_module(f"psdjax.{_HOMES[name]}"), name)
            return globals()[name]
        raise AttributeError(f"module 'psdjax' has no attribute {name!r}")

    def __dir__() -> list[str]:
        return sorted(__all__)
