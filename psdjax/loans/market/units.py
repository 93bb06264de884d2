"""The units in which loans are quoted."""

PAR = 100.0
"""Prices are per this much of the balance."""

BASIS_POINTS = 1e4
"""The number of basis points in a rate of 1, which is 100%."""
