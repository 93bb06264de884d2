"""Solvers for roots, optima and linear systems, made for many small problems at once.

No search is differentiated step by step. A solution gets its derivatives from the implicit function
theorem, applied to the equations that it satisfies.
"""
