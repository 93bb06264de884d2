"""The engines, which value what a contract and a borrower describe.

`case.py` has the methods that every engine has, and `choice.py` picks the engine for a loan.
"""
