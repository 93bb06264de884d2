"""Turn a tape, as its lender keeps it, into checked arrays. `tape.py` lists the steps."""
