"""What every engine answers. The analytics are written against this, and against nothing else."""

import abc
from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple

import equinox as eqx
from jaxtyping import Array

from psdjax._status import Status, first_status
from psdjax.loans.borrowers.abstract import AbstractBorrower
from psdjax.loans.contracts.promise import ContinuousPromise, ScheduledPromise
from psdjax.loans.contracts.revolver import Revolver
from psdjax.loans.results import (
    Analysis,
    CashFlows,
    CreditLosses,
    Decomposition,
    Greeks,
    Outlook,
    RateRisk,
    States,
)
from psdjax.numerics.arrays.declarations import replaced


class Path(NamedTuple):
    """One borrower's random draws up to a horizon."""

    horizon: Array
    risk_premium: Array  # added to the growth of its ratio
    moves: Array  # standard normal, one for each equal step
    spare: Array  # two more
    key: Array  # for any others


class Holding(NamedTuple):
    """At a horizon: per 100 of today's balance, and per 100 undrawn."""

    loan: Array
    revolver: Array | None
    defaulted: Array  # the lender's claim, where the borrower defaults by then
    unrecovered: Array  # of that claim


class AbstractCase(eqx.Module):
    """One loan, its borrower and the rates, in the hands of an engine. Prices are per 100."""

    loan: Any
    borrower: AbstractBorrower
    rates: Any
    method: Any

    is_watched_always: ClassVar[bool]
    """Whether a breach ends the loan at once. The price is then linear in the margins too."""

    @classmethod
    @abc.abstractmethod
    def checked(cls, loan: Any, borrower: Any, rate: Any, method: Any) -> tuple[Any, Any]:
        """A user's rate and method as the engine takes them, once all are seen to fit together."""

    @classmethod
    @abc.abstractmethod
    def over_batch(cls, fn: Callable[..., Any], inputs: Any, **others: Any) -> Any:
        """`fn(case, **others)` for each loan of a batch. It is NaN for one that is not valid."""

    # How the loan stands today.

    @abc.abstractmethod
    def is_valid(self) -> Array: ...

    @abc.abstractmethod
    def has_matured(self) -> Array: ...

    def obstacle(
        self, target_is_valid: Array | bool = True, *, at_any_level: bool = False
    ) -> Array:
        """Why nothing can be solved for, as a `Status`; or `OK`."""
        has_defaulted = self.is_watched_always and not at_any_level
        outcomes = {
            Status.INVALID: ~(self.is_valid() & target_is_valid),
            Status.IN_BREACH: has_defaulted & (self.borrower.level <= self.loan.covenant),
            Status.MATURED: self.has_matured(),
        }
        return first_status(outcomes)

    @abc.abstractmethod
    def accrued_interest(self) -> Array: ...

    @abc.abstractmethod
    def margin_in_force(self) -> Array: ...

    @abc.abstractmethod
    def coupon(self) -> Array:
        """The whole rate that is paid in cash today."""

    @abc.abstractmethod
    def distance_to_default(self) -> Array: ...

    @abc.abstractmethod
    def barrier(self, otherwise: Any) -> Array:
        """The first covenant, or the default level if there is none, or else `otherwise`."""

    @abc.abstractmethod
    def grid_kind(self) -> Array: ...

    @abc.abstractmethod
    def promise(self) -> ContinuousPromise | ScheduledPromise: ...

    # What it is worth.

    @abc.abstractmethod
    def price(self) -> Array: ...

    @abc.abstractmethod
    def cost_and_price(self) -> tuple[Array, Array]:
        """For searches: what the loan costs the borrower, and what it is worth to the lender."""

    @abc.abstractmethod
    def greeks(self) -> Greeks: ...

    @abc.abstractmethod
    def rate_risk(self, base_moves: Array) -> RateRisk: ...

    @abc.abstractmethod
    def outlook(self, horizon: Array | None = None) -> Outlook: ...

    @abc.abstractmethod
    def revolver_value(self, revolver: Revolver) -> Array: ...

    @abc.abstractmethod
    def decomposition(self, *, splits_grid: bool = True) -> Decomposition:
        """Unless it `splits_grid`, it may spare work and leave `step_ups` and `step_downs` NaN."""

    @abc.abstractmethod
    def analysis(self, base_moves: Array, revolver: Revolver | None) -> Analysis:
        """The last five together, as far as they share their work."""

    @abc.abstractmethod
    def cash_flows(self) -> CashFlows: ...

    @abc.abstractmethod
    def states(self) -> States: ...

    @abc.abstractmethod
    def credit_losses(
        self, risk_premium: Array, yield_: Array, revolver: Revolver | None
    ) -> CreditLosses: ...

    @abc.abstractmethod
    def at_horizon(self, path: Path, revolver: Revolver | None) -> Holding: ...

    # The same loan with something moved.

    def with_borrower(self, **inputs: Array) -> "AbstractCase":
        return replaced(self, borrower=replaced(self.borrower, **inputs))

    @abc.abstractmethod
    def without_covenant(self) -> "AbstractCase": ...

    @abc.abstractmethod
    def with_spread(self, spread: Array) -> "AbstractCase":
        """Discounted at this much more. Forward rates and the drift stay as they were."""

    @abc.abstractmethod
    def lowest_spread(self) -> Array:
        """The lowest at which the engine is accurate."""

    @abc.abstractmethod
    def with_margin(self, extra: Array, *, as_whole_coupon: Array | bool = False) -> "AbstractCase":
        """Paying this much more in every tier; or this alone, with no grid or base rate."""
