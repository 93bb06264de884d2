import jax
import numpy as np
import polars as pl
import pytest

import psdjax as psd
from psdjax.book.inputs.tape import read_tape
from psdjax.book.valuation.contracts import groups_of
from tests.helpers import REFERENCE, approx, assert_close, inputs, random_terms

METHOD = psd.FiniteDifference()


def test_the_reference_loans_are_right_or_nan_and_the_ordinary_ones_are_right():
    tape, table = read_tape(REFERENCE), pl.read_csv(REFERENCE)
    ((rows, loan, borrower, _),) = groups_of(tape.loans)
    found = psd.price(loan, borrower, tape.loans.rate[rows], method=METHOD)
    errors = abs(found - table["expected_price"].to_numpy())
    ordinary = table["loan_id"].str.contains("^(loan_|paper)").to_numpy()
    assert errors[ordinary].max() < 1e-3
    assert np.nanmax(errors) < 0.01


@pytest.mark.slow
def test_it_converges_as_the_grid_is_refined():
    book = inputs(random_terms(100))
    methods = [psd.FiniteDifference(cells=2 * n, steps=n, tolerance=10.0) for n in (12, 24, 48)]
    errors = [abs(psd.price(*book, method=method) - psd.price(*book)).max() for method in methods]
    assert errors[1] < 1e-3
    assert errors[0] > 6 * errors[1] > 36 * errors[2]


@pytest.mark.slow
def test_greeks_match_the_closed_form():
    book = inputs(level=[0.24, 0.31, 0.2, 0.31], maturity=[6, 6, 6, 0])
    found = jax.jit(lambda book: psd.greeks(*book, method=METHOD))(book)
    for own, exact in zip(*map(jax.tree.leaves, (found, psd.greeks(*book))), strict=True):
        assert_close(own, exact, rtol=2e-3, atol=2e-2)


def test_implied_volatility():
    found = jax.jit(lambda book: psd.implied_volatility(*book, method=METHOD))(inputs())
    assert found.value == approx(0.11869, abs=2e-5)
