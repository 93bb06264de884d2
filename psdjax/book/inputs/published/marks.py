"""The market price, from a quote or from a value in money."""

import numpy as np
import polars as pl

from psdjax.book.tables.columns import Columns
from psdjax.book.tables.problems import as_text
from psdjax.loans.market.units import PAR

LEAST_PRICE = 0.1
"""Systems put 0 or 0.01 where they have no price."""

_HIGHEST_PRICE = 200.0
_DOUBTFUL = 1.0  # per 100: the most that rounding may move a price without a remark


def supply_price(columns: Columns, foreign: pl.Series | None) -> None:
    """`foreign` has the currency of each mark that is not in that of its principal."""
    name = next((x for x in ("market_price", "quote", "fair_value") if x in columns), None)
    if name not in ("quote", "fair_value") or (name == "fair_value" and "face" not in columns):
        return
    values = columns.peek(name)
    columns.found[name].append(values)

    def no_price(where: np.ndarray, cause: str, *details: pl.Series, why: str) -> np.ndarray:
        column = f"column {columns[name].name!r:.60}"
        said = f"There is no market price for {{count}} of the loans, since {column} {why}."
        columns.remark(name, where, f"{{}} {cause}, so there is no price", *details, warning=said)
        return np.where(where, np.nan, values)

    unread = columns.filled(name) & np.isnan(values) & ~_is_dash(columns[name])
    values = no_price(unread, "is not a number", why="is not a number there")
    if name == "fair_value":
        face = columns.peek("face")
        values = PAR * values / np.where(face > 0, face, np.nan)
        if foreign is not None:
            abroad = foreign.is_not_null().to_numpy() & ~np.isnan(values)
            cause = "is in {}, and the principal is not"
            values = no_price(abroad, cause, foreign, why="is not in their principal's currency")
    values = no_price(values < LEAST_PRICE, "is next to nothing", why="is 0 or nearly so")
    cause = f"gives over {_HIGHEST_PRICE:g} per 100"
    values = no_price(values > _HIGHEST_PRICE, cause, why=f"{cause}. Check its unit")
    if name == "fair_value":
        _remark_on_rounding(columns, values)
    columns.derive("market_price", np.where(columns.exempt, np.nan, values))


def _remark_on_rounding(columns: Columns, prices: np.ndarray) -> None:
    def half_a_digit(name: str) -> np.ndarray:
        """As a share of the figure."""
        digits = as_text(columns[name]).str.replace_all(r"\D", "").cast(pl.Float64, strict=False)
        return 0.5 / np.maximum(digits.to_numpy(), 1)

    error = prices * (half_a_digit("fair_value") + half_a_digit("face"))
    columns.remark(
        "fair_value",
        error > _DOUBTFUL,
        "{} on {} is rounded, so the price of {} is doubtful by {} either way",
        as_text(columns["face"]),
        prices.round(1),
        error.round(1),
        warning="The market price of {count} of the loans is doubtful by over a point, since their "
        "mark and principal are rounded. For a better one, give market_price.",
    )


def written_off(columns: Columns) -> np.ndarray:
    """Where the mark is next to nothing, or a dash for a value, and so is not taken as a price."""
    if "market_price" in columns.page.table.columns or "quote" in columns:
        return columns.peek("quote") < LEAST_PRICE
    if "fair_value" not in columns:
        return columns.nowhere
    is_nil = PAR * columns.peek("fair_value") < LEAST_PRICE * columns.peek("face")
    return is_nil | _is_dash(columns["fair_value"])


def _is_dash(cells: pl.Series) -> np.ndarray:
    return as_text(cells).str.contains(r"^[^\d]{0,4}[-–—]+\s*$").fill_null(False).to_numpy()
