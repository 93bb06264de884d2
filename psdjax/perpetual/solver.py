"""What a method must know about one firm and its debt, for the claims to follow."""

import abc
import dataclasses
from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array

from psdjax._status import Solution, Status, first_failure, first_status
from psdjax.perpetual.coupons import Measure, Obligation
from psdjax.perpetual.firm import AnyFirm, DiffusionFirm, Firm


class Legs(NamedTuple):
    """Two claims that end at default: the coupons, and 1 paid at default."""

    coupons: Array  # today
    default: Array
    coupons_slope: Array  # in the state, just above the boundary
    default_slope: Array
    error: Array  # of today's values, as a share of the assets
    status: Array


Payoff = Callable[[AnyFirm, Array], Array]
"""What someone gets at default, from the firm (in the regime that it is then in) and its assets."""


class Streams(NamedTuple):
    """The value today of some coupons that are paid until default, and of some payoffs then."""

    coupons: Array
    payoffs: Array
    error: Array  # as a share of the assets
    status: Array


@dataclasses.dataclass(frozen=True)
class AbstractSolver(abc.ABC):
    """One firm, one obligation and one rate. A state is a `Firm`'s assets, or else a cash flow."""

    debt: Obligation
    firm: AnyFirm
    rate: Array

    @property
    def today(self) -> Array:
        return self.firm.assets if isinstance(self.firm, Firm) else self.firm.cash_flow

    @property
    @abc.abstractmethod
    def lowest(self) -> Array:
        """The boundary of a firm that never defaults: a state too low to matter."""

    @property
    @abc.abstractmethod
    def survey(self) -> Array:
        """Rising states that span all that matter."""

    @property
    def status(self) -> Array:
        """Whether the assets have a value."""
        growth = jnp.maximum(self.firm.drift, 0) if isinstance(self.firm, Firm) else 0
        return first_status({Status.ILL_POSED: self.rate <= growth})

    def measure(self, on: Measure, state: Array) -> Array:
        return state * self._unit(on)

    def state(self, on: Measure, level: Array) -> Array:
        """The inverse of `measure`."""
        return level / self._unit(on)

    def _unit(self, on: Measure) -> Array | float:
        return (
            self.rate - self.firm.drift
            if isinstance(self.firm, Firm) and on == "cash_flow"
            else 1.0
        )

    def in_force(self, boundary: Array) -> Array:
        """Return the boundary that applies today. A firm with regimes has one for each."""
        return boundary

    @abc.abstractmethod
    def streams(
        self, boundary: Array, coupons: Sequence[Obligation], payoffs: Sequence[Payoff]
    ) -> Streams:
        """Value these coupons and payoffs, if the firm defaults at `boundary`."""

    @abc.abstractmethod
    def optimal_boundary(self) -> Solution:
        """Where the shareholders default on perpetual debt; `lowest` if they never do."""

    @abc.abstractmethod
    def default_probability(self, boundary: Array, horizon: Array) -> Solution: ...

    def payment(self, state: Array, boundary: Array) -> Array:
        return self.debt.payment(self, state, boundary)

    def net_flow(self, state: Array, boundary: Array) -> Array:
        """What the shareholders receive a year."""
        coupon = self.payment(state, boundary)
        return self.measure("cash_flow", state) - (1 - self.firm.tax) * coupon


@dataclasses.dataclass(frozen=True)
class AbstractOneRegimeSolver(AbstractSolver):
    """A firm that can default only by diffusing down to one boundary, unless it does so today.

    So its assets at default are known, and any payoff then is a multiple of one claim.
    """

    firm: Firm | DiffusionFirm

    @abc.abstractmethod
    def span(self, share: Array) -> Array:
        """Maps 0 to 1 onto the states where a boundary is sought."""

    @abc.abstractmethod
    def legs(self, boundary: Array, discount: Array) -> Legs:
        """Value the coupons, and 1 paid at default, at this discount rate."""

    def assets_at_default(self, boundary: Array) -> Array:
        return self.measure("assets", jnp.where(self.today > boundary, boundary, self.today))

    def streams(
        self, boundary: Array, coupons: Sequence[Obligation], payoffs: Sequence[Payoff]
    ) -> Streams:
        each = [dataclasses.replace(self, debt=x).legs(boundary, self.rate) for x in coupons]
        assets = self.assets_at_default(boundary)
        return Streams(
            jnp.stack([legs.coupons for legs in each]),
            jnp.array([payoff(self.firm, assets) for payoff in payoffs]) * each[0].default,
            jnp.stack([legs.error for legs in each]).max(),
            first_failure(*(legs.status for legs in each)),
        )
