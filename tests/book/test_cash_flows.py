"""A book's expected cash flows and credit losses, and one loan in full."""

import datetime

import numpy as np
import polars as pl
import pytest

import psdjax as psd
from psdjax.book import TapeError
from psdjax.book.execution import streaming
from psdjax.book.portfolio import run
from psdjax.book.schema.outputs import LOSS_COLUMNS, RECEIPTS
from tests.book.quarters import CONTINUOUS, JUNE, loans
from tests.helpers import approx, assert_close, with_conflicting_rows

pytestmark = [pytest.mark.slow, with_conflicting_rows]

TODAY = {"valuation_date": JUNE}
ENDED = {"covenant": "6", "call_price": "100"}
BOOK = loans(
    {"face": "2500000"},
    ENDED | {"leverage": "7", "maturity": "2027-08-15"},
    {"volatility": "high"},
    {"defaulted": "yes"},
    ENDED | {"maturity": JUNE},
    {"face": "0"},
)


def test_each_loans_receipts_add_up_to_its_market_value():
    flows, priced = psd.book.cash_flows(BOOK, **TODAY), psd.book.price(BOOK, **TODAY)
    named = "loan_id time date balance interest fees principal prepayment recovery loss"
    assert flows.columns == [*named.split(), "discount_factor", "row"]
    value = (pl.sum_horizontal(RECEIPTS) * pl.col("discount_factor")).sum()
    sums = flows.group_by("row", maintain_order=True).agg(pl.len(), value=value)
    assert sums.select("row", "len").rows() == [(1, 15), (2, 5), (4, 1), (5, 1), (6, 15)]
    assert_close(sums["value"], priced["market_value"].drop_nulls(), 1e-12)
    assert flows["date"][:2].to_list() == [datetime.date(2026, x, 15) for x in (8, 11)]
    assert flows["interest"][0] == approx(2.5e6 * 0.0875 * 92 / 360)
    assert flows.filter(row=4).select("time", "recovery", "loss").row(0) == (0, 6e5, 4e5)


def test_they_stream_to_a_file(command, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    BOOK.write_parquet("tape.parquet")
    monkeypatch.setattr(streaming, "MOST_READ_WHOLE", 2)
    monkeypatch.setattr(run, "_MOST_WITH_FLOWS", 2)
    result = command(f"price tape.parquet --valuation-date {JUNE} --cash-flows flows.parquet")
    assert result.exit_code == 1
    found, whole = pl.read_parquet("flows.parquet"), psd.book.cash_flows(BOOK, **TODAY)
    assert found.select("loan_id", "date", "row").equals(whole.select("loan_id", "date", "row"))
    assert_close(found[RECEIPTS].to_numpy(), whole[RECEIPTS].to_numpy(), atol=1e-3)


def test_continuous_loans_have_none_and_are_counted(tmp_path):
    with pytest.warns(UserWarning, match="no cash flows for 1 continuous loans"):
        psd.book.summarise(psd.book.paper_loan(), cash_flows=tmp_path / "flows.csv")
    assert pl.read_csv(tmp_path / "flows.csv").shape == (0, 12)
    with pytest.raises(TapeError, match="same name"):
        psd.book.summarise(BOOK, tmp_path / "a.csv", cash_flows=tmp_path / "a.csv")


def test_credit_losses_of_each_kind_of_row():
    tape = pl.concat([BOOK, loans(CONTINUOUS | {"loan_id": "watched"})], how="diagonal")
    same, real = (psd.book.price(tape, risk_premium=x, **TODAY) for x in (0.0, 0.04))
    for own, priced in zip(
        LOSS_COLUMNS, ("default_probability_1y", "default_probability"), strict=False
    ):
        assert_close(same[own].drop_nulls(), same[priced].drop_nulls(), atol=1e-6)
    assert real["price"].equals(same["price"])
    for name in LOSS_COLUMNS:
        assert all(0 < real[name][row] < same[name][row] for row in (0, 6))
    assert real[LOSS_COLUMNS][2:5].rows() == [(None,) * 4, (1, 1, 4e5, 4e5), (0, 0, 0, 0)]

    # With no premium, the loss is the cash flows' own, discounted at the loan's own rate.
    flows = psd.book.cash_flows(BOOK, **TODAY).filter(row=1)
    accruals = np.diff(flows["time"], prepend=0) * 365 / 360
    discounts = 1 / np.cumprod(1 + (0.04 + 0.0475) * accruals)
    assert same["expected_credit_loss"][0] == approx(flows["loss"].to_numpy() @ discounts, rel=1e-5)
    totals = psd.book.summarise(tape, risk_premium=0.04, **TODAY).totals
    assert totals["expected_credit_loss"].item() == approx(real["expected_credit_loss"].sum())
    assert psd.book.price(real, risk_premium=0.04, **TODAY).columns == real.columns
    with pytest.raises(TapeError, match="write 5% as"):
        psd.book.price(tape, risk_premium=4, **TODAY)


def test_a_law_that_is_fitted_to_ratings_is_the_real_worlds_already():
    tape = psd.book.paper_loan().with_columns(
        measure=pl.lit("rating"),
        current=pl.lit("B"),
        margins_bp=400,
        covenant=None,
        thresholds=None,
    )
    table = {"rating": ["BB", "BB", "B", "B"], "horizon": [1, 5, 1, 5], "risk_premium": "3%"}
    ratings = pl.DataFrame(table | {"default_probability": [0.0072, 0.0745, 0.0376, 0.1832]})
    own, found = (psd.book.price(tape, ratings=ratings, risk_premium=x) for x in (None, 0.1))
    assert_close(*(x["real_world_default_probability"] for x in (own, found)), 1e-9)
    assert found["default_probability"][0] > 1.1 * found["real_world_default_probability"][0]


def test_one_loan_is_shown_as_it_is_priced():
    tape = BOOK.with_columns(recovery=pl.when(pl.col("loan_id") != "loan_1").then("recovery"))
    with pytest.warns(UserWarning, match="Assumed in 1"):
        found = psd.book.show(tape, "LOAN_1", fill={"recovery": "60%"}, **TODAY)
    steps, priced = dict(found.value.select("step", "money").rows()), psd.book.price(BOOK, **TODAY)
    assert found.name == "loan_1"
    assert found.inputs.filter("assumed").select("field", "read").rows() == [("recovery", "0.6")]
    assert sum([*steps.values()][:5]) == approx(steps["price"], rel=1e-12)
    assert steps["price"] == approx(priced["market_value"][0], rel=1e-9)
    assert found.cash_flows.height == found.states.height == 15
    assert found.states["in_default"][-1] == approx(priced["default_probability"][0], abs=1e-6)
    assert psd.book.show(BOOK, "row 4", **TODAY).results["status"].item() == "defaulted"


@pytest.mark.parametrize(
    ("name", "cause"),
    [
        ("loan_9", "has no loan 'loan_9'"),
        ("synthetic one", "is on rows 1, 2, 3, 4, 5, 6"),
        ("loan_3", "row 3, column volatility: 'high' is not a number"),
    ],
)
def test_a_loan_that_cannot_be_shown(name, cause):
    with pytest.raises(TapeError, match=cause):
        psd.book.show(BOOK, name, **TODAY)
