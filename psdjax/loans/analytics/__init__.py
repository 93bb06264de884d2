"""The public functions of `psdjax.loans`: prices, greeks, implied inputs, yields and losses.

Each is written for one loan, as a function of a `Case` (a contract, a borrower and an engine), and
is then mapped over the batch. It asks the engine to value claims, and does not depend on which
engine that is.
"""
