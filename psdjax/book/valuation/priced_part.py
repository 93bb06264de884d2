"""Price one part of a tape: its rows in their order, with the results beside them."""

import contextlib
import dataclasses
from collections import Counter
from collections.abc import Callable, Mapping
from typing import Any, Literal, NamedTuple

import numpy as np
import polars as pl

from psdjax._status import Status
from psdjax.book.inputs.carrying import STATUSES
from psdjax.book.inputs.part import Part
from psdjax.book.inputs.rows import NOT_A_LOAN, Loans
from psdjax.book.inputs.side_tables.scenarios import Scenarios
from psdjax.book.schema.kinds import RATIOS
from psdjax.book.schema.outputs import (
    CARRY_COLUMNS,
    CREDIT_COLUMNS,
    DETAIL_COLUMNS,
    GREEK_COLUMNS,
    IMPLIED_COLUMNS,
    LOSS_COLUMNS,
    MATCH_COLUMNS,
    PILLAR_PREFIXES,
    PNL_PREFIX,
    PRICE_COLUMNS,
    REAL_WORLD,
    RISK_COLUMNS,
    TERM_GREEKS,
)
from psdjax.book.tables.problems import TapeError, warn
from psdjax.book.valuation import contracts, expected, loan_figures
from psdjax.book.valuation.contracts import Group
from psdjax.book.valuation.matching import Match, Matches, matched, ready_to_match, regrouped, solve
from psdjax.book.valuation.profits import profit_under, ready_for, shocks_of
from psdjax.loans import GridKind, Loan
from psdjax.loans.analytics.expected import RISK_PREMIUM
from psdjax.loans.market.units import BASIS_POINTS, PAR
from psdjax.numerics import blockwise, kept_on_devices
from psdjax.numerics.arrays.conversion import in_precision

Precision = Literal["float64", "float32"]

_NOTES = {
    Status.IN_BREACH: "current is at or past the covenant: valued at its recovery",
    Status.DEFAULTED: "in default: valued at its recovery",
    Status.MATURED: "no time is left: valued at par",
}


@dataclasses.dataclass(frozen=True)
class Request:
    """What is wanted of each loan."""

    greeks: bool = False
    implied: bool = False
    details: bool = False
    scenarios: Scenarios = dataclasses.field(default_factory=dict)
    precision: Precision = "float64"
    sources: bool = False  # of value: rate, default, grid and call
    match: Match | None = None
    risk_premium: float | None = None
    cash_flows: bool = False

    def __post_init__(self) -> None:
        check_precision(self.precision)
        if self.risk_premium is not None and not RISK_PREMIUM.holds(np.float64(self.risk_premium)):
            wording = f"{RISK_PREMIUM.wording}, not {self.risk_premium}"
            raise TapeError(f"risk_premium must be {wording}.")
        if self.match not in (None, *MATCH_COLUMNS):
            wording = '"spread", "volatility", "current" or "hazard"'
            raise TapeError(f"match must be {wording}, not {self.match!r:.40}.")

    @property
    def needs_flows(self) -> bool:
        """A review of the sources of value also has a ladder of cash flows."""
        return self.cash_flows or self.sources

    def columns(self, part: Part) -> list[str]:
        """Those of numbers, and `grid_kind`."""
        losses = self.risk_premium is not None
        details = self.details or bool(self.match) or losses or "tests_per_year" in part.headers
        names = [*PRICE_COLUMNS, *(DETAIL_COLUMNS + RISK_COLUMNS) * details]
        names += MATCH_COLUMNS[self.match] if self.match else ()
        names += CARRY_COLUMNS if "carry" in part.loans.numbers else ()
        names += ["revolver_value"] * (part.loans.fees is not None)
        names += [*CREDIT_COLUMNS] * details + [*LOSS_COLUMNS] * losses
        names += [REAL_WORLD] * part.has_real_world
        lite = ["d_default_level"] * ("default_level" in part.headers)
        terms = [name for name, column in TERM_GREEKS.items() if column in part.headers]
        names += [*GREEK_COLUMNS, *lite, *pillar_columns(part.loans), *terms] * self.greeks
        names += [*IMPLIED_COLUMNS] * self.implied + [PNL_PREFIX + x for x in self.scenarios]
        return [*dict.fromkeys(names)]


def check_precision(precision: object) -> None:
    if precision not in ("float64", "float32"):
        raise TapeError(f'precision must be "float64" or "float32", not {precision!r:.40}.')


class Priced(NamedTuple):
    table: pl.DataFrame
    numbers: dict[str, np.ndarray]  # NaN where there is none; with some that only totals use
    matches: Counter[int]  # how many loans each row of the scenarios applied to
    loans: Loans  # as they were priced, after any matching
    flows: pl.DataFrame  # with no columns unless they were asked for


def price_part(part: Part, request: Request, tick: Callable[[int], object] = int) -> Priced:
    """`tick` is called with the number of loans in each group that is done."""
    loans, names = ready_for(request.scenarios, part.loans), request.columns(part)
    size, matches = len(loans.invalid), Counter[int]()
    results = {name: np.full(size, np.nan, request.precision) for name in ("status", *names)}
    in_float64 = ["d_cash_flow"] * request.greeks + ["risk_free", "fixed_rate"] * request.sources
    in_float64 += ["revolver_value"] * (loans.fees is not None)
    in_float64 += [*LOSS_COLUMNS[2:]] * (request.risk_premium is not None)
    results |= {name: np.full(size, np.nan) for name in in_float64}

    request = dataclasses.replace(request, details="clean_price" in results)
    loans = loans if request.match is None else ready_to_match(loans, request.match)
    is_repriced = bool(request.match or request.scenarios)  # else one group is held at a time
    with in_precision(request.precision), contextlib.ExitStack() as kept:
        groups, flows, marks = [*contracts.groups_of(loans)] if is_repriced else [], [], None
        kept.enter_context(kept_on_devices(groups))
        if request.match is not None:
            for group in groups:
                results["model_price"][group.rows] = _clean_prices(request, loans, group)
            loans, marks = matched(loans, groups, request.match)
            results |= {name: x.astype(request.precision) for name, x in marks.numbers.items()}
            groups = [regrouped(group, loans, request.match) for group in groups]
            kept.enter_context(kept_on_devices(groups))
        for group in groups if is_repriced else contracts.groups_of(loans):
            found = _figures(request, loans, group)
            found |= _sources(group, found) if request.sources else {}
            found |= _held_ratings(loans, group, found) if request.greeks else {}
            found |= _implied(loans, group) if request.implied else {}
            if request.risk_premium is not None:
                found |= expected.credit_losses(loans, group, found, request.risk_premium)
            if request.needs_flows and not isinstance(group.loan, Loan):
                flows.append(expected.flows_of(loans, group))
            for name in found.keys() & results.keys():
                results[name][group.rows] = np.asarray(found[name]) + 0  # so that -0.0 is 0.0
            if not request.scenarios:
                tick(len(group.rows))
        shocks, done = shocks_of(request.scenarios, part, matches), 0
        for place, (name, shock) in enumerate(zip(request.scenarios, shocks, strict=True), 1):
            results[PNL_PREFIX + name] = profit_under(name, shock, loans, groups, results)
            share = sum(len(x.rows) for x in groups) * place // len(request.scenarios)
            tick(share - done)
            done = share

    _of_troubled_loans(results, loans)
    _of_barriers(results, loans)
    _of_carried_loans(results, loans)
    if request.risk_premium is None and REAL_WORLD in results.keys() & loans.numbers.keys():
        results[REAL_WORLD][:] = np.where(loans.priced, loans.numbers[REAL_WORLD], np.nan)
    results["market_value"] = results["price"] * loans.numbers["face"] / PAR
    if request.greeks:
        results["theta"][(loans.numbers["maturity"] < 0) & loans.priced] = 0
    shown = {name: results[name] for name in ("status", *names)}
    table = _beside(part.table, _as_columns(shown, part, marks))
    by_date = expected.flow_table(part, loans, flows) if request.needs_flows else pl.DataFrame()
    return Priced(table, results, matches, loans, by_date)


def _of_carried_loans(results: dict[str, np.ndarray], loans: Loans) -> None:
    """The spread is written as if it had been matched, so that it can be carried on again."""
    if "carry" in loans.numbers:
        spreads = BASIS_POINTS * loans.numbers["liquidity_spread"]
        results["oas_bp"][loans.is_carried] = spreads[loans.is_carried].round(10)
        results["carry_status"][loans.priced] = loans.numbers["carry"][loans.priced]


def _of_barriers(results: dict[str, np.ndarray], loans: Loans) -> None:
    """Put right the figures of the rows that lack a covenant or a default level."""
    lite = loans.numbers.get("lite", False) & loans.priced
    has_level = loans.numbers.get("default_level", np.zeros(len(lite))) > 0
    results["distance_to_default"][lite & ~has_level] = np.nan
    if "d_covenant" in results:
        as_covenant = lite & ~loans.on_dates & ~loans.rated  # as a continuous loan has it
        if (slopes := results.get("d_default_level")) is not None:
            slopes[loans.priced & ~(loans.on_dates & has_level)] = 0
            slopes[as_covenant], slopes[loans.rated] = results["d_covenant"][as_covenant], np.nan
        results["d_covenant"][as_covenant] = 0
    if "covenant_value" in results:
        results["covenant_value"][loans.rated & ~has_level] = np.nan
        results["covenant_value"][lite | (loans.in_default & loans.priced)] = 0


def _of_troubled_loans(results: dict[str, np.ndarray], loans: Loans) -> None:
    """Put right the figures of the rows for which the model was given a stand-in."""
    numbers = loans.numbers
    if "accelerated" in numbers:
        results["status"][numbers["accelerated"] & loans.priced] = Status.DEFAULTED
    if "shortfall" in numbers:
        # A match may have moved the ratio, and then it is as any other.
        negative = (numbers["shortfall"] < 0) & np.isin(numbers["current"], RATIOS) & loans.priced
        results["distance_to_default"][negative] += (numbers["shortfall"] / numbers["volatility"])[
            negative
        ]
        for name in results.keys() & {"delta", "gamma", "d_cash_flow"}:
            results[name][negative] = 0


def pillar_columns(loans: Loans) -> list[str]:
    if (pillars := loans.curve) is None:
        return []
    curves = pillars.zero_rates, pillars.index_rates, pillars.in_quotes
    prefixes = [prefix for prefix, x in zip(PILLAR_PREFIXES, curves, strict=True) if x is not None]
    return [prefix + label for prefix in prefixes for label in pillars.labels]


def _clean_prices(request: Request, loans: Loans, group: Group) -> Any:
    """From a program that is compiled in any case."""
    if isinstance(group.loan, Loan):
        return _figures(request, loans, group)["clean_price"]
    return blockwise(loan_figures.prices)(*group[1:])["clean_price"]


def _figures(request: Request, loans: Loans, group: Group) -> dict[str, Any]:
    rows, revolvers, details = group.rows, contracts.revolvers(loans, group), request.details
    floats = loans.floating[rows] if details else None
    inverted = loans.inverted[rows] if request.greeks else None
    levels = None
    if details and isinstance(group.loan, Loan):
        levels = np.nan_to_num(loans.numbers.get("default_level", 0 * loans.invalid)[rows] + 0.0)
        np.divide(1, levels, out=levels, where=loans.inverted[rows] & (levels > 0))
    found: dict[str, Any] = blockwise(loan_figures.figures)(
        *group[1:], revolvers, floats, inverted, levels
    )
    if "price" not in found:
        found |= blockwise(loan_figures.prices)(*group[1:])
    if details and isinstance(group.loan, Loan):  # its grid has the base rate in it
        base = BASIS_POINTS * loans.numbers["base_rate"][rows]
        for name in ("discount_margin_bp", "discount_margin_3y_bp", "margin_in_force_bp"):
            found[name] = np.asarray(found[name]) - base
    if details:  # so that 475 is not 475.00000000000006
        found["margin_in_force_bp"] = np.asarray(found["margin_in_force_bp"], float).round(9)
    for name in found.keys() & TERM_GREEKS.keys():
        assert loans.terms is not None
        is_absent = np.isnan(loans.terms.numbers[TERM_GREEKS[name]][rows])
        found[name] = np.where(is_absent, np.nan, found[name])
    if by_pillar := [found.pop(prefix) for prefix in PILLAR_PREFIXES if prefix in found]:
        if loans.curve is not None and loans.curve.in_quotes is not None:
            by_pillar.append(np.asarray(by_pillar[0]) @ loans.curve.in_quotes)
        found |= zip(pillar_columns(loans), np.hstack(by_pillar).T, strict=True)
    if revolvers is not None:
        found["revolver_value"] = np.asarray(found["revolver_value"]) * loans.undrawn(rows) / PAR
    return found


def _sources(group: Group, prices: dict[str, Any]) -> dict[str, Any]:
    if all(getattr(group.loan, x, None) is None for x in ("call_price", "prepayment_rate")):
        return {"risk_free": prices["risk_free_price"], "fixed_rate": prices["fixed_rate_price"]}
    return blockwise(loan_figures.without_call)(group.loan, group.borrower, group.rate)


def _held_ratings(loans: Loans, group: Group, greeks: dict[str, Any]) -> dict[str, Any]:
    """A rating is not a number, and so has no derivative."""
    if not (rated := loans.rated[group.rows]).any():
        return {}
    held: dict[str, Any] = dict.fromkeys(("delta", "gamma", "d_covenant"), np.nan)
    if REAL_WORLD in loans.numbers:  # the law was fitted, in units of the volatility
        held |= {"d_drift": 0.0, "vega": 0.0}
    else:
        held |= blockwise(loan_figures.rated_greeks)(*group[1:])
    return {name: np.where(rated, values, greeks[name]) for name, values in held.items()}


def _implied(loans: Loans, group: Group) -> dict[str, Any]:
    rows, target = group.rows, loans.numbers["market_price"][group.rows]
    if isinstance(group.loan, Loan):
        volatility, spread, fixed = blockwise(loan_figures.implied)(*group[1:], target)
    else:  # only the volatility's status is shown, so only its roots are counted
        unknowns = enumerate(loan_figures.IMPLIED)
        volatility, spread, fixed = (solve(group, target, x, counts=k == 0) for k, x in unknowns)
    values = *volatility, BASIS_POINTS * np.asarray(spread[0]), fixed[0]
    found = dict(zip(IMPLIED_COLUMNS, values, strict=True))
    # The rating fixes the probability of default, and leaves volatility almost no say.
    instead = {"implied_volatility": np.nan, "implied_status": Status.INSENSITIVE}
    return found | {k: np.where(loans.rated[rows], x, found[k]) for k, x in instead.items()}


def _as_columns(results: dict[str, np.ndarray], part: Part, marks: Matches | None) -> pl.DataFrame:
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
    message = _messages(results, part, in_words("status", _NOTES, None), marks)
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
    results: dict[str, np.ndarray], part: Part, ended: pl.Series, marks: Matches | None
) -> pl.Series:
    """A row's faults; or else how it stands, what is doubtful in it, and why it is not matched."""
    message = ended.fill_null(part.messages)
    if (past := part.loans.on_dates & (results["distance_to_default"] <= 0)).any():
        awaiting = "current is at or past the covenant, which is next tested on a date"
        message = message.scatter(np.flatnonzero(past & message.is_null().to_numpy()), awaiting)
    if "lite" in part.loans.numbers:
        lite = pl.Series(part.loans.numbers["lite"] & part.loans.priced & ~part.loans.rated)
        message = message.str.replace("the covenant", "the default level").zip_with(lite, message)
    if marks is not None and part.loans.in_default.any():
        at_mark = pl.Series(part.loans.in_default) & (marks.statuses == "ok")
        message = message.str.replace("its recovery", "its mark").zip_with(at_mark, message)
    others = [part.remarks] + ([] if marks is None else [marks.reasons])
    if all(x.null_count() == len(x) for x in others):
        return message
    joined = pl.select(pl.concat_str(message, *others, separator="; ", ignore_nulls=True))
    return joined.to_series().replace("", None).zip_with(pl.Series(part.loans.priced), message)


def _beside(table: pl.DataFrame, results: pl.DataFrame) -> pl.DataFrame:
    """Both, with the user's own columns moved out of the way."""
    for name in results.columns:
        if name in table.columns:
            moved = f"{name}_input"
            while moved in table.columns:
                moved += "_input"
            warn(f"Column {name} is a result; yours is kept as {moved}.")
            table = table.rename({name: moved})
    return table.hstack(results)
