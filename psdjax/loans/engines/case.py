"""The three things that a price needs: a contract, a borrower and an engine.

An engine values claims, and does little else. Every figure in `psdjax.loans.analytics` is a
function of a `Case`, and none of them asks which engine it has.
"""

import abc
import dataclasses
from collections.abc import Callable, Sequence
from typing import Any, ClassVar, NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array

from psdjax._status import Status, first_status
from psdjax.loans.borrowers.abstract import AbstractBorrower, first_barrier
from psdjax.loans.contracts.claims import DatedClaim, Due
from psdjax.loans.contracts.contract import Standing
from psdjax.loans.contracts.payoffs import Party, Payoff
from psdjax.loans.results import Greeks
from psdjax.numerics.arrays.declarations import replaced

AnyClaim = Party | Payoff | DatedClaim
"""Anything that an engine can value.

A `Party` or a `Payoff` suits any loan. A `DatedClaim` has a row for each date, so it needs a
scheduled loan.
"""


class Sensitivities(NamedTuple):
    """The price of one loan per 100, with the figures that follow from its derivatives."""

    price: Array
    in_spread: Array  # the price's derivative in a spread that moves only the discounting
    in_rates: Array  # the price's derivative in all the rates of the curve together
    in_base_rate: Array | float  # the price's derivative in a base rate that is given for life
    greeks: Greeks | None
    # This function gives any payoff's value from the same pass, and so at almost no cost.
    value_of: Callable[[Payoff], Array]
    chances: Due | None = None  # the chance that a scheduled loan pays each amount of each date


class AbstractEngine(eqx.Module):
    """A way to value claims on one kind of loan. Each method is written for one loan."""

    rounding_error: ClassVar[float] = 0.0
    """The rounding error that a price may have beyond a float's precision, as a share of par."""

    @abc.abstractmethod
    def can_value(self, case: "Case") -> Array:
        """Return whether every input is in range, and within what this method can handle."""

    @abc.abstractmethod
    def values(
        self, case: "Case", claims: Sequence[AnyClaim], risk_premium: Array | None = None
    ) -> list[Array]:
        """Return the value today of each claim, with the borrower calling when that suits it.

        With a `risk_premium` the claims are expected in the real world, where the ratio grows that
        much faster a year. The borrower still calls wherever it does in the price.
        """

    @abc.abstractmethod
    def sensitivities(
        self, case: "Case", *, with_greeks: bool = False, with_payoffs: bool = False
    ) -> Sensitivities:
        """Return the price and its derivatives, from one pass.

        The result is sure to have `greeks` only if `with_greeks` is true. Its `value_of` and
        `chances` may be used only if `with_payoffs` is true.
        """


@dataclasses.dataclass(frozen=True)
class Case:
    """One loan, its borrower, and the engine that values claims on the loan.

    Attributes:
        contract: The loan and the interest rates, as an `AbstractContract`.
        borrower: The ratio today, and how it moves.
        engine: The method of valuation.
        was_checked: Whether each input is known to be in its range, as those of a tape are. The
            compiled program then need not check it again.
    """

    contract: Any
    borrower: AbstractBorrower
    engine: AbstractEngine
    was_checked: bool = False

    @property
    def standing(self) -> Standing:
        """How the loan stands today, at the borrower's present ratio."""
        standing: Standing = self.contract.standing(self.borrower.level)
        return standing

    def barrier(self, otherwise: Any) -> Array:
        """Return the next covenant, or the default level if there is none, or else `otherwise`."""
        return first_barrier(self.standing.covenant, self.borrower, otherwise)

    def is_valid(self) -> Array:
        return self.engine.can_value(self)

    def status(self, *, at_any_level: Array | bool = False) -> Array:
        """Return `OK` for a loan that is running, or else the `Status` that says why it is not.

        Where `at_any_level` is true, a breach is ignored. That suits a caller that will move the
        ratio, and so can undo the breach.
        """
        today = self.standing
        outcomes = {
            Status.INVALID: ~self.is_valid(),
            Status.IN_BREACH: today.is_accelerated & jnp.logical_not(at_any_level),
            Status.MATURED: today.has_matured,
        }
        return first_status(outcomes)

    def values(self, claims: Sequence[AnyClaim], risk_premium: Array | None = None) -> list[Array]:
        return self.engine.values(self, claims, risk_premium)

    def price(self) -> Array:
        """Return the value of the lender's claim: per 100, with accrued interest."""
        return self.values([Party.LENDER])[0]

    def with_contract(self, contract: Any) -> "Case":
        return dataclasses.replace(self, contract=contract)

    def with_borrower(self, **inputs: Any) -> "Case":
        """Return the case with other values for some of the borrower's inputs."""
        return dataclasses.replace(self, borrower=replaced(self.borrower, **inputs))
