"""All that a tape is read with: the user's options, and the tables that go with it."""

import datetime
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from psdjax.book import fields
from psdjax.book import grids as named
from psdjax.book import ratings as rating
from psdjax.book.inputs import curves
from psdjax.book.inputs.assumptions import TYPICAL, Assumptions, read_assumptions
from psdjax.book.tables import dates
from psdjax.book.tables.headers import Schema
from psdjax.book.tables.problems import TapeError
from psdjax.book.tables.sources import Source, located
from psdjax.book.tables.style import Style, checked_style
from psdjax.loans import Curve

_SCHEMAS = (fields.TAPE, named.SCHEMA, curves.SCHEMA, rating.SCHEMA)


class Setting(NamedTuple):
    """It is read once, and serves every part of the tape."""

    style: Style
    others: Style  # of the other tables
    today: np.datetime64 | None
    curve: curves.Pillars | None
    grids: dict[str, named.Named] | None
    chances: np.ndarray | None  # of default, by rating
    assumptions: Assumptions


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
) -> tuple[Source, Setting]:
    """Where the tape is, and its setting. The arguments are those of `price`."""
    tables = zip(_SCHEMAS[1:], (grids, curve, ratings), strict=True)
    given = [schema for schema, table in tables if table is not None]
    style, others = _styles(checked_style(headers, decimal, date_order, _SCHEMAS), given)
    tape = located(tape, sheet)
    curve, ratings, grids = (located(x, beside=tape) for x in (curve, ratings, grids))
    if not (isinstance(assumptions, str) and assumptions == TYPICAL):
        assumptions = located(assumptions, beside=tape)
    if curve is None and curve_kind is not None:
        raise TapeError("--curve-kind applies only with --curve.")
    today = _today(valuation_date, style)
    return tape, Setting(
        style,
        others,
        today,
        None if curve is None else curves.read_curve(curve, others, curve_kind, today),
        None if grids is None else named.read_grids(grids, others),
        None if ratings is None else rating.read_probabilities(ratings, others),
        read_assumptions(fill, assumptions, others),
    )


def _styles(style: Style, tables: list[Schema]) -> tuple[Style, Style]:
    """For the tape and for these other tables. A rename that both could take is the tape's."""
    theirs = {name for schema in tables for name in schema.fields} - {*fields.TAPE.fields}
    own = {field: header for field, header in style.renames.items() if field not in theirs}
    for field in own:
        if not fields.TAPE.usual(field):
            raise TapeError(f"--map names {field!r}, a field of a table that is not given.")
    others = {field: header for field, header in style.renames.items() if field in theirs}
    return style._replace(renames=own), style._replace(renames=others)


def _today(valuation_date: object, style: Style) -> np.datetime64 | None:
    if valuation_date is None:
        return None
    date, fault = dates.meaning(str(valuation_date), style.date_order)
    if date is None:
        cause = fault or "is not a date such as 2031-06-30"
        raise TapeError(f"The valuation date, {str(valuation_date)!r:.40}, {cause}.")
    return np.datetime64(date, "D")
