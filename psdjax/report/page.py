"""One self-contained HTML page about a book. Its size does not depend on the book's."""

import importlib.resources
import math
import os
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import jinja2
import numpy as np
import polars as pl

import psdjax
from psdjax.book.portfolio.highlights import Review
from psdjax.book.portfolio.summary import Digest, Summary, digest
from psdjax.book.schema.outputs import PNL_PREFIX
from psdjax.book.tables.headers import key
from psdjax.book.tables.sources import Source
from psdjax.book.tables.writing import PAGES, all_or_none, check_destination, replacing
from psdjax.loans.market.units import PAR

_MOST_GROUPS, _MOST_SCENARIOS, _SCENARIOS_BY_GROUP, _MOST_FAILURES = 20, 20, 4, 20
_MOST_BINS, _TAIL, _MOST_CURRENCIES = 21, 0.005, 12
_SOURCES = ("Rate", "Default", "Grid", "Call")
_UNITS = ("units", "thousands", "millions", "billions")
_MOVES = {
    "d_cash_flow": ("Cash flow falls by 1%", -0.01),
    "vega": ("Volatility rises by 1 point", 0.01),
    "d_drift": ("Growth falls by 1 point a year", -0.01),
    "d_recovery": ("Recovery falls by 1 point", -0.01),
    "rho": ("The risk-free rate rises by 10 bp", 0.001),
    "d_margin": ("Every margin rises by 10 bp", 0.001),
}


def write(tape: Source, path: str | os.PathLike[str], **options: Any) -> Summary:
    """Price a book, and write a page about it for a credit committee.

    Args:
        tape: As for `psdjax.book.price`.
        path: The page, whose name ends in .html. It needs no other file, script or network.
        options: Those of `psdjax.book.summarise`, such as `by`, `scenarios` and `output`.

    Returns:
        The book's `Summary`.

    Example:
        >>> summary = psd.report.write(tape, "book.html", by="grid_kind")
    """
    check_destination(Path(path).expanduser(), inputs=[tape], endings=PAGES)
    with all_or_none():
        found = digest(tape, review=True, **options)
        write_page(found, Path(path))
    return found.summary


def write_page(found: Digest, path: Path) -> None:
    page = _render(found).encode()
    with replacing(path.expanduser()) as file:
        file.write(page)


class _Bar(NamedTuple):
    """A number, and where its bar lies in a track, in per cent."""

    label: str
    value: float | None
    left: float
    width: float


def _bars(labels: Sequence[str], values: Sequence[float | None]) -> list[_Bar]:
    """From a common zero."""
    sizes = [x or 0.0 for x in values]
    low, high = min([0.0, *sizes]), max([0.0, *sizes])
    scale = 100 / (high - low or 1)
    return [
        _Bar(label, value, scale * (min(size, 0) - low), scale * abs(size))
        for label, value, size in zip(labels, values, sizes, strict=True)
    ]


def _price_bands(by_price: np.ndarray) -> list[tuple[_Bar, bool]]:
    """The face in equal bands, one of which begins at par, and whether each is below par."""
    if not (total := by_price.sum()):
        return []
    low, high = np.searchsorted(by_price.cumsum(), [_TAIL * total, (1 - _TAIL) * total])
    low, high = min(low, 99), max(high, 100)
    width = next(x for x in (1, 2, 5, 10, 20) if high - low < x * (_MOST_BINS - 1))
    edges = [*range(low - (low - 100) % width + width, high + 1, width)]
    sums = np.add.reduceat(by_price, [0, *edges])
    labels = [
        f"below {edges[0]}",
        *(f"{x} to {x + width}" for x in edges[:-1]),
        f"{edges[-1]} and up",
    ]
    bands = zip(_bars(labels, sums.tolist()), [0, *edges], strict=True)
    return [(bar, start < PAR) for bar, start in bands][::-1]


def _groups(groups: pl.DataFrame) -> tuple[str, list[dict[str, Any]]]:
    """Their heading; and the largest, with a row for all the rest."""
    if not (keys := groups.columns[: groups.get_column_index("loans")]):
        return "", []
    label = pl.concat_str(
        [pl.nth(k).fill_null("(empty)") for k in range(len(keys))], separator=" / "
    )
    groups = groups.select(label.alias("label"), *map(pl.nth, range(len(keys), groups.width)))
    groups = groups.sort("face", descending=True, maintain_order=True)
    rows, rest = groups.head(_MOST_GROUPS).rows(named=True), groups[_MOST_GROUPS:]
    if rest.height:
        sums = rest.drop("label").fill_null(math.nan).sum().row(0, named=True)
        price = PAR * sums["market_value"] / sums["face"] if sums["face"] else None
        rows.append(sums | {"label": f"{rest.height:,} others", "price": price})
    return " and ".join(keys), rows


def _figure(value: float | None, spec: str) -> str:
    if value is None or math.isnan(value):
        return "n/a"
    return format(value, spec if value else spec.lstrip("+")).replace("-", "−")


def _money(largest: float) -> tuple[Callable[..., str], int]:
    """How to write amounts up to about this, in some five figures; and their power of 1,000."""
    digits = int(math.log10(max(largest, 100))) - 2
    power = min(digits // 3, len(_UNITS) - 1)
    spec = f"z,.{max(2 - digits + 3 * power, 0)}f"
    return lambda value, sign="": _figure(value and value / 1000**power, sign + spec), power


def _text(value: str | None, longest: int = 60) -> str:
    """Control characters are spelled out, so that none can reorder or hide its neighbours."""
    shown = value or ""
    shown = shown if len(shown) <= longest else shown[: longest - 1] + "…"
    return "".join(c if c.isprintable() else c.encode("unicode_escape").decode() for c in shown)


def _filled(template: str, filters: dict[str, Any], **values: Any) -> str:
    environment = jinja2.Environment(
        autoescape=True, undefined=jinja2.StrictUndefined, trim_blocks=True, lstrip_blocks=True
    )
    environment.filters.update(figure=_figure, text=_text, **filters)
    source = (importlib.resources.files("psdjax.report") / template).read_text(encoding="utf-8")
    return environment.from_string(source).render(**values)


def _render(found: Digest) -> str:
    summary, whole = found.summary, found.review
    books = [
        _book(
            _in_currency(summary, code), found.reviews[code], code or "no stated currency", f"-{k}"
        )
        for k, code in enumerate(_currencies(summary).head(_MOST_CURRENCIES), 1)
    ]
    return _filled(
        "page.html",
        {},
        title=os.path.basename(found.source) if found.source != "the table" else "Loan book",
        today=found.setting.today,
        precision=found.precision,
        version=psdjax.__version__,
        totals=summary.totals.row(0, named=True),
        books=books or [_book(summary, whole, "", "")],
        currencies=len(_currencies(summary)),
        assumed=sorted(whole.assumed),
        typical=found.setting.assumptions.typical,
        warnings=found.warnings[:_MOST_FAILURES],
        failures=summary.failures.head(_MOST_FAILURES).rows(named=True),
    )


def _currencies(summary: Summary) -> pl.Series:
    """Most loans first. There are none unless there are several."""
    return summary.currencies.sort("loans", descending=True, maintain_order=True)["currency"]


def _in_currency(summary: Summary, code: str | None) -> Summary:
    def own(table: pl.DataFrame) -> pl.DataFrame:
        column = next(name for name in table.columns if key(name) == "currency")
        return table.filter(pl.col(column).eq_missing(code)).drop(column)

    tables = summary.currencies, summary.groups, summary.scenarios
    totals, groups, scenarios = map(own, tables)
    return Summary(totals, groups, scenarios, summary.failures)


def _book(summary: Summary, review: Review, currency: str, suffix: str) -> str:
    """The figures of the loans in one currency. `suffix` keeps its ids apart from another's."""
    totals = summary.totals.row(0, named=True)
    (money, power), (of_loan, of_loans) = map(
        _money, (totals["face"], max([0, *review.riskiest["face"]]))
    )
    scenarios = summary.scenarios.sort("pnl", maintain_order=True).head(_MOST_SCENARIOS)
    by, groups = _groups(summary.groups)
    return _filled(
        "book.html",
        {"money": money, "of_loan": of_loan},
        currency=currency,
        suffix=suffix,
        unit=_UNITS[power] * (power > 0),
        loan_unit=f" ({_UNITS[of_loans]})" * (of_loans != power),
        totals=totals,
        bands=_price_bands(review.by_price),
        sources=_bars(_SOURCES, review.sources.tolist()),
        moves=_bars(
            [label for label, _ in _MOVES.values()],
            [totals[name] and totals[name] * size for name, (_, size) in _MOVES.items()],
        ),
        riskiest=review.riskiest.rows(named=True),
        nearest=review.nearest.rows(named=True),
        scenarios=_bars(scenarios["scenario"].to_list(), scenarios["pnl"].to_list()),
        scenario_count=summary.scenarios.height,
        by=by,
        groups=groups,
        worst={name: PNL_PREFIX + name for name in scenarios["scenario"].head(_SCENARIOS_BY_GROUP)},
    )
