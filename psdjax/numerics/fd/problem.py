"""How a problem is posed: an equation, and a condition at each end."""

import dataclasses
from collections.abc import Callable

import jax.numpy as jnp
from jaxtyping import Array, ArrayLike

from psdjax.numerics.arrays.conversion import Numbers

Coefficient = Callable[..., ArrayLike] | ArrayLike
"""A number, or a function of one state x (and of one control, if the equation has controls)."""


def evaluate(coefficient: Coefficient, x: Array, *control: Array) -> Array:
    """A coefficient at one state, in the state's precision."""
    value = coefficient(x, *control) if callable(coefficient) else coefficient
    if jnp.shape(value) != ():
        raise ValueError(
            f"A coefficient must be one number at one state, but has shape {jnp.shape(value)}. "
            "Use jax.vmap for a batch of problems."
        )
    return jnp.asarray(value, x.dtype)


@dataclasses.dataclass(frozen=True, kw_only=True)
class Equation:
    """½ volatility² u'' + drift u' − discount u + flow = 0, or its maximum over `controls`.

    u(x) is the value of receiving `flow` a year while dx = drift dt + volatility dB.

    Attributes:
        drift: Of the state, a year. Like the next three, it is a number or a function of x.
        volatility: Of the state, in its own unit and not in proportion.
        discount: A decimal a year.
        flow: What is received, a year.
        jumps: The states at which a coefficient jumps or bends. They may be traced, unsorted, or
            outside the nodes. Derivatives in a jump's position come only from here.
        controls: The choices open at each state, along the first axis. Coefficients then take
            `(x, control)`.

    Example:
        >>> equation = fd.Equation(drift=0.0, volatility=1.0, discount=0.5, flow=1.0)
    """

    drift: Coefficient
    volatility: Coefficient
    discount: Coefficient
    flow: Coefficient = 0.0
    jumps: Numbers = ()
    controls: Numbers | None = None

    def at(self, x: Array, *control: Array) -> tuple[Array, ...]:
        """Drift, volatility, discount and flow at one state."""
        coefficients = (self.drift, self.volatility, self.discount, self.flow)
        return tuple(evaluate(coefficient, x, *control) for coefficient in coefficients)

    def jumps_within(self, nodes: Array) -> Array:
        return clamp(jnp.asarray(self.jumps, nodes.dtype).ravel(), nodes[0], nodes[-1])


def clamp(x: Array, low: Array, high: Array) -> Array:
    """`jnp.clip`, but a tie gives the whole derivative to the limit rather than half."""
    return jnp.where(x <= low, low, jnp.where(x >= high, high, x))


@dataclasses.dataclass(frozen=True)
class Value:
    """u is given at this end.

    Attributes:
        value: In the unit of u.

    Example:
        >>> knocked_out = fd.Value(0.0)
    """

    value: ArrayLike


@dataclasses.dataclass(frozen=True)
class Slope:
    """u' is given at this end. Zero reflects.

    Attributes:
        slope: The derivative of u in the state.

    Example:
        >>> reflecting = fd.Slope(0.0)
    """

    slope: ArrayLike


@dataclasses.dataclass(frozen=True)
class Far:
    """This end is only where the nodes stop, and u is taken to be straight there.

    Example:
        >>> upper = fd.Far()
    """


@dataclasses.dataclass(frozen=True)
class Stop:
    """The holder may stop for `payoff`, a smooth function of x, and does so towards this end.

    Attributes:
        payoff: A number, or a function of the state.

    Example:
        >>> put = fd.Stop(lambda x: 100 - x)
    """

    payoff: Coefficient = 0.0


Fixed = Value | Slope | Far
Condition = Fixed | Stop


def checked_nodes(nodes: Numbers) -> Array:
    nodes = jnp.asarray(nodes, float)
    if nodes.ndim != 1 or nodes.size < 5:
        raise ValueError(
            f"nodes must be one list of at least 5 states, not of shape {nodes.shape}."
        )
    return nodes
