"""Finding the same loan on two tapes, and carrying its spread from one to the other."""

import itertools

import polars as pl
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from psdjax.book import TapeError
from psdjax.book.inputs.carrying import STATUSES
from psdjax.book.inputs.pairing import NOBODY, keys_of, pair
from psdjax.book.inputs.tape import read_tape
from tests.book.inputs.reading import TYPICAL, quietly, table
from tests.book.quarters import SEPTEMBER, loans
from tests.helpers import approx

KEYS = {"id": pl.String, "borrower": pl.UInt64, "lien": pl.String, "day": pl.Int64}
keys = st.lists(
    st.tuples(
        st.sampled_from([None, None, "a", "b", "c"]),
        st.sampled_from([None, 1, 1, 2]),
        st.sampled_from(["", "first lien"]),
        st.sampled_from([None, 100, 110, 500]),
        st.booleans(),
    ),
    max_size=5,
)


def could_be_one(a, b):
    if a[0] and b[0]:
        return a[0] == b[0]
    if None in (a[1], a[3], b[3]) or a[1:3] != b[1:3]:
        return False
    return abs(a[3] - b[3]) <= (0 if a[4] and b[4] else 20)


@settings(max_examples=300)
@given(keys, keys)
def test_a_pair_is_mutual_and_never_a_guess(one, other):
    tables = [pl.DataFrame(x, KEYS | {"is_dated": pl.Boolean}, orient="row") for x in (one, other)]
    sides, swapped = pair(*tables), pair(*tables[::-1])
    for (own, rows), (theirs, others) in itertools.permutations(
        zip(sides, (one, other), strict=True)
    ):
        for place, (row, partner, fault) in enumerate(zip(rows, *own, strict=True)):
            free = [k for k, x in enumerate(others) if theirs.partners[k] in (NOBODY, place)]
            rivals = [k for k in free if could_be_one(row, others[k]) and not theirs.faults[k]]
            if partner != NOBODY:
                assert (theirs.partners[partner], fault) == (place, 0)
                assert partner in rivals
                assert rivals == [partner] or row[0] == others[partner][0] is not None
            elif not fault:
                assert rivals == []
    assert [x.tolist() for y in sides for x in y] == [x.tolist() for y in swapped[::-1] for x in y]


def carried(tape, earlier, **options):
    found = read_tape(tape, valuation_date=SEPTEMBER, carry=earlier, **options)
    return 1e4 * found.loans.liquidity_spread, [STATUSES[x] for x in found.loans.carry]


def test_only_rows_with_no_price_are_carried_and_the_rest_are_named():
    tape = loans({}, {"market_price": "97"}, {}, {}, {"loan_id": "=new"})
    earlier = {"loan_id": [f"loan_{k}" for k in (2, 1, 3, 4, 4)], "oas_bp": [1, 412.5, None, 5, 6]}
    with pytest.warns(UserWarning, match="No spread is carried") as said:
        spreads, statuses = carried(tape, pl.DataFrame(earlier, strict=False))
    assert spreads.tolist() == approx([412.5, 300, 300, 300, 300])
    assert statuses == ["carried", "has_price", "no_oas", "ambiguous", "no_partner"]
    assert [str(x.message).rpartition(": ")[2] for x in said] == [
        "'=new'.",
        "'loan_4'.",
        "'loan_3'.",
    ]


def test_a_tape_with_no_ids_is_carried_by_borrower_lien_and_maturity():
    tape = loans({}, {"lien": "2nd lien"}, {"maturity": "2031-02-15"}).drop("loan_id")
    earlier = tape.with_columns(
        oas_bp=pl.Series([400, 700, 450]), borrower=pl.lit("SYNTHETIC ONE.")
    )
    assert carried(tape, earlier.reverse())[0].tolist() == approx([400, 700, 450])


def test_the_tapes_own_header_for_its_ids_serves_the_earlier_result():
    tape = loans({}, {}).rename({"loan_id": "Ref No"})
    earlier = pl.DataFrame({"Ref No": ["loan_2", "loan_1"], "oas_bp": [500, 400]})
    assert carried(tape, earlier, headers={"loan_id": "Ref No"})[0].tolist() == approx([400, 500])


EARLIER = pl.DataFrame({"loan_id": ["loan_1", "loan_2"], "oas_bp": [400.0, 700.0]})


@pytest.mark.parametrize("shift", ["25bp", "25 bp", "0.25%", "25", 25, 0.0025, "0.0025"])
def test_one_shift_in_any_unit(shift):
    assert carried(loans({}, {}), EARLIER, spread_shift=shift)[0].tolist() == approx([425, 725])


def test_the_most_particular_row_of_shifts_counts():
    shifts = pl.DataFrame({"Lien": [None, "Second Lien"], "Shift (bp)": [-10.0, 0.5], "note": "x"})
    found = carried(loans({}, {"lien": "second lien"}), EARLIER, spread_shift=shifts)
    assert found[0].tolist() == approx([390, 700.5])


@pytest.mark.parametrize(
    ("earlier", "shift", "cause"),
    [
        (None, "25bp", "only with --carry"),
        (EARLIER.drop("oas_bp"), None, "no column oas_bp"),
        (EARLIER.drop("loan_id"), None, "needs a loan_id"),
        (EARLIER.with_columns(oas_bp=pl.lit("wide")), None, "row 1, column oas_bp: 'wide'"),
        (EARLIER, "0.5", "must say its unit"),
        (EARLIER, pl.DataFrame({"shift": [5, 6]}), "rows 1 and 2 are for the same loans"),
        (EARLIER, pl.DataFrame({"shift": [5], "desk": ["a"]}), "has the column 'desk'"),
    ],
)
def test_what_cannot_be_carried(earlier, shift, cause):
    with pytest.raises(TapeError, match=cause):
        carried(loans({}, {}), earlier, spread_shift=shift)


def paired(before, after):
    header = "Company;Type;Investment Date;Spread;Maturity;Principal\n"
    tapes = [quietly(read_tape, table(header + x.strip()), **TYPICAL) for x in (before, after)]
    keys = (keys_of(x.columns, x.loans.maturity_date, x.loans.maturity, x.today) for x in tapes)
    return [(int(partner), bool(fault)) for partner, fault in zip(*pair(*keys)[0], strict=True)]


def rows(*cells):
    return "\n".join(
        f"Aster;{kind};{day};{spread};2030-08-15;{size}" for kind, day, spread, size in cells
    )


@pytest.mark.parametrize(
    ("first", "second"),
    [
        (("Term Loan", "", 550, 100), ("Revolver", "", 550, 100)),
        (("Term Loan A", "", 550, 100), ("Term Loan B", "", 550, 101)),
        (("Delayed Draw", "", 550, 100), ("Revolver", "", 550, 100)),
        (("Term Loan", "2023-08-15", 550, 100), ("Term Loan", "2024-01-15", 550, 100)),
        (("Term Loan", "", 550, 100), ("Term Loan", "", 475, 100)),
        (("Term Loan", "", 550, 100), ("Term Loan", "", 550, 130)),
    ],
)
def test_one_borrowers_loans_are_told_apart_by_kind_date_rate_or_size(first, second):
    later = ((*x[:3], 0.99 * x[3]) for x in (second, first))
    assert paired(rows(first, second), rows(*later)) == [(1, False), (0, False)]


def test_a_fault_is_left_only_where_there_is_a_real_doubt():
    loan = ("Term Loan", "", 550, 100)
    assert paired(rows(loan, loan), rows(loan)) == [(NOBODY, True)] * 2
    merged = rows((*loan[:3], 200))
    assert paired(rows(loan, loan), merged) == [(NOBODY, False)] * 2


def test_a_revolver_and_a_term_loan_each_carry_their_own_spread():
    tape = loans({"Type": "Term Loan"}, {"Type": "Revolver"}).drop("loan_id")
    earlier = tape.with_columns(oas_bp=pl.Series([400, 450])).reverse()
    assert carried(tape, earlier)[0].tolist() == approx([400, 450])


def test_a_table_of_shifts_may_have_semicolons_and_an_idle_row_is_named(tmp_path):
    (tmp_path / "shifts.csv").write_text(
        "Moves since June\n\nlien;spread_shift\n;15 bp\nsecond lien;60 bp\n"
    )
    with pytest.warns(UserWarning, match="Row 2 of the table of spread shifts is for lien"):
        found = carried(loans({}, {}), EARLIER, spread_shift=tmp_path / "shifts.csv")
    assert found[0].tolist() == approx([415, 715])
