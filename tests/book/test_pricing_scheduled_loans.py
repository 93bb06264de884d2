import datetime

import numpy as np
import polars as pl
import pytest
from scipy import optimize, special

import psdjax as psd
from psdjax.book.inputs.part import Part
from psdjax.book.inputs.side_tables.default_rates import illustrative
from psdjax.book.inputs.tape import read_tape
from psdjax.book.portfolio.highlights import Review
from psdjax.book.valuation.priced_part import price_part
from psdjax.book.valuation.request import Request
from tests.helpers import ROOT, approx, tape

pytestmark = pytest.mark.slow

TODAY = np.datetime64("2026-12-20")
QUARTERLY = {"tests_per_year": "4"}
CURVE = pl.DataFrame({"tenor": ["6M", "2", "10y"], "zero_rate": [0.03, 0.035, 0.04]})
RATINGS = pl.DataFrame(
    {
        "rating": ["A3", "BBB", "BB", "B-", "CC"],
        "default_probability": [5e-4, 2e-3, 8e-3, 0.064, 0.5],
    }
)
RATED = {
    "measure": "rating",
    "current": "BBB",
    "covenant": None,
    "thresholds": "BB+",
    "margins_bp": "100|200",
}
DATED = QUARTERLY | {
    "measure": "debt_to_cash_flow",
    "current": "3.2",
    "covenant": "4.75|4.5|4.25",
    "thresholds": "2.5|3.5",
    "margins_bp": "200|250|325",
    "rate": None,
    "base_rate": "0.031",
    "maturity": "2030-06-30",
    "amortisation": "0.05|0|0.1",
    "certificate_date": "2026-09-30",
    "reporting_lag_days": "45",
    "current_margin_bp": "200",
    "undrawn": "5e6",
    "commitment_fees_bp": "25|35|50",
    "drawn_at_default": "0.6",
    "market_price": "93",
}


def test_the_reference_loans_beside_a_continuous_and_a_matured_one():
    table = pl.read_csv(ROOT / "tests/data/scheduled_loans.csv")
    extra = table.head(2).with_columns(
        loan_id=pl.Series(["a", "b"]),
        tests_per_year=pl.Series([None, 4]),
        maturity=pl.Series([1.75, -1.0]),
    )
    with pytest.warns(UserWarning, match="Past maturity with a balance"):
        book = psd.book.price(pl.concat([table, extra]))
    errors = (book["price"] - book["expected_price"]).abs()[:20]
    assert errors.max() < 2e-4
    assert (errors < book["price_error"][:20] + 1e-5).all()
    assert book["status"].to_list() == ["ok"] * 21 + ["matured"]
    assert [*book["price"][20:]] == approx([book["continuous_price"][0], 100], rel=1e-12)
    parts = book.select(
        pl.sum_horizontal("continuous_price", "testing_value", "terms_value", "call_value")
    )
    assert parts.to_series().to_list() == approx(book["price"], rel=1e-12)

    # A report takes the call out first, and finds the other sources in the loan without it.
    callable_ = table.filter(pl.col("call_price").is_not_null())
    plain = psd.book.price(table.with_columns(call_price=None, refinancing_cost=None))
    plain, own = (x.filter(pl.col("loan_id").is_in([*callable_["loan_id"]])) for x in (plain, book))
    checked = read_tape(table.with_columns(face=100).filter(pl.col("call_price").is_not_null()))
    part = Part.of(checked)
    sources = Review.of(part, price_part(part, Request(sources=True))).sources
    stages = [
        100 * own.height,
        *plain.select("risk_free_price", "fixed_rate_price", "price").sum().row(0),
        own["price"].sum(),
    ]
    assert sources.tolist() == approx(np.diff(stages), rel=1e-9)

    # The continuous loan's yield discounts its promised payments to its price.
    found = book.row(20, named=True)
    flat, years = found["yield"], 1.75
    promised = 100 * ((0.0335 + 0.0275) * -np.expm1(-flat * years) / flat + np.exp(-flat * years))
    assert [promised, found["discount_margin_bp"]] == approx(
        [found["price"], 1e4 * (flat - 0.0335)]
    )


@pytest.mark.filterwarnings("ignore:.*about as many entries as years")
def test_dates_a_curve_a_revolver_greeks_and_implied_figures():
    row = DATED
    moved = [{"covenant": "|".join(str(x + h) for x in (4.75, 4.5, 4.25))} for h in (1e-5, -1e-5)]
    table = tape(row, *(row | change for change in moved))
    options = {"valuation_date": datetime.date(2026, 12, 20), "curve": CURVE}
    book = psd.book.price(table, greeks=True, implied=True, **options)
    found = book.row(0, named=True)

    loan = psd.ScheduledLoan(
        psd.Grid([1 / 2.5, 1 / 3.5], [0.02, 0.025, 0.0325]),
        1 / 4.75,
        psd.DatedSchedule(TODAY, "2030-06-30", 4),
        0.73,
        covenant_steps=[1 / 4.5, 1 / 4.25],
        instalments=[0.05, 0, 0.1],
        base_rate=0.031,
        floating=True,
        current_rate=0.02,
        reporting_lag=45 / 365,
        certificate_age=81 / 365,
    )
    case = loan, psd.Borrower(1 / 3.2, 0.0583, 0.1368), psd.Curve([0.5, 2, 10], CURVE["zero_rate"])
    undrawn = psd.loans.revolver_value(psd.loans.Revolver([0.0025, 0.0035, 0.005], 0.6), *case)
    assert [found["price"], found["revolver_value"]] == approx([psd.price(*case), 5e4 * undrawn])
    assert found["accrued_interest"] == approx(100 * 0.051 * 81 / 360)
    assert found["d_covenant"] == approx((book["price"][1] - book["price"][2]) / 2e-5)
    assert found["rho"] == approx(sum(found[f"d_zero_rate_{x}"] for x in ("6M", "2", "10Y")))

    implied = tape(*[row | {"volatility": str(found["implied_volatility"])}] * 3)
    assert psd.book.price(implied, **options)["clean_price"][0] == approx(93, abs=1e-9)
    assert psd.book.price(book, **options).columns == psd.book.price(table, **options).columns


@pytest.mark.filterwarnings("ignore:.*about as many entries as years")
def test_scenarios_on_a_curve_are_the_edited_tape_and_curve():
    # Cash flow falls to put the first loan exactly on a threshold.
    rows = [
        DATED | {"current": "2.8", "current_margin_bp": None},
        DATED,
        DATED | {"rate_type": "fixed"},
    ]
    shocks = pl.DataFrame({"scenario": "s", "cash_flow": -0.2, "rate": 0.01, "recovery": -0.1})
    book = psd.book.price(tape(*rows), scenarios=shocks, valuation_date=TODAY, curve=CURVE)
    edits = [{"current": x, "recovery": "0.63"} for x in ("3.5", "4", "4")]
    edited = psd.book.price(
        tape(*(row | edit for row, edit in zip(rows, edits, strict=True))),
        valuation_date=TODAY,
        curve=CURVE.with_columns(pl.col("zero_rate") + 0.01),
    )
    change = sum(edited[name] - book[name] for name in ("market_value", "revolver_value"))
    assert book["pnl_s"].to_list() == approx(change, rel=1e-9)


def ratio_at(chance, drift=0.0583, volatility=0.1368):
    trend = drift - volatility**2 / 2

    def miss(x):
        mirrored = np.exp(-2 * trend * x / volatility**2) * special.ndtr((trend - x) / volatility)
        return special.ndtr((-x - trend) / volatility) + mirrored - chance

    return np.exp(optimize.brentq(miss, 1e-9, 5, xtol=1e-14))


def test_ratings_step_ups_and_splits():
    stepped = RATED | {"thresholds": None, "margins_bp": "100", "step_up_cap_bp": "60"}
    rows = [
        RATED,
        {
            "current": ratio_at(2e-3),
            "covenant": 1,
            "thresholds": ratio_at(4e-3),
            "margins_bp": "100|200",
        },
        stepped,
        RATED | {"thresholds": "Ba1|ba2|BB-", "margins_bp": "100|125|150|160"},
        *(
            RATED | {"current": "BBB/Ba2", "split_rating": x}
            for x in ("higher", "lower", "one below higher")
        ),
        *(RATED | {"current": x} for x in ("Baa2", "BB", "BBB-", "D")),
        *(RATED | {"volatility": 0.1368 + h} for h in (1e-6, -1e-6)),
    ]
    table = tape(*({k: v if v is None else str(v) for k, v in row.items()} for row in rows))
    book = psd.book.price(table, ratings=RATINGS, greeks=True)
    price = book["price"].to_numpy()
    assert price[[0, 2, 4, 5, 6]] == pytest.approx(price[[1, 3, 7, 8, 9]], rel=1e-12)
    assert book["status"][10] == "in_breach"
    assert book["vega"][0] == approx((price[-2] - price[-1]) / 2e-6, rel=1e-6)
    assert book["delta"][0] is None


def test_the_shipped_ratings_say_that_they_are_illustrative():
    with pytest.warns(UserWarning, match="illustrative"):
        assert (np.diff(illustrative().chances[0, 1:-1]) < 0).all()


@pytest.mark.parametrize(
    ("changes", "column", "cause"),
    [
        ({"call_price": "100"}, "call_price", "only to a loan that is tested on dates"),
        ({"floor": "0"}, "floor", "only to a loan that is tested on dates"),
        ({"covenant": "0.2|0.22"}, "covenant", "needs a loan that is tested on dates"),
        ({"tests_per_year": "3"}, "tests_per_year", "1, 2, 4 or 12"),
        (QUARTERLY | {"amortisation": "0.2"}, "amortisation", "repays 120.0% of the balance"),
        (QUARTERLY | {"amortisation": "0.6|0.6"}, "amortisation", "more than all of it"),
        (QUARTERLY | {"maturity": "0.5", "covenant": "1|1|1"}, "covenant", "only 2 dates are left"),
        (QUARTERLY | {"refinancing_cost": "1"}, "refinancing_cost", "with a call_price"),
        (QUARTERLY | {"call_price": "1.01"}, "call_price", "a price per 100"),
        (QUARTERLY | {"day_count": "ACT/360"}, "day_count", "only where the maturity is a date"),
        (
            QUARTERLY | {"maturity": "2030-06-30", "day_count": "BUS/252"},
            "day_count",
            "must be ACT/360",
        ),
        (QUARTERLY | {"maturity": "2030-02-30"}, "maturity", "or a date such as"),
        (
            QUARTERLY | {"maturity": "2030-06-30", "start_date": "2027-01-01"},
            "start_date",
            "is after",
        ),
        (QUARTERLY | {"certificate_date": "2025-12-31"}, "certificate_date", "overdue"),
        ({"tests_per_year": "12", "maturity": "50"}, "maturity", "600 dates, and the limit is 512"),
        ({"undrawn": "5", "commitment_fees_bp": "25"}, "drawn_at_default", "it is empty"),
        (
            {"undrawn": "5", "commitment_fees_bp": "10|20", "drawn_at_default": "1"},
            "commitment_fees_bp",
            "1 or 7",
        ),
        ({"drawn_at_default": "0.5"}, "drawn_at_default", "only to a revolver"),
        ({"step_up_bp": "25"}, "step_up_bp", "only where measure is rating"),
        (RATED | {"current": "BBB/Ba1"}, "current", "Set split_rating"),
        (RATED | {"current": "3.5"}, "current", "is not a rating"),
        (RATED | {"current": "AA"}, "current", "end of the table of ratings"),
        (RATED | {"thresholds": "BB|BBB", "margins_bp": "10|20|30"}, "thresholds", "out of order"),
        (RATED | {"step_up_bp": "25"}, "margins_bp", "the step-up makes the grid"),
    ],
    ids=lambda x: x if isinstance(x, str) else "",
)
def test_a_term_that_cannot_apply_is_named(changes, column, cause):
    checked = read_tape(tape(QUARTERLY, changes), valuation_date=TODAY, ratings=RATINGS)
    first, message = checked.problems.messages()
    assert first is None
    assert message.startswith(f"row 2, column {column}: ")
    assert cause in message
    assert "; row" not in message


def test_what_a_curve_replaces_and_what_it_does_not_reach_are_announced():
    with pytest.warns(UserWarning, match="The curve") as caught:
        read_tape(tape(QUARTERLY, {}), curve=CURVE)
    assert ["replaces column rate" in str(x.message) for x in caught] == [True, False]
    assert "does not apply to 1 continuous" in str(caught[1].message)


@pytest.mark.parametrize(
    ("tenors", "rates", "words"),
    [
        (["2", "1"], [0.03, 0.04], "row 2, column tenor: '1' is not above the tenor before"),
        (["1Y", "12M"], [0.03, 0.04], "not above the tenor before"),
        (["1", "2"], [3.5, 4.0], "write 5% as 0.05"),
        (["1", "2"], [0.97, 0.93], "not a discount factor"),
        (["90", "360"], [0.03, 0.04], "must be in years"),
        (["3", "12", "24"], [0.03] * 3, "look like months"),
        (["1", "2"], [0.03, None], "it is empty"),
        ([], [], "no rows"),
    ],
)
def test_a_bad_curve_is_refused(tenors, rates, words):
    with pytest.raises(psd.book.TapeError, match=words):
        psd.book.price(tape({}), curve=pl.DataFrame({"tenor": tenors, "zero_rate": rates}))


def test_a_table_of_ratings_must_rise_as_they_worsen():
    with pytest.raises(psd.book.TapeError, match="row 1, column default_probability"):
        psd.book.check(
            tape({}),
            ratings=RATINGS.with_columns(default_probability=pl.Series([0.1, 0.01, 0.2, 0.3, 0.4])),
        )
