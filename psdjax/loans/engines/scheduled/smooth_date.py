"""What one date makes of the value of going on, where prepayment is a matter of chance.

`date_on_nodes.py` must find the ratios at which the borrower begins to call. Here there are none to
find. At each node a claim is worth

    (what it is paid on the date) + (the chance that the loan goes on) × (the value of going on).

Default, a breach and the grid's tiers make those factors jump, and a ramp stands for each jump, as
it does there. The chances of a call and of a sale are smooth, and are worked out node by node.

`stored_both_ways` changes no value. It marks where a CPU's loops should begin and end.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from psdjax.loans.contracts.claims import Due
from psdjax.loans.contracts.payment_date import OUTLASTS, Odds, settle
from psdjax.loans.contracts.prepayment import Behaviour
from psdjax.loans.engines.scheduled.spread_nodes import SpreadStep
from psdjax.numerics.quadrature.ramps import REACH, whole_ramp
from psdjax.numerics.runtime.processors import likely_platform
from psdjax.numerics.runtime.products import small_product
from psdjax.numerics.runtime.transposes import stored_both_ways

_NARROWEST = 0.4  # nodes, in one standard deviation of the sharpest S-curve that they can follow
# Near default the cost falls steeply from node to node of the ratio, but nobody calls there. So no
# more than this share of the balance counts as its slope.
_STEEPEST = 0.01


class SmoothDate(NamedTuple):
    """One date, with all that can be worked out before the value of going on is known."""

    paid: Float[Array, "claims nodes"]  # on the date itself, apart from any prepayment
    runs_on: Float[Array, " nodes"]  # the chance that the loan goes on, if nobody prepays
    interest: Float[Array, "claims nodes"]  # on the next date, if the loan goes on
    # The ramps of `runs_on` times those of `interest` miss this much of the steps' exact product.
    interest_missed: Float[Array, "claims nodes"]
    sells: Float[Array, " nodes"] | None  # the chance of other prepayment, before any slowing
    on_call: Float[Array, " claims"]  # what a call pays, beyond the date's scheduled principal
    on_sale: Float[Array, " claims"]
    discount: Float[Array, "claims spreads"]  # from the next date to this one
    spread_weights: Float[Array, "claims spreads spreads"]  # of the spread's step, with a discount
    behaviour: Behaviour

    def values(self, later: Float[Array, "rows nodes"]) -> Float[Array, "rows nodes"]:
        """Return the claims' values on the date. The first claim is the borrower's cost.

        There is a row for each claim and spread. `later` has the next date's values, averaged over
        the ratio's step. The spread's step, which discounts them, is taken here.
        """
        after = small_product(self.spread_weights, later.reshape(*self.discount.shape, -1))
        going_on = stored_both_ways(after + self.discount[..., None] * self.interest[:, None])
        sells, calls, windfall = (x[None] for x in self._prepayment(stored_both_ways(going_on[0])))
        on_call, on_sale = (_along_nodes(x, later)[:, None] for x in (self.on_call, self.on_sale))
        is_cost = np.arange(len(after))[:, None, None] == 0
        paid = self.paid[:, None] + self.discount[..., None] * self.interest_missed[:, None]
        paid += sells * on_sale + calls * on_call - jnp.where(is_cost, windfall, 0)
        return (paid + (self.runs_on[None, None] - sells - calls) * going_on).reshape(later.shape)

    def _prepayment(self, cost: Float[Array, "spreads nodes"]) -> tuple[Array, Array, Array]:
        """Return the chances of a sale and of a call, and the borrower's gain from its draw.

        A sale stands for any prepayment that is not a refinancing. `cost` is that of going on.
        """
        behaviour = jax.tree.map(lambda x: _along_nodes(x, cost)[None], self.behaviour)
        sells = nothing = jnp.zeros_like(cost)
        if self.sells is not None:
            sells = stored_both_ways(self.sells[None] * behaviour.slowing(cost))
        if behaviour.dispersion is None:
            return sells, nothing, nothing
        saving = cost - _along_nodes(self.on_call[0], cost)[None]
        chance, gain = behaviour.call(saving, stored_both_ways(self._narrowest(cost)))
        may_call = self.runs_on[None] - sells
        return sells, stored_both_ways(may_call * chance), may_call * gain

    def _narrowest(self, cost: Float[Array, "spreads nodes"]) -> Array:
        """Return the deviation of the narrowest S-curve in the cost that the nodes can follow."""
        steepest = _STEEPEST * self.behaviour.balance
        in_spread = abs(stored_both_ways(_slope(cost)))
        # The slope along the ratio counts only if the spread hardly moves. The cost is then nearly
        # the same at every spread, so that slope is taken at the middle one.
        middle = stored_both_ways(cost[len(cost) // 2, :, None])
        if likely_platform() != "cpu":  # a GPU would launch a kernel for that one row
            middle = jnp.broadcast_to(middle, cost.shape[::-1])
        in_ratio = stored_both_ways(jnp.minimum(abs(_slope(middle)), steepest).T)
        return _NARROWEST * jnp.where(in_spread > in_ratio, in_spread, in_ratio)


def _along_nodes(numbers: Array, values: Array) -> Array:
    """Return each number repeated for each node of the ratio.

    A derivative in the number is then summed over the spreads first, which a CPU vectorises.
    """
    return stored_both_ways(
        jnp.broadcast_to(numbers[..., None], (*numbers.shape, values.shape[-1]))
    )


def _slope(values: Array) -> Array:
    """Return the change from node to node along the first axis, by central differences."""
    if len(values) < 3:
        return jnp.zeros_like(values)
    if likely_platform() != "cpu":  # a GPU would launch a kernel to join the three parts below
        middles = np.clip(np.arange(len(values)), 1, len(values) - 2)
        return (values[middles + 1] - values[middles - 1]) / 2
    inner = (values[2:] - values[:-2]) / 2
    return jnp.concatenate([inner[:1], inner, inner[-1:]])


def smooth_date(
    due: Due,
    odds: Odds,
    behaviour: Behaviour,
    barriers: tuple[Array, Array, Array | None],
    spread: SpreadStep | None,
    count: int,
) -> SmoothDate:
    """Return a date on `count` nodes of the ratio.

    Args:
        due: What the claims are due, with the grid's tiers from worst to best.
        odds: The chances of what does not depend on the ratio.
        behaviour: How prepayment depends on the borrower's cost.
        barriers: The places of the tiers' bounds, of the covenant and of any default level.
        spread: The spread's step to the next date, or None if the spread stands still.
        count: The number of nodes.
    """
    bounds, covenant, default_level = barriers
    lowest = -jnp.inf if default_level is None else default_level
    places = jnp.maximum(jnp.hstack([-2 * REACH, covenant, bounds[1:-1]]), lowest)
    distances = np.arange(count, dtype=places.dtype)[None] - places[:, None]
    above = stored_both_ways(whole_ramp(distances))
    # Each is the weight of being above a barrier: out of default, and also within the covenant.
    solvent, sound, in_tiers = above[:1], above[1:2], above[2:]
    in_breach = solvent - sound

    unsold = odds._replace(sold=None)
    if_waived, if_sound = (settle(OUTLASTS, unsold, in_breach=x) for x in (True, False))
    paid_in_breach, paid_if_sound = (
        settle(due.amounts, unsold, in_breach=x) for x in (True, False)
    )
    runs_on = if_waived * in_breach + if_sound * sound

    # The interest is owed only if the loan goes on, and both of those jump. Two steps multiply to
    # the higher one, but their ramps do not, so the exact product is built from the higher ramps.
    sound_in_tiers = jnp.where((places[2:] > places[1])[:, None], in_tiers, sound)
    worst, steps = due.interest[:, :1], jnp.diff(due.interest)[:, :, None]
    in_any_tier, in_sound_tier = ((steps * x[None]).sum(1) for x in (in_tiers, sound_in_tiers))
    penalty = 0 if due.breach_interest is None else due.breach_interest
    interest_owed = runs_on * worst + if_sound * in_sound_tier
    interest_owed += if_waived * (in_any_tier - in_sound_tier + penalty * in_breach)
    interest = stored_both_ways(worst + in_any_tier + penalty * (1 - sound))

    amounts = due.amounts
    sold = amounts.prepaid if amounts.sold is None else amounts.sold
    return SmoothDate(
        paid=(1 - solvent) * amounts.defaulted + in_breach * paid_in_breach + sound * paid_if_sound,
        runs_on=runs_on[0],
        interest=interest,
        interest_missed=interest_owed - runs_on * interest,
        sells=None if odds.sold is None else odds.sold * if_sound * sound[0],
        on_call=(amounts.prepaid - amounts.going_on)[:, 0],
        on_sale=(sold - amounts.going_on)[:, 0],
        discount=due.discount if spread is None else due.discount * spread.discount,
        behaviour=behaviour,
        spread_weights=due.discount[..., None] * (1 if spread is None else spread.weights),
    )
