"""Each loan's profit or loss under a scenario, by repricing it in full."""

from collections.abc import Mapping

import numpy as np

from psdjax.book.inputs.rows import Group, Loans
from psdjax.book.schema.fields import VOLATILITIES
from psdjax.book.tables.problems import warn
from psdjax.book.valuation.shocks import Shock, shocked
from psdjax.loans.terms import PAR
from psdjax.numerics import blockwise


def profit_under(
    name: str, shock: Shock, loans: Loans, groups: list[Group], today: Mapping[str, np.ndarray]
) -> np.ndarray:
    """In money, against today's results. It is exactly 0 for a loan that the shock leaves alone."""
    profit, touched = np.where(loans.priced, 0, np.nan), np.any([x != 0 for x in shock], 0)
    stated = np.zeros(len(profit), bool)
    if loans.terms is not None:
        stated = ~np.isnan(loans.terms.numbers["current_margin_bp"])

    for group in groups:
        if not len(rows := group.rows[touched[group.rows]]):
            continue
        if 2 * len(rows) < len(group.rows):
            group = loans.group(rows, group.loan.grid.thresholds.shape[-1])
        rows = group.rows
        own = Shock(*(x[rows] for x in shock))
        found = blockwise(shocked)(*group[1:], loans.revolvers(group), own, stated[rows])
        change = np.asarray(found["price"]) - today["price"][rows]
        change = change * loans.numbers["face"][rows] / PAR
        if "revolver" in found:
            change += np.asarray(found["revolver"]) * loans.undrawn(rows) / PAR
            change -= today["revolver_value"][rows]
        profit[rows] = np.where(touched[rows], change, 0)
    _warn_of_limits(name, shock, loans, profit)
    return profit


def _warn_of_limits(name: str, shock: Shock, loans: Loans, profit: np.ndarray) -> None:
    for field, (low, high) in {"volatility": VOLATILITIES, "recovery": (0, 1)}.items():
        moved = loans.numbers[field] + getattr(shock, field)
        if count := (loans.priced & ((moved < low - 1e-12) | (moved > high + 1e-12))).sum():
            cause = f"Scenario {name!r} takes {field} outside {low:g} to {high:g}"
            warn(cause + " in {count} loans, where it stops at the limit.", count)
    if count := (np.isnan(profit) & loans.priced).sum():
        cause = f"Scenario {name!r} takes rates beyond the model's range"
        warn(cause + " in {count} loans, so they and their totals have no profit or loss.", count)
