"""The ways to value a loan, behind one interface."""

import abc

import equinox as eqx
from jaxtyping import Array, Float

from psdjax.loans import closed_form, finite_difference
from psdjax.loans.closed_form import Valuation
from psdjax.loans.scheduled.induction import Quadrature
from psdjax.loans.terms import Terms
from psdjax.numerics import FiniteDifference


class Method(eqx.Module):
    """A way to value loans. Its settings are static fields."""

    @abc.abstractmethod
    def price(self, terms: Terms) -> Float[Array, "*batch"]: ...

    @abc.abstractmethod
    def value(self, terms: Terms) -> Valuation: ...


class ClosedForm(Method):
    """The exact formula for a continuously watched loan (Mjøs, Myklebust and Persson 2011)."""

    def price(self, terms: Terms) -> Float[Array, "*batch"]:
        return closed_form.price(terms)

    def value(self, terms: Terms) -> Valuation:
        return closed_form.value(terms)


class _Stepping(Method):
    settings: FiniteDifference

    def price(self, terms: Terms) -> Float[Array, "*batch"]:
        return finite_difference.price(terms, self.settings)

    def value(self, terms: Terms) -> Valuation:
        return finite_difference.value(terms, self.settings)


Choice = ClosedForm | FiniteDifference | Quadrature | None


def chosen(method: Choice) -> Method:
    if not isinstance(method, ClosedForm | FiniteDifference | None):
        raise TypeError(
            f"A Loan's method must be ClosedForm() or FiniteDifference(), not {method!r:.40}."
        )
    return _Stepping(method) if isinstance(method, FiniteDifference) else method or ClosedForm()
