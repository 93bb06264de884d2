"""`--match credit`: the market's spread, each borrower's credit, and how both are carried."""

import numpy as np
import polars as pl
import pytest

import psdjax as psd
from psdjax.book.portfolio import run
from tests.book.inputs.reading import quietly
from tests.book.test_market_calls import TYPICAL, b2_loans, priced
from tests.helpers import ROOT, approx, assert_close

pytestmark = [pytest.mark.slow, pytest.mark.usefixtures("optimised")]

BORROWER_DEFAULT = "borrower_default_probability_1y"
MARKS = [40.0, 55, 64, 66, 70, 80, 90, 96, 97, 98, 99.5, 100]


@pytest.mark.parametrize(
    ("own", "solved"), [({}, "matched_current"), ({"leverage": 4.5}, "matched_hazard")]
)
def test_a_lower_mark_never_means_a_safer_borrower(own, solved):
    found = priced(b2_loans(MARKS, **own), match="credit")
    assert_close(found["clean_price"], MARKS, atol=1e-6)
    assert found[solved].null_count() == 0
    for name in (BORROWER_DEFAULT, "default_probability_1y", "default_probability"):
        assert np.diff(found[name]).max() < 1e-12, name
        assert found[name][MARKS.index(70)] > 0.25
    assert found["matched_recovery"].is_not_null().to_list() == [x < 65 for x in MARKS]
    assert_close(found["oas_bp"][:-1], found["market_spread_bp"][:-1], atol=1e-3)


def test_the_markets_spread_is_the_median_near_par_in_each_group():
    tape = b2_loans([99.0, 98, 97, 90, 95, 99]).with_columns(
        lien=pl.Series(["1st"] * 4 + ["2nd", "1st"]),
        desk=pl.Series([*"aabbba"]),
        liquidity_spread=pl.Series([None] * 5 + [0.01]),
    )
    oas = priced(tape, match="spread")["oas_bp"].to_numpy()
    by_lien = priced(tape, match="credit")["market_spread_bp"]
    assert_close(by_lien, [*[np.median(oas[[0, 1, 2, 5]])] * 4, 210, 100], atol=1e-6)
    by_desk = priced(tape, match="credit", match_by="desk")["market_spread_bp"]
    assert_close(by_desk, [oas[0]] * 2 + [oas[2]] * 3 + [100], atol=1e-6)
    with pytest.raises(psd.book.TapeError, match="only with --match credit"):
        priced(tape, match="spread", match_by="desk")


def test_one_borrowers_loans_are_together_worth_their_marks():
    tape = b2_loans([94.0, 75, None], borrower="Acme").with_columns(
        lien=pl.Series(["1st", "2nd", "1st"]),
        margins_bp=pl.Series([400, 800, 400]),
        face=pl.Series([300.0, 100, 50]),
    )
    found = priced(tape, match="credit")
    assert found[BORROWER_DEFAULT].n_unique() == 1
    assert_close(found["clean_price"][:2], [94, 75], atol=1e-6)
    at_market = priced(tape.with_columns(leverage=found["matched_current"]))["clean_price"]
    assert at_market[:2] @ tape["face"][:2] == approx(94 * 300 + 75 * 100)


def test_a_loan_at_par_beside_a_distressed_one_is_still_matched():
    tape = b2_loans([99.7, 50.0], borrower="Acme").with_columns(
        maturity=pl.Series(["2027-01-15", "2031-09-30"]), face=pl.Series([1.0, 100])
    )
    found = priced(tape, match="credit")
    assert_close(found["clean_price"], [99.7, 50], atol=1e-6)
    assert found["matched_recovery"][0] > 0.9 > 0.5 > found["matched_recovery"][1]


def test_the_parts_of_a_book_and_one_loan_of_it_agree_with_the_whole(monkeypatch):
    tape, columns = b2_loans(MARKS), ["market_spread_bp", "matched_current", "oas_bp"]
    whole = priced(tape, match="credit")[columns]
    one = quietly(psd.book.show, tape, "L5", match="credit", **TYPICAL).results[columns]
    assert_close(one.to_numpy(), whole[5].to_numpy(), rtol=1e-6)
    monkeypatch.setattr(run, "rows_at_a_time", lambda: 5)
    assert_close(priced(tape, match="credit")[columns].to_numpy(), whole.to_numpy(), rtol=1e-6)


@pytest.mark.parametrize("own", [{}, {"leverage": 4.5}])
def test_the_credit_is_carried_and_can_be_carried_again(own):
    tape = b2_loans([50.0, 80, 99], **own)
    earlier = priced(tape, match="credit")
    for _ in range(2):
        later = priced(tape.drop("market_price"), carry=earlier)
        assert_close(later["clean_price"], [50, 80, 99], atol=1e-6)
        assert_close(later[BORROWER_DEFAULT], earlier[BORROWER_DEFAULT], atol=1e-9)
        earlier = later


def test_a_carried_spread_keeps_the_credit_that_it_was_matched_with_until_a_downgrade():
    tape, older = b2_loans([95.0, 95.0]), {"leverage": 4.5, "hazard": 0.015, "recovery": 0.61}
    earlier = priced(tape, match="spread", fill=TYPICAL["fill"] | older)
    later = tape.drop("market_price").with_columns(rating=pl.Series(["B2", "B3"]))
    carried = priced(later, carry=earlier)
    assert carried["clean_price"][0] == approx(95)
    assert carried.select("current", "hazard", "recovery").row(0) == (4.5, 0.015, 0.61)
    assert carried["clean_price"][1] < 93


def test_explain_puts_a_falling_mark_under_credit():
    before, after = b2_loans([99.0] * 4), b2_loans([99.0, 99, 80, 45])
    options = TYPICAL | {"before_date": "2026-09-30", "match": "credit"}
    parts = quietly(psd.book.explain, before, after, **options).loans
    assert_close(parts["credit"], [0, 0, -19, -54], atol=1e-3)


def test_a_continuous_loan_is_matched_by_its_ratio_or_else_by_its_spread_alone():
    tape = psd.book.paper_loan().with_columns(market_price=90.0)
    assert quietly(psd.book.price, tape, match="credit")["matched_current"][0] is None
    fill = {"current": tape["current"][0]}
    found = quietly(psd.book.price, tape.drop("current"), match="credit", fill=fill)
    expected = quietly(psd.book.price, tape, match="current")["matched_current"][0]
    assert found.select("price", "matched_current").row(0) == approx((90, expected))


def test_typical_borrowers_fail_about_as_often_as_their_ratings_say():
    ratings = pl.read_csv(ROOT / "psdjax" / "book" / "data" / "illustrative_ratings.csv")[10:19]
    tape = b2_loans([99.0] * 9).with_columns(rating=ratings["rating"])[1:]
    ratios = priced(tape)[BORROWER_DEFAULT] / ratings["default_probability"][1:]
    assert ratios.is_between(0.7, 2.5).all()


def test_a_short_loan_at_par_says_nothing_against_its_borrower():
    found = priced(b2_loans([100.0, 99, 80], "2026-11-30", margins_bp=600), match="credit")
    assert_close(found["clean_price"], [100, 99, 80], atol=1e-6)
    assert (found[BORROWER_DEFAULT] > 0.03).to_list() == [False, False, True]


def test_a_carried_credit_gives_way_to_a_downgrade():
    earlier = priced(b2_loans([99.0, 70]), match="credit")
    later = priced(b2_loans([99.0, 70], rating="Caa3").drop("market_price"), carry=earlier)
    assert later["matched_current"].to_list() == [7.6, earlier["matched_current"][1]]


@pytest.mark.parametrize("match", ["spread", "credit"])
def test_a_loan_on_non_accrual_carries_its_mark(match):
    tape = b2_loans([85.0, 5, 99]).with_columns(non_accrual=pl.Series(["yes", "yes", "no"]))
    earlier = priced(tape, match=match)
    for _ in range(2):
        earlier = priced(tape.drop("market_price"), carry=earlier)
        assert_close(earlier["clean_price"], [85, 5, 99], atol=1e-6)
