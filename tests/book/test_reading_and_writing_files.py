import errno
import os

import polars as pl
import pytest
from hypothesis import given
from hypothesis import strategies as st

import psdjax as psd
from psdjax.book.schema.fields import TAPE
from psdjax.book.tables.sources import read_table
from tests.helpers import tape

TABLE = tape({"loan_id": "007", "note": "é, 1.50"}, {"loan_id": "1e3"})
CLEAN = TABLE.write_csv()
HEADER = CLEAN.splitlines()[0]
CONTINENTAL = TABLE.with_columns(
    pl.exclude("note", "face").str.replace_all(".", ",", literal=True), face=pl.lit("100.000.000 €")
)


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
        CLEAN.encode("utf-16-be"),
        CLEAN.replace("\n", ",,\n"),
        "Loans, at year end\n\n" + CLEAN,
        "Loans" + "," * 13 + "\n" + CLEAN + HEADER,
        TABLE.write_csv(separator="\t"),
        TABLE.write_csv(quote_style="always"),
        CLEAN.replace("007", '="007"'),
        "sep=;\r\n" + CONTINENTAL.write_csv(separator=";", line_terminator="\r\n"),
        CONTINENTAL.write_csv(),
    ],
    ids=range(16),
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
        (b"\xef\xbb\xbf\r\n", "it is empty"),
        (CLEAN.removeprefix(HEADER), "no header row"),
        ("Loans at year end\n", "needs a header with measure.*begins 'Loans at"),
        (bytes(range(256)), "not text"),
        (b"PK\x03\x04", "damaged or cut short"),
        (b"PAR1 cut short", "cut short"),
        (b"\xd0\xcf\x11\xe0", "old XLS"),
        (CLEAN.encode("utf-16")[:-1], "cut short"),
        (CLEAN.encode() + ("é" * 11 + ",\n").encode("cp1252"), "nor Windows-1252, from line 4"),
        (CLEAN.replace("é", "x" * 40_000), "row 1, column note, has 40,006 characters"),
        ("x" * 400_000, "past the limit"),
        ("," * 5000, "the limit is 4,096"),
        (CLEAN.replace("note", "rate"), "2 columns are named 'rate'"),
        (CLEAN + '"unclosed,1\n', "line 4 is cut short or is not valid CSV"),
    ],
    ids=range(15),
)
def test_an_unusable_file_gets_one_line(priced, data, cause):
    with pytest.raises(psd.book.TapeError, match=cause) as caught:
        priced(data)
    assert "\n" not in str(caught.value)


@given(st.lists(st.text("=+-@'\t\r\n\", a1.é", min_size=1), min_size=1), st.floats(allow_nan=False))
def test_text_and_digits_survive_a_csv_file(tmp_path_factory, texts, number):
    path = tmp_path_factory.getbasetemp() / "round_trip.csv"
    psd.book.write(pl.DataFrame({"=text": texts, "number": number}), path)
    page = read_table(path, TAPE)
    table = page.table
    assert table["=text"].to_list() == texts
    assert float(table["number"][0]) == number
    assert not page.broken


def test_a_spreadsheet_finds_no_formula(tmp_path):
    psd.book.write(
        pl.DataFrame({"@id": ["=1+1", "-2+3", "+A1", "-0.5"], "x": "-0.5"}), tmp_path / "out.csv"
    )
    assert (tmp_path / "out.csv").read_text().split() == [
        "'@id,x",
        "'=1+1,-0.5",
        "'-2+3,-0.5",
        "'+A1,-0.5",
        "'-0.5,-0.5",
    ]


@pytest.mark.parametrize(
    ("data", "warning"),
    [
        (CLEAN.encode("cp1252"), "read as Windows-1252"),
        (CLEAN + "Total,200000000" + "," * 12 + "\n", "as totals: 1 of its rows, from 'Total'"),
        (CLEAN + "\nSource: the loan system\n", "as notes"),
    ],
    ids=range(3),
)
def test_what_is_assumed_or_left_out_is_announced(priced, data, warning):
    with pytest.warns(UserWarning, match=warning):
        assert priced(data).equals(priced(CLEAN))


def test_a_borrower_named_total_and_a_last_row_cut_short_are_kept(priced):
    book = priced(CLEAN.replace("007", "Total") + "loan_3")
    assert book["status"].to_list() == ["ok", "ok", "invalid"]
    assert "may be cut short" in book["message"][2]


@pytest.mark.parametrize("ending", ["csv", "tsv", "xlsx", "parquet"])
def test_its_own_output_reads_back_to_the_same_ids_and_prices(tmp_path, ending):
    ids = pl.Series("loan_id", ["=1+1", "-007"])
    book = psd.book.price(CONTINENTAL.with_columns(ids, rate=pl.lit("5,83%")))
    psd.book.write(book, path := tmp_path / f"out.{ending}")
    assert psd.book.price(path)["loan_id", "price"].rows() == book["loan_id", "price"].rows()
    assert book["price"][0] == pytest.approx(95.73032075891)


@pytest.mark.parametrize(
    "tail", ["", "short,row\n", '"quoted, id"' + "," * 13 + "\n"], ids=range(3)
)
def test_a_large_file_reads_as_a_small_one_does(tmp_path, monkeypatch, tail):
    (path := tmp_path / "tape[1].csv").write_text(CLEAN.replace("é, ", "") + tail)
    small = read_table(path, TAPE)
    monkeypatch.setattr("psdjax.book.tables.sources._LARGE", 0)
    large = read_table(path, TAPE)
    assert large.table.equals(small.table)
    assert (large.broken, large.table.height) == (small.broken, 2 + bool(tail))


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
