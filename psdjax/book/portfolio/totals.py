"""Add loans up by group, a part of the book at a time."""

import dataclasses
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import polars as pl

from psdjax._status import Status
from psdjax.book.inputs.part import Part
from psdjax.book.inputs.published.record import ASSUMED, recorded
from psdjax.book.inputs.side_tables.exchange_rates import ExchangeRates
from psdjax.book.schema.outputs import GAIN, GREEK_COLUMNS, LOSS_COLUMNS, PNL_PREFIX, RANGE_COLUMNS
from psdjax.book.tables.headers import key
from psdjax.book.tables.problems import as_text
from psdjax.book.valuation.priced_part import Priced
from psdjax.book.valuation.request import pillar_columns
from psdjax.loans.market.units import PAR

_OF_ONE_MEASURE = ("delta", "gamma", "d_covenant")
CURRENCY = "currency"
_REPORTED = "reporting_value"  # the one sum that is not in its loans' own currency


def sums(part: Part, priced: Priced, by: Sequence[str]) -> pl.DataFrame:
    """A row for each group, under keys "0", "1", ... and its currency, that adds up over parts."""
    loans, found = part.loans, priced.numbers
    valid, face = loans.priced, loans.face
    per_100 = {
        "default_cost": found["risk_free_price"] - found["fixed_rate_price"],
        "grid_value": found["grid_value"],
    }
    if "vega" in found:
        per_100 |= {x: found[x] for x in ("d_cash_flow", *GREEK_COLUMNS, *pillar_columns(loans))}
        # A loan that is discounted at its own rate does not move with any curve.
        per_100 |= {x: np.where(loans.on_curve, found[x], 0) for x in pillar_columns(loans)}
    per_100 |= {x: found[x] for x in ("cs01", "dv01") if x in found}
    money = {"face": face, "market_value": found["market_value"]}
    money |= {k: x for k, x in found.items() if k in ("revolver_value", *LOSS_COLUMNS[2:])}
    money |= {name: values * (face / PAR) for name, values in per_100.items()}
    money |= {k: x for k, x in found.items() if k.startswith(PNL_PREFIX)}
    counts = {
        "loans": valid,
        "in_breach": found["status"] == Status.IN_BREACH,
        "matured": found["status"] == Status.MATURED,
        "invalid": loans.invalid,
        "inverted": valid & loans.inverted,
    }
    others = {"not_a_loan": loans.not_loans} | {k: x for k, x in found.items() if k == "unmatched"}
    others["defaulted"] = found["status"] == Status.DEFAULTED
    if ASSUMED in part.table.columns:
        others[ASSUMED] = valid & recorded(part.table).is_not_null().to_numpy()
    if "cs01" in money:  # an undrawn amount follows its loan's price
        money["cs01"] = found["cs01"] * ((face + loans.undrawn) / PAR)
    last = {"clean_value": found["clean_value"]} | (
        {} if loans.fees is None else {"undrawn": loans.undrawn}
    )
    if not valid.all():
        money, last = ({k: np.where(valid, x, 0) for k, x in y.items()} for y in (money, last))
    is_past = valid & loans.on_dates & (found["status"] == Status.OK)
    is_past &= found["distance_to_default"] <= 0
    ratio, covenant = priced.loans.current, loans.covenant
    in_breach = ~loans.lite & np.where(loans.inverted, ratio >= covenant, ratio <= covenant)
    past = {"past_covenant": is_past & in_breach, "past_default_level": is_past & ~in_breach}
    table = pl.DataFrame(counts).cast(pl.Int64).hstack(pl.DataFrame(money))
    table = table.hstack(pl.DataFrame(others).cast(pl.Int64)).hstack(pl.DataFrame(last))
    table = table.hstack(pl.DataFrame(past).cast(pl.Int64)).hstack(_of_the_pack(part, priced))

    output = dataclasses.replace(part, table=priced.table)
    labels = (as_text(output.column(name)).str.strip_chars().replace("", None) for name in by)
    keys = [x.alias(str(k)) for k, x in enumerate(labels)]
    if CURRENCY in part.headers or loans.reporting_currency is not None:
        keys.append(part.currencies.alias(CURRENCY))
    return added([table.hstack(keys)])


def _of_the_pack(part: Part, priced: Priced) -> pl.DataFrame:
    """Return each loan's accrued interest, and whichever of a valuation's figures the run has."""
    loans, figures = part.loans, priced.numbers
    accrued = figures.get("accrued_interest", np.zeros(len(loans))) * loans.face / PAR
    money = {"accrued_value": accrued} | {
        x: figures[x] for x in (*RANGE_COLUMNS, _REPORTED) if x in figures
    }
    counts: dict[str, np.ndarray] = {
        x: figures[x] for x in ("far_apart", "not_covered") if x in figures
    }
    if "cost" in part.headers:  # the loans that have none are in neither sum
        counts["with_cost"] = has_cost = loans.priced & ~np.isnan(figures[GAIN])
        gains = {"cost": loans.own_cost, GAIN: figures[GAIN]}
        money |= {name: np.where(has_cost, x, 0) for name, x in gains.items()}
    return pl.DataFrame(
        {name: np.where(loans.priced, x, 0.0) for name, x in money.items()}
        | {name: x.astype(np.int64) for name, x in counts.items()}
    )


def added(tables: Sequence[pl.DataFrame]) -> pl.DataFrame:
    """By the columns of text. A sum with a NaN in it is NaN."""
    table = pl.concat(tables)
    keys = table.select(pl.col(pl.String)).columns
    return table.group_by(keys).sum() if keys else table.sum()


class Totals(NamedTuple):
    overall: pl.DataFrame
    groups: pl.DataFrame
    currencies: pl.DataFrame  # with no rows unless there are several
    currency: str | None = (
        None  # the reporting currency, if the first two have been converted to it
    )


def gathered(table: pl.DataFrame, by: Sequence[str], fx: ExchangeRates | None) -> Totals:
    """Return the sums of the book, of its groups and of its currencies.

    Money is added across currencies only if every loan has an exchange rate.
    """
    totals = _by_currency(table, by)
    if fx is None:
        return totals
    rates = pl.Series(fx.of(totals.currencies[CURRENCY]), nan_to_null=True)
    totals = totals._replace(currencies=totals.currencies.with_columns(fx_rate=rates))
    rates = pl.Series(np.where(table["loans"] > 0, fx.of(table[CURRENCY]), 0))
    if rates.is_nan().any():
        return totals
    money = pl.selectors.float() - pl.selectors.by_name(_REPORTED)
    converted = _by_currency(table.with_columns(money * rates).drop(CURRENCY), by)
    return converted._replace(currencies=totals.currencies, currency=fx.currency)


def _by_currency(table: pl.DataFrame, by: Sequence[str]) -> Totals:
    """Return the sums with no conversion. With several currencies, the book's own are null."""
    overall = table.select(pl.exclude(pl.String)).sum()
    is_mixed = CURRENCY in table.columns
    is_mixed = is_mixed and table.filter(pl.col("loans") > 0)[CURRENCY].drop_nulls().n_unique() > 1
    if not is_mixed:
        groups, overall = added([table.drop(CURRENCY, strict=False)]), _finished(overall, ())
        none = overall.clear().insert_column(0, pl.Series(CURRENCY, dtype=pl.String))
        return Totals(overall, _finished(groups, by), none)

    # Rows that are not priced and state no currency would make a group with nothing in it.
    table = table.filter((pl.col("loans") + pl.col("invalid") > 0) | pl.col(CURRENCY).is_not_null())
    own = added([table.drop(map(str, range(len(by)))).rename({CURRENCY: "0"})])
    named = next((k for k, name in enumerate(by) if key(name) == CURRENCY), len(by))
    groups = added([table.drop(str(named), strict=False).rename({CURRENCY: str(named)})])
    by = [*by, CURRENCY][: max(named + 1, len(by))]
    groups = groups.select(*map(str, range(len(by))), pl.exclude(pl.String))
    overall = overall.with_columns(pl.col(pl.Float64) * np.nan)
    return Totals(_finished(overall, ()), _finished(groups, by), _finished(own, [CURRENCY]))


def _finished(table: pl.DataFrame, by: Sequence[str]) -> pl.DataFrame:
    """With the price, without sums that mean nothing, and with the groups under their own names."""
    mixed = pl.col("inverted").is_between(0, pl.col("loans"), "none")
    table = table.with_columns(
        pl.when(~mixed).then(name) for name in _OF_ONE_MEASURE if name in table.columns
    ).drop("inverted")
    price = (PAR * pl.col("market_value") / pl.col("face")).alias("price")
    table = table.insert_column(table.get_column_index("market_value") + 1, price)
    names = {str(k): x + "_group" * (x in table.columns) for k, x in enumerate(by)}
    table = table.with_columns(pl.col(pl.Float64).fill_nan(None))
    return (table.sort([*names], nulls_last=True) if by else table).rename(names)
