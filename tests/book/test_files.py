import errno
import os

import polars as pl
import pytest
from hypothesis import given
from hypothesis import strategies as st

import psdjax as psd
from psdjax.book.reading import read_table
from tests.helpers import tape

CLEAN = tape({"loan_id": "007", "note": "é, 1.50"}, {"loan_id": "1e3"}).write_csv()


@pytest.fixture
def priced(tmp_path):
    def price(data):
        path = tmp_path / "tape[1].csv"
        path.write_bytes(data if isinstance(data, bytes) else data.encode())
        return psd.book.price(path)

    return price


@pytest.mark.parametrize(
    "data",
    [
        CLEAN.encode("utf-8-sig"),
        CLEAN.encode("utf-16"),
        CLEAN.replace("\n", "\r\n"),
        CLEAN.replace("\n", "\r"),
        CLEAN.replace("\n", "\n\n"),
        "\n" + CLEAN + "," * 13 + "\n",
        CLEAN.rstrip(),
    ],
    ids=range(7),
)
def test_the_same_tape_saved_differently(priced, data):
    book = priced(data)
    assert book.equals(priced(CLEAN))
    assert book.select("loan_id", "note").rows() == [("007", "é, 1.50"), ("1e3", None)]


@pytest.mark.parametrize(("new", "count"), [("", 13), ("0,22,", 15)])
def test_a_row_of_the_wrong_length_is_invalid(priced, new, count):
    book = priced(CLEAN.replace("0.22,", new, 1))
    assert book["status"].to_list() == ["invalid", "ok"]
    assert f"row 1: it has {count} cells where the header has 14" in book["message"][0]


@pytest.mark.parametrize(
    ("data", "cause"),
    [
        (b"", "it is empty"),
        ("Loans at year end\n" + CLEAN, "must be the header.*begins 'Loans at"),
        (bytes(range(256)), "neither CSV"),
        (b"PK\x03\x04", "workbook"),
        (b"PAR1 cut short", "Cannot read"),
        (CLEAN.encode("cp1252"), "line 2 is not UTF-8"),
        (CLEAN.replace(",", ";"), "not separated by commas"),
        (CLEAN.replace("note", "rate"), "2 columns are named 'rate'"),
        (CLEAN + '"unclosed,1\n', "line 4 is not valid CSV"),
    ],
    ids=range(9),
)
def test_an_unusable_file_gets_one_line(priced, data, cause):
    with pytest.raises(psd.book.TapeError, match=cause) as caught:
        priced(data)
    assert "\n" not in str(caught.value)


@given(st.lists(st.text("=+-@'\t\r\n\", a1.é", min_size=1), min_size=1), st.floats(allow_nan=False))
def test_text_and_digits_survive_a_csv_file(tmp_path_factory, texts, number):
    path = tmp_path_factory.getbasetemp() / "round_trip.csv"
    psd.book.write(pl.DataFrame({"=text": texts, "number": number}), path)
    table, problems = read_table(path)
    assert table["=text"].to_list() == texts
    assert float(table["number"][0]) == number
    assert not problems.invalid.any()


def test_a_spreadsheet_finds_no_formula(tmp_path):
    psd.book.write(pl.DataFrame({"@id": ["=1+1", "-2+3", "+A1", "-0.5"]}), tmp_path / "out.csv")
    assert (tmp_path / "out.csv").read_text().split() == ["'@id", "'=1+1", "'-2+3", "'+A1", "-0.5"]


def test_a_failed_write_leaves_the_earlier_file_and_nothing_else(tmp_path, monkeypatch):
    def full(_):
        raise OSError(errno.ENOSPC, "No space left on device")

    path = tmp_path / "out.parquet"
    path.write_text("earlier")
    monkeypatch.setattr(os, "fsync", full)
    with pytest.raises(psd.book.TapeError, match="No space left"):
        psd.book.write(tape({}), path)
    assert list(tmp_path.iterdir()) == [path]
    assert path.read_text() == "earlier"
