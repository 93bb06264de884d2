"""Ordinary files that are easy to get wrong. tests/data/README.md has the sources."""

import polars as pl
import pytest

import psdjax as psd
from tests.book.inputs.reading import quietly, said, table
from tests.helpers import ROOT, approx

pytestmark = pytest.mark.slow

YEAR_END = {"valuation_date": "2024-12-31"}
ON_THE_CURVE = {"valuation_date": "2026-12-20", "curve": ROOT / "examples/curve.csv"}


def path(name):
    return ROOT / "tests/data/awkward" / (name if "." in name else f"{name}.csv")


def price(name, **options):
    return psd.book.price(path(name), **options)


def test_theta_with_no_base_rate_and_with_a_certificate():
    plain, certified = (pl.read_csv(path(f"theta-{x}")) for x in ("no-base-rate", "certificate"))
    found = psd.book.price(
        pl.concat([plain, certified], how="diagonal"), greeks=True, **ON_THE_CURVE
    )
    assert found["theta"][1:].to_list() == approx([6.5116, 3.807], abs=1e-3)


def test_theta_of_the_manuals_first_scheduled_loan():
    loan = psd.ScheduledLoan(
        grid=psd.Grid(thresholds=[0.40, 0.30], rates=[0.0175, 0.0225, 0.0275]),
        covenant=0.21,
        covenant_steps=[0.21, 0.22, 0.235],
        schedule=psd.DatedSchedule("2026-12-20", "2031-06-30", tests_per_year=4),
        recovery=0.7,
        floating=True,
        floor=0.01,
        amortisation=0.05,
        waiver_probability=0.6,
        call_price=100.0,
        refinancing_cost=1.0,
    )
    curve = psd.Curve(tenors=[1, 2, 5], zero_rates=[0.037, 0.036, 0.0375])
    assert psd.greeks(loan, psd.Borrower(0.32, 0.02, 0.2), curve).theta == approx(5.96, abs=5e-3)


def test_a_stub_ends_in_a_whole_instalment():
    found = quietly(price, "stub-instalment", **ON_THE_CURVE)
    assert found["price"].to_list() == approx([97.891, 53.394], abs=5e-4)


def test_loans_past_due_or_rated_in_default_get_their_recovery_or_their_mark():
    found = quietly(price, "past-due", **YEAR_END).gather([0, 2, 3, 4])
    assert found["price"].to_list() == approx([5] * 4)
    assert found["status"].to_list() == ["defaulted"] * 3 + ["in_breach"]
    defaulted = pl.read_csv(path("past-due")).gather([0, 2])
    matched = quietly(psd.book.price, defaulted, match="spread", date_order="mdy", **YEAR_END)
    assert matched["market_value"].to_list() == approx([143, 50])
    assert matched["message"].str.contains("valued at its mark").all()


def test_negative_ebitda_is_past_every_threshold_and_covenant():
    row = pl.read_csv(path("negative-ebitda"))
    far_gone = row.with_columns(current=pl.lit(500, pl.Int64), loan_id=pl.lit("other"))
    with pytest.warns(UserWarning, match="negative EBITDA in 1 of"):
        found = psd.book.price(pl.concat([row, far_gone]), **ON_THE_CURVE)
    assert found["status"].to_list() == ["ok"] * 2
    assert found["margin_in_force_bp"].to_list() == [275] * 2
    assert found["price"][0] == approx(found["price"][1], abs=1e-6)


def test_the_face_and_the_mark_under_their_usual_names():
    totals = psd.book.summarise(path("face-header"), **YEAR_END).totals
    assert totals["face"].item() == 50_100_000
    found = price("price-header", implied=True, **YEAR_END)
    assert found["implied_volatility"][1] == approx(0.525, abs=5e-4)


def test_a_coupon_is_not_taken_for_the_risk_free_rate():
    with pytest.raises(psd.book.TapeError, match="Missing column: rate"):
        quietly(price, "coupon-as-rate", **YEAR_END)
    filled = {"fill": {"rate": "4.2%"}, **YEAR_END}
    assert said(psd.book.check(path("coupon-as-rate"), **filled), "all-in coupon")
    found = quietly(price, "coupon-as-rate", **filled)
    assert found["price"].to_list() == approx([102.13, 104.66, 106.04], abs=5e-3)
    with pytest.warns(UserWarning, match="equals the base rate plus the margin"):
        price("coupon-as-rate", headers={"rate": "Rate"}, **YEAR_END)


def test_dates_count_on_from_the_first_payment():
    headers = {"tests_per_year": "Payment Frequency", "end_of_month": "PMT EOM"}
    found = price("payment-cycle", valuation_date="2016-03-23", headers=headers)
    assert found["accrued_interest", "price"].row(0) == approx([1.095, 120.270], abs=5e-4)


@pytest.mark.parametrize(
    ("kind", "quotes", "expected"),
    [
        # SOFR swap quotes of 2023-08-16, and the US Treasury's yields of 2023-10-10.
        (
            "swap",
            "3M;5.372\n6M;5.428\n9M;5.4193\n12M;5.3555\n18M;5.04775\n2Y;4.79988\n3Y;4.44106\n4Y;4.2265",
            114.146,
        ),
        ("treasury", "3M;5.61\n6M;5.57\n1Y;5.37\n2Y;4.96\n3Y;4.74\n5Y;4.62", 112.586),
    ],
)
def test_par_rates_are_bootstrapped_or_warned_of(kind, quotes, expected):
    options = {"valuation_date": "2023-08-16", "curve": table("Term;Rate (%)\n" + quotes)}
    found = quietly(price, "par-curve-loans", curve_kind=kind, **options)
    assert found["price"][1] == approx(expected, abs=0.02)
    assert said(
        psd.book.check(path("par-curve-loans"), **options), "does not say that it holds zero"
    )


def test_currencies_are_not_added_up():
    found = quietly(psd.book.summarise, path("currencies"), **YEAR_END)
    assert dict(found.currencies["currency", "face"].rows()) == {"AUD": 7.1, "GBP": 8.8, "USD": 5}
    assert found.totals["face"].item() is None


def test_call_protection_and_covenants_by_date():
    found = price("call-protection.csv", valuation_date="2020-11-03")
    assert found["clean_price"].to_list() == approx([108.22] * 2, abs=0.005)
    steps = pl.read_csv(path("covenant-steps"), infer_schema=False)
    years = "|".join(f"{year}-12-31" for year in range(2025, 2029))
    dated = steps[2].with_columns(covenant_until=pl.lit(years))
    last = steps[4].with_columns(covenant=pl.lit("4.5"))
    found = quietly(psd.book.price, pl.concat([steps[3:], dated, last], how="diagonal"), **YEAR_END)
    assert found["price"][0] == approx(95.05, abs=0.005)
    assert found["price"][:2].to_list() == approx(found["price"][2:])


def test_a_yearly_covenant_with_no_dates_is_warned_of():
    assert said(psd.book.check(path("covenant-steps"), **YEAR_END), "years are left in 1 of")


def test_a_formula_with_no_value_behind_a_namespace_prefix():
    (message,) = price("prefixed-formula.xlsx")["message"]
    assert "'=0.04+0.003' is a formula with no saved value" in message


def test_a_unit_in_the_map_of_a_grid():
    options = {"grids": path("unit-in-map-grids"), "headers": {"margin (%)": "LIBOR"}}
    written = pl.read_csv(path("unit-in-map")).drop("grid")
    written = written.with_columns(thresholds=pl.lit("1|1.5"), margins_bp=pl.lit("175|200|225"))
    assert price("unit-in-map", **options)["price"][0] == approx(
        psd.book.price(written)["price"][0]
    )


def test_a_rating_grid_with_otherwise():
    own = {"thresholds": "A-|BBB+|BBB|BBB-|BB+", "margins_bp": "70|72.5|77.5|85|105|140"}
    named = pl.read_csv(path("rating-grid"))
    written = named.drop("grid").with_columns(**{k: pl.lit(x) for k, x in own.items()})
    found = quietly(psd.book.price, named, grids=path("rating-grid-grids"))
    assert found["price"][0] == approx(quietly(psd.book.price, written)["price"][0], rel=1e-12)


def test_rating_cells_with_an_outlook_or_one_agency():
    cells = pl.read_csv(path("rating-cells"))[1:5]
    plain = cells.with_columns(current=pl.Series(["CCC-", "D", "B", "B"]))
    found, expected = (quietly(psd.book.price, x)["price"] for x in (cells, plain))
    assert found.to_list() == approx(expected, rel=1e-12)


def test_a_borrowers_facilities_share_its_path():
    found = psd.book.losses(path("two-facilities"), correlation=0.2, paths=40_000).measures[1:]
    assert (abs(found["value"] - pl.Series([11.67, 13.64])) < 3 * found["standard_error"]).all()
    assert (found["standard_error"] < 0.2).all()
