import io
import os
import sys
from pathlib import Path

import polars as pl
import pytest
from typer.testing import CliRunner

from psdjax.cli import _console, app
from tests.helpers import ROOT, python, tape


@pytest.fixture
def run(tmp_path, monkeypatch, command):
    monkeypatch.chdir(tmp_path)
    tape({}, {"loan_id": "[red]\x1b[2J"}).write_csv("good.csv")
    tape({}, {"volatility": "-1"}).write_csv("mixed.csv")
    tape({"volatility": "-1"}).write_csv("bad.csv")
    tape({}).drop("drift").write_csv("short.csv")
    tape({}).clear().write_csv("none.csv")
    return command


@pytest.mark.slow
def test_the_table_and_totals(run):
    result = run("price good.csv --greeks --implied")
    assert (result.exit_code, result.stderr) == (0, "")
    for shown in ("95.7303", "-27,256.927", "11.869%", "191,460,641.52", r"[red]\x1b[2J"):
        assert shown in result.stdout


def test_some_rows_invalid(run):
    result = run("price mixed.csv -o out.csv")
    assert result.exit_code == 1
    assert "row 2, column volatility" in result.stderr
    assert pl.read_csv("out.csv")["status"].to_list() == ["ok", "invalid"]


@pytest.mark.parametrize(
    ("line", "cause"),
    [
        ("bad.csv -o out.csv", "no valid rows"),
        ("none.csv -o out.csv", "has no rows"),
        ("short.csv -o out.csv", "Missing column: drift"),
        ("absent.csv -o out.csv", "No such file"),
        (". -o out.csv", "Cannot read"),
        ("good.csv -o out.txt", "must end in"),
        ("good.csv -o nowhere/out.csv", "no folder"),
        ("good.csv -o ./good.csv", "it is the input"),
        ("good.csv -o link.csv", "it is the input"),
        ("good.csv -o out.csv --totals ./out.csv", "same name"),
        ("good.csv -o out.csv --report out.pdf", "must end in .html"),
        ("good.csv -o out.csv --by sector", "no column 'sector'"),
        ("good.csv -o out.csv --scenarios mixed.csv", "table of scenarios"),
        ("good.csv -o out.csv --scheduler nonsense://x", "Cannot use the scheduler"),
    ],
)
def test_nothing_usable_and_nothing_written(run, tmp_path, line, cause):
    os.link("good.csv", "link.csv")
    before = {path: path.read_bytes() for path in tmp_path.iterdir()}
    result = run(f"price {line}")
    assert result.exit_code == 2
    assert cause in result.stderr
    assert {path: path.read_bytes() for path in tmp_path.iterdir()} == before


def test_a_crash_is_not_taken_for_invalid_rows(tmp_path):
    result = python(
        "import sys, psdjax.book, psdjax.cli\n"
        "psdjax.book.paper_loan = lambda: 1 / 0\n"
        "sys.argv = ['psdjax', 'example']; psdjax.cli.main()",
        cwd=tmp_path,
    )
    assert (result.returncode, "ZeroDivisionError" in result.stderr) == (3, True)


def test_examples_price_alike_through_csv_and_parquet(run):
    assert run("example a --loans 60").exit_code == 0
    assert run("example a --loans 60 --format parquet").exit_code == 0
    assert run("price a/synthetic_book.csv -o out.parquet").exit_code == 0
    assert run("price a/synthetic_book.parquet -o out.csv").exit_code == 0
    assert pl.read_csv("out.csv")["price"].equals(pl.read_parquet("out.parquet")["price"])
    assert "The first 50 of 60 rows" in run("price out.csv").stdout
    assert "95.7303" in run("price a/paper_loan.csv").stdout
    assert run("example a").exit_code == 2
    assert run("example a --force").exit_code == 0


@pytest.mark.parametrize(
    ("terminal", "patience", "shown"), [(True, -1, True), (True, 1e9, False), (False, -1, False)]
)
def test_a_progress_bar_needs_a_terminal_and_a_long_run(monkeypatch, terminal, patience, shown):
    screen = io.StringIO()
    screen.isatty = lambda: terminal
    monkeypatch.setenv("TERM", "xterm")
    monkeypatch.setattr(sys, "stderr", screen)
    monkeypatch.setattr(_console, "_PATIENCE", patience)
    with _console.progress_bar("Pricing") as report:
        report(1, 2)
    assert ("Pricing" in screen.getvalue()) == shown


def test_check_shows_columns_grids_and_every_problem(run):
    bad = [{"Vol": "25"}] * 30
    tape({"Vol": "25%", "grid": "times", "thresholds": None, "margins_bp": None}, *bad).write_csv(
        "t.csv"
    )
    grids = ROOT / "tests/data/grids.csv"
    result = run(["check", "t.csv", "--map", "volatility=Vol", "--grids", str(grids)])
    shown = " ".join(result.stdout.split())
    assert result.exit_code == 1
    for part in (
        "Vol volatility 25% 0.25",
        "volatility (passes through)",
        "> 1.50 and <= 2.25 135",
    ):
        assert part in shown
    assert shown.count("write 25% as 0.25") == 30
    assert [run(f"check {name}.csv").exit_code for name in ("good", "bad", "short")] == [0, 2, 2]


def test_the_options_for_reading_reach_the_reader(run):
    dated = {"maturity": "03/04/2032", "tests_per_year": "quarterly"}
    tape(dated).drop("rate").write_csv("t.csv")
    flags = ["--valuation-date", "2026-12-20", "--curve", str(ROOT / "examples/curve.csv")]
    assert run(["check", "t.csv", *flags]).exit_code == 2
    assert "2032-04-03" in run(["check", "t.csv", *flags, "--date-order", "dmy"]).stdout
    assert "has a decimal point" in run("price good.csv --decimal comma").stderr


@pytest.mark.slow
def test_standard_input_and_output(run):
    text = tape({"loan_id": "007"}).write_csv(separator="\t")
    result = CliRunner().invoke(app, "price - -o - --details", input=text, catch_exceptions=False)
    (row,) = pl.read_csv(result.stdout_bytes, infer_schema=False).rows(named=True)
    assert (result.exit_code, row["loan_id"], row["clean_price"][:7]) == (0, "007", "95.7303")


@pytest.mark.slow
def test_calibrate_writes_a_tape_that_price_reads(run):
    rows = [{"market_price": "97", "sector": "[b]"}] * 2 + [{"market_price": "x", "sector": "a"}]
    tape(*rows).write_csv("market.csv")
    result = run("calibrate market.csv --fit volatility:sector -o fit.csv --parameters found.csv")
    assert result.exit_code == 1
    assert "loan_3" in result.stderr
    assert "[b]" in result.stdout
    assert pl.read_csv("found.csv")["loans"].to_list() == [2]
    run("price fit.csv -o out.csv")
    assert pl.read_csv("out.csv")["price"].to_list() == [pytest.approx(97)] * 2 + [None]
    for wrong in ("--bounds volatility=5", "-o market.csv", "--fit beta"):
        assert run(f"calibrate market.csv {wrong}").exit_code == 2


def test_scenarios_totals_and_a_report(run):
    book, scenarios = (str(ROOT / f"examples/{name}.csv") for name in ("book", "scenarios"))
    flags = ["--scenarios", scenarios, "--by", "Sector", "--totals", "t.csv", "--report", "r.html"]
    result = run(["price", book, *flags])
    assert (result.exit_code, result.stderr) == (0, "")
    for shown in ("pnl_rates up", "-56,608,608.86", "-21.77%", "-18,835,054", "Wrote r.html"):
        assert shown in result.stdout
    assert pl.read_csv("t.csv")["Sector"].to_list() == ["energy", "health", "industrials", "retail"]
    assert "recession" in Path("r.html").read_text(encoding="utf-8")


@pytest.mark.slow
def test_losses(run):
    result = run("losses mixed.csv --correlation 0.2 --paths 2000 -o parts.csv")
    assert (result.exit_code, "row 2" in result.stderr) == (1, True)
    shortfall, missing = pl.read_csv("parts.csv")["expected_shortfall"]
    assert (f"{shortfall:,.2f}" in result.stdout, missing) == (True, None)
    assert run("losses good.csv --correlation 20").exit_code == 2


@pytest.mark.slow
def test_study_and_probit_show_and_write_their_tables(run):
    result = run("study mixed.csv -o tables")
    assert (result.exit_code, "Table 18" in result.stdout) == (1, True)
    assert pl.read_csv("tables/prices.csv")["mean"][0] == pytest.approx(95.7303, abs=1e-4)
    deals = {"Firm": range(40), "PSD": ["yes", "no"] * 20, "Rating change": [1, 0, -1, -2, 1] * 8}
    pl.DataFrame(deals).write_csv("panel.csv")
    assert "downgrade" in run("probit panel.csv -o tables").stdout
    assert pl.read_csv("tables/effects.csv")["effect"].abs().max() < 1e-6
