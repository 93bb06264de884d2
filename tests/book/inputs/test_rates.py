"""Rates as text, all-in coupons, and payment in kind."""

import math

import polars as pl
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import psdjax as psd
from psdjax.book.inputs.published.rate_text import parse
from tests.book.inputs.reading import check, said
from tests.helpers import approx, tape


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("SF+600", {"margin": 600}),
        ("L + 4.50%", {"margin": 450}),
        ("E+4,25%", {"margin": 425}),
        ("S+5.75", {"margin": 575}),
        ("3M SOFR + 325 bps", {"margin": 325}),
        ("1ML+350", {"margin": 350}),
        ("SOFR (Q) plus 5.00%", {"margin": 500}),
        ("Term SOFR + 0.10% + 5.00%", {"margin": 510}),
        ("Prime - 0.50%", {"margin": -50}),
        ("US0003M + 3.25%", {"margin": 325}),
        ("ICE LIBOR USD 3M + 3.25%", {"margin": 325}),
        ("10% cash + 2% PIK", {"cash": 1000, "pik": 200, "pik_included": 0}),
        ("SOFR (Q)", {}),
        ("13.75%", {"total": 1375}),
        ("12% Fixed", {"total": 1200}),
        ("3 Mo. LIBOR + 2.50%, 0.50% Floor", {"margin": 250, "floor": 50}),
        ("S+575 (floor of 1.00%)", {"margin": 575, "floor": 100}),
        ("11.35% (S + 7.00%; 1.00% SOFR Floor)", {"total": 1135, "margin": 700, "floor": 100}),
        ("9.75% (3.00% PIK)", {"total": 975, "pik": 300, "pik_included": 1}),
        ("S + 6.50% (incl. 2.00% PIK)", {"margin": 650, "pik": 200, "pik_included": 1}),
        ("SF+300, 3.3% PIK (3.3% Max PIK)", {"margin": 300, "pik": 330, "pik_included": 0}),
        ("S+500 + 2% PIK", {"margin": 500, "pik": 200, "pik_included": 0}),
        ("S+500 (2% Max PIK)", {"margin": 500}),
        ("L+650 PIK", {"margin": 650, "pik": 650, "pik_included": 1}),
        ("10.00% Cash / 3.00% PIK", {"cash": 1000, "pik": 300, "pik_included": 0}),
        ("Cash 10%, PIK 3%", {"cash": 1000, "pik": 300, "pik_included": 0}),
    ],
)
def test_a_rate_as_text(text, expected):
    figures = {k: x for k, x in parse(text)._asdict().items() if not isinstance(x, bool)}
    assert {k: x for k, x in figures.items() if not math.isnan(x)} == expected


@pytest.mark.parametrize("text", ["S+5OO", "S+55O", "TBD", "5% or 6%", "S+500 / S+525", "S+", "4"])
def test_text_that_is_not_wholly_understood_is_no_rate(text):
    assert parse(text) is None


@settings(max_examples=300)
@given(st.text("SLFPIKfloorcash+-%(),./ 0159", max_size=30), st.booleans())
def test_no_text_breaks_the_parser(text, in_prose):
    found = parse(text, in_prose=in_prose)
    assert found is None or not any(map(math.isinf, found))


def terms(found):
    """Margin, base rate and PIK rate, in basis points, with 0 for none."""
    rates = pl.col("margin_bp"), 1e4 * pl.col("base_rate"), pl.col("pik_bp")
    return found.holdings.select(x.fill_null(0).round(6) for x in rates).rows()


def test_a_coupon_less_the_margin_is_the_base_rate():
    found = check("""
        Company;Coupon (3);Reference (7);Spread (3);Maturity;Principal
        A;8.86%;SOFR (M);4.50%;05/2029;10
        B;9.75% (3.00% PIK);SOFR (S);5.50%;09/2031;10
        C;11.30% (2.00% PIK);SOFR (S);5.00%;09/2031;10
        D;13.75%;;;May 2030;10
        E;12.00% (4.00% PIK);;;2030-05;10
        F;12.00%;;12.00%;2030-05;10
        G;2.00%;SOFR;6.00%;2030-05;10
        H;soon;SOFR;6.00%;2030-05;10
        I;9.00%;SOFR;;2030-05;10
        J;9.30%;SOFR;5.00% (4);2030-05 (2);10
    """)
    expected = [(450, 436, 0), (250, 425, 300), (500, 430, 200), (1375, 0, 0), (800, 0, 400)]
    assert terms(found) == [*expected, (1200, 0, 0), *[(0, 0, 0)] * 3, (500, 430, 0)]
    assert found.holdings["rate_type"][:6].to_list() == ["floating"] * 3 + ["fixed"] * 3
    assert found.holdings["years"][0] == approx(974 / 365, abs=1e-3)
    assert said(found, "no day in 10 of its dates")
    assert found.problems["message"].to_list() == [
        "row 7, column Coupon (3): '2.00%' less the margin leaves a base rate of -4.0%",
        "row 8, column Coupon (3): 'soon' is not a rate such as 9.75%, S+575 or 9.75% (3.00% PIK)",
        "row 9, column Spread (3): '' has 0 margins, but needs 1: one more than there are "
        "thresholds",
    ]


@pytest.mark.parametrize("header", ["Rate", "rate", "Rate(b)", "Spread", "Interest Rate"])
def test_rates_as_text_in_a_column_of_any_usual_name(header):
    found = check(f"""
        Company;{header};Maturity
        A;SF+600;2030-05-31
        B;SF+300, 3.3% PIK (3.3% Max PIK);2030-05-31
        C;S+650 (2.5% PIK), 1% floor;2030-05-31
        D;13.75%;2030-05-31
    """)
    assert terms(found) == [(600, 400, 0), (300, 400, 330), (400, 400, 250), (1375, 0, 0)]
    assert found.holdings["floor"].to_list() == [None, None, 0.01, None]


def test_rates_at_the_end_of_a_description():
    found = check("""
        Description;Maturity
        Aster, Inc., Term Loan B-2, 3 Mo. LIBOR + 2.50%, 0.50% Floor;2030-05-31
        Briar Ltd., Second Lien Term Loan, 12.33% (3M SOFR + 700 bps);2030-05-31
        Cress Corp., Senior Notes, 7.125%;2030-05-31
        Dill Holdco LLC, Term Loan, P+300;2030-05-31
    """)
    assert terms(found) == [(250, 400, 0), (700, 533, 0), (712.5, 0, 0), (300, 400, 0)]
    assert found.holdings["borrower"].to_list()[:3] == ["Aster, Inc.", "Briar Ltd.", "Cress Corp."]
    assert found.holdings["lien"].to_list() == [None, "second lien", "unsecured", None]
    assert said(found, "over the prime rate in 1 of")


def test_a_column_of_pik_is_settled_by_the_total_or_by_the_user():
    text = """
        Company;Spread;PIK Rate;Total Rate;Maturity
        A;6%;2%;10.1%;2030-05-31
        B;6%;2%;12.1%;2030-05-31
        C;6%;2%;;2030-05-31
    """
    found = check(text)
    assert terms(found) == [(400, 410, 200), (600, 410, 200), (600, 400, 200)]
    assert said(found, "give --set pik_included=yes")
    assert found.remarks["row"].to_list() == [3]
    found = check(text, fill={"rate": "4%", "pik_included": "yes"})
    assert terms(found)[2] == (400, 400, 200)


@pytest.mark.parametrize(
    ("spreads", "unit"), [(("0.0375", "0.05"), "decimals"), (("3.75", "5"), "percent")]
)
def test_a_columns_unit_is_taken_from_most_of_its_cells(spreads, unit):
    cells = [*spreads, *spreads, "375", "375 bp"]
    found = check(pl.DataFrame({"Spread": cells, "Commitment Fee": "0", "Maturity": 5}))
    assert found.holdings["margin_bp"].to_list() == approx([375, 500, 375, 500, None, 375])
    assert said(found, f"taken to be in {unit}")
    assert "not in the unit of the rest" in found.problems["message"][0]


def test_rate_is_the_coupon_only_where_its_figures_show_it():
    rows = tape({"rate": "8.86%", "base_rate": "4.36%"}, {"rate": "9.0%", "base_rate": "4.5%"})
    rows = rows.with_columns(margins_bp=pl.lit("450"), thresholds=None)
    assert said(psd.book.check(rows), "is used as the risk-free rate, but it equals")
    with pytest.raises(psd.book.TapeError, match=r"Missing column: rate.*--set.*--assumptions"):
        psd.book.check(rows.rename({"rate": "Rate"}))
    assert said(check(rows.rename({"rate": "Rate"}), assumptions=None), "all-in coupon")
    risk_free = rows.with_columns(rate=pl.lit("4.2%")).rename({"rate": "Rate"})
    assert psd.book.check(risk_free).warnings == []
