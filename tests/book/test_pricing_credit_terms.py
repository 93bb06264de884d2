"""The credit model on a tape: prices, shocks, matches, fits, losses and ratings."""

import numpy as np
import polars as pl
import pytest

import psdjax as psd
from psdjax.book.inputs import rating_laws
from psdjax.book.inputs.side_tables.default_rates import read_default_rates
from psdjax.book.schema.fields import SHOCKS, TERMS
from psdjax.book.tables.sources import located
from psdjax.book.tables.style import Style
from tests.book.inputs.reading import quietly, table
from tests.helpers import ROOT, approx, assert_close, tape

REFERENCE = pl.read_csv(ROOT / "tests/data/credit_loans.csv", infer_schema=False)
DIFFUSING = REFERENCE.filter(pl.col("reversion").is_null() & pl.col("jump_rate").is_null())
RATINGS = ROOT / "examples/ratings.csv"
HISTORY = pl.read_csv(RATINGS)


def price(rows, **options):
    return quietly(psd.book.price, rows, **options)


def moved(rows, name, by):
    """Each entry of a list too."""

    def cell(text):
        return "|".join(x if x == "NC" else str(float(x) + by) for x in text.split("|"))

    own = pl.col(name).fill_null("0") if name in FROM_NOTHING else pl.col(name)
    return rows.with_columns(own.map_elements(cell, pl.String))


FROM_NOTHING = ("hazard", "prepayment_rate", "pik_bp", "liquidity_spread", "amortisation")


@pytest.fixture(scope="module")
def reference():
    return price(REFERENCE, greeks=True)


@pytest.mark.slow
def test_the_reference_loans(reference):
    for name, tolerance in (
        ("price", 2e-4),
        ("default_probability", 5e-5),
        ("call_probability", 5e-5),
    ):
        expected = reference[f"expected_{name}"].cast(pl.Float64)
        assert_close(reference[name], expected, rtol=0, atol=tolerance)
    only = reference.filter(loan_id="hazard_only_1").row(0, named=True)
    assert (only["distance_to_default"], only["covenant_value"]) == (None, 0)
    assert only["default_probability_1y"] == approx(only["default_probability"])


@pytest.mark.slow
def test_a_covenants_value_is_the_price_less_that_with_none(reference):
    of_breach = "covenant", "covenant_until", "breach_recovery", "waiver_probability"
    lite = [*of_breach, "waiver_fee_bp", "breach_margin_bp"]
    both = pl.concat([REFERENCE, REFERENCE.with_columns(**dict.fromkeys(lite))])
    without = price(both, greeks=True)["price"][len(REFERENCE) :]
    assert_close(reference["covenant_value"], reference["price"] - without, atol=3e-4)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["target", "reversion", "jump_rate", "jump_size", "call_price"])
def test_greeks_are_in_the_tapes_units(reference, name):
    up, down = (price(moved(REFERENCE, name, x), greeks=True)["price"] for x in (1e-6, -1e-6))
    has = REFERENCE[name].is_not_null()
    assert (reference[f"d_{name}"].is_not_null() == has).all()
    assert_close(
        reference[f"d_{name}"].filter(has), (up - down).filter(has) / 2e-6, 1e-4, atol=1e-5
    )


@pytest.mark.slow
def test_a_shock_to_any_input_is_an_edit_of_the_tape():
    sizes = dict.fromkeys(("covenant", "default_level", "target", "call_price"), 0.5)
    sizes |= dict.fromkeys(("margins_bp", "waiver_fee_bp", "breach_margin_bp", "pik_bp"), 20)
    sizes |= {"rate_volatility_bp": 20, "refinancing_cost": 0.5}
    sizes = {
        x: sizes.get(x, 0.01)
        for x in SHOCKS
        if x in REFERENCE.columns and x not in ("rate", "base_rate")
    }
    rows = REFERENCE.filter(pl.col("loan_id").str.contains("^(everything|lite_callable)"))
    rows = rows.filter(pl.col("jump_rate").is_null())
    del sizes["refinancing_cost"], sizes["jump_rate"], sizes["jump_size"], sizes["jump_volatility"]
    scenarios = pl.DataFrame(
        [{"scenario": k, k: x} for k, x in sizes.items()], infer_schema_length=None
    )
    found = price(rows, scenarios=scenarios)
    edited = price(pl.concat(moved(rows, k, x) for k, x in sizes.items()))["price"].to_numpy()
    for name, after in zip(sizes, edited.reshape(len(sizes), -1), strict=True):
        assert_close(
            found[f"pnl_{name}"], after - found["price"].to_numpy(), atol=1e-9, err_msg=name
        )
        assert found[f"pnl_{name}"].abs().max() > 1e-6
    assert {*TERMS} <= {*SHOCKS}


@pytest.mark.slow
def test_a_continuous_loan_is_shocked_at_whichever_barrier_comes_first():
    rows = tape({"default_level": "0.2"}, {"covenant": None, "default_level": "0.2"}, {})
    shocks = {"scenario": ["a", "b"], "covenant": [-0.05, None], "default_level": [None, 0.03]}
    found = price(rows, scenarios=pl.DataFrame(shocks))
    for name, covenants in (("a", (0.2, 0.2, 0.17)), ("b", (0.23, 0.23, 0.22))):
        edited = price(tape(*({"covenant": str(x)} for x in covenants)))
        change = edited["market_value"] - found["market_value"]
        assert_close(found[f"pnl_{name}"], change, atol=1e-9)


@pytest.mark.slow
def test_a_hazard_is_matched_and_fitted():
    true = price(DIFFUSING.with_columns(hazard=pl.lit("0.04")), greeks=True)["clean_price"]
    marked = DIFFUSING.with_columns(market_price=true)
    found = price(marked, match="hazard", greeks=True)
    assert_close(found["matched_hazard"], 0.04, rtol=1e-6)
    assert_close(found["clean_price"], true, atol=1e-7)
    fit = quietly(psd.book.calibrate, marked, "hazard")
    assert fit.parameters["value"].item() == approx(0.04, rel=1e-5)
    assert_close(price(fit.tape, greeks=True)["clean_price"], true, atol=1e-4)


@pytest.mark.slow
def test_with_no_interest_value_is_a_martingale_on_simulated_paths():
    nothing = dict.fromkeys(("base_rate", "rate", "margins_bp"), pl.lit("0"))
    rows = REFERENCE.filter(pl.col("loan_id").str.contains("^everything.*1")).select(
        "measure", "current", "covenant", "default_level", "drift", "volatility", "recovery",
        "tests_per_year", "breach_recovery", "waiver_probability", "prepayment_rate", "reversion",
        "target", "jump_rate", "jump_size", "jump_volatility", maturity=2.0, hazard=0.05, **nothing,
    )  # fmt: skip
    for row in rows.iter_slices(1):
        found = psd.book.losses(row, correlation=0.2, horizon=1.1, paths=6000, confidence=0.9)
        _, mean, error = found.measures.row(0)
        assert abs(mean) < 3 * error < 0.6


@pytest.mark.slow
def test_the_loss_from_sudden_default_is_shared_by_a_borrowers_loans():
    row = REFERENCE.filter(loan_id="hazard_only_1").select(pl.exclude("^expected.*$", "loan_id"))
    rows = pl.concat([row, row.with_columns(tests_per_year=pl.lit("2"))])
    rows = rows.with_columns(borrower=pl.lit("one"), call_price=None)
    found = psd.book.losses(rows, correlation=0, horizon=1.1, paths=4000)
    _, mean, error = found.defaults.row(0)
    assert abs(mean - 2 * 35 * -np.expm1(-0.06 * 1.1)) < 3 * error
    first, second = found.contributions["expected_default_loss"]
    assert first == approx(second)


@pytest.mark.slow
def test_the_report_and_a_grid_for_a_loan_with_no_covenant(tmp_path):
    rows = DIFFUSING.filter(pl.col("loan_id").str.contains("everything|hazard|leaving"))
    quietly(psd.report.write, rows, tmp_path / "book.html")
    page = (tmp_path / "book.html").read_text("utf-8")
    nearest = page[page.index("Nearest their covenants") :].partition("</table>")[0]
    assert "leaving_1" in nearest
    assert "hazard_only_1" not in nearest

    loan = psd.ScheduledLoan(psd.Grid([], [0.06]), None, psd.Schedule(3.0, 2), 0.6)
    borrower = psd.Borrower(0.25, 0.01, 0.25, default_level=0.125, hazard=0.01)
    design = psd.calibrate.design_grid(loan, borrower, 0.04, levels=3)
    assert design.deviation < 0.9 * design.fixed_deviation


def rated(**columns):
    rows = HISTORY.select(current="rating").join(pl.DataFrame({"maturity": [1, 5]}), how="cross")
    shared = {"margins_bp": 200, "base_rate": 0.04, "rate": 0.04, "drift": 0.02, "recovery": 0.5}
    return rows.with_columns(
        measure=pl.lit("rating"), covenant=None, volatility=0.25, **shared | columns
    )


@pytest.mark.parametrize(
    "frequency", [None, *(pytest.param(x, marks=pytest.mark.slow) for x in (1, 4, 12))]
)
def test_ratings_default_as_history_has_it_at_one_and_five_years(frequency):
    found = psd.book.price(rated(tests_per_year=frequency), ratings=RATINGS)
    expected = HISTORY[:, 1:3].to_numpy().ravel() / 100
    assert_close(found["default_probability"], expected, rtol=0.03)
    assert_close(found["real_world_default_probability"], found["default_probability"], rtol=2e-3)


def test_a_risk_premium_moves_the_pricing_measure_alone():
    plain = psd.book.price(rated(), ratings=HISTORY)
    found = psd.book.price(rated(), ratings=HISTORY.with_columns(risk_premium=0.05))
    assert (found["default_probability"] > 1.05 * plain["default_probability"]).all()
    assert_close(found["real_world_default_probability"], plain["default_probability"])


def test_a_law_follows_a_long_table():
    years, chances = (1, 2, 3, 5, 7, 10), (0.0018, 0.005, 0.0087, 0.0178, 0.027, 0.039)  # synthetic
    law = rating_laws.fitted(years, chances, 4)
    assert_close(law.default_probability(np.array(years), 4), chances, rtol=0.15)


@pytest.mark.parametrize(
    "text",
    [
        "rating;horizon;default_probability\nA;1;0.06%\nB;1;3.76%\nA;5;0.53%\nB;5y;18.32%",
        "rating;default_probability;default_probability_5y\nA;0.0006;0.0053\nB;0.0376;0.1832",
        "Default rates\n\nRating;Year 1 (%);5-year PD (%)\nA;0.06;0.53\nB;3.76;18.32",
        "rating,1,5\nA2,0.06%,0.53%\nB2,3.76%,18.32%",
    ],
)
def test_horizons_may_run_down_or_across(text, tmp_path):
    (tmp_path / "ratings.csv").write_text(text)
    found = read_default_rates(located(tmp_path / "ratings.csv"), Style())
    assert [*found.horizons] == [1, 5]
    assert_close(found.chances[:, [8, 17]], [[0.0376, 0.0006], [0.1832, 0.0053]])


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("rating;1y;5y\nA;1%;0.5%\nB;4%;18%", "must be cumulative"),
        ("rating;5y\nA;0.5%\nB;18%", "Give one year, or several"),
        ("rating;1y;5y\nA;0.1%;\nB;4%;18%", "row 1, column 5y: it is empty"),
    ],
)
def test_a_table_of_ratings_that_makes_no_sense(text, words):
    with pytest.raises(psd.book.TapeError, match=words):
        read_default_rates(table(text), Style())
