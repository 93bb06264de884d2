"""Rates as text, all-in coupons, and payment in kind."""

import contextlib
import math

import polars as pl
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import psdjax as psd
from psdjax.book.inputs.published.rate_text import NotARateError, parse
from psdjax.book.inputs.tape import read_tape
from psdjax.loans.market.day_counts import DAY_COUNTS
from tests.book.inputs.reading import TYPICAL, check, quietly, said, table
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
        ("Term SOFR + 0.10% + 5.00%", {"margin": 500, "csa": 10}),
        ("SOFR + 0.10% CSA + 5.00%", {"margin": 500, "csa": 10}),
        ("SOFR + 5.00% + 0.10% CSA", {"margin": 500, "csa": 10}),
        ("SOFR+10+250", {"margin": 250, "csa": 10}),
        ("S+550+10", {"margin": 550, "csa": 10}),
        ("S+5.5+10", {"margin": 550, "csa": 10}),
        ("SOFR + 26.161 bps + 400 bps", {"margin": 400, "csa": 26.161}),
        ("S + 5.50% (0.10% CSA)", {"margin": 550, "csa": 10}),
        ("S + 5.60% (incl. 0.10% CSA)", {"margin": 550, "csa": 10}),
        ("SOFR + CSA (10bps) + 550", {"margin": 550, "csa": 10}),
        ("SOFR + CSA + 5.50%", {"margin": 550}),
        ("5.25% + SOFR", {"margin": 525}),
        ("SOFR + 6.0% PIK", {"margin": 600, "pik": 600, "pik_included": 1}),
        ("S+650 (50% PIK)", {"margin": 650, "pik": 325, "pik_included": 1}),
        ("12% (25% PIK)", {"total": 1200, "pik": 300, "pik_included": 1}),
        ("0.25% PIK + L+7.75%", {"margin": 775, "pik": 25, "pik_included": 0}),
        ("11.75%/1.50%", {"cash": 1175, "pik": 150, "pik_included": 0}),
        ("L+8.00%, Floor 1.00%, Ceiling 1.50%", {"margin": 800, "floor": 100, "cap": 150}),
        ("S+6.00% (10.31%), 12/7/2028", {"margin": 600, "total": 1031}),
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
    figures = {k: x for k, x in parse(text)._asdict().items() if type(x) in (int, float)}
    assert {k: x for k, x in figures.items() if not math.isnan(x)} == expected


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        *((x, "is not a rate") for x in ("S+5OO", "S+55O", "TBD", "5% or 6%", "S+", "4")),
        ("S+500 until sold", "'until' has no place"),
        ("S+500 / S+525", "two different figures for its spread"),
        *((x, "is a range") for x in ("4.75% - 5.25%", "S+475-525", "SOFR + 4.75% to 5.25%")),
    ],
)
def test_text_that_is_not_wholly_understood_is_refused_with_its_cause(text, cause):
    with pytest.raises(NotARateError, match=cause):
        parse(text)


@settings(max_examples=300)
@given(st.text("SLFPIKfloorcash+-%(),./ 0159", max_size=30), st.booleans())
def test_no_text_breaks_the_parser(text, in_prose):
    with contextlib.suppress(NotARateError):
        assert not any(map(math.isinf, parse(text, in_prose=in_prose)[:-1]))


@given(st.permutations(["SOFR + 5.25%", "1.00% floor", "2.00% PIK", "0.10% CSA", "9.75% cash"]))
def test_the_order_of_the_clauses_does_not_matter(clauses):
    quote = parse(", ".join(clauses))
    assert (quote.margin, quote.floor, quote.pik, quote.csa, quote.cash) == (525, 100, 200, 10, 975)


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
    assert terms(found) == [*expected, (1200, 0, 0), *[(0, 0, 0)] * 2, (500, 400, 0), (500, 430, 0)]
    assert found.holdings["rate_type"][:6].to_list() == ["floating"] * 3 + ["fixed"] * 3
    assert found.holdings["years"][0] == approx(974 / 365, abs=1e-3)
    assert said(found, "no day in 10 of its dates")
    assert found.problems["message"].to_list() == [
        "row 7, column Coupon (3): '2.00%' less the margin leaves a base rate of -4.0%",
        "row 8, column Coupon (3): 'soon' is not a rate such as 9.75%, S+575 or 9.75% (3.00% PIK)"
        ": 'soon' has no place in one",
    ]
    assert said(found, "an index but no spread in 1 of")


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


@pytest.mark.parametrize(
    ("rate", "expected"),
    [
        ("3M SOFR + 8.00% (8.28% Cash + 4.00% PIK)", (400, 428, 400)),
        ("3M SOFR + 4.00% (8.28% Cash + 4.00% PIK)", (400, 428, 400)),
        ("SOFR + 6.0% PIK", (0, 400, 600)),
        ("S+650 (50% PIK)", (325, 400, 325)),
        ("S+650 (50% cash / 50% PIK)", (325, 400, 325)),
        ("S+6.5% (cash 4%, PIK 2.5%)", (400, 400, 250)),
        ("SOFR (3M) + 5.75%", (575, 400, 0)),
        ("SOFR (1.00% floor) + 5.75%", (575, 400, 0)),
        ("SOFR (4.30%) + 5.75%", (575, 430, 0)),
        ("12% cash plus 2% deferred", (1200, 0, 200)),
        ("1M SOFR + 5.00%/Q", (500, 400, 0)),
        ("S+650 (100% PIK)", (-400, 400, 1050)),
        ("S+525, 0.0% PIK (1.8% Max PIK)", (525, 400, 0)),
        ("9.01% (8.76% Cash, 0.25% PIK) (0.25% PIK + L+7.75%, Floor 1.00%)", (775, 101, 25)),
        ("3.0% Cash, LIBOR + 10.0% PIK", (-100, 400, 1400)),
        ("11.75%/1.50%", (1175, 0, 150)),
        ("SOFR + 0.10% CSA + 5.00% (9.30%)", (500, 420, 0)),
    ],
)
def test_the_reading_that_ties_is_taken(rate, expected):
    found = check(pl.DataFrame({"Company": "A", "Interest Rate": rate, "Maturity": "2030-05-31"}))
    assert terms(found) == [expected]
    assert not any("not tie" in x or "without its size" in x for x in found.warnings)


def test_a_rate_that_is_only_the_spread_again_is_passed_over():
    found = check("""
        company;reference_rate;cash_rate_pct;pik_rate_pct;spread_bps;maturity
        A;SOFR;5.25;;525;2031-07-31
        B;SOFR;4.5;;450;2031-07-31
        C;SOFR;5;;500;2031-07-31
        D;SOFR;2.75;2.75;275;2031-07-31
    """)
    assert terms(found) == [(525, 400, 0), (450, 400, 0), (500, 400, 0), (275, 400, 275)]
    assert said(found, "does not tie to its index and spread in 4 of")


def test_a_rate_ties_to_the_market_or_to_the_other_loans_on_its_index():
    found = check("""
        Company;Index;Spread;Total Rate;Maturity
        A;SOFR;5%;9.3%;2030-05-31
        B;SOFR;5%;9.2%;2030-05-31
        C;SOFR;5%;9.1%;2030-05-31
        stale;SOFR;5%;6.0%;2030-05-31
        drawn on prime;SOFR;4%;11.2%;2030-05-31
        D;TONA;5%;5.5%;2030-05-31
        E;TONA;5%;5.4%;2030-05-31
        F;TONA;5%;5.6%;2030-05-31
        G;PRIME;4%;11%;2030-05-31
    """)
    assert [x[1] for x in terms(found)] == [430, 420, 410, 420, 720, 50, 40, 60, 700]
    assert found.remarks["row"].to_list() == [4, 5]
    assert found.remarks["message"][0].endswith("where 4.2% is usual, so it is passed over")


def test_a_rate_is_checked_against_the_rows_own_base_rate():
    found = check("""
        Company;Base Rate;Spread;Total Rate;Maturity
        A;4.3%;5%;9.3%;2030-05-31
        B;4.3%;5%;11%;2030-05-31
    """)
    assert (terms(found), found.remarks["row"].to_list()) == ([(500, 430, 0)] * 2, [2])


@pytest.mark.parametrize(
    ("rate", "words"),
    [
        ("SOFR + CSA + 5.50%", "adjustment is named without its size"),
        ("S+550, Ceiling 6.00%", "a cap or a ceiling"),
        ("S+550, cash/PIK", "PIK is named without its size"),
    ],
)
def test_a_term_that_is_left_out_is_named(rate, words):
    found = check(pl.DataFrame({"Company": "A", "Spread": rate, "Maturity": "2030-05-31"}))
    assert (terms(found), found.remarks.height) == ([(550, 400, 0)], 1)
    assert said(found, words)


def test_a_column_of_pik_may_hold_a_share():
    found = check("""
        Company;Index;Spread;Interest Rate;PIK;Maturity
        A;SOFR;6%;10.1%;100%;2030-06-30
        B;SOFR;6%;10.1%;50%;2030-06-30
        C;SOFR;6% PIK;10.1%;;2030-06-30
    """)
    assert terms(found) == [(-410, 410, 1010), (300, 410, 300), (0, 410, 600)]


def test_a_rate_on_an_unknown_index_is_doubted_and_kept():
    found = check("Company;Spread;Interest Rate;Maturity\nA;C+575;7.75%;5\nB;5.75%;8.10%;5")
    assert (terms(found), found.remarks.height) == ([(575, 200, 0), (575, 235, 0)], 2)


def test_a_range_costs_its_own_row():
    found = check("Company;Spread;Maturity\nA;SOFR + 4.75% - 5.25%;2030-05-31\nB;S+500;2030-05-31")
    assert found.problems["row"].to_list() == [1]
    assert found.problems["message"][0].endswith("Give the one in force, or a grid")


def test_an_index_of_fixed_makes_the_margin_the_whole_rate():
    found = check("loan_id;Index;margins_bp;maturity\nA;Fixed;1150;5\nB;SOFR;500;5")
    assert terms(found) == [(1150, 0, 0), (500, 400, 0)]
    assert found.holdings["rate_type"].to_list() == ["fixed", "floating"]


def test_sterling_and_australian_dollars_accrue_on_act_365():
    rows = table("""
        Company;Currency;Spread;Day Count;Maturity
        A;USD;S+400;;2030-05-31
        B;GBP;S+400;;2030-05-31
        C;AUD;S+400;;2030-05-31
        D;;SONIA+400;;2030-05-31
        E;GBP;S+400;ACT/360;2030-05-31
    """)
    counts = quietly(read_tape, rows, **TYPICAL).loans.day_count
    assert [DAY_COUNTS[x] for x in counts] == ["ACT/360", *["ACT/365F"] * 3, "ACT/360"]
