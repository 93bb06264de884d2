"""The borrowers: the laws by which a ratio moves. To add a law, subclass `AbstractBorrower`."""
