"""Work out the model's columns from those that a lender publishes. `steps.py` has the order."""
