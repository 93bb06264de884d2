"""A table of zero rates by tenor."""

import re
from typing import NamedTuple

import numpy as np

from psdjax.book import fields
from psdjax.book.tables import numbers
from psdjax.book.tables.columns import Columns, Style
from psdjax.book.tables.headers import Field, Schema
from psdjax.book.tables.problems import TapeError, as_text
from psdjax.book.tables.sources import Source
from psdjax.loans import Curve
from psdjax.numerics.checks import Range

_MOST_PILLARS = 200
_TENOR = Field(
    "term, maturity, years",
    numbers.Kind({"years": 0}, {"months": 12, "weeks": 365 / 7, "days": 365}),
    Range(lambda x: (x > 0) & (x <= 100), "in years, above 0 and up to 100, or like 1W, 3M or 5Y"),
)
_BARE = Range(
    lambda x: abs(x) <= 0.3,
    "be a rate and not a discount factor, and say its unit if it is above 0.3 (write 5% as 0.05)",
)
SCHEMA = Schema(
    "curve",
    {
        "tenor": _TENOR,
        "zero_rate": fields.rate("zero rates, zero, rate, spot rate")._replace(bare=_BARE),
        "index_rate": fields.rate("index rates, index zero rate")._replace(bare=_BARE),
    },
    core=("tenor", "zero_rate"),
)


class Pillars(NamedTuple):
    """A curve's numbers, and each tenor as it was written."""

    labels: list[str]
    tenors: np.ndarray
    zero_rates: np.ndarray
    index_rates: np.ndarray | None

    def curve(self, spread: np.ndarray | None) -> Curve:
        return Curve(self.tenors, self.zero_rates, self.index_rates, spread=spread)


def read_curve(source: Source | Curve, style: Style) -> Pillars:
    if isinstance(source, Curve):
        return _of_curve(source)
    columns = Columns(source, SCHEMA, style)
    columns.require(*SCHEMA.core)
    if columns.table.height > _MOST_PILLARS:
        raise TapeError(
            f"The curve has {columns.table.height:,} rows; the limit is {_MOST_PILLARS}."
        )
    tenors = columns.numbers("tenor", required=True, hint=" of years, or like 1W, 3M or 5Y")
    rising = "{} is not above the tenor before it. Sort the rows by tenor, each once"
    columns.refuse("tenor", np.diff(tenors, prepend=np.nan) <= 0, rising)
    zero_rates = columns.numbers("zero_rate", required=True)
    index_rates = columns.numbers("index_rate", required=True) if "index_rate" in columns else None
    columns.refuse_all_if_any()
    used = {header.text for header in columns.headers.values()}
    for header in columns.table.columns:
        if header not in used and re.search("(?i)forward|fwd", header):
            raise TapeError(
                f"The curve's column {header!r} would not be used. Forwards come from zero rates: "
                "give a second curve's as index_rate, or remove it."
            )

    labels = as_text(columns["tenor"]).str.replace_all(r"\s|\.0$", "").str.to_uppercase()
    late, bare = (
        tenors[tenors > 2],
        not columns.headers["tenor"].unit and not labels.str.contains("[A-Z]").any(),
    )
    if bare and 12 in late and 24 in late and (late % 3 == 0).all():
        raise TapeError("The curve's tenors look like months. Write them as 3M or 3Y to say which.")
    return Pillars(labels.to_list(), tenors, zero_rates, index_rates)


def _of_curve(curve: Curve) -> Pillars:
    if curve.spread is not None:
        raise TapeError(
            "Give a spread in the tape's column liquidity_spread, and not in the Curve."
        )
    parts = [None if x is None else np.asarray(x) for x in (curve.zero_rates, curve.index_rates)]
    tenors = np.asarray(curve.tenors)
    if any(x is not None and (x.ndim != 1 or x.dtype != np.float64) for x in (tenors, *parts)):
        raise TapeError("A book takes one Curve, built in float64. Or give the curve as a table.")
    return Pillars([f"{x:.10g}" for x in tenors], tenors, np.asarray(curve.zero_rates), parts[1])
