"""Compiled code is kept between runs, so these tests start new processes."""

import json
import os
import shutil
import sys
import types
from unittest import mock

import pytest

from psdjax.cli import _cache
from psdjax.numerics.runtime import cache_folder
from tests.helpers import ROOT, python, tape

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="moves the cache by XDG_CACHE_HOME")

# Every command that compiles, and every option that changes what it compiles.
COMMANDS = [
    "price tape.csv",
    "price tape.csv --greeks --implied --details --scenarios shocks.csv --report out.html",
    "price tape.csv --precision float32 --by loan_id --totals totals.csv",
    "price tape.csv --match spread",
    "price tape.csv --match volatility",
    "price tape.csv --match current",
    "price dated.csv --valuation-date 2026-12-20 --curve curve.csv --greeks --implied",
    "price dated.csv --valuation-date 2026-12-20 --curve curve.csv --cash-flows flows.csv",
    "explain tape.csv tape.csv --before-date 2026-12-20 --valuation-date 2026-12-20",
    "show tape.csv loan_1 --risk-premium 0.03",
    "losses tape.csv --correlation 0.2 --paths 2000",
    "calibrate tape.csv",
    "study tape.csv",
    "replicate mjos",
]
RUN = """
import json, sys
from typer.testing import CliRunner
from psdjax.cli import app
results = [CliRunner().invoke(app, line, catch_exceptions=False) for line in {}]
json.dump([(x.exit_code, x.stdout, x.stderr) for x in results], sys.stdout)
"""


def run(folder, commands=("price tape.csv",), first=""):
    """Each command's exit status, output and messages, from one new process."""
    tape({"market_price": "95"}, {"market_price": "94"}).write_csv(folder / "tape.csv")
    environment = {k: v for k, v in os.environ.items() if "CACHE" not in k or "PYTHON" in k}
    environment["XDG_CACHE_HOME"] = str(folder / "cache")
    result = python(first + RUN.format(list(commands)), cwd=folder, env=environment)
    assert (result.returncode, result.stderr) == (0, "")
    return json.loads(result.stdout)


def entries(folder, ending=""):
    return {x: x.stat().st_mtime_ns for x in sorted(folder.glob(f"cache/psdjax/*{ending}"))}


@pytest.mark.slow
def test_every_command_gives_the_same_again_and_compiles_nothing(tmp_path):
    (tmp_path / "shocks.csv").write_text("scenario,cash_flow\ndown,-5%\n")
    shutil.copy(ROOT / "examples/curve.csv", tmp_path)
    tape({"maturity": "2029-06-30", "tests_per_year": "4"}).write_csv(tmp_path / "dated.csv")
    first, kept = run(tmp_path, COMMANDS), entries(tmp_path)
    assert [status for status, _, _ in first] == [0] * len(COMMANDS)
    assert run(tmp_path, COMMANDS) == first
    assert entries(tmp_path).items() >= kept.items()
    assert entries(tmp_path, "-program").keys() <= kept.keys()


@pytest.fixture(scope="module")
def after_a_run(tmp_path_factory):
    folder = tmp_path_factory.mktemp("run")
    results = run(folder, ["price tape.csv", "price tape.csv --precision float32"])
    assert "95.7303" in results[0][1]
    assert len(entries(folder, "-program")) == 2
    return folder, results


def cut_short(one, other):
    for path in (one, other):
        path.write_bytes(path.read_bytes()[:-9])


def swap(one, other):
    contents = one.read_bytes()
    one.write_bytes(other.read_bytes())
    other.write_bytes(contents)


@pytest.mark.slow
@pytest.mark.parametrize(("harm", "ending"), [(cut_short, "-program"), (swap, "-program")])
def test_a_bad_entry_is_a_miss_and_is_mended(after_a_run, tmp_path, harm, ending):
    folder, results = after_a_run
    shutil.copytree(folder / "cache", tmp_path / "cache")
    harmed = [x for x in entries(tmp_path, ending) if "psdjax_" in x.name]
    harm(*harmed)
    before = [path.read_bytes() for path in harmed]
    assert run(tmp_path, ["price tape.csv", "price tape.csv --precision float32"]) == results
    assert not {path.read_bytes() for path in entries(tmp_path)} & {*before}


@pytest.mark.slow
def test_another_host_finds_the_same_entries(after_a_run):
    folder, results = after_a_run
    before = entries(folder)
    renamed = "import platform, socket; platform.node = socket.gethostname = lambda: 'other'"
    assert run(folder, first=renamed) == results[:1]
    assert entries(folder) == before


@pytest.mark.slow
def test_a_full_disk_leaves_nothing_behind(after_a_run, tmp_path):
    full = "import resource; resource.setrlimit(resource.RLIMIT_FSIZE, (2000, 2000))"
    assert run(tmp_path, first=full) == after_a_run[1][:1]
    assert entries(tmp_path) == {}


@pytest.mark.parametrize(("is_shared", "kept"), [(False, []), (True, ["jit_theirs-1-cache"])])
def test_the_entries_used_longest_ago_make_room(tmp_path, monkeypatch, is_shared, kept):
    newest = ["psdjax_b-program", "psdjax_d-program"]
    older = ["notes.txt", "psdjax_a-program", "jit_theirs-1-cache", "psdjax_c-1.partial"]
    for when, name in enumerate(older + newest):
        (tmp_path / name).write_bytes(bytes(100 * (not name.endswith("partial"))))
        os.utime(tmp_path / name, (when, when))
    for name, value in {"_folder": tmp_path, "_is_shared": is_shared, "MOST_BYTES": 250}.items():
        monkeypatch.setattr(cache_folder, name, value)
    cache_folder.prune()
    assert {x.name for x in tmp_path.iterdir()} == {"notes.txt", *newest, *kept}


def test_a_cache_that_cannot_be_written_is_done_without(monkeypatch):
    monkeypatch.setenv("XDG_CACHE_HOME", str(ROOT / "README.md" / "cannot be a folder"))
    config = mock.Mock(values={"jax_compilation_cache_dir": None})
    monkeypatch.setattr(cache_folder, "jax", types.SimpleNamespace(config=config))
    monkeypatch.setattr(cache_folder, "_folder", None)
    with _cache.compilation_cache():
        assert cache_folder.folder() is None
