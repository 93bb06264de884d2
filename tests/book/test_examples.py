import polars as pl
import pytest

import psdjax as psd


def test_the_synthetic_book_matches_table_6():
    book = psd.book.price(psd.book.synthetic_book(100_000))
    assert (book["status"] == "ok").all()
    thresholds, margins = (
        pl.col(x).str.split("|").cast(pl.List(float)) for x in ("thresholds", "margins_bp")
    )
    level = (
        thresholds.list.concat(pl.col("current"))
        .list.eval(pl.element() < pl.element().last())
        .list.sum()
    )
    table_6 = [
        (pl.col("drift"), 0.031, 0.019, 0.002, 0.06),
        (pl.col("volatility"), 0.204, 0.12, 0.02, 0.66),
        (pl.col("face") / 1e6, 290, 448, 20, 5500),
        (pl.col("maturity"), 5.21, 1.38, 0.92, 9.08),
        (margins.list.get(level), 229, 71, 50, 400),
        (thresholds.list.len(), 4.42, 1.488, 2, 8),
        (pl.col("distance_to_default"), 0.63, 0.55, 0.0299, 3.61),
    ]
    for expression, mean, deviation, low, high in table_6:
        column = book.select(expression).to_series()
        assert column.mean() == pytest.approx(mean, rel=0.02)
        assert column.std() == pytest.approx(deviation, rel=0.1)
        assert low <= column.min() <= column.max() <= high
    shares = dict(book["grid_kind"].value_counts(normalize=True).rows())
    expected = {"increasing": 54 / 270, "decreasing": 86 / 270, "both": 130 / 270}
    assert shares == pytest.approx(expected, abs=0.005)


def test_the_seed_decides_the_book():
    first, again, other = (psd.book.synthetic_book(5, seed=seed) for seed in (1, 1, 2))
    assert first.equals(again)
    assert not first.equals(other)
