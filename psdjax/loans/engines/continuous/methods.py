"""The two ways to value a `Loan`, behind one interface."""

import abc

import equinox as eqx
from jaxtyping import Array, Float

from psdjax.loans.engines.continuous import closed_form, finite_difference
from psdjax.loans.engines.continuous.closed_form import Valuation
from psdjax.loans.engines.continuous.flat_terms import Terms
from psdjax.numerics import FiniteDifference


class AbstractMethod(eqx.Module):
    """A way to value loans. Its settings are static fields."""

    @abc.abstractmethod
    def price(self, terms: Terms) -> Float[Array, "*batch"]: ...

    @abc.abstractmethod
    def value(self, terms: Terms) -> Valuation: ...


class ClosedForm(AbstractMethod):
    """The exact formula for a `Loan` (Mjøs, Myklebust and Persson 2011). It takes no settings.

    Example:
        >>> print(f"{psd.price(loan, borrower, 0.04, method=psd.ClosedForm()):.6f}")
        103.610087
    """

    def price(self, terms: Terms) -> Float[Array, "*batch"]:
        return closed_form.price(terms)

    def value(self, terms: Terms) -> Valuation:
        return closed_form.value(terms)


class _Stepping(AbstractMethod):
    settings: FiniteDifference

    def price(self, terms: Terms) -> Float[Array, "*batch"]:
        return finite_difference.price(terms, self.settings)

    def value(self, terms: Terms) -> Valuation:
        return finite_difference.value(terms, self.settings)


def chosen(method: object) -> AbstractMethod:
    if not isinstance(method, ClosedForm | FiniteDifference | None):
        raise TypeError(
            f"A Loan's method must be ClosedForm() or FiniteDifference(), not {method!r:.40}."
        )
    return _Stepping(method) if isinstance(method, FiniteDifference) else method or ClosedForm()
