"""Value a `ScheduledLoan` by quadrature from date to date, or by Monte Carlo as a check.

Start with `induction.py`, which explains the method and says what the other modules do.
"""
