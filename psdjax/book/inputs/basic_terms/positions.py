"""What the lender holds of each loan: the balance, the undrawn amount, and the mark."""

import numpy as np

from psdjax.book.inputs.loans import Loans
from psdjax.book.schema import fields
from psdjax.book.tables.columns import Columns
from psdjax.book.tables.problems import warn
from psdjax.loans.market.units import PAR


def read_position(columns: Columns, loans: Loans) -> Loans:
    if any(name in columns for name in fields.OF_REVOLVERS):
        loans = _with_revolvers(columns, loans)
    return loans.with_(mark=columns.numbers("market_price"), face=_face(columns))


def _with_revolvers(columns: Columns, loans: Loans) -> Loans:
    undrawn, margins = np.nan_to_num(columns.numbers("undrawn")), loans.margins
    drawn_at_default = columns.numbers("drawn_at_default", required=undrawn > 0)
    fees, bad = columns.lists("commitment_fees_bp", longest=fields.WIDTHS[-1] + 1)
    columns.refuse(
        "commitment_fees_bp", (undrawn > 0) & ~columns.filled("commitment_fees_bp"), "it is empty"
    )
    columns.refuse(
        "commitment_fees_bp",
        (fees.lengths > 1) & (fees.lengths != margins.lengths) & ~bad,
        "{} has {} fees, but needs 1 or {}: one for each tier",
        fees.lengths,
        margins.lengths,
    )
    for name in ("commitment_fees_bp", "drawn_at_default"):
        stray = columns.filled(name) & ~columns.filled("undrawn") & (columns.peek(name) != 0)
        columns.refuse(name, stray, "{} applies only to a revolver. Set undrawn, if only to 0")
    return loans.with_(undrawn=undrawn, drawn_at_default=np.nan_to_num(drawn_at_default), fees=fees)


def _face(columns: Columns) -> np.ndarray:
    face = columns.numbers("face")
    empty = np.isnan(face)
    if "face" in columns and (count := (empty & columns.sound).sum()):
        warn(
            f"Column {columns['face'].name} is empty in {{count}} of the rows; 100 is used.", count
        )
    return np.where(empty, PAR, face) if empty.any() else face
