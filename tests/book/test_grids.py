import math

import polars as pl
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import psdjax as psd
from psdjax.book.inputs.side_tables import grid_bounds, ratings
from psdjax.book.inputs.side_tables.grid_bounds import TierRange
from psdjax.book.inputs.tape import read_tape
from tests.helpers import ROOT, approx, tape

GRIDS = ROOT / "tests/data/grids.csv"
LEVERED = {"measure": "debt_to_cash_flow", "current": "2.1", "covenant": "2.7"}
NAMED = LEVERED | {"thresholds": None, "margins_bp": None}

ABOVE = {
    False: ["> {}", "˃{}", "Greater than {}", "more than {}", "above {}", "in excess of {}"],
    True: ["≥ {}", ">={}", "=/> {}", "³ {}", "at least {}", "not less than {}", "{} or greater",
           "Equal to or greater than {}", "greater than or equal to {}", "{} and above"],
}  # fmt: skip
BELOW = {
    False: ["< {}", "Less than {}", "below {}", "under {}"],
    True: ["≤ {}", "<= {}", "£ {}", "=< {}", "at most {}", "not more than {}", "{} or less",
           "less than or equal to {}", "up to and including {}"],
}  # fmt: skip
RATIOS = ["{:.2f}", "{:g}x", "{:.2f}:1.00", "{:g} : 1", "{:.2f} to 1.00", "{:.2f}x to 1.0"]


@pytest.mark.slow
@settings(max_examples=1000)
@given(st.data(), st.integers(1, 30), st.integers(1, 10), st.booleans(), st.booleans())
def test_a_bound_comes_back_from_any_spelling(data, quarters, width, owns_low, owns_high):
    def pick(options):
        return data.draw(st.sampled_from(options))

    low, high, form = quarters / 4, (quarters + width) / 4, pick(RATIOS)
    lower = pick(ABOVE[owns_low]).format(form.format(low))
    upper = pick(BELOW[owns_high]).format(form.format(high))
    between = (
        f"{form.format(low)} {'<≤'[owns_low]} {pick(['x', 'Leverage Ratio'])} {'<≤'[owns_high]} "
    )
    both = pick([" but ", " and ", ", ", "\n"]).join(pick([(lower, upper), (upper, lower)]))
    assert grid_bounds.parse(lower) == TierRange(low, math.inf, owns_low, False)
    assert grid_bounds.parse(upper) == TierRange(-math.inf, high, False, owns_high)
    for text in (both, between + form.format(high)):
        assert grid_bounds.parse(text) == TierRange(low, high, owns_low, owns_high), text


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("2.0x – 2.5x", (2, 2.5)),
        ("0.50 to 1.00", (0.5, 1)),
        ("between 2,25 and 3", (2.25, 3)),
        ("Level II: < 35%", (-math.inf, 0.35)),
        ("3.00 > Total Debt/EBITDA ≥ 2.50", (2.5, 3)),
        ("4.0x+", (4, math.inf)),
        ("0.25 or greater\n0.50 or less", (0.25, 0.5)),
        ("2 or more and under 3", (2, 3)),
        ("2.5", None),
        ("2.50 to 1.00", None),
        ("not > 2.5", None),
        ("> 3 but < 2", None),
        ("< 2 or > 3", None),
        ("> 2 and > 3", None),
        ("< 3:2", None),
        ("< 2,250", None),
        ("< 2.5 until 2028", None),
        ("≥ BBB/Baa3", None),
    ],
)
def test_other_bounds_are_read_or_refused(text, expected):
    found = grid_bounds.parse(text)
    assert (found and found[:2]) == expected


@pytest.mark.parametrize(
    "expected",
    pl.read_csv(GRIDS.with_name("grids_expected.csv")).rows(named=True),
    ids=lambda x: x["grid"],
)
def test_the_styles_of_credit_agreements(expected):
    found = read_tape(
        tape(NAMED | {name: expected[name] for name in ("grid", "measure")}), grids=GRIDS
    )
    if expected["thresholds"] is None:
        assert found.problems.messages()[0].endswith(expected["note"].removeprefix("refused"))
        return
    assert not found.problems.invalid.any()
    for lists, column in (
        (found.loans.thresholds, "thresholds"),
        (found.loans.margins, "margins_bp"),
    ):
        assert lists.values.tolist() == [float(x) for x in expected[column].split("|")]


def test_who_owns_a_threshold_decides_todays_margin():
    own = LEVERED | {"current": "2.25", "thresholds": "1.5|2.25", "margins_bp": "110|135|160"}
    flat = [own | {"thresholds": None, "margins_bp": x} for x in ("135", "160", "165")]
    named = [NAMED | {"current": "2.25", "grid": x} for x in (" TIMES", "words")]
    book = psd.book.price(tape(*flat, named[0], own, named[1]), grids=GRIDS)
    assert book["fixed_rate_price"][3:].to_list() == approx(book["price"][:3], rel=1e-12)
    assert book["price"][3] == approx(book["price"][4], rel=1e-12)


def test_a_grid_of_ratings():
    levels = {
        "A-/A3 or better": "100 bp",
        "BBB+ to BBB": "125 bp",
        "Baa3": "150 bp",
        "below BBB-": "2%",
    }
    grids = pl.DataFrame({"grid": "rated", "bound": [*levels], "margin": [*levels.values()]})
    rated = {"measure": "rating", "current": "BBB", "covenant": None}
    own = rated | {"thresholds": "BBB+|BBB-|BB+", "margins_bp": "100|125|150|200"}
    with pytest.warns(UserWarning, match="illustrative"):
        found = read_tape(tape(NAMED | rated | {"grid": "rated"}, own), grids=grids)
    assert found.loans.thresholds.values[:3].tolist() == found.loans.thresholds.values[3:].tolist()
    assert ratings.name_of(grid_bounds.parse("below BBB-").high - 0.5) == "BB+"


@pytest.mark.parametrize(
    ("levels", "changes", "cause"),
    [
        ({"≥ 1 < 2": "1%", "≥ 2": "2%"}, {}, "no level covers 0.00 to 1.00"),
        ({"< 2": "2%", "2 - 3": "1%"}, {"measure": "coverage"}, "no level covers all from 3.00 up"),
        ({"< 2": "1%", "≤ 3": "2%"}, {}, "two levels cover all up to 2.00"),
        ({"< 2": "1%", "about 2": "2%"}, {}, "row 2, column bound: 'about 2' is not a bound"),
        ({"< 2": "1.75", "≥ 2": "2"}, {}, "or say its unit"),
        ({"≥ BBB": "1%", "< BBB": "2%"}, {}, "its bounds are ratings"),
        ({f"{k} - {k + 1}": "1%" for k in range(66)}, {}, "66 tiers, and the limit is 65"),
        ({"< 2": "1%", "≥ 2": "2%"}, {"grid": "h"}, "does not have it"),
        ({"< 2": "1%", "≥ 2": "2%"}, {"margins_bp": "100"}, "Keep one"),
    ],
)
def test_a_faulty_grid_makes_only_its_own_loans_invalid(levels, changes, cause):
    grids = pl.DataFrame({"grid": "g", "bound": [*levels], "margin": [*levels.values()]})
    first, second = read_tape(
        tape({}, NAMED | {"grid": "g"} | changes), grids=grids
    ).problems.messages()
    assert first is None
    assert second.startswith("row 2, column grid: ")
    assert cause in second


def test_doubtful_uses_of_a_grid_are_announced():
    with pytest.warns(UserWarning, match="'closed_top' stops at 2.75, short of a covenant"):
        read_tape(tape(NAMED | {"grid": "closed_top", "covenant": "3"}), grids=GRIDS)
    with pytest.warns(UserWarning, match="gets cheaper as the borrower gets worse"):
        read_tape(tape(NAMED | {"grid": "coverage"}), grids=GRIDS)
