"""From a tape as its lender keeps it to the model's own columns. `published` has the steps."""
