"""Loans' expected cash flows as rows of a table, and their credit losses as columns."""

from collections.abc import Sequence

import numpy as np
import polars as pl

from psdjax.book.inputs.loans import Loans
from psdjax.book.inputs.part import Part
from psdjax.book.schema.outputs import CASH_FLOW_MONEY, LOSS_COLUMNS
from psdjax.book.tables.problems import warn
from psdjax.book.valuation import contracts, loan_figures
from psdjax.book.valuation.contracts import Group
from psdjax.loans import CashFlows
from psdjax.loans.market.dates import DAY, DAYS_A_YEAR, NO_DATE
from psdjax.loans.market.units import PAR
from psdjax.numerics.runtime.blocks import OverBook
from psdjax.numerics.runtime.devices import Haste

Flows = dict[str, np.ndarray]
"""A column for each figure, with a place for each date of some loans. `place` has the loan's."""


def has_dates(loans: Loans) -> np.ndarray:
    """The scheduled loans, with those in default, which are otherwise valued as continuous."""
    return loans.priced & ~np.isnan(loans.tests_per_year)


def flows_of(loans: Loans, group: Group, found: CashFlows) -> Flows:
    """Return the cash flows of a group of scheduled loans in money, given them per 100."""
    counts = np.maximum(loans.dates_left[group.rows], 1)
    live = np.arange(found.times.shape[1]) < counts[:, None]
    places = np.repeat(group.rows, counts)
    size = loans.face[places] / PAR
    # The quadrature's rounding can leave a sum that is all but nil a hair below it.
    money = {x: np.asarray(getattr(found, x), float)[live] for x in CASH_FLOW_MONEY}
    money = {name: size * np.where(abs(x) < 1e-11, 0, x) for name, x in money.items()}
    times, discounts = (np.asarray(x, float)[live] for x in (found.times, found.discount_factor))
    return {"place": places, "time": times, **money, "discount_factor": discounts}


def _of_defaulted(loans: Loans) -> Flows:
    """A loan in default is worth its recovery, so that is paid now."""
    places = np.flatnonzero(has_dates(loans) & loans.in_default)
    face, recovery = loans.face[places], loans.recovery[places]
    money = dict.fromkeys(CASH_FLOW_MONEY, 0 * face)
    money |= {"balance": face, "recovery": face * recovery, "loss": face * (1 - recovery)}
    return {"place": places, "time": 0 * face, **money, "discount_factor": 0 * face + 1}


def flow_table(part: Part, loans: Loans, flows: Sequence[Flows]) -> pl.DataFrame:
    """In the tape's order. A loan with no id goes by its row and its borrower."""
    table = pl.concat(pl.DataFrame(x) for x in (*flows, _of_defaulted(loans)))
    table = table.sort("place", maintain_order=True)
    places, today = table["place"], NO_DATE if part.today is None else part.today
    days = (table["time"].to_numpy() * DAYS_A_YEAR).round().astype(int)
    names = part.labels()[places]
    table = table.select(
        names["loan_id"],
        "time",
        pl.Series("date", today + days * DAY, pl.Date),
        *CASH_FLOW_MONEY,
        "discount_factor",
        names["row"],
    )
    if "currency" in part.headers:
        table = table.with_columns(currency=part.currencies[places])
    return table


def credit_losses(
    loans: Loans, group: Group, risk_premium: float, haste: Haste
) -> dict[str, np.ndarray]:
    """Losses are in money, and take in what a revolver would draw."""
    rows, revolvers = group.rows, contracts.revolvers(loans, group)
    # A law that is fitted to a table of ratings is the real world's, less that table's premium.
    own = loans.risk_premium[rows]
    premiums = np.where(np.isnan(own), risk_premium, own)
    arguments = *group[1:], premiums, revolvers
    found = OverBook(loan_figures.credit_losses, arguments, haste=haste)()
    losses = np.array([found.expected_loss_1y, found.expected_loss]) * loans.face[rows]
    if revolvers is not None:
        losses += np.array([found.undrawn_loss_1y, found.undrawn_loss]) * loans.undrawn[rows]
    losses = losses / PAR
    if count := np.isnan(losses[1]).sum():
        warn(
            "There is no credit loss for {count} of the loans, nor for their totals. Such a loan "
            "is callable, and has a risk premium far above its volatility.",
            count,
        )
    chances = found.default_probability_1y, found.default_probability
    return dict(zip(LOSS_COLUMNS, (*map(np.asarray, chances), *losses), strict=True))
