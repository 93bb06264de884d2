"""What an engine needs to know of a borrower: the law of its ratio's next step."""

import abc
import dataclasses
from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array

from psdjax.numerics.arrays.conversion import Numbers
from psdjax.numerics.arrays.declarations import Checked, set_fields


class Step(NamedTuple):
    """The change in the logarithm of the ratio over some time. It is normally distributed.

    Attributes:
        mean: Its mean, starting from the borrower's `level`.
        deviation: Its standard deviation, wherever it starts.
        persistence: For a ratio that reverts: the share of a gap in the logarithm at the start that
            is left at the end, above 0 and at most 1. With None the change does not depend on the
            start, which is several times quicker to value.

    Example:
        >>> float(psd.Borrower(level=0.3, drift=0.02, volatility=0.2).step(4.0).deviation)
        0.4
    """

    mean: Array
    deviation: Array
    persistence: Array | None = None


class AbstractBorrower(Checked):
    """The base of all borrowers. Subclass it to give the ratio a law of your own.

    Declare each input with `psd.numerics.declared`, and define `step`. A `ScheduledLoan` then has
    its price, a greek in each input, its implied figures and its simulation. The law must be the
    same at all times. docs/how-to/own-borrower.md has an example.

    Attributes:
        level: The ratio today. Higher is better.
        volatility: The size of its shocks, as a decimal a year. Vega is the derivative in this,
            and the implied volatility solves for it.

    Example:
        >>> class Trendless(psd.loans.AbstractBorrower):
        ...     level: jax.Array = psd.numerics.declared(above=0)
        ...     volatility: jax.Array = psd.numerics.declared(above=0)
        ...
        ...     def step(self, years):
        ...         return psd.loans.Step(0 * years, self.volatility * years**0.5)
        >>> Trendless(level=0.3, volatility=0.2)
        Trendless(level=0.3, volatility=0.2)
    """

    level: eqx.AbstractVar[Array]
    volatility: eqx.AbstractVar[Array]

    def __init__(self, *inputs: Numbers, **named: Numbers) -> None:
        names = [field.name for field in dataclasses.fields(self)]
        if len(inputs) > len(names) or sorted(names[len(inputs) :]) != sorted(named):
            raise TypeError(f"{type(self).__name__} takes {', '.join(names)}, once each.")
        set_fields(self, **dict(zip(names, inputs, strict=False)), **named)

    @abc.abstractmethod
    def step(self, years: Numbers) -> Step:
        """For one borrower, the change over each of these lengths of time."""

    def sample(self, ratio: Array, years: Array, shock: Array) -> Array:
        """The ratio so many years after it stood at `ratio`, given a standard normal shock."""
        mean, deviation, persistence = self.step(years)
        if persistence is not None:
            mean = mean + (persistence - 1) * jnp.log(ratio / self.level)
        return ratio * jnp.exp(mean + deviation * shock)
