"""Curves as they are published."""

import numpy as np
import pytest
import QuantLib as ql

import psdjax as psd
from psdjax.book import TapeError
from psdjax.book.inputs.side_tables.setting import read_setting
from tests.book.inputs.reading import quietly, table
from tests.helpers import approx, tape

WIDE = """Daily yields, synthetic
Date,"1 Mo","6 Mo","2 Yr","5 Yr","10 Yr"
10/08/2026,4.10,4.00,3.70,,4.10
10/06/2026,4.20,4.10,3.80,3.90,4.20
10/05/2026,4.30,4.20,3.90,4.00,4.30
"""
SWAPS = "Term;Rate (%)\n1W;4.1\n6M;4.0\n18M;3.8\n5Y;3.9"


def curve(source, day="2026-10-06", kind="treasury"):
    return read_setting(tape({}), curve=source, valuation_date=day, curve_kind=kind)[1].curves.plain


@pytest.mark.parametrize("separator", ",;\t")
def test_a_wide_file_gives_the_days_row_or_the_last_before(tmp_path, separator):
    (path := tmp_path / "yields.csv").write_text(WIDE.replace(",", separator))
    found = quietly(curve, path)
    quotes = [0.042, 0.041, 0.038, 0.039, 0.042]
    expected = psd.loans.treasury_curve("2026-10-06", [1 / 12, 0.5, 2, 5, 10], quotes)
    assert found.zero_rates == approx(expected.zero_rates, abs=1e-14)
    with pytest.warns(UserWarning, match="percent|That of 2026-10-08, the last before") as caught:
        assert curve(path, "2026-10-11").labels == ["1M", "6M", "2Y", "10Y"]
    assert len(caught) == 2
    with pytest.raises(TapeError, match="no row on or before"):
        curve(path, "2026-10-01")


def test_a_header_must_say_zero_or_the_user_must():
    with pytest.warns(UserWarning, match="does not say that it holds zero rates"):
        curve(table(SWAPS), kind=None)
    assert curve(table(SWAPS), kind="zero").zero_rates == approx([0.041, 0.04, 0.038, 0.039])
    assert curve(table(SWAPS.replace("Rate", "Zero rate")), kind=None).in_quotes is None


def test_the_zero_rates_slopes_in_the_quotes_match_bumps():
    def at(quote):
        return curve(table(SWAPS.replace("3.8", quote)), kind="swap")

    bump = (at("3.801").zero_rates - at("3.799").zero_rates) / 2e-5
    assert at("3.8").in_quotes[:, 2] == approx(bump, abs=1e-8)


@pytest.mark.parametrize(
    ("source", "options", "words"),
    [
        (table(SWAPS), {"day": None}, "needs --valuation-date"),
        (table(SWAPS), {"kind": "par"}, "curve_kind must be"),
        (table(SWAPS + "\n30Y;99"), {}, "no zero rate gives the par rate at 30Y"),
        (table("Date;1M;2Y;5Y\nsoon;4;4;4"), {}, "row 1, column Date: 'soon' is not a date"),
        (table("Date;1M;2Y;5Y\n2026-10-06;4;4;4\n2026-10-06;4;4;5"), {}, "different rows"),
        (psd.Curve([1.0], [0.04]), {}, "holds zero rates"),
        (None, {}, "only with --curve"),
    ],
)
def test_bad_curves_are_refused(source, options, words):
    with pytest.raises(TapeError, match=words):
        curve(source, **options)


SPOT = """,Synthetic nominal spot curve,,,
,,,,
Maturity,,,,
years:,0.5,1,5,10
2026-10-05,3.93,4.24,4.45,5.01
2026-10-06,4.00,4.32,4.55,5.10
"""


def test_a_wide_spot_curve_whose_tenors_are_bare_years(tmp_path):
    (path := tmp_path / "spot.csv").write_text(SPOT)
    with pytest.warns(UserWarning, match="taken to be in percent"):
        found = curve(path, kind=None)
    assert (found.tenors.tolist(), found.labels) == ([0.5, 1, 5, 10], ["0.5Y", "1Y", "5Y", "10Y"])
    assert found.zero_rates == approx([0.04, 0.0432, 0.0455, 0.051])
    path.write_text(SPOT.replace(",", ";").replace(".", ","))
    assert quietly(curve, path, kind=None).tenors.tolist() == [0.5, 1, 5, 10]
    path.write_text(SPOT.replace("spot", "forward"))
    with pytest.raises(TapeError, match="Give the spot curve"):
        curve(path, kind=None)


FIXINGS = "Reset Date;3M Term SOFR\n2026-06-30;3.72%\n2026-09-30;3.60%\n2028-06-30;3.42%"


def test_forward_fixings_by_date_are_the_curves_own_forwards():
    found = quietly(curve, table(FIXINGS), "2026-06-30", None)
    growth = np.diff(found.tenors * found.zero_rates, prepend=0)
    forwards = np.expm1(growth) / (np.diff(found.tenors, prepend=0) * 365 / 360)
    assert forwards[[0, 1, 8]] == approx([0.0372, 0.036, 0.0342])
    assert (np.diff(forwards[:9]) < 0).all()


@pytest.mark.parametrize(
    ("text", "day", "kind", "cause"),
    [
        (FIXINGS, "2029-01-01", None, "no forward fixing after"),
        (FIXINGS[:23], "2026-06-30", None, "no fixings in column"),
        (FIXINGS, "2026-06-30", "swap", "does not apply"),
        (FIXINGS.replace("3.60%", "soon"), "2026-06-30", None, "row 2, column 3M Term SOFR"),
        (FIXINGS.replace("09-30", "06-30"), "2026-06-30", None, "a date twice"),
    ],
)
def test_forward_fixings_that_cannot_be_used(text, day, kind, cause):
    with pytest.raises(TapeError, match=cause):
        curve(table(text), day, kind)


@pytest.mark.parametrize(("name", "index", "days"), [("GBP", ql.Sonia, 0), ("EUR", ql.Estr, 2)])
def test_another_currencys_swaps_follow_its_own_conventions_as_in_quantlib(name, index, days):
    quotes = {"6M": 0.04, "1Y": 0.039, "2Y": 0.038, "5Y": 0.0395}
    rows = table("Term;Rate\n" + "\n".join(f"{k};{100 * x}%" for k, x in quotes.items()))
    options = {"curve": {name: rows}, "curve_kind": f"{name}=swap", "valuation_date": "2026-10-06"}
    (ours,) = read_setting(tape({}), **options)[1].curves.each
    ql.Settings.instance().evaluationDate = today = ql.Date(6, 10, 2026)
    rules = {"paymentConvention": ql.ModifiedFollowing, "pillar": ql.Pillar.MaturityDate}
    helpers = [ql.OISRateHelper(days, ql.Period(k), x, index(), **rules) for k, x in quotes.items()]
    theirs = ql.PiecewiseLogLinearDiscount(today, helpers, ql.Actual365Fixed())
    expected = [-np.log(theirs.discount(x)) / x for x in ours.tenors]
    assert ours.zero_rates == approx(expected, abs=2e-7)
