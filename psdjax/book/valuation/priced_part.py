"""Price one part of a tape: its rows in their order, with the results beside them."""

import contextlib
import dataclasses
from collections import Counter
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import numpy as np
import polars as pl

from psdjax._status import Status
from psdjax.book.inputs.carrying import STATUSES, is_carried
from psdjax.book.inputs.loans import Loans
from psdjax.book.inputs.part import Part
from psdjax.book.inputs.tape import NOT_A_LOAN
from psdjax.book.schema.kinds import RATIOS
from psdjax.book.schema.outputs import (
    BORROWER_DEFAULT,
    CLOSING_COLUMNS,
    CROSS_CHECK,
    GAIN,
    LOSS_COLUMNS,
    MATCHED_CREDIT,
    PNL_PREFIX,
    RANGE_COLUMNS,
    REAL_WORLD,
    REPORTING_COLUMNS,
    SHIFT,
    STRUCTURE_GREEKS,
)
from psdjax.book.tables.problems import joined, only_where, said_of, warn
from psdjax.book.valuation import contracts, expected, yield_method
from psdjax.book.valuation.closing_spreads import calibrated_at_closing
from psdjax.book.valuation.group_valuer import GroupValuer
from psdjax.book.valuation.matching import Matches, clean_values, matched, ready_to_match, regrouped
from psdjax.book.valuation.profits import moves_under, ready_for, shocks_of
from psdjax.book.valuation.request import Request
from psdjax.book.valuation.structure_risk import structure_greeks
from psdjax.book.valuation.value_ranges import value_ranges
from psdjax.loans import GridKind
from psdjax.loans.market.units import BASIS_POINTS, PAR
from psdjax.numerics import kept_on_devices
from psdjax.numerics.arrays.conversion import in_precision

_NOTES = {
    Status.INVALID: "its law takes the ratio too far, or too fast, for the model to follow",
    Status.IN_BREACH: "current is at or past the covenant: valued at its recovery",
    Status.DEFAULTED: "in default: valued at its recovery",
    Status.MATURED: "no time is left: valued at par",
}
_SKIPPED_CALL = "yield_to_worst passes over a call within 30 days, which would lose the premium"


class Priced(NamedTuple):
    table: pl.DataFrame
    numbers: dict[str, np.ndarray]  # NaN where there is none; with some that only totals use
    matches: Counter[
        int
    ]  # how many loans each row of the scenarios was for; and, negated, of the ranges
    loans: Loans  # as they were priced, after any matching
    flows: pl.DataFrame  # with no columns unless they were asked for


def price_part(part: Part, request: Request, tick: Callable[[int], object] = int) -> Priced:
    """`tick` is called with the number of loans in each group that is done."""
    part = calibrated_at_closing(part, request)
    loans, names = ready_for(request.shocked_inputs, part.loans), request.columns(part)
    size, matches = len(loans.invalid), Counter[int]()
    results = {name: np.full(size, np.nan, request.precision) for name in ("status", *names)}
    in_float64 = ["d_cash_flow"] * request.greeks + ["risk_free", "fixed_rate"] * request.sources
    in_float64 += ["skips_call"] * ("yield_to_worst" in names)
    in_float64 += ["revolver_value"] * (loans.fees is not None)
    in_float64 += [*LOSS_COLUMNS[2:]] * (request.risk_premium is not None)
    results |= {name: np.full(size, np.nan) for name in in_float64}

    book_size = max(request.book_size, int(loans.priced.sum()))
    request = dataclasses.replace(request, details="clean_price" in results, book_size=book_size)
    loans = loans if request.match is None else ready_to_match(loans, request.match)
    is_repriced = bool(request.match or request.shocked_inputs)  # else one group is held at a time
    with in_precision(request.precision), contextlib.ExitStack() as kept:
        is_separated = request.effort.separates_long_loans
        in_turn = contracts.groups_of(loans, separates_long_loans=is_separated)
        groups, flows, marks = [*in_turn] if is_repriced else [], [], None
        kept.enter_context(kept_on_devices(groups))
        if request.match is not None:
            results["model_price"][:] = loans.model_price  # which a match of credit has already
            for group in groups if request.match != "credit" else ():
                valuer = GroupValuer(request, loans, group)
                results["model_price"][group.rows] = valuer.clean_prices()
            loans, marks = matched(loans, groups, request.match, request.effort)
            results |= {name: x.astype(request.precision) for name, x in marks.numbers.items()}
            if marks.at_recovery.any():  # those loans have become another kind
                groups = [*contracts.groups_of(loans, separates_long_loans=is_separated)]
            else:
                groups = [regrouped(group, loans, request.match) for group in groups]
            kept.enter_context(kept_on_devices(groups))
        for group in groups if is_repriced else in_turn:
            found = GroupValuer(request, loans, group).columns()
            if "cash_flows" in found:
                flows.append(expected.flows_of(loans, group, found["cash_flows"]))
            for name in found.keys() & results.keys():
                results[name][group.rows] = np.asarray(found[name]) + 0  # so that -0.0 is 0.0
            if not request.scenarios:
                tick(len(group.rows))
        shocks, done = shocks_of(request, part, matches), 0
        for place, (name, shock) in enumerate(zip(request.scenarios, shocks, strict=True), 1):
            moves = moves_under(f"Scenario {name!r}", shock, loans, groups, results)
            results[PNL_PREFIX + name] = moves.profit
            share = sum(len(x.rows) for x in groups) * place // len(request.scenarios)
            tick(share - done)
            done = share
        to_ends = (
            value_ranges(request, part, loans, groups, results, matches) if request.ranges else ()
        )
        if CROSS_CHECK in results:
            results |= yield_method.yield_method_columns(loans, request.effort)

    if loans.law is not None:  # only the engine can tell whether it is able to follow such a law
        is_lost = results["status"] == Status.INVALID
        for name in results.keys() - {"status"}:
            results[name][is_lost] = np.nan
    _of_troubled_loans(results, loans)
    _of_barriers(results, loans)
    _of_carried_loans(results, loans)
    _of_matched_credit(results, loans)
    if greeks := results.keys() & STRUCTURE_GREEKS:
        slopes = structure_greeks(loans, results, request.effort.formulas)
        results |= {name: slopes[name].astype(request.precision) for name in greeks}
        # A loan in default follows EBITDA through its borrower's value.
        by_cover = np.nan_to_num(slopes["d_ebitda"] * loans.ebitda)
        results["d_cash_flow"] += np.where(loans.is_worth_its_cover, by_cover, 0)
    if request.risk_premium is None and REAL_WORLD in results:
        results[REAL_WORLD][:] = np.where(loans.priced, loans[REAL_WORLD], np.nan)
    results["market_value"] = results["price"] * loans.face / PAR
    clean_prices = results.get("clean_price", results["price"])  # only scheduled loans accrue
    results["clean_value"] = clean_values(loans, clean_prices, is_matched=marks is not None)
    if request.greeks:
        results["theta"][(loans.maturity < 0) & loans.priced] = 0
    results |= {
        name: results["clean_value"] + x for name, x in zip(RANGE_COLUMNS, to_ends, strict=False)
    }
    _in_the_funds_books(results, loans)
    verdicts = None
    if CROSS_CHECK in results:
        flags, verdicts, reasons = yield_method.findings(loans, results, request.cross_check)
        results |= flags
        part = dataclasses.replace(part, remarks=joined(part.remarks, reasons))
    shown = {name: results[name] for name in ("status", *names)}
    columns = _as_columns(shown, part, loans, marks, results.get("skips_call"))
    table = beside(
        part.table, columns if verdicts is None else columns.with_columns(**{CROSS_CHECK: verdicts})
    )
    by_date = expected.flow_table(part, loans, flows) if request.needs_flows else pl.DataFrame()
    return Priced(table, results, matches, loans, by_date)


def _of_carried_loans(results: dict[str, np.ndarray], loans: Loans) -> None:
    """The spread is written as if it had been matched, so that it can be carried on again."""
    if loans.carry is not None:
        spreads = BASIS_POINTS * loans.liquidity_spread
        has_spread = is_carried(loans) & np.isnan(loans.carried_price)
        results["oas_bp"][has_spread] = spreads[has_spread].round(10)
        results["carry_status"][loans.priced] = loans.carry[loans.priced]
        results[SHIFT] = np.where(has_spread, BASIS_POINTS * loans.spread_shift, np.nan).round(10)
    if CLOSING_COLUMNS[0] in results:
        in_basis_points = BASIS_POINTS * np.stack(
            [loans.closing_spread, loans.closing_discount_margin]
        )
        for name, figures in zip(
            CLOSING_COLUMNS, (loans.closing_price, *in_basis_points), strict=True
        ):
            results[name] = np.where(loans.priced, figures, np.nan)


def _in_the_funds_books(results: dict[str, np.ndarray], loans: Loans) -> None:
    """Add each position's unrealised gain, and its values in any reporting currency.

    A cost that is in the fund's currency is turned into the loan's at today's rate. The gain in the
    fund's currency is then the fair value less that cost, with the move in the exchange rate in it.
    """
    results[GAIN] = results["clean_value"] - loans.own_cost
    if loans.reporting_currency is not None:
        rates = np.where(loans.priced, loans.fx_rate, np.nan)
        converted = rates, rates * results["clean_value"], rates * results["market_value"]
        results |= zip(REPORTING_COLUMNS, converted, strict=True)


def _of_matched_credit(results: dict[str, np.ndarray], loans: Loans) -> None:
    """Write the credit that was matched or carried. Another match may share one of its columns."""
    if "market_spread" not in loans.used:
        return
    figures = {x: loans[x] for x in MATCHED_CREDIT[1:]}
    figures["market_spread_bp"] = (BASIS_POINTS * loans.market_spread).round(10)
    for name, values in figures.items():
        has_one = loans.priced & ~loans.in_default & np.isnan(results[name])
        results[name][has_one] = values[has_one]


def _of_barriers(results: dict[str, np.ndarray], loans: Loans) -> None:
    """Put right the figures of the rows that lack a covenant or a default level."""
    lite = loans.covenant_is_idle & loans.priced
    has_level = loans.default_level > 0
    results["distance_to_default"][lite & ~has_level] = np.nan
    if "d_covenant" in results:
        as_covenant = lite & ~loans.on_dates & ~loans.rated  # as a continuous loan has it
        if (slopes := results.get("d_default_level")) is not None:
            slopes[loans.priced & ~(loans.on_dates & has_level)] = 0
            slopes[as_covenant], slopes[loans.rated] = results["d_covenant"][as_covenant], np.nan
        results["d_covenant"][as_covenant] = 0
    if "covenant_value" in results:
        results["covenant_value"][loans.rated & ~has_level] = np.nan
        results["covenant_value"][(lite & loans.lite) | (loans.in_default & loans.priced)] = 0
    if BORROWER_DEFAULT in results:
        _of_endings(results, loans, has_covenant=loans.priced & ~lite)


def _of_endings(results: dict[str, np.ndarray], loans: Loans, has_covenant: np.ndarray) -> None:
    """Split each chance of default into that of a breach and that of the borrower's failure."""
    can_fail = (loans.default_level > 0) | (loans.on_dates & (loans["hazard"] >= 0))
    chance, breach = results["default_probability"], results["breach_probability"]
    # The engine has split it only for a scheduled loan that can end in both ways.
    is_whole = has_covenant & ~loans.in_default & np.isnan(breach)
    breach[is_whole] = chance[is_whole]
    breach[loans.priced & np.isnan(breach)] = 0
    breach[:] = np.minimum(breach, chance)
    results["failure_probability"][:] = chance - breach
    results[BORROWER_DEFAULT][~can_fail] = np.nan
    results[BORROWER_DEFAULT][loans.in_default & loans.priced] = 1


def _of_troubled_loans(results: dict[str, np.ndarray], loans: Loans) -> None:
    """Put right the figures of the rows for which the model was given a stand-in."""
    results["status"][loans.accelerated & loans.priced] = Status.DEFAULTED
    if (negative := loans.shortfall < 0).any():
        # A match may have moved the ratio, and then it is as any other.
        negative &= np.isin(loans.current, RATIOS) & loans.priced
        results["distance_to_default"][negative] += (loans.shortfall / loans.volatility)[negative]
        for name in results.keys() & {"delta", "gamma", "d_cash_flow"}:
            results[name][negative] = 0


def _as_columns(
    results: dict[str, np.ndarray],
    part: Part,
    loans: Loans,
    marks: Matches | None,
    skips_call: np.ndarray | None,
) -> pl.DataFrame:
    def in_words(name: str, words: Mapping[Any, str], default: str | None) -> pl.Series:
        table = pl.Series(
            [*(words.get(code) for code in range(len(Status))), default], dtype=pl.String
        )
        return table.gather(np.fmin(results[name], len(Status)).astype(np.uint32))

    statuses = {status: status.name.lower() for status in Status}
    words: dict[str, pl.Series] = {
        name: in_words(name, statuses, "invalid")
        for name in ("status", "implied_status")
        if name in results
    }
    words["grid_kind"] = in_words("grid_kind", {x: x.name.lower() for x in GridKind}, None)
    if "carry_status" in results:
        words["carry_status"] = in_words("carry_status", dict(enumerate(STATUSES)), "invalid")
    if marks is not None:
        words["match_status"] = marks.statuses
    part = dataclasses.replace(part, loans=loans)
    message = _messages(results, part, in_words("status", _NOTES, None), marks, skips_call)
    if len(others := np.flatnonzero(part.loans.not_loans)):
        for name in words.keys() - {"grid_kind"}:
            words[name] = words[name].scatter(others, "not_a_loan")
        message = message.scatter(others, f"{NOT_A_LOAN}, and is not priced")
    columns = {
        name: words[name]
        if name in words
        else pl.Series(values, nan_to_null=bool(np.isnan(values).any()))
        for name, values in results.items()
    }
    return pl.DataFrame({"status": words["status"], "message": message} | columns)


def _messages(
    results: dict[str, np.ndarray],
    part: Part,
    ended: pl.Series,
    marks: Matches | None,
    skips_call: np.ndarray | None,
) -> pl.Series:
    """A row's faults; or else how it stands, what is doubtful in it, and why it is not matched."""
    message = ended.fill_null(part.messages)
    if (past := part.loans.on_dates & (results["distance_to_default"] <= 0)).any():
        awaiting = "current is at or past the covenant, which is next tested on a date"
        message = message.scatter(np.flatnonzero(past & message.is_null().to_numpy()), awaiting)
    if (keeps_price := ~np.isnan(part.loans.carried_price)).any():
        earlier = message.str.replace("its recovery", "its earlier mark")
        message = earlier.zip_with(pl.Series(keeps_price), message)
    if part.loans.is_worth_its_cover.any():
        cover = "the share of its layer that the enterprise value covers"
        is_unmatched = marks is None or (marks.statuses != "ok").to_numpy()
        by_cover = pl.Series(part.loans.is_worth_its_cover & is_unmatched)
        message = message.str.replace("its recovery", cover).zip_with(by_cover, message)
    if part.loans.covenant_is_idle.any():
        lite = pl.Series(part.loans.covenant_is_idle & part.loans.priced & ~part.loans.rated)
        message = message.str.replace("the covenant", "the default level").zip_with(lite, message)
    if marks is not None and part.loans.in_default.any():
        at_mark = pl.Series(part.loans.in_default) & (marks.statuses == "ok")
        message = message.str.replace("its recovery", "its mark").zip_with(at_mark, message)
        message = only_where(~marks.at_recovery, message)  # whose reason says it all
    others = [part.remarks] + ([] if marks is None else [marks.reasons])
    if skips_call is not None and (skips_call == 1).any():
        others.append(said_of(skips_call == 1, _SKIPPED_CALL))
    if all(x.null_count() == len(x) for x in others):
        return message
    return joined(message, *others).zip_with(pl.Series(part.loans.priced), message)


def beside(table: pl.DataFrame, results: pl.DataFrame) -> pl.DataFrame:
    """Return a tape with its results. A user's column that has a result's name gets another."""
    for name in results.columns:
        if name in table.columns:
            moved = f"{name}_input"
            while moved in table.columns:
                moved += "_input"
            warn(f"Column {name} is a result; yours is kept as {moved}.")
            table = table.rename({name: moved})
    return table.hstack(results)
