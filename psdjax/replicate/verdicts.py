"""Set each recomputed figure beside the printed one, and judge it.

Each paper has a table in printed/, which lists what the paper prints, and a module of the same
name. The module's `recompute` returns psdjax's figures in a dictionary. Its keys are pairs of the
table's `where` and `quantity` columns.
"""

import decimal
import importlib
import importlib.resources
import math
from typing import Any

import polars as pl

from psdjax.numerics.arrays.conversion import in_precision

PAPERS = {
    "mjos-2011": "Mjøs, Myklebust and Persson (2011), On the Pricing of Performance Sensitive Debt",
    "manso-2004": "Manso, Strulovici and Tchistyi (2004), Performance-Sensitive Debt",
    "manso-2010": "Manso, Strulovici and Tchistyi (2010), Performance-Sensitive Debt",
    "bhanot-mello-2006": "Bhanot and Mello (2006), Should corporate debt include a rating trigger?",
    "grochulski-wong-2018": "Grochulski and Wong (2018), Contingent debt and performance pricing",
}
"""Each paper's name in psdjax, and its title."""

_SCHEMA = dict.fromkeys(("paper", "where", "quantity", "printed", "recomputed"), pl.String)


def figures(paper: str | None = None) -> pl.DataFrame:
    """Recompute every figure that can be checked, in float64.

    Args:
        paper: One of `PAPERS`, or how the names of some begin. By default, all.

    Returns:
        A row for each figure: its `paper`, `where` it is, its `quantity`, as `printed` and as
        `recomputed`, the latter's `value` if it is a number, a `verdict` and a `reason`. The
        verdict is `agrees`, to the digits printed; `near` or `differs`, for a known reason;
        `unreproducible`, where the paper lacks the inputs; or `fails`, for a figure that is further
        off than it should be.

    Example:
        >>> "fails" in psd.replicate.figures("mjos")["verdict"]
        False
    """
    rows = []
    for name in named(paper):
        module = name.replace("-", "_")
        with in_precision("float64"):
            recomputed = importlib.import_module(f"psdjax.replicate.{module}").recompute()
        table = importlib.resources.files("psdjax.replicate") / "printed" / f"{module}.csv"
        for row in pl.read_csv(table.read_bytes(), infer_schema=False).rows(named=True):
            place = row["where"], row["quantity"]
            rows.append((name, *place, row["printed"], *_judged(row, recomputed.get(place))))
    other_columns = {"value": pl.Float64, "verdict": pl.String, "reason": pl.String}
    return pl.DataFrame(rows, _SCHEMA | other_columns, orient="row")


def named(paper: str | None) -> list[str]:
    """Return the names of the papers that begin with `paper`, or all of them if it is None."""
    start = (paper or "").casefold().replace("ø", "o").replace("_", "-")
    if not (names := [name for name in PAPERS if name.startswith(start)]):
        raise ValueError(f"No paper is named {paper!r:.40}. There are: {', '.join(PAPERS)}.")
    return names


def _judged(
    row: dict[str, Any], recomputed: Any
) -> tuple[str | None, float | None, str, str | None]:
    """Return a recomputed figure as text and as a number, with its verdict and the reason.

    `row` is the figure's row in the printed table. Its `expected` column has the verdict that the
    figure should get. Its `within` column has the widest gap that counts as near, which is by
    default one unit of the last printed digit. `recomputed` is None if the paper's module gives no
    such figure.
    """
    printed, expected, value = row["printed"], row["expected"], None
    # A figure that is text is a sign, or a list of every volatility that is an answer.
    if recomputed is None or isinstance(recomputed, str):
        text, agrees = recomputed, printed in (recomputed or "").split(" or ")
        explained = expected == ("differs" if recomputed else "unreproducible")
    else:
        value, places = float(recomputed), -int(decimal.Decimal(printed).as_tuple().exponent)
        text, gap, unit = f"{value:.{places + 2}f}", abs(value - float(printed)), 10.0**-places
        within = float(row["within"] or unit)
        agrees = gap <= min(unit / 2, within) and expected != "unreproducible"
        explained = expected != "agrees" and math.isfinite(gap)
        explained &= expected != "near" or gap <= within
    if agrees:
        return text, value, "agrees", row["reason"] if expected == "agrees" else None
    if explained:
        return text, value, expected, row["reason"]
    return text, value, "fails", f"It is further from the paper than it should be ({expected})."
