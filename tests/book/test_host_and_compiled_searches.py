"""A tape's searches and yields are loops on the host. Those of `psd.loans` are compiled whole."""

import numpy as np
import polars as pl
import pytest

import psdjax as psd
from tests.helpers import assert_close

pytestmark = pytest.mark.slow

SIZE, RATE, MARGINS = 24, 0.04, [0.03, 0.04]
DRAW = np.random.default_rng(0).uniform
INPUTS = {
    "current": DRAW(0.25, 0.9, SIZE),
    "volatility": DRAW(0.1, 0.35, SIZE),
    "maturity": DRAW(1, 5.9, SIZE),
    "refinancing_cost": DRAW(0, 2, SIZE),
    "market_price": DRAW(85, 100.4, SIZE),
}
SHARED = {"covenant": 0.2, "recovery": 0.6, "base_rate": 0.04, "call_price": 100.0}
TAPE = pl.DataFrame(INPUTS).with_columns(
    **SHARED,
    measure=pl.lit("cash_flow_to_debt"),
    thresholds=pl.lit("0.4"),
    margins_bp=pl.lit("300|400"),
    drift=0.02,
    rate=RATE,
    tests_per_year=4,
)
BORROWER = psd.Borrower(INPUTS["current"], 0.02, INPUTS["volatility"])


def loans(grid=None, **changes):
    return psd.ScheduledLoan(
        grid=grid or psd.Grid([0.4], MARGINS),
        schedule=psd.Schedule(INPUTS["maturity"], 4),
        refinancing_cost=INPUTS["refinancing_cost"],
        **SHARED | changes,
    )


@pytest.fixture(scope="module")
def priced():
    return psd.book.price(TAPE, implied=True)


def test_the_implied_volatility_is_that_of_the_compiled_search(priced):
    expected = psd.implied_volatility(loans(), BORROWER, RATE, INPUTS["market_price"])
    statuses = [psd.Status(int(x)).name.lower() for x in expected.status]
    assert priced["implied_status"].to_list() == statuses
    assert statuses.count("ok") > SIZE // 2
    assert_close(priced["implied_volatility"], expected.value, rtol=1e-7, may_be_nan=True)


def test_the_yields_are_those_of_the_compiled_search(priced):
    expected = psd.loans.yields(loans(), BORROWER, RATE, priced["clean_price"].to_numpy())
    assert_close(priced["yield"], expected.to_maturity, rtol=1e-9)
    assert_close(priced["yield_to_worst"], expected.to_worst, rtol=1e-9)
    assert_close(priced["discount_margin_bp"], 1e4 * expected.discount_margin, rtol=1e-9)
    assert_close(priced["discount_margin_3y_bp"], 1e4 * expected.discount_margin_3y, rtol=1e-9)


def test_the_fair_fixed_rate_is_the_lowest_that_gives_the_mark():
    """Just above par a safe loan's price has a narrow hump, which a search can step over."""
    mark = 100.2
    fair = psd.book.price(TAPE.with_columns(market_price=mark), implied=True)["fair_fixed_rate"]
    coupons = np.append(fair.to_numpy() * np.linspace(0.3, 0.999, 40)[:, None], [fair], axis=0)
    fixed = loans(psd.Grid([0.4], np.stack([coupons, coupons], -1)), base_rate=0.0)
    prices = np.asarray(psd.blockwise(psd.price)(fixed, BORROWER, RATE))
    assert_close(prices[-1], mark, rtol=1e-9)
    assert (prices[:-1] < mark).all()


def test_the_continuous_price_at_a_rate_of_zero_among_others():
    rates = np.where(np.arange(SIZE) % 5, RATE, 0)
    book = psd.book.price(TAPE.with_columns(rate=rates))
    grid = psd.Grid([0.4], np.add(MARGINS, SHARED["base_rate"]))
    watched = psd.Loan(grid, SHARED["covenant"], INPUTS["maturity"], SHARED["recovery"])
    assert_close(book["continuous_price"], psd.price(watched, BORROWER, rates), rtol=1e-11)
