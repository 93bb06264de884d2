"""A tape that is priced with a borrower of the user's own."""

import equinox as eqx
import jax
import jax.numpy as jnp
import polars as pl
import pytest

import psdjax as psd
from tests.helpers import approx
from tests.loans.test_own_borrower import Steered
from tests.loans.test_varying_laws import RATE, Fragile, Learned, loan, with_step

pytestmark = pytest.mark.slow

ROW = {"coverage": 0.2, "covenant": 0.15, "thresholds": "0.27|0.21", "margins_bp": "600|700|800"}
ROW |= {"base_rate": 0.0, "rate": RATE, "volatility": 0.25, "recovery": 0.6, "maturity": 5.0}
ROW |= {"tests_per_year": 4}


def tape(*rows):
    return pl.DataFrame([ROW | row for row in rows], infer_schema_length=None)


def test_its_inputs_are_columns_and_have_greeks():
    rows = tape(
        {"Elasticity": "0.5"}, {"Elasticity": "x"}, {"Elasticity": "0", "tests_per_year": None}
    )
    found = psd.book.price(rows, law=Fragile, greeks=True)
    expected = psd.greeks(loan(), Fragile(0.2, 0.25, 0.5), RATE)
    figures = found.select("price", "vega", "d_elasticity").row(0)
    assert figures == approx((expected.price, expected.vega, expected.d_elasticity), rel=1e-4)
    assert found["failure_probability"][0] > 0.02
    assert found["borrower_default_probability_1y"][0] > 0.02
    assert "column Elasticity: 'x' must be finite" in found["message"][1]
    assert "needs a loan with dates" in found["message"][2]


def test_an_input_may_have_the_name_of_a_built_in_column():
    found = psd.book.check(tape({"target": 0.25, "speed": 0.5}), law=Steered)
    assert (found.problems.height, found.warnings) == (0, [])
    with pytest.raises(psd.book.TapeError, match="Missing column: speed"):
        psd.book.price(tape({"target": 0.25}), law=Steered)


def test_one_borrower_supplies_what_cannot_be_a_column():
    network = eqx.nn.MLP("scalar", "scalar", 4, 1, jnp.tanh, key=jax.random.key(0))
    found = psd.book.price(tape({}), law=Learned(1.0, 1.0, network))
    assert found["price"][0] == approx(
        psd.price(loan(), Learned(0.2, 0.25, network), RATE), abs=1e-4
    )
    with pytest.raises(psd.book.TapeError, match="give one Learned"):
        psd.book.price(tape({}), law=Learned)


def test_a_law_that_changes_with_time_makes_its_rows_invalid():
    law = with_step(lambda x, t: (0 * t, x.volatility * t))
    assert "changes with time" in psd.book.check(tape({}), law=law).problems["message"][0]
