"""Gaussian expectations of functions with jumps, on evenly spaced nodes.

The trapezoid rule integrates a smooth function against a Gaussian with an error that falls faster
than any power of the spacing, so under two nodes to a standard deviation are enough. `gaussian`
takes that expectation. `jumps` lets the function jump anywhere between the nodes, and `crossings`
finds where it passes a level. `fourier` takes a step that is not Gaussian. Places are in units of
the spacing, with node j at j.
"""
