"""The change in value between two tapes."""

import warnings

import numpy as np
import polars as pl
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import psdjax as psd
from psdjax.book import TapeError
from psdjax.book.schema.outputs import CHANGES
from tests.book.quarters import CONTINUOUS, DATES, JUNE, SEPTEMBER, explained, loans
from tests.helpers import ROOT, approx, assert_close, with_conflicting_rows

pytestmark = [pytest.mark.slow, with_conflicting_rows]

EDITS = {
    "balance": [{"face": "900000"}],
    "rates": [{"rate": "0.035"}, {"base_rate": "0.045"}],
    "credit": [
        {"leverage": "5.1"},
        {"leverage": "5.1", "current_margin_bp": "500"},
        {"volatility": "0.3"},
        {"drift": "0"},
        {"hazard": "0.03"},
        {"default_level": "6.5"},
        {"recovery": "0.5"},
        {"defaulted": "yes"},
    ],
    "spread": [{"liquidity_spread": "0.04"}],
    "terms": [
        {"margins_bp": "400|425|450"},
        {"covenant": "7"},
        {"covenant": None, "waiver_probability": None},
        {"maturity": "2031-02-15"},
        {"call_price": "102"},
        {"amortisation": "0.05"},
        {"thresholds": None, "margins_bp": "600"},
        {"tests_per_year": "2"},
    ],
}


def moved(row):
    return [name for name in CHANGES if row[name]]


def values(tape, date, **options):
    return psd.book.price(tape, valuation_date=date, **options)["market_value"].to_numpy()


def test_an_input_moves_its_own_part_and_no_other():
    edits = [{}, *(x for some in EDITS.values() for x in some)]
    before, after = loans(*[{}] * len(edits)), loans(*edits)
    found = explained(before, after, before_date=SEPTEMBER).loans
    expected = [[], *([name] for name, some in EDITS.items() for _ in some)]
    assert [moved(x) for x in found.rows(named=True)] == expected
    assert_close(found["value_before"], values(before, SEPTEMBER), 1e-10)
    assert_close(found["value_after"], values(after, SEPTEMBER), 1e-10)
    assert not found["interest_received"].sum()


def test_each_part_is_the_difference_of_two_prices_in_the_stated_order():
    rolled = {"covenant": "6|6|5.75|5.75|5.5|5.25", "call_price": "102|101|101|101|101|100"}
    steps = [EDITS["balance"][0], rolled, *(EDITS[name][0] for name in CHANGES[4:])]
    stages = loans(*({k: x for step in steps[:n] for k, x in step.items()} for n in range(7)))
    prices = np.append(values(stages[:2], JUNE), values(stages[2:], SEPTEMBER))
    found = explained(stages[0], stages[-1].with_columns(loan_id=pl.lit("loan_1"))).loans
    assert [*found[CHANGES[2:]].row(0)] == approx(np.diff(prices), abs=1e-5)
    assert found["interest_received"].item() == approx(1e6 * 0.0875 * 92 / 360)


def test_a_contract_that_has_only_aged_changes_nothing_but_time():
    lists = {"amortisation": "0.1|0.09|0.18", "covenant": "6|5.5", "call_price": "NC|101"}
    years = {"maturity": "3.5", "covenant": "6", "call_price": "100"}
    both = [
        ({}, {}),
        (lists, {"amortisation": "0.1|0.2", "covenant": "5.5", "call_price": "101"}),
        ({"certificate_date": "2026-05-15"},) * 2,
        (years, years | {"maturity": "3.25"}),
        (CONTINUOUS, CONTINUOUS),
    ]
    before, after = (loans(*x) for x in zip(*both, strict=True))
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".*about as many entries as years")
        found = explained(before, after).loans
        assert_close(found["value_after"], values(after, SEPTEMBER), 1e-10)
    assert [moved(x) for x in found.rows(named=True)] == [["time"]] * len(both)
    assert found["interest_received"][-1] == approx(1e6 * 0.0875 * 92 / 365)
    with pytest.warns(UserWarning, match="maturity in years did not fall"):
        assert moved(explained(before[3], before[3]).loans.row(0, named=True)) == []


edits = st.lists(st.sampled_from([x for some in EDITS.values() for x in some]), max_size=4)
tapes = st.lists(edits, min_size=3, max_size=3).map(
    lambda rows: loans({}, *({k: x for edit in row for k, x in edit.items()} for row in rows))
)


@settings(max_examples=20)
@given(tapes, tapes)
def test_the_parts_add_up_to_the_change_in_price_whatever_changes(before, after):
    found = explained(before, after).loans
    assert (found["status"] == "ok").to_list() == (
        ~np.isnan(values(before, JUNE) + values(after, SEPTEMBER))
    ).tolist()
    ok = found["status"].to_numpy() == "ok"
    change = values(after, SEPTEMBER) - values(before, JUNE)
    assert_close(found[CHANGES].to_numpy().sum(1)[ok], change[ok], atol=1e-4)
    assert_close(found[CHANGES].to_numpy().sum(1)[ok], found["change"].to_numpy()[ok], atol=1e-9)


@pytest.mark.filterwarnings("ignore:.*illustrative default probabilities")
def test_a_downgrade_is_credit_and_so_is_a_continuous_loans_default_level():
    rated = psd.book.paper_loan().with_columns(
        measure=pl.lit("rating"),
        current=pl.lit("BB"),
        covenant=pl.lit("CCC"),
        thresholds=pl.lit("BB-"),
        margins_bp=pl.lit("200|300"),
    )
    lite = loans(CONTINUOUS | {"covenant": None})
    for before, after in (
        (rated, rated.with_columns(current=pl.lit("B"), volatility=0.3)),
        (lite, lite.with_columns(default_level=pl.lit("8"))),
    ):
        found = explained(before, after, before_date=SEPTEMBER).loans.row(0, named=True)
        assert moved(found) == ["credit"]
        assert found["value_after"] == approx(values(after, SEPTEMBER)[0], rel=1e-12)


def test_curves_with_other_tenors_move_rates_alone():
    tape = loans({}).drop("rate")
    then = pl.DataFrame({"tenor": ["6M", "2Y", "10Y"], "zero_rate": [0.04, 0.03, 0.045]})
    now = pl.DataFrame({"tenor": ["1Y", "3Y"], "zero_rate": [0.03, 0.04], "index_rate": 0.036})
    with pytest.warns(UserWarning, match="after the curve's last tenor"):
        found = explained(tape, tape, before_curve=then, curve=now).loans.row(0, named=True)
    with pytest.warns(UserWarning, match="after the curve's last tenor"):
        last = values(tape, SEPTEMBER, curve=now)[0]
    prices = [values(tape, x, curve=then)[0] for x in (JUNE, SEPTEMBER)]
    assert moved(found) == ["time", "rates"]
    assert [found["time"], found["rates"]] == approx(np.diff([*prices, last]), abs=1e-5)
    with pytest.warns(UserWarning, match="One curve serves both dates"):
        assert explained(tape, tape, curve=then).loans["rates"].item() == 0


def test_new_exited_and_faulty_rows():
    twice, euros = {"loan_id": "twice"}, {"currency": "EUR"}
    before = loans({}, {}, {}, twice, twice, {"currency": "USD"}, {"loan_id": "gone"})
    after = loans(
        {}, {"drift": "fast"}, {"loan_id": "came"}, twice, {"loan_id": "x"} | euros, euros
    )
    found = explained(before, after, by="lien")
    rows = found.loans
    assert rows.select("row_before", "row_after").rows() == [
        *[(1, 1), (2, 2), (None, 3), (None, 4), (None, 5), (6, 6)],
        *[(3, None), (4, None), (5, None), (7, None)],
    ]
    faults = rows.filter(status="invalid")
    causes = "later tape, row 2, column drift", "repeated", "USD to EUR", "repeated", "repeated"
    assert all(cause in said for cause, said in zip(causes, faults["message"], strict=True))
    assert faults[CHANGES].null_count().row(0) == (5,) * len(CHANGES)
    assert [moved(x) for x in rows[[2, 6]].rows(named=True)] == [["new"], ["exited"]]
    whole = found.totals.select(pl.col("value_before") + pl.col("left_out_before")).sum().item()
    assert whole == approx(values(before.drop("loan_id"), JUNE).sum())
    assert found.groups.columns[:2] == ["lien", "loans"]


def test_money_is_not_added_across_currencies():
    tape = loans({"currency": "USD"}, {"currency": "EUR"}, {"currency": "EUR"})
    assert explained(tape, tape).totals.select("currency", "loans").rows() == [
        ("EUR", 2),
        ("USD", 1),
    ]


def test_a_schedule_with_no_ids_is_paired_by_borrower_lien_and_maturity():
    before = loans({}, {"lien": "second lien"}, *[{"borrower": "Synthetic Two"}] * 2).drop(
        "loan_id"
    )
    found = explained(before, before[:3].reverse()).loans
    assert found.select("row_before", "row_after", "status").rows() == [
        *[(None, 1, "invalid"), (2, 2, "ok"), (1, 3, "ok")],
        *[(3, None, "invalid"), (4, None, "invalid")],
    ]


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"before_date": "2026-12-31"}, "is after the later's"),
        ({"before_date": "June"}, "For the earlier tape: The valuation date"),
        ({"before_curve": ROOT / "examples/curve.csv"}, "needs --curve"),
        ({"by": "desk"}, "Neither tape has a column 'desk'"),
    ],
)
def test_what_cannot_be_explained(options, cause):
    with pytest.raises(TapeError, match=cause):
        explained(loans({}), loans({}), **options)


def test_a_spread_is_matched_once_and_then_carried_on(command, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    june, september = (
        loans({"market_price": "98"}, {"market_price": "97"}),
        loans({}, {"market_price": "96"}),
    )
    june.write_csv("june.csv")
    september.write_csv("september.csv")
    dates = f"--before-date {JUNE} --valuation-date {SEPTEMBER}"
    carry = "--match spread --carry june.xlsx --spread-shift 25bp"
    for line in (
        f"price june.csv --valuation-date {JUNE} --match spread -o june.xlsx",
        f"price september.csv --valuation-date {SEPTEMBER} {carry} -o september.parquet",
        f"explain june.csv september.csv {dates} {carry} -o change.csv",
    ):
        result = command(line)
        assert (result.exit_code, result.stderr) == (0, "")
    then = psd.book.price(june, valuation_date=JUNE, match="spread")
    now, change = pl.read_parquet("september.parquet"), pl.read_csv("change.csv")
    assert now["oas_bp"][0] == approx(then["oas_bp"][0] + 25)
    assert now["match_status"].to_list() == ["carried", "ok"]
    by_hand = loans({"liquidity_spread": f"{now['oas_bp'][0]} bp"})
    assert now["market_value"][0] == approx(values(by_hand, SEPTEMBER)[0], rel=1e-10)
    assert_close(change["value_before"], then["market_value"], 1e-10)
    assert_close(change["value_after"], now["market_value"], 1e-10)
    assert [moved(x) for x in change.rows(named=True)] == [["time", "spread"]] * 2
    december = psd.book.price(now.drop("market_price"), valuation_date=SEPTEMBER, carry=now)
    assert_close(december["market_value"], now["market_value"], 1e-10)
    assert not [x for x in december.columns if x.endswith("_input")]


def test_it_compiles_no_more_than_price_does(compilations):
    """With 40 thresholds, which no other test has."""
    grid = {
        "thresholds": "|".join(f"{1 + k / 10:g}" for k in range(40)),
        "margins_bp": "|".join(["400"] * 41),
    }
    before = loans(CONTINUOUS | grid, CONTINUOUS | grid)
    after = before.with_columns(rate=pl.lit("0.03"), leverage=pl.lit("5"), covenant=pl.lit("7"))
    psd.book.price(after, valuation_date=SEPTEMBER)
    for_price = len(compilations)
    explained(before, after)
    assert 0 < len(compilations) - for_price <= for_price


def test_the_shipped_quarters_are_the_generators():
    for name, tape in zip(("june", "september"), psd.book.synthetic_quarters(), strict=True):
        assert (ROOT / f"examples/{name}.csv").read_text("utf-8") == tape.write_csv()


def test_a_published_schedule_against_itself():
    options = {"assumptions": "typical", "fill": {"rate": "3.5%"}, "before_fill": {"rate": "3.7%"}}
    tape = ROOT / "examples/schedule.csv"
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        found = psd.book.explain(tape, tape, **DATES, **options).loans.filter(status="ok")
    assert found.height > 10
    assert found["rates"].abs().max() > 0
    assert not found["new", "exited", "balance", "credit", "spread", "terms"].to_numpy().any()
