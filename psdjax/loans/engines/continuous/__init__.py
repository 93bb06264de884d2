"""Value a `Loan`, which is watched at every moment, in closed form or by finite differences."""
