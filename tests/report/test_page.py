import os
import shutil

import numpy as np
import polars as pl
import pytest
from playwright.sync_api import sync_playwright

import psdjax as psd
from psdjax.book.portfolio import run
from psdjax.book.portfolio.summary import digest
from tests.helpers import approx

MARKUP = '<img src=x onerror="document.title=1"><script>document.title=1</script>{{ 7*7 }}'
QUIET = "gpu quic background-networking component-update sync"


def book(loans):
    return psd.book.synthetic_book(loans).with_columns(
        desk=pl.format("desk {}", pl.int_range(loans) % 70)
    )


@pytest.mark.slow
def test_a_browser_shows_the_page_wide_and_narrow_and_runs_none_of_its_text(tmp_path):
    chromium = shutil.which("chromium") or shutil.which("google-chrome")
    if chromium is None and "CI" not in os.environ:
        pytest.skip("needs chromium on the PATH")
    table = book(300)
    table[0, "loan_id"], table[0, "desk"], table[0, "face"] = MARKUP, MARKUP, 1e11
    table[0, "volatility"] = 2.0
    table[1, "loan_id"], table[1, "measure"] = "x" * 500 + "\u202e", MARKUP
    scenarios = pl.DataFrame({"scenario": [MARKUP, "up"], "cash_flow": [-0.2, 0.1]})
    path = tmp_path / "book.html"
    found = psd.report.write(table, path, by="desk", scenarios=scenarios)

    with sync_playwright() as playwright:
        flags = ["--no-first-run", *(f"--disable-{x}" for x in QUIET.split())]
        page, requests = (
            playwright.chromium.launch(executable_path=chromium, args=flags).new_page(),
            [],
        )
        page.on("request", lambda request: requests.append(request.url))
        page.goto(path.as_uri())
        assert (requests, page.title()) == ([path.as_uri()], "Loan book: valuation")
        assert page.locator("img, script").count() == 0
        assert f"{found.totals['market_value'].item() / 1e9:,.2f}" in page.inner_text("#totals")
        for section in ("risks", "scenarios", "groups", "failures"):
            assert MARKUP[:40] in page.inner_text(f"#{section}")
        assert "51 others" in page.inner_text("#groups")
        for width, side_by_side in ((1280, True), (360, False)):
            page.set_viewport_size({"width": width, "height": 800})
            assert page.evaluate("document.documentElement.scrollWidth") <= width
            left, right = (page.locator(x).bounding_box() for x in ("#risks", "#covenants"))
            assert (left["y"] == right["y"]) == side_by_side


def test_the_page_does_not_grow_with_the_book(tmp_path):
    table = book(5000).with_columns(drift=pl.when(pl.int_range(5000) % 2 == 0).then("drift"))
    scenarios = pl.DataFrame({"scenario": [*map(str, range(30))], "drift": -0.01})
    psd.report.write(table, tmp_path / "book.html", by="loan_id", scenarios=scenarios)
    assert (tmp_path / "book.html").stat().st_size < 40_000
    assert "2,500 of 5,000 rows could not be priced" in (tmp_path / "book.html").read_text("utf-8")


def test_the_review_of_the_parts_is_that_of_the_rows(monkeypatch):
    monkeypatch.setattr(run, "rows_at_a_time", lambda: 64)
    rows, review = psd.book.price(book(300)), digest(book(300), review=True).review
    size = rows["face"] / 100
    cost = size * (rows["risk_free_price"] - rows["fixed_rate_price"])
    sources = [size * (rows["risk_free_price"] - 100), -cost, size * rows["grid_value"], 0 * size]
    assert review.sources.tolist() == approx([x.sum() for x in sources], rel=1e-12)
    assert review.by_price[:100].sum() == rows.filter(pl.col("price") < 100)["face"].sum()
    assert review.riskiest["row"].to_list() == (np.argsort(-cost.to_numpy())[:10] + 1).tolist()
    headroom = 1 - rows["current"] / rows["covenant"]
    assert review.nearest["headroom"].to_list() == approx(headroom.sort()[:10])
