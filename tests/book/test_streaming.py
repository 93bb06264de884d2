import os
import warnings

import polars as pl
import pytest
from polars.testing import assert_frame_equal

import psdjax as psd
from psdjax.book.execution import streaming
from psdjax.book.portfolio import run

SCENARIOS = pl.DataFrame(
    {"scenario": ["down", "odd"], "kind": [None, "1"], "cash_flow": [-0.2, 0.1]}
)


@pytest.fixture
def path(tmp_path, monkeypatch):
    """A tape that is streamed in four parts, with a fault in the last."""
    monkeypatch.setattr(streaming, "MOST_READ_WHOLE", 100)
    monkeypatch.setattr(streaming, "_HEAD", 10)
    monkeypatch.setattr(run, "rows_at_a_time", lambda: 300)
    table = psd.book.synthetic_book(1000).with_columns(kind=pl.int_range(1000) % 3)
    table[990, "volatility"] = -1
    table.write_parquet(tmp_path / "tape.parquet", row_group_size=256)
    return tmp_path / "tape.parquet"


@pytest.mark.parametrize("ending", ["parquet", "csv"])
def test_a_streamed_book_is_the_whole_one(path, ending):
    out, whole, seen = path.with_name(f"out.{ending}"), path.with_name(f"whole.{ending}"), []
    found = psd.book.summarise(
        path, out, by="kind", scenarios=SCENARIOS, progress=lambda *x: seen.append(x)
    )
    rows = psd.book.price(path, greeks=True, scenarios=SCENARIOS)
    psd.book.write(rows, whole)
    read = pl.read_parquet if ending == "parquet" else pl.read_csv
    assert read(out).equals(read(whole))
    assert rows["message"][990].startswith("row 991, column volatility")
    at_once = psd.book.summarise(pl.read_parquet(path), by="kind", scenarios=SCENARIOS)
    for name in ("totals", "groups", "scenarios", "failures"):
        assert_frame_equal(getattr(found, name), getattr(at_once, name), rel_tol=1e-12)
    assert (seen[0], seen[-1], sorted(seen) == seen) == ((0, 1000), (1000, 1000), True)


def test_parts_are_read_alike_and_their_warnings_add_up(path):
    table = pl.read_parquet(path).with_columns(
        pl.col("drift").cast(pl.String), maturity=pl.lit("03/04/2031")
    )
    table[999, "maturity"], table[500, "drift"] = "13/04/2031", "x"
    table[999, "loan_id"], table[[1, 900], "face"] = "synthetic_1", None
    table.write_parquet(path)
    out = path.with_name("out.parquet")
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        psd.book.summarise(path, out, valuation_date="2026-12-20")
    assert [str(x.message) for x in caught] == [
        "The loan id 'synthetic_1' is repeated. Every row is priced.",
        "Column face is empty in 2 of the rows; 100 is used.",
    ]
    found = pl.read_parquet(out)
    assert (found["maturity"][0], found["drift"].equals(table["drift"])) == ("2031-04-03", True)


def interrupt(path):
    raise KeyboardInterrupt


def replace_the_tape(path):
    os.utime(path, ns=(0, 0))


@pytest.mark.parametrize("ending", ["parquet", "csv"])
@pytest.mark.parametrize(
    ("event", "error"), [(interrupt, KeyboardInterrupt), (replace_the_tape, psd.book.TapeError)]
)
def test_a_run_that_stops_leaves_the_earlier_output_and_nothing_else(path, ending, event, error):
    out = path.with_name(f"out.{ending}")
    out.write_text("earlier")

    def progress(done, _):
        assert out.read_text() == "earlier"
        if done > 500:
            assert len([*path.parent.glob(".*.partial")]) == 1
            event(path)

    with pytest.raises(error):
        psd.book.summarise(path, out, progress=progress)
    assert ({*path.parent.iterdir()}, out.read_text()) == ({path, out}, "earlier")


@pytest.mark.parametrize("ending", ["parquet", "csv"])
def test_a_file_that_cannot_grow(path, ending):
    resource, out = pytest.importorskip("resource"), path.with_name(f"out.{ending}")
    psd.book.summarise(path, out)
    earlier, limits = out.read_bytes(), resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (len(earlier) // 2, limits[1]))
    try:
        with pytest.raises(psd.book.TapeError, match=r"Cannot write .*out.*too large"):
            psd.book.summarise(path, out)
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)
    assert ({*path.parent.iterdir()}, out.read_bytes()) == ({path, out}, earlier)
