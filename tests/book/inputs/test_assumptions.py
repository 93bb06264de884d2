"""--set and --assumptions."""

import polars as pl
import pytest

import psdjax as psd
from psdjax.book import TapeError
from psdjax.book.inputs.tape import read_tape
from psdjax.book.schema.structure_fields import FIRM_RECOVERY, LAYER_AS_SHARES
from tests.book.inputs.reading import TYPICAL, check, quietly, said, table
from tests.helpers import approx, tape

LOANS = table("""
    Company;Investment;Industry;Moody's Rating;Spread;Maturity;Vol (%);LGD;Debt/EBITDA
    A;First lien term loan;Software;B2;400;5;;;
    B;Second lien term loan;Software;Ba3;800;5;35;;6x
    C;First lien term loan;Retail;;400;5;;20%;
    D;Common stock;Retail
""")


def read(rows=LOANS, **options):
    return quietly(read_tape, rows, **TYPICAL | options)


def test_only_empty_cells_are_filled_and_each_is_named():
    found = read(fill={"rate": 0.04, "volatility (%)": 30})
    assert found.loans.volatility[:3] == approx([0.3, 0.35, 0.3])
    assert found.loans.recovery[:3] == approx([0.645325, 0.1138041, 0.8])
    assert found.loans.current[:3] == approx([4.8, 6, 5.4])
    assumed = [x and {*x.split("|")} for x in found.columns.table["assumed"]]
    assert assumed[0] - assumed[1] == {"current", "volatility"}
    assert assumed[0] - assumed[2] == {"recovery", *FIRM_RECOVERY, *LAYER_AS_SHARES}
    assert assumed[3] is None
    assert said(check(LOANS), "Assumed in 3 of the loans")


def test_the_row_that_names_most_groups_wins():
    rows = table("""
        lien;industry;rating;volatility;drift;source
        ;;;20%;1%;anything
        ;software|media;;25%
        first lien;software;;30%
        ;;BB-;;3%
    """)
    fill = {"leverage": 4, "default_level": 9, "recovery": 0.6, "rate": "4%", "base_rate": "rate"}
    found = read(LOANS.drop("Vol (%)"), assumptions=rows, fill=fill)
    assert found.loans.volatility[:3] == approx([0.3, 0.25, 0.2])
    assert found.loans.drift[:3] == approx([0.01, 0.03, 0.01])
    assert found.loans.base_rate[:3] == approx([0.04] * 3)


def test_a_term_is_assumed_only_where_it_can_apply():
    found = read(tape({}, {"covenant": None}))
    assert "default_level" not in found.columns  # in another measure, and no use beside a covenant
    assert found.loans.invalid.tolist() == [False, True]
    found = read(tape({}, {"tests_per_year": "4"}), assumptions=None, fill={"floor": "1%"})
    assert found.columns.table["assumed"].to_list() == [None, "floor"]
    assert not found.loans.invalid.any()


def test_a_value_that_fills_nothing_is_pointed_out():
    assert said(check(tape({}), assumptions=None, fill={"drift": 0}), "--set drift fills no cell")


def test_a_result_is_read_as_its_tape_was():
    own = {"Payment Frequency": "4", "rate": None, "assumed": "by the desk"}
    written = read(tape(own), assumptions=None).columns.plain()
    assert written.select("assumed_input", "assumed").row(0) == ("by the desk", "rate")
    assert not quietly(read_tape, written).loans.on_dates.any()


def test_values_suit_a_table_with_decimal_commas(tmp_path):
    (tmp_path / "t.csv").write_text("Company;Spread;Maturity;Vol\nA;4,125%;5,5;0,3\nB;4,5%;5;\n")
    found = read(tmp_path / "t.csv", fill={"rate": "4.375%", "volatility": 0.125})
    assert [*found.loans.volatility, found.loans.rate[0]] == [0.3, 0.125, 0.04375]


def test_the_typical_table_is_written_with_its_sources_and_reads_back(command, tmp_path):
    assert command(["example", str(tmp_path), "--loans", "1"]).exit_code == 0
    path = tmp_path / "typical_assumptions.csv"
    assert pl.read_csv(path)["source"].str.contains("our judgement|Moody's").all(ignore_nulls=False)
    assert pl.read_csv(path, infer_schema=False).equals(psd.book.typical_assumptions())
    assert read(assumptions=path).columns.plain().equals(read().columns.plain())
    path.write_text("edited")
    assert command(["example", str(tmp_path), "--loans", "1", "--format", "parquet"]).exit_code == 0
    assert path.read_text() == "edited"


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"fill": {"colour": "red"}}, "--set names 'colour'"),
        ({"fill": {"rate": "4.2"}}, "In --set rate: '4.2' must be between"),
        ({"fill": {"recovery": "most"}}, "In --set recovery: 'most' is not a number"),
        ({"fill": {"recovery": "0.5", "lgd": "0.5"}}, "both mean recovery"),
        ({"assumptions": table("desk;recovery\nx;0.5")}, "'desk', which is neither a field"),
        ({"assumptions": table("lien;colour\nx;red")}, "needs a column for a field"),
        ({"assumptions": table("lien;recovery\nx;60")}, "row 1, column recovery"),
        ({"assumptions": table("lien;recovery\nx;0.5\nX;0.6")}, "rows 1 and 2 both give recovery"),
        ({"assumptions": "usual"}, "Cannot read usual"),
        ({"assumptions": None}, "Missing columns: covenant.*--assumptions typical"),
    ],
)
def test_bad_assumptions_are_refused(options, words):
    with pytest.raises(TapeError, match=words):
        read(**options)
