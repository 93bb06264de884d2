"""Take a loan along one simulated path of its borrower, to a horizon."""
