import datetime
import decimal

import numpy as np
import polars as pl
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from psdjax.book.tables import dates, numbers
from psdjax.book.tables.numbers import BASIS_POINTS, DECIMAL, MONEY, PER_100, RATIO, YEARS, Marks

SPELLINGS = [
    (DECIMAL, "{}", 0),
    (DECIMAL, "{} %", -2),
    (DECIMAL, "{}bps", -4),
    (BASIS_POINTS, "{} basis points", 0),
    (BASIS_POINTS, "{}%", 2),
    (RATIO, "{}x", 0),
    (RATIO, "{}:1", 0),
    (RATIO, " {} to 1.00 ", 0),
    (MONEY, "${}", 0),
    (MONEY, "{}\u00a0€", 0),
    (MONEY, "USD {}mm", 6),
]


def read(*cells, kind=MONEY, unit="", marks=Marks()):  # noqa: B008
    return numbers.read(pl.Series(cells, dtype=pl.String), kind, unit, marks)


@pytest.mark.slow
@settings(max_examples=500)
@given(
    st.decimals(-(10**10), 10**10, places=None).map(lambda x: round(x, 6).normalize()),
    st.sampled_from(SPELLINGS),
    st.sampled_from(["", "mark", " ", "\u202f", "'"]),
    st.sampled_from(["point", "comma"]),
    st.sampled_from(["-{}", "−{}", "({})", "{}-"]),
)
def test_a_number_comes_back_from_any_spelling(number, spelling, thousands, mark, negative):
    kind, form, power = spelling
    digits = f"{abs(number):,f}".replace(",", "," if thousands == "mark" else thousands)
    text = form.format(digits.translate(str.maketrans(",.", ".,")) if mark == "comma" else digits)
    text = negative.format(text.strip()) if number < 0 else text
    (found,) = read(text, kind=kind, marks=Marks(mark, stated=True)).values
    assert found == float(decimal.Decimal(number).scaleb(power))


@given(st.text("0123456789.,-+()e%x$ '", max_size=9))
def test_whatever_python_reads_as_a_number_is_the_same_number_here(text):
    (found,) = read(text, "1%", kind=DECIMAL, marks=Marks("point", stated=True)).values[:1]
    try:
        expected = float(text)
    except ValueError:
        assert np.isnan(found) or any(sign in text for sign in ",()%- '")
    else:
        assert found == expected or np.isnan(found)


@given(st.from_regex(r"-?(0|[1-9][0-9]{0,8})(\.[0-9]{1,6})?(e-?[0-9])?", fullmatch=True))
def test_a_plain_number_is_never_refused(text):
    found = read(text, "1%", kind=DECIMAL, marks=Marks("point", stated=True)).values[0]
    assert found == float(text)


@pytest.mark.parametrize(
    ("cells", "options", "expected"),
    [
        (["1,250", "N/A", "—", " 7 "], {}, [1250, None, None, 7]),
        (["1.250", "3,5"], {"marks": Marks(None)}, [1250, 3.5]),
        (["1.250"], {"marks": Marks("comma")}, [1250]),
        (["1.250"], {"marks": Marks(None)}, [None]),
        (["1,250"], {"kind": RATIO}, [None]),
        (["1,250", "12,50,000", "1,2,3", "1.2.3", "12 34"], {}, [1250, 1250000, None, None, None]),
        (["0.5", "0.25", "0,5"], {"kind": DECIMAL}, [0.5, 0.25, None]),
        (
            ["4.5", "450 bp", "4.5x", "$4.5"],
            {"kind": DECIMAL, "unit": "%"},
            [0.045, 0.045, None, None],
        ),
        (["18m", "2 years"], {"kind": YEARS}, [1.5, 2]),
        (["99.5%", "#REF!", "inf", "1e999", "3:2"], {"kind": PER_100}, [99.5] + [None] * 4),
    ],
)
def test_marks_and_units_are_read_or_refused(cells, options, expected):
    assert [None if np.isnan(x) else x for x in read(*cells, **options).values] == expected


@given(
    st.dates(datetime.date(2000, 1, 1), datetime.date(2099, 12, 31)),
    st.sampled_from(
        [
            *("%Y-%m-%d", "%Y/%m/%d", "%Y%m%d", "%Y-%m-%dT00:00:00Z", "%Y-%m-%d 00:00:00.000"),
            *("%d %B %Y", "%d-%b-%y", "%B %d, %Y", "%d%b%Y", "%A, %b %d %Y", "%d.%m.%Y", "serial"),
        ]
    ),
)
def test_a_date_comes_back_from_any_clear_spelling(day, form):
    text = str((day - datetime.date(1899, 12, 30)).days) if form == "serial" else day.strftime(form)
    assert dates.meaning(text, None) == (day, None)


def test_the_order_of_day_and_month_is_never_guessed():
    assert "3 April 2030 or 4 March 2030" in dates.meaning("03/04/2030", None)[1]
    assert dates.meaning("3/4/30 12:00 AM", "mdy")[0] == datetime.date(2030, 3, 4)
    assert dates.order_shown(["03/04/2030", "2030-01-01", "13/04/2030"]) == "dmy"
    assert dates.order_shown(["04/13/2030", "13/04/2030"]) is None
    assert dates.meaning("13/04/2030", "mdy")[0] is None
    assert [dates.meaning(x, "dmy")[0] for x in ("2030", "June 2030", "31/02/2030")] == [None] * 3
