"""Valuing a tape as it is published: its terms, its marks and its currencies."""

import numpy as np
import polars as pl
import pytest
from polars.testing import assert_frame_equal

import psdjax as psd
from psdjax.book.execution import streaming
from psdjax.book.inputs.tape import read_tape
from psdjax.book.portfolio import run
from psdjax.book.valuation.contracts import groups_of
from tests.book.inputs.reading import TYPICAL, quietly, table
from tests.helpers import ROOT, approx, tape

EXAMPLE = ROOT / "examples/schedule.csv"


def price(source=EXAMPLE, **options):
    return quietly(psd.book.price, source, **TYPICAL | options)


@pytest.mark.slow
def test_the_covenant_lite_reference_loans():
    is_lite = pl.col("loan_id").str.starts_with("lite")
    found = psd.book.price(pl.read_csv(ROOT / "tests/data/credit_loans.csv").filter(is_lite))
    for name, most in (("price", 2e-4), ("default_probability", 2e-5), ("call_probability", 2e-5)):
        assert found[name].to_list() == approx(found[f"expected_{name}"].cast(float), abs=most)


def test_a_default_level_is_a_covenant_that_is_never_waived():
    lite = {"covenant": None, "default_level": "0.22"}
    rows = tape({}, lite, {"default_level": "0.1"}, lite | {"current": "0.2"})
    found = psd.book.price(rows, greeks=True)
    assert found["price"].to_list() == approx([95.7303] * 3 + [73], abs=1e-4)
    slope = found["d_covenant"][0]
    assert found.select("d_covenant", "d_default_level").rows()[:2] == [(slope, 0), (0, slope)]
    assert "past the default level" in found["message"][3]


DATED = {"tests_per_year": "4", "maturity": "2030-06-17"}


@pytest.mark.parametrize(
    ("changes", "column", "words"),
    [
        ({"default_level": "0.23"}, "default_level", "reached before the covenant"),
        ({"pik_bp": "200"}, "pik_bp", "only to a loan that is tested on dates"),
        (DATED | {"pik_bp": "-200"}, "pik_bp", "between 0 and"),
        (DATED | {"first_payment_date": "2031-01-31"}, "first_payment_date", "after the maturity"),
        (DATED | {"first_payment_date": "2028-01-31"}, "first_payment_date", "two periods away"),
        (DATED | {"business_day_convention": "nearest"}, "business_day_convention", "following"),
        (DATED | {"business_day_convention": "MF", "calendar": "Mars"}, "calendar", "TARGET"),
    ],
)
def test_a_bad_term_costs_its_row(changes, column, words):
    found = psd.book.check(tape(DATED, changes), valuation_date="2026-09-30")
    ((row, message),) = found.problems.rows()
    assert (row, message.startswith(f"row 2, column {column}"), words in message) == (2, True, True)


def test_the_tapes_dates_are_the_schedules():
    own = {"First Payment Date": "2025-12-25", "Business Day Convention": "Mod Following"}
    rows = tape(*(DATED | own | {"Ccy": x, "day_count": "30E/360"} for x in ("USD", "GBP", "EUR")))
    (group,) = groups_of(read_tape(rows, valuation_date="2026-09-30").loans)
    expected = psd.DatedSchedule(
        *("2026-09-30", "2030-06-17", 4, "30E/360"),
        most_tests=40,
        first_payment_date="2025-12-25",
        business_day_convention="modified following",
        calendar=["US", "UK", "TARGET"],
    )
    assert np.array_equal(group.loan.schedule.accruals, expected.accruals)
    assert len({*np.asarray(expected.times)[:, :14].sum(1)}) == 3


@pytest.fixture(scope="module")
def matched():
    return price(match="spread")


@pytest.mark.slow
def test_matching_the_spread_gives_the_marks_and_every_figure_there(matched):
    ok = matched.filter(match_status="ok")
    assert ok.height == 31
    assert ok["clean_price"].to_list() == approx(ok["market_price"], abs=1e-6)
    model = price()
    assert matched["model_price"].to_list() == pytest.approx(model["clean_price"].to_list())

    others = matched["match_status"] != "ok"
    assert [*matched.filter(others)["match_status"]] == ["no_price"] * 2 + ["not_a_loan"] * 3
    assert matched.filter(others)["price"].equals(model.filter(others)["price"])
    assert "has no market_price" in matched.filter(others)["message"][0]

    spreads = (pl.col("oas_bp").cast(pl.String) + "bp").fill_null(pl.col("liquidity_spread"))
    again = price(matched.with_columns(liquidity_spread=spreads), fill=None, assumptions=None)
    figures = ["price", "default_probability", "expected_life", "yield_to_worst", "cs01", "dv01"]
    assert_frame_equal(again[figures], matched[figures], rel_tol=1e-9)
    assert again["assumed"].equals(matched["assumed"])
    assert not any(x.endswith("_input") or x == "oas_bp" for x in again.columns)


@pytest.mark.slow
def test_cs01_and_dv01_match_bumps_of_the_tape(matched):
    def with_spread(shift):
        return price(fill={"rate": "4%", "liquidity_spread": 0.03 + shift})

    # Where a borrower nearly calls, the slope turns within a hundredth of a basis point.
    found, bump = with_spread(0), (with_spread(-1e-7)["price"] - with_spread(1e-7)["price"]) * 500
    assert found["cs01"].to_list() == pytest.approx(bump.to_list(), abs=1e-7)
    shocks = pl.DataFrame({"scenario": ["up", "down"], "rate": [1e-7, -1e-7]})
    found = price(scenarios=shocks).filter(pl.col("market_value") > 0)
    bump = (found["pnl_down"] - found["pnl_up"]) * 500 * found["price"] / found["market_value"]
    assert found["dv01"].to_list() == approx(bump, abs=1e-7)


@pytest.mark.slow
def test_typical_gives_prices_that_a_desk_would_believe():
    rows = pl.DataFrame({"Rating": "B2", "Lien": "1st", "Spread": "S+375", "PIK": "1 bp"})
    found = price(rows.join(pl.DataFrame({"Maturity": ["09/2031", "09/2033"]}), how="cross"))
    assert found["clean_price"].is_between(97, 100.5).all()
    assert found["expected_life"].is_between(2.5, 4).all()
    assert found["discount_margin_bp"].is_between(360, 420).all()


@pytest.mark.slow
@pytest.mark.parametrize(
    ("what", "column"),
    [("spread", "oas_bp"), ("volatility", "matched_volatility"), ("current", "matched_current")],
)
def test_each_kind_of_match_and_each_reason_for_none(what, column):
    leverage = {"measure": "debt_to_cash_flow", "current": "3", "covenant": "5", "thresholds": None}
    rows = tape(
        {"market_price": "90"},
        leverage | {"margins_bp": "300", "market_price": "97"},
        {},
        {"market_price": "900"},
        {"market_price": "90", "maturity": "0"},
        {"market_price": "90", "drift": "x"},
    )
    found = psd.book.price(rows, match=what)
    assert [*found["match_status"]] == ["ok", "ok", "no_price", "no_root", "matured", "invalid"]
    assert found["price"][:5].to_list() == approx([90, 97, *found["model_price"][2:5]])
    assert f"no {what} gives its market price" in found["message"][3]
    field, unit = ("liquidity_spread", 1e4) if what == "spread" else (what, 1)
    again = psd.book.price(rows[:2].with_columns((found[column][:2] / unit).alias(field)))
    assert again["price"].to_list() == approx([90, 97])
    assert psd.book.summarise(rows, match=what).totals["unmatched"].item() == 3


@pytest.mark.slow
def test_greeks_in_the_quotes_match_a_bump():
    rows = tape(DATED | {"rate_type": "fixed"}).drop("rate")

    def on_swaps(quote, **options):
        quotes = table(f"Term;Rate (%)\n6M;4.0\n2Y;{quote}\n5Y;3.9")
        return psd.book.price(
            rows, valuation_date="2026-09-30", curve=quotes, curve_kind="swap", **options
        )

    bump = (on_swaps(3.801)["price"] - on_swaps(3.799)["price"]) / 2e-5
    assert on_swaps(3.8, greeks=True)["d_quote_2Y"].to_list() == approx(bump, rel=1e-6)


MIXED = tape(
    {"face": "£ 100", "Company": "A", "desk": "x"},
    {"face": "$ 200", "Company": "B", "desk": "x"},
    {"face": "300", "Company": "C", "desk": "y"},
)


@pytest.mark.slow
def test_money_is_never_added_across_currencies(tmp_path, command):
    shock = pl.DataFrame({"scenario": ["down"], "cash_flow": [-0.05]})
    found = psd.report.write(MIXED, tmp_path / "book.html", by="desk", scenarios=shock)
    assert found.totals.select("loans", "face", "market_value").row(0) == (3, None, None)
    assert found.currencies.select("currency", "face").rows() == [("GBP", 100), ("USD", 500)]
    groups = found.groups.select("desk", "currency", "face").rows()
    assert groups == [("x", "GBP", 100), ("x", "USD", 200), ("y", "USD", 300)]
    assert found.scenarios["pnl"][1] == approx(5 * found.scenarios["pnl"][0])
    page = (tmp_path / "book.html").read_text(encoding="utf-8")
    assert ["In <bdi>GBP" in page, "In <bdi>USD" in page, "600.0" in page] == [True, True, False]
    assert psd.book.summarise(MIXED, by="currency").groups["face"].to_list() == [100, 500]
    assert psd.book.summarise(MIXED[1:]).totals["face"].item() == 500

    MIXED.write_csv(tmp_path / "mixed.csv")
    shown = command(["price", str(tmp_path / "mixed.csv")]).stdout
    assert ["GBP" in shown, "500.00" in shown, "600.00" in shown] == [True, True, False]
    with pytest.warns(UserWarning, match="added up with no conversion"):
        psd.book.losses(MIXED, correlation=0.2, paths=2000)


@pytest.mark.slow
def test_a_streamed_tape_is_read_as_the_whole_one(tmp_path, monkeypatch):
    monkeypatch.setattr(streaming, "MOST_READ_WHOLE", 5)
    monkeypatch.setattr(streaming, "_HEAD", 4)
    monkeypatch.setattr(run, "rows_at_a_time", lambda: 4)
    rows = pl.DataFrame(
        {
            "Issuer": [f"synthetic {k}" for k in range(10)],
            "Type": ["Term loan"] * 9 + ["Warrants"],
            "Rate": ["S+400"] * 6 + ["9% (2% PIK)", "S+500, 1% floor", "S+400", None],
            "Par": ["$ 1000"] * 8 + ["£ 500", None],
            "Market Value": [99.0] * 8 + [1.0, None],
            "recovery": [0.5] * 5 + [None] * 5,
            "Maturity": [5.0] * 9 + [None],
        }
    )
    rows.write_parquet(tmp_path / "in.parquet")
    options = TYPICAL | {"assumptions": psd.book.typical_assumptions().drop("call_price")}
    found = quietly(
        psd.book.summarise, tmp_path / "in.parquet", tmp_path / "out.parquet", **options
    )
    whole, streamed = price(rows, **options), pl.read_parquet(tmp_path / "out.parquet")
    assert_frame_equal(*(x["status", "price", "currency", "assumed"] for x in (whole, streamed)))
    assert found.currencies.select("currency", "loans").rows() == [("GBP", 1), ("USD", 8)]


@pytest.mark.slow
def test_the_report_and_the_terminal_say_what_was_assumed(command, tmp_path):
    options = "--valuation-date 2026-09-30 --set rate=4% --assumptions typical --match spread"
    result = command(
        ["price", str(EXAMPLE), *options.split(), "--report", str(tmp_path / "r.html")]
    )
    page = (tmp_path / "r.html").read_text(encoding="utf-8")
    assert result.exit_code == 0
    assert "Assumed in 33 of the loans" in result.stderr
    assert "33 ok, 3 not_a_loan" in result.stdout
    for words in ("For 33 of 33 loans", "default_level, drift", "illustrative", "2 of 33 loans"):
        assert words in page
    assert command(["price", str(EXAMPLE), "--set", "rate"]).exit_code == 2


@pytest.mark.slow
def test_interest_in_kind_is_left_out_of_a_loss_as_interest_in_cash_is():
    riskless = {"current": "1000", "thresholds": None, "margins_bp": "0", "maturity": "2"}
    terms = {"base_rate": "0", "rate": "0", "face": "100", "tests_per_year": "4", "pik_bp": "400"}
    found = psd.book.losses(tape(riskless | terms), correlation=0, paths=40, confidence=0.5)
    assert found.measures["value"][0] == approx(100 * (1.01**4 - 1))
