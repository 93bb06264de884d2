"""Declare, once each, the columns that a tape may have and the columns that psdjax adds to it."""
