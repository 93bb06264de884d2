"""Revolvers and delayed-draw loans: what is drawn, what is not, and the terms of an undrawn line.

Some funds give the drawn amount as a line's principal, and others the whole commitment. Either way,
with c and P the loan's cost and its price as shares of par, they carry it at

    cost       = drawn − (1 − c) × commitment
    fair value = drawn − (1 − P) × commitment

So an undrawn line has a small negative cost and value. Where the principal is the commitment, c
from the same borrower's term loan, or else from the whole book, gives the drawn amount. `marks`
then finds P.
"""

from typing import NamedTuple

import numpy as np
import polars as pl

from psdjax.book.inputs.published.stated_rates import Stated, first
from psdjax.book.schema.outputs import earlier_results
from psdjax.book.tables.columns import Columns
from psdjax.book.tables.numbers import blanked
from psdjax.book.tables.problems import warn

_LINE = (
    r"(?i)revolv|delayed[ -]?draw|\bddtl\b|\brcf\b|unfunded|undrawn|letters? of credit|"
    r"line of credit|multi[ -]?draw|swing ?line|(?:acquisition|capex) (?:facility|line)"
)
_JUNIOR = r"(?i)second|2nd|junior|subordinat|mezz|unsecured|\bnotes?\b|\bbonds?\b|\bpik\b"
_TERM_LOAN = r"(?i)\bterm\b|\bnotes?\b|\bbonds?\b"

# These are shares of the principal.
_FUNDED = 0.9  # the least cost of a loan that was made at about par
_PARTLY_DRAWN = 0.8  # a cost below this is no issue discount
_NOTHING_DRAWN = 0.01  # c differs by this much between one borrower's loans
_DEEPEST_DISCOUNT = 0.15  # at which an undrawn line is made
_SAME_MARK, _SAME_GAIN = 0.002, 0.035
_FEWEST_OPEN = 0.2  # of a tape's lines
_HIGHEST_PRICE = 1.02  # a higher one shows that the line was bought at a discount

_USUAL_FEE, _HIGHEST_FEE = 100, 250  # basis points


class _Positions(NamedTuple):
    """What shows how much of each row is drawn. Shares are of the principal, and NaN if unknown."""

    principal: np.ndarray
    cost: np.ndarray  # a share
    value: np.ndarray  # a share
    is_line: np.ndarray  # by its description
    is_abroad: np.ndarray  # its cost and value are in another currency than its principal

    @property
    def carried_at(self) -> np.ndarray:
        """The cost, or else the value. The cost is better, since distress does not move it."""
        return first(self.cost, self.value)


def lines(columns: Columns) -> np.ndarray:
    """Return the rows that some description calls a revolver, a delayed-draw loan or the like."""
    return _described_as(columns, _LINE)


def _described_as(columns: Columns, pattern: str) -> np.ndarray:
    table, names = columns.page.table, ("description", "borrower", "loan_id")
    headers = {columns[name].name for name in names if name in columns}
    headers |= {x for x in table.columns if columns.schema.likely(x) == "description"}
    texts = [x for x in table if x.name in headers and x.dtype == pl.String]
    found = (x.str.contains(pattern).fill_null(False).to_numpy() for x in texts)
    return np.any([columns.nowhere, *found], 0) & ~columns.exempt


def supply_commitments(
    columns: Columns, said: Stated, is_abroad: np.ndarray, mark_rates: np.ndarray
) -> np.ndarray:
    """Derive each row's face and undrawn amount, and return the rows whose stated rate is a fee.

    `is_abroad` has the rows whose cost and value are in another currency than their principal.
    `mark_rates` has what 1 of the principal is in that currency, or NaN where that is not known.
    """
    if not any(
        name in columns for name in ("commitment", "undrawn", "cost", "fair_value", "description")
    ):
        return columns.nowhere
    if "commitment" in columns and "face" in columns:
        _undrawn_from_commitment(columns)
    is_commitment = "commitment" in columns and "face" not in columns
    principal = columns.peek("commitment" if is_commitment else "face")
    principal = principal + (0 if is_commitment else np.nan_to_num(columns.peek("undrawn")))
    cost, value = (
        columns.amounts(name) / np.where(principal > 0, principal, np.nan)
        for name in ("cost", "fair_value")
    )
    # A cost was converted at the rate of its own day, so today's rate turns back only the value.
    is_converted = is_abroad & ~np.isnan(mark_rates)
    cost, value = (
        np.where(is_converted, np.nan, cost),
        value / np.where(is_converted, mark_rates, 1),
    )
    positions = _Positions(principal, cost, value, lines(columns), is_abroad & ~is_converted)
    is_fee = _has_fee_as_rate(said, positions, is_in_book_of_commitments=False)
    if is_commitment or _principal_is_commitment(columns, positions, is_fee):
        is_fee = _has_fee_as_rate(said, positions, is_in_book_of_commitments=True)
        _split(columns, positions, is_fee)
    elif "undrawn" in columns:
        is_fee |= _has_fee_as_rate(said, positions, True) & (columns.peek("undrawn") > 0)
    has_use = is_fee & (columns.peek("undrawn") > 0) & ~columns.filled("commitment_fees_bp")
    if has_use.any():
        columns.derive("commitment_fees_bp", np.where(has_use, _lone_rate(said), np.nan))
    columns.ignore("margins_bp", is_fee & np.isnan(first(said.total, said.cash)))
    return is_fee & ~columns.exempt


def _lone_rate(said: Stated) -> np.ndarray:
    """Return the rate that may be a fee: the all-in rate, or else a very thin spread."""
    thin = np.where((said.margin > 0) & (said.margin <= _USUAL_FEE), said.margin, np.nan)
    return first(said.total, said.cash, thin)


def _undrawn_from_commitment(columns: Columns) -> None:
    """Take the commitment less the face as undrawn, unless a term loan has been repaid that far."""
    undrawn = np.maximum(columns.peek("commitment") - np.nan_to_num(columns.peek("face")), 0)
    undrawn[_described_as(columns, _TERM_LOAN) & ~lines(columns)] = np.nan
    is_new = ~columns.filled("undrawn") & ~columns.exempt & (undrawn > 0)
    columns.derive("undrawn", np.where(is_new, undrawn, np.nan))


def _has_fee_as_rate(
    said: Stated, positions: _Positions, is_in_book_of_commitments: bool
) -> np.ndarray:
    """Return the rows whose stated rate is too low for interest, and that are not fully drawn."""
    rate, carried_at = _lone_rate(said), positions.carried_at
    has_no_index = ~(said.floats > 0) & ~(said.margin < rate)
    is_low = (rate <= _HIGHEST_FEE) & ~(said.pik > 0) & (has_no_index | (rate < said.margin))
    is_undrawn = (positions.principal == 0) | (abs(carried_at) <= _NOTHING_DRAWN)
    may_be_line = positions.is_line | is_in_book_of_commitments
    is_usual_fee = positions.is_line & (rate <= _USUAL_FEE) & ~(carried_at >= _FUNDED)
    return is_low & (is_undrawn | is_usual_fee | (may_be_line & (carried_at < _PARTLY_DRAWN)))


def shows_commitments(columns: Columns) -> bool:
    """Return whether a row may need the rest of the tape to say how much of it is drawn."""
    has_money = any(name in columns for name in ("cost", "fair_value", "commitment"))
    return has_money and bool(lines(columns).any() or (columns.peek("cost") < 0).any())


def _principal_is_commitment(columns: Columns, positions: _Positions, is_fee: np.ndarray) -> bool:
    """Decide for the whole tape, by which of the two conventions more of its rows show."""
    if "face" not in columns or "undrawn" in columns or "commitment" in columns:
        return False
    # The user has said which column is the drawn amount; or psdjax has, in an earlier result.
    header = columns.headers["face"].text
    if header == "face" or columns.is_mapped("face") or earlier_results(columns.table.columns):
        return False
    _, cost, value, is_line, is_abroad = positions
    usual_cost, usual_value = (
        _of_term_loans(columns, np.where(is_line | is_abroad | ~(x > 0), np.nan, x), or_of_book)
        for x, or_of_book in ((cost, True), (value, False))
    )
    # A little that is drawn of a large line also has a low cost, under the other convention. But
    # its gain or loss is then that of the whole line, and so is out of proportion to its principal.
    usual_gain = np.nan_to_num(usual_value - usual_cost)
    is_low = (cost < np.nan_to_num(usual_cost, nan=1) * _PARTLY_DRAWN) & ~(
        abs(value - cost - usual_gain) > _SAME_GAIN
    )
    is_low |= np.isnan(cost) & ((value < usual_value - (1 - _PARTLY_DRAWN)) | (value < 0))
    is_undrawn = is_fee | ((cost < 0) | (is_line & (cost == 0))) & (cost > -_DEEPEST_DISCOUNT)
    has_principal = (positions.principal > 0) & ~columns.exempt
    as_commitment = has_principal & (is_undrawn | (is_line & is_low & ~is_abroad))
    is_negative = (columns.peek("cost") < 0) | (columns.peek("fair_value") < 0)
    as_drawn = (~has_principal & ~columns.exempt & (is_negative | is_line)) | (
        cost <= -_DEEPEST_DISCOUNT
    )
    # Where principals are commitments, few lines are fully drawn.
    if as_commitment.sum() <= max(as_drawn.sum(), _FEWEST_OPEN * is_line.sum()):
        return False
    if columns.is_part:
        warn(
            f"Column {header!r:.60} looks like whole commitments, but is taken as drawn, since a "
            "streamed file is read a part at a time. Give the columns face and undrawn."
        )
    return not columns.is_part


def _of_term_loans(columns: Columns, figures: np.ndarray, or_of_book: bool = True) -> np.ndarray:
    """Return the median figure of each row's borrower; or, with `or_of_book`, of the book."""
    names = columns.table.get_column("borrower", default=columns.nothing())
    table = pl.DataFrame({"name": blanked(names), "figure": pl.Series(figures, nan_to_null=True)})
    median = pl.col("figure").median()
    of_borrower = pl.when(pl.col("name").is_not_null()).then(median.over("name"))
    return (
        table.select(of_borrower.fill_null(median) if or_of_book else of_borrower)
        .to_series()
        .to_numpy()
    )


def _split(columns: Columns, positions: _Positions, is_fee: np.ndarray) -> None:
    """Take the principal as the commitment, and derive the parts that are drawn and undrawn."""
    share = _share_drawn(columns, positions, is_fee)
    commitment = np.where(columns.exempt, np.nan, positions.principal)
    header = columns.headers["commitment" if "commitment" in columns else "face"]
    if "face" in columns:
        # A principal that cannot be read is still a fault, and the row is no less invalid.
        columns.numbers("face")
        columns.assign("commitment", header)
        columns.assign("face", None)
    else:
        columns.numbers("commitment")
    drawn = np.where(share < 1, (share * commitment).round(6), commitment)
    columns.derive("face", np.where(columns.exempt, np.nan, np.nan_to_num(drawn)))
    columns.derive("undrawn", np.where(columns.filled("undrawn"), np.nan, commitment - drawn))
    columns.remark(
        "commitment",
        (share < 1) & (commitment > 0),
        "{} is taken as the commitment, of which {}% is drawn",
        (100 * share).round(1),
        warning=f"Column {header.text!r:.60} is taken as the whole commitment. By their cost and "
        "value, {count} of the loans are not fully drawn. The columns face and undrawn have the "
        f'two parts. If it is the drawn amount, give --map "face={header.text:.60}".',
    )
    columns.remark(
        "commitment",
        positions.is_abroad & positions.is_line & (share == 1) & (commitment > 0),
        "{} is taken as fully drawn, since its cost is in another currency",
    )


def _partly_lent_term_loans(columns: Columns, positions: _Positions) -> np.ndarray:
    """Return the term loans that look partly drawn, and say so, since they may only be cheap.

    One whose cost is near par and whose value is far below it is distressed. One whose cost is low
    too may have been bought at a discount. That is likelier if it is junior, if its value has moved
    far from its cost, or if its borrower's other loans have the same cost.
    """
    _, cost, value, is_line, is_abroad = positions
    is_low = (
        (cost < _PARTLY_DRAWN) & (abs(value - cost) < _SAME_GAIN) & ~is_abroad & ~columns.exempt
    )
    names = blanked(columns.table.get_column("borrower", default=columns.nothing()))
    table = pl.DataFrame(
        {"name": names, "cost": pl.Series((cost / 0.02).round(), nan_to_null=True)}
    )
    has_twin = table.select((pl.len().over("name", "cost") > 1) & pl.col("name").is_not_null())
    rows = is_low & ~is_line & ~_described_as(columns, _JUNIOR) & ~has_twin.to_series().to_numpy()
    if count := (rows & (cost > _NOTHING_DRAWN)).sum():
        warn(
            "A term loan whose cost and value are both far below its principal is taken as partly "
            "drawn, in {count} of the rows. If one was bought cheaply, give face and undrawn.",
            count,
        )
    return np.asarray(rows)


def _share_drawn(columns: Columns, positions: _Positions, is_fee: np.ndarray) -> np.ndarray:
    _, cost, value, is_line, is_abroad = positions
    is_partly_lent = _partly_lent_term_loans(columns, positions)
    is_term_loan = ~is_line & ~is_abroad & ~is_fee & ~is_partly_lent & ~columns.exempt
    is_at_par = is_term_loan & ~(cost < _FUNDED)  # only these speak for another borrower's loans
    usual_cost, usual_price = (
        first(
            _of_term_loans(columns, np.where(is_term_loan & (x > 0), x, np.nan), False),
            _of_term_loans(columns, np.where(is_at_par & (x > 0), x, np.nan)),
            np.array(1.0),
        )
        for x in (cost, value)
    )
    by_cost, by_value = cost + 1 - usual_cost, value + 1 - usual_price
    share = np.where(np.isnan(by_cost) | (1 + value - by_cost > _HIGHEST_PRICE), by_value, by_cost)

    is_open = is_line | is_fee | is_partly_lent
    is_full = (share > 1 - _NOTHING_DRAWN) | (abs(value - usual_price) < _SAME_MARK) & (
        cost > _FUNDED
    )
    share = np.where(is_open & ~is_full & ~is_abroad, np.nan_to_num(share, nan=1), 1)
    is_undrawn = (share < _NOTHING_DRAWN) | (is_fee & ~(positions.carried_at > _NOTHING_DRAWN))
    is_undrawn |= (is_abroad & is_fee) | (
        is_line & (positions.carried_at <= 0) & (is_abroad | (cost == 0))
    )
    if "undrawn" in columns:  # which the tape gives itself
        own = 1 - columns.peek("undrawn") / np.where(
            positions.principal > 0, positions.principal, np.nan
        )
        return first(np.clip(own, 0, 1), np.where(is_undrawn, 0, share))
    return np.where(is_undrawn, 0, share)


def supply_terms_of_undrawn_lines(columns: Columns, is_fee: np.ndarray) -> None:
    """Give a line that states no interest rate the margin and base rate of its borrower's loans."""
    has_no_rate = ~(columns.filled("margins_bp") | columns.filled("grid")) & columns.sound
    if not (wanting := has_no_rate & (is_fee | (columns.peek("face") == 0))).any():
        return
    floats = ~wanting & columns.sound & ~(columns.peek("base_rate") == 0)
    # What a term loan pays in kind, a revolver beside it pays in cash.
    spreads = columns.peek("margins_bp") + np.nan_to_num(columns.peek("pik_bp"))
    spreads, is_line = np.where(floats, spreads, np.nan), lines(columns)
    of_borrower = first(
        _of_term_loans(columns, np.where(is_line, np.nan, spreads), False),
        _of_term_loans(columns, spreads, False),
    )
    margins = np.nan_to_num(first(of_borrower, _of_term_loans(columns, spreads)))
    columns.remark(
        "coupon" if "coupon" in columns else "margins_bp",
        wanting,
        "{} is no interest rate, so the line takes a margin of {} bp from {}",
        margins.round().astype(int),
        pl.Series(np.where(np.isnan(of_borrower), "the whole book", "its borrower's other loans")),
        warning="An undrawn line states no interest rate, or only its fee, in {count} of the rows. "
        "It takes the margin of its borrower's term loan, or else the book's.",
        is_routine=True,
    )
    columns.derive("margins_bp", np.where(wanting, margins, np.nan))
    bases = _of_term_loans(columns, np.where(floats & ~is_line, columns.peek("base_rate"), np.nan))
    columns.derive("base_rate", np.where(wanting & ~columns.filled("base_rate"), bases, np.nan))


def complete_inferred_lines(columns: Columns) -> None:
    """Give an inferred undrawn amount no fee and no drawing at default, if it still lacks them.

    A tape's own undrawn amount must have both. But no row should be refused for what was inferred.
    """
    is_inferred = columns.is_derived("undrawn") & (columns.peek("undrawn") > 0)
    for name in ("commitment_fees_bp", "drawn_at_default"):
        if (lacking := is_inferred & ~columns.filled(name)).any():
            warn(
                f"No {name} is given for {{count}} undrawn amounts, and it is taken as 0.",
                lacking.sum(),
            )
            columns.derive(name, np.where(lacking, 0.0, np.nan))
