"""Each loan's profit or loss under a scenario. It is repriced as if its row had been edited."""

from collections import Counter
from collections.abc import Iterator, Mapping
from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from psdjax.book.inputs.part import Part
from psdjax.book.inputs.rows import Loans
from psdjax.book.inputs.side_tables import groups
from psdjax.book.inputs.side_tables.scenarios import SCHEMA, SHOCKS, Scenarios
from psdjax.book.schema.fields import TERMS
from psdjax.book.tables.problems import TapeError, warn
from psdjax.book.valuation import contracts
from psdjax.book.valuation.contracts import Group
from psdjax.loans import (
    AbstractBorrower,
    Curve,
    Loan,
    Revolver,
    ScheduledLoan,
    price,
    revolver_value,
)
from psdjax.loans.engines.choice import AnyLoan
from psdjax.loans.market.units import PAR
from psdjax.numerics import blockwise
from psdjax.numerics.arrays.declarations import inputs_of, replaced

Shocks = dict[str, Any]


def check_groups(scenarios: Scenarios, part: Part) -> None:
    for header in {header for rules in scenarios.values() for x in rules for header in x.where}:
        try:
            part.column(header)
        except TapeError:
            raise TapeError(
                f"The {SCHEMA.title} has the column {header!r:.60}, which is neither a shock "
                f"({', '.join(SHOCKS)}) nor a column of the tape that picks out loans."
            ) from None


def shocks_of(scenarios: Scenarios, part: Part, matches: Counter[int]) -> Iterator[Shocks]:
    """Each scenario's shocks to each loan. `matches` counts the loans that each row applies to."""
    among, floating = groups.Groups(part.column).among, part.loans.floating
    for rows in scenarios.values():
        total = {name: np.zeros(len(floating)) for name in SHOCKS}
        for row, where, sizes in rows:
            applies = part.loans.priced
            for header, wanted in where.items():
                applies &= among(header, wanted)
            matches[row] += int(applies.sum())
            for name, size in ({"base_rate": sizes.get("rate", 0)} | sizes).items():
                sums, reached = total[name], applies & floating if name == "base_rate" else applies
                if size:
                    step = size * (1 + sums) if name == "cash_flow" else size
                    np.add(sums, step, sums, where=reached)
        total["cash_flow"][part.loans.in_default] = 0  # which no rise in it undoes
        yield total


def warn_of_idle_rows(scenarios: Scenarios, matches: Counter[int]) -> None:
    if idle := [x for rules in scenarios.values() for x in rules if not matches[x.row]]:
        said = " and ".join(f"{k} {'|'.join(x)!r:.40}" for k, x in idle[0].where.items())
        others = f" Nor do {len(idle) - 1:,} other rows apply to any." * (len(idle) > 1)
        warn(f"Row {idle[0].row} of the {SCHEMA.title} is for {said}, which no loan has.{others}")


def profit_under(
    name: str, shocks: Shocks, loans: Loans, alike: list[Group], today: Mapping[str, np.ndarray]
) -> np.ndarray:
    """In money, against today's results. It is exactly 0 for a loan that the shocks leave alone."""
    profit = np.where(loans.priced, 0, np.nan)
    touched = np.any([x != 0 for x in shocks.values()], 0)
    for group in alike:
        if not len(rows := group.rows[touched[group.rows]]):
            continue
        if 2 * len(rows) < len(group.rows):
            group = contracts.like(group, loans, rows)
        rows, revolvers = group.rows, contracts.revolvers(loans, group)
        found = blockwise(shocked)(*group[1:], revolvers, {k: x[rows] for k, x in shocks.items()})
        change = (
            (np.asarray(found["price"]) - today["price"][rows]) * loans.numbers["face"][rows] / PAR
        )
        if "revolver" in found:
            change += np.asarray(found["revolver"]) * loans.undrawn(rows) / PAR
            change -= today["revolver_value"][rows]
        profit[rows] = np.where(touched[rows], change, 0)
    _warn_of_limits(name, shocks, loans, profit)
    return profit


def _warn_of_limits(name: str, shocks: Shocks, loans: Loans, profit: np.ndarray) -> None:
    for field, (low, high) in {k: x.limits for k, x in SHOCKS.items() if x.limits}.items():
        moved = loans.numbers.get(field, np.nan) + shocks[field]
        if count := (loans.priced & ((moved < low - 1e-12) | (moved > high + 1e-12))).sum():
            cause = f"Scenario {name!r} takes {field} outside {low:g} to {high:g}"
            warn(cause + " in {count} loans, where it stops at the limit.", count)
    if count := (np.isnan(profit) & loans.priced).sum():
        cause = f"Scenario {name!r} takes rates beyond the model's range"
        warn(cause + " in {count} loans, so they and their totals have no profit or loss.", count)


def shocked(
    loan: AnyLoan, borrower: AbstractBorrower, rate: Any, revolver: Revolver | None, shocks: Shocks
) -> dict[str, Array]:
    """The price of one loan, and the value of any revolver, both per 100."""
    others = dict(shocks)
    level = borrower.level * (1 + others.pop("cash_flow"))
    in_rate, in_base = others.pop("rate"), others.pop("base_rate")
    if isinstance(loan, Loan):
        loan = replaced(loan, grid=replaced(loan.grid, rates=loan.grid.rates + in_base))
    else:
        level = _snapped(level, loan)
        if loan.base_rate is not None and not isinstance(rate, Curve):  # else it is a past fixing
            loan = replaced(loan, base_rate=loan.base_rate + in_base)
    if isinstance(rate, Curve):
        index = rate.zero_rates if rate.index_rates is None else rate.index_rates
        rate = replaced(rate, zero_rates=rate.zero_rates + in_rate, index_rates=index + in_base)
    else:
        rate = rate + in_rate
    case = _moved(loan, others), _moved(replaced(borrower, level=level), others), rate
    found = {"price": price(*case)}
    return found if revolver is None else found | {"revolver": revolver_value(revolver, *case)}


def _moved(module: Any, shocks: Shocks) -> Any:
    """With each shock added to the input that it names, if the module has that."""
    for column, size in shocks.items():
        name, absent, per_unit, _ = TERMS.get(column, (column, None, 1, False))
        if (value := inputs_of(module).get(name)) is not None:
            low, high = SHOCKS[column].limits or (-np.inf, np.inf)
            moved = jnp.clip(value + size / per_unit, low / per_unit, high / per_unit)
            moved = jnp.where(value == absent, value, moved) if absent else moved
            module = replaced(module, **{name: moved})
    return module


def _snapped(level: Array, loan: ScheduledLoan) -> Array:
    """Round numbers land on a threshold, as 2.4 / 0.8 does on 3. Rounding must not pick a side."""
    marks = jnp.append(loan.grid.thresholds, loan.covenant)
    nearest = marks[jnp.argmin(jnp.abs(marks - level))]
    is_on_it = jnp.abs(nearest - level) < 4 * jnp.finfo(level.dtype).eps * level
    return jnp.where(is_on_it, nearest, level)
