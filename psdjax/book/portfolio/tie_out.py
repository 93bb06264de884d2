"""Tie the book's clean value to the tape's own total, with any difference by its cause.

The tape's own total is the sum of its fair values. If it has prices and no such column, it is what
those prices make its positions worth.
"""

from collections.abc import Sequence

import numpy as np
import polars as pl

from psdjax.book.inputs.part import Part
from psdjax.book.inputs.side_tables.exchange_rates import ExchangeRates

LINES = {
    "tape_total": "The tape's own total",
    "not_loans": "less rows that are not loans",
    "invalid": "less invalid rows",
    "another_currency": "less loans in another currency",
    "no_mark": "plus loans with no mark, by the model",
    "model_less_marks": "plus the model's values less the marks",
    "clean_value": "Clean value",
}
"""Each line's name, and its label for a reader. All but the last add up to the last."""

_SCHEMA = {"currency": pl.String, "line": pl.String, "rows": pl.Int64, "amount": pl.Float64}


def nothing() -> pl.DataFrame:
    return pl.DataFrame(schema=_SCHEMA)


def of_part(part: Part, clean_values: np.ndarray) -> pl.DataFrame:
    """Return the lines for each currency that a part's marks are in, or none if it has no marks."""
    loans = part.loans
    if "face" not in part.headers or not {"fair_value", "market_price"} & {*part.headers}:
        return nothing()
    # A loan whose mark is in another currency than its own is turned into that, if there is a rate.
    is_abroad, rates = np.isnan(loans.mark_rate), np.nan_to_num(loans.mark_rate, nan=1)
    on_tape = loans.fair_value if "fair_value" in part.headers else loans.marked_value * rates
    is_the_mark = clean_values == on_tape / rates  # so that converting it back leaves no rounding
    clean_values = np.where(is_the_mark, on_tape, clean_values * rates)
    has_mark, at_home = ~np.isnan(on_tape), loans.priced & ~is_abroad
    lines = {
        "tape_total": (has_mark, on_tape),
        "not_loans": (has_mark & loans.not_loans, -on_tape),
        "invalid": (has_mark & loans.invalid, -on_tape),
        "another_currency": (has_mark & loans.priced & is_abroad, -on_tape),
        "no_mark": (~has_mark & at_home, clean_values),
        "model_less_marks": (
            has_mark & at_home & (clean_values != on_tape),
            clean_values - on_tape,
        ),
        "clean_value": (at_home, clean_values),
    }
    currencies, table = part.foreign.str.to_uppercase().fill_null(part.currencies), []
    for code in currencies.unique():
        in_it = currencies.eq_missing(code).to_numpy()
        for name, (rows, amounts) in lines.items():
            table.append((code, name, (rows & in_it).sum(), amounts[rows & in_it].sum()))
    return pl.DataFrame(table, _SCHEMA, orient="row")


def added(parts: Sequence[pl.DataFrame]) -> pl.DataFrame:
    return pl.concat(parts).group_by("currency", "line", maintain_order=True).sum()


def finished(lines: pl.DataFrame, fx: ExchangeRates | None) -> pl.DataFrame:
    """Return the lines of the currencies that have marks, largest first; or of all, converted."""
    if fx is not None:
        # A row that has no rate here is no loan, or is invalid, and cancels out in any currency.
        rates = pl.Series(np.nan_to_num(fx.of(lines["currency"].fill_null(fx.currency)), nan=0))
        lines = added([lines.with_columns(pl.col("amount") * rates, currency=pl.lit(fx.currency))])
    if len(codes := lines["currency"].drop_nulls().unique()) == 1:
        # Equity seldom says its currency, and is then in the one that the tape has.
        lines = added([lines.with_columns(pl.col("currency").fill_null(codes[0]))])
    marked = pl.col("rows").first().over("currency")
    return lines.filter(marked > 0).sort(-marked, "currency", maintain_order=True)


def to_show(lines: pl.DataFrame) -> list[tuple[str | None, list[tuple[str, int, float]]]]:
    """Return, for each currency, the label, rows and amount of each line that has any rows."""
    is_shown = (pl.col("rows") > 0) | (pl.col("line") == "clean_value")
    shown = lines.filter(is_shown).with_columns(pl.col("line").replace(LINES))
    by_currency = shown.partition_by("currency", as_dict=True, include_key=False)
    return [(code, table.rows()) for (code,), table in by_currency.items()]
