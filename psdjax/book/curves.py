"""A table of zero rates by tenor."""

from typing import NamedTuple

import numpy as np
import polars as pl

from psdjax.book import cells
from psdjax.book.columns import AS_DECIMAL, Columns, between
from psdjax.book.problems import TapeError, as_text
from psdjax.book.reading import Source
from psdjax.loans import Curve

_MOST_PILLARS = 200
_LONGEST_TENOR = 100
_ZERO_RATE = between(-0.3, 0.3, AS_DECIMAL + ", and be a rate and not a discount factor")
_YEARS_IN = {"D": 1 / 365, "W": 7 / 365, "M": 1 / 12, "Y": 1.0}


class Pillars(NamedTuple):
    """A curve's numbers, and each tenor as it was written."""

    labels: list[str]
    tenors: np.ndarray
    zero_rates: np.ndarray
    index_rates: np.ndarray | None

    def curve(self) -> Curve:
        return Curve(self.tenors, self.zero_rates, self.index_rates)


def read_curve(source: Source | Curve) -> Pillars:
    if isinstance(source, Curve):
        return _of_curve(source)
    columns = Columns(source, required=("tenor", "zero_rate"), optional=("index_rate",))
    if columns.table.height > _MOST_PILLARS:
        raise TapeError(
            f"The curve has {columns.table.height:,} rows; the limit is {_MOST_PILLARS}."
        )
    labels = as_text(columns["tenor"]).str.replace_all(r"\s", "").str.to_uppercase()
    unit = labels.str.tail(1).replace_strict(_YEARS_IN, default=None, return_dtype=pl.Float64)
    counts = cells.floats(labels.str.replace(r"[DWMY]$", ""))
    tenors = counts * unit.fill_null(1.0).to_numpy()
    columns.refuse(
        "tenor",
        ~((tenors > 0) & (tenors <= _LONGEST_TENOR)),
        f"{{}} must be in years, above 0 and up to {_LONGEST_TENOR}, or be like 1W, 3M or 5Y",
    )
    rising = "{} is not above the tenor before it. Sort the rows by tenor, each once"
    columns.refuse("tenor", np.diff(tenors, prepend=np.nan) <= 0, rising)
    zero_rates = columns.numbers("zero_rate", _ZERO_RATE, required=True)
    index_rates = columns.numbers("index_rate", _ZERO_RATE, required="index_rate" in columns)
    columns.refuse_all_if_any("curve")

    late = counts[counts > 2]
    if unit.is_null().all() and 12 in late and 24 in late and (late % 3 == 0).all():
        raise TapeError("The curve's tenors look like months. Write them as 3M or 3Y to say which.")
    return Pillars(
        labels.to_list(), tenors, zero_rates, index_rates if "index_rate" in columns else None
    )


def _of_curve(curve: Curve) -> Pillars:
    parts = [None if x is None else np.asarray(x) for x in (curve.zero_rates, curve.index_rates)]
    tenors = np.asarray(curve.tenors)
    if any(x is not None and (x.ndim != 1 or x.dtype != np.float64) for x in (tenors, *parts)):
        raise TapeError("A book takes one Curve, built in float64. Or give the curve as a table.")
    return Pillars([f"{x:.10g}" for x in tenors], tenors, np.asarray(curve.zero_rates), parts[1])
