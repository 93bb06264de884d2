"""For a `ScheduledLoan`: quadrature from date to date, and Monte Carlo as a check."""
