"""A curve as it is published: zero rates, par swap rates or Treasury yields, long or wide."""

import re
from collections.abc import Sequence
from typing import Any, Literal, NamedTuple, get_args

import jax
import numpy as np

from psdjax.book.inputs.side_tables import curve_layouts
from psdjax.book.inputs.side_tables.curve_layouts import MOST_PILLARS
from psdjax.book.schema import kinds
from psdjax.book.tables import numbers
from psdjax.book.tables.columns import Columns
from psdjax.book.tables.headers import Field, Header, Schema
from psdjax.book.tables.problems import TapeError, as_text, warn
from psdjax.book.tables.sources import Source
from psdjax.book.tables.style import Style
from psdjax.loans import Curve
from psdjax.loans.market import bootstrap
from psdjax.numerics import blockwise
from psdjax.numerics.arrays.declarations import Range

CurveKind = Literal["zero", "swap", "treasury"]

_TENOR = Field(
    "term, maturity, years",
    curve_layouts.TENORS,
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
        "zero_rate": kinds.rate("zero rates, zero, rate, spot rate")._replace(
            bare=_BARE, hints="par rate, swap rate, par yield, yield, quote, mid"
        ),
        "index_rate": kinds.rate("index rates, index zero rate")._replace(bare=_BARE),
    },
    core=("tenor", "zero_rate"),
    is_header=curve_layouts.is_header,
)
_INSTRUMENTS = {"swap": bootstrap.swaps, "treasury": bootstrap.treasuries}


class Pillars(NamedTuple):
    """A curve's numbers, and each tenor as it was written."""

    labels: list[str]
    tenors: np.ndarray
    zero_rates: np.ndarray
    index_rates: np.ndarray | None
    in_quotes: np.ndarray | None = None  # the derivative of each zero rate in each par rate
    quotes: np.ndarray | None = None  # the par rates

    def curve(self, spread: np.ndarray | None, which: Any = ...) -> Curve:
        """Where the rates have a row for each of several curves, `which` has each loan's."""
        index = None if self.index_rates is None else self.index_rates[which]
        return Curve(self.tenors, self.zero_rates[which], index, spread=spread)


def stacked(curves: Sequence[Pillars]) -> Pillars:
    """Several curves on all their tenors. Forwards are flat between those, so no rate changes."""
    tenors = curves[0].tenors
    if not all(np.array_equal(x.tenors, tenors) for x in curves):
        tenors = np.unique(np.hstack([x.tenors for x in curves]))
        tenors = tenors[np.diff(tenors, prepend=0) > 1e-5]

    def on_all(curve: Pillars, rates: np.ndarray | None) -> np.ndarray:
        rates = curve.zero_rates if rates is None else rates
        grown = np.interp(tenors, np.append(0, curve.tenors), np.append(0, curve.tenors * rates))
        return np.where(tenors > curve.tenors[-1], rates[-1], grown / tenors)

    zeros = np.stack([on_all(x, x.zero_rates) for x in curves])
    return Pillars([], tenors, zeros, np.stack([on_all(x, x.index_rates) for x in curves]))


def read_curve(
    source: Source | Curve, style: Style, kind: CurveKind | None, today: np.datetime64 | None
) -> Pillars:
    if kind not in (None, *get_args(CurveKind)):
        raise TapeError(f'curve_kind must be "zero", "swap" or "treasury", not {kind!r:.40}.')
    is_par = kind in _INSTRUMENTS
    if isinstance(source, Curve):
        if is_par:
            raise TapeError("A Curve holds zero rates. Give par rates as a table.")
        return _of_curve(source)
    columns = Columns(source, SCHEMA, style)
    title, headers = columns.page.title, columns.table.columns
    across = curve_layouts.tenors_across(headers)
    # A first cell of "years" may say the unit of the figures that head the other columns.
    has_tenors = "tenor" in columns and not (len(across) > 1 and numbers.parse(headers[1]))
    as_long = columns.style._replace(renames={}, marks=numbers.Marks(None))
    if is_wide := len(across) > 1 and not has_tenors:
        if re.search("(?i)forward", title):
            raise TapeError(
                "The curve's title says that it has forward rates. Give the spot curve."
            )
        columns = Columns(curve_layouts.todays_row(columns, across, today), SCHEMA, as_long)
    elif not has_tenors and curve_layouts.columns_of_fixings(headers):
        if is_par:
            raise TapeError(
                f"The curve has forward fixings, so --curve-kind {kind} does not apply."
            )
        columns = Columns(curve_layouts.from_fixings(columns, today), SCHEMA, as_long)
    for name, header in SCHEMA.guess(columns.table.columns, columns.headers, bool).items():
        columns.assign(name, header)
    columns.require(*SCHEMA.core)
    header = columns.headers["zero_rate"]
    if (
        (is_par or is_wide)
        and not header.unit
        and not _BARE.holds(np.nan_to_num(_bare(columns))).all()
    ):
        columns.assign("zero_rate", Header(header.text, "%"))
        warn("The curve's rates have no unit, and are taken to be in percent.")
    pillars = _as_written(columns)
    _warn_if_in_percent(columns)
    if kind is None and not re.search("(?i)zero|spot", header.text + title * is_wide):
        warn(
            "The curve's header does not say that it holds zero rates, and it is taken to. For par "
            "rates give --curve-kind swap or treasury; for zero rates, --curve-kind zero."
        )
    return _bootstrapped(pillars, str(kind), today) if is_par else pillars


def _warn_if_in_percent(columns: Columns) -> None:
    """When rates are near 0, percentages such as 0.09 and -0.25 can pass for decimals."""
    for name in columns.headers.keys() - {"tenor"}:
        rates = _bare(columns, name)
        if not len(rates := rates[~np.isnan(rates)]):
            continue
        if rates.max() >= 0.15 or rates.min() <= -0.02 or np.ptp(rates) >= 0.07:
            warn(
                f"The curve's column {columns[name].name!r:.60} is taken as decimals, from "
                f"{rates.min():.2%} to {rates.max():.2%}, which is likelier in percent. If it is, "
                "put (%) in its header; if not, write each rate with its sign, as in 25%."
            )


def _bare(columns: Columns, name: str = "zero_rate") -> np.ndarray:
    parsed = columns.parsed(name)
    return np.where(parsed.bare, parsed.values, np.nan)


def _bootstrapped(quoted: Pillars, kind: str, today: np.datetime64 | None) -> Pillars:
    if today is None:
        raise TapeError(f"--curve-kind {kind} needs --valuation-date.")
    if quoted.index_rates is not None:
        raise TapeError("A curve of par rates cannot have index_rate, which is a zero rate.")
    try:
        instruments = _INSTRUMENTS[kind](today, quoted.tenors)
    except ValueError as error:
        raise TapeError(f"In the curve, {str(error).lower()}") from None
    with jax.enable_x64(True):  # as a book of one, so that the compiled code is kept
        one = jax.tree.map(lambda x: x[None], (instruments, quoted.zero_rates))
        zeros, slopes = (np.asarray(x[0]) for x in blockwise(_with_slopes, block_size=1)(*one))
    if (absurd := ~(abs(zeros) <= 1)).any():
        tenor = quoted.labels[absurd.argmax()]
        raise TapeError(f"In the curve, no zero rate gives the par rate at {tenor}. Check it.")
    return Pillars(quoted.labels, instruments.times[:, 0], zeros, None, slopes, quoted.zero_rates)


def _with_slopes(instruments: bootstrap.ParInstruments, quotes: Any) -> tuple[Any, Any]:
    def twice(quotes: Any) -> tuple[Any, Any]:
        return (zeros := bootstrap.zero_rates(instruments, quotes)), zeros

    slopes, zeros = jax.jacfwd(twice, has_aux=True)(quotes)
    return zeros, slopes


def _as_written(columns: Columns) -> Pillars:
    if columns.table.height > MOST_PILLARS:
        raise TapeError(
            f"The curve has {columns.table.height:,} rows; the limit is {MOST_PILLARS}."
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
