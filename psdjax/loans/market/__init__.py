"""Dates, day counts, business days, and curves from quotes."""
