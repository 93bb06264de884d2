"""The workbooks that psdjax writes, in openpyxl and in LibreOffice."""

import csv
import hashlib
import os
import shutil
import subprocess

import openpyxl
import polars as pl
import pytest

import psdjax as psd
from tests.helpers import tape

TEXTS = ["=1+1", '=HYPERLINK("x")', "+1", "@SUM(A1)", "007"]


@pytest.fixture
def written(command, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    rows = ({"loan_id": x, "=desk": x, "yield": "8.5"} for x in TEXTS)
    tape(*rows).drop("drift").write_parquet("=tape.parquet")
    line = ["price", "=tape.parquet", "--by", "=desk", "--set", "drift=5.83%", "-o", "out.xlsx"]
    assert command([*line, "--totals", "totals.xlsx"]).exit_code == 0
    return tmp_path


def test_it_has_its_totals_and_what_it_takes_to_repeat_it(written):
    book = openpyxl.load_workbook("out.xlsx")
    assert book.sheetnames == [
        "psdjax",
        "totals",
        "groups",
        "run",
        "positions",
        "unobservable_inputs",
    ]
    assert {sheet.freeze_panes for sheet in book} == {"A2"}
    assert not any(cell.data_type == "f" for sheet in book for row in sheet for cell in row)
    record = {(kind, name): value for kind, name, value in book["run"].values}
    digest = hashlib.sha256((written / "=tape.parquet").read_bytes()).hexdigest()
    assert record["sha256", "=tape.parquet"] == digest
    assert record["version", "psdjax"] == psd.__version__
    assert (record["option", "fill drift"], record["option", "by"]) == ("5.83%", "=desk")
    assert openpyxl.load_workbook("totals.xlsx").sheetnames == ["psdjax", "run"]


def test_it_reads_back_as_a_tape_whatever_its_other_sheets(written):
    again = psd.book.price("out.xlsx")
    assert again["loan_id"].to_list() == TEXTS
    assert again["price"].to_list() == psd.book.price(tape(*[{}] * 5))["price"].to_list()


def test_a_sheet_that_is_too_long_is_refused_as_it_grows(tmp_path, monkeypatch):
    from psdjax.book.portfolio.saving import saving
    from psdjax.book.tables import writing

    monkeypatch.setattr(writing, "SHEET_ROWS", 3)
    with pytest.raises(psd.book.TapeError, match="a sheet holds 3 rows, and there are 4"):  # noqa: PT012, SIM117
        with saving(tmp_path / "a.xlsx", 0, {}) as append:
            for _ in range(2):
                append(pl.DataFrame({"a": [1, 2]}))
    assert not [*tmp_path.iterdir()]


@pytest.mark.slow
def test_libreoffice_shows_text_as_text_and_numbers_in_their_formats(written):
    office = shutil.which("soffice")
    if office is None and "CI" not in os.environ:
        pytest.skip("needs LibreOffice on the PATH")
    as_shown = "csv:Text - txt - csv (StarCalc):44,34,76,1,,1033,false,true,true,false,false,-1"
    profile = f"-env:UserInstallation={(written / 'profile').as_uri()}"
    line = [office, profile, "--headless", "--convert-to", as_shown, "out.xlsx"]
    subprocess.run(line, check=True, capture_output=True, timeout=300)

    def shown(sheet):
        return [*csv.DictReader((written / f"out-{sheet}.csv").read_text("utf-8").splitlines())]

    rows = shown("psdjax")
    assert [x["loan_id"] for x in rows] == TEXTS
    assert sorted(x["=desk"] for x in shown("groups")) == sorted(TEXTS)
    assert (rows[0]["price"], rows[0]["yield"]) == ("95.7303", "8.5")
    assert rows[0]["face"] == "100,000,000.00"
    assert rows[0]["default_probability"].endswith("%")
    assert shown("totals")[0]["face"] == "500,000,000.00"
    assert "=tape.parquet" in [x["value"] for x in shown("run")]
