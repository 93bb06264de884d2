"""Value the checked rows of a tape: turn them into contracts, and those into result columns.

`priced_part.price_part` is the place to start reading. It has `contracts` group the loans that can
share a compiled program, `matching` fit them to their marks, and `group_valuer` work out each
group's columns. `loan_figures` and `repricing` hold the main programs that are compiled.
"""
