"""Read `--fx` and `--currency`: what one unit of each currency is worth in the reporting one."""

import math
import re
from collections.abc import Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import polars as pl

from psdjax.book.inputs.side_tables import histories
from psdjax.book.tables import numbers
from psdjax.book.tables.columns import Columns
from psdjax.book.tables.headers import Field, Header, Schema
from psdjax.book.tables.named_options import UNNAMED
from psdjax.book.tables.problems import Routine, TapeError, as_text, warn
from psdjax.book.tables.sources import Source
from psdjax.book.tables.style import Style
from psdjax.loans.market.dates import LONG_AGO
from psdjax.numerics.arrays.declarations import Range

# This matches a currency's code or a pair of codes, as in EUR, EURUSD, EUR/USD or USD PER EUR.
_PAIR = re.compile(r"([A-Z]{3})(?:([/ _-]?| PER )([A-Z]{3}))?")
_PLAIN = numbers.Kind({}, money=True)
_RATE = Field(
    "rate, fx, exchange rate, spot, spot rate, mid, close",
    _PLAIN,
    Range(lambda x: (x >= 1e-9) & (x <= 1e9), "positive"),
)
# A rate that is no more than this many days old gets only a routine warning.
_LONG_WEEKEND = 4

# This is roughly what each currency has been worth in dollars. It serves only to notice a mistake.
_IN_DOLLARS = {"USD": 1, "EUR": 1.1, "GBP": 1.3, "CHF": 1.1, "CAD": 0.75, "AUD": 0.68, "NZD": 0.62}
_IN_DOLLARS |= {"JPY": 0.008, "SEK": 0.1, "NOK": 0.1, "DKK": 0.15, "HKD": 0.13, "SGD": 0.75}
# These are distances from the usual rate, in logarithms. Beyond the first a rate is doubted if it
# looks inverted, and beyond the second it is doubted anyway.
_OFF_THE_USUAL, _FAR_OFF_THE_USUAL = 0.15, 1.0


def _is_wide(cells: Sequence[str]) -> bool:
    """Return whether a row is the header of a table that has a column for each currency."""
    return any(map(_is_currency, cells[1:])) and (SCHEMA.usual(cells[0]) or [None])[0] == "date"


def _is_currency(name: str) -> bool:
    return bool(_PAIR.fullmatch(name.strip().upper()))


SCHEMA = Schema(
    "table of exchange rates",
    {
        "date": Field(histories.DATE_HEADERS, dated=True),
        "currency": Field("ccy, currency code, code, pair, currency pair"),
        "fx_rate": _RATE,
    },
    core=("date", "currency", "fx_rate"),
    is_header=_is_wide,
)


class ExchangeRates(NamedTuple):
    """The exchange rates on the valuation date."""

    currency: str  # the reporting currency
    rates: dict[str, float]  # what one unit of each currency is worth in that one

    def of(self, codes: pl.Series) -> np.ndarray:
        """Return the rate of each of these currencies, and NaN for one that has none."""
        return codes.replace_strict(self.rates, default=None, return_dtype=pl.Float64).to_numpy()


def read_exchange_rates(
    entries: Mapping[str, Any], currency: object, style: Style, today: np.datetime64 | None
) -> ExchangeRates | None:
    """Return the rates that `--fx` gives, or None if there is no reporting `currency`.

    `entries` has rates by currency or pair, and perhaps a table under `UNNAMED`. A rate that is
    given by name replaces that of the table.
    """
    if currency is None:
        if entries:
            raise TapeError(
                "--fx needs --currency, the currency that its rates are in, such as USD."
            )
        return None
    reporting = str(currency).strip().upper()
    if not re.fullmatch("[A-Z]{3}", reporting):
        raise TapeError(f"--currency must be a code such as USD, not {currency!r:.40}.")
    rates = _read_table(entries[UNNAMED], reporting, style, today) if UNNAMED in entries else {}
    named: dict[str, float] = {}
    for code, rate in (
        _read_option(*x, reporting, style) for x in entries.items() if x[0] != UNNAMED
    ):
        if named.setdefault(code, rate) != rate:
            raise TapeError(f"--fx gives {code} twice. Keep one.")
    rates |= named
    if rates.setdefault(reporting, 1.0) != 1:
        raise TapeError(
            f"--fx gives {reporting}, the reporting currency, a rate of {rates[reporting]:g}. Each "
            f"rate must be in {reporting} for one unit of its currency, as in EUR{reporting}."
        )
    _warn_if_unlikely(rates, reporting)
    return ExchangeRates(reporting, rates)


def _currency_and_power(name: str, reporting: str) -> tuple[str, int] | None:
    """Return the currency that a code or a pair is for, and the power, 1 or −1, for its figure.

    The figure raised to that power is what one unit of the currency is worth in the reporting one.
    The pair EURUSD is in dollars for a euro, as the market quotes it, and so is "USD per EUR". The
    result is None if the name is no currency, or is a pair without the reporting currency in it.
    """
    if not (pair := _PAIR.fullmatch(name.strip().upper())):
        return None
    base, quote = (pair[3], pair[1]) if pair[2] == " PER " else (pair[1], pair[3] or reporting)
    return (base, 1) if quote == reporting else (quote, -1) if base == reporting else None


def currency_named(name: str, reporting: object) -> str:
    """Return the currency that a name of `--fx` is for, or else the name as it is."""
    return (_currency_and_power(name, str(reporting).strip().upper()) or [name])[0]


def _read_option(name: str, value: object, reporting: str, style: Style) -> tuple[str, float]:
    """Return the currency and the rate that an entry such as EUR=1.08 gives."""
    if (quoted := _currency_and_power(name, reporting)) is None:
        raise TapeError(
            f"--fx names {name!r:.40}, which is neither a code such as EUR nor a pair with "
            f"{reporting} in it."
        )
    marks = numbers.Marks(style.decimal, stated=style.decimal is not None)
    rate = numbers.read(pl.Series([str(value)]), _PLAIN, "", marks).values[0]
    if not _RATE.allowed.holds(rate):
        raise TapeError(f"--fx gives {name} the rate {value!r:.40}, which is no positive number.")
    return quoted[0], float(rate) ** quoted[1]


def _read_table(
    source: Source, reporting: str, style: Style, today: np.datetime64 | None
) -> dict[str, float]:
    """Return each currency's latest rate in a table, on or before `today`."""
    columns = Columns(source, SCHEMA, style)
    _settle_other_columns(columns)
    series = [*_series_in(columns, reporting)]
    columns.refuse_all_if_any()
    if "date" in columns and today is None:
        raise TapeError(f"The {SCHEMA.title} has dates, which needs --valuation-date.")
    today = LONG_AGO if today is None else today
    days = np.full(columns.table.height, today)  # a rate that has no date is today's
    if "date" in columns:
        has_rate = np.any([~np.isnan(figures) for _, figures in series], 0)
        days = histories.days_in(columns["date"], has_rate, style.date_order, SCHEMA.title)
    rates, stale = dict[str, float](), dict[str, Any]()
    for name, figures in series:
        if (quoted := _currency_and_power(name, reporting)) is None:
            continue  # it is a pair of two other currencies
        rows = _in_order(days, figures, name, is_dated="date" in columns)
        latest = histories.in_force_on(days[rows], today)
        if latest == histories.BEFORE_THE_FIRST:
            continue
        (code, power), row = quoted, rows[latest]
        rate = float(figures[row]) ** power
        if not math.isclose(rates.setdefault(code, rate), rate, rel_tol=1e-3):
            raise TapeError(f"The {SCHEMA.title} has two rates for {code}. Keep one.")
        if days[row] != today:
            stale[code] = days[row]
    _warn_if_stale(stale, today)
    return rates


def _settle_other_columns(columns: Columns) -> None:
    """Look for any other column that would change what a rate means.

    A column with "date" in its header is taken as the dates, if there are none yet. A second column
    of currencies is refused, since it could be either side of each rate.
    """
    used = {header.text for header in columns.headers.values()}
    for cells in (x for x in columns.table if x.name not in used):
        if "date" not in columns and re.search("(?i)date", cells.name):
            columns.assign("date", Header(cells.name))
        codes = numbers.blanked(cells).drop_nulls()
        if "currency" in columns and codes.is_in([*_IN_DOLLARS]).any():
            raise TapeError(
                f"The {SCHEMA.title} has a second column of currencies, {cells.name!r:.60}, which "
                "could be either side of a rate. Put each pair in one column, as in EURUSD for "
                "the dollars that one euro is worth."
            )


def _series_in(columns: Columns, reporting: str) -> Iterator[tuple[str, np.ndarray]]:
    """Yield each currency or pair, with its rate in each row of the table, or else NaN."""
    if "currency" in columns:
        columns.require("fx_rate")
        figures = columns.numbers("fx_rate")
        names = as_text(columns["currency"]).str.strip_chars().str.to_uppercase().fill_null("")
        is_wrong = ~names.is_in([x for x in names.unique() if _is_currency(x)]).to_numpy()
        columns.refuse("currency", is_wrong, "{} is neither a code such as EUR nor a pair")
        for name in names.unique(maintain_order=True):
            yield name, np.where((names == name).to_numpy(), figures, np.nan)
        return
    date_header = columns["date"].name if "date" in columns else None
    headers = [
        x for x in columns.table.columns if x != date_header and _currency_and_power(x, reporting)
    ]
    if not headers:
        raise TapeError(
            f"The {SCHEMA.title} needs the columns currency and rate, or else a column for each "
            f"currency beside one of dates; but it begins {', '.join(columns.table.columns)!r:.40}."
        )
    for header in headers:
        cells = columns.table[header]
        figures = numbers.read(cells, _PLAIN, "", numbers.Marks(None)).values
        is_wrong = ~numbers.is_empty(cells) & ~_RATE.allowed.holds(figures)
        columns.problems.add(is_wrong, cells, "{} is no positive number")
        yield header, figures


def _in_order(days: np.ndarray, figures: np.ndarray, name: str, *, is_dated: bool) -> np.ndarray:
    """Return the rows that have a rate for one currency, in order of date."""
    rows = np.flatnonzero(~np.isnan(figures))
    if not is_dated and len(np.unique(figures[rows])) > 1:
        raise TapeError(f"The {SCHEMA.title} has several rates for {name}, and no column date.")
    return histories.in_order(days, figures, rows, SCHEMA.title)


def _warn_if_stale(days: Mapping[str, np.datetime64], today: Any) -> None:
    """Warn of the currencies whose rates are from before today. `days` has the date of each."""
    if not days:
        return
    oldest = min(days.values())
    message = (
        f"The {SCHEMA.title} has no rate on {today} for {', '.join(sorted(days)):.100}. The last "
        f"before it is used, which goes back to {oldest}."
    )
    warn(Routine(message) if (today - oldest).astype(int) <= _LONG_WEEKEND else message)


def _warn_if_unlikely(rates: Mapping[str, float], reporting: str) -> None:
    """Warn of a rate that looks inverted, or that is far from its currency's usual worth."""
    for code in sorted(rates.keys() & _IN_DOLLARS) if reporting in _IN_DOLLARS else ():
        usual = math.log(_IN_DOLLARS[code] / _IN_DOLLARS[reporting])
        given = math.log(rates[code])
        # Inverting a rate negates its logarithm. So this asks whether the inverse is over twice as
        # near the usual rate.
        if abs(given - usual) > max(2 * abs(given + usual), _OFF_THE_USUAL):
            warn(
                f"One {code} is taken to be worth {rates[code]:g} {reporting}, which looks upside "
                f"down. If that figure is in {code} for one {reporting}, name it {reporting}{code}."
            )
        elif abs(given - usual) > _FAR_OFF_THE_USUAL:
            warn(f"One {code} is taken to be worth {rates[code]:g} {reporting}. Check that rate.")
