import hashlib
import os
import shutil

import numpy as np
import polars as pl
import pytest
from playwright.sync_api import sync_playwright

import psdjax as psd
from psdjax.book.portfolio import run
from psdjax.book.portfolio.summary import digest
from psdjax.book.schema.outputs import CHANGES
from psdjax.report.drawing import text
from tests.book.quarters import CONTINUOUS, JUNE, explained, loans
from tests.helpers import approx, with_conflicting_rows

MARKUP = '<img src=x onerror="document.title=1"><script>document.title=1</script>{{ 7*7 }}'
QUIET = "gpu quic background-networking component-update sync"


def book(loans):
    return psd.book.synthetic_book(loans).with_columns(
        desk=pl.format("desk {}", pl.int_range(loans) % 70)
    )


@pytest.fixture(scope="module")
def browser():
    chromium = shutil.which("chromium") or shutil.which("google-chrome")
    if chromium is None and "CI" not in os.environ:
        pytest.skip("needs chromium on the PATH")
    with sync_playwright() as playwright:
        flags = ["--no-first-run", *(f"--disable-{x}" for x in QUIET.split())]
        yield playwright.chromium.launch(executable_path=chromium, args=flags)


def opened(browser, path, with_markup):
    """The page, once it is seen to fetch nothing, to run nothing and to fit a phone."""
    page, requests = browser.new_page(), []
    page.on("request", lambda request: requests.append(request.url))
    page.goto(path.as_uri())
    assert requests == [path.as_uri()]
    assert page.locator("img, script").count() == 0
    for section in with_markup.split():
        assert MARKUP[:40] in page.inner_text(f"#{section}")
    for width in (360, 1280):
        page.set_viewport_size({"width": width, "height": 800})
        assert page.evaluate("document.documentElement.scrollWidth") <= width
    return page


@pytest.mark.slow
@with_conflicting_rows
def test_a_browser_shows_the_page_wide_and_narrow_and_runs_none_of_its_text(browser, tmp_path):
    table = book(300)
    table[0, "loan_id"], table[0, "desk"], table[0, "face"] = MARKUP, MARKUP, 1e11
    table[0, "volatility"] = 2.0
    table[1, "loan_id"], table[1, "measure"] = "x" * 500 + "\u202e", MARKUP
    scenarios = pl.DataFrame({"scenario": [MARKUP, "up"], "cash_flow": [-0.2, 0.1]})
    path = tmp_path / "book.html"
    table = table.with_columns(borrower="desk", sector="desk", market_price=90.0).drop("drift")
    options = {"scenarios": scenarios, "match": "spread", "fill": {"drift": "2%"}}
    with pytest.warns(UserWarning, match="Assumed in 300"):
        found = psd.report.write(table, path, by="desk", **options)

    page = opened(browser, path, "risks scenarios groups failures borrowers industries positions")
    assert page.title() == "Loan book: valuation"
    assert f"{found.totals['market_value'].item() / 1e9:,.2f}" in page.inner_text("#totals")
    assert "51 others" in page.inner_text("#groups")
    assert "drift\t0.02\t299\t100.0%" in page.inner_text("#assumptions")
    assert all(page.locator(f"#{x} .track i").count() > 3 for x in ("oas", "marks", "ladder"))
    for width, side_by_side in ((1280, True), (360, False)):
        page.set_viewport_size({"width": width, "height": 800})
        left, right = (page.locator(x).bounding_box() for x in ("#par", "#sources"))
        assert (left["y"] == right["y"]) == side_by_side


@pytest.mark.slow
def test_the_bridge_goes_from_one_value_to_the_other(browser, tmp_path):
    before = book(300).with_columns(desk=pl.col("desk").replace("desk 20", MARKUP))
    before[20, "loan_id"], before[20, "face"] = MARKUP, 1e10
    after = before[10:].with_columns(pl.col("volatility") * 1.5, pl.col("maturity") - 0.25)
    after[0, "measure"] = MARKUP
    found = explained(before[:-5], after, by="desk")
    psd.report.save(found, tmp_path / "bridge.html")
    page = opened(browser, tmp_path / "bridge.html", "groups movers failures")
    assert f"{found.totals['value_after'].item() / 1e6:,.1f}" in page.inner_text("#totals")
    assert "50 others" in page.inner_text("#groups")
    first, *steps, last = (x.bounding_box() for x in page.locator("#bridge .track i").all())
    reached = first["x"] + first["width"]
    for name, bar in zip(CHANGES, steps, strict=True):
        start, end = sorted((bar["x"], bar["x"] + bar["width"]), reverse=found.totals[name][0] < 0)
        assert start == approx(reached, abs=1)
        reached = end
    assert last["x"] + last["width"] == approx(reached, abs=1)


@pytest.mark.slow
def test_one_loan_is_drawn(browser, command, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    loans({"loan_id": MARKUP, MARKUP: MARKUP}, CONTINUOUS).write_csv("tape.csv")
    for name, charts in ((MARKUP, 2), ("loan_2", 0)):
        result = command(["show", "tape.csv", name, "--valuation-date", JUNE, "--report", "a.html"])
        assert result.exit_code == 0
        assert ("2030-02-15  3.633" in result.stdout) == bool(charts)
        page = opened(browser, tmp_path / "a.html", "inputs" * bool(charts))
        assert (page.title(), page.locator("svg").count()) == (f"{text(name)}: one loan", charts)
        assert hashlib.sha256((tmp_path / "tape.csv").read_bytes()).hexdigest() in page.content()


def test_only_the_schedule_of_positions_grows_with_the_book(tmp_path):
    table = book(5000).with_columns(drift=pl.when(pl.int_range(5000) % 2 == 0).then("drift"))
    scenarios = pl.DataFrame({"scenario": [*map(str, range(30))], "drift": -0.01})
    psd.report.write(table, tmp_path / "book.html", by="loan_id", scenarios=scenarios)
    page, _, schedule = (tmp_path / "book.html").read_text("utf-8").partition('id="positions"')
    assert len(page.encode()) < 40_000
    assert "2,500 of 5,000 rows could not be priced" in page
    assert schedule.count("<tr") == 5002  # with its header and its total


def test_the_review_of_the_parts_is_that_of_the_rows(monkeypatch):
    monkeypatch.setattr(run, "rows_at_a_time", lambda: 64)
    tape = book(300).with_columns(borrower="desk", market_price=100.0)
    with pytest.warns(UserWarning, match="one borrower should share"):
        rows, review = psd.book.price(tape), digest(tape, review=True).review
    size = rows["face"] / 100
    cost = size * (rows["risk_free_price"] - rows["fixed_rate_price"])
    sources = [size * (rows["risk_free_price"] - 100), -cost, size * rows["grid_value"], 0 * size]
    assert review.sources.tolist() == approx([x.sum() for x in sources], rel=1e-12)
    assert review.by_price[:100].sum() == rows.filter(pl.col("price") < 100)["face"].sum()
    assert review.riskiest["row"].to_list() == (np.argsort(-cost.to_numpy())[:10] + 1).tolist()
    headroom = 1 - rows["current"] / rows["covenant"]
    assert review.nearest["headroom"].to_list() == approx(headroom.sort()[:10])
    found, by_desk = review.exposures, rows.group_by("desk").agg(pl.sum("clean_value"))
    assert dict(found.borrowers["name", "clean_value"].rows()) == pytest.approx(
        dict(by_desk.rows())
    )
    assert found.ladder["maturing"][4] == rows.filter(pl.col("maturity").ceil() == 5)["face"].sum()
    assert found.by_gap[:6].sum() == rows.filter(pl.col("price") > 100)["face"].sum()
