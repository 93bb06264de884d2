"""Headers, cells and files in the less usual forms that funds publish."""

import datetime
import io
import zipfile

import openpyxl
import polars as pl
import pytest
from openpyxl.utils.datetime import MAC_EPOCH

import psdjax as psd
from psdjax.book import TapeError
from psdjax.book.execution import streaming
from psdjax.book.inputs.tape import read_tape
from tests.book.inputs.reading import TYPICAL, check, quietly, said, table
from tests.helpers import approx


def from_text(text, folder, name="tape.csv", **options):
    (folder / name).write_text(text.strip() + "\n", encoding="utf-8")
    return psd.book.check(folder / name, **TYPICAL | options)


@pytest.mark.parametrize(
    "header",
    [
        "Issuer Name;Current Spread;Principal Balance;Market Value",
        "Issuer;Basis Points Spread;Shares/Principal Amount;Fair Value",
        "Issuer;Spread;Principal Value;Value",
        "Issuer;Spread;Principal / Number of Shares;Fair Value",
    ],
)
def test_other_names_for_the_margin_and_the_face(header):
    found = check(f"{header};Maturity\nAster;475;2,000,000;1,980,000;2031-03-31")
    assert found.holdings.select("margin_bp", "face", "market_price").row(0) == (475, 2e6, 99)


def test_the_secs_own_extract_is_read_by_its_tabs(tmp_path):
    header = "name\tInvestment, Identifier Axis\tInvestment Interest Rate\tInvestment, Basis "
    header += "Spread, Variable Rate\tInvestment Maturity Date\tInvestment Owned, Balance, "
    header += "Principal Amount\tInvestment Owned, Fair Value\n"
    rows = "FUND\tAster LLC, First lien loan\t0.0925\t0.0525\t2030-03-31\t1000\t990\n"
    rows += "FUND\tBriar LLC, Class A units\t\t\t\t\t410"
    found = from_text(header + rows, tmp_path, "soi.tsv").holdings
    assert found.select("borrower", "status", "margin_bp", "market_price").rows() == [
        ("Aster LLC", "ok", 525, 99),
        ("Briar LLC", "not_a_loan", None, None),
    ]


def test_a_header_that_spans_a_sign_and_its_figure_is_one_column(tmp_path):
    text = """
Issuer,Spread,Spread,Maturity,Principal,Principal,Fair Value,Fair Value
Aster,4.5,%,2030-01-31,$,2000,$,1980
Briar,5.0,%,2030-01-31,1000,1000,,970
"""
    found = from_text(text, tmp_path).holdings
    assert found.select("margin_bp", "face", "market_price").rows() == [
        (450, 2000, 99),
        (500, 1000, 97),
    ]
    once = text.replace("Principal,Principal", "Principal,").replace("Value,Fair Value", "Value,")
    assert from_text(once, tmp_path).holdings.equals(found)
    with pytest.raises(TapeError, match="2 columns are named 'Principal'"):
        from_text(text.replace("1000,1000", "1000,900"), tmp_path)


@pytest.mark.parametrize(
    ("header", "cells", "maturity"),
    [
        (
            "Investment;Par",
            "Term Loan (S+5%, 9% Cash, Acquired 07/19, Due 07/29);900",
            "2029-07-31",
        ),
        ("Investment;Par", "12% Secured Debt (Maturity - April 20, 2028);900", "2028-04-20"),
        ("Investment;Rate", "First lien loan ($900 par due 3/2030);S+500", "2030-03-31"),
        ("Investment Coupon Rate / Maturity;Par", "S+6.00% (10%), 12/17/2028;900", "2028-12-17"),
        ("Spread;Maturity;Par", "S+500;07/28;900", "2028-07-31"),
    ],
)
def test_a_maturity_or_a_principal_inside_another_cell(header, cells, maturity):
    loans = quietly(read_tape, table(f"Company;{header}\nAster;{cells}"), **TYPICAL).loans
    assert (str(loans.maturity_date[0]), loans.face[0], loans.invalid[0]) == (maturity, 900, False)


def test_a_us_funds_dates_put_the_month_first_if_nothing_else_says():
    text = "Portfolio Company;Spread;Maturity;Par;Cost\nAster;S+500;3/7/2031;10;9.9"
    assert check(text).holdings["years"][0] == approx(4.436)
    assert said(check(text), "month is taken to come first")
    assert check(text, date_order="dmy").holdings["years"][0] == approx(4.759)
    assert check(text.replace("Portfolio Company", "Issuer")).problems.height == 1


def test_a_figure_that_is_withheld_is_an_empty_cell():
    rows = table("Issuer;Spread;Maturity;S&P Recovery Rate (%)\nA;350;5;35\nB;400;5;***")
    assert quietly(read_tape, rows, **TYPICAL).loans.recovery.tolist() == approx([0.35, 0.645325])


def test_a_description_that_names_its_borrower_does_not_take_the_one_above():
    found = check("""
        Description;Spread;Maturity
        Aster Bidco BV - Term Loan;350;5
        Facility B2;350;5
        Briar Towage - Facility B3;375;5
    """)
    assert found.holdings["borrower"].to_list() == [*["Aster Bidco BV"] * 2, "Briar Towage"]


def test_a_borrower_may_be_called_total(tmp_path):
    text = """
Portfolio Company,Investment,Spread,Maturity,Principal,Fair Value
"Aster, Inc.",,,,,
,Term loan,S+500,2031-03-31,100,99
"Total Briar Holdings, LLC (4)",,,,,
,Term loan,S+600,2031-03-31,70,65
"Total Briar Holdings, LLC",Common stock,,,,7
Total debt,,,,,164
Total Investments,,,,,171
"""
    found = from_text(text, tmp_path)
    assert found.holdings["borrower"].to_list() == [
        "Aster, Inc.",
        *["Total Briar Holdings, LLC"] * 2,
    ]
    assert not said(found, "not the sum")
    assert said(from_text(text.replace("171", "190"), tmp_path), "not the sum of the rows")


def test_a_borrower_is_carried_down_through_a_streamed_file(tmp_path, monkeypatch):
    monkeypatch.setattr(streaming, "MOST_READ_WHOLE", 5)
    names = ["Aster", None, None, None, None, None, "Briar", None]
    pl.DataFrame({"Company": names, "Spread": 500, "Maturity": 5}).write_parquet(
        tmp_path / "t.parquet"
    )
    book = quietly(streaming.Book, tmp_path / "t.parquet", stream=True, **TYPICAL)
    parts = [quietly(part.checked).table["borrower"].to_list() for part in book.parts(2)]
    assert parts == [["Aster"] * 2] * 3 + [["Briar"] * 2]


def test_a_currency_in_the_description_or_the_index():
    text = """
        Company;Investment;Spread;Maturity;Par;Fair Value
        Aster Pty;First lien AUD term loan;S+5.00%;2031-08-31;3000;2000
        Briar GmbH;First lien term loan;EURIBOR+5.25%;2031-08-31;1000;1170
        Cress plc;First lien term loan;SONIA+5.25%;2031-08-31;1300;1287
        Dill LLC;First lien term loan;S+5.25%;2031-08-31;1000;995
    """
    assert check(text).holdings.select("currency", "market_price").rows() == [
        ("AUD", None),
        ("EUR", None),
        ("USD", 99),  # whose principal the fund has converted
        ("USD", 99.5),
    ]


def test_neither_a_borrowers_name_nor_a_falling_market_is_a_currency():
    named = check("Issuer;Spread;Maturity;Par\nEuro Aster Ltd;400;5;100\nBriar;400;5;100")
    fallen = check("""
        Issuer;Spread;Maturity;Par;Fair Value
        Aster;E+400;5;1000;850
        Briar;E+400;5;1000;860
        Cress;6%;5;1000;840
    """)
    cheap = check("Issuer;Spread;Maturity;Par;Fair Value\nAster;S+800;5;1000;850")
    assert cheap.holdings["market_price"].to_list() == [85]
    assert named.holdings["currency"].null_count() == 2
    assert fallen.holdings["market_price"].to_list() == [85, 86, 84]


def test_each_term_that_a_modelled_tape_leaves_unread_is_named():
    found = check("""
        Funded;Unfunded;Spread;Payment Frequency;Annual Amortization;Maturity;leverage;covenant
        1000;200;550;Semi-annual;0%;2031-09-30;5.2;7.0
    """)
    for header in ("Unfunded", "Payment Frequency", "Annual Amortization"):
        assert said(found, f"Column '{header}' is not used")


def test_the_end_of_a_drawing_period_is_not_offered_as_the_maturity():
    found = check(
        "Company;Spread;Maturity;DDTL Expiry;Expiry\nA;500;2031-09-30;2027-09-30;2028-09-30"
    )
    assert not any("DDTL" in x or "maturity=" in x for x in found.warnings)
    assert said(found, "disagrees with column 'Expiry'")


def workbook(folder, rows, formats=(), change=lambda book: None):
    book = openpyxl.Workbook()
    for row in rows:
        book.active.append(row)
    for place, shown in dict(formats).items():
        book.active[place].number_format = shown
    change(book)
    book.save(folder / "tape.xlsx")
    return psd.book.check(folder / "tape.xlsx", **TYPICAL)


HEADER = ["Company", "Spread", "Maturity", "Principal", "Fair Value"]


@pytest.mark.parametrize("pounds", ["[$£-809]#,##0", '"£"#,##0', "£#,##0", "#,##0 [$GBP]"])
def test_a_currency_in_a_cells_format_is_as_one_in_its_text(pounds, tmp_path):
    rows = [HEADER, ["A", 500, 5, 1000, 990], ["B", 500, 5, 860, 1120]]
    formats = dict.fromkeys(("D2", "E2", "E3"), '"$"#,##0') | {"D3": pounds}
    found = workbook(tmp_path, rows, formats).holdings
    assert found.select("currency", "face", "market_price").rows() == [
        ("USD", 1000, 99),
        ("GBP", 860, None),
    ]


def test_padding_and_a_written_percent_sign_do_not_scale_a_number(tmp_path):
    rows = [["Company", "Spread", "Maturity", "Price", "Floor"], ["A", 500, 5, 98.5, 0.1]]
    found = workbook(tmp_path, rows, {"D2": "0.00_%", "E2": "0.00\\%"}).holdings
    assert found.select("market_price", "floor").row(0) == (98.5, 0.001)


def test_a_plain_number_is_a_date_from_1904_in_such_a_workbook(tmp_path):
    serial = (datetime.date(2031, 9, 30) - datetime.date(1904, 1, 1)).days
    rows = [HEADER[:3], ["A", 500, serial], ["B", 500, 4]]
    found = workbook(tmp_path, rows, change=lambda book: setattr(book, "epoch", MAC_EPOCH))
    assert found.holdings["years"].to_list() == approx([5.003, 4])


def test_hidden_rows_are_read_with_a_warning(tmp_path):
    def hide(book):
        book.active.row_dimensions[3].hidden = True

    found = workbook(tmp_path, [HEADER[:3], ["A", 500, 5], ["B", 500, 4]], change=hide)
    assert (found.rows, said(found, "hidden rows, 1 in all")) == (2, True)


def test_a_format_that_is_not_read_is_named(tmp_path):
    with pytest.raises(TapeError, match=r"it is XML\. Open it in a spreadsheet"):
        from_text('<?xml version="1.0"?>\n<loans><loan maturity="5"/></loans>', tmp_path)
    data = io.BytesIO()
    with zipfile.ZipFile(data, "w") as archive:
        namespace = "http://purl.oclc.org/ooxml/spreadsheetml/main"
        archive.writestr("xl/workbook.xml", f'<workbook xmlns="{namespace}"/>')
    (tmp_path / "strict.xlsx").write_bytes(data.getvalue())
    with pytest.raises(TapeError, match="Strict Open XML"):
        psd.book.check(tmp_path / "strict.xlsx")


def test_a_schedule_with_no_holdings_says_so(tmp_path):
    with pytest.raises(TapeError, match="no loans: there are no holdings below its header"):
        from_text("A synthetic fund\n" + ",".join(HEADER), tmp_path)
