"""The contract of a `Loan`, which pays continuously and is watched at every moment."""

import dataclasses
from typing import ClassVar

import jax.numpy as jnp
from jaxtyping import Array

from psdjax.loans.contracts.continuous_loan import LOWEST_RATE_TIMES_MATURITY, has_matured
from psdjax.loans.contracts.contract import AbstractContract, Standing
from psdjax.loans.contracts.grid import Grid, rate_in_force
from psdjax.loans.contracts.promise import ContinuousPromise
from psdjax.numerics.arrays.declarations import replaced


class ContinuousContract(AbstractContract):
    """The contract that is made of a `Loan` and one flat interest rate."""

    is_watched_always: ClassVar[bool] = True

    def standing(self, ratio: Array) -> Standing:
        loan, margin = self.loan, self._margin(ratio)
        # This is just inside the lowest discount rate at which the formula is accurate.
        lowest_rate = 0.999 * LOWEST_RATE_TIMES_MATURITY / jnp.maximum(loan.maturity, 1)
        return Standing(
            margin=margin,
            coupon=margin,  # the grid's rates are all-in
            accrued_interest=jnp.zeros_like(margin),
            has_matured=has_matured(loan.maturity),
            is_accelerated=ratio <= loan.covenant,
            covenant=loan.covenant,
            lowest_ratio=loan.covenant,
            first_year=jnp.minimum(loan.maturity, 1),
            lowest_spread=lowest_rate - self.rates,
        )

    def promise(self, ratio: Array) -> ContinuousPromise:
        return ContinuousPromise(self._margin(ratio), self.loan.maturity)

    def with_spread(self, spread: Array) -> "ContinuousContract":
        return dataclasses.replace(self, rates=self.rates + spread)

    def with_margin(
        self, extra: Array, *, as_whole_coupon: Array | bool = False
    ) -> "ContinuousContract":
        thresholds, rates = self.loan.grid.thresholds, self.loan.grid.rates
        if as_whole_coupon is True:  # a grid of one tier is quicker to value
            thresholds, rates = thresholds[:0], rates[:1]
        return self.with_terms(grid=Grid(thresholds, jnp.where(as_whole_coupon, 0, rates) + extra))

    def with_terms(self, **terms: Array | Grid) -> "ContinuousContract":
        """Return the contract with other values for some of the loan's fields."""
        return dataclasses.replace(self, loan=replaced(self.loan, **terms))

    def _margin(self, ratio: Array) -> Array:
        grid = self.loan.grid
        return rate_in_force(jnp.append(grid.thresholds, 0), grid.rates, ratio)
