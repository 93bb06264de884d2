"""Value what a contract and a borrower describe. `case.py` has what every engine answers."""
