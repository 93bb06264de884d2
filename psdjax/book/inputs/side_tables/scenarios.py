"""A table of named shocks, and the loans to which each applies."""

from collections import Counter
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import polars as pl

from psdjax.book.execution.streaming import Part
from psdjax.book.inputs.side_tables import groups
from psdjax.book.schema import fields
from psdjax.book.tables import numbers
from psdjax.book.tables.columns import Columns
from psdjax.book.tables.headers import Field, Schema, key
from psdjax.book.tables.problems import TapeError, as_text, warn
from psdjax.book.tables.sources import Source
from psdjax.book.tables.style import Style
from psdjax.book.valuation.shocks import Shock
from psdjax.numerics.arrays.declarations import Range

MOST_SCENARIOS, _MOST_ROWS, _LONGEST_NAME = 1000, 20_000, 100


def _shock(names: str, allowed: Range, bare: float, example: str) -> Field:
    endings = ("", " shock", " change", " shift")
    aliases = ",".join(name + ending for name in names.split(",") for ending in endings)
    wording = f"be within ±{bare:g} unless it says its unit (it is a change: write {example})"
    return Field(
        aliases, numbers.DECIMAL, allowed, Range(lambda x: abs(x) <= bare, wording), bare / 5
    )


_SHARE_OF_ITSELF = Range(
    lambda x: (x > -1) & (x <= 10), "above -1 and up to 10 (write a fall of 20% as -0.2 or -20%)"
)
SCHEMA = Schema(
    "table of scenarios",
    {
        "scenario": Field("name, scenario name, stress"),
        "cash_flow": _shock("cash flow,ebitda", _SHARE_OF_ITSELF, 1, "-0.2 or -20%"),
        "volatility": _shock(
            "volatility,vol", fields.between(-5, 5), 0.5, "5 points as 0.05 or 5%"
        ),
        "drift": _shock("drift,growth", fields.between(-1, 1), 0.5, "-0.02 or -2%"),
        "rate": _shock(
            "rate,rates,interest rates", fields.between(-0.5, 0.5), 0.1, "0.01 or 100 bp"
        ),
        "base_rate": _shock("base rate,sofr", fields.between(-0.5, 0.5), 0.1, "0.01 or 100 bp"),
        "recovery": _shock("recovery,recovery rate", fields.between(-1, 1), 1, "-0.1 or -10%"),
    },
    core=("scenario",),
)


class Rule(NamedTuple):
    """One row of the table."""

    row: int
    where: groups.Where
    shock: Shock  # NaN where a cell is empty


Scenarios = dict[str, list[Rule]]


def read_scenarios(source: Source, style: Style) -> Scenarios:
    columns = Columns(source, SCHEMA, style)
    columns.require("scenario")
    if not any(name in columns for name in Shock._fields):
        raise TapeError(f"The {SCHEMA.title} needs one of the columns {', '.join(Shock._fields)}.")
    if columns.table.height > _MOST_ROWS:
        raise TapeError(
            f"The {SCHEMA.title} has {columns.table.height:,} rows; the limit is {_MOST_ROWS:,}."
        )
    names = as_text(columns["scenario"]).str.strip_chars().fill_null("")
    columns.refuse("scenario", (names == "").to_numpy(), "it is empty")
    spellings = groups.labels(names).str.strip_chars_end(".")
    total = spellings.is_in(["total", "totals", "sum"]).to_numpy()
    columns.refuse("scenario", total, "{} looks like a row of totals. Remove it, or rename it")
    both = pl.DataFrame({"name": names, "spelling": spellings})
    names = both.select(pl.col("name").first().over("spelling")).to_series()
    long = (names.str.len_chars() > _LONGEST_NAME).to_numpy()
    columns.refuse("scenario", long, f"{{}} is longer than {_LONGEST_NAME} characters")
    if names.n_unique() > MOST_SCENARIOS:
        raise TapeError(
            f"There are {names.n_unique():,} scenarios; the limit is {MOST_SCENARIOS:,}."
        )
    shocks = np.stack([columns.numbers(name) for name in Shock._fields], 1)
    wheres = groups.conditions([*_groupings(columns)], len(names))
    columns.refuse_all_if_any()

    scenarios: Scenarios = {}
    first: dict[object, int] = {}
    for row, (name, where) in enumerate(zip(names, wheres, strict=True)):
        for field in np.array(Shock._fields)[~np.isnan(shocks[row])]:
            if (earlier := first.setdefault((name, field, *where.items()), row)) != row:
                raise TapeError(
                    f"In the {SCHEMA.title}, rows {earlier + 1} and {row + 1} both shock {field} "
                    f"in the same loans of {name!r}. Keep one."
                )
        scenarios.setdefault(name, []).append(Rule(row + 1, where, Shock(*shocks[row])))
    return scenarios


def _groupings(columns: Columns) -> Iterator[pl.Series]:
    """The columns that say to which loans a row applies."""
    used = {header.text for header in columns.headers.values()}
    for column in columns.table:
        if column.name in used or key(column.name) in groups.REMARKS:
            continue
        field, _ = fields.TAPE.usual(column.name) or ("measure", "")
        known = fields.TAPE.fields[field]
        if known.kind not in (None, numbers.COUNT) and not known.gentle:
            raise TapeError(
                f"The {SCHEMA.title} has the column {column.name!r}, which cannot be shocked. "
                f"These can: {', '.join(Shock._fields)}."
            )
        yield column


def check_groups(scenarios: Scenarios, part: Part) -> None:
    for header in {header for rules in scenarios.values() for x in rules for header in x.where}:
        try:
            part.column(header)
        except TapeError:
            raise TapeError(
                f"The {SCHEMA.title} has the column {header!r:.60}, which is neither a shock "
                f"({', '.join(Shock._fields)}) nor a column of the tape that picks out loans."
            ) from None


def shocks_of(scenarios: Scenarios, part: Part, matches: Counter[int]) -> Iterator[Shock]:
    """Each scenario's shock to each loan. `matches` counts the loans that each row applies to."""
    among, floating = groups.Groups(part.column).among, part.loans.floating
    for rules in scenarios.values():
        total = Shock(*np.zeros((len(Shock._fields), len(floating))))
        for row, where, shock in rules:
            applies = part.loans.priced
            for header, wanted in where.items():
                applies &= among(header, wanted)
            matches[row] += int(applies.sum())
            if np.isnan(shock.base_rate):
                shock = shock._replace(base_rate=shock.rate)
            for name, size, sums in zip(Shock._fields, shock, total, strict=True):
                if size and not np.isnan(size):
                    step = size * (1 + sums) if name == "cash_flow" else size
                    np.add(
                        sums,
                        step,
                        sums,
                        where=applies & floating if name == "base_rate" else applies,
                    )
        total.cash_flow[part.loans.in_default] = 0  # which no rise in it undoes
        yield total


def warn_of_idle_rows(scenarios: Scenarios, matches: Counter[int]) -> None:
    if idle := [x for rules in scenarios.values() for x in rules if not matches[x.row]]:
        said = " and ".join(f"{k} {'|'.join(x)!r:.40}" for k, x in idle[0].where.items())
        others = f" Nor do {len(idle) - 1:,} other rows apply to any." * (len(idle) > 1)
        warn(f"Row {idle[0].row} of the {SCHEMA.title} is for {said}, which no loan has.{others}")
