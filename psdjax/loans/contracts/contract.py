"""What a loan's contract can say of itself, whichever kind of loan it is.

Nothing here needs a valuation. A contract knows its own terms and today's interest rates. It is
told the borrower's ratio where that picks a tier, and it knows nothing else of the borrower.
"""

import abc
import dataclasses
from typing import Any, ClassVar, NamedTuple

from jaxtyping import Array

from psdjax.loans.contracts.promise import ContinuousPromise, ScheduledPromise


class Standing(NamedTuple):
    """How one loan stands today, at the borrower's present ratio."""

    margin: Array  # the grid's rate that is in force
    coupon: Array  # the whole rate that is paid in cash, with any base rate
    accrued_interest: Array  # per 100
    has_matured: Array
    is_accelerated: Array | bool  # whether a breach has ended the loan already
    covenant: Array  # the next covenant to be tested, or 0 if there is none
    lowest_ratio: Array  # the ratio at or below which a breach is sure to end the loan, or 0
    first_year: Array  # the horizon, in years, of the figures that are for twelve months
    lowest_spread: Array  # the lowest spread that may be added to the discount rate


@dataclasses.dataclass(frozen=True)
class AbstractContract(abc.ABC):
    """One loan, together with the interest rates that it pays and is discounted at."""

    loan: Any
    rates: Any

    is_watched_always: ClassVar[bool]
    """Whether a breach of the covenant ends the loan at once, and not only on a test date."""

    @abc.abstractmethod
    def standing(self, ratio: Array) -> Standing:
        """Return how the loan stands today if the borrower's ratio is `ratio`."""

    @abc.abstractmethod
    def promise(self, ratio: Array) -> ContinuousPromise | ScheduledPromise:
        """Return what the loan pays if it never defaults and keeps the margin of `ratio`."""

    @abc.abstractmethod
    def with_spread(self, spread: Array) -> "AbstractContract":
        """Return the loan discounted at `spread` more. Its coupons stay as they were."""

    @abc.abstractmethod
    def with_margin(
        self, extra: Array, *, as_whole_coupon: Array | bool = False
    ) -> "AbstractContract":
        """Return the loan paying `extra` more in every tier.

        Where `as_whole_coupon` is true, the loan pays `extra` alone, in place of its grid and its
        base rate.
        """
