"""Roots and optima, for many small problems at once, with implicit derivatives."""
