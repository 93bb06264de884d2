"""What all the pages are made with: templates, figures, and bars that need no script."""

import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jinja2
import numpy as np
import polars as pl

import psdjax

MOST_CURRENCIES, MOST_GROUPS, MOST_FAILURES = 12, 20, 20
UNITS = ("units", "thousands", "millions", "billions")


class Bar(NamedTuple):
    """A number, and where its bar lies in a track, in per cent."""

    label: str
    value: float | None
    left: float
    width: float


def bars(labels: Sequence[str], values: Sequence[float | None]) -> list[Bar]:
    """From a common zero."""
    sizes = [x or 0.0 for x in values]
    low, high = min([0.0, *sizes]), max([0.0, *sizes])
    scale = 100 / (high - low or 1)
    return [
        Bar(label, value, scale * (min(size, 0) - low), scale * abs(size))
        for label, value, size in zip(labels, values, sizes, strict=True)
    ]


def waterfall(labels: Sequence[str], values: Sequence[float], levels: Sequence[bool]) -> list[Bar]:
    """Each change starts where the bar before it ends. A level runs from the scale's left edge."""
    ends = [0.0]
    for value, is_level in zip(values, levels, strict=True):
        ends.append(value if is_level else ends[-1] + value)
    low, high = min(ends[1:]), max(ends[1:])
    low -= (high - low) / 4 or 1
    places = 100 * (np.array(ends) - low) / (high - low)
    starts, stops = np.where(levels, 0, places[:-1]), places[1:]
    return [*map(Bar, labels, values, np.minimum(starts, stops), abs(stops - starts))]


def figure(value: float | None, spec: str) -> str:
    if value is None or math.isnan(value):
        return "n/a"
    is_nil = not value or not format(value, spec).strip("+-0.,%")
    return format(value, spec.lstrip("+") if is_nil else spec).replace("-", "−")


def money(largest: float, figures: int = 5) -> tuple[Callable[..., str], int]:
    """How to write amounts up to about this, in so many figures; and their power of 1,000."""
    digits = int(math.log10(max(largest, 100))) - 2
    power = min(digits // 3, len(UNITS) - 1)
    spec = f"z,.{max(figures - 3 - digits + 3 * power, 0)}f"
    return lambda value, sign="": figure(value and value / 1000**power, sign + spec), power


def text(value: str | None, longest: int = 60) -> str:
    """Control characters are spelled out, so that none can reorder or hide its neighbours."""
    shown = value or ""
    shown = shown if len(shown) <= longest else shown[: longest - 1] + "…"
    return "".join(c if c.isprintable() else c.encode("unicode_escape").decode() for c in shown)


def option(run: pl.DataFrame, name: str) -> str:
    """As a run's record has it; or nothing."""
    return "".join(run.filter(kind="option", name=name)["value"])


def group_labels(groups: pl.DataFrame) -> tuple[str, pl.DataFrame]:
    """What a table of totals is grouped by; and the table with one `label` for those columns."""
    if not (keys := groups.columns[: groups.get_column_index("loans")]):
        return "", groups.clear()
    names = [pl.nth(k).fill_null("(empty)") for k in range(len(keys))]
    rest = map(pl.nth, range(len(keys), groups.width))
    return " and ".join(keys), groups.select(
        pl.concat_str(names, separator=" / ").alias("label"), *rest
    )


def filled(template: str, filters: dict[str, Any], **values: Any) -> str:
    environment = jinja2.Environment(
        loader=jinja2.PackageLoader("psdjax.report"),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    environment.filters.update(figure=figure, text=text, **filters)
    return environment.get_template(template).render(version=psdjax.__version__, **values)
