"""All that a tape is read with: the user's options, and the tables that go with it."""

import datetime
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from psdjax.book.inputs.side_tables import assumptions as assumed
from psdjax.book.inputs.side_tables import borrower_table, curves, default_rates, earlier
from psdjax.book.inputs.side_tables import named_grids as named
from psdjax.book.schema import fields
from psdjax.book.tables import dates
from psdjax.book.tables.headers import Schema
from psdjax.book.tables.problems import TapeError
from psdjax.book.tables.renames import shared_out
from psdjax.book.tables.sources import Source, located
from psdjax.book.tables.style import Style, checked_style
from psdjax.loans import Curve


class Setting(NamedTuple):
    """It is read once, and serves every part of the tape."""

    style: Style
    others: dict[str, Style]  # of the other tables, by their titles
    today: np.datetime64 | None
    curve: curves.Pillars | None
    grids: dict[str, named.Named] | None
    ratings: default_rates.DefaultRates | None
    assumptions: assumed.Assumptions
    carry: earlier.Carry | None
    borrowers: borrower_table.BorrowerTable | None
    law: Any  # a borrower of the user's own, or its class; or None
    borrower_above: str | None = None  # for a part of a streamed tape: the last name before it


def read_setting(
    tape: Source,
    *,
    valuation_date: datetime.date | str | None = None,
    curve: Source | Curve | None = None,
    ratings: Source | None = None,
    grids: Source | None = None,
    sheet: str | None = None,
    headers: Mapping[str, str] | None = None,
    decimal: str | None = None,
    date_order: str | None = None,
    curve_kind: curves.CurveKind | None = None,
    fill: Mapping[str, object] | None = None,
    assumptions: Source | None = None,
    carry: Source | None = None,
    spread_shift: Source | float | None = None,
    borrowers: Source | None = None,
    law: Any = None,
    later: Sequence[tuple[Schema, Source | None]] = (),
) -> tuple[Source, Setting]:
    """Where the tape is, and its setting. The arguments are those of `price`.

    `later` has the tables that the caller will read itself, and that `headers` may be meant for.
    """
    tape = located(tape, sheet)
    curve, ratings, grids = (located(x, beside=tape) for x in (curve, ratings, grids))
    borrowers = located(borrowers, beside=tape)
    is_typical = isinstance(assumptions, str) and assumptions == assumed.TYPICAL
    if not is_typical:
        assumptions = located(assumptions, beside=tape)
    if carry is None and spread_shift is not None:
        raise TapeError("--spread-shift applies only with --carry.")
    carry, is_one_shift = located(carry, beside=tape), earlier.is_one_shift(spread_shift)
    if not is_one_shift:
        spread_shift = located(spread_shift, beside=tape)
    tables = [
        (named.SCHEMA, grids),
        (curves.SCHEMA, curve),
        (default_rates.SCHEMA, ratings),
        (assumed.SCHEMA, None if is_typical else assumptions),
        (earlier.SCHEMA, carry),
        (earlier.SHIFTS, None if is_one_shift else spread_shift),
        (borrower_table.SCHEMA, borrowers),
        *((schema, located(source, beside=tape)) for schema, source in later),
    ]
    style = checked_style(headers, decimal, date_order, [fields.TAPE, *(x for x, _ in tables)])
    style, others = shared_out(style, fields.TAPE, tables)
    of_grids, of_curve, of_ratings, of_assumptions, of_carry, of_shifts, *_ = others.values()
    of_borrowers = others[borrower_table.SCHEMA.title]
    if curve is None and curve_kind is not None:
        raise TapeError("--curve-kind applies only with --curve.")
    today = _today(valuation_date, style)
    return tape, Setting(
        style,
        others,
        today,
        None if curve is None else curves.read_curve(curve, of_curve, curve_kind, today),
        None if grids is None else named.read_grids(grids, of_grids),
        None if ratings is None else default_rates.read_default_rates(ratings, of_ratings),
        assumed.read_assumptions(fill, assumptions, of_assumptions),
        None if carry is None else earlier.read_carry(carry, of_carry, spread_shift, of_shifts),
        None
        if borrowers is None
        else borrower_table.read_borrowers(borrowers, of_borrowers, today),
        law,
    )


def _today(valuation_date: object, style: Style) -> np.datetime64 | None:
    if valuation_date is None:
        return None
    date, fault = dates.meaning(str(valuation_date), style.date_order)
    if date is None:
        cause = fault or "is not a date such as 2031-06-30"
        raise TapeError(f"The valuation date, {str(valuation_date)!r:.40}, {cause}.")
    return np.datetime64(date, "D")
