"""The promised value between dismissal and payout, and any claim that rests on it (Lemma 3)."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike

from psdjax.agency.model import Model
from psdjax.numerics import fd
from psdjax.numerics.arrays.conversion import Numbers
from psdjax.numerics.fd.policy import Problem, Valued, value_between_ends


class Regions(NamedTuple):
    """The firm is in distress below `distress`, and pays the manager at `payout`."""

    model: Model
    distress: Array  # the outside option, if it never searches
    payout: Array

    @property
    def searches(self) -> Array:
        return self.distress > self.model.outside_option

    def hazard(self, promise: Array) -> Array:
        """The rate at which reorganisation arrives."""
        return jnp.where(self.searches & (promise < self.distress), self.model.search_rate, 0)

    def drift(self, promise: Array) -> Array:
        """The manager is owed interest, and is compensated for the risk of dismissal."""
        at_stake = promise - self.model.outside_option
        return self.model.manager_rate * promise + self.hazard(promise) * at_stake

    def balance(self, promise: Array) -> Array:
        """The draw on the credit line (equation 9)."""
        return (self.payout - promise) / self.model.diversion

    def promise(self, balance: Array) -> Array:
        return self.payout - self.model.diversion * balance

    def nodes(self, cells: int) -> Array:
        """Even within each region, so that both boundaries are nodes wherever they move."""
        floor, lower = self.model.outside_option, 3 * cells // 8
        middle = jnp.where(
            self.searches, self.distress, floor + lower / cells * (self.payout - floor)
        )

        def between(low: Array, high: Array, count: int) -> Array:
            return low + (high - low) * jnp.asarray(np.arange(count) / count, floor.dtype)

        parts = between(floor, middle, lower), between(middle, self.payout, cells - lower)
        return jnp.concatenate([*parts, self.payout[None]])

    def equation(
        self, discount: ArrayLike, flow: Callable[[Array], Array], jumps: Numbers = ()
    ) -> fd.Equation:
        """For a claim that ends at reorganisation: `flow` includes the hazard times its payoff."""
        return fd.Equation(
            drift=self.drift,
            volatility=self.model.noise,
            discount=lambda promise: discount + self.hazard(promise),
            flow=flow,
            jumps=jumps,
        )

    def claim(
        self, equation: fd.Equation, cells: int, at_liquidation: ArrayLike, per_payout: ArrayLike
    ) -> Valued:
        """Its value, where it also gets `per_payout` for each unit that the manager is paid."""
        ends = fd.Value(at_liquidation), fd.Slope(per_payout)
        return value_between_ends(Problem(equation, self.nodes(cells), ends))
