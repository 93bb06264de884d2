"""All that the induction knows of one payment date, and the choice of how to settle it."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jaxtyping import Array

from psdjax.loans.contracts.claims import Due
from psdjax.loans.contracts.payment_date import Odds
from psdjax.loans.contracts.prepayment import Behaviour
from psdjax.loans.engines.scheduled.date_on_nodes import FAR, DateOnNodes
from psdjax.loans.engines.scheduled.smooth_date import smooth_date
from psdjax.loans.engines.scheduled.spread_nodes import SpreadStep


class Date(NamedTuple):
    """One date, or all of a loan's dates if the arrays have a row for each."""

    due: Due  # with the tiers from worst to best
    odds: Odds
    barriers: Array  # the places of the tiers' bounds, the covenant, and any default level
    behaviour: Behaviour | None  # None if the borrower's call is all or nothing
    spread: SpreadStep | None  # to the next date; None if the market's spread stands still

    def seen_from(self, zero: Any, unit: Any) -> "Date":
        """Return the date on nodes that lie `unit` apart, from the place `zero` on."""
        return self._replace(barriers=(self.barriers - zero) / unit)

    def on_nodes(self) -> DateOnNodes:
        """Return the date as a step function of the ratio, in which any call is all or nothing."""
        return DateOnNodes(self.due.on_the_date(), *self._barriers(), self.odds)

    def prepared(self, count: int, pairs: int) -> Any:
        """Return all that can be worked out on `count` nodes before the later values are known.

        The result's method `values` takes what `handed_over` gives, and returns the claims' values
        on this date. `pairs` is as for `DateOnNodes.prepared`.
        """
        if self.behaviour is None:
            return self.on_nodes().prepared(pairs)
        return smooth_date(
            self.due, self.odds, self.behaviour, self._barriers(), self.spread, count
        )

    def handed_over(self, later: Array) -> Array:
        """Return the next date's values in the form that the result of `prepared` takes them.

        For a call that is all or nothing, they are discounted to this date. A `SmoothDate` takes
        them as they are, since its discount may depend on the spread.
        """
        return self.due.discount * later if self.behaviour is None else later

    def values(self, later: Array, pairs: int) -> Array:
        """Return the claims' values on this date, given the mean of theirs on the next."""
        values: Array = self.prepared(later.shape[1], pairs).values(self.handed_over(later))
        return values

    def _barriers(self) -> tuple[Array, Array, Array | None]:
        """Return the places of the tiers' bounds, of the covenant and of any default level."""
        places, bounds = jnp.clip(self.barriers, -FAR, FAR), self.due.interest.shape[-1] + 1
        return places[:bounds], places[bounds], places[-1] if len(places) > bounds + 1 else None
