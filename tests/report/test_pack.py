"""What a valuation committee is handed: the schedules, in the workbook and on the page."""

import datetime
import html

import numpy as np
import openpyxl
import polars as pl
import pytest

import psdjax as psd
from psdjax.book.portfolio import positions, run
from tests.book.inputs.reading import quietly
from tests.book.quarters import CONTINUOUS, SEPTEMBER, explained, loans
from tests.helpers import approx

ROWS = [
    {"currency": "USD", "market_price": "99", "leverage": "3.5"},
    {"currency": "EUR", "face": "3e6", "cost": "2.95e6", "borrower": "=Birch & Co"},
    {"currency": "USD", "face": "2e6", "cost": "1.96e6", "leverage": "5.5"},
    {"currency": "USD", "lien": "2nd lien"},
    {"currency": "USD", "defaulted": "yes"},
    {"currency": "USD", "market_price": "100", "fair_value_level": "Level 2"},
    {"currency": "USD", "volatility": "high"},
]
CLOSED = {"closing_date": "2025-02-15", "oid": "2", "closing_leverage": "4.2", "cost": "980000"}
OPTIONS = {"valuation_date": SEPTEMBER, "fx": {"EUR": 1.2}, "currency": "USD", "match": "spread"}
OPTIONS |= {"carry": "origination", "ranges": {"spread": "50 bp"}}


def fund():
    named = ({"borrower": f"Synthetic {k}"} | row for k, row in enumerate(ROWS, 1))
    return loans(*(CONTINUOUS | CLOSED | row for row in named))


@pytest.fixture(scope="module")
def pack(tmp_path_factory):
    folder = tmp_path_factory.mktemp("pack")
    files = {"path": folder / "pack.html", "output": folder / "pack.xlsx"}
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(run, "rows_at_a_time", lambda: 2)  # so that the parts' sums must be merged
        summary = quietly(psd.report.write, fund(), title="Fund I & II", **files | OPTIONS)
    return folder, summary, quietly(psd.book.price, fund(), **OPTIONS)


def test_the_workbook_opens_on_a_schedule_that_prints_a_page_wide(pack):
    folder, summary, rows = pack
    book = openpyxl.load_workbook(folder / "pack.xlsx")
    sheet = book.active
    assert (book.sheetnames[0], sheet.title) == ("psdjax", "positions")
    assert [x.title for x in book if x.sheet_view.tabSelected] == ["positions"]
    assert sheet.sheet_properties.pageSetUpPr.fitToPage
    setup = sheet.page_setup
    assert (setup.orientation, setup.fitToWidth, setup.fitToHeight) == ("landscape", 1, 0)
    assert (sheet.print_title_rows, sheet.max_column) == ("$1:$1", 15)
    assert sheet.oddHeader.left.text.startswith("Fund I && II, as of 2026-09-30")

    columns = {head: cells for head, *cells in zip(*sheet.values, strict=True)}
    bases = ["mark", "closing", "closing", "closing", "recovery", "mark", "invalid", None]
    assert (columns["Basis"], columns["Flags"][2]) == (bases, "far apart")
    assert columns["Fair value, USD"][:6] == approx(rows["reporting_value"][:6])
    for name, heading in {
        "clean_value": "Fair value",
        "cost": "Cost",
        "low_value": "Low value",
    }.items():
        assert columns[f"{heading}, USD"][-1] == approx(summary.totals[name][0])
    assert (columns["Drawn"][-1], columns["Maturity"][0]) == (None, datetime.datetime(2030, 2, 15))
    assert (sheet["B3"].value, sheet["B3"].data_type) == ("=Birch & Co", "s")
    assert [row[0] for row in book["calibration"].values] == ["Loan", "loan_2", "loan_3", "loan_4"]
    assert quietly(psd.book.price, folder / "pack.xlsx", **OPTIONS)["price"].equals(rows["price"])


def test_the_unobservable_inputs_have_ranges_and_averages_weighted_by_value(pack):
    _, summary, rows = pack
    table = summary.unobservable_inputs
    classes = table.unique(["class", "technique"], maintain_order=True)
    assert classes["class", "technique", "positions"].rows() == [
        ("first lien", "calibrated to a mark", 1),
        ("first lien", "discounted cash flow", 2),
        ("first lien", "recovery", 1),
        ("second lien", "discounted cash flow", 1),
    ]
    assert classes["fair_value"].sum() == approx(rows["reporting_value"][:5].sum())
    modelled = table.filter(pl.col("class") == "first lien", technique="discounted cash flow")
    for name in ("discount_margin_bp", "oas_bp", "leverage"):
        figures, weights = rows[name][1:3].to_numpy(), rows["reporting_value"][1:3].to_numpy()
        expected = [figures.min(), figures.max(), np.average(figures, weights=weights)]
        assert modelled.filter(input=name)["low", "high", "weighted_average"].row(0) == approx(
            expected
        )
    assert table.filter(technique="recovery")["input", "low"].rows() == [("recovery", 0.6)]


def test_the_page_has_its_title_its_schedules_and_a_borrower_beside_each_id(pack):
    folder, summary, rows = pack
    page = (folder / "pack.html").read_text("utf-8")
    assert "<title>Fund I &amp; II: valuation</title>" in page

    def section(name):
        return html.unescape(page.partition(f'<section id="{name}"')[2].partition("</section>")[0])

    for name in ("risks", "covenants", "positions", "calibration"):
        assert "loan_2" in section(name)
        assert "=Birch & Co" in section(name)
    assert "Synthetic 7" in section("failures")
    assert f"{summary.totals['clean_value'][0]:,.0f}" in section("positions")
    widening = -10 * (rows["cs01"] * rows["face"] * rows["fx_rate"]).sum() / 100
    shown = section("moves").partition("Spreads widen by 10 bp")[2].partition("</tr>")[0]
    assert f"−{-widening / 1e3:.1f}<" in shown


def test_a_page_lists_the_largest_positions_of_a_long_book_and_gives_no_false_total(
    tmp_path, monkeypatch
):
    monkeypatch.setattr(positions, "MOST_ON_A_PAGE", 2)
    quietly(psd.report.write, fund(), tmp_path / "pack.html", **OPTIONS)
    listed = (tmp_path / "pack.html").read_text("utf-8").partition('<section id="positions"')[2]
    assert "the largest 2 of 7" in listed
    assert [x for x in ("loan_1", "loan_2", "loan_3", "Total") if x in listed] == [
        "loan_2",
        "loan_3",
    ]


def test_the_page_of_a_change_has_its_title_the_part_for_rates_and_the_gain(tmp_path):
    options = {"fx": {"EUR": 1.2}, "before_fx": {"EUR": 1.1}, "currency": "USD"}
    psd.report.save(explained(fund()[:4], fund()[:4], **options), tmp_path / "a.html", title="Q3")
    page = (tmp_path / "a.html").read_text("utf-8")
    for words in ("<title>Q3: change", "<th>FX</th>", "Unrealised gain", "converted to USD"):
        assert words in page


def test_a_column_that_some_loan_lacks_has_no_total(tmp_path):
    tape = fund()[:2].with_columns(cost=pl.Series([None, "2.95e6"]))
    quietly(psd.book.summarise, tape, tmp_path / "a.xlsx", **OPTIONS)
    header, *_, total = openpyxl.load_workbook(tmp_path / "a.xlsx").active.values
    totals = dict(zip(header, total, strict=True))
    assert (totals["Cost, USD"], totals["Unrealised gain, USD"]) == (None, None)
    assert totals["Low value, USD"] < totals["Fair value, USD"]
