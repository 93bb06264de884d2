import ast
import functools

import numpy as np
import polars as pl
import pytest

import psdjax as psd
from psdjax.replicate import manso_2004
from tests.helpers import ROOT

EXPECTED = pl.read_csv(ROOT / "tests/data/published.csv", infer_schema=False)
figures = functools.cache(psd.replicate.figures)


@pytest.mark.slow
@pytest.mark.parametrize("paper", psd.replicate.PAPERS)
def test_no_figure_fails_and_each_that_does_not_agree_says_why(paper):
    assert figures(paper).filter(verdict="fails").rows() == []
    assert figures(paper).filter(pl.col("verdict") != "agrees")["reason"].null_count() == 0


@pytest.mark.slow
@pytest.mark.parametrize(
    "row", EXPECTED.rows(named=True), ids=lambda row: f"{row['where']}: {row['quantity']}"
)
def test_a_figure_is_as_it_was_recomputed_apart_from_the_package(row):
    (found,) = (
        figures(row["paper"]).filter(where=row["where"], quantity=row["quantity"]).rows(named=True)
    )
    assert found["verdict"] == row["verdict"]
    if found["value"] is None:
        assert found["recomputed"] == row["recomputed"]
    else:
        digits = 1e-7 if "manso" in row["paper"] else 3e-7
        assert found["value"] == pytest.approx(float(row["recomputed"]), rel=digits)


@pytest.mark.slow
def test_table_1_differs_in_eight_signs():
    found = figures("grochulski-wong-2018").filter(verdict="differs")
    assert "".join(found["recomputed"]) == "-+-+-±-+"


def test_the_command_shows_reasons_and_writes_every_digit(command, tmp_path):
    result = command(["replicate", "Mjøs", "-o", str(tmp_path / "out.csv")])
    assert (
        result.exit_code,
        "95.7303" in result.stdout,
        "seems to be rounded" in result.stdout,
    ) == (0, True, True)
    assert (
        pl.read_csv(tmp_path / "out.csv", infer_schema_length=None)["value"][0]
        == figures("mjos-2011")["value"][0]
    )
    assert command("replicate leland").exit_code == 2


@pytest.mark.parametrize(
    ("quantity", "value"),
    [
        ("bankruptcy cost, at a volatility of 0.2", 2.86),
        ("bankruptcy cost", np.nan),
        ("bankruptcy cost", None),
    ],
)
def test_the_command_fails_when_a_figure_stops_agreeing_or_is_lost(
    command, monkeypatch, quantity, value
):
    changed = manso_2004.recompute() | {("4.2", quantity): value}
    monkeypatch.setattr(manso_2004, "recompute", lambda: changed)
    result = command("replicate manso-2004")
    assert (result.exit_code, "1 fails" in result.stdout) == (1, True)


def test_only_the_public_interface_is_used():
    paths = [*(ROOT / "psdjax/replicate").glob("*_20*.py")]
    assert len(paths) == 5
    for path in paths:
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
            if isinstance(node, ast.ImportFrom) and node.module.startswith("psdjax"):
                public = __import__(node.module, fromlist=["__all__"]).__all__
                assert {name.name for name in node.names} <= {*public}
