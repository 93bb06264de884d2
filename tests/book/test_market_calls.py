"""A tape whose calls follow the market: its prices, its risk and the typical assumptions."""

import numpy as np
import polars as pl
import pytest

import psdjax as psd
from psdjax.book.inputs.market_terms import OF_RESPONSE
from psdjax.numerics.runtime import devices
from tests.book.inputs.reading import quietly
from tests.helpers import ROOT, approx, assert_close, assert_same

pytestmark = [pytest.mark.slow, pytest.mark.usefixtures("optimised")]

TYPICAL = {"valuation_date": "2026-09-30", "fill": {"rate": "3.7%"}, "assumptions": "typical"}
MARKS = np.arange(96, 101.1, 0.25)


def b2_loans(marks, maturity="2031-09-30", **others):
    """Return a five-year B2 loan at SOFR + 375, once for each mark."""
    loan = {"rating": "B2", "lien": "first lien", "margins_bp": 375, "maturity": maturity}
    names = [f"L{k}" for k in range(len(marks))]
    tape = pl.DataFrame({"loan_id": names, "market_price": marks})
    return tape.with_columns(**{k: pl.lit(x) for k, x in (loan | others).items()})


def priced(tape, **options):
    return quietly(psd.book.price, tape, **TYPICAL | options)


def without_market(tape):
    return tape.drop(OF_RESPONSE, strict=False)


def test_the_reference_loans():
    found = quietly(psd.book.price, ROOT / "tests" / "data" / "market_loans.csv")
    looser = np.where(found["refinancing_dispersion"].is_null(), 4, 1)
    assert len(found) == 28
    for name, tolerance in (
        ("price", 5e-3),
        ("default_probability", 2e-3),
        ("call_probability", 2e-3),
    ):
        gaps = abs(found[name] - found[f"expected_{name}"].cast(pl.Float64)).to_numpy()
        assert (gaps < tolerance * looser).all(), name


@pytest.mark.parametrize("maturity", ["2031-09-30", "2031-11-15", "2031-10-03"])
def test_typical_risk_figures_are_sound_near_par(maturity):
    shock = pl.DataFrame({"scenario": ["wider"], "liquidity_spread": ["200 bp"]})
    found = priced(b2_loans(MARKS, maturity), match="spread", scenarios=shock)
    assert (found["match_status"] == "ok").all()
    assert_close(found["clean_price"], MARKS, atol=1e-6)
    assert (np.diff(found["oas_bp"]) < 0).all()
    assert (found["spread_duration"] > 0).all()
    assert abs(np.diff(found["spread_duration"])).max() < 0.4
    assert (np.diff(found["clean_price"] + found["pnl_wider"]) > 0).all()
    assert (found["spread_convexity"] < 0).all()


def test_typical_repayments_slow_below_par():
    matched = priced(b2_loans([90.0, 100.25, 101.0]), match="spread")
    tape = matched.with_columns(liquidity_spread=pl.col("oas_bp") / 1e4)
    flows = quietly(psd.book.cash_flows, tape, valuation_date="2026-09-30")
    by_loan = flows.group_by("loan_id", maintain_order=True)
    first_year = by_loan.agg(pl.col("prepayment").filter(pl.col("time") < 1.01).sum())
    slow, *quick = first_year["prepayment"]
    assert 8 < slow < 12
    assert min(quick) > 35

    receipts = pl.sum_horizontal("interest", "fees", "principal", "prepayment", "recovery")
    values = by_loan.agg(value=(receipts * pl.col("discount_factor")).sum())["value"]
    assert_close(values, matched["market_value"], rtol=1e-9)


def test_duration_and_convexity_are_those_of_the_prices():
    spreads = [0.019, 0.02, 0.021, 0.01999, 0.02001]
    found = priced(
        b2_loans([None] * 5).drop("market_price").with_columns(liquidity_spread=pl.Series(spreads))
    )
    low, middle, high, just_below, just_above = found["price"]
    assert found["spread_convexity"][1] == approx((low + high - 2 * middle) / 1e-6 / middle)
    slope = (just_below - just_above) / 2e-5
    assert found["spread_duration"][1] == approx(slope / middle, rel=1e-5)


def test_a_continuous_loan_has_a_convexity_too():
    tape = pl.concat([psd.book.paper_loan()] * 3)
    tape = tape.with_columns(liquidity_spread=pl.Series([-1e-3, 0, 1e-3]))
    found = quietly(psd.book.price, tape, details=True)
    low, middle, high = found["price"]
    assert found["spread_convexity"][1] == approx((low + high - 2 * middle) / 1e-6 / middle)


def test_a_negative_spread_gets_a_remark():
    found = priced(
        b2_loans([99.0, 99.0]).with_columns(margins_bp=pl.Series([375, 100])), match="spread"
    )
    assert (found["oas_bp"] < 0).to_list() == [False, True]
    assert found["message"][0] is None
    assert "OAS is negative" in found["message"][1]


def test_the_fewest_nodes_serve_the_typical_loan():
    found = priced(b2_loans([99.0]), match="spread").row(0, named=True)
    terms = {"base_rate": 0.037, "amortisation": 0.01, "call_price": 100.0}
    terms |= {x: found[x] for x in ("refinancing_cost", "prepayment_rate", *OF_RESPONSE)}
    terms["spread_volatility"] = terms.pop("spread_volatility_bp") / 1e4
    dates = psd.DatedSchedule("2026-09-30", "2031-09-30", 4)
    loan = psd.ScheduledLoan(psd.Grid([], [0.0375]), None, dates, found["recovery"], **terms)
    borrower = psd.Borrower(1 / 4.8, 0.02, 0.22, default_level=1 / 9, hazard=0.025)
    rate, fine = 0.037 + found["oas_bp"] / 1e4, psd.Quadrature(refinement=3)
    assert psd.price(loan, borrower, rate, method=fine) == approx(found["price"], abs=5e-4)


@pytest.fixture(scope="module")
def stored():
    """A result as it was stored when the typical assumptions had a spread that stood still."""
    filled = without_market(priced(b2_loans([99.0, 100.25])))
    record = pl.col("assumed").str.replace_all(rf"\|(?:{'|'.join(OF_RESPONSE)})", "")
    earlier = filled.with_columns(record, refinancing_cost=2.5, prepayment_rate=0.15)
    return quietly(psd.book.price, earlier, valuation_date="2026-09-30", match="spread")


def test_a_stored_result_keeps_its_own_assumptions(stored):
    assert_same(priced(stored, match="spread")["oas_bp"], stored["oas_bp"])
    terms_of_its_own = stored.with_columns(assumed=pl.lit("recovery"))
    assert_same(priced(terms_of_its_own, match="spread")["oas_bp"], stored["oas_bp"])


def test_a_carried_spread_keeps_the_assumptions_that_it_was_matched_with(stored):
    unmarked = b2_loans([99.0, 100.25]).drop("market_price")
    with pytest.warns(UserWarning, match="prepayment|Assumed|carried") as said:
        carried = psd.book.price(unmarked, carry=stored, **TYPICAL)
    assert any("other terms of prepayment" in str(x.message) for x in said)
    assert_close(carried["clean_price"], [99, 100.25], atol=1e-6)


def test_a_row_with_none_of_the_terms_keeps_its_price(stored):
    plain = stored.drop("assumed")
    terms = {"spread_volatility_bp": [0, 100], "refinancing_dispersion": [None, 2.25]}
    mixed = plain.with_columns(**{k: pl.Series(x) for k, x in terms.items()}, spread_reversion=0.3)
    before, after = (priced(x, assumptions=None)["price"] for x in (plain, mixed))
    assert after[0] == before[0]

    # A scenario that gives a loan these terms is the same as editing its row.
    shock = {"scenario": ["moves"], "spread_volatility_bp": [100], "refinancing_dispersion": [2.25]}
    found = priced(mixed.head(1), assumptions=None, scenarios=pl.DataFrame(shock))
    assert found["pnl_moves"][0] == approx(after[1] - before[1], abs=1e-9)
    assert abs(after[1] - before[1]) > 0.01


def test_rows_that_differ_only_in_their_face_are_valued_once(monkeypatch):
    sizes, run = [], devices.BlockProgram.__call__
    monkeypatch.setattr(
        devices.BlockProgram,
        "__call__",
        lambda self, own, *rest: sizes.append(len(own[0])) or run(self, own, *rest),
    )
    tape = b2_loans([99.0] * 30).with_columns(face=pl.int_range(1, 31))
    found = priced(tape, match="spread")
    assert max(sizes) <= 2
    assert_close(found["clean_value"], 0.99 * np.arange(1, 31))


def test_explain_puts_the_spreads_volatility_under_spread_and_an_exit_fee_under_terms():
    before = priced(b2_loans([99.0, 99.0], exit_fee_bp=0)).drop("market_price")
    after = before.with_columns(
        spread_volatility_bp=pl.Series([80, 100]), exit_fee_bp=pl.Series([0, 100])
    )
    dates = {"before_date": "2026-09-30", "valuation_date": "2026-09-30"}
    parts = quietly(psd.book.explain, before, after, **dates).loans
    assert (parts["spread"] > 0.01).to_list() == [True, False]
    assert (parts["terms"] > 0.5).to_list() == [False, True]
    assert_close(parts["spread"] + parts["terms"], parts["change"])


def test_the_spreads_volatility_is_fitted_in_basis_points():
    tape = b2_loans([99.0] * 3, spread_volatility_bp=120).drop("market_price")
    tape = tape.with_columns(margins_bp=pl.Series([350, 400, 450]))
    marked = tape.with_columns(market_price=priced(tape)["clean_price"], spread_volatility_bp=60)
    fit = quietly(psd.book.calibrate, marked, "spread_volatility_bp", **TYPICAL)
    assert fit.parameters["name"].to_list() == ["spread_volatility_bp"]
    assert_close(fit.parameters["value"], 120, atol=0.5)
    assert_close(fit.tape["spread_volatility_bp"], 120, atol=0.5)


def test_the_spread_moves_with_the_factor_up_to_the_horizon():
    """A riskless zero-coupon bond loses only as the spread moves, by Hull and White's formula."""
    bond = {"leverage": 1, "hazard": 0, "margins_bp": 0, "base_rate": 0, "rate": 0, "drift": 0}
    bond |= {"volatility": 0.2, "recovery": 0.5, "maturity": 5, "tests_per_year": 1}
    bond |= {"spread_volatility_bp": 100, "spread_reversion": 0.3}
    risky = bond | {"default_level": 1.5, "spread_volatility_bp": 100}

    def losses(rows, correlation):
        tape = pl.DataFrame(rows, infer_schema_length=None)
        options = {"correlation": 0.9, "paths": 4000, "spread_correlation": correlation}
        return quietly(psd.book.losses, tape, **options).sample

    deviation = (1 - np.exp(-1.2)) / 0.3 * np.sqrt((1 - np.exp(-0.6)) / 0.6)
    alone = losses([bond | {"default_level": 1e6}], -0.8)
    assert alone.std() == approx(deviation, rel=0.03)
    assert_close(losses([bond | {"default_level": 1e6}] * 2, -0.8), 2 * alone, atol=1e-9)
    assert np.corrcoef(alone, losses([risky], -0.8))[0, 1] > 0.6
    assert losses([risky], -0.8).std() > losses([risky], 0.0).std() > losses([risky], 0.8).std()
    with pytest.raises(psd.book.TapeError, match="spread_correlation must be"):
        losses([bond], 2.0)
