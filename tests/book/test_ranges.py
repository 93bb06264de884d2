"""Low and high values, from the ranges that a user states for the inputs."""

import polars as pl
import pytest

import psdjax as psd
from psdjax.book import TapeError
from tests.book.inputs.reading import table
from tests.book.quarters import CONTINUOUS, SEPTEMBER, loans
from tests.helpers import assert_close

LIENS = "first lien", "second lien"


def priced(*, terms=CONTINUOUS, ranges=None, **edits):
    """Two loans, with each of `edits` giving a column of the tape a pair of other values."""
    rows = (
        terms | {"borrower": None, "lien": lien} | {k: str(x[row]) for k, x in edits.items()}
        for row, lien in enumerate(LIENS)
    )
    return psd.book.price(loans(*rows), valuation_date=SEPTEMBER, ranges=ranges)


def test_the_ends_are_the_values_of_the_tape_with_every_input_edited_to_its_worse_or_better_end():
    stated = (
        "input;lien;low;high\nspread;;-25 bp;50 bp\nOAS;second lien;-1%;1%\nleverage;;-0.5x;0.3x"
    )
    found = priced(ranges={None: table(stated), "recovery": "10%"})
    low = priced(liquidity_spread=(0.035, 0.04), leverage=(4.5, 4.5), recovery=(0.5, 0.5))
    high = priced(liquidity_spread=(0.0275, 0.02), leverage=(3.7, 3.7), recovery=(0.7, 0.7))
    assert_close(found["low_value"], low["clean_value"], 1e-12)
    assert_close(found["high_value"], high["clean_value"], 1e-12)


@pytest.mark.slow
def test_a_range_is_of_the_clean_value_and_counts_the_undrawn_amount():
    """A worse tier accrues more interest, which is no part of a clean value."""
    line = {"undrawn": "5e5", "commitment_fees_bp": "50", "drawn_at_default": "0.5"}
    terms = line | {"current_margin_bp": None, "leverage": "4.8"}
    found = priced(terms=terms, ranges=["ebitda=-20%:0"])
    assert_close(found["low_value"], priced(terms=terms, leverage=(6, 6))["clean_value"], 1e-12)
    assert_close(found["high_value"], found["clean_value"], 0)


def test_a_marked_loans_range_is_around_its_mark_and_adds_up():
    tape = loans(CONTINUOUS | {"market_price": "95"})
    options = {"valuation_date": SEPTEMBER, "match": "spread", "ranges": {"spread": (-0.01, 0.01)}}
    low, mark, high = (
        psd.book.summarise(tape, **options)
        .totals.select("low_value", "clean_value", "high_value")
        .row(0)
    )
    assert 0.97 * mark < low < mark == 950_000 < high < 1.03 * mark


def test_a_row_that_is_for_no_loan_is_named():
    with pytest.warns(UserWarning, match="Row 1 of the table of ranges is for lien 'mezz'"):
        found = priced(ranges=table("input;lien;low;high\nspread;mezz;-1%;1%"))
    assert found.select(pl.col("low_value") == pl.col("high_value")).to_series().all()


@pytest.mark.parametrize(
    ("ranges", "words"),
    [
        ("volatility=20%:30%", "In --ranges volatility: '20%' must be a change .* at most 0"),
        ("spread=50", "In --ranges spread: '-50' must be"),
        ("spread=1:2:3", "takes spread=SIZE or spread=LOW:HIGH"),
        ("luck=5%", "'luck' is no input that can be moved"),
        (["spread=5bp", "oas=6bp"], "gives liquidity_spread twice"),
        (table("input;low;high\nspread;-1%;1%\nebitda;-5%;"), "row 2, column high: it is empty"),
        (table("input;low;high\nspread;-1%;1%\noas;-2%;2%"), "rows 1 and 2 are for the same loans"),
        (table("input;low;high\ntotal_debt;-10%;50"), "must be a percentage if low is"),
        (table("input;desk;low;high\nspread;a;-1%;1%"), "has the column 'desk', which is neither"),
        (table("input;size\nspread;1%"), "Missing columns: low, high"),
    ],
)
def test_bad_ranges_are_refused(ranges, words):
    with pytest.raises(TapeError, match=words):
        priced(ranges=ranges)
