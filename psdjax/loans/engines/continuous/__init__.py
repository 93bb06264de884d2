"""For a `Loan`, which is watched at every moment: a closed form, and finite differences."""
