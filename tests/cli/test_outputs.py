"""A run's files appear together, or not at all."""

import signal
import sys
from pathlib import Path

import polars as pl
import pytest

import psdjax as psd
from psdjax.book.tables import writing
from psdjax.cli import app
from tests.helpers import python, tape


@pytest.fixture
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    tape({"sector": "x" * 40}).write_csv("tape.csv")
    Path("out.csv").write_text("earlier")
    return lambda: {path.name: path.read_bytes() for path in tmp_path.iterdir()}


@pytest.mark.parametrize("failing", ["totals.csv", "page.html"])
@pytest.mark.parametrize("stage", ["writing", "renaming"])
def test_no_output_changes_if_a_later_one_fails(folder, command, monkeypatch, failing, stage):
    before, beside, replace = folder(), writing._hidden_beside, Path.replace

    def refuse(path, target):
        if target.name == failing:
            raise PermissionError(13, "Permission denied")
        return replace(path, target)

    if stage == "renaming":
        monkeypatch.setattr(Path, "replace", refuse)
    else:
        gone = Path("gone", "partial")
        monkeypatch.setattr(
            writing, "_hidden_beside", lambda x: gone if x.name == failing else beside(x)
        )
    result = command("price tape.csv -o out.csv --totals totals.csv --report page.html")
    assert (result.exit_code, f"Cannot write {failing}" in result.stderr) == (2, True)
    assert folder() == before


@pytest.mark.slow
@pytest.mark.skipif(sys.platform == "win32", reason="has no such signals")
@pytest.mark.parametrize("name", ["SIGHUP", "SIGTERM"])
def test_a_signal_leaves_no_partial_file(folder, name):
    before = folder()
    result = python(
        "import os, signal, sys, psdjax.cli\n"
        f"signal.signal(signal.{name}, signal.SIG_DFL)\n"
        f"os.fsync = lambda _: signal.raise_signal(signal.{name})\n"
        "sys.argv = 'psdjax price tape.csv -o out.csv'.split(); psdjax.cli.main()"
    )
    assert (result.returncode, folder()) == (128 + getattr(signal, name), before)


def test_earlier_scenarios_do_not_survive_repricing():
    shocks = pl.DataFrame({"scenario": ["down", "up"], "cash_flow": [-0.05, 0.05]})
    with_own = tape({"pnl_booked": "7"})
    assert psd.book.price(with_own)["pnl_booked"].to_list() == ["7"]
    priced = psd.book.price(tape({}), scenarios=shocks)
    again = psd.book.price(priced, scenarios=shocks[:1])
    assert [x for x in again.columns if x.startswith("pnl_")] == ["pnl_down"]


@pytest.mark.parametrize("name", ["", *(x.callback.__name__ for x in app.registered_commands)])
def test_flags_take_no_value_in_the_help(command, name):
    shown = command(f"{name} --help").stdout
    assert "--help" in shown
    assert "bool" not in shown.lower()
