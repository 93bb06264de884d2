"""Dates, day counts, business days, and curves."""
