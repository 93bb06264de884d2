"""Set each recomputed figure beside the printed one, and judge it.

A paper is a table in printed/, which has only what the paper says, and a module whose `recompute`
gives our figure for each of the table's places and quantities.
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
            found = importlib.import_module(f"psdjax.replicate.{module}").recompute()
        table = importlib.resources.files("psdjax.replicate") / "printed" / f"{module}.csv"
        for row in pl.read_csv(table.read_bytes(), infer_schema=False).rows(named=True):
            place = row["where"], row["quantity"]
            rows.append((name, *place, row["printed"], *_judged(row, found.get(place))))
    others = {"value": pl.Float64, "verdict": pl.String, "reason": pl.String}
    return pl.DataFrame(rows, _SCHEMA | others, orient="row")


def named(paper: str | None) -> list[str]:
    start = (paper or "").casefold().replace("ø", "o").replace("_", "-")
    if not (names := [name for name in PAPERS if name.startswith(start)]):
        raise ValueError(f"No paper is named {paper!r:.40}. There are: {', '.join(PAPERS)}.")
    return names


def _judged(row: dict[str, Any], found: Any) -> tuple[str | None, float | None, str, str | None]:
    """`row` has the `expected` verdict, and the widest gap that is near, if not one unit."""
    printed, expected, value = row["printed"], row["expected"], None
    if found is None or isinstance(found, str):  # a sign, or every volatility that is an answer
        text, agrees = found, printed in (found or "").split(" or ")
        explained = expected == ("differs" if found else "unreproducible")
    else:
        value, places = float(found), -int(decimal.Decimal(printed).as_tuple().exponent)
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
