"""Check a file's own totals and subtotals of fair value against the rows that they add up.

A file does not say which rows a subtotal is of. But they are always a run of rows that ends just
above it, or that begins just below it. So a subtotal ties if any such run adds up to it.
"""

from typing import NamedTuple

import numpy as np
import polars as pl

from psdjax.book.tables.columns import Columns
from psdjax.book.tables.problems import as_text, warn

# No more totals than this are checked, since each costs a pass over the rows.
_MOST_CHECKED = 5000


class Subtotals(NamedTuple):
    """How many of a file's own totals were checked, and how many of those tied to their rows."""

    checked: int = 0
    tied: int = 0


def check_subtotals(columns: Columns, headings: np.ndarray, subtotals: np.ndarray) -> Subtotals:
    """Check the rows `subtotals`, and the totals that were left out when the page was read.

    `headings` and `subtotals` are masks of the table's rows. A total that does not tie gives a
    warning.
    """
    page = columns.page
    if "fair_value" not in columns or columns.is_part or not (subtotals.any() or page.totals):
        return Subtotals()
    cells, height = as_text(columns["fair_value"]), page.table.height
    column_index = page.table.columns.index(cells.name)
    texts = [*cells.filter(subtotals), *(total.cells[column_index] for total in page.totals)]
    rows_above = [*np.flatnonzero(subtotals), *(height - x.rows_below for x in page.totals)]
    sums = columns.parse("fair_value", pl.Series(texts, dtype=pl.String)).values

    values = np.where(headings | subtotals, 0, np.nan_to_num(columns.peek("fair_value")))
    # A total of debt, or of equity, may be of rows that lie among those of the other.
    is_dated = columns.filled("maturity")
    by_kind = np.pad([values, values * is_dated, values * ~is_dated], ((0, 0), (1, 0)))
    running, counts = by_kind.cumsum(1), (by_kind != 0).cumsum(1)
    digit = _last_digit(np.append(values, np.nan_to_num(sums)))
    wrong, to_check = (
        [],
        [x for x in zip(rows_above, sums, texts, strict=True) if not np.isnan(x[1])],
    )
    for row, total, text in to_check[:_MOST_CHECKED]:
        # These are the sums of every run of rows that ends just above the total or begins just
        # below.
        run_sums = np.sign(row - np.arange(height + 1)) * (running[:, [row]] - running)
        # Each figure is rounded by up to half a digit, and those errors mostly cancel.
        rounding = digit * np.sqrt(abs(counts[:, [row]] - counts)) + 1e-12 * abs(total)
        if not (abs(run_sums - total) <= rounding).any():
            wrong.append(text)
    if wrong:
        warn(
            f"In column {cells.name!r:.60}, {{count}} of the file's own totals are not the sum "
            f"of the rows beside them, from {wrong[0]!r:.30}. A row may be missing or misread.",
            len(wrong),
        )
    count = min(len(to_check), _MOST_CHECKED)
    return Subtotals(count, count - len(wrong))


def _last_digit(values: np.ndarray) -> float:
    """Return the largest power of ten, up to a million, that all the values are multiples of."""
    for digit in 10.0 ** np.arange(6, -4, -1):
        if np.allclose(
            values / digit, np.round(values / digit), rtol=0, atol=1e-3 * min(1, 1 / digit)
        ):
            return float(digit)
    return 0.0
