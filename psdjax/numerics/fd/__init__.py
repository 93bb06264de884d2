"""Finite differences for one-dimensional diffusions. docs/how-to/engine.md is the guide.

Each call solves one problem, whose functions may close over any parameters. Use `jax.vmap` or
`psd.blockwise` for many.
"""

from psdjax.numerics.fd.evolution import Evolution
from psdjax.numerics.fd.interpolant import Interpolant
from psdjax.numerics.fd.mesh import natural_nodes
from psdjax.numerics.fd.problem import (
    Claim,
    Equation,
    Far,
    Interval,
    Poisson,
    Slope,
    Stop,
    Timed,
    Value,
)
from psdjax.numerics.fd.solving import solve
from psdjax.numerics.fd.stationary import Stationary
from psdjax.numerics.fd.stepping import step_back

# `Curve` is another public name for `Interpolant`, which is kept for code that uses it.
Curve = Interpolant

__all__ = [
    "Claim",
    "Curve",
    "Equation",
    "Evolution",
    "Far",
    "Interpolant",
    "Interval",
    "Poisson",
    "Slope",
    "Stationary",
    "Stop",
    "Timed",
    "Value",
    "natural_nodes",
    "solve",
    "step_back",
]
