"""Rows of units, wide digits, stray bytes, formulas however they are written, and units in maps."""

import re
import zipfile

import polars as pl
import pytest
import xlsxwriter

import psdjax as psd
from psdjax.book.inputs.side_tables import ratings
from psdjax.book.inputs.side_tables.setting import read_setting
from psdjax.book.inputs.tape import read_tape
from tests.book.inputs.reading import quietly, table
from tests.helpers import approx, tape

HEADER = "loan_id,Debt/EBITDA,covenant,Spread,base_rate,rate,drift,Vol,recovery,maturity\n"
CLEAN = HEADER + "Café,4,7,375,0.04,0.035,0.02,0.25,0.6,5\n"


def figures(tmp_path, data):
    (path := tmp_path / "tape.csv").write_bytes(data.encode() if isinstance(data, str) else data)
    found = read_tape(path)
    assert not found.loans.invalid.any()
    return [
        *found.loans.margins.values,
        *(
            x[0]
            for x in found.loans.columns().values()
            if getattr(x, "dtype", "") == "float64" and x[0] == x[0]
        ),
    ]


def test_a_row_of_units(tmp_path):
    text = HEADER + ",x,x,%,%,%,%,%,%,months\nCafé,4,7,3.75,4,3.5,2,25,60,60\n"
    with pytest.warns(UserWarning, match="holds units"):
        found = figures(tmp_path, text)
    assert found == approx(figures(tmp_path, CLEAN))
    with pytest.raises(psd.book.TapeError, match="is in bp, but the row below it says %"):
        figures(tmp_path, text.replace("Spread", "Spread (bp)"))


def test_a_row_of_units_that_has_only_dashes(tmp_path):
    with pytest.warns(UserWarning, match="holds units"):
        found = figures(tmp_path, CLEAN.replace(HEADER, HEADER + ",-,-,,,,,,,-\n"))
    assert found == approx(figures(tmp_path, CLEAN))


def test_full_width_digits(tmp_path):
    wide = HEADER + "Café,４,７ｘ,３７５,４％,０．０３５,0.02,２５％,0.6,５\n"
    assert figures(tmp_path, wide) == approx(figures(tmp_path, CLEAN))


@pytest.mark.parametrize(
    ("damage", "words", "name"),
    [(b"\x92s", "UTF-8 but for a byte on line 2", "Café’s"), (b"\0", "NUL bytes", "Café")],
)
def test_a_stray_byte_in_a_name(tmp_path, damage, words, name):
    with pytest.warns(UserWarning, match=words):
        found = figures(tmp_path, CLEAN.encode().replace(b",4,7", damage + b",4,7"))
    assert quietly(read_tape, tmp_path / "tape.csv").columns["loan_id"].item() == name
    assert found == figures(tmp_path, CLEAN)


@pytest.mark.parametrize("damage", [b"3\x0075", b"3\x9275"])
def test_a_stray_byte_in_a_number_is_never_a_number(tmp_path, damage):
    (path := tmp_path / "tape.csv").write_bytes(CLEAN.encode().replace(b"375", damage))
    try:
        assert quietly(read_tape, path).loans.invalid.all()
    except psd.book.TapeError as error:
        assert "line 2 has a NUL byte" in str(error)  # noqa: PT017


@pytest.mark.parametrize(
    "rewrite",
    [
        lambda xml: re.sub(r"<(/?)(?=[a-z])", r"<\1x:", xml).replace("xmlns=", "xmlns:x="),
        lambda xml: xml.replace("<f>", "\n  <f  ca='1'>").replace("<v>0</v>", "<v />"),
        lambda xml: xml.replace("<v>0</v>", "<!-- <v>1</v> -->"),
        lambda xml: re.sub(r'(<c) r="\w+"', r"\1", xml),
    ],
    ids=["prefix", "spacing", "comment", "no places"],
)
def test_a_formula_with_no_value_however_it_is_written(tmp_path, rewrite):
    loan = psd.book.paper_loan().row(0, named=True) | {"base_rate": "=0.04+0.003"}
    with xlsxwriter.Workbook(tmp_path / "first.xlsx") as book:
        sheet = book.add_worksheet()
        sheet.write_row(0, 0, loan.keys())
        sheet.write_row(1, 0, loan.values())
    path = tmp_path / "book.xlsx"
    with zipfile.ZipFile(tmp_path / "first.xlsx") as old, zipfile.ZipFile(path, "w") as new:
        for name in old.namelist():
            xml = old.read(name).decode()
            new.writestr(name, rewrite(xml) if name.endswith("sheet1.xml") else xml)
    (message,) = read_tape(path).problems.messages()
    assert "column base_rate: '=0.04+0.003' is a formula with no saved value" in message


def test_units_in_the_map_reach_every_table():
    headers = {"zero_rate (%)": "Spot", "default_probability (bp)": "PD", "volatility (%)": "Sigma"}
    tables = {"curve": table("tenor;Spot\n1;3\n5;4"), "ratings": table("rating;PD\nA;5\nB;400")}
    setting = read_setting(tape({}), headers=headers, **tables)[1]
    assert setting.curves.plain.zero_rates == approx([0.03, 0.04])
    assert setting.ratings.chances[0, int(ratings.score("B"))] == approx(0.04)

    shocks = {
        "scenarios": table("scenario;EBITDA move\ndown;-20"),
        "headers": {"cash_flow (%)": "EBITDA move"},
    }
    plain = table("scenario;cash_flow\ndown;-0.2")
    book = tape({"current": "0.4"})
    assert psd.book.price(book, **shocks)["pnl_down"].item() == approx(
        psd.book.price(book, scenarios=plain)["pnl_down"].item()
    )

    filled = {"assumptions": table("Recov\n55"), "headers": {"recovery (%)": "Recov"}}
    found = quietly(read_tape, tape({}).drop("recovery"), **filled)
    assert found.loans.recovery == approx([0.55])


@pytest.mark.parametrize(
    ("cell", "plain"),
    [
        ("B/NR", ["B"]),
        ("NR/B2", ["B"]),
        ("CCC-/Developing", ["CCC-"]),
        ("BB+ *-", ["BB+"]),
        ("Ba1 (negative)", ["BB+"]),
        ("BBB-/Watch Neg", ["BBB-"]),
        ("BB-/Stable/B", ["BB-"]),
        ("B+ (Stable) / B2 (Negative)", ["B+", "B"]),
        ("NR/WR", []),
    ],
)
def test_rating_cells(cell, plain):
    assert ratings.agencies_scores(cell) == [ratings.score(x) for x in plain]


@pytest.mark.parametrize("cell", ["B/Excellent", "B-neg?", "7"])
def test_cells_that_are_no_rating(cell):
    assert ratings.agencies_scores(cell) is None


@pytest.mark.parametrize(
    "levels",
    [
        "A-/A3;100\nBBB+/Baa1;125\notherwise;175",
        "A- or better;100\nBBB+;125\nLower than BBB+ or unrated;175",
        "A- or better;100\nBBB+;125\nunrated;175",
    ],
)
def test_rating_grids_with_open_ends(levels):
    grids = table("bound;margin\n" + levels).with_columns(grid=pl.lit("G"))
    row = {
        "measure": "rating",
        "current": "BBB+",
        "covenant": None,
        "thresholds": None,
        "margins_bp": None,
    }
    named = quietly(read_tape, tape(row | {"grid": "G"}), grids=grids)
    written = quietly(
        read_tape, tape(row | {"thresholds": "BBB+|BBB", "margins_bp": "100|125|175"})
    )
    assert named.loans.margins.values.tolist() == [100, 125, 175]
    assert named.loans.thresholds.values == approx(written.loans.thresholds.values)
