"""The page that takes a book from one value to the next."""

import os
from typing import Any

import polars as pl

from psdjax.book import Explanation
from psdjax.book.portfolio import bridge
from psdjax.book.portfolio.highlights import RANKED
from psdjax.book.schema.outputs import FX_CHANGE
from psdjax.report import drawing
from psdjax.report.drawing import MOST_CURRENCIES, MOST_FAILURES, MOST_GROUPS, UNITS, Bar

_WORDS = {
    "value_before": "",
    "new": "loans that came",
    "exited": "loans that were repaid or sold, at their last value",
    "balance": "repayments, drawings and payment in kind, at the earlier price",
    "time": "interest accrued less interest paid, and a shorter life",
    "rates": "the curve, and the rate that is fixed for the period",
    "credit": "the borrowers' ratios, their outlook, recoveries and defaults",
    "spread": "what the market asks beyond the model",
    "terms": "amendments",
    "fx": "exchange rates, on the later value of the loans that were held",
    "value_after": "",
}


def render(found: Explanation, title: str | None) -> str:
    is_mixed = "currency" in found.totals.columns
    each = found.totals.sort("loans", descending=True, maintain_order=True).head(MOST_CURRENCIES)
    faulty = found.loans.filter(status="invalid")
    first, after = faulty.head(MOST_FAILURES), drawing.option(found.run, "after")
    return drawing.filled(
        "bridge.html",
        {"label": label_of},
        title=title or ("Loan book" if after.endswith(" in memory") else os.path.basename(after)),
        dates=[drawing.option(found.run, x) for x in ("before_date", "valuation_date")],
        parts=bridge.parts_of(found.totals),
        converted_to=found.currency,
        books=[
            _book(found, totals, f"-{k}" * is_mixed)
            for k, totals in enumerate(each.rows(named=True), 1)
        ],
        currencies=found.totals.height * is_mixed,
        invalid=faulty.height,
        failures=[*zip(bridge.labels(first), first["message"], strict=True)],
        run=found.run.rows(named=True),
    )


def label_of(name: str) -> str:
    return "FX" if name == FX_CHANGE else name.replace("_", " ").capitalize()


def _book(found: Explanation, totals: dict[str, Any], suffix: str) -> dict[str, Any]:
    """The figures of the loans in one currency."""
    loans, groups = found.loans.filter(status="ok"), found.groups
    if "currency" in totals:
        is_own = pl.col("currency").eq_missing(totals["currency"])
        loans, groups = (x.filter(is_own).drop("currency") for x in (loans, groups))
    if groups.columns[0] == "loans":  # no group was asked for
        groups = bridge.totals(loans, [x for x in ("industry", "lien") if x in loans.columns][:1])
    is_new, is_gone = pl.col("row_before").is_null(), pl.col("row_after").is_null()
    movers = _movers(loans.filter(~is_new & ~is_gone), 2 * RANKED)
    money, power = drawing.money(max(totals["value_before"], totals["value_after"]), 6)
    of_loan, of_loans = drawing.money(max([0, *(abs(row["change"]) for _, row in movers)]))
    words = {name: x for name, x in _WORDS.items() if name in totals}
    labels = [label_of(name) for name in words]
    steps = drawing.waterfall(
        labels, [totals[name] for name in words], levels := [not x for x in words.values()]
    )
    by, groups = drawing.group_labels(groups)
    return {
        "currency": (totals["currency"] or "no stated currency") if suffix else "",
        "suffix": suffix,
        "totals": totals,
        "money": money,
        "unit": UNITS[power] * (power > 0),
        "of_loan": of_loan,
        "loan_unit": UNITS[of_loans] * (of_loans != power),
        "new": loans.filter(is_new).height,
        "exited": loans.filter(is_gone).height,
        "bridge": [*zip(steps, levels, words.values(), strict=True)],
        "by": by,
        "groups": _groups(groups) if by else [],
        "movers": movers,
        "turnover": [
            ("new", "Largest new loans", _movers(loans.filter(is_new), RANKED)),
            ("exited", "Largest exits", _movers(loans.filter(is_gone), RANKED)),
        ],
    }


def _with_bars(labels: list[str], table: pl.DataFrame) -> list[tuple[Bar, dict[str, Any]]]:
    found = drawing.bars(labels, table["change"].to_list())
    return [*zip(found, table.rows(named=True), strict=True)]


def _movers(loans: pl.DataFrame, most: int) -> list[tuple[Bar, dict[str, Any]]]:
    movers = bridge.movers(loans, most)
    return _with_bars(bridge.labels(movers).to_list(), movers)


def _groups(groups: pl.DataFrame) -> list[tuple[Bar, dict[str, Any]]]:
    """The largest changes, and a row for all the rest."""
    groups = groups.sort(pl.col("change").abs(), descending=True, maintain_order=True)
    shown, rest = groups.head(MOST_GROUPS), groups[MOST_GROUPS:]
    if rest.height:
        label = pl.lit(f"{rest.height:,} others").alias("label")
        shown = shown.vstack(rest.select(label, pl.exclude("label").sum()))
    return _with_bars(shown["label"].to_list(), shown)
