"""From a tape as its lender keeps it to checked arrays. `tape.py` has the steps."""
