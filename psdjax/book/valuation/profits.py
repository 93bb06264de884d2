"""Each loan's profit or loss under a scenario. It is repriced as if its row had been edited."""

from collections import Counter
from collections.abc import Collection, Iterator, Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from psdjax.book.inputs.credit_terms import LAW_OF
from psdjax.book.inputs.loans import Loans
from psdjax.book.inputs.market_terms import DECIDE_RESPONSE, OF_RESPONSE
from psdjax.book.inputs.part import Part
from psdjax.book.inputs.side_tables import groups
from psdjax.book.inputs.side_tables.scenarios import SCHEMA, SHOCKS, Scenarios
from psdjax.book.schema.fields import TAPE, TERMS
from psdjax.book.schema.kinds import Scope, Term
from psdjax.book.schema.structure_fields import STRUCTURE_INPUTS
from psdjax.book.tables.problems import TapeError, warn
from psdjax.book.valuation import contracts
from psdjax.book.valuation.contracts import Group
from psdjax.book.valuation.request import Request
from psdjax.book.valuation.structure_risk import restructured
from psdjax.loans import (
    AbstractBorrower,
    Curve,
    Loan,
    Revolver,
    ScheduledLoan,
    price,
    revolver_value,
)
from psdjax.loans.contracts.scheduled_loan import NO_CALL, within_default_level
from psdjax.loans.engines.choice import AnyLoan, Inputs
from psdjax.loans.market.curve import with_spread
from psdjax.loans.market.units import BASIS_POINTS, PAR
from psdjax.numerics import blockwise
from psdjax.numerics.arrays.declarations import inputs_of, replaced

Shocks = dict[str, Any]

# Most scenarios move only these, and so share one compiled program.
_ALWAYS = ("cash_flow", "rate", "base_rate", "drift", "volatility", "recovery")
_STEPS = {"covenant": "covenant_steps", "call_price": "call_steps"}
_BARRIERS = ("covenant", "default_level")
_RATIOS = (*_BARRIERS, *(name for name, x in TERMS.items() if x.is_ratio))


def no_shocks(names: Collection[str], size: int) -> Shocks:
    """Return shocks of nil to so many loans: to these inputs, and to those that most runs move."""
    return {name: np.zeros(size) for name in SHOCKS if name in names or name in _ALWAYS}


def ready_for(names: Collection[str], loans: Loans) -> Loans:
    """Give the model each of these terms that can be shocked from 0, though no row may have it."""
    terms = (x for x in names if x in TERMS and TERMS[x].absent == 0)
    return loans.having(**{name: loans.terms[name] for name in terms})


def check_groups(scenarios: Scenarios, part: Part) -> None:
    for header in {header for rules in scenarios.values() for x in rules for header in x.where}:
        try:
            part.column(header)
        except TapeError:
            raise TapeError(
                f"The {SCHEMA.title} has the column {header!r:.60}, which is neither a shock "
                f"({', '.join(SHOCKS)}) nor a column of the tape that picks out loans."
            ) from None


def shocks_of(request: Request, part: Part, matches: Counter[int]) -> Iterator[Shocks]:
    """Each scenario's shocks to each loan. `matches` counts the loans that each row applies to."""
    among, floating = groups.Groups(part.column).among, part.loans.floating
    for rows in request.scenarios.values():
        total = no_shocks(request.shocked_inputs, len(floating))
        for row, where, sizes, relative in rows:
            applies = part.loans.priced
            for header, wanted in where.items():
                applies &= among(header, wanted)
            matches[row] += int(applies.sum())
            for name, size in ({"base_rate": sizes.get("rate", 0)} | sizes).items():
                sums, reached = total[name], applies & floating if name == "base_rate" else applies
                if size:
                    step = size * (1 + sums) if name == "cash_flow" else size
                    step = step * np.nan_to_num(part.loans[name]) if name in relative else step
                    np.add(sums, step, sums, where=reached)
        yield total


def warn_of_idle_rows(scenarios: Scenarios, matches: Counter[int]) -> None:
    rules = (rule for some in scenarios.values() for rule in some)
    if idle := [(rule.row, rule.where) for rule in rules if not matches[rule.row]]:
        groups.warn_of_idle_rows(SCHEMA.title, idle)


class Moves(NamedTuple):
    """What some shocks do to each loan. Both are exactly 0 for one that they leave alone."""

    profit: np.ndarray  # in money: the change in its market value and in its revolver's
    clean_price: np.ndarray  # the change per 100


def moves_under(
    subject: str, shocks: Shocks, loans: Loans, alike: list[Group], today: Mapping[str, np.ndarray]
) -> Moves:
    """Price the loans again under some shocks, against `today`'s results.

    Messages begin with the `subject`, which says what the shocks are.
    """
    profit, in_clean_price = np.where(loans.priced, np.zeros((2, 1)), np.nan)
    clean_prices = today.get("clean_price", today["price"])
    _warn_of_limits(subject, shocks, loans)
    shocks = _where_they_apply(subject, shocks, loans)
    loans, is_restructured = restructured(loans, shocks)
    if is_restructured.any():
        alike = [contracts.like(group, loans, group.rows) for group in alike]
    shocks = {name: x for name, x in shocks.items() if name not in STRUCTURE_INPUTS}
    for column in shocks.keys() & {"cash_flow", *_BARRIERS}:  # these cannot undo a default
        shocks[column] = np.where(loans.in_default, 0, shocks[column])
    shocks = _with_one_barrier(shocks, loans)
    touched = np.any([is_restructured, *(x != 0 for x in shocks.values())], 0)
    if loans.used & OF_RESPONSE and (names := shocks.keys() & DECIDE_RESPONSE):
        # A loan that gains or loses one of these terms needs another program.
        loans = loans.having(**{x: _edited(loans, x, shocks.pop(x)) for x in names})
        alike = [*contracts.groups_of(loans)]
    for group in alike:
        if not len(rows := group.rows[touched[group.rows]]):
            continue
        if 2 * len(rows) < len(group.rows):
            group = contracts.like(group, loans, rows)
        rows, revolvers = group.rows, contracts.revolvers(loans, group)
        own, inverted = {k: x[rows] for k, x in shocks.items()}, loans.inverted[rows]
        borrower = group.borrower.with_most_room()
        found = blockwise(shocked)(group.loan, borrower, group.rate, revolvers, own, inverted)
        change = (np.asarray(found["price"]) - today["price"][rows]) * loans.face[rows] / PAR
        if "revolver" in found:
            change += np.asarray(found["revolver"]) * loans.undrawn[rows] / PAR
            change -= today["revolver_value"][rows]
        profit[rows] = np.where(touched[rows], change, 0)
        change = np.asarray(found["clean_price"]) - clean_prices[rows]
        in_clean_price[rows] = np.where(touched[rows], change, 0)
    if count := (np.isnan(profit) & loans.priced).sum():
        cause = f"{subject} takes an input beyond the model's range"
        warn(cause + " in {count} loans, so they and their totals have no profit or loss.", count)
    return Moves(profit, in_clean_price)


def _edited(loans: Loans, column: str, sizes: np.ndarray) -> np.ndarray:
    """Return a term of the tape with each loan's shock added to it, within its limits."""
    moved = np.clip(np.nan_to_num(loans[column]) + sizes, *SHOCKS[column].limits or ())
    return np.where(sizes != 0, moved, loans[column])


def _inputs(loans: Loans, column: str) -> np.ndarray:
    """In the tape's units. It is NaN in a loan that lacks the input, and cannot have it from 0."""
    if column == "margins_bp":
        return loans.margins.first()
    values = loans[column]
    if column in _BARRIERS:
        return np.where(loans.rated | (loans.lite & (column == "covenant")), np.nan, values)
    if column not in TERMS:
        return np.asarray(values)
    has = loans.on_dates & (loans.laws == LAW_OF[column]) if column in LAW_OF else loans.on_dates
    if Scope.FLOATING in TAPE.fields[column].applies:
        has = has & loans.floating
    return np.where(has, values if TERMS[column].absent else np.nan_to_num(values), np.nan)


def _where_they_apply(subject: str, shocks: Shocks, loans: Loans) -> Shocks:
    found = dict(shocks)
    for column in shocks.keys() - {*_ALWAYS}:
        lacking = np.isnan(_inputs(loans, column)) & (shocks[column] != 0)
        found[column] = np.where(lacking, 0, shocks[column])
        lacking &= ~(loans.in_default & (column in _BARRIERS))
        if lacking.any():
            cause = f"{subject} moves {column}"
            warn(cause + ", which {count} of its loans do not have.", lacking.sum())
    return found


def _with_one_barrier(shocks: Shocks, loans: Loans) -> Shocks:
    """A continuous loan has one barrier, whichever comes first. Put its move under the covenant."""
    if not shocks.keys() & _BARRIERS:
        return shocks
    own = [shocks.get(x, 0) for x in _BARRIERS]
    moved = [_inputs(loans, x) + size for x, size in zip(_BARRIERS, own, strict=True)]
    first = np.where(loans.inverted, np.fmin(*moved), np.fmax(*moved))
    is_moved = ~loans.on_dates & ((own[0] != 0) | (own[1] != 0))
    return shocks | {"covenant": np.where(is_moved, first - loans.first_barrier, own[0])}


def _warn_of_limits(subject: str, shocks: Shocks, loans: Loans) -> None:
    for field, (low, high) in {k: x for k in shocks if (x := SHOCKS[k].limits)}.items():
        moved = np.where(shocks[field] != 0, _inputs(loans, field) + shocks[field], np.nan)
        if field == "call_price":
            moved[moved - shocks[field] >= NO_CALL] = np.nan
        if count := (loans.priced & ((moved < low - 1e-12) | (moved > high + 1e-12))).sum():
            cause = f"{subject} takes {field} outside {low:g} to {high:g}"
            warn(cause + " in {count} loans, where it stops at the limit.", count)


def shocked(
    loan: AnyLoan,
    borrower: AbstractBorrower,
    rate: Any,
    revolver: Revolver | None,
    shocks: Shocks,
    inverted: Any,
) -> dict[str, Array]:
    """Return one loan's price and clean price, and the value of any revolver, all per 100."""
    others = dict(shocks)
    level = borrower.level * (1 + others.pop("cash_flow"))
    in_rate, in_base = others.pop("rate"), others.pop("base_rate")
    in_margin, in_spread = others.pop("margins_bp", 0), others.pop("liquidity_spread", None)
    loan = replaced(
        loan, grid=replaced(loan.grid, rates=loan.grid.rates + in_margin / BASIS_POINTS)
    )
    loan, borrower = _moved(loan, others, inverted), _moved(borrower, others, inverted)
    if isinstance(loan, Loan):
        loan = replaced(loan, grid=replaced(loan.grid, rates=loan.grid.rates + in_base))
    else:
        loan = within_default_level(loan, borrower.default_level)
        level = _snapped(level, loan, borrower)
        if loan.base_rate is not None and loan.floating is None:  # else it is a past fixing
            loan = replaced(loan, base_rate=loan.base_rate + in_base)
    if isinstance(rate, Curve):
        index = rate.zero_rates if rate.index_rates is None else rate.index_rates
        rate = replaced(rate, zero_rates=rate.zero_rates + in_rate, index_rates=index + in_base)
    else:
        rate = rate + in_rate
    rate = rate if in_spread is None else with_spread(rate, in_spread)
    case = loan, replaced(borrower, level=level), rate
    found = {"price": price(*case)}
    found["clean_price"] = found["price"] - Inputs.of(*case).case().standing.accrued_interest
    return found if revolver is None else found | {"revolver": revolver_value(revolver, *case)}


def _moved(module: Any, shocks: Shocks, inverted: Array) -> Any:
    """With each shock added to the input that it names and to its steps, if the module has that."""
    for column, size in shocks.items():
        term = TERMS.get(column, Term(column))
        low, high = (x / term.per_unit for x in SHOCKS[column].limits or (-np.inf, np.inf))
        for name in (term.argument, _STEPS.get(column, "")):
            if (value := inputs_of(module).get(name)) is None:
                continue
            flips = inverted & (column in _RATIOS)
            moved = jnp.where(flips, 1 / value, value) + size / term.per_unit
            moved = jnp.clip(moved, low, high)
            is_absent = (
                (value == 0) if column in _RATIOS else (column == "call_price") & (value >= NO_CALL)
            )
            stays = is_absent | (size == 0)
            moved = jnp.where(stays, value, jnp.where(flips, 1 / moved, moved))
            module = replaced(module, **{name: moved})
    return module


def _snapped(level: Array, loan: ScheduledLoan, borrower: AbstractBorrower) -> Array:
    """Round numbers land on a threshold, as 2.4 / 0.8 does on 3. Rounding must not pick a side."""
    marks = jnp.hstack(
        jax.tree.leaves((loan.grid.thresholds, loan.covenant, borrower.default_level))
    )
    nearest = marks[jnp.argmin(jnp.abs(marks - level))]
    is_on_it = jnp.abs(nearest - level) < 4 * jnp.finfo(level.dtype).eps * level
    return jnp.where(is_on_it, nearest, level)
