"""Why a book's value changed between two dates."""

import dataclasses
import datetime
import functools
import itertools
import math
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import polars as pl

from psdjax._display import Legible
from psdjax.book.execution.cluster import (
    Cluster,
    connected,
    each_part,
    leaves_gpus_to_workers,
    width,
)
from psdjax.book.inputs import pairing
from psdjax.book.inputs.loans import Loans
from psdjax.book.inputs.own_law import refuse_own_law
from psdjax.book.inputs.part import Part
from psdjax.book.inputs.side_tables.curve_sets import NO_CURVE, by_capital_name
from psdjax.book.inputs.side_tables.curves import Pillars
from psdjax.book.inputs.side_tables.earlier import date_of_result
from psdjax.book.inputs.side_tables.exchange_rates import currency_named
from psdjax.book.inputs.side_tables.setting import is_origination, read_setting
from psdjax.book.inputs.tape import Tape, check_whole
from psdjax.book.portfolio import bridge
from psdjax.book.portfolio.run import Progress, warn_of_uncarried
from psdjax.book.portfolio.saving import Target, run_record, tables_among, write_with
from psdjax.book.portfolio.summary import nothing_to_price
from psdjax.book.schema.fields import OF_RATINGS
from psdjax.book.tables.named_options import UNNAMED, by_name
from psdjax.book.tables.problems import (
    TapeError,
    as_text,
    held_warnings,
    joined,
    told_warnings,
    warn,
)
from psdjax.book.tables.sources import Source, hashing, located, name_of
from psdjax.book.tables.writing import check_destination
from psdjax.book.valuation import changes
from psdjax.book.valuation.closing_spreads import calibrated_at_closing
from psdjax.book.valuation.contracts import groups_of
from psdjax.book.valuation.implied_credit import with_implied_credit
from psdjax.book.valuation.matching import Match, matched, ready_to_match
from psdjax.book.valuation.request import Precision, Request, as_names
from psdjax.loans.market.dates import years_between
from psdjax.numerics.arrays.conversion import in_precision

_AT_A_TIME = 50_000  # loans, each of which is priced up to six times
_BARRIERS = ("covenant", "covenant_until", "thresholds", "grid", *OF_RATINGS)


@dataclasses.dataclass(frozen=True, repr=False)
class Explanation(Legible):
    """The result of `explain`. docs/reference/valuation.md has the columns.

    Attributes:
        loans: A row for each loan on either tape: its two values, and the parts of the change.
        totals: Their sums, in one row; or in one for each `currency`, if there are several and
            they are not converted.
        groups: The same for each group of `by`.
        run: The versions, the options, the files' hashes and the warnings.
        currency: The reporting currency that all the money is in, if one was given.
    """

    loans: pl.DataFrame
    totals: pl.DataFrame
    groups: pl.DataFrame
    run: pl.DataFrame = dataclasses.field(repr=False)
    currency: str | None = None


class _Quarter(NamedTuple):
    name: str
    tape: Tape
    part: Part
    loans: Loans  # after any matching
    notes: pl.Series


@leaves_gpus_to_workers
def explain(
    before: Source,
    after: Source,
    output: Target | None = None,
    *,
    before_date: datetime.date | str,
    valuation_date: datetime.date | str,
    before_curve: Any = None,
    before_fill: Mapping[str, object] | None = None,
    before_assumptions: Source | None = None,
    before_fx: Any = None,
    by: str | Sequence[str] = (),
    match: Match | None = None,
    match_by: str | Sequence[str] = (),
    precision: Precision = "float64",
    client: Cluster = None,
    progress: Progress = None,
    **options: Any,
) -> Explanation:
    """Split the change in each loan's market value into parts that add up to it.

    The parts are `new` and `exited`; and, for a loan on both tapes and in this order, `balance`,
    `time`, `rates`, `credit`, `spread` and `terms`. With a `currency`, all money is in that, and
    the last part is `fx`.

    Args:
        before: The earlier tape, in any form that `price` takes.
        after: The later one.
        output: A file for the loans' rows. A workbook gets the totals and the run's record too.
        before_date: The valuation date of `before`.
        valuation_date: That of `after`.
        before_curve: The earlier curves, each in place of the one that `curve` has by its name. By
            default the same tables serve both dates, since they may have a row a day.
        before_fill: Values for the earlier tape, in place of those that `fill` has for a field.
        before_assumptions: For the earlier tape, in place of `assumptions`.
        before_fx: The earlier exchange rates, each in place of that of `fx` for its currency.
        by: Columns of the tapes, whose groups are totalled.
        match: As for `price`, on both tapes; and so are `match_by`, `precision`, `client` and
            `progress`.
        options: Those of `price` for reading. `spread_shift` applies to the later tape alone,
            unless it is a history.

    Returns:
        An `Explanation`. A row that is invalid, or that cannot be paired without a guess, has the
        status `invalid`, a message and no parts.

    Raises:
        TapeError: As `price` does; or the dates are out of order; or nothing names the loans.

    Example:
        >>> june, september = (x.with_columns(rate=0.037) for x in psd.book.synthetic_quarters())
        >>> dates = {"before_date": "2026-06-30", "valuation_date": "2026-09-30"}
        >>> found = psd.book.explain(june, september, **dates)
        >>> found.loans.filter(found.loans["new"] > 0).height
        4
    """
    request = Request(precision=precision, match=match, match_by=as_names(match_by))
    refuse_own_law(options, "explain")
    by = [*as_names(by)]
    own = {"before_curve": before_curve, "before_assumptions": before_assumptions}
    own |= {"before_fx": before_fx}
    if output is not None:
        inputs = [before, after, *tables_among(own | options)]
        check_destination(Path(output).expanduser(), inputs=inputs)
    later = options | {"valuation_date": valuation_date}
    earlier = _earlier_options(options, before_curve, before_fx) | {"valuation_date": before_date}
    earlier["fill"] = {**(options.get("fill") or {}), **(before_fill or {})}
    if before_assumptions is not None:
        earlier["assumptions"] = before_assumptions

    with told_warnings() as told, hashing() as hashes:
        both = _read(before, earlier, "earlier"), _read(after, later, "later", before_date)
        market = _market(*both, precision, {*by_capital_name(before_curve, "--before-curve")})
        _warn_of_one_exchange_rate(*both, has_own_rates=before_fx is not None)
        rows = bridge.PairedRows.of(*(_keys(x) for x in both))
        bridge.check_groups(by, *(x.part for x in both))
        both = _matched(both[0], request), _matched(both[1], request)
        loans = _explained(*both, rows, market, by, match is not None, client, progress)
    given = {"before": before, "after": after, "before_date": before_date, **own, **later}
    given |= {"before_fill": before_fill, "by": by, "match": match, "precision": precision}
    given["match_by"] = [*request.match_by]
    currency = both[1].loans.reporting_currency
    sums = (bridge.totals(loans, names) for names in ([], by))
    found = Explanation(loans, next(sums), next(sums), run_record(given, hashes, told), currency)
    if output is not None:
        groups = {"groups": found.groups} if by else {}
        write_with(loans, output, {"totals": found.totals, **groups, "run": found.run})
    return found


def _earlier_options(options: dict[str, Any], curve: Any, fx: Any) -> dict[str, Any]:
    """Return the options with the earlier date's own curves and rates in place of the later's."""
    with held_warnings():  # which reading the later tape gives
        curves, rates = (
            by_capital_name(options.get("curve"), "--curve"),
            by_name(options.get("fx"), "--fx"),
        )
    own_curves, own_rates = by_capital_name(curve, "--before-curve"), by_name(fx, "--before-fx")
    for name in sorted(own_curves.keys() - curves.keys()):
        whose = f" {name}=TABLE" * bool(name)
        raise TapeError(f"--before-curve{whose} needs --curve{whose}, for the later date.")
    # A rate that is given by name outranks any table, but must not outrank the other date's.
    named = functools.partial(currency_named, reporting=options.get("currency"))
    replaced = {*map(named, own_rates)}
    rates = {k: x for k, x in rates.items() if replaced.isdisjoint({named(k), UNNAMED})}
    return options | {"curve": curves | own_curves, "fx": rates | own_rates}


def _read(
    source: Source, options: dict[str, Any], which: str, before_date: object = None
) -> _Quarter:
    """Read one tape. The later one is given the `before_date`, from which spreads count."""
    if options["valuation_date"] is None:
        raise TapeError(f"The {which} tape needs its date.")
    if (
        options.get("spread_shift") is not None
        and options.get("carry") is not None
        and not is_origination(options["carry"])
    ):
        stated = options.get("carry_date") or date_of_result(located(options["carry"]))
        options = options | {"carry_date": stated or before_date or options["valuation_date"]}
    try:
        with held_warnings() as held:
            source, setting = read_setting(source, **options)
            if before_date is None and setting.carry is not None:
                # A move that has no dates is the one between the two tapes.
                histories = [x for x in setting.carry.shifts if x.days is not None]
                setting = setting._replace(carry=setting.carry._replace(shifts=histories))
            tape = check_whole(source, setting)
    except TapeError as error:
        raise TapeError(f"For the {which} tape: {error}") from None
    for message, count in held.items():
        if not message.startswith("The loan id"):  # each such row gets a fault of its own
            warn(type(message)(f"In the {which} tape: {message}"), count)
    part, name = Part.of(tape), name_of(source)
    if tape.loans.invalid.any() and not tape.loans.priced.any():
        raise TapeError(nothing_to_price(name, part.messages.drop_nulls(), len(tape.loans)))
    return _Quarter(name, tape, part, tape.loans, part.remarks)


def _market(
    before: _Quarter, after: _Quarter, precision: Precision, given_twice: set[str]
) -> changes.TwoDates:
    """Return what all the loans share. The curves that were `given_twice` have a table a date."""
    days = np.array([before.tape.today, after.tape.today])
    if (elapsed := years_between(days[:1], days[1:]).item()) < 0:
        raise TapeError(f"The earlier tape's date, {days[0]}, is after the later's, {days[1]}.")
    then, now = before.loans.curves, after.loans.curves
    if then is None or now is None:
        return changes.TwoDates(elapsed, None, np.array([NO_CURVE]), precision)
    is_same = np.array([*map(Pillars.is_quoted_as, then.each, now.each)])
    for name in itertools.compress(then.names, is_same):
        if name not in given_twice and elapsed:
            whose = f" for {name}" * bool(name)
            warn(
                f"One curve{whose} serves both dates, so it explains nothing. Give --before-curve."
            )
    places = np.arange(len(is_same))
    aged = [*(places + len(places) * is_same), *(places + len(places)), NO_CURVE]
    return changes.TwoDates(elapsed, then.followed_by(now), np.array(aged), precision)


def _warn_of_one_exchange_rate(before: _Quarter, after: _Quarter, *, has_own_rates: bool) -> None:
    def rates_of(quarter: _Quarter) -> set[tuple[str, float]]:
        table = pl.DataFrame({"code": quarter.part.currencies, "rate": quarter.loans.fx_rate})
        return {*table.filter(pl.col("rate").is_not_nan()).unique().rows()}

    reporting = after.loans.reporting_currency
    codes = sorted(code for code, _ in rates_of(before) & rates_of(after) if code != reporting)
    if codes and before.tape.today != after.tape.today:
        remedy = " Give --before-fx, or a table of rates by date." * (not has_own_rates)
        warn(f"The rate of {', '.join(codes)} is the same on both dates, so fx is nil.{remedy}")


def _keys(quarter: _Quarter) -> pl.DataFrame:
    tape, columns = quarter.tape, quarter.tape.columns
    if "loan_id" not in columns and "borrower" not in columns:
        raise TapeError(f"Loans are paired by loan_id or by borrower. {quarter.name} has neither.")
    return pairing.keys_of(columns, tape.loans.maturity_date, tape.loans.maturity, tape.today)


def _matched(quarter: _Quarter, request: Request) -> _Quarter:
    warn_of_uncarried(quarter.loans, match := request.match)
    part = calibrated_at_closing(quarter.part, request)
    quarter = quarter._replace(part=part, loans=(loans := part.loans), notes=part.remarks)
    if match is None:
        return quarter
    if match == "credit":
        loans = with_implied_credit(quarter.part, request, will_be_priced=False).loans
    with in_precision(request.precision):
        loans = ready_to_match(loans, match)
        effort = Request(match=match, book_size=int(loans.priced.sum())).effort
        groups = groups_of(loans, separates_long_loans=effort.separates_long_loans)
        loans, marks = matched(loans, groups, match, effort)
    if count := marks.numbers["unmatched"].sum():
        warn(
            f"Not matched to a market price in {quarter.name}: {{count}} of the loans, which keep "
            "the model's prices.",
            count,
        )
    return quarter._replace(loans=loans, notes=joined(quarter.notes, marks.reasons))


def _explained(
    before: _Quarter,
    after: _Quarter,
    rows: bridge.PairedRows,
    market: changes.TwoDates,
    by: list[str],
    is_matched: bool,
    client: Cluster,
    progress: Progress,
) -> pl.DataFrame:
    """A loan that is valid on one tape alone is paired with itself, which prices it once."""
    sides = [(before, rows.before), (after, rows.after)]
    is_valid = [np.append(x.loans.priced, False)[places] for x, places in sides]
    earlier, later = (
        x.loans.taken(places[valid]).with_(fees=None, carry=None)
        for (x, places), valid in zip(sides, is_valid, strict=True)
    )
    if earlier.curves is not None:  # in `market`, the later curves stand after the earlier ones
        moved = later.which_curve + len(earlier.curves.each)
        later = later.with_(which_curve=np.where(later.which_curve == NO_CURVE, NO_CURVE, moved))
    then, now = np.cumsum(is_valid[0]) - 1, np.cumsum(is_valid[1]) - 1 + is_valid[0].sum()
    wanted, pool = is_valid[0] | is_valid[1], earlier.followed_by([later])
    pairs = changes.Pairs(
        pool.taken(np.where(is_valid[0], then, now)[wanted]),
        pool.taken(np.where(is_valid[1], now, then)[wanted]),
        _has_same_barriers(before.tape, after.tape, rows)[wanted],
    )
    found, size = [], int(wanted.sum())
    if not size:
        raise TapeError("Neither tape has a loan.")
    with connected(client) as cluster:
        step = min(_AT_A_TIME, math.ceil(size / width(cluster)))
        parts = (pairs.cut(start, start + step) for start in range(0, size, step))
        for done in each_part(functools.partial(changes.changes, market), parts, cluster):
            found.append(done)
            if progress is not None:
                progress(min(step * len(found), size), size)
    tapes = (
        bridge.TapeOfDate(before.part, before.notes, rows.before, is_valid[0]),
        bridge.TapeOfDate(after.part, after.notes, rows.after, is_valid[1]),
    )
    return bridge.table(*tapes, rows.faults, pairs, found, market.elapsed, by, is_matched)


def _has_same_barriers(before: Tape, after: Tape, rows: bridge.PairedRows) -> np.ndarray:
    found = np.ones(len(rows.before), bool)
    for name in _BARRIERS if before.loans.rated.any() else ():
        then = bridge.at(as_text(before.columns.shown(name)), rows.before)
        found &= then.eq_missing(
            bridge.at(as_text(after.columns.shown(name)), rows.after)
        ).to_numpy()
    return found
