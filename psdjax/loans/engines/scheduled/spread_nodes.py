"""The nodes of the second factor, the market's spread, and the step from date to date on them.

On each date the nodes are evenly spaced, and span a fixed number of the standard deviations that
the spread has by then. So they begin close together and fan out, and a first date that is tomorrow
needs no special care. Over a period, the step is a small matrix that has the discount in it.
"""

import math
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from psdjax.loans.contracts.scheduled_loan import ScheduledLoan, has_moving_spread, spread_law
from psdjax.loans.contracts.spread_counts import WHEN_UNKNOWN
from psdjax.loans.contracts.timeline import Timeline, preceding
from psdjax.numerics.quadrature import cosines

# The nodes reach only this many standard deviations to either side. Beyond them a claim is nearly
# linear in the spread, which the step allows for, so closer nodes gain more than further ones.
# They reach a little further each time that their number is doubled beyond sixteen.
_REACH, _FURTHER_IF_DOUBLED = 2.5, 0.3


class SpreadStep(NamedTuple):
    """The spread's step over one period, or over each period if the arrays have a row for each.

    A claim that is priced is discounted by the spread's move, over the period. That discount is the
    product of a factor for the node at the start and one for the node at the end. All claims can
    therefore share one matrix of chances.
    """

    chances: Float[Array, "spreads spreads"]  # of each node at the end, from each at the start
    at_start: Float[Array, "claims spreads"]
    at_end: Float[Array, "claims spreads"]
    discount: Float[Array, "claims spreads"]  # from each start, of a sure payment at the end

    @property
    def weights(self) -> Float[Array, "claims spreads spreads"]:
        """The matrices that turn values at the period's end into their discounted mean."""
        return self.at_start[:, :, None] * self.chances[None] * self.at_end[:, None]


def spread_count(loan: ScheduledLoan, refinement: float) -> int:
    """Return how many nodes the spread has. One that stands still has one."""
    if not has_moving_spread(loan):
        return 1
    # A loan that was given its volatility after it was built, as by `eqx.tree_at`, has no count.
    return round((loan._spread_nodes if loan._spread_nodes > 1 else WHEN_UNKNOWN) * refinement)


def spread_steps(
    loan: ScheduledLoan, line: Timeline, follows_spread: Array, refinement: float, stretch: Any
) -> SpreadStep:
    """Return the step over each period. The first begins today, when all the nodes are at 0.

    Args:
        loan: The loan, which has the law of the spread.
        line: Its dates.
        follows_spread: For each claim, 1 if the spread's move discounts it, and else 0.
        refinement: How many times closer than by default the nodes are.
        stretch: How many times further apart than that they are, with their number unchanged.
    """
    law, count, years = spread_law(loan), spread_count(loan, refinement), line.years
    middle = (count - 1) / 2
    reach = _REACH + _FURTHER_IF_DOUBLED * max(0, math.log2(count / 16))
    spacing = stretch * reach / middle
    scores = spacing * (np.arange(count, dtype=years.dtype) - middle)[None]

    # The deviations are those for a volatility of 1, so the chances do not depend on it.
    ends = jnp.where(line.live, line.periods.times, 1)
    later = jnp.sqrt(law.unit_variance(ends))
    earlier = jnp.where(line.live, preceding(later), 0)
    persistence, variance = law.persistence(years), law.unit_variance(years)
    mean_scores = (persistence * earlier / later)[:, None] * scores
    chances = cosines.step_weights(
        middle + mean_scores / spacing, variance / (later * spacing) ** 2, count
    )

    # Given the spread at both ends of a period, its integral in between is normal. The mean of
    # that integral has the same loading on either end.
    sigma, loading = law.volatility, law.loading(years)
    at_start, at_end = ((sigma * x)[:, None] * scores for x in (earlier, later))
    sure = -loading[:, None] * at_start - law.convexity(preceding(ends), years)[:, None]
    on_end = loading / (1 + persistence)
    log_mean_at_end = -(on_end * persistence)[:, None] * at_start
    log_mean_at_end += (variance * (sigma * on_end) ** 2 / 2)[:, None]
    logarithms = sure - log_mean_at_end, -on_end[:, None] * at_end, sure
    is_priced = follows_spread[None, :, None] > 0
    return SpreadStep(chances, *(jnp.where(is_priced, jnp.exp(x)[:, None], 1) for x in logarithms))
