"""Loans that pay and are tested on dates. `psdjax.loans` has the public functions."""
