"""How the borrower's ratio moves. To add a law, subclass `AbstractBorrower`."""
