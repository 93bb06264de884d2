"""Reading `--fx`, and the price that it gives a loan whose fair value is in another currency."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from psdjax.book import TapeError
from psdjax.book.inputs.side_tables.setting import read_setting
from tests.book.inputs.reading import check, quietly, said, table
from tests.helpers import approx, tape


def rates(fx, currency="USD", day="2026-09-30", **options):
    return read_setting(tape({}), fx=fx, currency=currency, valuation_date=day, **options)[
        1
    ].fx.rates


@pytest.mark.parametrize(
    "fx",
    [
        {"EUR": 1.25, "JPY": 0.008},
        ["eur=1.25", "USDJPY=125"],
        ["EUR/USD = 1.25", "JPY per USD=125"],
        table("Currency;Rate\nEUR;1.25\nJPY;0.008\nUSD;1"),
        table("Pair;Spot\nEURUSD;1.25\nUSD/JPY;125\nEURGBP;0.85"),
        table("Date;EUR;USDJPY\n2026-10-01;1.3;130\n2026-09-30;1.25;125\n2026-06-30;1.2;N/A"),
        table("date;ccy;fx\n6/30/2026;EUR;1.2\n9/30/2026;EUR;1.25\n9/30/2026;JPY;0.008"),
        {None: table("currency;rate\nEUR;1.1\nJPY;0.008"), "EUR": "1.25"},
    ],
)
def test_each_way_to_write_the_rates(fx):
    assert rates(fx) == pytest.approx({"USD": 1, "EUR": 1.25, "JPY": 0.008})


def test_a_file_with_a_title_blank_rows_a_note_and_decimal_commas(tmp_path):
    (tmp_path / "fx.csv").write_text(
        "At the close\nDate;EUR;GBP;Source\n\n30.09.2026;1,125;1,3;ours\n\n"
    )
    assert rates(str(tmp_path / "fx.csv")) == {"USD": 1, "EUR": 1.125, "GBP": 1.3}


@given(st.lists(st.integers(-400, 400), min_size=1, max_size=8, unique=True))
def test_the_last_rate_on_or_before_the_day_is_taken_in_any_order(offsets):
    today = np.datetime64("2026-09-30")
    rows = "".join(f"\n{today + np.timedelta64(x, 'D')};{1.1 + x / 1e4}" for x in offsets)
    past = [x for x in offsets if x <= 0]
    found = quietly(rates, table("date;EUR" + rows))
    assert found.get("EUR") == (1.1 + max(past) / 1e4 if past else None)


def test_a_stale_rate_and_an_inverted_one_are_named():
    with pytest.warns(UserWarning, match="no rate on 2026-09-30 for EUR.*back to 2026-06-30"):
        assert rates(table("date;EUR\n2026-06-30;1.2"))["EUR"] == 1.2
    with pytest.warns(UserWarning, match="One JPY is taken to be worth 150 USD.*name it USDJPY"):
        rates({"JPY": 150})
    with pytest.warns(
        UserWarning, match="One (USD|GBP) is taken to be worth .* upside down"
    ) as caught:
        rates(table("Date;USD;GBP\n2026-09-30;1.141;0.87"), "EUR")
    assert len(caught) == 2
    with pytest.warns(UserWarning, match="worth 134 USD"):
        rates({"GBP": 134})
    with pytest.warns(UserWarning, match="back to 2019-01-31"):
        rates(table("Effective Date;currency;rate\n2019-01-31;EUR;1.15"))


@pytest.mark.parametrize(
    ("fx", "options", "words"),
    [
        ("EUR=1.08", {"currency": None}, "--fx needs --currency"),
        ("EUR=1.08", {"currency": "dollars"}, "must be a code such as USD"),
        ("1.08", {}, "as in EUR=1.08"),
        ("EUR=", {}, "gives nothing after EUR="),
        ("EUR=0", {}, "no positive number"),
        ("EUR=108%", {}, "no positive number"),
        ("EURGBP=0.85", {}, "neither a code such as EUR nor a pair with USD"),
        (["EUR=1.08", "EUR=1.09"], {}, "gives EUR twice"),
        (["EUR=1.08", "USDEUR=0.5"], {}, "gives EUR twice"),
        (table("Date;USD;GBP\n2026-09-30;1.1;0.85"), {}, "the reporting currency, a rate of 1.1"),
        (table("date;EUR\n2026-09-30;1.1\n2026-09-30;1.2"), {}, "rows 1 and 2 differ"),
        (table("date;EUR\n2026-09-30;high"), {}, "row 1, column EUR: 'high' is no positive"),
        (table("date;EUR\nsoon;1.1"), {}, "row 1, column date: 'soon' is not a date"),
        (table("date;EUR\n2026-09-30;1.1"), {"day": None}, "needs --valuation-date"),
        (table("currency;rate\nEUR;1.1\nEUR;1.2"), {}, "several rates for EUR, and no column date"),
        (table("currency;rate\nEuros;1.1"), {}, "row 1, column currency: 'Euros' is neither"),
        (table("base;currency;rate\nUSD;EUR;0.876"), {}, "second column of currencies, 'base'"),
        (table("name;figure\nEUR;1.1"), {}, "needs the columns currency and rate"),
    ],
)
def test_bad_rates_are_refused(fx, options, words):
    with pytest.raises(TapeError, match=words):
        rates(fx, **options)


FUND = """
Portfolio Company;Investment Type;Interest Rate;Reference Rate;Spread;Maturity;Currency;Principal;Cost;Fair Value
Alder;Term Loan;9.00%;SOFR;500;6/15/2031;USD;1,000,000;985,000;990,000
Alder;Revolver;0.50%;;;6/15/2031;USD;200,000;(3,000);(2,000)
Birch;Term Loan;7.00%;EURIBOR;500;6/15/2031;EUR;1,000,000;1,100,000;1,176,000
Birch;Delayed Draw;7.00%;EURIBOR;500;6/15/2031;EUR;500,000;200,000;228,000
Birch;Revolver;0.50%;;;6/15/2031;EUR;100,000;(2,000);(2,400)
Cedar;Term Loan;9.00%;SONIA;500;6/15/2031;GBP;1,000,000;1,250,000;1,300,000
"""  # noqa: E501


def test_a_rate_gives_a_price_and_a_drawn_amount_to_a_loan_that_is_marked_in_dollars():
    """Birch is marked at 98 in euros. Its cost was converted at an older rate, and is not used."""
    found = check(FUND, fx={"EUR": 1.2}, currency="USD")
    holdings = found.holdings
    assert holdings["market_price"].to_list() == [99, 99, 98, 98, 98, None]
    assert holdings["face"].to_list()[2:5] == approx([1e6, 200_000, 0])
    assert said(found, "1 of the loans have no reporting_value, since there is no rate for GBP")
    assert check(FUND).holdings["market_price"].null_count() == 4


def test_a_rate_that_takes_a_currency_far_from_par_is_doubted():
    assert said(check(FUND, fx={"EUR": 1.5}, currency="USD"), "for EUR, its loans' fair values")


def test_the_rate_shows_marks_to_be_converted_even_where_it_is_near_one():
    """Without it, a value of 1.04 times the principal passes for a price of 104."""
    rows = FUND.strip().splitlines()
    near_one = "\n".join([*rows[:2], rows[3].replace("1,100,000;1,176,000", "1,030,000;1,039,500")])
    assert check(near_one).holdings["market_price"][1] == 103.95
    assert check(near_one, fx={"EUR": 1.05}, currency="USD").holdings["market_price"][1] == 99


def test_a_currency_that_the_tape_does_not_state_is_never_taken_for_the_reporting_one():
    options = {"fx": {"EUR": 1.2}, "currency": "USD"}
    head = "Borrower;Maturity;Index;Spread;Principal"
    unstated = check(
        f"{head}\nAlder;2031-06-15;SOFR;500;100\nBirch;2031-06-15;EURIBOR;500;100", **options
    )
    assert unstated.holdings["currency"].to_list() == ["USD", None]
    assert said(unstated, "no reporting_value, since no currency is stated")
    assert said(unstated, "its money is taken to be in USD")
    signed = check(f"{head}\nBirch;2031-06-15;EURIBOR;500;€100", **options)
    assert signed.holdings["currency"].to_list() == ["EUR"]
