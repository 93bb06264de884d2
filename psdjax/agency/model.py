"""The firm, its manager and the search for a monitor (Grochulski and Wong 2018, section 2)."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from psdjax.numerics.arrays.conversion import Numbers, batch_shape, is_traced
from psdjax.numerics.arrays.declarations import (
    NON_NEGATIVE,
    POSITIVE,
    Checked,
    Range,
    all_valid,
    checked_field,
    set_fields,
)

_DIVERSION = Range(lambda x: (x > 0) & (x <= 1), "above 0 and at most 1")


class Model(Checked):
    """A firm whose manager can divert its cash flow, dY = cash_flow dt + volatility dZ.

    Without a `search_rate` it is the model of DeMarzo and Sannikov (2006), and the three fields
    after that play no part.

    Attributes:
        cash_flow: μ, the mean cash flow, in money a year.
        volatility: σ, the volatility of the cash flow, in money.
        rate: r, the rate at which investors discount.
        manager_rate: γ, the rate at which the manager discounts. It is above the investors' rate.
        diversion: λ, the share of what is diverted that the manager keeps.
        liquidation: L, what investors get if the firm is wound up.
        outside_option: R, what the manager gets on dismissal.
        search_rate: ρ, how often a year a search for reorganisation succeeds.
        search_cost: κ, the cost of searching, in money a year.
        exit_rate: φ, how often a year a reorganising firm finds a new manager.
        monitoring_cost: κ_B, the cost of monitoring while the firm reorganises, in money a year. It
            is at least the cash flow.

    Example:
        >>> model = psd.agency.Model(10.0, 5.0, 0.1, 0.15, diversion=1.0, liquidation=25.0)
        >>> print(f"{psd.agency.solve(model).payout_boundary:.2f}")
        26.39
    """

    cash_flow: Float[Array, "..."] = checked_field(POSITIVE)
    volatility: Float[Array, "..."] = checked_field(POSITIVE)
    rate: Float[Array, "..."] = checked_field(POSITIVE)
    manager_rate: Float[Array, "..."] = checked_field(POSITIVE)
    diversion: Float[Array, "..."] = checked_field(_DIVERSION)
    liquidation: Float[Array, "..."] = checked_field(NON_NEGATIVE)
    outside_option: Float[Array, "..."] = checked_field(NON_NEGATIVE)
    search_rate: Float[Array, "..."] = checked_field(NON_NEGATIVE)
    search_cost: Float[Array, "..."] = checked_field(NON_NEGATIVE)
    exit_rate: Float[Array, "..."] = checked_field(NON_NEGATIVE)
    monitoring_cost: Float[Array, "..."] = checked_field(NON_NEGATIVE)

    def __init__(
        self,
        cash_flow: Numbers,
        volatility: Numbers,
        rate: Numbers,
        manager_rate: Numbers,
        diversion: Numbers,
        liquidation: Numbers,
        outside_option: Numbers = 0.0,
        search_rate: Numbers = 0.0,
        search_cost: Numbers = 0.0,
        exit_rate: Numbers = 0.0,
        monitoring_cost: Numbers = 0.0,
    ) -> None:
        set_fields(self, cash_flow=cash_flow, volatility=volatility, rate=rate)
        set_fields(self, manager_rate=manager_rate, diversion=diversion, liquidation=liquidation)
        set_fields(self, outside_option=outside_option, search_rate=search_rate)
        set_fields(self, search_cost=search_cost, exit_rate=exit_rate)
        set_fields(self, monitoring_cost=monitoring_cost)

    def __check_init__(self) -> None:
        shape = batch_shape(Model=self)
        # Traced values cannot be checked here. `is_admissible` gives them a status instead.
        if is_traced(self):
            return
        host = jax.tree.map(lambda x: np.broadcast_to(x, shape), self)
        for wording, (holds, *sides) in _conditions(host).items():
            if not holds.all():
                index = np.unravel_index(np.argmin(holds), shape)
                place = f" at {[int(i) for i in index]}" if index else ""
                values = " and ".join(f"{side[index]:.10g}" for side in sides)
                raise ValueError(f"{wording}; but{place} they are {values}.")

    @property
    def preferred_block(self) -> int:
        """The number of models that `blockwise` should solve together on a CPU core."""
        return 125

    @property
    def noise(self) -> Array:
        """The volatility of the manager's promised value: just enough to deter diversion."""
        return self.diversion * self.volatility


def _conditions(model: Model) -> dict[str, tuple[Any, Any, Any]]:
    """Return the conditions that tie the model's fields together, keyed by their error messages.

    Each has a mask of where it holds, and then the two quantities that the message quotes.
    """
    flow_if_ended, never_searches = (
        model.rate * model.liquidation + model.manager_rate * model.outside_option,
        model.search_rate == 0,
    )
    return {
        "manager_rate must be above rate, or the manager is never paid": (
            model.manager_rate > model.rate,
            model.manager_rate,
            model.rate,
        ),
        "rate × liquidation + manager_rate × outside_option must be below cash_flow, or the firm "
        "is best wound up at once": (
            flow_if_ended < model.cash_flow,
            flow_if_ended,
            model.cash_flow,
        ),
        "monitoring_cost must be at least cash_flow, so that monitoring for ever does not pay": (
            never_searches | (model.monitoring_cost >= model.cash_flow),
            model.monitoring_cost,
            model.cash_flow,
        ),
        "exit_rate must be positive where search_rate is, or reorganisation never ends": (
            never_searches | (model.exit_rate > 0),
            model.exit_rate,
            model.search_rate,
        ),
    }


def is_admissible(model: Model) -> Array:
    """Return whether one model's fields are in range, and meet the conditions that tie them."""
    return (
        all_valid(model) & jnp.stack([holds for holds, _, _ in _conditions(model).values()]).all()
    )
