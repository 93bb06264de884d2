"""Read a curve as it is published: zero rates, par swap rates or Treasury yields.

A long table has a row for each tenor. A wide one has a column for each tenor, and is first made
long by `curve_layouts.py`, as a table of forward fixings is. Par rates are bootstrapped, so the
result always has zero rates.
"""

import itertools
import re
from typing import Any, Literal, NamedTuple, get_args

import jax
import numpy as np
import polars as pl

from psdjax.book.inputs.side_tables import curve_layouts, histories
from psdjax.book.inputs.side_tables.curve_layouts import MOST_PILLARS
from psdjax.book.schema import kinds
from psdjax.book.schema.indices import CURRENCY_OF_INDEX
from psdjax.book.tables import numbers
from psdjax.book.tables.columns import Columns
from psdjax.book.tables.headers import Field, Header, Schema
from psdjax.book.tables.problems import TapeError, about, as_text, warn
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
# This is the range in which a rate that has no unit is believed to be a decimal.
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
_PAR_KINDS = ("swap", "treasury")
# Swaps are taken to be on the currency's overnight index, unless the curve is named for EURIBOR.
_SWAPS = {
    "": bootstrap.SOFR_SWAPS,
    "USD": bootstrap.SOFR_SWAPS,
    "EUR": bootstrap.SwapRules("TARGET", "ACT/360", 2),
    "EURIBOR": bootstrap.SwapRules("TARGET", "30E/360", 2),
    "GBP": bootstrap.SwapRules("UK", "ACT/365F", 0),
    **dict.fromkeys(("AUD", "CAD", "JPY", "NZD"), bootstrap.SwapRules("weekends", "ACT/365F", 2)),
}
_OTHER_SWAPS = bootstrap.SwapRules("weekends", "ACT/360", 2)


class Pillars(NamedTuple):
    """A curve's tenors and its rates at them. Rates are decimals."""

    labels: list[str]  # each tenor as it was written, such as 3M
    tenors: np.ndarray  # in years
    zero_rates: np.ndarray
    index_rates: np.ndarray | None  # the zero rates that give the forwards, if those differ
    in_quotes: np.ndarray | None = None  # the derivative of each zero rate in each par rate
    quotes: np.ndarray | None = None  # the par rates, if the curve was bootstrapped
    history: "CurveHistory | None" = (
        None  # every day's curve, if the table has those and they are wanted
    )

    def is_quoted_as(self, other: "Pillars") -> bool:
        """Return whether the two curves have the same tenors, and the same rates as written."""

        def as_quoted(curve: Pillars) -> list[Any]:
            rates = curve.zero_rates if curve.quotes is None else curve.quotes
            return [curve.labels, rates.tolist(), np.asarray(curve.index_rates).tolist()]

        return as_quoted(self) == as_quoted(other)


class CurveHistory(NamedTuple):
    """The rates on every day of a wide curve, in order of date."""

    days: np.ndarray
    labels: list[str]
    tenors: np.ndarray
    rates: np.ndarray  # a row for each day; NaN where a tenor was not quoted
    kind: str | None  # one of `CurveKind`, or None for zero rates
    name: str  # the currency or index that the curve is for; empty for the plain curve

    def pillars(self, row: int) -> Pillars:
        """Return the curve of one of its days."""
        is_quoted = ~np.isnan(self.rates[row])
        labels = [*itertools.compress(self.labels, is_quoted)]
        quoted = Pillars(labels, self.tenors[is_quoted], self.rates[row, is_quoted], None)
        if self.kind not in _PAR_KINDS:
            return quoted
        with about(f"On {self.days[row]}"):
            return _bootstrapped(quoted, self.kind, self.days[row], self.name)


def read_curve(
    source: Source | Curve,
    style: Style,
    kind: str | None,
    today: np.datetime64 | None,
    name: str = "",
    *,
    keeps_history: bool = False,
) -> Pillars:
    """Return the curve on the valuation date, from a table in any layout or from a `Curve`.

    Args:
        source: The table, or a curve that is already built.
        style: How the table's headers, numbers and dates are written.
        kind: One of `CurveKind`, or None if the user has not said, which is taken as zero rates.
        today: The valuation date.
        name: The curve's currency or index, which decides the conventions of its swaps.
        keeps_history: Whether to keep the other days of a table that has a row for each day.
    """
    if kind not in (None, *get_args(CurveKind)):
        raise TapeError(f'curve_kind must be "zero", "swap" or "treasury", not {kind!r:.40}.')
    is_par = kind in _PAR_KINDS
    if isinstance(source, Curve):
        if is_par:
            raise TapeError("A Curve holds zero rates. Give par rates as a table.")
        return _pillars_of_curve(source)
    columns = original = Columns(source, SCHEMA, style)
    title, headers = columns.page.title, columns.table.columns
    tenor_headers = curve_layouts.tenors_across(headers)
    # A first cell of "years" may say the unit of the figures that head the other columns.
    has_tenors = "tenor" in columns and not (len(tenor_headers) > 1 and numbers.parse(headers[1]))
    long_style = columns.style._replace(renames={}, marks=numbers.Marks(None))
    if is_wide := len(tenor_headers) > 1 and not has_tenors:
        if re.search("(?i)forward", title):
            raise TapeError(
                "The curve's title says that it has forward rates. Give the spot curve."
            )
        columns = Columns(
            curve_layouts.todays_row(columns, tenor_headers, today), SCHEMA, long_style
        )
    elif not has_tenors and curve_layouts.columns_of_fixings(headers):
        if is_par:
            raise TapeError(
                f"The curve has forward fixings, so --curve-kind {kind} does not apply."
            )
        columns = Columns(curve_layouts.from_fixings(columns, today), SCHEMA, long_style)
    for field, header in SCHEMA.guess(columns.table.columns, columns.headers, bool).items():
        columns.assign(field, header)
    columns.require(*SCHEMA.core)
    header = columns.headers["zero_rate"]
    if (
        (is_par or is_wide)
        and not header.unit
        and not _BARE.holds(np.nan_to_num(_bare_rates(columns))).all()
    ):
        columns.assign("zero_rate", Header(header.text, "%"))
        warn("The curve's rates have no unit, and are taken to be in percent.")
    pillars = _read_pillars(columns)
    _warn_if_in_percent(columns)
    if kind is None and not re.search("(?i)zero|spot", header.text + title * is_wide):
        warn(
            "The curve's header does not say that it holds zero rates, and it is taken to. For par "
            "rates give --curve-kind swap or treasury; for zero rates, --curve-kind zero."
        )
    pillars = _bootstrapped(pillars, kind, today, name) if is_par else pillars
    if not (keeps_history and is_wide):
        return pillars
    unit = columns.headers["zero_rate"].unit  # today's row has settled it for every day
    return pillars._replace(history=_history(original, tenor_headers, unit, kind, name))


def _history(
    columns: Columns, tenor_headers: dict[str, str], unit: str, kind: str | None, name: str
) -> CurveHistory | None:
    """Return every day of a wide curve, or None if it has no dates. A bad rate is refused."""
    if (quoted := curve_layouts.quoted_days(columns, tenor_headers)) is None:
        return None
    days, is_quoted = quoted
    by_tenor = []
    for header in tenor_headers:
        cells = columns.table[header]
        rates, bare, *_ = numbers.read(cells, numbers.DECIMAL, unit, numbers.Marks(None))
        is_wrong = ~numbers.is_empty(cells) & ~(abs(rates) <= 1) | (bare & (abs(rates) > 0.3))
        is_wrong[[*columns.page.broken]] = True
        if (is_wrong := is_wrong & is_quoted).any():
            row = int(is_wrong.argmax())
            cause = columns.page.broken.get(row, f"{as_text(cells)[row]!r:.60} is not a rate")
            raise TapeError(f"In the curve, row {row + 1}, column {header:.60}: {cause}.")
        by_tenor.append(rates)
    labels = pl.Series([*tenor_headers.values()])
    tenors = numbers.read(labels, curve_layouts.TENORS, "", numbers.Marks()).values
    order = np.argsort(tenors)
    table = np.stack(by_tenor, 1)[:, order]
    rows = histories.in_order(days, table, np.flatnonzero(is_quoted), "curve")
    in_order = labels.gather(order).str.to_uppercase().to_list()
    return CurveHistory(days[rows], in_order, tenors[order], table[rows], kind, name)


def _warn_if_in_percent(columns: Columns) -> None:
    """Warn if rates that were read as decimals are more likely to be percentages.

    When rates are near 0, percentages such as 0.09 and -0.25 can pass for decimals. As decimals
    they make a curve that is unusually high, negative or steep.
    """
    for name in columns.headers.keys() - {"tenor"}:
        rates = _bare_rates(columns, name)
        if not len(rates := rates[~np.isnan(rates)]):
            continue
        if rates.max() >= 0.15 or rates.min() <= -0.02 or np.ptp(rates) >= 0.07:
            warn(
                f"The curve's column {columns[name].name!r:.60} is taken as decimals, from "
                f"{rates.min():.2%} to {rates.max():.2%}, which is likelier in percent. If it is, "
                "put (%) in its header; if not, write each rate with its sign, as in 25%."
            )


def _bare_rates(columns: Columns, name: str = "zero_rate") -> np.ndarray:
    """Return the rates in a column that were written with no unit, and NaN for the others."""
    parsed = columns.parsed(name)
    return np.where(parsed.bare, parsed.values, np.nan)


def _bootstrapped(
    quoted: Pillars, kind: str | None, today: np.datetime64 | None, name: str
) -> Pillars:
    """Return the curve of zero rates that gives these par rates.

    `quoted` holds the par rates in its field `zero_rates`. The result's tenors are the instruments'
    actual times to maturity.
    """
    if today is None:
        raise TapeError(f"--curve-kind {kind} needs --valuation-date.")
    if quoted.index_rates is not None:
        raise TapeError("A curve of par rates cannot have index_rate, which is a zero rate.")
    currency = CURRENCY_OF_INDEX.get(name.lower(), name)
    rules = _SWAPS.get(name) or _SWAPS.get(currency, _OTHER_SWAPS)
    try:
        if kind == "swap":
            instruments = bootstrap.swaps(today, quoted.tenors, rules)
        else:
            instruments = bootstrap.treasuries(today, quoted.tenors)
    except ValueError as error:
        raise TapeError(f"In the curve, {str(error).lower()}") from None
    # The curve goes through `blockwise` as a batch of one, so that the compiled code is kept.
    with jax.enable_x64(True):
        batch_of_one = jax.tree.map(lambda x: x[None], (instruments, quoted.zero_rates))
        zeros, jacobian = (
            np.asarray(x[0])
            for x in blockwise(_zero_rates_and_jacobian, block_size=1)(*batch_of_one)
        )
    if (absurd := ~(abs(zeros) <= 1)).any():
        tenor = quoted.labels[absurd.argmax()]
        raise TapeError(f"In the curve, no zero rate gives the par rate at {tenor}. Check it.")
    return Pillars(quoted.labels, instruments.times[:, 0], zeros, None, jacobian, quoted.zero_rates)


def _zero_rates_and_jacobian(instruments: bootstrap.ParInstruments, quotes: Any) -> tuple[Any, Any]:
    """Return the zero rates, and the derivative of each in each par rate."""

    def zeros_and_aux(quotes: Any) -> tuple[Any, Any]:
        return (zeros := bootstrap.zero_rates(instruments, quotes)), zeros

    jacobian, zeros = jax.jacfwd(zeros_and_aux, has_aux=True)(quotes)
    return zeros, jacobian


def _read_pillars(columns: Columns) -> Pillars:
    """Return the tenors and rates of a long table as they stand, and refuse any fault in them."""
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
    long_tenors, has_no_unit = (
        tenors[tenors > 2],
        not columns.headers["tenor"].unit and not labels.str.contains("[A-Z]").any(),
    )
    # Tenors such as 3, 6, 12 and 24 would be read as years, but are surely months.
    if has_no_unit and 12 in long_tenors and 24 in long_tenors and (long_tenors % 3 == 0).all():
        raise TapeError("The curve's tenors look like months. Write them as 3M or 3Y to say which.")
    return Pillars(labels.to_list(), tenors, zero_rates, index_rates)


def _pillars_of_curve(curve: Curve) -> Pillars:
    """Return the pillars of a `Curve` that the user has built."""
    if curve.spread is not None:
        raise TapeError(
            "Give a spread in the tape's column liquidity_spread, and not in the Curve."
        )
    parts = [None if x is None else np.asarray(x) for x in (curve.zero_rates, curve.index_rates)]
    tenors = np.asarray(curve.tenors)
    if any(x is not None and (x.ndim != 1 or x.dtype != np.float64) for x in (tenors, *parts)):
        raise TapeError("A book takes one Curve, built in float64. Or give the curve as a table.")
    return Pillars([f"{x:.10g}" for x in tenors], tenors, np.asarray(curve.zero_rates), parts[1])
