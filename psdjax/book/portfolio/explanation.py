"""Why a book's value changed between two dates."""

import dataclasses
import datetime
import functools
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
from psdjax.book.inputs.side_tables import curves
from psdjax.book.inputs.side_tables.setting import read_setting
from psdjax.book.inputs.tape import Tape, check_whole
from psdjax.book.portfolio import bridge
from psdjax.book.portfolio.run import Progress, warn_of_uncarried
from psdjax.book.portfolio.saving import Target, run_record, tables_among, write_with
from psdjax.book.portfolio.summary import nothing_to_price
from psdjax.book.schema.fields import OF_RATINGS
from psdjax.book.tables.problems import TapeError, as_text, held_warnings, told_warnings, warn
from psdjax.book.tables.sources import Source, hashing, name_of
from psdjax.book.tables.writing import check_destination
from psdjax.book.valuation import changes
from psdjax.book.valuation.contracts import groups_of
from psdjax.book.valuation.implied_credit import with_implied_credit
from psdjax.book.valuation.matching import Match, matched, ready_to_match
from psdjax.book.valuation.request import Precision, Request, as_names
from psdjax.loans import Curve
from psdjax.loans.market.dates import years_between
from psdjax.numerics.arrays.conversion import in_precision

_AT_A_TIME = 50_000  # loans, each of which is priced up to six times
_BARRIERS = ("covenant", "covenant_until", "thresholds", "grid", *OF_RATINGS)


@dataclasses.dataclass(frozen=True, repr=False)
class Explanation(Legible):
    """The result of `explain`. docs/how-to/quarter.md has the columns.

    Attributes:
        loans: A row for each loan on either tape: its two values, and the parts of the change.
        totals: Their sums, in one row; or in one for each `currency`, if there are several.
        groups: The same for each group of `by`.
        run: The versions, the options, the files' hashes and the warnings.
    """

    loans: pl.DataFrame
    totals: pl.DataFrame
    groups: pl.DataFrame
    run: pl.DataFrame = dataclasses.field(repr=False)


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
    before_curve: Source | Curve | None = None,
    before_fill: Mapping[str, object] | None = None,
    before_assumptions: Source | None = None,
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
    `time`, `rates`, `credit`, `spread` and `terms`.

    Args:
        before: The earlier tape, in any form that `price` takes.
        after: The later one.
        output: A file for the loans' rows. A workbook gets the totals and the run's record too.
        before_date: The valuation date of `before`.
        valuation_date: That of `after`.
        before_curve: The earlier curve. By default it is `curve`, which may have a row a day.
        before_fill: Values for the earlier tape, in place of those that `fill` has for a field.
        before_assumptions: For the earlier tape, in place of `assumptions`.
        by: Columns of the tapes, whose groups are totalled.
        match: As for `price`, on both tapes; and so are `match_by`, `precision`, `client` and
            `progress`.
        options: Those of `price` for reading. `spread_shift` applies to the later tape alone.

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
    if output is not None:
        inputs = [before, after, *tables_among(own | options)]
        check_destination(Path(output).expanduser(), inputs=inputs)
    if before_curve is not None and options.get("curve") is None:
        raise TapeError("--before-curve needs --curve, for the later date.")
    later = options | {"valuation_date": valuation_date}
    earlier = options | {"valuation_date": before_date, "spread_shift": None}
    earlier |= {k.removeprefix("before_"): x for k, x in own.items() if x is not None}
    earlier["fill"] = {**(options.get("fill") or {}), **(before_fill or {})}

    with told_warnings() as told, hashing() as hashes:
        both = _read(before, earlier, "earlier"), _read(after, later, "later")
        market = _market(*both, precision, is_one_table=before_curve is None)
        rows = bridge.Rows.of(*(_keys(x) for x in both))
        bridge.check_groups(by, *(x.part for x in both))
        both = _matched(both[0], request), _matched(both[1], request)
        loans = _explained(*both, rows, market, by, match is not None, client, progress)
    given = {"before": before, "after": after, "before_date": before_date, **own, **later}
    given |= {"before_fill": before_fill, "by": by, "match": match, "precision": precision}
    given["match_by"] = [*request.match_by]
    found = Explanation(
        loans, bridge.totals(loans, []), bridge.totals(loans, by), run_record(given, hashes, told)
    )
    if output is not None:
        groups = {"groups": found.groups} if by else {}
        write_with(loans, output, {"totals": found.totals, **groups, "run": found.run})
    return found


def _read(source: Source, options: dict[str, Any], which: str) -> _Quarter:
    if options["valuation_date"] is None:
        raise TapeError(f"The {which} tape needs its date.")
    try:
        with held_warnings() as held:
            source, setting = read_setting(source, **options)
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
    before: _Quarter, after: _Quarter, precision: Precision, *, is_one_table: bool
) -> changes.Market:
    days = np.array([before.tape.today, after.tape.today])
    if (elapsed := years_between(days[:1], days[1:]).item()) < 0:
        raise TapeError(f"The earlier tape's date, {days[0]}, is after the later's, {days[1]}.")
    then, now = before.loans.curve, after.loans.curve
    if then is None or now is None:
        return changes.Market(elapsed, None, True, precision)

    def as_quoted(curve: curves.Pillars) -> list[Any]:
        rates = curve.zero_rates if curve.quotes is None else curve.quotes
        return [curve.labels, rates.tolist(), np.asarray(curve.index_rates).tolist()]

    if (is_same := as_quoted(then) == as_quoted(now)) and is_one_table and elapsed:
        warn("One curve serves both dates, so it explains nothing. Give --before-curve.")
    return changes.Market(elapsed, curves.stacked([then, now]), is_same, precision)


def _keys(quarter: _Quarter) -> pl.DataFrame:
    tape, columns = quarter.tape, quarter.tape.columns
    if "loan_id" not in columns and "borrower" not in columns:
        raise TapeError(f"Loans are paired by loan_id or by borrower. {quarter.name} has neither.")
    return pairing.keys_of(columns, tape.loans.maturity_date, tape.loans.maturity, tape.today)


def _matched(quarter: _Quarter, request: Request) -> _Quarter:
    warn_of_uncarried(loans := quarter.loans, match := request.match)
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
    return quarter._replace(loans=loans, notes=bridge.joined(quarter.notes, marks.reasons))


def _explained(
    before: _Quarter,
    after: _Quarter,
    rows: bridge.Rows,
    market: changes.Market,
    by: list[str],
    is_matched: bool,
    client: Cluster,
    progress: Progress,
) -> pl.DataFrame:
    """A loan that is valid on one tape alone is paired with itself, which prices it once."""
    sides = [(before, rows.before), (after, rows.after)]
    is_valid = [np.append(x.loans.priced, False)[places] for x, places in sides]
    earlier, later = (
        x.loans.taken(places[valid]).with_(
            fees=None, carry=None, which_curve=np.full(valid.sum(), curve)
        )
        for curve, ((x, places), valid) in enumerate(zip(sides, is_valid, strict=True))
    )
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
        bridge.Side(before.part, before.notes, rows.before, is_valid[0]),
        bridge.Side(after.part, after.notes, rows.after, is_valid[1]),
    )
    return bridge.table(*tapes, rows.faults, pairs, found, market.elapsed, by, is_matched)


def _has_same_barriers(before: Tape, after: Tape, rows: bridge.Rows) -> np.ndarray:
    found = np.ones(len(rows.before), bool)
    for name in _BARRIERS if before.loans.rated.any() else ():
        then = bridge.at(as_text(before.columns.shown(name)), rows.before)
        found &= then.eq_missing(
            bridge.at(as_text(after.columns.shown(name)), rows.after)
        ).to_numpy()
    return found
