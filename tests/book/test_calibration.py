import polars as pl
import pytest

import psdjax as psd
from psdjax.book import TapeError
from tests.helpers import approx, assert_close, tape

TRUE = {"retail": "0.3", "=energy": "0.15"}


def market(rows, **options):
    """A tape whose market prices are the model's."""
    table = tape(*rows)
    prices = psd.book.price(table, **options)
    return table.with_columns(
        market_price=prices.get_column("clean_price", default=prices["price"])
    )


@pytest.fixture(scope="module")
def loans():
    sectors = [{"sector": name, "volatility": x} for name, x in TRUE.items()]
    return market([row | {"maturity": str(years)} for row in sectors for years in range(1, 9)])


def test_a_fitted_tape_prices_at_the_market(loans, tmp_path):
    found = psd.book.calibrate(loans.drop("volatility"), by="sector")
    assert dict(found.parameters["group", "value"].rows()) == pytest.approx(
        {"retail": 0.3, "=energy": 0.15}
    )
    psd.book.write(found.tape, tmp_path / "fitted.csv")
    again = psd.book.price(tmp_path / "fitted.csv")
    assert_close(again["price"], loans["market_price"], atol=1e-6)


def test_rows_that_are_left_out_are_named_and_kept(loans):
    spoiled = loans.with_columns(weight=pl.lit("2"), volatility=pl.lit("0.2"))
    spoiled[0, "covenant"], spoiled[1, "market_price"], spoiled[2, "sector"] = "x", None, ""
    spoiled[3, "weight"], spoiled[4, "weight"] = "0", "heavy"
    found = psd.book.calibrate(spoiled, by="sector", weights="weight")
    assert found.left_out["loan_id"].to_list() == [f"loan_{k}" for k in range(1, 6)]
    causes = ["column covenant", "no market price", "in no group", "weight is 0", "not a weight"]
    assert all(cause in said for cause, said in zip(causes, found.left_out["reason"], strict=True))
    assert found.tape["volatility"].cast(float)[:6].to_list() == approx(
        [0.2, 0.3, 0.2, 0.3, 0.2, 0.3]
    )
    assert found.tape["residual"].null_count() == 5


def test_values_are_written_in_the_tapes_own_columns_and_units(loans):
    own = loans.drop("volatility", "recovery").with_columns(LGD=0.5, **{"Volatility (%)": 20.0})
    found = psd.book.calibrate(own, {"volatility": "sector", "recovery": None})
    assert found.tape["LGD", "Volatility (%)"].row(0) == approx([0.27, 30])
    assert_close(psd.book.price(found.tape)["price"], loans["market_price"], atol=1e-6)


@pytest.mark.slow
def test_a_spread_and_a_drift_for_continuous_and_scheduled_loans_together():
    kinds = [{"tests_per_year": tests, "liquidity_spread": "0.01"} for tests in ("", "4")]
    table = market([kind | {"maturity": str(years)} for kind in kinds for years in (1.1, 1.4, 1.9)])
    start = table.drop("liquidity_spread").with_columns(drift=0.0)
    found = psd.book.calibrate(start, ["liquidity_spread", "drift"])
    assert found.parameters["value"].to_list() == approx([0.01, 0.0583], abs=1e-7)
    assert found.parameters["loans"].to_list() == [6, 6]


def test_a_liquidity_spread_is_a_higher_discount_rate():
    prices = psd.book.price(tape({"liquidity_spread": "1%"}, {"rate": "0.0683"}))["price"]
    assert prices[0] == approx(prices[1], abs=1e-12)


def test_a_curves_spread_discounts_and_leaves_the_forwards():
    def price(*rates, **spread):
        loan = psd.ScheduledLoan(
            psd.Grid([], [0.02]), 0.2, psd.Schedule(2.0, 2), 0.5, floating=True
        )
        return psd.price(loan, psd.Borrower(0.3, 0, 0.2), psd.Curve([1, 2], *rates, **spread))

    assert price([0.03, 0.04], spread=0.01) == approx(price([0.04, 0.05], [0.03, 0.04]), abs=1e-11)


def test_what_is_not_identified_is_warned_of(loans):
    with pytest.warns(UserWarning, match="do not identify volatility, recovery"):
        psd.book.calibrate(pl.concat([loans[0].drop("loan_id")] * 3), ["volatility", "recovery"])


def test_a_tape_that_cannot_be_fitted(loans):
    with pytest.raises(TapeError, match="Missing column: market_price"):
        psd.book.calibrate(loans.drop("market_price"))
    with pytest.raises(TapeError, match="industry"):
        psd.book.calibrate(loans, by="industry")
    with pytest.raises(TapeError, match="Fit one or more of"):
        psd.book.calibrate(loans, "beta")
    with pytest.raises(TapeError, match="first invalid row is row 1, column covenant"):
        psd.book.calibrate(loans.with_columns(covenant=pl.lit("x")))
