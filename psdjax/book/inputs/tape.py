"""Read a loan tape, and check every row."""

import contextlib
from collections.abc import Callable, Mapping
from types import MappingProxyType
from typing import Any

import numpy as np
import polars as pl

from psdjax.book.inputs import carrying, credit_terms, rated_rows, scheduled_terms, stepping_terms
from psdjax.book.inputs.doubts import cross_checks, troubled
from psdjax.book.inputs.doubts.unused import warn_of_unused
from psdjax.book.inputs.payment_dates import pass_over_where_undated
from psdjax.book.inputs.published.steps import read_columns
from psdjax.book.inputs.rows import Tape
from psdjax.book.inputs.side_tables import curves, default_rates
from psdjax.book.inputs.side_tables import named_grids as named
from psdjax.book.inputs.side_tables import ratings as rating
from psdjax.book.inputs.side_tables.setting import Setting, read_setting
from psdjax.book.schema import fields
from psdjax.book.schema.fields import HIGHER, LOWER, RATING
from psdjax.book.tables.columns import Columns
from psdjax.book.tables.lists import Lists, has_lists
from psdjax.book.tables.problems import TapeError, as_text, warn
from psdjax.book.tables.sources import File, Source
from psdjax.loans.contracts.continuous_loan import LOWEST_RATE_TIMES_MATURITY
from psdjax.loans.market.dates import years_between
from psdjax.loans.market.units import PAR

_OFFER = (
    " If it has none, fill a column with --set FIELD=VALUE, or by group with --assumptions TABLE. "
    "--assumptions typical is an illustrative table."
)
_OF_BORROWER = ("drift", "volatility", "recovery")
_NONE: Mapping[str, float] = MappingProxyType({})


def read_tape(source: Source, *, unknown: Mapping[str, float] = _NONE, **options: Any) -> Tape:
    """The options are those of `price` for reading.

    `unknown` has the fields that are to be fitted, with a value for cells that are empty.
    """
    return check_whole(*read_setting(source, **options), unknown)


def check_whole(source: Source, setting: Setting, unknown: Mapping[str, float] = _NONE) -> Tape:
    tape = check_rows(source, setting, unknown=unknown)
    warn_of_repeated_ids(as_text(tape.columns["loan_id"]).to_frame().lazy())
    return tape


def check_rows(
    source: Source, setting: Setting, first_row: int = 1, unknown: Mapping[str, float] = _NONE
) -> Tape:
    """A tape, or those of its rows that begin at `first_row`."""
    columns, today, curve = read_columns(source, setting, first_row), setting.today, setting.curve
    for name in unknown.keys() & fields.TERMS:  # a term that is to be fitted starts somewhere
        empty = columns.filled("tests_per_year") & ~columns.filled(name)
        columns.read_as(name, columns.spelled(name, np.where(empty, unknown[name], np.nan)))
    columns.require(
        *["measure"] * ("leverage" not in columns and "coverage" not in columns),
        "current",
        *["covenant"] * ("default_level" not in columns and "hazard" not in columns),
        *("base_rate", "rate") * (curve is None),
        *(name for name in (*_OF_BORROWER, "maturity") if name not in unknown),
        *["margins_bp"] * ("grid" not in columns),
        offer=_OFFER,
    )
    measure, numbers = _current(columns)
    inverted, rated, on_dates = (
        measure == LOWER,
        measure == RATING,
        columns.filled("tests_per_year"),
    )
    floating = columns.words("rate_type", fields.RATE_TYPES, "fixed or floating") != 0
    ends = stepping_terms.read_ends(columns, "covenant", today)
    covenants = _covenants(columns, rated, on_dates)
    stepping_terms.check_counts(columns, "covenant", covenants, ends)
    if "default_level" in columns or "hazard" in columns:
        covenants, levels = credit_terms.with_default_levels(columns, covenants, measure)
        numbers |= levels
    numbers["covenant"] = covenants.first()
    numbers |= {name: _of_borrower(columns, name, unknown.get(name)) for name in _OF_BORROWER}
    numbers["maturity"], last_dates = _maturity(columns, today)
    numbers |= _rates(columns, on_dates, floating, numbers["maturity"], curve)
    if "liquidity_spread" in columns:
        spread = np.nan_to_num(columns.numbers("liquidity_spread"))
        numbers["liquidity_spread"] = spread * ("liquidity_spread" not in unknown)
    if setting.carry is not None:
        own = numbers.get("liquidity_spread", 0.0)
        numbers |= carrying.carried(columns, setting.carry, last_dates, own)
    discounting = numbers["rate"] + numbers.get("liquidity_spread", 0)
    cause = f"{{}} times the maturity must be at least {LOWEST_RATE_TIMES_MATURITY:g}"
    columns.refuse(
        "rate", discounting * np.maximum(numbers["maturity"], 0) < LOWEST_RATE_TIMES_MATURITY, cause
    )

    thresholds, margins = _own_grids(columns, measure)
    by_name = _named_grids(columns, source, setting)
    if by_name and columns.filled("grid").any():
        known = (inverted, rated), (numbers["current"], covenants), (thresholds, margins)
        thresholds, margins = named.with_grids(columns, by_name, *known)

    scheduled_terms.refuse_on_continuous_loans(columns, on_dates)
    pass_over_where_undated(
        columns, ~on_dates | (np.isnat(last_dates) & ~np.isnan(numbers["maturity"]))
    )
    stepping_terms.warn_of_idle_call_dates(columns, on_dates, today is not None)
    terms, fees = None, None
    if on_dates.any():
        basics = scheduled_terms.Basics(
            numbers["maturity"], last_dates, covenants, ends, numbers["volatility"], rated
        )
        terms, covenants = scheduled_terms.read_scheduled(columns, on_dates, basics, today)
        numbers["covenant"] = covenants.first()
    if any(name in columns for name in fields.OF_REVOLVERS):
        fees = _revolvers(columns, numbers, margins)
    numbers |= {name: _par_if_empty(columns, name) for name in ("market_price", "face")}
    if "market_price" in columns:
        numbers["mark"] = np.where(columns.filled("market_price"), numbers["market_price"], np.nan)
    for name in fields.OF_RATINGS:
        columns.refuse(
            name, columns.filled(name) & ~rated, "{} applies only where measure is rating"
        )
    _cross_check(columns, numbers, margins, last_dates, setting)
    matured = numbers["maturity"] <= 0
    if terms is not None:  # whose last date may have been moved to a business day
        matured = np.where(on_dates, terms.counts == 0, matured)
    numbers |= troubled.defaults(columns, numbers, measure, covenants, matured, today)
    if "in_default" in numbers:
        on_dates = on_dates & ~numbers["in_default"]
    if rated.any():
        table = setting.ratings or default_rates.illustrative()
        grids = covenants, thresholds, margins
        terms = rated_rows.as_ratios(columns, rated, table, numbers, grids, terms)
    kinds, lists = (inverted, rated, on_dates, floating), (thresholds, margins, covenants, fees)
    invalid = columns.problems.invalid
    is_fitted = setting.ratings is not None and len(setting.ratings.horizons) > 1
    rest: Any = terms, columns, by_name, is_fitted, today, last_dates
    return Tape(curve, invalid, columns.exempt, numbers, *kinds, *lists, *rest)


def _cross_check(
    columns: Columns,
    numbers: dict[str, np.ndarray],
    margins: Lists,
    last_dates: np.ndarray,
    setting: Setting,
) -> None:
    warn_of_unused(columns)
    cross_checks.check_rate(columns, numbers, margins)
    cross_checks.check_maturity(columns, numbers["maturity"], last_dates, setting.today)
    if setting.curve is not None:
        cross_checks.check_curve(numbers["base_rate"], setting.curve)


def _current(columns: Columns) -> tuple[np.ndarray, dict[str, np.ndarray]]:
    """The measure, which a header such as Debt/EBITDA also gives, and today's value of it."""
    measure = columns.words(
        "measure", fields.MEASURES, "debt_to_cash_flow, cash_flow_to_debt or rating"
    )
    name = next(name for name in ("current", "leverage", "coverage") if name in columns)
    if name != "current":
        implied = LOWER if name == "leverage" else HIGHER
        header = columns.headers[name].text.replace("{", "{{").replace("}", "}}")
        columns.refuse(
            "measure",
            (measure >= 0) & (measure != implied),
            f"{{}} is not what column {header} holds",
        )
        measure = np.full(len(measure), implied)
    elif (measure < 0).any():
        columns.refuse("measure", ~columns.filled("measure"), "it is empty")
    if not (rated := measure == RATING).any():
        current = columns.numbers(name, required=True)
    else:
        current = columns.numbers(name, required=~rated, others=rated)
        current = np.where(rated, rating.current_scores(columns, rated), current)
    return measure, troubled.without_earnings(columns, name, current, measure == LOWER)


def _ratios(
    columns: Columns, name: str, rated: np.ndarray, longest: int
) -> tuple[Lists, np.ndarray]:
    """Lists in each row's measure, with ratings as their scores."""
    return columns.lists(
        name, longest=longest, words=(rated, rating.scores) if rated.any() else None
    )


def _covenants(columns: Columns, rated: np.ndarray, on_dates: np.ndarray) -> Lists:
    if "default_level" in columns or "hazard" in columns:
        columns.ignore("covenant", columns.meanings("covenant", fields.NO_COVENANT) == 0)
    needed = ~columns.filled("default_level") & ~(on_dates & columns.filled("hazard"))
    if not rated.any() and not has_lists(columns["covenant"]):
        return Lists.singles(columns.numbers("covenant", required=needed))
    empty = ~columns.filled("covenant")
    columns.refuse("covenant", empty & ~rated & needed, "it is empty")
    found, _ = _ratios(columns, "covenant", rated, scheduled_terms.MOST_DATES)
    cause = "{} steps, which needs a loan that is tested on dates. Set tests_per_year"
    columns.refuse("covenant", (found.lengths > 1) & ~on_dates, cause)
    at_default = np.flatnonzero(empty & rated)
    return found.replaced(at_default, Lists.of([[1.0]]), 0 * at_default)


def _of_borrower(columns: Columns, name: str, otherwise: float | None) -> np.ndarray:
    if name == "recovery" and "lgd" in columns:
        values = (1 - columns.numbers("lgd", required=otherwise is None)).round(15)
    else:
        values = columns.numbers(name, required=otherwise is None)
    return values if otherwise is None else np.nan_to_num(values, nan=otherwise)


def _maturity(columns: Columns, today: np.datetime64 | None) -> tuple[np.ndarray, np.ndarray]:
    """The years left, and the date where one is given."""
    last_dates, dated = columns.dates(
        "maturity", among=~fields.YEARS.holds(columns.peek("maturity")), months=True
    )
    hint = " of years, or a date such as 2031-06-30"
    years = columns.numbers(
        "maturity", required=True, others=dated if dated.any() else None, hint=hint
    )
    if dated.any() and today is None:
        columns.refuse(
            "maturity", ~np.isnat(last_dates), "{} is a date, which needs --valuation-date"
        )
    elif dated.any():
        left = np.where(np.isnat(last_dates), np.nan, years_between(np.asarray(today), last_dates))
        columns.refuse("maturity", abs(left) > 200, "{} is over 200 years away")
        years = np.where(dated, np.where(abs(left) > 200, np.nan, left), years)
    return years, last_dates


def _rates(
    columns: Columns,
    on_dates: np.ndarray,
    floating: np.ndarray,
    maturity: np.ndarray,
    curve: curves.Pillars | None,
) -> dict[str, np.ndarray]:
    on_curve = on_dates & (curve is not None)
    if curve is not None:
        if count := (on_curve & columns.filled("rate") & ~columns.exempt).sum():
            warn(
                "The curve replaces column rate in {count} scheduled loans. Where they float, "
                "base_rate is the rate fixed for the running period.",
                count,
            )
        if count := (~on_dates & ~columns.exempt).sum():
            warn(
                "The curve does not apply to {count} continuous loans, which use their own rate "
                "and base_rate. Set tests_per_year to price them on the curve.",
                count,
            )
        if count := (on_dates & (maturity > curve.tenors[-1] + 0.05)).sum():
            last = f"the curve's last tenor, {curve.labels[-1]}"
            warn(f"{{count}} loans mature after {last}, whose zero rate is carried on.", count)
    base_rate = columns.numbers("base_rate", required=~(on_curve & floating))
    return {"base_rate": base_rate, "rate": columns.numbers("rate", required=~on_curve)}


def _own_grids(columns: Columns, measure: np.ndarray) -> tuple[Lists, Lists]:
    rated, most, by_name = measure == RATING, fields.WIDTHS[-1], columns.filled("grid")
    thresholds, bad_thresholds = _ratios(columns, "thresholds", rated, most)
    margins, bad_margins = columns.lists("margins_bp", longest=most + 1)
    stepping = rated & (columns.filled("step_up_bp") | columns.filled("step_up_cap_bp"))
    twice = by_name & ((thresholds.lengths > 0) | (margins.lengths > 0))
    columns.refuse(
        "grid", twice, "{} is named, but the row has its own thresholds or margins. Keep one"
    )

    after, before = thresholds.values[1:], thresholds.values[:-1]
    for rising, wrong in ((True, np.less_equal), (False, np.greater_equal)):
        if (rows := measure == LOWER if rising else measure > LOWER).any():
            cause = (
                f"{{}} is out of order: best tier first, they must {'rise' if rising else 'fall'}"
            )
            columns.refuse(
                "thresholds",
                rows & thresholds.any_pair(wrong(after, before)),
                cause + " for this measure",
            )
    columns.refuse(
        "margins_bp",
        (margins.lengths != thresholds.lengths + 1)
        & ~(bad_thresholds | bad_margins | by_name | stepping),
        "{} has {} margins, but needs {}: one more than there are thresholds",
        margins.lengths,
        thresholds.lengths + 1,
    )
    if stepping.any():
        return rating.with_step_ups(columns, rated, thresholds, margins)
    return thresholds, margins


def _named_grids(columns: Columns, tape: Source, setting: Setting) -> dict[str, named.Named]:
    """A workbook's own sheet of grids needs no option."""
    if setting.grids is not None:
        return setting.grids
    if columns.filled("grid").any() and isinstance(tape, File) and tape.is_workbook:
        with contextlib.suppress(TapeError):
            return named.read_grids(File(tape.path), setting.others[named.SCHEMA.title])
    columns.refuse("grid", columns.filled("grid"), "{} names a grid, which needs --grids")
    return {}


def _revolvers(columns: Columns, numbers: dict[str, np.ndarray], margins: Lists) -> Lists:
    numbers["undrawn"] = columns.numbers("undrawn")
    undrawn = numbers["undrawn"] > 0
    numbers["drawn_at_default"] = columns.numbers("drawn_at_default", required=undrawn)
    fees, bad = columns.lists("commitment_fees_bp", longest=fields.WIDTHS[-1] + 1)
    columns.refuse(
        "commitment_fees_bp", undrawn & ~columns.filled("commitment_fees_bp"), "it is empty"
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
    return fees


def _par_if_empty(columns: Columns, name: str) -> np.ndarray:
    values = columns.numbers(name)
    empty = np.isnan(values)
    if name == "face" and name in columns and (count := (empty & columns.sound).sum()):
        warn(f"Column {columns[name].name} is empty in {{count}} of the rows; 100 is used.", count)
    return np.where(empty, PAR, values) if empty.any() else values


def warn_of_repeated_ids(ids: pl.LazyFrame) -> None:
    """Of a table's one column."""
    given, hashed = ids.drop_nulls(), pl.first().hash()

    def first_with(hashes: pl.Series) -> pl.Series:
        found = given.filter(hashed.is_in(hashes.implode())).head(1)
        return found.collect(engine="streaming").to_series()

    warn_of_repeated_hashes(
        given.select(hashed).collect(engine="streaming").to_series(), first_with
    )


def warn_of_repeated_hashes(
    of_ids: pl.Series, first_with: Callable[[pl.Series], pl.Series]
) -> None:
    """Hashes are quicker than text, and take eight bytes a loan. The function finds an id again."""
    hashes = np.sort(of_ids.to_numpy())
    if len(twice := hashes[1:][hashes[1:] == hashes[:-1]]):
        among = pl.Series(twice).unique()
        others = f", and so are {len(among) - 1:,} others" * (len(among) > 1)
        name = as_text(first_with(among))[0]
        warn(f"The loan id {name!r:.60} is repeated{others}. Every row is priced.")
