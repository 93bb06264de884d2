import numpy as np
import polars as pl
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import psdjax as psd
from tests.helpers import ROOT, approx

BOOK = pl.read_csv(ROOT / "examples/book.csv")


def shocks(*rows):
    return pl.DataFrame([{"scenario": "s", **row} for row in rows])


def change_by_editing(table, cash_flow=0, volatility=0, drift=0, rate=0, recovery=0):
    power = pl.when(pl.col("measure") == "debt_to_cash_flow").then(-1.0).otherwise(1.0)
    edited = table.with_columns(
        pl.col("current") * (1 + cash_flow) ** power,
        pl.col("volatility") + volatility,
        pl.col("drift") + drift,
        pl.col("rate", "base_rate") + rate,
        pl.col("recovery") + recovery,
    )
    return psd.book.price(edited)["market_value"] - psd.book.price(table)["market_value"]


@settings(max_examples=15)
@given(
    st.tuples(
        st.floats(-0.6, 0.6),
        *[st.floats(-0.1, 0.1)] * 2,
        st.floats(-0.03, 0.05),
        st.floats(-0.5, 0.2),
    )
)
def test_a_scenario_is_the_edited_tape(sizes):
    shock = dict(zip(("cash_flow", "volatility", "drift", "rate", "recovery"), sizes, strict=True))
    found = psd.book.price(BOOK, scenarios=shocks(shock))["pnl_s"]
    assert found.to_list() == approx(change_by_editing(BOOK, **shock), abs=1e-4)


def test_rows_pick_groups_and_combine():
    table = shocks(
        {"Sector": "RETAIL | energy", "EBITDA shock": "-10%", "note": "ignored"},
        {"scenario": "S ", "Sector": "energy", "EBITDA shock": "(20%)", "Vol": "0.05"},
    )
    found = psd.book.price(BOOK, scenarios=table)["pnl_s"]
    retail, energy = change_by_editing(BOOK, -0.1), change_by_editing(BOOK, -0.28, 0.05)
    assert found.to_list() == approx([0, retail[1], 0, energy[3], retail[4]], rel=1e-10, abs=1e-6)
    assert found[0] == found[2] == 0


def test_the_base_rate_follows_the_rate_unless_it_is_fixed_or_has_its_own_shock():
    book = (
        pl.concat([BOOK[1], BOOK[1]])
        .drop("loan_id")
        .with_columns(rate_type=pl.Series(["floating", "fixed"]))
    )
    table = shocks({"rates": 1e-7}, {"scenario": "held", "rates": 1e-7, "base_rate": 0.0})
    found = psd.book.price(book, scenarios=table, greeks=True)
    rho, d_margin = (found[name][0] * 1e-9 * book["face"][0] for name in ("rho", "d_margin"))
    assert [*found["pnl_s"], *found["pnl_held"]] == approx(
        [rho + d_margin, rho, rho, rho], rel=1e-4
    )


def test_shocks_past_a_limit_and_rows_for_no_loan_are_told():
    with pytest.warns(UserWarning, match="recovery outside 0 to 1 in 2 loans"):
        found = psd.book.price(BOOK, scenarios=shocks({"recovery": -0.68}))["pnl_s"]
    assert found[4] == approx(-6.5e6)
    with pytest.warns(UserWarning, match="sector 'enrgy', which no loan has"):
        psd.book.price(BOOK, scenarios=shocks({"sector": "enrgy", "drift": 0.01}))
    long = BOOK.with_columns(maturity=pl.Series([50, 5, 5, 5, 5]))
    with pytest.warns(UserWarning, match="beyond the model's range in 1 loans"):
        found = psd.book.summarise(long, scenarios=shocks({"rate": "-15%"}), by="sector")
    assert found.groups["pnl_s"].is_null().to_list() == [False, False, True, False]
    assert found.scenarios.row(0) == ("s", None, None)


@pytest.mark.parametrize(
    ("rows", "cause"),
    [
        ([{"cash_flow": -20}], "row 1, column cash_flow: '-20' must be above -1"),
        ([{"volatility": 1.5}], "it is a change"),
        ([{"rate": 0.25}], "write 0.01 or 100 bp"),
        ([{"drift": "up"}], "is not a number"),
        ([{"drift": 0.01}, {"drift": 0.02}], "rows 1 and 2 both shock drift"),
        ([{"drift": 0.01, "volatilty": 0.1}], "'volatilty', which is neither a shock"),
        ([{"drift": 0.01, "maturity": 1}], "cannot be shocked"),
        ([{"sector": "energy"}], "needs one of the columns"),
        ([{"scenario": "Total", "drift": 0.01}], "looks like a row of totals"),
        ([{"scenario": " ", "drift": 0.01}], "column scenario: it is empty"),
        ([{"scenario": str(k), "drift": 0.01} for k in range(1001)], "the limit is 1,000"),
    ],
)
@pytest.mark.filterwarnings("ignore:Column 'volatilty' is not used")
def test_a_wrong_table_is_refused(rows, cause):
    with pytest.raises(psd.book.TapeError, match=cause):
        psd.book.price(BOOK, scenarios=shocks(*rows))


def test_totals_are_the_sums_of_the_rows_in_money():
    table = pl.concat([BOOK, BOOK[0].with_columns(loan_id=pl.lit("bad"), sector=None, drift=None)])
    options = {"scenarios": shocks({"cash_flow": 1e-8})}
    rows = psd.book.price(table, greeks=True, **options)
    found = psd.book.summarise(table, by="sector", **options)
    assert found.groups["sector"].to_list() == ["energy", "health", "industrials", "retail", None]
    assert found.groups.select("loans", "in_breach", "invalid").rows()[3:] == [(2, 1, 0), (0, 0, 1)]
    retail = rows.filter(sector="retail")
    for name in ("delta", "gamma", "vega", "d_recovery", "grid_value"):
        assert found.groups[name][3] == approx((retail[name] * retail["face"]).sum() / 100)
    totals = found.totals.row(0, named=True)
    assert totals["price"] == approx(100 * rows["market_value"].sum() / BOOK["face"].sum())
    assert totals["d_cash_flow"] == approx(1e8 * totals["pnl_s"], rel=1e-5)
    assert totals["delta"] is None  # the book has two measures
    assert found.failures.select("row", "loan_id").rows() == [(6, "bad")]
    by_results = psd.book.summarise(table, by=["status", "face"]).groups
    assert by_results.select("status", "face_group", "loans").row(0) == ("in_breach", "10000000", 1)


def test_float32_when_asked_for_and_with_no_warning():
    from psdjax.numerics.arrays.conversion import _warn_float32

    _warn_float32.cache_clear()
    rough = psd.book.price(BOOK, precision="float32")["price"]
    assert rough.dtype == pl.Float32
    assert 0 < np.abs(rough - psd.book.price(BOOK)["price"]).max() < 1e-3
    with pytest.raises(psd.book.TapeError, match="precision"):
        psd.book.price(BOOK, precision="half")
